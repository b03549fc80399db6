//! The file or pipe behind `--video-out` and `--audio-out`.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use nowcam_app::{Cause, Failure, Stop};
use tracing::warn;

/// A file that is opened at once, so that a mistake shows at once. Only a named pipe, whose
/// opening waits for a reader, is left to the writer's thread.
pub struct Sink {
    path: PathBuf,
    file: Option<File>,
}

impl Sink {
    pub fn open(path: &Path) -> Result<Self, Failure> {
        let file = match path {
            _ if path == Path::new("-") => {
                Some(io::stdout().as_fd().try_clone_to_owned().map(File::from))
            }
            _ if path.metadata().is_ok_and(|found| found.file_type().is_fifo()) => None,
            _ => Some(File::create(path)),
        };
        Ok(Self {
            path: path.into(),
            file: file.transpose().map_err(|error| failure(path, &error))?,
        })
    }

    /// Runs `write`. If that fails, `stop` is requested, or else there is a warning. A reader that
    /// goes away is no fault.
    pub fn write_with(
        self,
        stop: Option<Stop>,
        write: impl FnOnce(File) -> io::Result<()>,
    ) -> Result<(), Failure> {
        let Err(error) = self.file.map_or_else(|| File::create(&self.path), Ok).and_then(write)
        else {
            return Ok(());
        };
        match stop {
            Some(stop) => stop.request(),
            None => warn!("stopped writing {}: {error}", self.path.display()),
        }
        if error.kind() == io::ErrorKind::BrokenPipe {
            Ok(())
        } else {
            Err(failure(&self.path, &error))
        }
    }
}

fn failure(path: &Path, error: &io::Error) -> Failure {
    let cure = "check that the folder exists, is writable and has room";
    Failure::new(Cause::Output, format!("cannot write {}: {error}; {cure}", path.display()))
}
