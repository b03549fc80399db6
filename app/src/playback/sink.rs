//! The file or pipe behind `--video-out` and `--audio-out`.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use nowcam_host::create_output;
use tracing::warn;

use crate::{Cause, Failure, Stop};

/// A file that is opened at once, so that a mistake shows at once. Only a named pipe, whose
/// opening waits for a reader, is left to the writer's thread.
pub struct Sink {
    path: PathBuf,
    file: Option<File>,
}

impl Sink {
    pub fn open(path: &Path) -> Result<Self, Failure> {
        let is_pipe = path.metadata().is_ok_and(|found| found.file_type().is_fifo());
        let file = (!is_pipe).then(|| create_output(path));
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
        let Err(error) = self.file.map_or_else(|| create_output(&self.path), Ok).and_then(write)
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
