//! Where pictures and sound come from. Each source runs on a thread of its own.

mod camera;
mod controls;
mod demux;
mod file;
mod gst;
mod mcap;
mod microphone;
mod paced;
mod pattern;
mod pulse;
mod pushed;
mod sources;
mod stream;
mod stream_clock;
mod supervisor;
mod url;
mod y4m;

use std::io;
use std::path::PathBuf;

use nowcam_common::units::{Size, Span, Time};
use nowcam_host::Clock;

pub use camera::{CAMERA_FORMATS, camera_format};
pub use controls::Controls;
pub use file::FileSource;
pub use mcap::Survey;
pub use paced::Start;
pub use pushed::{Pushed, PushedSound};
pub use sources::{AudioSource, Sources, VideoSource};
pub use supervisor::{Health, Supervised};
pub use url::Url;
pub use y4m::Y4m;

/// The longest that [`Source::next`] waits before it gives [`Capture::Nothing`].
const WAIT: Span = Span::ms(100);

/// The patience with a source that may be far away, or give a picture only every few seconds.
const LONG_PATIENCE: Span = Span::secs(15);

/// How long a camera may take over its first picture, where there is another to try.
const TRIAL: Span = Span::secs(4);

/// A frame rate outside this range is a fault in the source, and is ignored.
const FRAME_RATES: std::ops::RangeInclusive<f64> = 0.01..=1000.0;

/// Mono samples at [`nowcam_common::codec::SOUND_RATE`].
pub type Samples = Vec<f32>;

/// The picture size, frame rate and format that the user asked for.
#[derive(Clone, Copy, Debug, Default)]
pub struct CaptureOptions {
    pub size: Option<Size>,
    pub fps: Option<f64>,
    pub repeat: bool,
    /// The only camera format to use, as its four-character code.
    pub format: Option<[u8; 4]>,
}

pub enum Capture<T> {
    /// With when it, or its first sample, was captured.
    Got(Time, T),
    /// A frame came, and could not be used.
    Damaged,
    Nothing,
    End,
}

pub trait Source<T>: Send {
    fn next(&mut self) -> Result<Capture<T>, Error>;

    /// The frame rate that the source names, once that is known.
    fn fps(&self) -> Option<f64> {
        None
    }

    /// How long its first pictures may take before it is opened again. `None` for a source that is
    /// never opened again for its silence.
    fn patience(&self) -> Option<Span> {
        Some(Span::secs(4))
    }

    /// For a source that cannot keep to [`WAIT`]: when `next` must return at the latest.
    fn set_deadline(&mut self, _: Time) {}

    /// A camera's controls, for use on any thread.
    fn controls(&self) -> Option<Box<dyn controls::Device>> {
        None
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("no camera found; plug one in, or choose a source with --video, such as --video test")]
    NoCamera,
    #[error("there is no camera {0}; --list-devices shows those there are")]
    NoSuchCamera(PathBuf),
    #[error("{0} is not a camera; --list-devices shows those there are")]
    NotACamera(PathBuf),
    #[error("the camera {0} is busy; close the program that uses it, which `fuser -v {0}` names")]
    CameraBusy(PathBuf),
    #[error("no permission to use the camera {0}; run `sudo adduser $USER video` and log in again")]
    CameraForbidden(PathBuf),
    #[error(
        "the camera {0} offers no format that we read; try --video 'gst:v4l2src device={0} ! decodebin'"
    )]
    NoUsableMode(PathBuf),
    #[error(
        "the camera {0} needs libcamera; install it with `sudo apt install gstreamer1.0-libcamera libcamera-ipa`"
    )]
    NeedsLibcamera(PathBuf),
    #[error(
        "libcamera cannot open the camera {0}: {1}; check its cable, and that `cam --list` or `rpicam-hello --list-cameras` shows it"
    )]
    Libcamera(PathBuf, String),
    #[error("the camera {0} does not offer {1}; --list-devices shows its formats")]
    NoSuchFormat(PathBuf, v4l::FourCC),
    #[error("the camera {0} failed: {1}")]
    Camera(PathBuf, io::Error),
    #[error(
        "cannot use the microphone {0}: {1}; --list-devices shows those there are, and --audio none does without"
    )]
    Microphone(String, String),
    #[error("the GStreamer pipeline failed: {0}; check it with gst-launch-1.0")]
    Pipeline(String),
    #[error("cannot play {0}: {1}; check that it is a media file, and readable")]
    File(PathBuf, String),
    #[error("in {0}, {1}")]
    NoSuchRecordedCamera(PathBuf, String),
    #[error("cannot read {0}: {1}; {2}")]
    Stream(String, String, &'static str),
    #[error("its stream has ended")]
    Ended,
    #[error("{0} has no {1}; choose another source")]
    NoTrack(PathBuf, &'static str),
    #[error(
        "bad Y4M on standard input: {0}; make it with `ffmpeg ... -pix_fmt yuv420p -f yuv4mpegpipe -`"
    )]
    Y4m(String),
    #[error("it gives nothing")]
    Silent,
    #[error(transparent)]
    Media(#[from] crate::Error),
}

/// What `--list-devices` prints.
pub fn list_devices() -> String {
    let or_none =
        |lines: Vec<String>| if lines.is_empty() { "  none".into() } else { lines.join("\n") };
    format!(
        "Cameras, for --video:\n{}\nMicrophones, for --audio:\n{}",
        or_none(camera::list()),
        or_none(microphone::list())
    )
}

/// Fails unless a source gives something within [`TRIAL`]. That first item is dropped.
fn await_first<T>(source: &mut impl Source<T>) -> Result<(), Error> {
    let end = Time::now() + TRIAL;
    while Time::now() < end {
        match source.next()? {
            Capture::Got(..) => return Ok(()),
            Capture::End => return Err(Error::Ended),
            Capture::Damaged | Capture::Nothing => {}
        }
    }
    Err(Error::Silent)
}

impl<T> Source<T> for Box<dyn Source<T>> {
    fn next(&mut self) -> Result<Capture<T>, Error> {
        (**self).next()
    }

    fn fps(&self) -> Option<f64> {
        (**self).fps()
    }

    fn patience(&self) -> Option<Span> {
        (**self).patience()
    }

    fn set_deadline(&mut self, deadline: Time) {
        (**self).set_deadline(deadline);
    }

    fn controls(&self) -> Option<Box<dyn controls::Device>> {
        (**self).controls()
    }
}

/// Sound that a stream's decoder hands in from its own thread.
impl Source<Samples> for nowcam_host::Queue<(Time, Samples)> {
    fn next(&mut self) -> Result<Capture<Samples>, Error> {
        Ok(self.take_within(WAIT).map_or(Capture::Nothing, |(at, sound)| Capture::Got(at, sound)))
    }
}
