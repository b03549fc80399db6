//! Names a recording's files, and claims each name before it is used.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use tracing::warn;

use super::{Destination, Error};

pub struct Names {
    pub destination: Destination,
    number: u32,
    /// A name that is ours, and has no recording in it yet.
    claimed: Option<PathBuf>,
}

impl Names {
    /// Claims the first name at once.
    pub fn new(destination: Destination) -> Result<Self, Error> {
        let mut names = Self { destination, number: 0, claimed: None };
        names.claimed = Some(names.claim()?);
        Ok(names)
    }

    pub fn take(&mut self) -> Result<PathBuf, Error> {
        self.claimed.take().map_or_else(|| self.claim(), Ok)
    }

    /// Gives the first name back if it was never used.
    pub fn finish(self) {
        if let Some(unused) = self.claimed {
            warn!("nothing came to record in {}", unused.display());
            if fs::metadata(&unused).is_ok_and(|file| file.is_file() && file.len() == 0) {
                drop(fs::remove_file(unused));
            }
        }
    }

    /// Creates the next file, empty. Numbered names that exist are passed over. With
    /// `--overwrite`, an old file keeps its content until there is something to put in its place.
    fn claim(&mut self) -> Result<PathBuf, Error> {
        let Destination { path, segment, overwrite, .. } = &self.destination;
        loop {
            self.number += 1;
            let numbered = segment.is_some() || self.number > 1;
            let path = if numbered { with_number(path, self.number) } else { path.clone() };
            let error = match File::create_new(&path) {
                Ok(_) => return Ok(path),
                Err(error) if error.kind() != ErrorKind::AlreadyExists => error,
                // `--overwrite` covers only the names that the user could foresee.
                Err(_) if *overwrite && (segment.is_some() || !numbered) => {
                    match can_replace(&path) {
                        Ok(()) => return Ok(path),
                        Err(error) => error,
                    }
                }
                Err(_) if numbered => continue,
                Err(_) => return Err(Error::Exists(path)),
            };
            return Err(Error::Create(path, error.into()));
        }
    }
}

fn can_replace(path: &Path) -> std::io::Result<()> {
    // Opening a pipe would wait for its reader.
    let special = fs::metadata(path).is_ok_and(|found| !found.is_file() && !found.is_dir());
    if special { Ok(()) } else { File::options().write(true).open(path).map(drop) }
}

/// Makes a new file's name outlast a power cut. Not every file system can.
pub fn sync_folder(path: &Path) {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    drop(File::open(folder.unwrap_or(Path::new("."))).and_then(|folder| folder.sync_all()));
}

/// `run.mp4` becomes `run-0001.mp4`.
fn with_number(path: &Path, number: u32) -> PathBuf {
    let mut name = path.file_stem().unwrap_or_default().to_owned();
    name.push(format!("-{number:04}."));
    name.push(path.extension().unwrap_or_default());
    path.with_file_name(name)
}
