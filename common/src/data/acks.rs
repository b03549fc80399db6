//! Notes which of the peer's packets have arrived, and decides when to acknowledge them.

use super::wire::{Ack, CLOCK};
use crate::units::{Span, Time};
use crate::wrap::unwrap32;

/// A steady trickle of messages is acknowledged at most this often, to spare the link.
const MAX_ACK_DELAY: Span = Span::ms(40);
/// This many bytes are acknowledged at once, since the peer's congestion window may wait for them.
/// Each packet counts as at least `MIN_PACKET_BYTES`, so that an [`Ack`] never overflows.
const PROMPT_BYTES: usize = 2000;
const MIN_PACKET_BYTES: usize = 200;

pub struct Acks {
    highest: i64,
    highest_arrived: Time,
    arrived: u64,
    unacknowledged_bytes: usize,
    last_sent: Time,
}

impl Acks {
    pub fn new() -> Self {
        let never = Time::LONG_AGO;
        Self {
            highest: 0,
            highest_arrived: never,
            arrived: 0,
            unacknowledged_bytes: 0,
            last_sent: never,
        }
    }

    pub fn on_packet(&mut self, arrived: Time, number: u32, bytes: usize) {
        let lead = unwrap32(number, self.highest) - self.highest;
        let shift = lead.unsigned_abs() as u32;
        if lead > 0 {
            self.arrived = self.arrived.unbounded_shl(shift) | 1;
            (self.highest, self.highest_arrived) = (self.highest + lead, arrived);
        } else {
            self.arrived |= 1u64.unbounded_shl(shift);
        }
        // After a gap, the peer must learn of the loss at once.
        self.unacknowledged_bytes +=
            if lead > 1 { PROMPT_BYTES } else { bytes.max(MIN_PACKET_BYTES) };
    }

    pub fn deadline(&self) -> Time {
        match self.unacknowledged_bytes {
            0 => Time::NEVER,
            1..PROMPT_BYTES => self.last_sent + MAX_ACK_DELAY,
            _ => Time::LONG_AGO,
        }
    }

    /// The acknowledgement for a packet that is sent now.
    pub fn take(&mut self, now: Time) -> Ack {
        (self.unacknowledged_bytes, self.last_sent) = (0, now);
        let held = (now - self.highest_arrived).ticks(CLOCK).clamp(0, u16::MAX.into()) as u16;
        Ack { highest: self.highest as u32, arrived: self.arrived, held }
    }
}
