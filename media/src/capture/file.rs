//! Reads video or audio from a media file.

use std::path::{Path, PathBuf};

use ffmpeg_next::format::context::Input;
use ffmpeg_next::media::Type;
use ffmpeg_next::{Dictionary, Packet, format, frame};
use nowcam_common::codec::SOUND_RATE;
use nowcam_common::units::{Span, Time};

use super::demux::TrackDecoder;
use super::{Capture, Error, Samples, Source};
use crate::{Picture, Resampler};

/// Sound is handed on in blocks of this many samples, as a sound card would: 2.7 ms, a quarter of
/// an AAC-LD frame.
pub(super) const BLOCK: usize = 128;
/// A timestamp gap that is longer than this and also ends beyond the file's duration is treated as
/// an error, and is removed.
const MAX_GAP: Span = Span::secs(5);
/// After this many read errors in a row, the file is treated as ended.
const MAX_FAULTS: usize = 100;

/// Reads one track of a file as fast as it decodes, without pacing. Its times count from
/// [`Time::ZERO`].
pub struct FileSource<D> {
    path: PathBuf,
    track: Track,
    repeat: bool,
    /// `pass_start` is the time at which the current loop through the file began. `end` is the time
    /// at which the last decoded item ended.
    pass_start: Span,
    end: Span,
    decoding: D,
}

pub struct Pictures {
    /// The total correction for gaps and backward jumps in the timestamps, which is added to each
    /// timestamp.
    slip: Span,
}

pub struct Sound {
    resampler: Resampler,
    pending: std::collections::VecDeque<f32>,
    /// The number of blocks of silence to return before `pending`, to fill a timestamp gap.
    silent_blocks: usize,
    given: i64,
}

struct Track {
    input: Input,
    decoding: TrackDecoder,
    /// The file's first timestamp and its length, which all its tracks share.
    origin: Span,
    length: Span,
    fps: f64,
}

impl FileSource<Pictures> {
    pub fn pictures(path: &Path, repeat: bool) -> Result<Self, Error> {
        Self::open(path, Type::Video, repeat, Pictures { slip: Span::ZERO })
    }
}

impl FileSource<Sound> {
    pub fn sound(path: &Path, repeat: bool) -> Result<Self, Error> {
        let sound = Sound {
            resampler: Resampler::to(SOUND_RATE),
            pending: Default::default(),
            silent_blocks: 0,
            given: 0,
        };
        Self::open(path, Type::Audio, repeat, sound)
    }
}

impl<D> FileSource<D> {
    fn open(path: &Path, kind: Type, repeat: bool, decoding: D) -> Result<Self, Error> {
        let track = Track::open(path, kind)?;
        Ok(Self {
            path: path.into(),
            track,
            repeat,
            pass_start: Span::ZERO,
            end: Span::ZERO,
            decoding,
        })
    }

    /// The latest timestamp that is believed for the next frame. A gap that ends within the file's
    /// duration is real, and must be kept to stay in sync with the other track.
    fn latest_plausible(&self) -> Span {
        (self.end + MAX_GAP).max(self.pass_start + self.track.length)
    }

    /// Decodes the next frame. Returns `None` at the end of the file, and otherwise the frame's
    /// time, which is `None` if the frame has no timestamp.
    fn decode(&mut self, frame: &mut ffmpeg_next::Frame) -> Result<Option<Option<Span>>, Error> {
        while !self.track.decode(frame) {
            if self.end <= self.pass_start {
                return Err(Error::File(self.path.clone(), "nothing in it decodes".into()));
            }
            if !self.repeat {
                return Ok(None);
            }
            let whole = self.pass_start + self.track.length;
            self.pass_start = if self.end - whole < MAX_GAP && self.track.length > Span::ZERO {
                whole
            } else {
                self.end
            };
            self.end = self.end.min(self.pass_start);
            self.track = Track::open(&self.path, self.track.decoding.decoder.medium())?;
        }
        let stamped = frame.timestamp().map(|ticks| self.track.decoding.time_of(ticks));
        Ok(Some(stamped.map(|at| self.pass_start + at - self.track.origin)))
    }
}

impl Source<Picture> for FileSource<Pictures> {
    fn next(&mut self) -> Result<Capture<Picture>, Error> {
        let mut frame = frame::Video::empty();
        let Some(stamped) = self.decode(&mut frame)? else { return Ok(Capture::End) };
        let interval = Span::from_secs(1.0 / self.track.fps);
        let mut at = stamped.map_or(self.end, |at| at + self.decoding.slip);
        if at <= self.end - interval || at > self.latest_plausible() {
            self.decoding.slip += self.end - at;
            at = self.end;
        }
        self.end = at + interval;
        Ok(Capture::Got(Time::ZERO + at, self.track.decoding.picture(&frame)?))
    }

    fn fps(&self) -> Option<f64> {
        Some(self.track.fps)
    }
}

impl Source<Samples> for FileSource<Sound> {
    fn next(&mut self) -> Result<Capture<Samples>, Error> {
        /// Timestamps are often rounded to a millisecond. More than this is a real gap or overlap.
        const TOLERANCE: Span = Span::ms(8);
        while self.decoding.pending.len() < BLOCK {
            let mut frame = frame::Audio::empty();
            let Some(stamped) = self.decode(&mut frame)? else { return Ok(Capture::End) };
            let plausible = self.end - MAX_GAP..=self.latest_plausible();
            let gap = stamped.filter(|at| plausible.contains(at)).map(|at| at - self.end);
            let gap =
                gap.filter(|gap| gap.abs() >= TOLERANCE).map_or(0, |gap| gap.ticks(SOUND_RATE));
            let Sound { resampler, pending, silent_blocks, given } = &mut self.decoding;
            let (missing, overlap) = (gap.max(0) as usize, (-gap).max(0) as usize);
            *silent_blocks += missing / BLOCK;
            pending.extend(
                std::iter::repeat_n(0.0, missing % BLOCK)
                    .chain(resampler.frame(&mut frame)?)
                    .skip(overlap),
            );
            self.end = Span::from_ticks(
                *given + (*silent_blocks * BLOCK + pending.len()) as i64,
                SOUND_RATE,
            );
        }
        let at = Time::ZERO + Span::from_ticks(self.decoding.given, SOUND_RATE);
        self.decoding.given += BLOCK as i64;
        if let Some(left) = self.decoding.silent_blocks.checked_sub(1) {
            self.decoding.silent_blocks = left;
            return Ok(Capture::Got(at, vec![0.0; BLOCK]));
        }
        Ok(Capture::Got(at, self.decoding.pending.drain(..BLOCK).collect()))
    }
}

impl Track {
    fn open(path: &Path, kind: Type) -> Result<Self, Error> {
        crate::init();
        let failed = |error: ffmpeg_next::Error| Error::File(path.into(), error.to_string());
        // A playlist in a file must not make us fetch anything.
        let mut options = Dictionary::new();
        options.set("protocol_whitelist", "file");
        let input = format::input_with_dictionary(&format!("file:{}", path.display()), options)
            .map_err(failed)?;
        let name = if kind == Type::Video { "video" } else { "sound" };
        let stream = input.streams().best(kind).ok_or_else(|| Error::NoTrack(path.into(), name))?;
        let decoding = TrackDecoder::open(&stream).map_err(failed)?;
        let starts = input
            .streams()
            .filter(|stream| stream.start_time() != ffmpeg_next::ffi::AV_NOPTS_VALUE);
        let origin = starts
            .map(|stream| {
                Span::from_secs(stream.start_time() as f64 * f64::from(stream.time_base()))
            })
            .min();
        Ok(Self {
            origin: origin.unwrap_or_default(),
            length: Span::from_ticks(input.duration().max(0), 1_000_000),
            fps: decoding.fps.unwrap_or(25.0),
            decoding,
            input,
        })
    }

    /// Returns whether there was another frame. Damaged packets are skipped.
    fn decode(&mut self, frame: &mut ffmpeg_next::Frame) -> bool {
        let mut faults = 0;
        loop {
            match self.decoding.decoder.receive_frame(frame) {
                Ok(()) => return true,
                Err(error) if error == ffmpeg_next::Error::Eof || faults > 2 * MAX_FAULTS => {
                    return false;
                }
                Err(_) => {}
            }
            let mut packet = Packet::empty();
            match packet.read(&mut self.input) {
                Ok(()) if packet.stream() == self.decoding.index && packet.size() > 0 => {
                    let _ = self.decoding.decoder.send_packet(&packet);
                }
                Ok(()) => {}
                Err(error) => {
                    faults += 1;
                    if error == ffmpeg_next::Error::Eof || faults > MAX_FAULTS {
                        let _ = self.decoding.decoder.send_eof();
                    }
                }
            }
        }
    }
}
