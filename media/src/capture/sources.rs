//! Reads `--video` and `--audio`, and opens what they name.

use std::convert::Infallible;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::mpsc::sync_channel;

use nowcam_common::units::{Size, Time};
use nowcam_host::Mailbox;
use tracing::{info, warn};

use super::camera::Finder;
use super::file::FileSource;
use super::gst::GstCamera;
use super::microphone::{self, Microphone};
use super::paced::{Paced, Start};
use super::pattern::{Pattern, Tone};
use super::stream::{Address, LiveStream};
use super::{Error, Samples, Supervised, Y4m};
use crate::Picture;

/// Blocks of a stream's sound that may wait for the sound's thread.
const STREAM_SOUND_BACKLOG: usize = 64;

#[derive(Clone, Debug)]
pub enum VideoSpec {
    FirstCamera,
    /// A device, a pipe or a media file.
    Path(PathBuf),
    Stream(Address),
    Stdin,
    Test,
    Gst(String),
    Pushed(Mailbox<(Time, Picture)>),
    None,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AudioSpec {
    Alsa(String),
    Pulse(String),
    File(PathBuf),
    Test,
    None,
}

/// What the user asked of the source.
#[derive(Clone, Copy, Debug, Default)]
pub struct CaptureOptions {
    pub size: Option<Size>,
    pub fps: Option<f64>,
    pub repeat: bool,
    /// The only camera format to use, as its four-character code.
    pub format: Option<[u8; 4]>,
}

pub struct Sources {
    pub video: Option<Supervised<Picture>>,
    pub audio: Option<Supervised<Samples>>,
}

impl VideoSpec {
    pub fn path(&self) -> Option<&Path> {
        if let Self::Path(path) = self { Some(path) } else { None }
    }
}

impl AudioSpec {
    pub fn is_url(&self) -> bool {
        self.path().and_then(Path::to_str).and_then(as_url).is_some()
    }

    pub fn path(&self) -> Option<&Path> {
        if let Self::File(path) = self { Some(path) } else { None }
    }
}

impl Sources {
    pub fn open(
        video: &VideoSpec,
        audio: Option<&AudioSpec>,
        options: CaptureOptions,
    ) -> Result<Self, Error> {
        let start = Start::default();
        let play = |path: &Path| -> Result<_, Error> {
            Ok(Supervised::once(Paced::new(
                FileSource::sound(path, options.repeat)?,
                start.clone(),
            )))
        };
        let video_file = video.path().filter(|path| !is_device(path) && !is_pipe(path));
        // The sound of this host's microphone is not that of a camera somewhere else.
        let wants_microphone = !matches!(video, VideoSpec::Stream(_));
        let mut stream_sound = None;
        let mut stream = |address| {
            let (video, sound) = live_stream(address, audio.is_none(), options.repeat)?;
            stream_sound = sound;
            Ok::<_, Error>(Some(video))
        };
        let video = match video.clone() {
            VideoSpec::Stream(address) => stream(address)?,
            VideoSpec::Path(path) if is_pipe(&path) => stream(Address::Pipe(path))?,
            VideoSpec::Path(path) if video_file.is_some() => Some(Supervised::once(Paced::new(
                FileSource::pictures(&path, options.repeat)?,
                start.clone(),
            ))),
            VideoSpec::Path(path) => Some(camera(Some(path), options)?),
            VideoSpec::FirstCamera => Some(camera(None, options)?),
            VideoSpec::Stdin => Some(Supervised::once(Y4m::stdin()?)),
            VideoSpec::Test => {
                Some(Supervised::once(Paced::new(Pattern::new(options), start.clone())))
            }
            VideoSpec::Gst(text) => {
                Some(Supervised::device("pipeline", move || GstCamera::open(&text))?)
            }
            VideoSpec::Pushed(mailbox) => Some(Supervised::once(mailbox)),
            VideoSpec::None => None,
        };
        let audio = match audio {
            Some(AudioSpec::Alsa(device)) => {
                let device = microphone::by_card_name(device);
                Some(Supervised::device("microphone", move || {
                    Microphone::open("alsa", &device, None)
                })?)
            }
            Some(AudioSpec::Pulse(device)) => {
                let device = device.clone();
                Some(Supervised::device("microphone", move || {
                    Microphone::open("pulse", &device, None)
                })?)
            }
            Some(AudioSpec::File(path)) => Some(play(path)?),
            Some(AudioSpec::Test) => {
                Some(Supervised::once(Paced::new(Tone::default(), start.clone())))
            }
            Some(AudioSpec::None) => None,
            None if stream_sound.is_some() || !wants_microphone => stream_sound,
            None => match video_file.map(play) {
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
    let (outlet, sounds) = sync_channel(STREAM_SOUND_BACKLOG);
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

impl FromStr for VideoSpec {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(match (text, text.strip_prefix("gst:")) {
            (_, Some(pipeline)) => Self::Gst(pipeline.into()),
            ("-", _) => Self::Stdin,
            ("test", _) => Self::Test,
            ("none", _) => Self::None,
            (path, _) => {
                as_url(path).map_or(Self::Path(path.into()), |it| Self::Stream(Address::Url(it)))
            }
        })
    }
}

impl FromStr for AudioSpec {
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
