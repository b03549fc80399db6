//! A rate limiter for costly operations.

use crate::units::{Span, Time};

/// A token bucket.
#[derive(Clone, Copy)]
pub struct Allowance {
    /// The time that it takes to earn one token. `saved` is the bucket's size, as a time.
    interval: Span,
    saved: Span,
    /// The time at which all the tokens spent so far will have been earned.
    earned: Time,
}

/// A token bucket for each of some owners.
pub struct Allowances<K> {
    fresh: Allowance,
    all: Vec<(K, Allowance)>,
}

impl<K: Clone + PartialEq> Allowances<K> {
    pub fn new(fresh: Allowance) -> Self {
        Self { fresh, all: Vec::new() }
    }

    pub fn of(&mut self, owner: &K) -> &mut Allowance {
        let place = self.all.iter().position(|(it, _)| it == owner).unwrap_or_else(|| {
            self.all.push((owner.clone(), self.fresh));
            self.all.len() - 1
        });
        &mut self.all[place].1
    }

    pub fn has_room(&self, now: Time, owner: &K) -> bool {
        self.all.iter().all(|(it, allowance)| it != owner || allowance.has_room(now))
    }

    pub fn retain(&mut self, owners: &[K]) {
        self.all.retain(|(owner, _)| owners.contains(owner));
    }
}

impl Allowance {
    pub fn new(uses_a_second: f64, burst: usize) -> Self {
        let interval = Span::from_secs(1.0 / uses_a_second);
        Self { interval, saved: interval * burst as f64, earned: Time::LONG_AGO }
    }

    pub fn has_room(&self, now: Time) -> bool {
        self.earned < now
    }

    /// Spends `uses` tokens unless the bucket is empty, and returns whether it did. The bucket may
    /// go into debt.
    pub fn spend(&mut self, now: Time, uses: usize) -> bool {
        let room = self.has_room(now);
        if room {
            self.earned = self.earned.max(now - self.saved) + self.interval * uses as f64;
        }
        room
    }
}
