//! Runs the built programs for the end-to-end tests.
//!
//! The tests wait for what they expect, with generous limits, so a slow machine only makes them
//! slower. All traffic stays on loopback.

mod media;
mod port;
mod program;
mod relay;

use std::fs;
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

pub use media::{Media, amplitude};
pub use port::Port;
pub use program::Program;
pub use relay::Relay;

const PATIENCE: Duration = Duration::from_secs(60);

/// A folder with a key file in it, and ten ports in a row. Commands run there, through the shell,
/// with the programs on the path, `$P0` to `$P9` for the ports and `$ROOT` for the source tree.
pub struct Scene {
    folder: tempfile::TempDir,
    pub port: u16,
}

impl Default for Scene {
    fn default() -> Self {
        let scene = Self { folder: tempfile::tempdir().unwrap(), port: free_ports() };
        fs::create_dir(scene.path("nowcam")).unwrap();
        scene.write("nowcam/key", &"5a".repeat(32));
        scene
    }
}

impl Scene {
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
        fs::set_permissions(self.path(name), fs::Permissions::from_mode(0o600)).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into()
    }

    pub fn length(&self, name: &str) -> u64 {
        fs::metadata(self.path(name)).map_or(0, |file| file.len())
    }

    /// Starts one command, which the shell becomes, so that signals reach it.
    pub fn start(&self, command: &str) -> Program {
        Program::start(self.shell(&format!("exec {command}")), command)
    }

    /// A sender of the test signals that listens on `$P0`. Later flags override these.
    pub fn sender(&self, flags: &str) -> Program {
        self.start(&format!(
            "nowcam-sender --listen 127.0.0.1:$P0 --video test --audio test --size 320x240 {flags}"
        ))
    }

    pub fn receiver(&self, flags: &str) -> Program {
        self.start(&format!("nowcam-receiver 127.0.0.1:$P0 --no-window {flags}"))
    }

    /// Runs a script that must succeed, and returns its output.
    pub fn bytes(&self, script: &str) -> Vec<u8> {
        let output = self.shell(script).output().unwrap();
        let said =
            [&output.stdout[output.stdout.len().saturating_sub(4000)..], &output.stderr].concat();
        assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&said));
        output.stdout
    }

    pub fn text(&self, script: &str) -> String {
        String::from_utf8_lossy(&self.bytes(script)).into()
    }

    /// The whole lines of a `--stats` file so far.
    pub fn stats(&self, name: &str) -> Vec<serde_json::Value> {
        self.read(name).lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }

    /// Waits for a new line in a `--stats` file whose `field` satisfies `wanted`.
    pub fn await_stat(&self, name: &str, field: &str, wanted: impl Fn(f64) -> bool) {
        let old = self.stats(name).len();
        let holds = |line: &serde_json::Value| line[field].as_f64().is_some_and(&wanted);
        wait_until(&format!("{field} in {name}"), || self.stats(name).iter().skip(old).any(holds));
    }

    /// Waits until a receiver with this `--stats` file has shown pictures for some more seconds.
    pub fn await_pictures(&self, name: &str, seconds: usize) {
        (0..seconds).for_each(|_| self.await_stat(name, "fps", |fps| fps > 2.0));
    }

    pub fn media(&self, name: &str) -> Media<'_> {
        Media { scene: self, name: name.into() }
    }

    fn shell(&self, script: &str) -> Command {
        let mut shell = Command::new("bash");
        let path =
            format!("{0}:{0}/examples:{1}", built().display(), std::env::var("PATH").unwrap());
        shell.args(["-euo", "pipefail", "-c", script]).current_dir(self.folder.path());
        shell.env("PATH", path).env("XDG_CONFIG_HOME", self.folder.path()).env("ROOT", root());
        shell.env("NOWCAM_BIN", built());
        // No test may reach the user's screen or speaker.
        shell
            .env_remove("DISPLAY")
            .env_remove("WAYLAND_DISPLAY")
            .env_remove("XDG_RUNTIME_DIR")
            .env("PULSE_SERVER", "unix:/nonexistent");
        shell.envs((0..10).map(|index| (format!("P{index}"), (self.port + index).to_string())));
        shell
    }
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Builds the programs and the examples, once, and returns their folder.
fn built() -> &'static Path {
    static FOLDER: OnceLock<PathBuf> = OnceLock::new();
    FOLDER.get_or_init(|| {
        let arguments = ["build", "--quiet", "--bins", "--examples"];
        let mut cargo = Command::new(env!("CARGO"));
        // Build scripts watch the variables that Cargo set for this test, and would run again.
        for (name, _) in std::env::vars_os().filter(|(name, _)| {
            name.to_string_lossy().starts_with("CARGO_PKG_")
                || name.to_string_lossy().starts_with("CARGO_MANIFEST_")
        }) {
            cargo.env_remove(name);
        }
        assert!(cargo.args(arguments).current_dir(root()).status().unwrap().success());
        std::env::current_exe().unwrap().ancestors().nth(2).unwrap().into()
    })
}

/// The first of ten free ports, below those that the system hands out by itself.
fn free_ports() -> u16 {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    loop {
        let block = (std::process::id() % 1000 * 97
            + u32::from(TAKEN.fetch_add(1, Ordering::Relaxed)))
            % 1000;
        let first = 20_000 + 10 * block as u16;
        if (first..first + 10).all(|port| UdpSocket::bind(("127.0.0.1", port)).is_ok()) {
            return first;
        }
    }
}
