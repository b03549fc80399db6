//! SDP offers and answers (RFC 8829), and what they settle.

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use nowcam_common::cameras::MAX_CAMERAS;
use nowcam_common::codec::H264Profile;
use nowcam_common::transport::WebRtc;
use str0m::change::{SdpAnswer, SdpOffer, SdpPendingOffer};
use str0m::format::{Codec, PayloadParams};
use str0m::media::{Direction, Media, MediaKind, Mid, Pt};
use str0m::net::TcpType;
use str0m::rtp::Extension;
use str0m::{Candidate, Rtc, RtcConfig};

/// The largest offer or answer. A browser's has about 7 kB, and the page's 2 kB for each of several cameras.
pub const MAX_SDP_BYTES: usize = 64 << 10;
/// The cameras, the sound and the data channel.
const MAX_MEDIA: usize = MAX_CAMERAS + 2;
/// The payload types and `profile-level-id`s that we know. A server is offered only the first,
/// Constrained Baseline, since all its viewers must decode it.
const PROFILES: [(u8, u32, H264Profile); 5] = [
    (108, 0x42e01f, H264Profile::Baseline),
    (102, 0x42001f, H264Profile::Baseline),
    (104, 0x4d001f, H264Profile::Main),
    (114, 0x64001f, H264Profile::High),
    // Constrained High, which Safari offers, is High without B-frames or interlacing. We use neither.
    (116, 0x640c1f, H264Profile::High),
];
/// A profile in packetization mode 0 has a payload type this much lower.
const MODE_0_OFFSET: u8 = 64;
/// The most ICE candidates that we take from a WHIP server. Each is sent checks.
const MAX_SERVER_CANDIDATES: usize = 32;
/// A player's address is given up after this many unanswered checks, which are at most this far apart.
/// So a player whose NAT gives it a new port is followed within 5 s, before its session times out.
const CHECKS: (usize, Duration) = (6, Duration::from_secs(1));
/// A browser connects to each of our TCP candidates from each of its interfaces. There are this many in each IP version.
const MAX_TCP_CANDIDATES: usize = 4;
const PLAYOUT_DELAY_ID: u8 = 5;

/// Which streams the sender has.
#[derive(Clone, Copy, Debug)]
pub struct OfferedTracks {
    pub video: bool,
    pub sound: bool,
}

/// A WebRTC session that is agreed, and has yet to connect.
pub struct NegotiatedSession {
    pub(crate) rtc: Rtc,
    /// Our ICE candidates.
    pub(crate) addresses: Vec<SocketAddr>,
    /// In the order of their media sections, which is that of the cameras.
    pub(crate) videos: Vec<Track>,
    pub(crate) sound: Option<Track>,
    pub(crate) webrtc: WebRtc,
}

#[derive(Clone, Copy)]
pub(crate) struct Track {
    pub mid: Mid,
    pub payload_type: Pt,
}

/// Our offer to a WHIP server, until it answers.
pub(crate) struct Offer {
    pub sdp: String,
    rtc: Rtc,
    addresses: Vec<SocketAddr>,
    pending: SdpPendingOffer,
}

/// Answers a WHEP player's offer, with these addresses as our candidates, and with TCP at them if asked. The error is for the player.
pub fn answer(
    now: Instant,
    offer: &str,
    (addresses, with_tcp): (Vec<SocketAddr>, bool),
    offered: OfferedTracks,
) -> Result<(NegotiatedSession, String), String> {
    // We learn the player's address from its checks. So its candidates, which are mostly `.local` names,
    // are dropped, and no offer can aim our packets at another host.
    let offer = sanitize_sdp(offer, 0);
    if offer.len() > MAX_SDP_BYTES || offer.matches("\nm=").count() > MAX_MEDIA {
        return Err(format!(
            "an offer may have {MAX_SDP_BYTES} bytes and {MAX_MEDIA} media sections"
        ));
    }
    contain_panic(|| {
        let offer =
            SdpOffer::from_sdp_string(&offer).map_err(|_| "the offer is not WebRTC's SDP")?;
        // An ICE lite agent would send media to wherever a check claims to come from. A full one sends
        // only to an address that has answered a check of its own (RFC 8445 section 7.3.1.5).
        let mut config = RtcConfig::new();
        config.set_max_stun_retransmits(CHECKS.0);
        config.set_max_stun_rto(CHECKS.1);
        let (mut rtc, addresses) = build(now, config, &PROFILES, true, addresses);
        for is_ipv4 in [true, false].into_iter().filter(|_| with_tcp) {
            for address in
                addresses.iter().filter(|it| it.is_ipv4() == is_ipv4).take(MAX_TCP_CANDIDATES)
            {
                let passive = Candidate::builder().tcp().host(*address).tcptype(TcpType::Passive);
                passive.build().into_iter().for_each(|it| _ = rtc.add_local_candidate(it));
            }
        }
        let answer = rtc
            .sdp_api()
            .accept_offer(offer)
            .map_err(|error| format!("the offer cannot be used: {error}"))?;
        let answer = answer.to_sdp_string();
        Ok((NegotiatedSession::new(rtc, addresses, &answer, offered, false)?, answer))
    })
}

impl Offer {
    pub fn new(addresses: Vec<SocketAddr>, offered: OfferedTracks) -> Option<Self> {
        let (mut rtc, addresses) =
            build(Instant::now(), RtcConfig::new(), &PROFILES[..1], false, addresses);
        let mut changes = rtc.sdp_api();
        for (kind, wanted) in [(MediaKind::Video, offered.video), (MediaKind::Audio, offered.sound)]
        {
            if wanted {
                changes.add_media(kind, Direction::SendOnly, Some("nowcam".into()), None, None);
            }
        }
        let (offer, pending) = changes.apply()?;
        Some(Self { sdp: offer.to_sdp_string(), rtc, addresses, pending })
    }

    pub fn accept(
        mut self,
        answer: &str,
        offered: OfferedTracks,
    ) -> Result<NegotiatedSession, String> {
        contain_panic(|| {
            let parsed = SdpAnswer::from_sdp_string(&sanitize_sdp(answer, MAX_SERVER_CANDIDATES))
                .map_err(|_| "its answer is not WebRTC's SDP")?;
            let accepted = self.rtc.sdp_api().accept_answer(self.pending, parsed);
            accepted.map_err(|error| format!("its answer cannot be used: {error}"))?;
            NegotiatedSession::new(self.rtc, self.addresses, answer, offered, true)
        })
    }
}

impl NegotiatedSession {
    fn new(
        rtc: Rtc,
        addresses: Vec<SocketAddr>,
        answer: &str,
        offered: OfferedTracks,
        is_server: bool,
    ) -> Result<Self, String> {
        let mids = answer.lines().filter_map(|line| line.strip_prefix("a=mid:"));
        let sent: Vec<_> = mids
            .filter_map(|mid| rtc.media(mid.trim().into()))
            .filter(|it| it.direction().is_sending())
            .collect();
        let choices = |codec: Codec| {
            let known = rtc.codec_config();
            sent.iter().flat_map(move |media| {
                let usable = move |it: &&PayloadParams| {
                    it.spec().codec == codec && media.remote_pts().contains(&it.pt())
                };
                known.iter().filter(usable).map(move |params| (*media, params))
            })
        };
        let rank = |params: &PayloadParams| (!is_mode_0(params), profile_of(params));
        let video = choices(Codec::H264).max_by_key(|(_, params)| rank(params));
        let sound = choices(Codec::Opus).last();
        let refuses_h264 = video.is_none() && answer.contains("m=video");
        if offered.video && refuses_h264
            || !(offered.video && video.is_some() || offered.sound && sound.is_some())
        {
            return Err("the stream is H.264 and Opus, which the other end does not take".into());
        }
        // One setting holds for all of a peer's videos, so a section that cannot take it stays empty.
        let is_like_best = |params| video.is_some_and(|(_, best)| rank(best) == rank(params));
        let mut videos: Vec<_> = choices(Codec::H264).filter(|(_, it)| is_like_best(it)).collect();
        videos.dedup_by_key(|(media, _)| media.mid());
        videos.truncate(MAX_CAMERAS);
        let has_feedback = video.is_some()
            && videos.iter().all(|(media, params)| {
                media.remote_extmap().id_of(Extension::TransportSequenceNumber).is_some()
                    && params.fb_transport_cc()
            });
        let profile = video.map_or(H264Profile::Baseline, |(_, params)| profile_of(params));
        let single_nal_units = video.is_some_and(|(_, params)| is_mode_0(params));
        let track = |(media, params): (&Media, &PayloadParams)| Track {
            mid: media.mid(),
            payload_type: params.pt(),
        };
        let (videos, sound) = (Vec::from_iter(videos.into_iter().map(track)), sound.map(track));
        let webrtc = WebRtc {
            has_feedback,
            profile,
            single_nal_units,
            is_server,
            videos: videos.len(),
            has_data_modes: false,
        };
        Ok(Self { rtc, addresses, videos, sound, webrtc })
    }
}

/// Runs code of `str0m` on a peer's input. It has assertions that such input can reach, and those must
/// end only that peer.
pub(crate) fn contain_panic<T>(job: impl FnOnce() -> Result<T, String>) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(job))
        .unwrap_or_else(|_| Err("the WebRTC stack failed on the other end's input".into()))
}

/// Keeps the first UDP candidates of the other end's SDP, and mends what `str0m` would refuse.
fn sanitize_sdp(sdp: &str, max_candidates: usize) -> String {
    let (mut sanitized, mut candidates) = (String::new(), 0);
    for line in sdp.lines() {
        let lower = line.trim_end().to_ascii_lowercase();
        if lower.starts_with("a=candidate:") {
            if candidates == max_candidates || !lower.contains(" 1 udp ") {
                continue;
            }
            candidates += 1;
        }
        match lower.split_once(" opus/48000").filter(|_| lower.starts_with("a=rtpmap:")) {
            // Opus always has two channels in SDP (RFC 7587 section 7), but GStreamer leaves them out.
            Some((start, _)) => sanitized.extend([start, " opus/48000/2\r\n"]),
            None => sanitized.extend([line, "\r\n"]),
        }
    }
    sanitized
}

/// Also returns those of the addresses that can be candidates.
fn build(
    now: Instant,
    config: RtcConfig,
    profiles: &[(u8, u32, H264Profile)],
    with_mode_0: bool,
    mut addresses: Vec<SocketAddr>,
) -> (Rtc, Vec<SocketAddr>) {
    let mut config = (config.clear_codecs().enable_opus(true, false))
        .set_rtp_mode(true)
        .enable_raw_packets(true)
        .set_extension(PLAYOUT_DELAY_ID, Extension::PlayoutDelay);
    for &(payload_type, id, _) in profiles {
        let mut add = |payload_type: u8, is_mode_1| {
            let resend = Some((payload_type + 1).into());
            config.codec_config().add_h264(payload_type.into(), resend, is_mode_1, id);
        };
        add(payload_type, true);
        if with_mode_0 {
            add(payload_type - MODE_0_OFFSET, false);
        }
    }
    let mut rtc = config.build(now);
    addresses.retain(|address| {
        Candidate::host(*address, "udp").is_ok_and(|it| rtc.add_local_candidate(it).is_some())
    });
    (rtc, addresses)
}

/// Mode 0 is what an SDP means when it names none (RFC 6184 section 8.1).
fn is_mode_0(params: &PayloadParams) -> bool {
    params.spec().format.packetization_mode.unwrap_or(0) == 0
}

fn profile_of(params: &PayloadParams) -> H264Profile {
    let id = params.spec().format.profile_level_id.unwrap_or(0);
    PROFILES
        .iter()
        .find(|(_, known, _)| known >> 16 == id >> 16)
        .map_or(H264Profile::Baseline, |it| it.2)
}

#[cfg(test)]
mod tests {
    use super::*;

    const OFFER: &str = include_str!("../../tests/tools/offer.sdp");

    fn agreed(offer: &str) -> NegotiatedSession {
        let addresses = vec![([192, 0, 2, 1], 8080).into()];
        answer(Instant::now(), offer, (addresses, true), OfferedTracks { video: true, sound: true })
            .unwrap()
            .0
    }

    #[test]
    fn each_profile_is_taken_in_both_packetization_modes() {
        let usual = "level-asymmetry-allowed=1;packetization-mode=1;profile-level-id=42e01f";
        for (format, profile, single_nal_units) in [
            (usual, H264Profile::Baseline, false),
            ("packetization-mode=1", H264Profile::Baseline, false),
            ("packetization-mode=1;profile-level-id=640c34", H264Profile::High, false),
            ("packetization-mode=0;profile-level-id=4d001f", H264Profile::Main, true),
            ("profile-level-id=42c015", H264Profile::Baseline, true),
        ] {
            let session = agreed(&OFFER.replace(usual, format));
            let wanted = WebRtc {
                has_feedback: true,
                profile,
                single_nal_units,
                is_server: false,
                videos: 1,
                has_data_modes: false,
            };
            assert_eq!((session.webrtc, *session.videos[0].payload_type), (wanted, 102));
        }
        assert!(agreed(&OFFER.replace("a=fmtp:102", "a=other:")).webrtc.single_nal_units);
    }

    #[test]
    fn each_video_section_that_takes_the_best_format_is_a_camera_up_to_eight() {
        let section = &OFFER[OFFER.find("m=video").unwrap()..OFFER.find("m=audio").unwrap()];
        let with = |sections: Vec<String>| {
            let numbered = (2..).zip(&sections);
            let mids: String = numbered.clone().map(|(mid, _)| format!(" {mid}")).collect();
            let more: String =
                numbered.map(|(mid, it)| it.replace("mid:0", &format!("mid:{mid}"))).collect();
            let session =
                agreed(&(OFFER.replace("BUNDLE 0 1", &format!("BUNDLE 0 1{mids}")) + &more));
            assert_eq!(session.webrtc.videos, session.videos.len());
            session.videos.iter().map(|it| it.mid.to_string()).collect::<String>()
        };
        assert_eq!(with(vec![section.into(); 8]), "02345678");
        assert_eq!(with(vec![section.replace("recvonly", "inactive"), section.into()]), "03");
    }

    #[test]
    fn opus_is_taken_with_any_count_of_channels() {
        for name in ["OPUS/48000", "opus/48000/1", "Opus/48000/2"] {
            assert!(agreed(&OFFER.replace("opus/48000/2", name)).sound.is_some(), "{name}");
        }
    }

    #[test]
    fn feedback_on_the_sound_alone_is_none_for_the_video() {
        let offer = OFFER.replace("102 transport-cc", "102 goog-remb");
        let offer = offer.replace("48000/2", "48000/2\na=rtcp-fb:111 transport-cc");
        assert!(!agreed(&offer).webrtc.has_feedback);
    }

    #[test]
    fn only_the_first_udp_candidates_are_kept() {
        let line = |kind, port| format!("a=candidate:1 1 {kind} 9 192.0.2.1 {port} typ host\r\n");
        let sdp: String =
            (1..999).flat_map(|port| [line("tcp", port), line("UDP", port)]).collect();
        assert_eq!(sanitize_sdp(&sdp, 2), line("UDP", 1) + &line("UDP", 2));
    }
}
