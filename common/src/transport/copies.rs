//! Judges whether copies on another path are of use. Behind one bottleneck a copy never overtakes its
//! original, and would only take the picture's room and that of other flows.

use crate::units::{Span, Time};

/// Copies are of use while this share of the recent ones arrive first. Random loss alone stays below it.
const WINNING_SHARE: f64 = 0.2;
/// The weight of each copy in that share. One stall of a few frames is enough to reach it.
const GAIN: f64 = 0.03;
/// They then count as useful for this long, which spans the calm between a mobile link's stalls.
const MEMORY: Span = Span::secs(10);

pub struct CopyRecord {
    share: f64,
    last_useful: Time,
}

impl CopyRecord {
    pub fn new(now: Time) -> Self {
        Self { share: 0.0, last_useful: now }
    }

    /// A packet that was on two paths has arrived.
    pub fn on_arrival(&mut self, now: Time, copy_was_first: bool) {
        self.share += (f64::from(copy_was_first) - self.share) * GAIN;
        if self.share > WINNING_SHARE {
            self.last_useful = now;
        }
    }

    pub fn are_useful(&self, now: Time) -> bool {
        now - self.last_useful < MEMORY
    }
}
