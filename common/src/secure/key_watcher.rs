//! Polls a key file, and reports when its keys have changed.

use std::fs;
use std::path::PathBuf;

use tracing::{info, warn};

use super::key_file::{self, Contents, Error, warn_if_exposed};
use super::{Key, KeyName, Rights};

/// A change is accepted after this many identical reads in a row, so that an editor's half-written
/// file is not acted on. Many editors empty or remove the file first, so an empty file needs more
/// reads.
const STEADY_READINGS: usize = 2;
const STEADY_EMPTY_READINGS: usize = 4;

/// The keys with their names and rights, or what is wrong with the file.
type Reading = Result<Vec<(Key, KeyName, Rights)>, String>;

pub struct KeyWatcher {
    path: PathBuf,
    in_use: Reading,
    last: Reading,
    times_read: usize,
    /// The title lines above the keys, from the last read that found any keys.
    title: Vec<String>,
}

impl KeyWatcher {
    pub fn new(path: PathBuf, keys: Vec<Key>) -> Self {
        let reading = Ok(named(keys));
        Self { path, in_use: reading.clone(), last: reading, times_read: 0, title: Vec::new() }
    }

    /// Reads the file, and returns its keys if they differ from those in use. The list may be
    /// empty.
    pub fn poll(&mut self) -> Option<Vec<Key>> {
        // A pipe, such as a shell's `<(...)`, can be read only once.
        if fs::metadata(&self.path).is_ok_and(|metadata| !metadata.is_file()) {
            return None;
        }
        let reading = self.read().map(named).map_err(|error| error.to_string());
        if reading != self.last {
            (self.last, self.times_read) = (reading, 0);
        }
        self.times_read += 1;
        let empty = self.last.as_ref().is_ok_and(Vec::is_empty);
        if self.times_read != if empty { STEADY_EMPTY_READINGS } else { STEADY_READINGS } {
            return None;
        }
        let path = self.path.display();
        match &self.last {
            _ if self.last == self.in_use => return None,
            Err(complaint) => warn!("keeping the old keys: {complaint}"),
            Ok(_) if empty => warn!(
                "the key file {path} is gone or holds no key, so everyone is shut out until it has one"
            ),
            Ok(keys) => info!("{path} changed; keys in it now: {}", keys.len()),
        }
        let keys = self.last.as_ref().ok()?.iter().map(|(key, ..)| key.clone()).collect();
        warn_if_exposed(&self.path);
        self.in_use = self.last.clone();
        Some(keys)
    }

    /// Reads the keys. A file with only its earlier title lines left counts as empty. Any other
    /// text without a key is a syntax error.
    fn read(&mut self) -> Result<Vec<Key>, Error> {
        let contents = match key_file::read(&self.path) {
            Err(Error::Missing(_)) => Contents::default(),
            other => other?,
        };
        if !contents.keys.is_empty() {
            self.title = contents.title.into_iter().map(|(_, line)| line).collect();
        } else if !contents.title.iter().all(|(_, line)| self.title.contains(line)) {
            return contents.into_keys().map_err(|error| Error::Syntax(self.path.clone(), error));
        }
        Ok(contents.keys)
    }
}

fn named(keys: Vec<Key>) -> Vec<(Key, KeyName, Rights)> {
    keys.into_iter().map(|key| (key.clone(), key.name, key.rights)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns how many keys a poll gave for each state of the file. A state of `None` means that
    /// the file is missing.
    fn polls(states: &[Option<&str>]) -> Vec<Option<usize>> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        let mut watcher = KeyWatcher::new(path.clone(), key_file::parse(&"01".repeat(32)).unwrap());
        let poll = |state: &Option<&str>| {
            drop(state.map_or_else(|| fs::remove_file(&path), |text| fs::write(&path, text)));
            watcher.poll().map(|keys| keys.len())
        };
        states.iter().map(poll).collect()
    }

    #[test]
    fn a_broken_edit_keeps_the_old_keys_and_a_good_one_replaces_them() {
        let (broken, good) = (Some("0101"), "02".repeat(32));
        assert_eq!(polls(&[broken; 9]), [None; 9]);
        assert_eq!(polls(&[broken, broken, Some(&good), Some(&good)]), [None, None, None, Some(1)]);
    }

    #[test]
    fn a_file_in_which_only_the_title_is_left_holds_no_key() {
        let (title, whole) = (Some("Our keys"), format!("Our keys\n{}", "01".repeat(32)));
        assert_eq!(polls(&[Some(&whole), title, title, title, title])[4], Some(0));
    }

    #[test]
    fn a_file_that_steadily_holds_no_key_gives_none_until_it_has_one_again() {
        let old = "01".repeat(32);
        for gone in [None, Some(""), Some("# 0101")] {
            assert_eq!(polls(&[gone, gone, gone, Some(&old), Some(&old)]), [None; 5]);
            let states = [gone, gone, gone, gone, gone, Some(&old), Some(&old)];
            assert_eq!(polls(&states), [None, None, None, Some(0), None, None, Some(1)]);
        }
    }
}
