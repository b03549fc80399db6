//! The pacer, which releases packets by priority, in short bursts.

use std::collections::{BTreeMap, VecDeque};

use super::history::Label;
use crate::token_bucket::TokenBucket;
use crate::units::{Bitrate, Span, Time};

/// The size of a burst. It fits the shallowest common router queues, and makes a packet train that
/// is long enough to measure the link's capacity.
const BURST_BYTES: f64 = 14_000.0;
/// The minimum and maximum duration of a burst at the pacing rate. On a fast link a burst has more
/// bytes, since no timer would wake us soon enough for the next. On a slow link it has fewer, since
/// queues are often sized by time.
const BURST_TIME: (Span, Span) = (Span::ms(5), Span::ms(60));

/// A packet that waits to be sent.
pub struct Parcel<P> {
    pub label: Label,
    pub priority: Priority,
    /// It is dropped if it has not left by then.
    pub deadline: Time,
    pub bytes: usize,
    pub payload: P,
}

/// From the first to the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// It is never held back, and goes on two paths where there are two.
    Urgent,
    /// Of these, the lower ranks go first.
    Paced(u8),
}

pub struct Pacer<P> {
    /// No queue is empty.
    queues: BTreeMap<Priority, VecDeque<Parcel<P>>>,
    queued_bytes: usize,
    bucket: TokenBucket,
    resume_at: Time,
}

impl<P> Pacer<P> {
    pub fn new() -> Self {
        let bucket = TokenBucket::new(Span::ZERO);
        Self { queues: BTreeMap::new(), queued_bytes: 0, bucket, resume_at: Time::LONG_AGO }
    }

    pub fn push(&mut self, parcel: Parcel<P>) {
        self.queued_bytes += parcel.bytes;
        self.queues.entry(parcel.priority).or_default().push_back(parcel);
    }

    pub fn pop(&mut self, now: Time, pace: Bitrate) -> Option<Parcel<P>> {
        let parcel = std::iter::from_fn(|| self.take_first(now)).find(|it| now <= it.deadline)?;
        self.bucket.spend(now, pace.time_for(parcel.bytes as f64));
        let burst = pace.time_for(BURST_BYTES).clamp(BURST_TIME.0, BURST_TIME.1);
        if self.bucket.ready_at() - now > burst {
            self.resume_at = self.bucket.ready_at() - burst * 0.5;
        }
        Some(parcel)
    }

    pub fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    pub fn deadline(&self) -> Time {
        if self.is_empty() { Time::NEVER } else { self.resume_at }
    }

    fn take_first(&mut self, now: Time) -> Option<Parcel<P>> {
        let first = self.queues.first_entry();
        let mut queue =
            first.filter(|it| *it.key() == Priority::Urgent || now >= self.resume_at)?;
        let parcel = queue.get_mut().pop_front()?;
        if queue.get().is_empty() {
            queue.remove();
        }
        self.queued_bytes -= parcel.bytes;
        Some(parcel)
    }
}
