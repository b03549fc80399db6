//! What tells this sender from all others, even from one that was set up from the same image.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nowcam_common::secure::{Introduction, MAX_NAME_BYTES};
use nowcam_common::text::escape;
use sha2::{Digest, Sha256};

use crate::config::require;
use crate::failure::Failure;

/// The most senders on one host that are told apart only by the order in which they started.
const MAX_TWINS: u8 = 64;
/// Where a board or a PC keeps its serial number. Only root can read the second.
const SERIAL_NUMBERS: [&str; 2] =
    ["/sys/firmware/devicetree/base/serial-number", "/sys/class/dmi/id/product_uuid"];

/// A running sender's introduction.
pub struct OwnIdentity {
    pub introduction: Introduction,
    /// Keeps a twin on this host from taking the same id.
    _lock: Option<File>,
}

impl OwnIdentity {
    /// The id is made of the hardware, the name, the key file's path and `station`, which says where the
    /// sender is found on this host. So it needs no stored state, which an image would copy.
    pub fn of_sender(name: Option<&str>, key_path: &Path, station: &str) -> Self {
        let name = name.map_or_else(host_name, String::from);
        let key_path = key_path.canonicalize().unwrap_or_else(|_| key_path.into());
        let (machine, hardware) = (read("/etc/machine-id"), hardware());
        let parts = [&machine, &hardware, name.as_bytes(), key_path.as_os_str().as_bytes()];
        let id_of = |twin: u8| hash(parts.into_iter().chain([station.as_bytes(), &[twin]]));
        let (id, lock) = (0..MAX_TWINS)
            .map(id_of)
            .find_map(|id| Some((id, lock(id)?)))
            .unwrap_or_else(|| (rand::random(), None));
        Self { introduction: Introduction { id, host: host(), name: name.into() }, _lock: lock }
    }

    pub fn of_receiver() -> Introduction {
        Introduction { host: host(), ..Introduction::default() }
    }
}

pub fn check_name(name: Option<&str>) -> Result<(), Failure> {
    let fits = |name: &str| (1..=MAX_NAME_BYTES).contains(&name.len()) && escape(name) == name;
    let mistake = format!("--name takes 1 to {MAX_NAME_BYTES} bytes of printable text");
    require(name.is_none_or(fits), mistake)
}

fn host_name() -> String {
    let name = escape(String::from_utf8_lossy(&read("/proc/sys/kernel/hostname")).trim());
    if check_name(Some(&name)).is_ok() { name } else { "nowcam".into() }
}

/// The same for the programs that share one running kernel, one network and one host name.
fn host() -> u64 {
    let network = fs::read_link("/proc/self/ns/net").unwrap_or_default();
    match read("/proc/sys/kernel/random/boot_id") {
        boot if boot.is_empty() => 0,
        boot => hash([&boot, network.as_os_str().as_bytes(), host_name().as_bytes()]),
    }
}

/// A serial number, or else the least factory address of the built-in network cards. A USB modem
/// does not count, since it comes and goes.
fn hardware() -> Vec<u8> {
    let cards = fs::read_dir("/sys/class/net").into_iter().flatten().flatten().map(|it| it.path());
    let is_built_in = |card: &std::path::PathBuf| {
        let device = card.join("device").canonicalize();
        device.is_ok_and(|it| !it.to_string_lossy().contains("/usb"))
            && read(card.join("addr_assign_type")).starts_with(b"0")
    };
    let serial = SERIAL_NUMBERS.into_iter().map(read).find(|it| !it.is_empty());
    let address = || cards.filter(is_built_in).map(|card| read(card.join("address"))).min();
    serial.or_else(address).unwrap_or_default()
}

/// `None` if a running sender has this id. The inner `None` is a host where nothing can be locked.
fn lock(id: u64) -> Option<Option<File>> {
    let path = std::env::temp_dir().join(format!("nowcam-sender-{id:016x}.lock"));
    let new = || OpenOptions::new().write(true).create_new(true).open(&path);
    let Ok(file) = new().or_else(|_| File::open(&path)) else { return Some(None) };
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => None,
        _ => Some(Some(file)),
    }
}

fn read(path: impl AsRef<Path>) -> Vec<u8> {
    fs::read(path).unwrap_or_default()
}

fn hash<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> u64 {
    let add = |sum: Sha256, part: &[u8]| {
        sum.chain_update((part.len() as u64).to_be_bytes()).chain_update(part)
    };
    let sum = parts.into_iter().fold(Sha256::new(), add).finalize();
    u64::from_be_bytes(std::array::from_fn(|index| sum[index]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_survives_a_restart_and_differs_from_that_of_any_other_running_sender() {
        let folder = tempfile::tempdir().unwrap();
        let start = |station| OwnIdentity::of_sender(Some("rover"), folder.path(), station);
        let first = start("5004").introduction.id;
        let running = ["5004", "5004", "5006"].map(start);
        let [again, twin, other] = running.each_ref().map(|it| it.introduction.id);
        assert!(first == again && twin != first && other != first && other != twin);
    }
}
