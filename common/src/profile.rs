//! All that differs between the kinds of peer: our own programs, WebRTC, and plain RTP.

use crate::cameras::MAX_CAMERAS;
use crate::codec::{
    AudioCodec, AudioFormat, EncoderSettings, H264Profile, VideoCodec, VideoFormat,
};
use crate::secure::{Capabilities, Identity, Suite};
use crate::transport::congestion::RateControl;
use crate::transport::{DEFAULT_MTU, IP_UDP_BYTES, WebRtc};
use crate::units::Span;
use crate::{repair, rtp};

/// What SRTP's tag, WebRTC's header extensions and a retransmission's header may add to our packet.
const WEBRTC_OVERHEAD: usize = 28;
const KEY_INTERVAL: Span = Span::secs(10);

#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    pub protection: Protection,
    /// The largest datagram.
    pub mtu: usize,
    /// The peer reports each packet's arrival.
    pub reports_arrivals: bool,
    /// The peer may never answer at all, as a player of plain RTP need not.
    pub may_be_silent: bool,
    /// The peer reads our stream descriptions, and has a repair stream for parity, resends and probes. Any
    /// other has each stream's RTCP apart, asks for lost packets by NACK, and reports only on video.
    pub is_native: bool,
    pub capabilities: Capabilities,
    /// How many of our cameras it can take.
    pub videos: usize,
    /// The only codecs that the peer takes, if it does not take the source's.
    pub video_codec: Option<VideoCodec>,
    pub audio_format: Option<AudioFormat>,
    pub h264_profile: H264Profile,
    /// It takes no fragments, so each slice must fit one packet.
    pub needs_small_slices: bool,
    /// The longest time between key frames.
    pub key_interval: Span,
}

/// How packets are encrypted, which sets what they cost on the wire.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protection {
    Sealed(Suite),
    Srtp,
    None,
}

impl Profile {
    /// `suite` and `mtu` are this end's own settings.
    pub fn of(peer: &Identity, suite: Suite, mtu: usize) -> Self {
        let mtu = peer.mtu.map_or(mtu, |found| found.min(mtu));
        let suite = suite.between(peer.capabilities);
        let profile = match (peer.webrtc, &peer.key) {
            (Some(webrtc), _) => Self::webrtc(webrtc, mtu),
            (None, Some(_)) if peer.capabilities.has(Capabilities::HUB) => Self {
                videos: MAX_CAMERAS,
                video_codec: Some(VideoCodec::H264),
                audio_format: Some(AudioFormat::plain(AudioCodec::Opus)),
                ..Self::native(suite, mtu)
            },
            (None, Some(_)) if peer.capabilities.has(Capabilities::CAMERAS) => {
                Self { videos: MAX_CAMERAS, ..Self::native(suite, mtu) }
            }
            (None, Some(_)) => Self::native(suite, mtu),
            (None, None) => Self::plain(mtu),
        };
        Self { capabilities: peer.capabilities, ..profile }
    }

    pub fn native(suite: Suite, mtu: usize) -> Self {
        Self {
            protection: Protection::Sealed(suite),
            reports_arrivals: true,
            may_be_silent: false,
            is_native: true,
            h264_profile: H264Profile::High,
            key_interval: KEY_INTERVAL,
            ..Self::plain(mtu)
        }
    }

    pub fn plain(mtu: usize) -> Self {
        Self {
            protection: Protection::None,
            mtu,
            reports_arrivals: false,
            may_be_silent: true,
            is_native: false,
            capabilities: Capabilities::default(),
            videos: 1,
            video_codec: None,
            audio_format: None,
            // The stream may be handed on to browsers.
            h264_profile: H264Profile::Baseline,
            needs_small_slices: false,
            // Other players join at any time, and cannot all ask for a key frame.
            key_interval: Span::secs(1),
        }
    }

    fn webrtc(agreed: WebRtc, mtu: usize) -> Self {
        Self {
            protection: Protection::Srtp,
            reports_arrivals: agreed.has_feedback,
            may_be_silent: false,
            videos: agreed.videos,
            video_codec: Some(VideoCodec::H264),
            audio_format: Some(AudioFormat::plain(AudioCodec::Opus)),
            h264_profile: agreed.profile,
            needs_small_slices: agreed.single_nal_units,
            // A media server's viewers wait for a key frame when they join.
            key_interval: if agreed.is_server { Span::secs(2) } else { KEY_INTERVAL },
            ..Self::plain(mtu.min(DEFAULT_MTU.into()))
        }
    }

    /// `auto` needs each packet's arrival, and otherwise comes down to SQRT.
    pub fn rate_control(&self, wanted: RateControl) -> RateControl {
        if wanted == RateControl::Auto && !self.reports_arrivals {
            RateControl::Sqrt
        } else {
            wanted
        }
    }

    pub fn encoder_settings(&self, format: VideoFormat, wanted: RateControl) -> EncoderSettings {
        EncoderSettings {
            format: VideoFormat { codec: self.video_codec.unwrap_or(format.codec), ..format },
            // Browsers decode no frame of which a part is missing, so short slices would only cost bytes.
            slice_bytes: (self.video_codec.is_none() || self.needs_small_slices)
                .then(|| self.payload_bytes()),
            needs_small_slices: self.needs_small_slices,
            profile: self.h264_profile,
            key_interval: self.key_interval,
            is_adaptive: self.rate_control(wanted) == RateControl::Auto,
            repairs_by_reference: false,
        }
    }

    /// The longest packet that fits a datagram.
    pub fn packet_bytes(&self) -> usize {
        match self.protection {
            Protection::Sealed(suite) => suite.longest_packet(self.mtu),
            Protection::Srtp => self.mtu - WEBRTC_OVERHEAD,
            Protection::None => self.mtu,
        }
    }

    /// The most bytes of encoded video or sound in one packet.
    pub fn payload_bytes(&self) -> usize {
        let parity = if self.is_native { repair::OVERHEAD } else { 0 };
        self.packet_bytes() - parity - rtp::VIDEO_HEADER_BYTES
    }

    pub fn wire_bytes(&self, packet: usize) -> usize {
        IP_UDP_BYTES
            + match self.protection {
                Protection::Sealed(suite) => suite.sealed_len(packet),
                Protection::Srtp => packet + WEBRTC_OVERHEAD / 2,
                Protection::None => packet,
            }
    }
}
