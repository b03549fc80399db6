//! Assigns SSRCs, sequence numbers and timestamps to the packets of the three RTP streams: video,
//! audio and repair.

use rand::{Rng, RngExt};

use crate::codec::{AudioFormat, SoundFrame, VIDEO_CLOCK, VideoFrame};
use crate::rtcp::{Ntp, SenderReport};
use crate::rtp::{self, FrameTag, Packet};
use crate::units::{Span, Time};

/// If an audio frame was captured more than this after the end of the previous one, there was a
/// gap, and the RTP timestamp jumps over it.
const SOUND_BREAK: Span = Span::ms(15);

/// Where the counters on the wire begin.
#[derive(Clone, Copy, Debug)]
pub struct Numbering {
    /// The video stream's SSRC. Audio and repair use the next two numbers.
    pub ssrc: u32,
    pub sequence: u16,
    pub timestamp: u32,
    pub key_number: u32,
    /// The NTP time at [`Time::ZERO`]. It is read once, so the wall clock's jumps change nothing.
    pub ntp: Ntp,
}

pub struct Streams {
    pub video: Stream,
    pub sound: Stream,
    pub repair: Stream,
    numbering: Numbering,
    /// The timestamp of the next sample of sound, and when it is captured.
    next_sample: Option<(u32, Time)>,
}

pub struct Stream {
    pub ssrc: u32,
    next_sequence: i64,
    packets: u32,
    octets: u32,
}

impl Numbering {
    pub fn random(rng: &mut impl Rng, ntp: Ntp) -> Self {
        // Some receivers misread a sequence number that wraps within the first packets.
        Self {
            ssrc: rng.random(),
            sequence: rng.random_range(0..1 << 15),
            timestamp: rng.random(),
            key_number: 1,
            ntp,
        }
    }
}

impl Streams {
    pub fn new(numbering: Numbering) -> Self {
        let [video, sound, repair] = [0, 1, 2].map(|offset| Stream {
            ssrc: numbering.ssrc.wrapping_add(offset),
            next_sequence: numbering.sequence.into(),
            packets: 0,
            octets: 0,
        });
        Self { video, sound, repair, numbering, next_sample: None }
    }

    pub fn ntp(&self, now: Time) -> Ntp {
        self.numbering.ntp.at(now)
    }

    /// Numbers a frame's payloads. Returns the first packet's unwrapped sequence number, and the packets.
    pub fn video_packets(
        &mut self,
        frame: &VideoFrame,
        payloads: Vec<Vec<u8>>,
        key_number: u32,
    ) -> (i64, Vec<Packet>) {
        let (first, count, timestamp) =
            (self.video.next_sequence, payloads.len(), self.video_timestamp(frame.captured));
        let packets = payloads.into_iter().enumerate().map(|(index, payload)| {
            self.video.number(Packet {
                payload_type: rtp::VIDEO_PAYLOAD_TYPE,
                marker: index + 1 == count,
                timestamp,
                tag: Some(FrameTag { key_number, key: frame.key, index: index as u16 }),
                payload,
                ..Packet::default()
            })
        });
        (first, packets.collect())
    }

    /// The timestamp of the next frame of sound. Frames that are not sent are counted here too.
    pub fn sound_timestamp(&mut self, format: &AudioFormat, frame: &SoundFrame) -> u32 {
        let (mut timestamp, expected) =
            self.next_sample.unwrap_or((self.numbering.timestamp, frame.captured));
        if frame.captured - expected > SOUND_BREAK {
            timestamp =
                timestamp.wrapping_add((frame.captured - expected).ticks(format.rate) as u32);
        }
        let samples = frame.duration.ticks(format.rate) as u32;
        self.next_sample = Some((timestamp.wrapping_add(samples), frame.captured + frame.duration));
        timestamp
    }

    pub fn has_sent_sound(&self) -> bool {
        self.next_sample.is_some()
    }

    pub fn video_report(&self, now: Time) -> SenderReport {
        self.video.report(self.ntp(now), self.video_timestamp(now))
    }

    /// The sender report for audio. It ties the sound card's sample count to our clock, which the
    /// receiver needs for lip sync.
    pub fn sound_report(&self, now: Time, format: &AudioFormat) -> Option<SenderReport> {
        let (timestamp, captured) = self.next_sample?;
        Some(self.sound.report(
            self.ntp(now),
            timestamp.wrapping_add((now - captured).ticks(format.rate) as u32),
        ))
    }

    pub fn video_timestamp(&self, at: Time) -> u32 {
        self.numbering.timestamp.wrapping_add((at - Time::ZERO).ticks(VIDEO_CLOCK) as u32)
    }
}

impl Stream {
    /// Gives a packet this stream's SSRC and next sequence number.
    pub fn number(&mut self, packet: Packet) -> Packet {
        let sequence = self.next_sequence as u16;
        self.next_sequence += 1;
        self.packets = self.packets.wrapping_add(1);
        self.octets = self.octets.wrapping_add(packet.payload.len() as u32);
        Packet { ssrc: self.ssrc, sequence, ..packet }
    }

    pub fn next_sequence(&self) -> i64 {
        self.next_sequence
    }

    fn report(&self, ntp: Ntp, timestamp: u32) -> SenderReport {
        SenderReport { ssrc: self.ssrc, ntp, timestamp, packets: self.packets, octets: self.octets }
    }
}
