//! Reads `--video` and `--audio`, and opens what they name.

use std::convert::Infallible;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use nowcam_common::cameras::CameraName;
use nowcam_host::Queue;
use tracing::{info, warn};

use super::camera::{Finder, controls_in};
use super::file::FileSource;
use super::gst::GstCamera;
use super::mcap::{McapPictures, McapSound};
use super::microphone::{self, Microphone};
use super::paced::{Paced, Start};
use super::pattern::{Pattern, Tone};
use super::pushed::{Pushed, PushedSoundSource};
use super::stream::{Address, LiveStream};
use super::{CaptureOptions, Error, Samples, Supervised, Url, Y4m};
use crate::Picture;
use crate::record::mcap;

/// Blocks of a stream's sound that may wait for the sound's thread.
const STREAM_SOUND_BACKLOG: usize = 64;

/// Where a sender's pictures come from. It parses from the values of `--video`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum VideoSource {
    /// The program pushes them.
    Pushed,
    /// The first V4L2 camera.
    FirstCamera,
    /// A V4L2 device, a pipe or a media file.
    Path(PathBuf),
    /// An IP camera or a media server.
    Url(Url),
    /// Live Y4M on standard input.
    Stdin,
    /// A moving test pattern.
    Test,
    /// A GStreamer pipeline that ends in raw video.
    Gst(String),
    /// There is only sound.
    None,
}

/// Where a sender's sound comes from. It parses from the values of `--audio`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AudioSource {
    /// The program pushes it.
    Pushed,
    /// The video's own sound, or else a microphone if there is one.
    Auto,
    /// An ALSA device, such as `hw:1,0`.
    Alsa(String),
    /// A source of PulseAudio or PipeWire.
    Pulse(String),
    /// A media file.
    File(PathBuf),
    /// A test tone.
    Test,
    /// There are only pictures.
    None,
}

pub struct Sources {
    pub video: Option<Supervised<Picture>>,
    pub audio: Option<Supervised<Samples>>,
}

impl VideoSource {
    /// The file or device that it names, if any.
    pub fn path(&self) -> Option<&Path> {
        if let Self::Path(path) = self { Some(path) } else { None }
    }
}

impl AudioSource {
    /// Whether the text that it was parsed from is a URL, which only `--video` takes.
    pub fn is_url(&self) -> bool {
        self.path().and_then(Path::to_str).and_then(as_url).is_some()
    }

    /// The file that it names, if any.
    pub fn path(&self) -> Option<&Path> {
        if let Self::File(path) = self { Some(path) } else { None }
    }
}

impl Sources {
    /// Files and test signals that are opened with one `start` play in step.
    pub fn open(
        (name, video): (&CameraName, &VideoSource),
        audio: &AudioSource,
        pushed: Pushed,
        (options, start): (CaptureOptions, Start),
    ) -> Result<Self, Error> {
        let play = |path: &Path| -> Result<_, Error> {
            if mcap::is_named(path) {
                return Ok(Supervised::once(Paced::new(
                    McapSound::open(path, options.repeat)?,
                    start.clone(),
                )));
            }
            Ok(Supervised::once(Paced::new(
                FileSource::sound(path, options.repeat)?,
                start.clone(),
            )))
        };
        let video_file = video.path().filter(|path| !is_device(path) && !is_pipe(path));
        // The sound of this host's microphone is not that of a camera somewhere else.
        let wants_microphone = !matches!(video, VideoSource::Url(_));
        let mut stream_sound = None;
        let mut stream = |address| {
            let (video, sound) = live_stream(address, *audio == AudioSource::Auto, options.repeat)?;
            stream_sound = sound;
            Ok::<_, Error>(Some(video))
        };
        let video =
            match video.clone() {
                VideoSource::Url(url) => stream(Address::Url(url))?,
                VideoSource::Path(path) if is_pipe(&path) => stream(Address::Pipe(path))?,
                VideoSource::Path(path) if mcap::is_named(&path) => Some(Supervised::once(
                    Paced::new(McapPictures::open(&path, name, options.repeat)?, start.clone()),
                )),
                VideoSource::Path(path) if video_file.is_some() => Some(Supervised::once(
                    Paced::new(FileSource::pictures(&path, options.repeat)?, start.clone()),
                )),
                VideoSource::Path(path) => Some(camera(Some(path), options)?),
                VideoSource::FirstCamera => Some(camera(None, options)?),
                VideoSource::Stdin => Some(Supervised::once(Y4m::stdin()?)),
                VideoSource::Test => {
                    Some(Supervised::once(Paced::new(Pattern::new(options), start.clone())))
                }
                VideoSource::Gst(text) => Some(Supervised::device("pipeline", move || {
                    GstCamera::open(&text, controls_in)
                })?),
                VideoSource::Pushed => Some(Supervised::once(pushed.pictures)),
                VideoSource::None => None,
            };
        let audio = match audio {
            AudioSource::Alsa(device) => {
                let device = microphone::by_card_name(device);
                Some(Supervised::device("microphone", move || {
                    Microphone::open("alsa", &device, None)
                })?)
            }
            AudioSource::Pulse(device) => {
                let device = device.clone();
                Some(Supervised::device("microphone", move || {
                    Microphone::open("pulse", &device, None)
                })?)
            }
            AudioSource::File(path) => Some(play(path)?),
            AudioSource::Test => Some(Supervised::once(Paced::new(Tone::default(), start.clone()))),
            AudioSource::None => None,
            AudioSource::Pushed => Some(Supervised::once(PushedSoundSource::new(pushed.sound))),
            AudioSource::Auto if stream_sound.is_some() || !wants_microphone => stream_sound,
            AudioSource::Auto => match video_file.map(play) {
                Some(Ok(sound)) => Some(sound),
                None | Some(Err(Error::NoTrack(..))) => {
                    Supervised::device("microphone", Microphone::any)
                        .inspect_err(|_| info!("no microphone found; going on without sound"))
                        .ok()
                }
                // The user expects the file's sound, and not to be overheard in its place.
                Some(Err(error)) => {
                    warn!("going on without sound: {error}");
                    None
                }
            },
        };
        Ok(Self { video, audio })
    }
}

fn camera(path: Option<PathBuf>, options: CaptureOptions) -> Result<Supervised<Picture>, Error> {
    let mut finder = Finder::new(path, options);
    Supervised::device("camera", move || finder.open())
}

/// Its pictures, and its sound if that is wanted and there is any.
fn live_stream(
    address: Address,
    with_sound: bool,
    repeat: bool,
) -> Result<(Supervised<Picture>, Option<Supervised<Samples>>), Error> {
    info!("opening {address}");
    let sounds = Queue::new(STREAM_SOUND_BACKLOG);
    let outlet = sounds.clone();
    let open = move || LiveStream::open(&address, with_sound.then(|| outlet.clone()), repeat);
    let first = open()?;
    let sound = first.has_sound().then(|| Supervised::once(sounds));
    Ok((Supervised::reopening("stream", first, open), sound))
}

fn is_pipe(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.file_type().is_fifo())
}

/// The text as a URL with its scheme in small letters, if it is one.
fn as_url(text: &str) -> Option<String> {
    let (scheme, rest) = text.split_once("://")?;
    let is_scheme = !scheme.is_empty() && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric());
    is_scheme.then(|| format!("{}://{rest}", scheme.to_ascii_lowercase()))
}

/// A device that is not there is known by where it would be.
fn is_device(path: &Path) -> bool {
    path.metadata().map_or(path.starts_with("/dev"), |found| found.file_type().is_char_device())
}

impl FromStr for VideoSource {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(match (text, text.strip_prefix("gst:")) {
            (_, Some(pipeline)) => Self::Gst(pipeline.into()),
            ("-", _) => Self::Stdin,
            ("test", _) => Self::Test,
            ("none", _) => Self::None,
            (path, _) => as_url(path).map_or(Self::Path(path.into()), |it| Self::Url(it.into())),
        })
    }
}

impl FromStr for AudioSource {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(match (text, text.strip_prefix("alsa:")) {
            (_, Some(device)) => Self::Alsa(device.into()),
            ("test", _) => Self::Test,
            ("none", _) => Self::None,
            (path, _) => path
                .strip_prefix("pulse:")
                .map_or(Self::File(path.into()), |it| Self::Pulse(it.into())),
        })
    }
}
