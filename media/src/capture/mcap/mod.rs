//! Plays an MCAP recording's cameras, with their meta, and its sound.

mod reader;

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foxglove::Decode;
use foxglove::messages::{CompressedVideo, RawAudio};
use nowcam_common::cameras::{CameraName, MAX_CAMERAS, MAX_NAME_BYTES};
use nowcam_common::codec::{SOUND_RATE, USUAL_FPS, VideoCodec};
use nowcam_common::note::MAX_META_BYTES;
use nowcam_common::units::{Span, Time};
use tracing::warn;

use super::{Capture, Error, FRAME_RATES, Samples, Source};
use crate::record::mcap::{CAMERA_PREFIX, META_SUFFIX};
use crate::{Picture, Resampler, VideoDecoder};
use reader::{Content, Message, Reader};

/// A file's cameras are those that it names within this many bytes, or this time.
const SURVEYED: (usize, Span) = (64 << 20, Span::secs(10));
/// A camera's frame rate is taken from so many of its first frames.
const TIMED_FRAMES: usize = 32;
/// A source passes over at most this many messages of other topics at a time, so that it can be stopped.
const MAX_PASSED: usize = 10_000;

/// What a file's start shows.
pub struct Survey {
    pub cameras: Vec<RecordedCamera>,
    has_sound: bool,
}

pub struct RecordedCamera {
    pub name: CameraName,
    topic: Arc<str>,
    times: Vec<Span>,
}

pub struct McapPictures {
    playback: Playback,
    topic: Arc<str>,
    fps: Option<f64>,
    decoder: VideoDecoder,
    /// The last meta, which comes just before its frame and has the same time.
    meta: Option<(Span, Arc<[u8]>)>,
}

pub struct McapSound {
    playback: Playback,
    resampler: Resampler,
}

struct Playback {
    path: PathBuf,
    reader: Reader<BufReader<File>>,
    repeat: bool,
    pass_start: Span,
    /// This pass through the file has given its source something.
    is_fruitful: bool,
}

impl Survey {
    pub fn of_file(path: &Path) -> Result<Self, Error> {
        Reader::open(path).and_then(Self::read).map_err(|cause| Error::File(path.into(), cause))
    }

    pub fn of_bytes(bytes: &[u8]) -> Result<Self, String> {
        Self::read(Reader::new(bytes))
    }

    fn read(mut reader: Reader<impl Read>) -> Result<Self, String> {
        let mut frames = Vec::new();
        while reader.bytes_read < SURVEYED.0 && reader.length() < SURVEYED.1 {
            match reader.next_message() {
                Ok(Some(it)) if it.content == Content::Video => frames.push((it.topic, it.at)),
                Ok(Some(_)) => {}
                Err(cause) if frames.is_empty() => return Err(cause),
                Ok(None) | Err(_) => break,
            }
        }
        let mut cameras = Vec::<RecordedCamera>::new();
        for (topic, _) in reader.topics.values().filter(|(_, content)| *content == Content::Video) {
            let name = name_of(topic);
            if cameras.len() < MAX_CAMERAS && cameras.iter().all(|it| it.name != name) {
                let times = frames.iter().filter(|(its, _)| its == topic).map(|(_, at)| *at);
                cameras.push(RecordedCamera {
                    name,
                    topic: topic.clone(),
                    times: times.take(TIMED_FRAMES).collect(),
                });
            }
        }
        Ok(Self { cameras, has_sound: reader.topics.values().any(|(_, it)| *it == Content::Sound) })
    }
}

impl McapPictures {
    /// A name that the file lacks stands for its only camera, and `main` for its first.
    pub fn open(path: &Path, name: &CameraName, repeat: bool) -> Result<Self, Error> {
        let cameras = Survey::of_file(path)?.cameras;
        let first = cameras
            .first()
            .ok_or_else(|| Error::NoTrack(path.into(), "foxglove.CompressedVideo"))?;
        let stand_in = (cameras.len() == 1 || *name == CameraName::default()).then_some(first);
        let unknown = || CameraName::unknown(name.as_str(), cameras.iter().map(|it| &it.name));
        let camera = cameras.iter().find(|it| it.name == *name).or(stand_in);
        let camera = camera.ok_or_else(|| Error::NoSuchRecordedCamera(path.into(), unknown()))?;
        let mut gaps = Vec::from_iter(camera.times.windows(2).map(|it| it[1] - it[0]));
        gaps.sort();
        Ok(Self {
            playback: Playback::open(path, repeat)?,
            topic: camera.topic.clone(),
            fps: gaps
                .get(gaps.len() / 2)
                .map(|it| it.as_secs().recip())
                .filter(|it| FRAME_RATES.contains(it)),
            decoder: VideoDecoder::new(VideoCodec::H264)?,
            meta: None,
        })
    }
}

impl Source<Picture> for McapPictures {
    fn next(&mut self) -> Result<Capture<Picture>, Error> {
        let is_ours =
            |it: &Message| matches!(it.topic.strip_prefix(&*self.topic), Some("" | META_SUFFIX));
        let (at, message) = match self.playback.next(is_ours)? {
            Capture::Got(at, message) => (at, message),
            Capture::End => return Ok(Capture::End),
            _ => return Ok(Capture::Nothing),
        };
        if message.content != Content::Video {
            self.meta =
                (message.data.len() <= MAX_META_BYTES).then(|| (message.at, message.data.into()));
            return Ok(Capture::Nothing);
        }
        let Ok(video) = CompressedVideo::decode(&message.data[..]) else {
            return Ok(Capture::Damaged);
        };
        if video.format != "h264" {
            return Err(Error::NoTrack(self.playback.path.clone(), "H.264 video"));
        }
        let picture = self.decoder.decode(&video.data, at).ok().and_then(|mut it| it.pop());
        let Some((at, mut picture)) = picture else { return Ok(Capture::Nothing) };
        picture.origin.meta =
            self.meta.take().filter(|(its, _)| *its == message.at).map(|(_, it)| it);
        self.playback.is_fruitful = true;
        Ok(Capture::Got(at, picture))
    }

    fn fps(&self) -> Option<f64> {
        self.fps
    }
}

impl McapSound {
    pub fn open(path: &Path, repeat: bool) -> Result<Self, Error> {
        Survey::of_file(path)?
            .has_sound
            .then_some(())
            .ok_or_else(|| Error::NoTrack(path.into(), "sound"))?;
        Ok(Self { playback: Playback::open(path, repeat)?, resampler: Resampler::to(SOUND_RATE) })
    }
}

impl Source<Samples> for McapSound {
    fn next(&mut self) -> Result<Capture<Samples>, Error> {
        let (at, message) = match self.playback.next(|it| it.content == Content::Sound)? {
            Capture::Got(at, message) => (at, message),
            Capture::End => return Ok(Capture::End),
            _ => return Ok(Capture::Nothing),
        };
        let is_usable = |it: &RawAudio| {
            it.format == "pcm-s16"
                && (8000..=192_000).contains(&it.sample_rate)
                && it.number_of_channels > 0
        };
        let Some(sound) = RawAudio::decode(&message.data[..]).ok().filter(is_usable) else {
            return Ok(Capture::Nothing);
        };
        let first_channel =
            sound.data.as_chunks().0.iter().step_by(sound.number_of_channels as usize);
        let samples =
            Vec::from_iter(first_channel.map(|it| f32::from(i16::from_le_bytes(*it)) / 32_768.0));
        self.playback.is_fruitful = true;
        Ok(Capture::Got(at, self.resampler.samples(&samples, sound.sample_rate)?))
    }
}

impl Playback {
    fn open(path: &Path, repeat: bool) -> Result<Self, Error> {
        let reader = Reader::open(path).map_err(|cause| Error::File(path.into(), cause))?;
        Ok(Self { path: path.into(), reader, repeat, pass_start: Span::ZERO, is_fruitful: false })
    }

    fn next(&mut self, is_wanted: impl Fn(&Message) -> bool) -> Result<Capture<Message>, Error> {
        for _ in 0..MAX_PASSED {
            let message = self.reader.next_message().unwrap_or_else(|cause| {
                warn!(
                    "{} is damaged ({cause}), so it ends early; `mcap recover` may save more",
                    self.path.display()
                );
                None
            });
            match message {
                Some(it) if is_wanted(&it) => {
                    return Ok(Capture::Got(Time::ZERO + self.pass_start + it.at, it));
                }
                Some(_) => {}
                None if !self.repeat || !self.is_fruitful => return Ok(Capture::End),
                None => {
                    let pass_start =
                        self.pass_start + self.reader.length() + Span::from_secs(USUAL_FPS.recip());
                    *self = Self { pass_start, ..Self::open(&self.path, true)? };
                }
            }
        }
        Ok(Capture::Nothing)
    }
}

/// Another program's topic, such as `/front/video`, gives `front_video`.
fn name_of(topic: &str) -> CameraName {
    let name = topic.strip_prefix(CAMERA_PREFIX).unwrap_or(topic).trim_matches('/');
    let safe = |it: char| if it.is_ascii_alphanumeric() || it == '-' { it } else { '_' };
    String::from_iter(name.chars().map(safe).take(MAX_NAME_BYTES)).parse().unwrap_or_default()
}
