//! Polls a key file, and reports when its keys have changed.

use std::fs;
use std::path::PathBuf;

use nowcam_common::secure::{Key, KeyName, Rights};
use tracing::{info, warn};

use crate::key_file::{self, Contents, Error, SyntaxError, warn_if_exposed, warn_of_line};

/// A change is accepted after this many identical reads in a row, so that an editor's half-written
/// file is not acted on. Many editors empty or remove the file first, so an empty file needs more
/// reads, and one with an error needs more still.
const STEADY_READINGS: usize = 2;
const STEADY_EMPTY_READINGS: usize = 4;
const STEADY_FAULTY_READINGS: usize = 9;

/// The keys with their names and rights, and what is wrong with the other lines.
type Reading = (Vec<(Key, KeyName, Rights)>, Vec<SyntaxError>);

pub struct KeyWatcher {
    path: PathBuf,
    in_use: Vec<(Key, KeyName, Rights)>,
    last: Reading,
    times_read: usize,
    /// The title lines above the keys, from the last read that found any keys.
    title: Vec<String>,
}

impl KeyWatcher {
    pub fn new(path: PathBuf, keys: Vec<Key>) -> Self {
        let (in_use, title) = (named(keys), Vec::new());
        Self { path, last: (in_use.clone(), Vec::new()), in_use, times_read: 0, title }
    }

    /// Reads the file, and returns its keys if they differ from those in use. The list may be
    /// empty.
    pub fn poll(&mut self) -> Option<Vec<Key>> {
        // A pipe, such as a shell's `<(...)`, can be read only once.
        if fs::metadata(&self.path).is_ok_and(|metadata| !metadata.is_file()) {
            return None;
        }
        let reading =
            self.read().inspect_err(|error| warn!("keeping the old keys: {error}")).ok()?;
        if reading != self.last {
            (self.last, self.times_read) = (reading, 0);
        }
        self.times_read += 1;
        let ((keys, errors), path) = (&self.last, self.path.display());
        let needed = match () {
            () if !errors.is_empty() => STEADY_FAULTY_READINGS,
            () if keys.is_empty() => STEADY_EMPTY_READINGS,
            () => STEADY_READINGS,
        };
        (self.times_read == needed).then_some(())?;
        errors.iter().for_each(|error| warn_of_line(&self.path, error));
        match keys.len() {
            _ if *keys == self.in_use => return None,
            0 => warn!(
                "the key file {path} is gone or holds no key, so everyone is shut out until it has one"
            ),
            count => info!("{path} changed; keys in it now: {count}"),
        }
        warn_if_exposed(&self.path);
        self.in_use = keys.clone();
        Some(keys.iter().map(|(key, ..)| key.clone()).collect())
    }

    /// Reads the keys. A file with only its earlier title lines left counts as empty. Any other
    /// text without a key is a syntax error.
    fn read(&mut self) -> Result<Reading, Error> {
        let contents = match key_file::read(&self.path) {
            Err(Error::Missing(_)) => Contents::default(),
            other => other?,
        };
        if !contents.keys.is_empty() {
            self.title = contents.title.into_iter().map(|(_, line)| line).collect();
        } else if !contents.title.iter().all(|(_, line)| self.title.contains(line)) {
            return Ok((Vec::new(), contents.into_keys().err().into_iter().collect()));
        }
        Ok((named(contents.keys), contents.errors))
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
    fn a_half_written_file_is_not_acted_on_and_a_good_one_replaces_the_keys() {
        let (broken, good) = (Some("0101"), "02".repeat(32));
        assert_eq!(polls(&[broken; 8]), [None; 8]);
        assert_eq!(polls(&[broken, broken, Some(&good), Some(&good)]), [None, None, None, Some(1)]);
    }

    #[test]
    fn a_line_that_keeps_its_error_opens_nothing_and_the_others_go_on() {
        let [old, other, third] = ["01", "02", "03"].map(|digits| digits.repeat(32));
        for (text, keys) in [
            (format!("revoked {old}"), 0),
            (format!("revoked {old}\n{other}\n{third}"), 2),
            (format!("{other}\n{}\nstray words\n{third}", &old[1..]), 2),
            ("0101".into(), 0),
        ] {
            assert_eq!(polls(&[Some(text.as_str()); 9])[8], Some(keys), "{text}");
        }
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
