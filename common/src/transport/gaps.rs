//! Finds the gaps between a connection's batches in which the bottleneck is idle. A spare packet that is
//! sent in such a gap has left the bottleneck before the next batch comes, and so holds up nothing.

use crate::token_bucket::TokenBucket;
use crate::units::{Span, Time};

/// Spare packets may queue at the bottleneck for this long, since timers are no finer than a millisecond.
const LEAD: Span = Span::ms(1);
/// A batch that is this late has been skipped.
const SKIPPED: Span = Span::ms(10);
/// Only packets that are sent back to back measure the bottleneck's rate. If the batches are too small for
/// that, spare packets make such a train this often.
const TRAIN_INTERVAL: Span = Span::ms(200);
const TRAIN_PACKET_BYTES: usize = 500;

pub struct Gaps {
    /// It is out of debt when the bottleneck is done with all that has been sent.
    bottleneck: TokenBucket,
    next_batch: Time,
    /// When the last long packet was sent, and when the last two were sent together.
    last_long: Time,
    last_train: Time,
    /// A packet has waited through a batch. It goes right behind that one even if it is longer than any gap.
    pub is_overdue: bool,
}

impl Gaps {
    pub fn new() -> Self {
        let (bottleneck, never) = (TokenBucket::new(Span::ZERO), Time::LONG_AGO);
        Self {
            bottleneck,
            next_batch: never,
            last_long: never,
            last_train: never,
            is_overdue: false,
        }
    }

    pub fn expect_batch(&mut self, at: Time) {
        self.next_batch = at;
    }

    /// Takes a packet of any priority, with the time that it needs at the bottleneck.
    pub fn on_sent(&mut self, now: Time, bytes: usize, passage: Span) {
        self.bottleneck.spend(now, passage);
        if bytes >= TRAIN_PACKET_BYTES && std::mem::replace(&mut self.last_long, now) == now {
            self.last_train = now;
        }
    }

    /// When to send a spare packet that needs this time at the bottleneck.
    pub fn next(&self, now: Time, passage: Span) -> Time {
        let idle = self.bottleneck.ready_at().max(now);
        let fits = self.is_overdue || idle + passage <= self.next_batch;
        let makes_train = self.last_long == now && now - self.last_train >= TRAIN_INTERVAL;
        let due = if makes_train { now } else { idle - LEAD };
        if fits { due } else { due.max(self.next_batch + SKIPPED) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spare_packet_waits_for_a_gap_that_it_fits() {
        let (mut gaps, at) = (Gaps::new(), |ms| Time::ZERO + Span::ms(ms));
        gaps.expect_batch(at(33));
        (0..2).for_each(|_| gaps.on_sent(at(0), 1200, Span::ms(10)));
        assert_eq!([10, 20].map(|ms| gaps.next(at(0), Span::ms(ms))), [at(19), at(43)]);
        gaps.is_overdue = true;
        assert_eq!(gaps.next(at(0), Span::ms(20)), at(19));
    }
}
