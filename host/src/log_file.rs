//! A file written by a thread of its own, so that a slow disk never delays the caller.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

use nowcam_common::units::Span;
use tracing::warn;

use crate::Queue;
use crate::{join_within, spawn};

/// The name that means standard output, for any flag that names a file to write.
pub const STANDARD_OUTPUT: &str = "-";
/// How many entries may wait for the disk, which is some seconds of packets. Later ones are dropped.
const BACKLOG: usize = 4096;
const CLOSING_TIME: Span = Span::secs(1);

#[derive(Debug, thiserror::Error)]
#[error("cannot create {0}: {1}; check that the folder exists and is writable")]
pub struct LogFileError(pub PathBuf, pub io::Error);

pub struct LogFile {
    entries: Queue<Vec<u8>>,
    thread: Option<JoinHandle<()>>,
}

/// Creates a file, or opens [`STANDARD_OUTPUT`]. Neither is buffered.
pub fn create_output(path: &Path) -> io::Result<File> {
    if path == Path::new(STANDARD_OUTPUT) {
        return io::stdout().as_fd().try_clone_to_owned().map(File::from);
    }
    File::create(path)
}

impl LogFile {
    pub fn create(path: &Path) -> Result<Self, LogFileError> {
        let file = create_output(path).map_err(|error| LogFileError(path.into(), error))?;
        Ok(Self::over(path.display().to_string(), file))
    }

    /// Writes to any output. `name` is for the warning if that fails.
    pub fn over(name: String, mut output: impl Write + Send + 'static) -> Self {
        let entries = Queue::<Vec<u8>>::new(BACKLOG);
        let waiting = entries.clone();
        let thread = spawn("log-file", move || {
            let mut all = std::iter::from_fn(|| waiting.take());
            if let Err(error) = all.try_for_each(|entry| output.write_all(&entry)) {
                waiting.close();
                warn!("stopped writing {name}: {error}");
            }
        });
        Self { entries, thread: Some(thread) }
    }

    pub fn write(&self, entry: Vec<u8>) {
        self.entries.push(entry);
    }
}

impl Drop for LogFile {
    fn drop(&mut self) {
        self.entries.close();
        self.thread.take().map(|thread| join_within(thread, CLOSING_TIME));
    }
}
