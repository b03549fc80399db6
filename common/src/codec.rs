//! The codecs, and the encoded media that passes between the parts.

use std::fmt;

use crate::cameras::CameraName;
use crate::limits::MAX_SIDE;
use crate::named::Named;
use crate::note::Note;
use crate::units::{Size, Span, Time};

/// The RTP clock of all video, in Hz.
pub const VIDEO_CLOCK: u32 = 90_000;
/// Stands in for the frame rate of a source that names none.
pub const USUAL_FPS: f64 = 30.0;
/// Raw sound is mono at this rate everywhere but inside a codec.
pub const SOUND_RATE: u32 = 48_000;

/// A video codec. None of them is used with B-frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VideoCodec {
    /// MPEG-4 Part 2, Simple Profile. It takes the least processor time.
    Mpeg4,
    /// H.263+.
    H263,
    /// H.264, encoded by x264. It gives the best picture for its bits.
    H264,
}

/// The most frames that H.264 lets a decoder keep.
pub const KEPT_FRAMES: usize = 16;

/// What the sender must know of a video codec, besides its payload format.
pub struct Properties {
    /// Both sides of a picture must be a multiple of this.
    pub size_step: usize,
    pub largest: Size,
    /// The quantizers that it offers, finest first, on MPEG-4's scale.
    pub quantizers: fn() -> Vec<f64>,
    /// Its encoder can change all of its extra effort between any two frames. It can also do with less than
    /// the usual effort.
    pub adapts_effort: bool,
    /// Its encoder can predict from one of the last [`KEPT_FRAMES`] frames, in place of the very last.
    pub keeps_frames: bool,
    pub stalling: StallingFactors,
}

/// How a codec's frames differ from MPEG-4's on a link that stalls. Together these make the frames more even, and
/// it is the largest that set the delay.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StallingFactors {
    /// On the quantizer that counts as good.
    pub quantizer: f64,
    /// On the time that a better frame of a small picture may take.
    pub time: f64,
    /// The same while a second path carries copies, so that each byte costs twice the data.
    pub covered_time: f64,
}

impl StallingFactors {
    pub const NONE: Self = Self { quantizer: 1.0, time: 1.0, covered_time: 1.0 };
}

/// The H.264 profiles, from the one that every decoder has to the one that compresses best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum H264Profile {
    Baseline,
    Main,
    High,
}

/// What a link's spare capacity is used for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Prefer {
    /// A good picture is made better only where that costs little delay.
    #[default]
    Delay,
    /// The picture gets all that the link carries without a standing queue.
    Picture,
}

crate::named!(Prefer {
    Delay = "delay": "Make a good picture better only where that costs little delay",
    Picture = "picture": "Use all that the link carries without a standing queue",
});

/// A sound codec.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AudioCodec {
    /// AAC Low Delay. Sending it needs the `aac-ld` feature.
    AacLd,
    /// AAC-LC.
    Aac,
    /// Opus, in frames of 10 ms.
    Opus,
    /// GSM 06.10, at 13 kbit/s.
    Gsm,
    /// G.723.1, at 6.3 kbit/s.
    G723,
    /// G.711 A-law. It is only received, from other programs.
    Pcma,
    /// G.711 µ-law. It is only received, from other programs.
    Pcmu,
}

/// The format of the source's pictures. On a slow link the sender may send fewer and smaller ones.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct VideoFormat {
    pub codec: VideoCodec,
    pub size: Size,
    pub fps: f64,
    pub matrix: Option<Matrix>,
}

/// Two viewers can share an encoder exactly if these are equal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct EncoderSettings {
    pub format: VideoFormat,
    /// The bytes of video that fit one packet. Slices should be no longer.
    pub slice_bytes: Option<usize>,
    /// No slice may be longer, as the peer takes no fragments.
    pub needs_small_slices: bool,
    pub profile: H264Profile,
    pub key_interval: Span,
    /// Each frame's budget follows the peer's reports of arrivals.
    pub is_adaptive: bool,
    /// The peer shows no damaged frame, and does without those that no later one is predicted from.
    pub repairs_by_reference: bool,
}

/// How Y, U and V give red, green and blue. It travels with the pictures. They are converted only
/// from other matrices, and for an output that cannot name one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Matrix {
    /// ITU-R BT.601, as in standard-definition video, JPEG and OpenCV.
    Bt601,
    /// ITU-R BT.709, as in most HD video.
    Bt709,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AudioFormat {
    pub codec: AudioCodec,
    /// Samples a second, which is also the RTP clock.
    pub rate: u32,
    pub channels: u8,
    /// AAC's AudioSpecificConfig. Empty for the other codecs.
    pub config: Vec<u8>,
}

/// What the media that follows will be.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Streams {
    pub camera: CameraName,
    pub video: Option<VideoCodec>,
    /// The size to keep. Without it, the first picture's.
    pub size: Option<Size>,
    /// For pictures whose codec does not name it.
    pub matrix: Option<Matrix>,
    pub audio: Option<AudioFormat>,
}

/// One encoded picture.
#[derive(Clone, Debug)]
pub struct VideoFrame {
    pub captured: Time,
    pub key: bool,
    pub data: Vec<u8>,
    pub note: Note,
}

/// One encoded block of sound.
#[derive(Clone, Debug)]
pub struct SoundFrame {
    /// When the first sample that it decodes to was captured, so the codec's delay is included.
    pub captured: Time,
    pub duration: Span,
    pub level: Option<Level>,
    pub data: Vec<u8>,
}

/// RFC 6464's audio level.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Level {
    /// Decibels below full scale, 0 to 127.
    pub attenuation: u8,
    pub voice: bool,
}

/// How lost video is repaired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// Forward error correction (FEC), then retransmission, then a key frame.
    Auto,
    /// Only a lost key frame is repaired, by a new one.
    KeyFrame,
    /// Nothing is repaired.
    None,
}

crate::named!(VideoCodec { Mpeg4 = "mpeg4": "", H263 = "h263": "", H264 = "h264": "", });
crate::named!(AudioCodec {
    AacLd = "aac-ld": "",
    Aac = "aac": "",
    Opus = "opus": "",
    Gsm = "gsm": "",
    G723 = "g723": "",
});
crate::named!(Recovery {
    Auto = "auto": "Forward error correction, then retransmission, then a key frame",
    KeyFrame = "key-frame": "Only a lost key frame is repaired, by a new one",
    None = "none": "Nothing is repaired",
});

#[doc(hidden)]
impl VideoCodec {
    pub fn properties(self) -> Properties {
        let mpeg4 = Properties {
            size_step: 2,
            largest: Size::new(MAX_SIDE, MAX_SIDE),
            quantizers: || (2..=31).map(f64::from).collect(),
            adapts_effort: false,
            keeps_frames: false,
            stalling: StallingFactors::NONE,
        };
        match self {
            Self::Mpeg4 => mpeg4,
            // H.263's custom picture format ends at this size.
            Self::H263 => Properties { size_step: 4, largest: Size::new(2048, 1152), ..mpeg4 },
            Self::H264 => Properties {
                quantizers: || (0..=30).map(|qp| 2.0 * 2f64.powf(f64::from(qp) / 6.0)).collect(),
                adapts_effort: true,
                keeps_frames: true,
                stalling: StallingFactors { quantizer: 1.3, time: 1.39, covered_time: 1.05 },
                ..mpeg4
            },
        }
    }

    /// The size nearest to `size` that the codec takes.
    pub fn fit(self, size: Size) -> Size {
        let Properties { largest, size_step, .. } = self.properties();
        size.scaled(size.zoom_to_fit(largest).min(1.0), size_step)
    }
}

impl VideoFrame {
    /// As an encoder gives it, with nothing in its note.
    pub fn new(captured: Time, key: bool, data: Vec<u8>) -> Self {
        Self { captured, key, data, note: Note::default() }
    }
}

impl VideoFormat {
    /// With no known matrix.
    pub fn new(codec: VideoCodec, size: Size, fps: f64) -> Self {
        Self { codec, size, fps, matrix: None }
    }
}

impl AudioFormat {
    /// The format of a codec that has no configuration.
    pub fn plain(codec: AudioCodec) -> Self {
        let rate = if codec == AudioCodec::Opus { 48_000 } else { 8000 };
        Self { codec, rate, channels: 1, config: Vec::new() }
    }
}

impl Level {
    /// Sound this many decibels below full scale is quieter than any speech, and than most rooms.
    pub const INAUDIBLE: u8 = 62;

    pub fn is_inaudible(self) -> bool {
        self.attenuation >= Self::INAUDIBLE
    }

    /// Decibels below full scale of a block of samples, 0 to 127.
    pub fn attenuation_of(samples: &[f32]) -> f64 {
        let energy: f64 = samples.iter().map(|sample| f64::from(*sample).powi(2)).sum();
        (-10.0 * (energy / samples.len().max(1) as f64).log10()).clamp(0.0, 127.0)
    }
}

impl fmt::Display for VideoCodec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMES.iter().find(|it| it.0 == *self).map_or("", |it| it.1))
    }
}

impl fmt::Display for AudioCodec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named = Self::NAMES.iter().find(|it| it.0 == *self).map(|it| it.1);
        f.write_str(named.unwrap_or(if *self == Self::Pcma { "pcma" } else { "pcmu" }))
    }
}
