//! A file written by a thread of its own, so that a slow disk never delays the caller.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::JoinHandle;

use nowcam_common::units::Span;
use tracing::warn;

use crate::{join_within, spawn};

/// Entries that may wait: seconds of packets. Beyond this, new ones are left out.
const BACKLOG: usize = 4096;
const CLOSING_TIME: Span = Span::secs(1);

#[derive(Debug, thiserror::Error)]
#[error("cannot create {0}: {1}; check that the folder exists and is writable")]
pub struct LogFileError(pub PathBuf, pub io::Error);

pub struct LogFile {
    writer: Option<(SyncSender<Vec<u8>>, JoinHandle<()>)>,
}

impl LogFile {
    pub fn create(path: &Path) -> Result<Self, LogFileError> {
        let file = File::create(path).map_err(|error| LogFileError(path.into(), error))?;
        Ok(Self::over(path.display().to_string(), file))
    }

    pub fn over(name: String, mut output: impl Write + Send + 'static) -> Self {
        let (sender, entries) = sync_channel::<Vec<u8>>(BACKLOG);
        let thread = spawn("log-file", move || {
            if let Err(error) = entries.iter().try_for_each(|entry| output.write_all(&entry)) {
                warn!("stopped writing {name}: {error}");
            }
        });
        Self { writer: Some((sender, thread)) }
    }

    pub fn write(&self, entry: Vec<u8>) {
        if let Some((sender, _)) = &self.writer {
            drop(sender.try_send(entry));
        }
    }
}

impl Drop for LogFile {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.writer.take() {
            drop(sender);
            join_within(thread, CLOSING_TIME);
        }
    }
}
