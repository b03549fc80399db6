//! The thread that names, writes and syncs the recording's files.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::mem::replace;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;

use nowcam_common::codec::AudioFormat;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, spawn};
use nowcam_host::{Mailbox, Queue};
use tracing::{info, warn};

use super::{Destination, Error, RecordCodec, Shared, has_extension};
use crate::{Muxer, MuxerPacket, VideoTrack};

/// Encoded media that may wait for a stalled disk: over a minute at 5 Mbit/s.
const BACKLOG_BYTES: usize = 48 << 20;
const STALL: Span = Span::secs(2);
/// The file is synced to the disk this often. A power cut loses this much, and the open fragment.
const SYNC_INTERVAL: Span = Span::ms(200);

pub enum Step {
    Open(Option<VideoTrack>, Option<AudioFormat>),
    Write(MuxerPacket),
}

pub struct Disk {
    steps: Queue<Step>,
    /// When the thread began the step that it is working on.
    busy_since: Mailbox<Time>,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Files {
    destination: Destination,
    number: u32,
    /// A name that is ours, and has no recording in it yet.
    claimed: Option<PathBuf>,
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

impl Disk {
    /// `hinted` is set where another camera's file gives the hint about players.
    pub(super) fn start(
        destination: Destination,
        hinted: bool,
        shared: Arc<Shared>,
    ) -> Result<Self, Error> {
        let mut files = Files { destination, number: 0, claimed: None, open: None, hinted };
        files.claimed = Some(files.claim()?);
        let (steps, busy_since) = (Queue::new(BACKLOG_BYTES), Mailbox::default());
        let (queue, busy, its_shared) = (steps.clone(), busy_since.clone(), Arc::clone(&shared));
        let thread = spawn("disk", move || {
            let outcome = std::iter::from_fn(|| queue.take()).try_for_each(|step| {
                busy.put(Time::now());
                let outcome = files.apply(step);
                busy.try_take();
                outcome
            });
            if let Err(error) = outcome.and_then(|()| files.finish()) {
                its_shared.fail(error);
            }
        });
        Ok(Self { steps, busy_since, shared, thread: Some(thread) })
    }

    pub fn send(&self, step: Step) {
        if self.busy_since.peek().is_some_and(|since| Time::now() - since > STALL) {
            warn!("the disk has stalled; the recording waits in memory");
        }
        let bytes = step.bytes();
        if self.shared.failure.get().is_none() && !self.steps.push_weighing(step, bytes) {
            self.shared.fail(Error::Stalled);
        }
    }
}

/// Writes what is left, and closes the file.
impl Drop for Disk {
    fn drop(&mut self) {
        self.steps.close();
        drop(self.thread.take().map(JoinHandle::join));
    }
}

impl Step {
    fn bytes(&self) -> usize {
        size_of::<Self>() + if let Self::Write(packet) = self { packet.data.len() } else { 0 }
    }
}

impl Files {
    fn apply(&mut self, step: Step) -> Result<(), Error> {
        match step {
            Step::Open(video, audio) => {
                self.open.take().map_or(Ok(()), OpenFile::close)?;
                let path = self.claimed.take().map_or_else(|| self.claim(), Ok)?;
                let matroska = has_extension(&path, "mkv");
                let muxer = Muxer::create(&path, matroska, video.as_ref(), audio.as_ref())
                    .map_err(|error| muxer_fault(&path, &error))?;
                info!("recording to {}", path.display());
                if self.destination.codec == RecordCodec::Same && !replace(&mut self.hinted, true) {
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
        if let Some(unused) = self.claimed {
            warn!("nothing came to record in {}", unused.display());
            if fs::metadata(&unused).is_ok_and(|file| file.is_file() && file.len() == 0) {
                drop(fs::remove_file(unused));
            }
        }
        self.open.map_or(Ok(()), OpenFile::close)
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

fn can_replace(path: &Path) -> std::io::Result<()> {
    // Opening a pipe would wait for its reader.
    let special = fs::metadata(path).is_ok_and(|found| !found.is_file() && !found.is_dir());
    if special { Ok(()) } else { File::options().write(true).open(path).map(drop) }
}

/// Makes a new file's name outlast a power cut. Not every file system can.
fn sync_folder(path: &Path) {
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
