//! The pacer, which releases packets in short bursts. Audio goes first and is never held back.

use std::collections::VecDeque;

use super::history::Purpose;
use crate::rtp::Packet;
use crate::units::{Bitrate, Span, Time};

/// The size of a burst. It fits the shallowest common router queues, and makes a packet train that
/// is long enough to measure the link's capacity.
const BURST_BYTES: f64 = 14_000.0;
/// The minimum and maximum duration of a burst at the pacing rate. On a fast link a burst has more
/// bytes, since no timer would wake us soon enough for the next. On a slow link it has fewer, since
/// queues are often sized by time.
const BURST_TIME: (Span, Span) = (Span::ms(5), Span::ms(60));

pub struct Pacer {
    /// The queues in order of priority: audio, retransmissions, and everything else.
    queues: [VecDeque<(Purpose, Packet)>; 3],
    queued_bytes: usize,
    /// When the packets released so far would have finished sending at the pacing rate.
    busy_until: Time,
    resume_at: Time,
}

impl Pacer {
    pub fn new() -> Self {
        Self {
            queues: Default::default(),
            queued_bytes: 0,
            busy_until: Time::LONG_AGO,
            resume_at: Time::LONG_AGO,
        }
    }

    pub fn push(&mut self, purpose: Purpose, packet: Packet) {
        let rank = match purpose {
            Purpose::Sound => 0,
            Purpose::Resend(_) => 1,
            _ => 2,
        };
        self.queued_bytes += packet.payload.len();
        self.queues[rank].push_back((purpose, packet));
    }

    pub fn pop(&mut self, now: Time, pace: Bitrate) -> Option<(Purpose, Packet)> {
        let ranks = if now >= self.resume_at { self.queues.len() } else { 1 };
        let (purpose, packet) = self.queues[..ranks].iter_mut().find_map(VecDeque::pop_front)?;
        self.queued_bytes -= packet.payload.len();
        self.busy_until = self.busy_until.max(now) + pace.time_for(packet.payload.len() as f64);
        let burst = pace.time_for(BURST_BYTES).clamp(BURST_TIME.0, BURST_TIME.1);
        if self.busy_until - now > burst {
            self.resume_at = self.busy_until - burst * 0.5;
        }
        Some((purpose, packet))
    }

    pub fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    pub fn is_empty(&self) -> bool {
        self.queues.iter().all(VecDeque::is_empty)
    }

    pub fn deadline(&self) -> Time {
        if self.is_empty() { Time::NEVER } else { self.resume_at }
    }
}
