//! Packs audio frames into RTP packets, leaves out most frames of a pause (discontinuous
//! transmission, DTX), and schedules redundant copies.
//!
//! All of it is plain RTP that any receiver of protocol version 1 plays: a packet may hold several
//! frames, a pause is a jump in the timestamps, and a copy repeats a timestamp.

use std::collections::VecDeque;

use super::sound_rate::SoundPlan;
use crate::codec::{AudioFormat, Level, SoundFrame};
use crate::payload::audio::{can_follow, packetize};
use crate::rtp::{self, Packet};
use crate::units::{Span, Time};

/// During a pause, one frame is sent at this interval. It keeps the receiver's delay estimate
/// fresh, and sets the level of its comfort noise.
const PAUSE_INTERVAL: Span = Span::ms(200);
/// The time between a packet and each redundant copy. It is short, so that the receiver needs no
/// longer jitter buffer for the copies.
const COPY_SPACING: Span = Span::ms(2);
/// The maximum framing overhead in bytes of each frame, and also of the payload's own header.
const FRAMING_BYTES: usize = 2;

pub struct SoundPacker {
    format: AudioFormat,
    pub max_payload: usize,
    sends_pauses: bool,
    /// The frames of the next packet, each with its timestamp.
    waiting: Vec<(u32, SoundFrame)>,
    /// The timestamp that follows the last frame that was taken.
    next_timestamp: Option<u32>,
    /// Whether the first waiting frame comes after a gap.
    after_gap: bool,
    /// During a pause, the capture time of the last frame that was sent.
    pause_frame: Option<Time>,
    /// Packets and copies, by when they are to leave.
    ready: VecDeque<(Time, Packet)>,
}

impl SoundPacker {
    pub fn new(format: AudioFormat, max_payload: usize, sends_pauses: bool) -> Self {
        Self {
            format,
            max_payload,
            sends_pauses,
            waiting: Vec::new(),
            next_timestamp: None,
            after_gap: false,
            pause_frame: None,
            ready: VecDeque::new(),
        }
    }

    pub fn push(&mut self, now: Time, timestamp: u32, frame: &SoundFrame, plan: SoundPlan) {
        // Unless the link is narrow, audible background sound is sent too, since it may be what the
        // user is listening for.
        let is_pause = |level: Level| !level.voice && (plan.narrow || level.is_inaudible());
        let pause = !self.sends_pauses && frame.level.is_some_and(is_pause);
        if pause && self.pause_frame.is_some_and(|last| frame.captured - last < PAUSE_INTERVAL) {
            return;
        }
        self.pause_frame = pause.then_some(frame.captured);
        let samples = frame.duration.ticks(self.format.rate) as u32;
        let expected = self.next_timestamp.replace(timestamp.wrapping_add(samples));
        let after_gap = expected.is_some_and(|expected| expected != timestamp);
        if pause || after_gap || !self.has_room_for(frame) {
            self.flush(now, plan.copies);
        }
        self.after_gap |= after_gap;
        self.waiting.push((timestamp, frame.clone()));
        if pause {
            self.flush(now, 0);
        } else if frame.duration * self.waiting.len() as f64 >= plan.packet_time {
            self.flush(now, plan.copies);
        }
    }

    /// The next packet that is due. It has yet to be given its SSRC and sequence number.
    pub fn pop(&mut self, now: Time) -> Option<Packet> {
        self.ready.front().filter(|(due, _)| now >= *due)?;
        self.ready.pop_front().map(|(_, packet)| packet)
    }

    pub fn deadline(&self) -> Time {
        self.ready.front().map_or(Time::NEVER, |(due, _)| *due)
    }

    fn has_room_for(&self, frame: &SoundFrame) -> bool {
        let frames = self.waiting.iter().map(|(_, frame)| frame).chain([frame]);
        let bytes: usize = frames.map(|frame| FRAMING_BYTES + frame.data.len()).sum();
        self.waiting.last().is_some_and(|(_, last)| {
            FRAMING_BYTES + bytes <= self.max_payload
                && can_follow(self.format.codec, &last.data, &frame.data)
        })
    }

    fn flush(&mut self, now: Time, copies: usize) {
        let waiting = std::mem::take(&mut self.waiting);
        let Some(&(timestamp, _)) = waiting.first() else { return };
        let frames: Vec<&[u8]> = waiting.iter().map(|(_, frame)| &frame.data[..]).collect();
        let levels = waiting.iter().filter_map(|(_, frame)| frame.level);
        let packet = Packet {
            payload_type: rtp::audio_payload_type(self.format.codec),
            // For AAC, RFC 3640 sets the marker bit on every packet of whole frames. The other
            // codecs set it on the first packet after a gap.
            marker: std::mem::take(&mut self.after_gap) || !self.format.config.is_empty(),
            timestamp,
            level: levels.min_by_key(|level| (!level.voice, level.attenuation)),
            payload: packetize(self.format.codec, &frames),
            ..Packet::default()
        };
        for copy in 0..=copies {
            let due = now + COPY_SPACING * copy as f64;
            let place = self.ready.partition_point(|(other, _)| *other <= due);
            self.ready.insert(place, (due, packet.clone()));
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::codec::AudioCodec;

    use super::*;

    const SPEECH: Level = Level { attenuation: 20, voice: true };
    const HUM: Level = Level { attenuation: 50, voice: false };
    const SILENCE: Level = Level { attenuation: 80, voice: false };

    /// For each packet made of 20 ms GSM frames: its first frame, and how many it holds.
    fn packets(levels: &[Level], plan: SoundPlan, sends_pauses: bool) -> Vec<(u32, usize)> {
        let mut packer = SoundPacker::new(AudioFormat::plain(AudioCodec::Gsm), 120, sends_pauses);
        for (number, level) in (0..).zip(levels) {
            let (captured, duration) = (Time::ZERO + Span::ms(20 * number), Span::ms(20));
            let frame = SoundFrame { captured, duration, level: Some(*level), data: vec![0; 33] };
            packer.push(captured, 160 * number as u32, &frame, plan);
        }
        let all = std::iter::from_fn(|| packer.pop(Time::NEVER));
        all.map(|packet| (packet.timestamp / 160, packet.payload.len() / 33)).collect()
    }

    #[test]
    fn a_pause_flushes_the_speech_before_it_and_then_sends_five_frames_a_second() {
        let plan = SoundPlan { packet_time: Span::ms(40), copies: 1, narrow: true, version: 0 };
        let levels = [[SPEECH; 3].as_slice(), &[HUM; 15], &[SPEECH; 2]].concat();
        assert_eq!(
            packets(&levels, plan, false),
            [(0, 2), (0, 2), (2, 1), (3, 1), (2, 1), (13, 1), (18, 2), (18, 2)]
        );
    }

    #[test]
    fn a_link_with_room_carries_a_hum_and_carries_silence_if_asked() {
        let count = |level, asked| packets(&[level; 50], SoundPlan::default(), asked).len();
        assert_eq!([count(HUM, false), count(SILENCE, false), count(SILENCE, true)], [50, 5, 50]);
    }

    #[test]
    fn a_packet_never_outgrows_its_limit() {
        let plan = SoundPlan { packet_time: Span::secs(1), ..SoundPlan::default() };
        assert_eq!(packets(&[SPEECH; 7], plan, false), [(0, 3), (3, 3)]);
    }
}
