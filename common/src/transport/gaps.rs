//! Finds the gaps between a connection's batches in which the bottleneck is idle. A spare packet that is
//! sent in such a gap has left the bottleneck before the next batch comes, and so holds up nothing.

use crate::token_bucket::TokenBucket;
use crate::units::{Span, Time};

/// Spare packets may queue at the bottleneck for this long, since timers are no finer than a millisecond.
const LEAD: Span = Span::ms(2);
/// A batch that is this late has been skipped.
const SKIPPED: Span = Span::ms(10);

pub struct Gaps {
    /// It is out of debt when the bottleneck is done with all that has been sent.
    bottleneck: TokenBucket,
    next_batch: Time,
    /// A packet has waited through a batch. It goes right behind that one even if it is longer than any gap.
    pub is_overdue: bool,
}

impl Gaps {
    pub fn new() -> Self {
        let bottleneck = TokenBucket::new(Span::ZERO);
        Self { bottleneck, next_batch: Time::LONG_AGO, is_overdue: false }
    }

    pub fn expect_batch(&mut self, at: Time) {
        self.next_batch = at;
    }

    /// Takes the time that a packet of any priority needs at the bottleneck.
    pub fn on_sent(&mut self, now: Time, passage: Span) {
        self.bottleneck.spend(now, passage);
    }

    /// When to send a spare packet that needs this time at the bottleneck.
    pub fn next(&self, now: Time, passage: Span) -> Time {
        let idle = self.bottleneck.ready_at().max(now);
        let fits = self.is_overdue || idle + passage <= self.next_batch + LEAD;
        if fits { idle - LEAD } else { (idle - LEAD).max(self.next_batch + SKIPPED) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spare_packet_waits_for_a_gap_that_it_fits() {
        let (mut gaps, at) = (Gaps::new(), |ms| Time::ZERO + Span::ms(ms));
        gaps.expect_batch(at(33));
        gaps.on_sent(at(0), Span::ms(20));
        assert_eq!([10, 20].map(|ms| gaps.next(at(0), Span::ms(ms))), [at(18), at(43)]);
        gaps.is_overdue = true;
        assert_eq!(gaps.next(at(0), Span::ms(20)), at(18));
    }
}
