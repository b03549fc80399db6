//! The token bucket, with which every rate is limited.

use crate::units::{Span, Time};

/// It counts in time: what is spent takes a while to earn, at whatever rate applies then. It may go
/// into debt.
#[derive(Clone, Copy, Debug)]
pub struct TokenBucket {
    /// The bucket holds what is earned in this time.
    depth: Span,
    /// The time at which all that has been spent will have been earned.
    paid_until: Time,
}

/// A limit on how often a costly thing is done, for each of some owners. With `()` there is one.
pub struct RateLimit<K = ()> {
    interval: Span,
    burst: usize,
    buckets: Vec<(K, TokenBucket)>,
}

impl TokenBucket {
    pub fn new(depth: Span) -> Self {
        Self { depth, paid_until: Time::LONG_AGO }
    }

    pub fn spend(&mut self, now: Time, cost: Span) {
        self.paid_until = self.paid_until.max(now - self.depth) + cost;
    }

    /// When it is out of debt.
    pub fn ready_at(&self) -> Time {
        self.paid_until
    }

    /// Forgives the debt that would last beyond `latest`.
    pub fn forgive(&mut self, latest: Time) {
        self.paid_until = self.paid_until.min(latest);
    }
}

impl<K: Clone + PartialEq> RateLimit<K> {
    pub fn new((uses_a_second, burst): (f64, usize)) -> Self {
        Self { interval: Span::from_secs(1.0 / uses_a_second), burst, buckets: Vec::new() }
    }

    pub fn has_room(&self, now: Time, owner: &K) -> bool {
        self.buckets.iter().all(|(it, bucket)| it != owner || bucket.ready_at() < now)
    }

    /// Counts so many uses unless the owner is over its limit, and returns whether it did.
    pub fn spend(&mut self, now: Time, owner: &K, uses: usize) -> bool {
        let has_room = self.has_room(now, owner);
        if self.buckets.iter().all(|(it, _)| it != owner) {
            self.buckets.push((owner.clone(), TokenBucket::new(self.interval * self.burst as f64)));
        }
        let own = self.buckets.iter_mut().filter(|(it, _)| has_room && it == owner);
        own.for_each(|(_, bucket)| bucket.spend(now, self.interval * uses as f64));
        has_room
    }

    pub fn retain(&mut self, owners: &[K]) {
        self.buckets.retain(|(owner, _)| owners.contains(owner));
    }
}
