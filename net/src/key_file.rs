//! Key files: one key a line, as 64 hex digits, an optional name, and optional rights.

use std::env;
use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use nowcam_common::limits::{MAX_KEYS, MAX_TEXT_FILE_BYTES};
use nowcam_common::secure::{Key, Rights};
use nowcam_common::text;
use tracing::warn;
use zeroize::Zeroizing;

/// Text with this many hex digits in a row may be a key, so it is neither a title nor a name.
const SUSPECT_DIGITS: usize = 20;
/// What a spreadsheet may put between a key and its name.
const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];

#[derive(Default)]
pub(super) struct Contents {
    pub keys: Vec<Key>,
    /// The lines of text above the first key, with their numbers.
    pub title: Vec<(usize, String)>,
    /// What is wrong with the lines that give no key.
    pub errors: Vec<SyntaxError>,
}

/// A syntax error in a key file. The messages never quote a line, since it might hold a key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SyntaxError {
    #[error("it holds no key; add one with `nowcam-sender --new-key NAME`")]
    Empty,
    #[error(
        "line {line} starts with {digits} hex digits in a row, and a key has 64; write the key first and unbroken, then its name, or start a comment with #"
    )]
    NotAKey { line: usize, digits: usize },
    #[error("line {0} needs a space between the key and its name")]
    NoSpace(usize),
    #[error("it holds over {MAX_KEYS} keys; remove those that are not in use")]
    TooMany,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "there is no key file {0}; copy the other end's key file there, or name yours with --key-file"
    )]
    Missing(PathBuf),
    #[error("cannot read the key file {0}: {1}; check its owner, or name another with --key-file")]
    Read(PathBuf, io::Error),
    #[error("cannot write the key file {0}: {1}; name a writable place with --key-file")]
    Write(PathBuf, io::Error),
    #[error("bad key file {0}: {1}")]
    Syntax(PathBuf, SyntaxError),
    #[error("neither HOME nor XDG_CONFIG_HOME is set; name the key file with --key-file")]
    NoHome,
}

pub fn default_path() -> Result<PathBuf, Error> {
    let folder = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let config = folder("XDG_CONFIG_HOME").or_else(|| Some(folder("HOME")?.join(".config")));
    Ok(config.ok_or(Error::NoHome)?.join("nowcam/key"))
}

pub fn parse(text: &str) -> Result<Vec<Key>, SyntaxError> {
    Contents::parse(text).into_keys()
}

impl Contents {
    /// Parses a key file. A key without a name is named after its line number.
    ///
    /// A key comes first on its line, unless a header row names another column. Any other text
    /// before a key may be meant to disable it, so that is an error.
    fn parse(text: &str) -> Self {
        let (mut contents, mut column) = (Self::default(), None);
        for (number, line) in (1..).zip(text.lines()) {
            let line = line.split('#').next().unwrap_or_default();
            if !line.contains(char::is_alphanumeric) {
                continue;
            }
            let mut cells = text::cells(line, &SEPARATORS);
            if contents.keys.is_empty()
                && contents.errors.is_empty()
                && longest_hex_run(line) < SUSPECT_DIGITS
            {
                let header = cells.iter().position(|cell| cell.eq_ignore_ascii_case("key"));
                column = header.or(column);
                if header.is_none() {
                    contents.title.push((number, line.trim().into()));
                }
                continue;
            }
            let cell = cells.remove(column.unwrap_or(0).min(cells.len() - 1));
            let (word, rest) = cell.split_once(char::is_whitespace).unwrap_or((cell, ""));
            let (name, rights) = name_and_rights(&format!("{rest} {}", cells.join(" ")), number);
            match secret_in(word, number) {
                Ok(secret) => {
                    let mut key = Key::new(secret, &name);
                    key.rights = rights;
                    contents.keys.push(key);
                }
                Err(error) if contents.errors.len() < MAX_KEYS => contents.errors.push(error),
                Err(_) => {}
            }
        }
        if contents.keys.len() > MAX_KEYS {
            contents.keys.truncate(MAX_KEYS);
            contents.errors.push(SyntaxError::TooMany);
        }
        contents
    }

    /// Fails if any line has an error.
    pub fn into_keys(self) -> Result<Vec<Key>, SyntaxError> {
        self.errors.into_iter().next().map_or(Ok(()), Err)?;
        match self.title.first().filter(|_| self.keys.is_empty()) {
            Some((number, line)) => Err(not_a_key(line, *number)),
            None if self.keys.is_empty() => Err(SyntaxError::Empty),
            None => Ok(self.keys),
        }
    }
}

fn secret_in(word: &str, line: usize) -> Result<[u8; 32], SyntaxError> {
    let word = text::only_cell(word);
    let digits = word.strip_prefix("0x").or(word.strip_prefix("0X")).unwrap_or(word);
    let bytes = HEXLOWER_PERMISSIVE.decode(digits.as_bytes()).ok().map(Zeroizing::new);
    bytes.and_then(|bytes| bytes.as_slice().try_into().ok()).ok_or_else(|| not_a_key(digits, line))
}

fn not_a_key(text: &str, line: usize) -> SyntaxError {
    match text.bytes().take_while(u8::is_ascii_hexdigit).count() {
        64 => SyntaxError::NoSpace(line),
        digits => SyntaxError::NotAKey { line, digits },
    }
}

/// The length of the longest run of hex digits. Spaces, colons and dashes do not end a run, since
/// people group a key's digits with them.
fn longest_hex_run(text: &str) -> usize {
    let runs = text.split(|it: char| !it.is_ascii_hexdigit() && !matches!(it, ' ' | ':' | '-'));
    runs.map(|run| run.bytes().filter(u8::is_ascii_hexdigit).count()).max().unwrap_or(0)
}

/// Reads the keys. It warns of lines that have errors, and if other users could read or change the
/// file. It fails only if no line gives a key, so that one slip cannot keep a robot from starting.
pub fn load(path: &Path) -> Result<Vec<Key>, Error> {
    let mut contents = read(path)?;
    if !contents.keys.is_empty() {
        std::mem::take(&mut contents.errors).iter().for_each(|error| warn_of_line(path, error));
    }
    let keys = contents.into_keys().map_err(|error| Error::Syntax(path.into(), error))?;
    warn_if_exposed(path);
    Ok(keys)
}

/// Like [`load`], for a program that may start before its first key has been made.
pub fn load_any(path: &Path) -> Result<Vec<Key>, Error> {
    match load(path) {
        Err(Error::Missing(_) | Error::Syntax(_, SyntaxError::Empty)) => Ok(Vec::new()),
        other => other,
    }
}

pub(super) fn warn_of_line(path: &Path, error: &SyntaxError) {
    warn!("a line of the key file {} opens nothing: {error}", path.display());
}

/// Appends a fresh key, creating the file if need be. Returns the number of the key's line.
pub fn add(path: &Path, name: &str, rights: Rights) -> Result<usize, Error> {
    let old = match read_text(path) {
        Err(Error::Missing(_)) => String::new(),
        other => other?,
    };
    let key = HEXLOWER.encode(&rand::random::<[u8; 32]>());
    let separator = if old.is_empty() || old.ends_with('\n') { "" } else { "\n" };
    // The name must neither give a right nor hide one in a comment.
    let name = text::escape(name).replace(['+', '#'], "_");
    let drive = if rights.drive { " +drive" } else { "" };
    let talk = if rights.talk { " +talk" } else { "" };
    let addition = format!("{separator}{key} {name}{drive}{talk}\n");
    let new = old + &addition;
    parse(&new).map_err(|error| Error::Syntax(path.into(), error))?;
    append(path, &addition).map_err(|error| Error::Write(path.into(), error))?;
    warn_if_exposed(path);
    Ok(new.lines().count())
}

pub(super) fn read(path: &Path) -> Result<Contents, Error> {
    Ok(Contents::parse(&Zeroizing::new(read_text(path)?)))
}

fn read_text(path: &Path) -> Result<String, Error> {
    text::read(path, MAX_TEXT_FILE_BYTES).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => Error::Missing(path.into()),
        _ => Error::Read(path.into(), error),
    })
}

/// Appends in the file's own encoding, so that what it held stays as it is.
fn append(path: &Path, addition: &str) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    }
    let mut file = OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
    file.write_all(&text::encode_like(&fs::read(path)?, addition))?;
    file.sync_all()
}

/// Reads what follows a key. Words such as `+drive` are rights, and the rest is the name.
fn name_and_rights(text: &str, line: usize) -> (String, Rights) {
    let (mut name, mut rights) = (Vec::new(), Rights { line, ..Rights::default() });
    for word in text.split_whitespace() {
        let lower = word.to_ascii_lowercase();
        let named: Vec<_> = lower.split('+').collect();
        match &named[..] {
            ["", named @ ..] if named.iter().all(|it| matches!(*it, "drive" | "talk")) => {
                rights.drive |= named.contains(&"drive");
                rights.talk |= named.contains(&"talk");
            }
            _ => name.push(word),
        }
    }
    let name = name.join(" ");
    let usable = !name.is_empty() && longest_hex_run(&name) < SUSPECT_DIGITS;
    (if usable { text::excerpt(&name) } else { format!("line {line}") }, rights)
}

pub(super) fn warn_if_exposed(path: &Path) {
    let mode = |path: &Path| fs::metadata(path).map_or(0, |found| found.permissions().mode());
    let Some(file) = path.canonicalize().ok().filter(|file| file.is_file()) else { return };
    let shown = path.display();
    if mode(&file) & 0o022 != 0 {
        warn!(
            "other users can write the key file {shown}, and so add keys; run: chmod 600 {shown}"
        );
    }
    if mode(&file) & 0o044 != 0 {
        warn!("other users can read the key file {shown}; run: chmod 600 {shown}");
    }
    // In a sticky folder, such as /tmp, only a file's owner can replace it.
    if let Some(folder) = file.parent().filter(|folder| mode(folder) & 0o1002 == 0o0002) {
        let folder = folder.display();
        warn!("other users can replace the key file {shown}; run: chmod o-w {folder}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_spaces_comments_and_blank_lines_do_not_matter() {
        let text =
            format!("# ours\n\n  {}\tthe robot # a note\n{}#x", "AB".repeat(32), "01".repeat(32));
        assert_eq!(parse(&text), Ok(vec![Key::new([0xab; 32], ""), Key::new([1; 32], "")]));
    }

    #[test]
    fn a_spreadsheets_forms_give_the_same_keys_and_names() {
        for form in [
            "Our keys, 2026-01-05\n\nKEY the robot",
            "sep=;\nKey;Name;\nKEY;the robot;\n;;",
            "\"name\",\"key\"\n\"the robot\",\"KEY\"",
            "\"KEY the robot\"",
            "'KEY' the robot",
            "0xKEY\tthe robot",
        ] {
            let keys = parse(&form.replace("KEY", &"ab".repeat(32))).unwrap();
            assert_eq!((&keys[..], &*keys[0].name), (&[Key::new([0xab; 32], "")][..], "the robot"));
        }
    }

    #[test]
    fn rights_follow_a_key_in_any_form_and_are_no_part_of_its_name() {
        let read = |rest: &str| {
            let key = parse(&format!("\n{}{rest}", "ab".repeat(32))).unwrap().remove(0);
            (key.name.to_string(), key.rights.drive, key.rights.talk, key.rights.line)
        };
        for both in [
            " rover +drive +talk",
            "\t+Talk  rover +DRIVE",
            ",rover,+drive,+talk",
            " rover +drive+talk",
        ] {
            assert_eq!(read(both), ("rover".into(), true, true, 2), "{both}");
        }
        assert_eq!(read(" +talk"), ("line 2".into(), false, true, 2));
        for none in ["", " drive talk", " test+drive", " a # +drive", " +driver"] {
            assert!(matches!(read(none), (_, false, false, _)), "{none}");
        }
    }

    #[test]
    fn a_new_keys_name_cannot_change_its_rights() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        add(&path, "a +drive #", Rights { talk: true, ..Rights::default() }).unwrap();
        assert_eq!(load(&path).unwrap()[0].rights, Rights { drive: false, talk: true, line: 1 });
    }

    #[test]
    fn a_key_with_anything_before_it_is_not_taken() {
        for start in ["revoked ", "// ", ";", "'", "-", "old,"] {
            assert!(parse(&format!("{start}{}", "ab".repeat(32))).is_err(), "{start}");
        }
    }

    #[test]
    fn a_bad_line_is_named_and_never_quoted() {
        let error = parse(&format!("\n{}", "7c".repeat(31))).unwrap_err();
        assert_eq!(error, SyntaxError::NotAKey { line: 2, digits: 62 });
        assert!(!error.to_string().contains("7c"));
        assert_eq!(parse("# nothing"), Err(SyntaxError::Empty));
    }

    #[test]
    fn a_key_added_to_a_utf_16_file_leaves_the_others_readable() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        let old = format!("\u{feff}{} old", "01".repeat(32));
        fs::write(&path, old.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
            .unwrap();
        assert_eq!(add(&path, "two\nlines", Rights::default()).unwrap(), 2);
        let keys = load(&path).unwrap();
        assert_eq!((keys.len(), &keys[0]), (2, &Key::new([1; 32], "")));
    }

    #[test]
    fn a_key_is_known_by_its_name_or_its_line_and_never_by_digits() {
        let key = "ab".repeat(32);
        let text = format!("{key}\tthe  robot # a note\n\n{key}\n{key} {key}\n{key} \x1b[2J");
        let names: Vec<_> = parse(&text).unwrap().iter().map(|key| key.name.to_string()).collect();
        assert_eq!(names, ["the robot", "line 3", "line 4", "\\u{1b}[2J"]);
    }
}
