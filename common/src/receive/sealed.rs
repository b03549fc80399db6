//! Demultiplexes the packets of our own sender, whose streams all share one port.

use super::arrival_log::ArrivalLog;
use super::sound::SoundIn;
use super::video::VideoIn;
use super::{Event, IncomingTracks};
use crate::codec::Streams;
use crate::payload::VideoPayload;
use crate::payload::audio::AacFraming;
use crate::rtcp::{self, Description, Message};
use crate::rtp::{self, Packet};
use crate::units::Time;

/// The maximum number of packets that are kept until the stream description arrives. It is enough
/// for the first key frame and more.
const MAX_EARLY: usize = 512;

impl IncomingTracks {
    pub(super) fn receive_sealed(&mut self, now: Time, bytes: &[u8]) {
        if rtp::is_rtcp(bytes) {
            // The descriptions come last in the compound packet, and the sender reports depend on them.
            let messages = rtcp::parse(bytes);
            let described = messages
                .iter()
                .filter_map(|it| if let Message::Description(it) = it { Some(it) } else { None });
            self.on_descriptions(now, &Vec::from_iter(described));
            for message in messages.iter().rev() {
                if let Message::SenderReport(report) = message {
                    self.on_sender_report(now, None, report);
                }
            }
            if let Some(Description { rtt, min_rtt, .. }) = self.description {
                self.clock.on_round_trip(now, rtt, min_rtt);
            }
            for (came, packet) in std::mem::take(&mut self.early) {
                self.on_rtp(came, &packet);
            }
        } else {
            self.on_rtp(now, bytes);
        }
    }

    /// Takes one description for each video. The tracks are fixed by the first that come.
    fn on_descriptions(&mut self, now: Time, all: &[&Description]) {
        let Some(&description) = all.first() else { return };
        if self.description.is_none() {
            let Description { video, audio, audio_ssrc, .. } = description.clone();
            let open = |(track, it): (usize, &&Description)| {
                let payload = VideoPayload::Standard(it.video?.codec);
                Some(VideoIn::new(track, it.video_ssrc, payload, Vec::new(), Some(it.recovery)))
            };
            self.videos =
                all.iter().take(self.config.max_videos).enumerate().map_while(open).collect();
            self.arrivals = ArrivalLog::new(self.config.mtu, self.videos.len());
            self.sound = audio.clone().map(|audio| {
                SoundIn::new(audio_ssrc, audio.rate, audio, AacFraming::HBR, &self.config)
            });
            let streams = Streams {
                video: video.map(|video| video.codec),
                size: video.map(|video| video.size),
                matrix: video.and_then(|video| video.matrix),
                audio,
            };
            self.events.push_back(Event::Streams(streams, video.map(|video| video.fps)));
        }
        // Only the first description says which SSRCs there are.
        let Description { video_ssrc, audio_ssrc, .. } =
            *self.description.as_ref().unwrap_or(description);
        self.description = Some(Description { video_ssrc, audio_ssrc, ..description.clone() });
        let rtt = self.rtt();
        for (video, description) in self.videos.iter_mut().zip(all) {
            video.is_bonded = description.is_bonded;
            description.key_number.into_iter().for_each(|it| video.on_key_frame_sent(now, it, rtt));
        }
    }

    /// Handles an RTP packet. An unknown SSRC or payload type is ignored.
    fn on_rtp(&mut self, now: Time, bytes: &[u8]) {
        let Some(description) = &self.description else {
            return self.early.extend((self.early.len() < MAX_EARLY).then(|| (now, bytes.into())));
        };
        let Some(packet) = Packet::parse(bytes) else { return };
        // Each video has a repair stream. With no video, the first one's still carries probes.
        let is_its = |ssrc: u32| [ssrc, ssrc.wrapping_add(2)].contains(&packet.ssrc);
        let track = self.videos.iter().position(|video| is_its(video.inbound.ssrc));
        let is_sound = packet.ssrc == description.audio_ssrc;
        let wants_arrivals = description.wants_arrivals
            && (track.is_some() || is_sound || is_its(description.video_ssrc));
        if wants_arrivals {
            let urgent =
                !is_sound && (packet.marker || packet.payload_type == rtp::PROBE_PAYLOAD_TYPE);
            self.arrivals.record(now, packet.ssrc, packet.sequence, urgent);
            if description.is_bonded && !is_sound {
                self.arrivals.report_soon(now);
            }
        }
        if let Some(sound) = self.sound.as_mut().filter(|_| is_sound) {
            if packet.payload_type != rtp::audio_payload_type(sound.format.codec) {
                sound.inbound.count_unplayed(packet.sequence);
            } else if sound.inbound.clock.synchronised {
                // Audio is dropped until a sender report gives it capture times, since it could not
                // be synchronised with the video.
                self.on_sound_packet(now, &packet);
            }
        }
        let Some(video) = track.map(|track| &mut self.videos[track]) else { return };
        let is_video = packet.ssrc == video.inbound.ssrc;
        match packet.payload_type {
            rtp::VIDEO_PAYLOAD_TYPE if is_video => video.on_packet(now, packet, bytes),
            rtp::PARITY_PAYLOAD_TYPE if !is_video => video.on_parity(now, &packet),
            rtp::RETRANSMISSION_PAYLOAD_TYPE if !is_video => video.on_retransmission(now, bytes),
            _ => {}
        }
        self.release_frames(now);
        if wants_arrivals && self.frame_waits() {
            self.arrivals.hurry(now);
        }
    }
}
