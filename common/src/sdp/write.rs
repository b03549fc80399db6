//! Writes the SDP that describes what `--rtp` sends.

use std::fmt::{self, Display, Formatter};
use std::net::IpAddr;

use data_encoding::{BASE64, HEXUPPER};

use super::{
    AudioStream, KEY_NUMBER_URI, LEVEL_URI, POSITION_URI, SessionDescription, VideoStream,
};
use crate::codec::{AudioCodec, VideoCodec};
use crate::payload::h264;
use crate::rtp::{KEY_NUMBER_ID, LEVEL_ID, POSITION_ID};

impl Display for SessionDescription {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let ports = self
            .video
            .as_ref()
            .map(|video| video.ports)
            .or(self.audio.as_ref().map(|audio| audio.ports));
        let connection = match ports.map_or([0; 4].into(), |ports| ports.address) {
            IpAddr::V4(group) if group.is_multicast() => format!("IP4 {group}/1"),
            IpAddr::V4(address) => format!("IP4 {address}"),
            IpAddr::V6(address) => format!("IP6 {address}"),
        };
        let mut lines = vec!["v=0".into(), "o=- 0 0 IN IP4 127.0.0.1".into(), "s=nowcam".into()];
        lines.extend([format!("c=IN {connection}"), "t=0 0".into()]);
        lines.extend(
            self.video.iter().flat_map(video_lines).chain(self.audio.iter().flat_map(audio_lines)),
        );
        lines.iter().try_for_each(|line| write!(f, "{line}\r\n"))
    }
}

fn video_lines(video: &VideoStream) -> Vec<String> {
    let (kind, headers) = (video.payload_type, &video.headers);
    let (name, parameters) = match video.payload.codec() {
        VideoCodec::Mpeg4 => {
            let profile = headers.get(4).unwrap_or(&1);
            ("MP4V-ES", format!("profile-level-id={profile};config={}", HEXUPPER.encode(headers)))
        }
        // Annex D (unrestricted motion vectors) and Annex K (slices, in order and not rectangular).
        VideoCodec::H263 => ("H263-1998", "D=1;K=1".into()),
        VideoCodec::H264 => {
            let profile = HEXUPPER.encode(headers.get(5..8).unwrap_or_default());
            let sets =
                h264::units(headers).map(|unit| BASE64.encode(unit)).collect::<Vec<_>>().join(",");
            (
                "H264",
                format!(
                    "packetization-mode=1;profile-level-id={profile};sprop-parameter-sets={sets}"
                ),
            )
        }
    };
    let mut lines = vec![
        // FFmpeg and GStreamer both accept `rtcp-fb` attributes under RTP/AVP, so AVPF is not
        // needed.
        format!("m=video {} RTP/AVP {kind}", video.ports.rtp),
        format!("a=rtpmap:{kind} {name}/90000"),
        format!("a=fmtp:{kind} {parameters}"),
    ];
    lines.extend(video.fps.map(|fps| format!("a=framerate:{}", crate::units::rounded(fps, 2))));
    lines.extend(
        ["nack", "nack pli", "ccm fir"].map(|feedback| format!("a=rtcp-fb:{kind} {feedback}")),
    );
    if video.tagged {
        lines.push(format!("a=extmap:{KEY_NUMBER_ID} {KEY_NUMBER_URI}"));
        lines.push(format!("a=extmap:{POSITION_ID} {POSITION_URI}"));
    }
    lines
}

fn audio_lines(audio: &AudioStream) -> Vec<String> {
    let (kind, rate) = (audio.payload_type, audio.clock);
    let (name, parameters) = match audio.format.codec {
        AudioCodec::AacLd | AudioCodec::Aac => {
            let fixed = "streamtype=5;profile-level-id=1;mode=AAC-hbr;sizelength=13;indexlength=3;indexdeltalength=3";
            let config = HEXUPPER.encode(&audio.format.config);
            (format!("MPEG4-GENERIC/{rate}/1"), Some(format!("{fixed};config={config}")))
        }
        // RFC 7587 section 7: always two channels, whatever is sent.
        AudioCodec::Opus => ("opus/48000/2".into(), Some("sprop-stereo=0".into())),
        other => (format!("{}/{rate}", other.to_string().to_uppercase()), None),
    };
    let mut lines = vec![
        format!("m=audio {} RTP/AVP {kind}", audio.ports.rtp),
        format!("a=rtpmap:{kind} {name}"),
    ];
    lines.extend(parameters.map(|parameters| format!("a=fmtp:{kind} {parameters}")));
    lines.extend(audio.levels.then(|| format!("a=extmap:{LEVEL_ID} {LEVEL_URI}")));
    lines
}
