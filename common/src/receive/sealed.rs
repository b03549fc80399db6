//! Demultiplexes the packets of our own sender, whose streams all share one port.

use super::arrival_log::ArrivalLog;
use super::sound::SoundIn;
use super::video::VideoIn;
use super::{Event, IncomingTracks};
use crate::payload::VideoPayload;
use crate::payload::audio::AacFraming;
use crate::rtcp::{self, CameraDescription, Description, Message};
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
            for message in messages.iter().rev() {
                match message {
                    Message::Camera(camera) => self.cameras.describe(camera.clone()),
                    Message::Description(description) => self.on_description(description),
                    _ => {}
                }
            }
            self.expect_key_frames(now);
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

    /// The first description fixes the tracks, once all cameras have been described too.
    fn on_description(&mut self, description: &Description) {
        let Description { video, audio, key_number, .. } = description.clone();
        if let Some(format) = video.filter(|_| !description.lists_cameras) {
            self.cameras.describe(CameraDescription::only(format, key_number));
        }
        // Only the first description says which SSRCs there are.
        let Description { video_ssrc, audio_ssrc, .. } =
            *self.description.as_ref().unwrap_or(description);
        if self.description.is_none() {
            let Some(names) = video.map_or(Some(Vec::new()), |_| self.cameras.names()) else {
                return;
            };
            let open = |track: usize| {
                let (ssrc, payload) = (
                    video_ssrc.wrapping_add(3 * track as u32),
                    VideoPayload::Standard(video?.codec),
                );
                Some(VideoIn::new(track, ssrc, payload, Vec::new(), Some(description.recovery)))
            };
            self.videos = (0..names.len()).filter_map(open).collect();
            self.arrivals = ArrivalLog::new(self.config.mtu, self.videos.len());
            self.sound = audio.clone().map(|audio| {
                SoundIn::new(audio_ssrc, audio.rate, audio, AacFraming::HBR, &self.config)
            });
            self.events.push_back(Event::Begin(audio, names));
        }
        self.description = Some(Description { video_ssrc, audio_ssrc, ..description.clone() });
        for video in &mut self.videos {
            (video.is_bonded, video.is_repaired_by_reference) =
                (description.is_bonded, description.repairs_by_reference);
        }
    }

    fn expect_key_frames(&mut self, now: Time) {
        let rtt = self.rtt();
        for video in &mut self.videos {
            let number = self.cameras.get(video.track).and_then(|it| it.key_number);
            number.into_iter().for_each(|it| video.on_key_frame_sent(now, it, rtt));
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
            let ends_frame = packet.marker && track == Some(self.cameras.first());
            let urgent =
                !is_sound && (ends_frame || packet.payload_type == rtp::PROBE_PAYLOAD_TYPE);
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
