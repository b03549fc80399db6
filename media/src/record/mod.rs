//! Recording, off the live path. Each camera has a thread that makes its tracks, and each file one that
//! writes them. An MP4 or Matroska file holds one camera, and an MCAP file holds everything.

mod audio_track;
mod disk;
pub mod mcap;
mod muxed_files;
mod names;
mod recording;
mod timeline;
mod video_track;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::JoinHandle;

use nowcam_common::cameras::CameraName;
use nowcam_common::codec::{SoundFrame, Streams, VideoCodec, VideoFrame};
use nowcam_common::note::Note;
use nowcam_common::units::{Span, Time};
use nowcam_host::Queue;
use nowcam_host::{Clock, join_within, lock, lower_priority, spawn};
use tracing::{error, warn};

use crate::Picture;
use disk::Disk;
use mcap::Journal;
use muxed_files::MuxedFiles;
use names::Names;
use recording::Recordings;
use timeline::Timeline;

/// Raw pictures that may wait for the recording's encoder. Beyond this they are skipped.
const PICTURE_BACKLOG_BYTES: usize = 24 << 20;
/// The queue's limit. It leaves room beyond the pictures, so that sound is the last to be skipped.
const SOUND_BACKLOG_BYTES: usize = 2 * PICTURE_BACKLOG_BYTES + (8 << 20);
const FINISHING_TIME: Span = Span::secs(5);
/// A sender may come back with other cameras, and each name that it has had keeps its file open.
const MAX_OTHER_CAMERAS: usize = 31;

#[derive(Clone, Debug)]
pub struct Destination {
    pub path: PathBuf,
    pub segment: Option<Span>,
    pub overwrite: bool,
    pub codec: RecordCodec,
}

/// The codecs of a recording.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordCodec {
    /// The stream's own codecs, which costs the least processor time.
    Same,
    /// H.264 and AAC-LC, which browsers, phones and chats play.
    H264,
}

impl RecordCodec {
    /// The codec into which all video is transcoded, if any.
    fn forced(self) -> Option<VideoCodec> {
        (self == Self::H264).then_some(VideoCodec::H264)
    }
}

nowcam_common::named!(RecordCodec {
    Same = "same": "The stream's own codecs, which costs the least processor time",
    H264 = "h264": "H.264 and AAC-LC, which browsers, phones and chats play",
});

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("{0} exists; choose another name, or give --overwrite")]
    Exists(PathBuf),
    #[error("cannot create {0}: {1}; check that the folder exists and is writable")]
    Create(PathBuf, Arc<io::Error>),
    #[error(
        "the recording stopped, as {0} cannot be written: {1}; what was written plays. Free some space or use another disk"
    )]
    Write(PathBuf, String),
    #[error(
        "the recording stopped, as the stream cannot be put into {0}: {1}; --record-codec h264 encodes it afresh"
    )]
    Mux(PathBuf, String),
    #[error(
        "the recording stopped, as the disk has stalled or is too slow; what was written plays"
    )]
    Stalled,
    #[error("the recording stopped, as its encoder failed: {0}")]
    Encode(Arc<crate::Error>),
    #[error("the sender has had too many different cameras for one recording; start a new one")]
    TooManyCameras,
}

pub struct Recorder {
    destination: Destination,
    timeline: Timeline,
    /// The first camera's, which also has the sound.
    first: Lane,
    others: Mutex<Vec<(CameraName, Lane)>>,
    /// The one file of an MCAP recording. It comes last, so that it is completed after the lanes have ended.
    mcap: Option<Writer<mcap::McapFiles>>,
}

/// Records one camera.
struct Lane {
    input: Input,
    thread: Option<JoinHandle<()>>,
    /// Its own files, unless the recording is in MCAP.
    files: Option<Writer<MuxedFiles>>,
}

/// Dropping it completes the files.
struct Writer<F: disk::Files>(Disk<F>, Option<JoinHandle<()>>);

/// Feeds a [`Recorder`] from any thread, and never waits.
#[derive(Clone)]
pub struct Input {
    items: Queue<(Time, u64, Item)>,
    /// Which call of [`Self::begin`] this input belongs to.
    generation: u64,
    shared: Arc<Shared>,
    journal: Option<Journal>,
}

#[derive(Default)]
struct Shared {
    generations: AtomicU64,
    skipped: AtomicBool,
    failure: Fault,
}

/// The first error that has stopped a file. Its clones share it.
#[derive(Clone, Default)]
struct Fault(Arc<OnceLock<Error>>);

enum Item {
    Streams(Streams),
    Picture {
        captured: Time,
        picture: Arc<Picture>,
        fps: Option<f64>,
        intact: Option<Box<VideoFrame>>,
        note: Note,
    },
    Sound(SoundFrame),
    End,
}

/// Whether the file's extension names a container that recordings can have.
pub fn has_known_extension(path: &Path) -> bool {
    has_extension(path, "mp4") || has_extension(path, "mkv") || mcap::is_named(path)
}

/// Where a camera other than the first is recorded: `run-rear.mp4` beside `run.mp4`.
pub fn path_for(path: &Path, camera: &CameraName) -> PathBuf {
    let mut name = path.file_stem().unwrap_or_default().to_owned();
    name.push(format!("-{camera}."));
    name.push(path.extension().unwrap_or_default());
    path.with_file_name(name)
}

impl Recorder {
    /// Claims the first file at once, so that a bad name is found before anything is missed.
    pub fn start(destination: Destination) -> Result<Self, Error> {
        let timeline = Timeline::default();
        let (mut journal, mut mcap) = (None, None);
        if mcap::is_named(&destination.path) {
            let (its, writer) = Journal::start(Names::new(destination.clone())?);
            (journal, mcap) = (Some(its), Some(writer));
        }
        let first = Lane::start(destination.clone(), timeline.clone(), journal)?;
        Ok(Self { destination, timeline, first, others: Mutex::default(), mcap })
    }

    /// The input for messages and figures, if the format can hold them.
    pub fn journal(&self) -> Option<&Journal> {
        self.first.input.journal.as_ref()
    }

    /// The input for the first camera and the sound.
    pub fn input(&self) -> Input {
        self.first.input.clone()
    }

    /// The input for another camera. Its file is claimed now, and has the same timeline as the first's.
    pub fn input_of(&self, camera: &CameraName) -> Result<Input, Error> {
        let mut others = lock(&self.others);
        if let Some((_, lane)) = others.iter().find(|(name, _)| name == camera) {
            return Ok(lane.input.clone());
        }
        (others.len() < MAX_OTHER_CAMERAS).then_some(()).ok_or(Error::TooManyCameras)?;
        self.timeline.share();
        let path = path_for(&self.destination.path, camera);
        let lane = Lane::start(
            Destination { path, ..self.destination.clone() },
            self.timeline.clone(),
            self.journal().cloned(),
        )?;
        let input = lane.input.clone();
        others.push((camera.clone(), lane));
        Ok(input)
    }

    pub fn has_failed(&self) -> bool {
        let others = lock(&self.others);
        let mut lanes = others.iter().map(|(_, lane)| lane).chain([&self.first]);
        lanes.any(|it| it.input.shared.failure.get().is_some())
    }

    /// Completes the files, and tells whether all went well since the start.
    pub fn finish(self) -> Result<(), Error> {
        let others = std::mem::take(&mut *lock(&self.others)).into_iter().map(|(_, lane)| lane);
        let fault = self.first.input.shared.failure.clone();
        let lanes = Vec::from_iter([self.first].into_iter().chain(others));
        lanes.iter().for_each(|it| it.input.send(Item::End));
        let outcome = lanes.into_iter().map(Lane::finish).fold(Ok(()), Result::and);
        let finished = self.mcap.map_or(Some(()), |mut it| it.end());
        outcome.and(fault.outcome(finished))
    }
}

impl Lane {
    fn start(
        destination: Destination,
        timeline: Timeline,
        journal: Option<Journal>,
    ) -> Result<Self, Error> {
        let Destination { segment, codec, .. } = destination;
        if let Some(journal) = journal {
            let (fault, its) = (journal.fault.clone(), journal.clone());
            return Ok(Self::run(fault, Some(journal), None, move || {
                let mut tracks = mcap::Tracks::new(its, codec);
                move |_, item| tracks.add(item)
            }));
        }
        let (files, fault) =
            (MuxedFiles::new(Names::new(destination)?, timeline.is_shared()), Fault::default());
        let (disk, thread) = Disk::start(files, fault.clone());
        Ok(Self::run(fault, None, Some(Writer(disk.clone(), Some(thread))), move || {
            let mut recordings = Recordings::new(segment, codec, timeline);
            move |now, item| {
                recordings.add(now, item).map(|it| it.into_iter().for_each(|it| disk.send(it)))
            }
        }))
    }

    /// `open` runs on the lane's thread, and gives what takes each item there.
    fn run<A: FnMut(Time, Item) -> Result<(), crate::Error>>(
        failure: Fault,
        journal: Option<Journal>,
        files: Option<Writer<MuxedFiles>>,
        open: impl FnOnce() -> A + Send + 'static,
    ) -> Self {
        let (shared, queue) =
            (Arc::new(Shared { failure, ..Shared::default() }), Queue::new(SOUND_BACKLOG_BYTES));
        let input =
            Input { items: queue.clone(), generation: 0, shared: Arc::clone(&shared), journal };
        let thread = spawn("record", move || {
            // Encoding for the recording gives way to the live stream.
            lower_priority();
            let mut add = open();
            let mut current = 0;
            while let Some((now, generation, item)) = queue.take() {
                let last = matches!(item, Item::End);
                current = current.max(generation);
                if generation < current && !last {
                    continue;
                }
                add(now, item)
                    .unwrap_or_else(|error| shared.failure.set(Error::Encode(error.into())));
                if last {
                    break;
                }
            }
            queue.close();
        });
        Self { input, thread: Some(thread), files }
    }

    fn finish(mut self) -> Result<(), Error> {
        let finished = self.end();
        self.input.shared.failure.outcome(finished)
    }

    fn end(&mut self) -> Option<()> {
        self.input.send(Item::End);
        join_within(self.thread.take()?, FINISHING_TIME)?;
        self.files.as_mut().map_or(Some(()), Writer::end)
    }
}

impl<F: disk::Files> Writer<F> {
    fn end(&mut self) -> Option<()> {
        self.0.close();
        join_within(self.1.take()?, FINISHING_TIME)
    }
}

impl<F: disk::Files> Drop for Writer<F> {
    fn drop(&mut self) {
        self.end();
    }
}

/// The file is completed after a panic too.
impl Drop for Lane {
    fn drop(&mut self) {
        self.end();
    }
}

impl Input {
    /// Announces the streams, and that capture times start afresh. Their media goes to the input
    /// that this returns, and whatever other threads still give to older inputs is left out.
    #[must_use]
    pub fn begin(&self, streams: Streams) -> Self {
        let generation = self.shared.generations.fetch_add(1, Relaxed) + 1;
        let input = Self { generation, ..self.clone() };
        self.journal
            .iter()
            .filter(|_| streams.video.is_some())
            .for_each(|it| it.name_camera(&streams.camera));
        input.send(Item::Streams(streams));
        input
    }

    /// `fps` is the source's frame rate, where it names one.
    ///
    /// `intact` is the frame that decoded to this picture, if it came whole and follows the last
    /// one given. The recording keeps it, where it can, in place of encoding the picture again.
    pub fn picture(
        &self,
        (captured, note): (Time, Note),
        picture: Arc<Picture>,
        fps: Option<f64>,
        intact: Option<VideoFrame>,
    ) {
        if self.shared.failure.get().is_some() {
            return;
        }
        let full = self.items.weight() > PICTURE_BACKLOG_BYTES;
        let after_gap = self.shared.skipped.swap(full, Relaxed);
        if full {
            warn!("the recording skips pictures, as this processor cannot encode them all");
        } else {
            self.send(Item::Picture {
                captured,
                picture,
                fps,
                note,
                intact: intact.filter(|frame| frame.key || !after_gap).map(Box::new),
            });
        }
    }

    /// Frames may come out of order, twice, or not at all.
    pub fn sound(&self, frame: SoundFrame) {
        if self.shared.failure.get().is_none() {
            self.send(Item::Sound(frame));
        }
    }

    fn send(&self, item: Item) {
        let bytes = item.bytes();
        self.items.push_weighing((Time::now(), self.generation, item), bytes);
    }
}

impl Item {
    /// Its weight in the queue. The messages without media must never be dropped.
    fn bytes(&self) -> usize {
        match self {
            Self::Picture { picture, .. } => picture.data().len(),
            Self::Sound(frame) => size_of::<Self>() + frame.data.len(),
            Self::Streams(_) | Self::End => 0,
        }
    }
}

impl Fault {
    fn get(&self) -> Option<&Error> {
        self.0.get()
    }

    fn set(&self, failure: Error) {
        if self.0.set(failure.clone()).is_ok() {
            error!("{failure}");
        }
    }

    /// `finished` is `None` if a thread has not ended in time.
    fn outcome(&self, finished: Option<()>) -> Result<(), Error> {
        self.get().cloned().map_or(finished.ok_or(Error::Stalled), Err)
    }
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|found| found.eq_ignore_ascii_case(extension))
}
