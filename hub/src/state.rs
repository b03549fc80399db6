//! The folder beside the key file in which the hub keeps what outlives it. `docs/hub.md` lists its files.

use std::collections::BTreeMap;
use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use nowcam_app::{Cause, Failure};
use nowcam_common::limits::MAX_TEXT_FILE_BYTES;
use nowcam_common::text;
use tempfile::NamedTempFile;

/// When each robot was last connected, by its name, in seconds since 1970.
pub type Seen = BTreeMap<String, u64>;

const SEEN: &str = "seen.json";
const URL: &str = "url";

#[derive(Clone)]
pub struct State {
    folder: PathBuf,
}

/// The seconds since 1970.
pub fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// Such as `2026-12-30T05:22:48Z`.
pub fn date(unix_time: u64) -> String {
    const END_OF_9999: u64 = 253_402_300_799;
    let time = SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(unix_time.min(END_OF_9999));
    humantime::format_rfc3339_seconds(time).to_string()
}

impl State {
    pub fn open(key_path: &Path) -> Result<Self, Failure> {
        let mut folder = key_path.as_os_str().to_owned();
        folder.push(".hub");
        let state = Self { folder: folder.into() };
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&state.folder);
        made.map_err(|error| state.failure("", &error))?;
        Ok(state)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// `None` if there is no such file.
    pub fn read(&self, name: &str) -> Result<Option<String>, Failure> {
        match text::read(&self.path(name), MAX_TEXT_FILE_BYTES) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(Some).map_err(|error| self.failure(name, &error)),
        }
    }

    /// A reader sees the old text or the new, even after a power cut.
    pub fn write(&self, name: &str, text: &str) -> Result<(), Failure> {
        let write = || {
            let (mut file, owner) = (NamedTempFile::new_in(&self.folder)?, self.folder.metadata()?);
            // A link that root makes must be readable by the service's user.
            drop(fchown(&file, Some(owner.uid()), None));
            file.write_all(text.as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(self.path(name))?;
            File::open(&self.folder)?.sync_all()
        };
        write().map_err(|error| self.failure(name, &error))
    }

    pub fn append_to(&self, name: &str) -> Result<File, Failure> {
        let file = OpenOptions::new().append(true).create(true).mode(0o600).open(self.path(name));
        file.map_err(|error| self.failure(name, &error))
    }

    /// Keeps other commands from changing the state until the result is dropped.
    pub fn lock(&self) -> Result<File, Failure> {
        let folder = File::open(&self.folder).and_then(|it| it.lock().map(|()| it));
        folder.map_err(|error| self.failure("", &error))
    }

    /// It is only for show, so a damaged file counts as empty.
    pub fn seen(&self) -> Seen {
        let text = self.read(SEEN).ok().flatten();
        text.and_then(|it| serde_json::from_str(&it).ok()).unwrap_or_default()
    }

    pub fn set_seen(&self, seen: &Seen) -> Result<(), Failure> {
        self.write(SEEN, &serde_json::json!(seen).to_string())
    }

    /// Where the hub that last ran with this state served its pages.
    pub fn url(&self) -> Result<Option<String>, Failure> {
        Ok(self.read(URL)?.map(|it| text::escape(it.trim())))
    }

    pub fn set_url(&self, url: &str) -> Result<(), Failure> {
        self.write(URL, url)
    }

    fn failure(&self, name: &str, error: &io::Error) -> Failure {
        let cure =
            "run this as the user that runs the hub, or give a --key-file in a writable folder";
        Failure::new(
            Cause::Output,
            format!("cannot use {}: {error}; {cure}", self.path(name).display()),
        )
    }
}
