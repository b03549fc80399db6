//! The pacer, which releases packets by priority, in short bursts.

use std::collections::{BTreeMap, VecDeque};

use super::gaps::Gaps;
use super::history::{Label, TrackId};
use crate::token_bucket::TokenBucket;
use crate::units::{Bitrate, Span, Time};

/// The size of a burst. It fits the shallowest common router queues, and makes a packet train that
/// is long enough to measure the link's capacity.
const BURST_BYTES: f64 = 14_000.0;
/// The minimum and maximum duration of a burst at the pacing rate. On a fast link a burst has more
/// bytes, since no timer would wake us soon enough for the next. On a slow link it has fewer, since
/// queues are often sized by time.
const BURST_TIME: (Span, Span) = (Span::ms(5), Span::ms(60));

/// About what RTP, encryption, UDP and IP add to a payload.
const HEADER_BYTES: usize = 100;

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
    /// The same, but these leave only in the gaps between the batches of the others.
    Spare(u8),
}

/// The rates at which packets leave.
#[derive(Clone, Copy)]
pub struct Pace {
    pub bursts: Bitrate,
    pub bottleneck: Bitrate,
    /// The congestion window has room for spare packets.
    pub takes_spare: bool,
}

pub struct Pacer<P> {
    /// No queue is empty.
    queues: BTreeMap<Priority, VecDeque<Parcel<P>>>,
    /// Without the spare packets, which hold up no others.
    queued_bytes: usize,
    bucket: TokenBucket,
    resume_at: Time,
    gaps: Gaps,
    next_gap: Time,
}

impl Pace {
    /// The time that a packet with this payload needs at the bottleneck.
    fn passage(self, bytes: usize) -> Span {
        self.bottleneck.time_for((bytes + HEADER_BYTES) as f64)
    }
}

impl Priority {
    fn is_spare(self) -> bool {
        matches!(self, Self::Spare(_))
    }
}

impl<P> Pacer<P> {
    pub fn new() -> Self {
        Self {
            queues: BTreeMap::new(),
            queued_bytes: 0,
            bucket: TokenBucket::new(Span::ZERO),
            resume_at: Time::LONG_AGO,
            gaps: Gaps::new(),
            next_gap: Time::LONG_AGO,
        }
    }

    pub fn push(&mut self, parcel: Parcel<P>) {
        match parcel.priority {
            Priority::Spare(_) => self.next_gap = Time::LONG_AGO,
            _ => self.queued_bytes += parcel.bytes,
        }
        self.queues.entry(parcel.priority).or_default().push_back(parcel);
    }

    pub fn pop(&mut self, now: Time, pace: Pace) -> Option<Parcel<P>> {
        let mut due = std::iter::from_fn(|| self.take_first(now, pace));
        let parcel = due.find(|it| now <= it.deadline)?;
        self.gaps.on_sent(now, parcel.bytes, pace.passage(parcel.bytes));
        self.gaps.is_overdue &= !parcel.priority.is_spare();
        self.bucket.spend(now, pace.bursts.time_for(parcel.bytes as f64));
        let burst = pace.bursts.time_for(BURST_BYTES).clamp(BURST_TIME.0, BURST_TIME.1);
        if self.bucket.ready_at() - now > burst {
            self.resume_at = self.bucket.ready_at() - burst * 0.5;
        }
        Some(parcel)
    }

    /// A batch has been pushed, and the next will be at this time.
    pub fn expect_batch(&mut self, at: Time) {
        self.gaps.expect_batch(at);
        self.gaps.is_overdue = self.queues.last_key_value().is_some_and(|(it, _)| it.is_spare());
    }

    /// A track's spare packets are to be paced from now on, with the same ranks.
    pub fn promote(&mut self, track: TrackId) {
        for mut parcel in self.queues.split_off(&Priority::Spare(0)).into_values().flatten() {
            if let (Priority::Spare(rank), true) = (parcel.priority, parcel.label.track == track) {
                parcel.priority = Priority::Paced(rank);
            }
            self.push(parcel);
        }
    }

    pub fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    /// Whether nothing waits, apart from spare packets.
    pub fn is_idle(&self) -> bool {
        self.queues.first_key_value().is_none_or(|(first, _)| first.is_spare())
    }

    pub fn deadline(&self) -> Time {
        match self.queues.first_key_value() {
            Some((Priority::Spare(_), _)) => self.next_gap,
            Some(_) => self.resume_at,
            None => Time::NEVER,
        }
    }

    fn take_first(&mut self, now: Time, pace: Pace) -> Option<Parcel<P>> {
        let mut queue = self.queues.first_entry()?;
        let bytes = queue.get().front()?.bytes;
        let due = match queue.key() {
            Priority::Urgent => now,
            Priority::Paced(_) => self.resume_at,
            Priority::Spare(_) => {
                let gap = self.gaps.next(now, pace.passage(bytes));
                // Only feedback makes room in the window, and the caller polls after that.
                self.next_gap = if pace.takes_spare { gap } else { Time::NEVER };
                self.next_gap
            }
        };
        let parcel = (now >= due).then(|| queue.get_mut().pop_front())??;
        if queue.get().is_empty() {
            queue.remove();
        }
        self.queued_bytes -= if parcel.priority.is_spare() { 0 } else { bytes };
        Some(parcel)
    }
}
