//! What the sender tells the receiver about its streams, so that nothing is configured twice.

use super::camera::{HAS_KEY_NUMBER, flags_of, matrix_of};
use crate::codec::{AudioCodec, AudioFormat, Recovery, VideoCodec, VideoFormat};
use crate::limits::check_size;
use crate::units::{Bitrate, Size, Span};

#[derive(Clone, Debug, PartialEq)]
pub struct Description {
    pub video: Option<VideoFormat>,
    pub audio: Option<AudioFormat>,
    pub video_ssrc: u32,
    pub audio_ssrc: u32,
    pub recovery: Recovery,
    /// Whether the receiver is to send per-packet feedback.
    pub wants_arrivals: bool,
    /// Whether rate control uses receiver reports, so that the sender wants one per RTT.
    pub wants_frequent_reports: bool,
    /// Whether the packets take several paths, and so overtake each other.
    pub is_bonded: bool,
    /// Whether the sender gets past a loss by predicting from an earlier frame.
    pub repairs_by_reference: bool,
    /// Whether each camera has a description of its own. Otherwise `video` is the only one.
    pub lists_cameras: bool,
    /// The newest key frame that was sent whole, if any was.
    pub key_number: Option<u32>,
    /// The smoothed and the minimum round-trip time (RTT). Zero until they are known.
    pub rtt: Span,
    pub min_rtt: Span,
    /// The bandwidth estimate of all paths together, in whole kbit/s.
    pub capacity: Option<Bitrate>,
}

/// A codec's number on the wire is its index here plus one, so only append to these lists.
const VIDEO_CODECS: [VideoCodec; 3] = [VideoCodec::Mpeg4, VideoCodec::H263, VideoCodec::H264];
const AUDIO_CODECS: [AudioCodec; 5] =
    [AudioCodec::AacLd, AudioCodec::Aac, AudioCodec::Opus, AudioCodec::Gsm, AudioCodec::G723];
const RECOVERIES: [Recovery; 3] = [Recovery::Auto, Recovery::KeyFrame, Recovery::None];

const WANTS_ARRIVALS: u8 = 1;
const WANTS_FREQUENT_REPORTS: u8 = 4;
const IS_BONDED: u8 = 32;
const LISTS_CAMERAS: u8 = 64;
const REPAIRS_BY_REFERENCE: u8 = 128;
const FIXED_BYTES: usize = 32;
/// The clock rate of the RTT fields in Hz, which makes their unit 0.1 ms.
const RTT_CLOCK: u32 = 10_000;

impl Description {
    /// Bytes after the known fields are skipped, and a stream in an unknown codec is left out, so
    /// that a newer version of the sender still works with this receiver.
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let (fixed, rest) = bytes.split_first_chunk::<FIXED_BYTES>()?;
        let short = |at: usize| u16::from_be_bytes([fixed[at], fixed[at + 1]]);
        let long = |at: usize| u32::from(short(at)) << 16 | u32::from(short(at + 2));
        let video = match by_number(&VIDEO_CODECS, fixed[0]) {
            Some(codec) => Some(VideoFormat {
                codec,
                size: check_size(Size::new(short(16).into(), short(18).into())).ok()?,
                fps: f64::from(short(20).max(1)) / 100.0,
                matrix: matrix_of(fixed[3]),
            }),
            None => None,
        };
        let config = rest.get(..usize::from(fixed[31]))?.to_vec();
        let capacity = rest.get(config.len().next_multiple_of(4)..).and_then(<[u8]>::first_chunk);
        let rate = long(26);
        let audio = by_number(&AUDIO_CODECS, fixed[1])
            .filter(|_| (8000..=96_000).contains(&rate))
            .map(|codec| AudioFormat { codec, rate, channels: fixed[30].clamp(1, 8), config });
        Some(Self {
            video,
            audio,
            recovery: by_number(&RECOVERIES, fixed[2]).unwrap_or(Recovery::Auto),
            wants_arrivals: fixed[3] & WANTS_ARRIVALS != 0,
            wants_frequent_reports: fixed[3] & WANTS_FREQUENT_REPORTS != 0,
            is_bonded: fixed[3] & IS_BONDED != 0,
            lists_cameras: fixed[3] & LISTS_CAMERAS != 0,
            repairs_by_reference: fixed[3] & REPAIRS_BY_REFERENCE != 0,
            video_ssrc: long(4),
            audio_ssrc: long(8),
            key_number: (fixed[3] & HAS_KEY_NUMBER != 0).then(|| long(12)),
            rtt: Span::from_ticks(short(22).into(), RTT_CLOCK),
            min_rtt: Span::from_ticks(short(24).into(), RTT_CLOCK),
            capacity: capacity.map(|it| Bitrate::kbps(u32::from_be_bytes(*it).into())),
        })
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let (video, audio) = (self.video.as_ref(), self.audio.as_ref());
        let mut bytes = vec![
            video.map_or(0, |video| number_of(&VIDEO_CODECS, video.codec)),
            audio.map_or(0, |audio| number_of(&AUDIO_CODECS, audio.codec)),
            number_of(&RECOVERIES, self.recovery),
            (u8::from(self.wants_arrivals) * WANTS_ARRIVALS)
                | (u8::from(self.wants_frequent_reports) * WANTS_FREQUENT_REPORTS)
                | (u8::from(self.is_bonded) * IS_BONDED)
                | (u8::from(self.lists_cameras) * LISTS_CAMERAS)
                | (u8::from(self.repairs_by_reference) * REPAIRS_BY_REFERENCE)
                | flags_of(video.and_then(|video| video.matrix), self.key_number),
        ];
        for long in [self.video_ssrc, self.audio_ssrc, self.key_number.unwrap_or(0)] {
            bytes.extend(long.to_be_bytes());
        }
        for short in [
            video.map_or(0, |video| video.size.width as i64),
            video.map_or(0, |video| video.size.height as i64),
            video.map_or(0, |video| (video.fps * 100.0).round() as i64),
            self.rtt.ticks(RTT_CLOCK),
            self.min_rtt.ticks(RTT_CLOCK),
        ] {
            bytes.extend((short.clamp(0, 0xffff) as u16).to_be_bytes());
        }
        let config = audio.map_or(&[][..], |audio| &audio.config);
        bytes.extend(audio.map_or(0, |audio| audio.rate).to_be_bytes());
        bytes.extend([audio.map_or(0, |audio| audio.channels), config.len() as u8]);
        bytes.extend(config);
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        bytes.extend(self.capacity.iter().flat_map(|it| (it.as_kbps() as u32).to_be_bytes()));
        bytes
    }
}

fn by_number<T: Copy>(list: &[T], number: u8) -> Option<T> {
    list.get(usize::from(number).checked_sub(1)?).copied()
}

fn number_of<T: PartialEq>(list: &[T], item: T) -> u8 {
    list.iter().position(|known| *known == item).map_or(0, |place| place as u8 + 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::Matrix;

    #[test]
    fn a_description_with_later_fields_still_reads() {
        let description = Description {
            video: Some(VideoFormat {
                codec: VideoCodec::H264,
                size: Size::new(640, 360),
                fps: 29.97,
                matrix: Some(Matrix::Bt709),
            }),
            audio: Some(AudioFormat {
                codec: AudioCodec::AacLd,
                rate: 48_000,
                channels: 1,
                config: vec![1, 2, 3],
            }),
            video_ssrc: 1,
            audio_ssrc: 2,
            recovery: Recovery::KeyFrame,
            wants_arrivals: true,
            wants_frequent_reports: false,
            is_bonded: true,
            lists_cameras: true,
            repairs_by_reference: true,
            key_number: Some(u32::MAX),
            rtt: Span::ms(200),
            min_rtt: Span::ms(150),
            capacity: Some(Bitrate::kbps(2500.0)),
        };
        let mut bytes = description.to_bytes();
        bytes.extend([9; 8]);
        assert_eq!(Description::parse(&bytes), Some(description));
    }
}
