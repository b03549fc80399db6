//! The simulated microphone. Its frames have the duration and sizes of AAC-LD frames, and each
//! decodes to a tone at that frame's level.

use std::path::Path;
use std::sync::Arc;

use nowcam_common::codec::{AudioCodec, AudioFormat, Level, SOUND_RATE, SoundFrame};
use nowcam_common::playout::sound::Decode;
use nowcam_common::send::SoundVersions;
use nowcam_common::units::{Bitrate, Span, Time};
use nowcam_media::capture::{Capture, FileSource, Source};
use nowcam_media::encode::SoundEncoder;

use crate::Error;

/// The sample rate of simulated playback, in Hz. A low rate makes long runs cheap.
pub const PLAYER_RATE: u32 = 3000;
const FRAME_SAMPLES: i64 = 512;
/// The bitrates at which the sender encodes audio by default.
const BITRATES: [Bitrate; 3] = [Bitrate::kbps(48.0), Bitrate::kbps(24.0), Bitrate::kbps(16.0)];
/// A longer recording is cut to this many frames: ten minutes.
const MAX_FRAMES: usize = 60_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Sound {
    /// Talk spurts of 1.4 s, with pauses of 0.6 s between them.
    Speech,
    Tone,
    /// The levels of a real recording, one for each 10 ms, repeated without end.
    Recorded(Arc<[Level]>),
}

/// Decodes each frame of the stand-in sound to four periods of a tone.
pub struct ToneDecoder;

impl Sound {
    /// Measures a recording's levels with the sender's own voice activity detector.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let failed = |error: &dyn ToString| Error::Read(path.into(), error.to_string());
        let mut source = FileSource::sound(path, false).map_err(|error| failed(&error))?;
        // Opus has frames of 10 ms.
        let mut encoder =
            SoundEncoder::new(AudioCodec::Opus, BITRATES[2]).map_err(|error| failed(&error))?;
        let mut levels = Vec::new();
        while levels.len() < MAX_FRAMES
            && let Capture::Got(at, samples) = source.next().map_err(|error| failed(&error))?
        {
            let frames = encoder.encode(&samples, at).map_err(|error| failed(&error))?;
            levels.extend(frames.iter().filter_map(|versions| versions[0].1.level));
        }
        if levels.is_empty() {
            return Err(failed(&"it holds under 10 ms of sound"));
        }
        Ok(Self::Recorded(levels.into()))
    }

    pub fn format() -> AudioFormat {
        let config = vec![0xb9, 0x88, 0];
        AudioFormat { codec: AudioCodec::AacLd, rate: SOUND_RATE, channels: 1, config }
    }

    /// When the frame of this number begins.
    pub fn capture_time(number: i64) -> Time {
        Time::ZERO + Span::from_ticks(number * FRAME_SAMPLES, SOUND_RATE)
    }

    /// The number of the frame that holds this instant.
    pub fn number_at(time: Time) -> i64 {
        (time - Time::ZERO).ticks(SOUND_RATE) / FRAME_SAMPLES
    }

    pub fn level(&self, number: i64) -> Level {
        let seconds = Self::capture_time(number).as_secs();
        match self {
            Self::Recorded(levels) => levels[(seconds * 100.0) as usize % levels.len()],
            Self::Speech if seconds.rem_euclid(2.0) >= 1.4 => {
                Level { attenuation: 70, voice: false }
            }
            Self::Speech | Self::Tone => Level { attenuation: 20, voice: true },
        }
    }

    /// The frame of this number, at each bitrate. Its payload holds its true capture time, so that
    /// the receiver's estimate of that time can be checked.
    pub(super) fn frame(&self, number: i64) -> SoundVersions {
        let (captured, level) = (Self::capture_time(number), self.level(number));
        let duration = Span::from_ticks(FRAME_SAMPLES, SOUND_RATE);
        let version = |bitrate: Bitrate| {
            let mut data = [&[level.attenuation][..], &captured.as_secs().to_be_bytes()].concat();
            data.resize(bitrate.bytes_in(duration).round() as usize, 0);
            (bitrate, SoundFrame { captured, duration, level: Some(level), data })
        };
        BITRATES.map(version).into()
    }

    pub(super) fn captured(frame: &SoundFrame) -> Option<Time> {
        Some(Time::ZERO + Span::from_secs(f64::from_be_bytes(*frame.data.get(1..)?.first_chunk()?)))
    }
}

impl Decode for ToneDecoder {
    fn decode(&mut self, data: &[u8]) -> Vec<f32> {
        /// One period of a sine wave with an RMS of 1.
        const PERIOD: [f32; 8] =
            [0.0, 1.0, std::f32::consts::SQRT_2, 1.0, 0.0, -1.0, -std::f32::consts::SQRT_2, -1.0];
        let level = 10f32.powf(-f32::from(data.first().copied().unwrap_or(127)) / 20.0);
        PERIOD.repeat(4).into_iter().map(|sample| sample * level).collect()
    }
}
