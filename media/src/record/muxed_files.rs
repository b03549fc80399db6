//! Writes and syncs one camera's MP4 or Matroska files.

use std::fs::File;
use std::mem::replace;
use std::path::{Path, PathBuf};

use nowcam_common::codec::AudioFormat;
use nowcam_common::units::{Span, Time};
use nowcam_host::Clock;
use tracing::info;

use super::disk::Files;
use super::names::{Names, sync_folder};
use super::{Error, RecordCodec, has_extension};
use crate::{Muxer, MuxerPacket, VideoTrack};

/// The file is synced to the disk this often. A power cut loses this much, and the open fragment.
const SYNC_INTERVAL: Span = Span::ms(200);

pub enum Step {
    Open(Option<VideoTrack>, Option<AudioFormat>),
    Write(MuxerPacket),
}

pub struct MuxedFiles {
    names: Names,
    open: Option<OpenFile>,
    hinted: bool,
}

struct OpenFile {
    path: PathBuf,
    muxer: Muxer,
    /// For syncing. `None` for a pipe or a device.
    handle: Option<File>,
    whole_bytes: u64,
    checked: Time,
}

impl MuxedFiles {
    /// `hinted` is set where another camera's file gives the hint about players.
    pub fn new(names: Names, hinted: bool) -> Self {
        Self { names, open: None, hinted }
    }
}

impl Files for MuxedFiles {
    type Step = Step;

    fn bytes(step: &Step) -> usize {
        if let Step::Write(packet) = step { packet.data.len() } else { 0 }
    }

    fn apply(&mut self, step: Step) -> Result<(), Error> {
        match step {
            Step::Open(video, audio) => {
                self.open.take().map_or(Ok(()), OpenFile::close)?;
                let path = self.names.take()?;
                let matroska = has_extension(&path, "mkv");
                let muxer = Muxer::create(&path, matroska, video.as_ref(), audio.as_ref())
                    .map_err(|error| muxer_fault(&path, &error))?;
                info!("recording to {}", path.display());
                if self.names.destination.codec == RecordCodec::Same
                    && !replace(&mut self.hinted, true)
                {
                    info!("to play the recording in a browser or a chat, add --record-codec h264");
                }
                let handle =
                    path.is_file().then(|| File::options().write(true).open(&path).ok()).flatten();
                sync_folder(&path);
                self.open =
                    Some(OpenFile { path, muxer, handle, whole_bytes: 0, checked: Time::LONG_AGO });
                Ok(())
            }
            Step::Write(packet) => self.open.as_mut().map_or(Ok(()), |file| file.write(&packet)),
        }
    }

    fn finish(self) -> Result<(), Error> {
        self.names.finish();
        self.open.map_or(Ok(()), OpenFile::close)
    }
}

impl OpenFile {
    fn write(&mut self, packet: &MuxerPacket) -> Result<(), Error> {
        let failed = |error: &dyn ToString| Error::Write(self.path.clone(), error.to_string());
        if let Err(error) = self.muxer.write(packet) {
            // Half a fragment would make players complain.
            drop(self.handle.as_ref().map(|file| file.set_len(self.whole_bytes)));
            return Err(muxer_fault(&self.path, &error));
        }
        // On a network file system even asking for the length is slow, so that is rare too.
        let Some(file) =
            self.handle.as_ref().filter(|_| Time::now() - self.checked >= SYNC_INTERVAL)
        else {
            return Ok(());
        };
        let length = file.metadata().map_err(|error| failed(&error))?.len();
        if replace(&mut self.whole_bytes, length) != length {
            file.sync_data().map_err(|error| failed(&error))?;
        }
        self.checked = Time::now();
        Ok(())
    }

    fn close(self) -> Result<(), Error> {
        let failed = |error: &dyn ToString| Error::Write(self.path.clone(), error.to_string());
        self.muxer.finish().map_err(|error| muxer_fault(&self.path, &error))?;
        self.handle.map_or(Ok(()), |file| file.sync_data().map_err(|error| failed(&error)))
    }
}

/// Only an error of the system is the disk's. Any other is about what the muxer was given.
fn muxer_fault(path: &Path, error: &crate::Error) -> Error {
    let kind = match error {
        crate::Error::Ffmpeg(ffmpeg_next::Error::Other { errno })
            if *errno != nix::libc::EINVAL =>
        {
            Error::Write
        }
        _ => Error::Mux,
    };
    kind(path.into(), error.to_string())
}
