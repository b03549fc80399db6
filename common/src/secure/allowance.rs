//! Limits how often something costly is done.

use crate::units::{Span, Time};

/// A token bucket.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    /// The time in which one use is earned, and the most unused time that is saved up.
    interval: Span,
    saved: Span,
    /// When the uses so far will have been earned.
    earned: Time,
}

impl Allowance {
    pub fn new(uses_a_second: f64, burst: usize) -> Self {
        let interval = Span::from_secs(1.0 / uses_a_second);
        Self { interval, saved: interval * burst as f64, earned: Time::LONG_AGO }
    }

    pub fn has_room(&self, now: Time) -> bool {
        self.earned < now
    }

    /// Returns whether there was room. The last uses may overdraw it.
    pub fn spend(&mut self, now: Time, uses: usize) -> bool {
        let room = self.has_room(now);
        if room {
            self.earned = self.earned.max(now - self.saved) + self.interval * uses as f64;
        }
        room
    }
}
