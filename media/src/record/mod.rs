//! Recording, off the live path. Each camera has its own files, with one thread that makes the tracks and
//! another that writes them.

mod audio_track;
mod disk;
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
use nowcam_common::units::{Span, Time};
use nowcam_host::Queue;
use nowcam_host::{Clock, join_within, lock, lower_priority, spawn};
use tracing::{error, warn};

use crate::Picture;
use disk::Disk;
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
}

/// Records one camera.
struct Lane {
    input: Input,
    thread: Option<JoinHandle<()>>,
}

/// Feeds a [`Recorder`] from any thread, and never waits.
#[derive(Clone)]
pub struct Input {
    items: Queue<(Time, u64, Item)>,
    /// Which call of [`Self::begin`] this input belongs to.
    generation: u64,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    generations: AtomicU64,
    skipped: AtomicBool,
    failure: OnceLock<Error>,
}

enum Item {
    Streams(Streams),
    Picture { captured: Time, picture: Arc<Picture>, fps: Option<f64>, intact: Option<VideoFrame> },
    Sound(SoundFrame),
    End,
}

/// Whether the file's extension names a container that recordings can have.
pub fn has_known_extension(path: &Path) -> bool {
    has_extension(path, "mp4") || has_extension(path, "mkv")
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
        let first = Lane::start(destination.clone(), timeline.clone())?;
        Ok(Self { destination, timeline, first, others: Mutex::default() })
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
        let lane =
            Lane::start(Destination { path, ..self.destination.clone() }, self.timeline.clone())?;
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
        let lanes = Vec::from_iter([self.first].into_iter().chain(others));
        lanes.iter().for_each(|it| it.input.send(Item::End));
        lanes.into_iter().map(Lane::finish).fold(Ok(()), Result::and)
    }
}

impl Lane {
    fn start(destination: Destination, timeline: Timeline) -> Result<Self, Error> {
        let shared = Arc::<Shared>::default();
        let Destination { segment, codec, .. } = destination;
        let disk = Disk::start(destination, timeline.is_shared(), Arc::clone(&shared))?;
        let queue = Queue::new(SOUND_BACKLOG_BYTES);
        let input = Input { items: queue.clone(), generation: 0, shared: Arc::clone(&shared) };
        let thread = spawn("record", move || {
            // Encoding for the recording gives way to the live stream.
            lower_priority();
            let mut recordings = Recordings::new(segment, codec, timeline);
            let mut current = 0;
            while let Some((now, generation, item)) = queue.take() {
                let last = matches!(item, Item::End);
                current = current.max(generation);
                if generation < current && !last {
                    continue;
                }
                match recordings.add(now, item) {
                    Ok(steps) => steps.into_iter().for_each(|step| disk.send(step)),
                    Err(error) => shared.fail(Error::Encode(error.into())),
                }
                if last {
                    break;
                }
            }
            queue.close();
        });
        Ok(Self { input, thread: Some(thread) })
    }

    fn finish(mut self) -> Result<(), Error> {
        let finished = self.end();
        self.input.shared.failure.get().cloned().map_or(finished.ok_or(Error::Stalled), Err)
    }

    fn end(&mut self) -> Option<()> {
        self.input.send(Item::End);
        join_within(self.thread.take()?, FINISHING_TIME)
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
        input.send(Item::Streams(streams));
        input
    }

    /// `fps` is the source's frame rate, where it names one.
    ///
    /// `intact` is the frame that decoded to this picture, if it came whole and follows the last
    /// one given. The recording keeps it, where it can, in place of encoding the picture again.
    pub fn picture(
        &self,
        captured: Time,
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
                intact: intact.filter(|frame| frame.key || !after_gap),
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

impl Shared {
    fn fail(&self, failure: Error) {
        if self.failure.set(failure.clone()).is_ok() {
            error!("{failure}");
        }
    }
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|found| found.eq_ignore_ascii_case(extension))
}
