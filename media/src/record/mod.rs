//! Recording, off the live path: one thread makes the tracks, and another writes them.

mod audio_track;
mod disk;
mod recording;
mod timeline;
mod video_track;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;

use nowcam_common::codec::{SoundFrame, Streams, VideoCodec, VideoFrame};
use nowcam_common::units::{Span, Time};
use nowcam_host::Queue;
use nowcam_host::{Clock, join_within, lower_priority, spawn};
use tracing::{error, warn};

use crate::Picture;
use disk::Disk;
use recording::Recordings;

/// Raw pictures that may wait for the recording's encoder. Beyond this they are skipped.
const PICTURE_BACKLOG_BYTES: usize = 24 << 20;
/// The queue's limit. It leaves room beyond the pictures, so that sound is the last to be skipped.
const SOUND_BACKLOG_BYTES: usize = 2 * PICTURE_BACKLOG_BYTES + (8 << 20);
const FINISHING_TIME: Span = Span::secs(5);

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
}

pub struct Recorder {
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

impl Recorder {
    /// Claims the first file at once, so that a bad name is found before anything is missed.
    pub fn start(destination: Destination) -> Result<Self, Error> {
        let shared = Arc::<Shared>::default();
        let Destination { segment, codec, .. } = destination;
        let disk = Disk::start(destination, Arc::clone(&shared))?;
        let queue = Queue::new(SOUND_BACKLOG_BYTES);
        let input = Input { items: queue.clone(), generation: 0, shared: Arc::clone(&shared) };
        let thread = spawn("record", move || {
            // Encoding for the recording gives way to the live stream.
            lower_priority();
            let mut recordings = Recordings::new(segment, codec);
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

    pub fn input(&self) -> Input {
        self.input.clone()
    }

    pub fn has_failed(&self) -> bool {
        self.input.shared.failure.get().is_some()
    }

    /// Completes the file, and tells whether all went well since the start.
    pub fn finish(mut self) -> Result<(), Error> {
        let finished = self.end();
        self.input.shared.failure.get().cloned().map_or(finished.ok_or(Error::Stalled), Err)
    }

    fn end(&mut self) -> Option<()> {
        self.input.send(Item::End);
        join_within(self.thread.take()?, FINISHING_TIME)
    }
}

/// The file is completed after a panic too.
impl Drop for Recorder {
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
