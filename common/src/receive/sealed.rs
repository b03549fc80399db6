//! Demultiplexes the packets of our own sender, whose streams all share one port.

use super::sound::Sound;
use super::video::Video;
use super::{Event, Session};
use crate::codec::Streams;
use crate::payload::VideoPayload;
use crate::payload::audio::AacFraming;
use crate::rtcp::{self, Description, Message};
use crate::rtp::{self, Packet};
use crate::units::Time;

/// The maximum number of packets that are kept until the stream description arrives. It is enough
/// for the first key frame and more.
const MAX_EARLY: usize = 512;

impl Session {
    pub(super) fn receive_sealed(&mut self, now: Time, bytes: &[u8]) {
        if rtp::is_rtcp(bytes) {
            // Read the messages in reverse: the description comes last in the compound packet, and
            // the sender reports depend on it.
            for message in rtcp::parse(bytes).into_iter().rev() {
                match message {
                    Message::Description(description) => self.on_description(now, description),
                    Message::SenderReport(report) => self.on_sender_report(now, None, &report),
                    _ => {}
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
        self.video.iter_mut().for_each(|video| video.is_bonded = description.is_bonded);
        let key_number = self.description.insert(description).key_number;
        let rtt = self.rtt();
        if let Some((video, number)) = self.video.as_mut().zip(key_number) {
            video.on_key_frame_sent(now, number, rtt);
        }
    }

    /// Handles an RTP packet. An unknown SSRC or payload type is ignored.
    fn on_rtp(&mut self, now: Time, bytes: &[u8]) {
        let Some(description) = &self.description else {
            return self.early.extend((self.early.len() < MAX_EARLY).then(|| (now, bytes.into())));
        };
        let Some(packet) = Packet::parse(bytes) else { return };
        let [is_video, is_sound, is_repair] =
            [description.video_ssrc, description.audio_ssrc, description.repair_ssrc()]
                .map(|ssrc| packet.ssrc == ssrc);
        let wants_arrivals = description.wants_arrivals && (is_video || is_sound || is_repair);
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
        let Some(video) = self.video.as_mut().filter(|_| is_video || is_repair) else { return };
        match packet.payload_type {
            rtp::VIDEO_PAYLOAD_TYPE if is_video => video.on_packet(now, packet, bytes),
            rtp::PARITY_PAYLOAD_TYPE if is_repair => video.on_parity(now, &packet),
            rtp::RETRANSMISSION_PAYLOAD_TYPE if is_repair => video.on_retransmission(now, bytes),
            _ => {}
        }
        self.release_frames(now);
        if wants_arrivals && self.video.as_ref().is_some_and(|video| video.reassembly.has_gap()) {
            self.arrivals.hurry(now);
        }
    }
}
