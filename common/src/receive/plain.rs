//! Demultiplexes plain RTP from a third-party sender, whose streams may restart at any time.

use tracing::warn;

use super::inbound::Inbound;
use super::sound::SoundIn;
use super::video::VideoIn;
use super::{Event, IncomingTracks};
use crate::cameras::CameraName;
use crate::codec::Streams;
use crate::rtcp::{self, Message, Ntp, SenderReport};
use crate::rtp::{self, Packet};
use crate::transport::MediaKind;
use crate::units::{Span, Time};

/// A new SSRC takes over once the old one has been quiet this long, so that the receiver does not
/// flip between two senders on one port.
const TAKE_OVER: Span = Span::ms(150);
/// A jump in the sequence number outside this range means that the sender has restarted (RFC 3550
/// appendix A.1).
const PLAUSIBLE_LEAD: std::ops::Range<i64> = -100..3000;

impl IncomingTracks {
    pub(super) fn announce_plain(&mut self) {
        let Some(sdp) = &self.config.sdp else { return };
        let (video, audio) =
            (sdp.video.as_ref(), sdp.audio.as_ref().map(|audio| audio.format.clone()));
        let cameras = video.iter().map(|_| CameraName::default()).collect();
        self.events.push_back(Event::Begin(audio, cameras));
        self.events.extend(video.map(|video| {
            let streams = Streams { video: Some(video.payload.codec()), ..Streams::default() };
            Event::Video(0, streams, video.fps)
        }));
    }

    pub(super) fn receive_plain(&mut self, now: Time, kind: MediaKind, bytes: &[u8]) {
        if rtp::is_rtcp(bytes) {
            for message in rtcp::parse(bytes) {
                match message {
                    // An NTP time of zero means that the sender has no wall clock (RFC 3550 section
                    // 6.4.1).
                    Message::SenderReport(report) if report.ntp != Ntp(0) => {
                        self.on_plain_report(now, kind, report)
                    }
                    _ => {}
                }
            }
        } else if let Some(packet) = Packet::parse(bytes) {
            self.on_plain_packet(now, kind, packet, bytes);
        }
    }

    /// FFmpeg sends a sender report before its first packet, and then none for five seconds. So a
    /// report from an unknown SSRC is kept until that SSRC's packets arrive.
    fn on_plain_report(&mut self, now: Time, kind: MediaKind, report: SenderReport) {
        if self.inbound(kind).is_some_and(|inbound| inbound.ssrc == report.ssrc) {
            self.on_sender_report(now, Some(kind), &report);
        } else {
            self.early_reports[kind as usize] = Some((now, report));
        }
    }

    fn on_plain_packet(&mut self, now: Time, kind: MediaKind, mut packet: Packet, bytes: &[u8]) {
        let quiet = self.is_quiet(now, kind);
        if quiet
            && self.config.sdp.as_mut().is_some_and(|sdp| sdp.switch_to(kind, packet.payload_type))
        {
            (self.videos, self.sound) = (Vec::new(), None);
            self.announce_plain();
        }
        // Header extensions are used only if the SDP maps their IDs to the ones that we know.
        let described = self.config.sdp.as_ref().and_then(|sdp| match kind {
            MediaKind::Video => sdp.video.as_ref().map(|video| (video.payload_type, video.tagged)),
            MediaKind::Audio => sdp.audio.as_ref().map(|audio| (audio.payload_type, audio.levels)),
        });
        let Some((payload_type, extended)) = described else { return };
        if packet.payload_type != payload_type {
            match self.inbound(kind) {
                // DTMF events and comfort noise use up sequence numbers in the audio stream, and
                // must not be reported as loss.
                Some(inbound) if inbound.ssrc == packet.ssrc => {
                    inbound.count_unplayed(packet.sequence)
                }
                Some(_) => {}
                None => warn!(
                    "payload type {} arrives where the SDP says {payload_type}; correct the SDP",
                    packet.payload_type
                ),
            }
            return;
        }
        packet.resumes = None;
        if !extended {
            (packet.tag, packet.level) = (None, None);
        }
        match (self.follow(now, kind, &packet), self.videos.first_mut()) {
            (true, Some(video)) if kind == MediaKind::Video => video.on_packet(now, packet, bytes),
            (true, _) => self.on_sound_packet(now, &packet),
            (false, _) => {}
        }
    }

    /// Returns whether the packet's SSRC is the one to play. Resets the stream's state if the
    /// source has changed or restarted.
    fn follow(&mut self, now: Time, kind: MediaKind, packet: &Packet) -> bool {
        let (ssrc, quiet) = (packet.ssrc, self.is_quiet(now, kind));
        let lead =
            self.inbound(kind).filter(|it| it.ssrc == ssrc).map(|it| it.lead(packet.sequence));
        if lead.is_some_and(|lead| PLAUSIBLE_LEAD.contains(&lead) && (lead >= 0 || !quiet)) {
            return true;
        }
        let Some(sdp) = self.config.sdp.as_ref().filter(|_| quiet) else { return false };
        match kind {
            MediaKind::Video => {
                self.videos = sdp
                    .video
                    .iter()
                    .map(|it| VideoIn::new(0, ssrc, it.payload, it.headers.clone(), None))
                    .collect()
            }
            MediaKind::Audio => {
                self.sound = sdp.audio.as_ref().map(|it| {
                    SoundIn::new(ssrc, it.clock, it.format.clone(), it.framing, &self.config)
                });
                self.events.push_back(Event::SoundRestarted);
            }
        }
        if let Some((came, report)) = self.early_reports[kind as usize].take() {
            self.on_sender_report(came, Some(kind), &report);
        }
        true
    }

    fn is_quiet(&mut self, now: Time, kind: MediaKind) -> bool {
        self.inbound(kind).is_none_or(|inbound| now - inbound.last_packet >= TAKE_OVER)
    }

    fn inbound(&mut self, kind: MediaKind) -> Option<&mut Inbound> {
        match kind {
            MediaKind::Video => self.videos.first_mut().map(|video| &mut video.inbound),
            MediaKind::Audio => self.sound.as_mut().map(|sound| &mut sound.inbound),
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::codec::AudioCodec;
    use crate::sdp;

    use super::*;
    use crate::playout::Mode;
    use crate::receive::Config;

    fn session() -> IncomingTracks {
        let sdp = sdp::parse("m=audio 4 RTP/AVP 0 8 101").ok();
        IncomingTracks::new(Config::new(1, Mode::Auto, 1200, sdp))
    }

    /// Packets of 20 ms, each with its payload type.
    fn send(session: &mut IncomingTracks, first: u16, payload_types: &[u8]) {
        for (sequence, &payload_type) in (first..).zip(payload_types) {
            let (timestamp, payload) = (160 * u32::from(sequence), vec![0; 160]);
            let packet =
                Packet { payload_type, sequence, timestamp, ssrc: 5, payload, ..Packet::default() };
            let now = Time::ZERO + Span::ms(20 * i64::from(sequence));
            session.receive(now, Some(MediaKind::Audio), &packet.to_bytes());
        }
    }

    #[test]
    fn any_listed_codec_is_played_and_a_key_press_is_no_loss() {
        let mut session = session();
        send(&mut session, 0, &[8, 8, 101, 101, 8]);
        assert_eq!(session.sound.as_ref().unwrap().format.codec, AudioCodec::Pcma);
        assert_eq!((session.status().packets, session.status().lost), (5, 0));
    }

    #[test]
    fn a_strangers_report_in_a_pause_leaves_the_stream_alone() {
        let mut session = session();
        send(&mut session, 0, &[0, 0]);
        let report = SenderReport { ssrc: 6, ntp: Ntp(1), timestamp: 0, packets: 0, octets: 0 };
        let bytes = rtcp::write(6, &[Message::SenderReport(report)]);
        session.receive(Time::ZERO + Span::secs(1), Some(MediaKind::Audio), &bytes);
        assert_eq!(session.status().packets, 2);
    }
}
