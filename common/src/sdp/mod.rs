//! SessionDescription descriptions (RFC 8866) of plain RTP streams.

mod read;
mod write;

use std::net::SocketAddr;

pub use read::{Error, load, parse};

use crate::codec::AudioFormat;
use crate::payload::VideoPayload;
use crate::payload::audio::AacFraming;
use crate::transport::{MediaKind, Ports};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SessionDescription {
    pub video: Option<VideoStream>,
    pub audio: Option<AudioStream>,
    /// The other payload types listed on the same two `m=` lines. A sender may use any of them (RFC
    /// 8866 section 5.14).
    pub other_video: Vec<VideoStream>,
    pub other_audio: Vec<AudioStream>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct VideoStream {
    pub ports: Ports,
    pub payload_type: u8,
    pub payload: VideoPayload,
    /// The codec's headers, in the form that precedes a key frame. Empty if the SDP does not give
    /// them.
    pub headers: Vec<u8>,
    pub fps: Option<f64>,
    /// The packets carry our key-frame number.
    pub tagged: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct AudioStream {
    pub ports: Ports,
    pub payload_type: u8,
    pub format: AudioFormat,
    /// The RTP clock rate in Hz. For AAC it need not be the sample rate.
    pub clock: u32,
    pub framing: AacFraming,
    /// The packets carry RFC 6464 levels, under the id that we use.
    pub levels: bool,
}

impl SessionDescription {
    /// One stream of sound to the ports above `base`, with our own payload type and framing.
    pub fn of_sound(base: SocketAddr, format: AudioFormat) -> Self {
        let audio = AudioStream {
            ports: Ports::above(base, MediaKind::Audio),
            payload_type: crate::rtp::audio_payload_type(format.codec),
            clock: format.rate,
            format,
            framing: AacFraming::HBR,
            levels: true,
        };
        Self { audio: Some(audio), ..Self::default() }
    }

    /// Switches the stream of this `MediaKind` to one of its other payload types. Returns false if
    /// `payload_type` is not among them.
    pub fn switch_to(&mut self, kind: MediaKind, payload_type: u8) -> bool {
        fn swap<T>(first: &mut Option<T>, other: Option<&mut T>) -> bool {
            first.as_mut().zip(other).map(|(first, other)| std::mem::swap(first, other)).is_some()
        }
        match kind {
            MediaKind::Video => swap(
                &mut self.video,
                self.other_video.iter_mut().find(|it| it.payload_type == payload_type),
            ),
            MediaKind::Audio => swap(
                &mut self.audio,
                self.other_audio.iter_mut().find(|it| it.payload_type == payload_type),
            ),
        }
    }
}

const KEY_NUMBER_URI: &str = "urn:x-nowcam:key-frame-number";
const POSITION_URI: &str = "urn:x-nowcam:frame-position";
const LEVEL_URI: &str = "urn:ietf:params:rtp-hdrext:ssrc-audio-level";

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{AudioCodec, VideoCodec};

    use crate::payload::audio::aac_format;

    #[test]
    fn what_we_write_reads_back() {
        let ports = |kind| Ports::above("[::1]:6000".parse().unwrap(), kind);
        let h264 = vec![0, 0, 0, 1, 0x67, 0x42, 0xc0, 0x1e, 9, 0, 0, 0, 1, 0x68, 7];
        for (codec, headers, format) in [
            (VideoCodec::H264, h264, AudioFormat::plain(AudioCodec::Opus)),
            (VideoCodec::Mpeg4, vec![0, 0, 1, 0xb0, 1], aac_format(&[0xb9, 0x88, 0]).unwrap()),
            (VideoCodec::H263, vec![], AudioFormat::plain(AudioCodec::G723)),
        ] {
            let session = SessionDescription {
                video: Some(VideoStream {
                    ports: ports(MediaKind::Video),
                    payload_type: 96,
                    payload: VideoPayload::Standard(codec),
                    headers,
                    fps: Some(25.0),
                    tagged: true,
                }),
                audio: Some(AudioStream {
                    ports: ports(MediaKind::Audio),
                    payload_type: crate::rtp::audio_payload_type(format.codec),
                    clock: format.rate,
                    format,
                    framing: AacFraming::HBR,
                    levels: true,
                }),
                ..SessionDescription::default()
            };
            assert_eq!(parse(&session.to_string()).unwrap(), session);
        }
    }

    #[test]
    fn case_spaces_blank_lines_and_a_missing_preamble_do_not_matter() {
        let tidy = "v=0\no=- 0 0 IN IP4 127.0.0.1\ns=x\nc=IN IP4 127.0.0.1\nt=0 0\n\
                    m=video 5004 RTP/AVP 96\na=rtpmap:96 H264/90000\nm=audio 5006 RTP/AVP 101 3\n";
        let messy = "SDP:\n\n C = in  ip4 127.0.0.1 \n\tM=VIDEO  5004 rtp/avp 96\n\nA=RTPMAP: 96 h264/90000 \n\
                     m=Audio 5006 RTP/AVP 101 3";
        assert_eq!(parse(messy).unwrap(), parse(tidy).unwrap());
        let saved: String = tidy.lines().map(|line| format!("\"{line}\";;\n")).collect();
        assert_eq!(parse(&format!("sep=;\nMy camera;;\n{saved}")).unwrap(), parse(tidy).unwrap());
        assert_eq!(parse(tidy).unwrap().audio.unwrap().format.codec, AudioCodec::Gsm);
    }

    #[test]
    fn aac_may_have_another_clock_and_a_level_may_lack_its_voice_bit() {
        let text = format!(
            "m=audio 4 RTP/AVP 97\na=rtpmap:97 MPEG4-GENERIC/90000\na=fmtp:97 config=1188\na=extmap:3 {LEVEL_URI} vad=off"
        );
        let audio = parse(&text).unwrap().audio.unwrap();
        assert_eq!((audio.clock, audio.format.rate, audio.levels), (90_000, 48_000, false));
    }

    #[test]
    fn what_cannot_be_played_is_named() {
        for (text, cause) in [
            ("m=video 5004 RTP/AVP 96\na=rtpmap:96 VP8/90000", "VP8"),
            ("m=video 5004 RTP/SAVP 34", "encrypted"),
            ("m=video many RTP/AVP 34", "line 1"),
            ("m=audio 5004 RTP/AVP 97\na=rtpmap:97 MPEG4-GENERIC/48000", "config"),
            ("m=video 0 RTP/AVP 96\na=rtpmap:96 H264/90000", "--video rtsp://"),
            ("hello", "m="),
        ] {
            let message = parse(text).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }
}
