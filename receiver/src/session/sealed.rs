//! Sorts the packets of our own sender, which share one port.

use nowcam_common::payload::VideoPayload;
use nowcam_common::payload::audio::AacFraming;
use nowcam_common::record::Streams;
use nowcam_common::rtcp::{self, Description, Message};
use nowcam_common::rtp::{self, Packet};
use nowcam_common::units::Time;

use super::sound::Sound;
use super::video::Video;
use super::{Event, Session};

/// Packets kept while the description is missing: a first key frame and more.
const MOST_EARLY: usize = 512;

impl Session {
    pub(super) fn receive_sealed(&mut self, now: Time, bytes: &[u8]) {
        if rtp::is_rtcp(bytes) {
            // The description stands last, and the reports need it.
            for message in rtcp::parse(bytes).into_iter().rev() {
                match message {
                    Message::Description(description) => self.on_description(now, description),
                    Message::SenderReport(report) => self.on_sender_report(now, None, &report),
                    _ => {}
                }
            }
            for (came, packet) in std::mem::take(&mut self.early) {
                self.on_rtp(came, packet);
            }
        } else if let Some(packet) = Packet::parse(bytes) {
            self.on_rtp(now, packet);
        }
    }

    /// The streams are fixed by the first description of a connection.
    fn on_description(&mut self, now: Time, description: Description) {
        if self.description.is_none() {
            let Description { video, audio, video_ssrc, audio_ssrc, recovery, .. } =
                description.clone();
            self.video = video.map(|video| {
                Video::new(
                    video_ssrc,
                    VideoPayload::Standard(video.codec),
                    Vec::new(),
                    Some(recovery),
                )
            });
            self.sound = audio.clone().map(|audio| {
                Sound::new(audio_ssrc, audio.rate, audio, AacFraming::HBR, &self.config)
            });
            let streams = Streams {
                video: video.map(|video| video.codec),
                size: video.map(|video| video.size),
                matrix: video.and_then(|video| video.matrix),
                audio,
            };
            self.events.push_back(Event::Streams(streams, video.map(|video| video.fps)));
        }
        let key_number = self.description.insert(description).key_number;
        let rtt = self.rtt();
        if let Some((video, number)) = self.video.as_mut().zip(key_number) {
            video.on_key_frame_sent(now, number, rtt);
        }
    }

    fn on_rtp(&mut self, now: Time, packet: Packet) {
        let Some(description) = &self.description else {
            return self.early.extend((self.early.len() < MOST_EARLY).then_some((now, packet)));
        };
        let (wants_arrivals, is_sound) =
            (description.wants_arrivals, packet.ssrc == description.audio_ssrc);
        if wants_arrivals {
            let urgent =
                !is_sound && (packet.marker || packet.payload_type == rtp::PROBE_PAYLOAD_TYPE);
            self.arrivals.record(now, packet.ssrc, packet.sequence, urgent);
        }
        // Sound that has no capture time yet could not be kept in step.
        if is_sound && self.sound.as_ref().is_some_and(|sound| sound.inbound.clock.synchronised) {
            self.on_sound_packet(now, &packet);
        }
        let Some(video) = self.video.as_mut().filter(|_| !is_sound) else { return };
        match packet.payload_type {
            rtp::VIDEO_PAYLOAD_TYPE if packet.ssrc == video.inbound.ssrc => {
                video.on_packet(now, packet)
            }
            rtp::PARITY_PAYLOAD_TYPE => video.on_parity(now, &packet),
            rtp::RETRANSMISSION_PAYLOAD_TYPE => video.on_retransmission(now, &packet),
            _ => {}
        }
        self.release_frames(now);
        if wants_arrivals && self.video.as_ref().is_some_and(|video| video.reassembly.has_gap()) {
            self.arrivals.hurry(now);
        }
    }
}
