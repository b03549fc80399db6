//! A session's settings, and what follows from the kind of peer that it sends to.

use crate::codec::{
    AudioCodec, AudioFormat, EncoderSettings, H264Profile, Recovery, VideoCodec, VideoFormat,
};
use crate::rtp;
use crate::secure::Suite;
use crate::send::rate::RateControl;
use crate::send::tuning::Tuning;
use crate::transport::{DEFAULT_MTU, IP_UDP_BYTES, WebRtc};
use crate::units::{Bitrate, Span};

/// What SRTP's tag, WebRTC's header extensions and a retransmission's header may add to our packet.
const WEBRTC_OVERHEAD: usize = 28;
/// A media server's viewers wait for a key frame when they join.
const SERVER_KEY_INTERVAL: Span = Span::secs(2);

#[derive(Clone, Debug)]
pub struct Config {
    pub video: Option<VideoFormat>,
    pub audio: Option<AudioFormat>,
    pub rate_control: RateControl,
    pub recovery: Recovery,
    /// The limits of the encoded video's rate.
    pub min_bitrate: Bitrate,
    pub max_bitrate: Bitrate,
    pub key_interval: Span,
    pub mtu: usize,
    /// `None` for plain RTP to another program, and for WebRTC.
    pub seal: Option<Suite>,
    pub webrtc: Option<WebRtc>,
    /// Pauses in the sound are sent whole, and not cut down to five frames a second.
    pub send_silence: bool,
    pub tuning: Tuning,
}

impl Config {
    /// The settings for a WebRTC peer, which gets H.264 and Opus whatever the others get.
    pub fn for_webrtc(&self, webrtc: WebRtc) -> Self {
        Self {
            video: self.video.map(|format| VideoFormat { codec: VideoCodec::H264, ..format }),
            audio: self.audio.as_ref().map(|_| AudioFormat::plain(AudioCodec::Opus)),
            key_interval: if webrtc.is_server { SERVER_KEY_INTERVAL } else { self.key_interval },
            mtu: self.mtu.min(DEFAULT_MTU.into()),
            seal: None,
            webrtc: Some(webrtc),
            ..self.clone()
        }
    }

    /// Plain RTP gets H.264's Baseline profile, because its receiver may be a browser.
    pub fn encoder_settings(&self) -> Option<EncoderSettings> {
        let ours = if self.seal.is_some() { H264Profile::High } else { H264Profile::Baseline };
        Some(EncoderSettings {
            format: self.video?,
            slice_bytes: Some(self.payload_bytes()),
            needs_small_slices: self.needs_small_slices(),
            profile: self.webrtc.map_or(ours, |it| it.profile),
            key_interval: self.key_interval,
            is_adaptive: self.rate_control == RateControl::Auto,
        })
    }

    /// The maximum bytes of encoded video in one packet.
    pub fn payload_bytes(&self) -> usize {
        let packet = match self.seal {
            Some(seal) => seal.longest_packet(self.mtu) - crate::repair::OVERHEAD,
            None => self.mtu - self.webrtc.map_or(0, |_| WEBRTC_OVERHEAD),
        };
        packet - rtp::VIDEO_HEADER_BYTES
    }

    /// Whether each slice must fit one packet, as the peer takes no fragments.
    pub fn needs_small_slices(&self) -> bool {
        self.webrtc.is_some_and(|it| it.single_nal_units)
    }

    /// Whether this is plain RTP to another program, which may never answer.
    pub(super) fn is_plain(&self) -> bool {
        self.seal.is_none() && self.webrtc.is_none()
    }

    /// Whether the peer can report each packet's arrival.
    pub(super) fn has_arrivals(&self) -> bool {
        self.seal.is_some() || self.webrtc.is_some_and(|it| it.has_feedback)
    }

    pub(super) fn wants_arrivals(&self) -> bool {
        self.has_arrivals() && (self.rate_control == RateControl::Auto || self.repairs())
    }

    /// Whether we send more than the stream, ahead of its losses.
    pub(super) fn protects(&self) -> bool {
        self.has_arrivals() && self.recovery == Recovery::Auto
    }

    /// Whether we decide what to repair. Other programs ask by NACK.
    pub(super) fn repairs(&self) -> bool {
        self.seal.is_some() && self.recovery == Recovery::Auto
    }

    pub(super) fn wire_bytes(&self, packet: &[u8]) -> usize {
        let plain = packet.len() + self.webrtc.map_or(0, |_| WEBRTC_OVERHEAD / 2);
        IP_UDP_BYTES + self.seal.map_or(plain, |seal| seal.sealed_len(packet.len()))
    }
}
