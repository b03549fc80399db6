//! Estimates the path's queueing delay and its bottleneck bandwidth (the "capacity") from packet
//! arrival times.

use crate::transport::history::{PacketOutcome, PacketStatus};
use crate::transport::tuning::Tuning;
use crate::units::{Bitrate, Span, Time};
use crate::window::RecentMin;

/// The minimum one-way delay within this window is the base delay, that of the path with no queue.
/// A clock drift of 1000 ppm adds an error of 10 ms over the window.
const BASE_WINDOW: Span = Span::secs(10);
/// The window for the base delay while a competing flow keeps the queue full.
const LONG_BASE_WINDOW: Span = Span::secs(120);
/// Packets sent closer together than this form a train.
const TRAIN_GAP: Span = Span::micros(500);
/// The minimum duration that a rate is computed over. Arrival times have a resolution of about a
/// millisecond, so a train that passes faster gives only a lower bound on the capacity.
const TIMING_GRAIN: Span = Span::micros(500);
/// The minimum number of bytes that a rate estimate needs.
const MIN_MEASURED_BYTES: f64 = 1500.0;

pub struct PathEstimate {
    tuning: Tuning,
    base: RecentMin,
    /// The standing queue: the minimum queueing delay of recent packets. Taking the minimum leaves
    /// out the time that a frame's packets wait behind each other.
    standing: RecentMin,
    /// For each kind of feedback: when the last packet with a known time was sent and arrived.
    previous: [Option<(Time, Time)>; 2],
    /// The bytes that have arrived since at unknown times, and when the first of them was sent.
    untimed: Option<(f64, Time)>,
    last_sent: Time,
    /// The arrival rate of packets that were sent back to back, which gives the capacity.
    trains: Throughput,
    /// The arrival rate of packets that queued behind another of ours, possibly with other flows'
    /// packets in between.
    backlog: Throughput,
    /// The mean difference between the arrival gaps within trains and the gaps that the capacity
    /// predicts.
    unevenness: Span,
}

/// A rate estimate: a sum of bytes divided by a sum of arrival gaps. Both sums decay exponentially.
#[derive(Default)]
struct Throughput {
    bytes: f64,
    time: Span,
    updated: Time,
    /// `None` until enough bytes have been measured. The estimate never expires.
    rate: Option<Bitrate>,
}

impl PathEstimate {
    pub fn new(tuning: Tuning) -> Self {
        Self {
            tuning,
            base: RecentMin::new(BASE_WINDOW),
            standing: RecentMin::new(tuning.standing_window),
            previous: [None; 2],
            untimed: None,
            last_sent: Time::LONG_AGO,
            trains: Throughput::default(),
            backlog: Throughput::default(),
            unevenness: Span::ZERO,
        }
    }

    /// Records an outcome, and returns the packet's queueing delay if it arrived. Outcomes must be
    /// given in the order of sending.
    pub fn observe(&mut self, outcome: &PacketOutcome) -> Option<Span> {
        let (sent, bytes) = (outcome.sent, outcome.bytes as f64);
        let previous = &mut self.previous[outcome.feedback as usize];
        if let PacketStatus::Delivered(_) = outcome.status {
            self.untimed.get_or_insert((0.0, sent)).0 += bytes;
            return None;
        }
        let (untimed, first_sent) = self.untimed.take().unwrap_or((0.0, sent));
        let PacketStatus::Arrived(arrived) = outcome.status else {
            *previous = None;
            return None;
        };
        let mut previous = previous.replace((sent, arrived));
        self.last_sent = sent;
        let base = self.base.push(sent, arrived - sent);
        // One acknowledgement may cover a whole train. Its head arrived no sooner than the base delay allows.
        if untimed > 0.0 && sent - first_sent < TRAIN_GAP {
            previous = Some((sent, previous.map_or(Time::LONG_AGO, |it| it.1).max(sent + base)));
        }
        if let Some((sent_before, arrived_before)) = previous {
            let (gap, bytes) = (arrived - arrived_before, bytes + untimed);
            let in_train = sent - sent_before < TRAIN_GAP;
            if in_train {
                let even = self.capacity().map_or(gap, |capacity| capacity.time_for(bytes));
                self.unevenness += ((gap - even).abs().min(Span::ms(50)) - self.unevenness) * 0.02;
                self.trains.add(sent, bytes, gap, &self.tuning);
            }
            if in_train || sent + base < arrived_before {
                self.backlog.add(sent, bytes, gap, &self.tuning);
            }
        }
        let queued = arrived - sent - base;
        let own_passage = self.capacity().map_or(Span::ZERO, |capacity| capacity.time_for(bytes));
        self.standing.push(sent, (queued - own_passage).max(Span::ZERO));
        Some(queued)
    }

    pub fn queue(&self) -> Span {
        self.standing.get().unwrap_or_default()
    }

    /// The capacity, unless frames have lately been too small to form trains.
    pub fn fresh_capacity(&self) -> Option<Bitrate> {
        self.capacity()
            .filter(|_| self.last_sent - self.trains.updated < self.tuning.stale_capacity)
    }

    /// How irregularly the packets of a train arrive. This is near zero on a wired link, and some
    /// milliseconds on a radio link that sends in bursts.
    pub fn unevenness(&self) -> Span {
        self.unevenness
    }

    /// The bandwidth estimate: the bottleneck's whole rate, including what other flows use.
    pub fn capacity(&self) -> Option<Bitrate> {
        self.trains.rate
    }

    /// The rate at which our queued packets drain.
    pub fn drain(&self) -> Option<Bitrate> {
        self.backlog.rate
    }

    /// Forgets the base delay after a change of route, so that the current delay becomes the new
    /// base.
    pub fn rebase(&mut self) {
        self.base.clear();
        self.standing.clear();
    }

    pub fn remember_base_longer(&mut self, longer: bool) {
        self.base.set_length(if longer { LONG_BASE_WINDOW } else { BASE_WINDOW });
    }
}

impl Throughput {
    fn add(&mut self, at: Time, bytes: f64, took: Span, tuning: &Tuning) {
        let longest =
            self.rate.map_or(Span::secs(1), |rate| rate.time_for(bytes) * tuning.gap_multiple);
        let longest = longest.max(tuning.longest_gap);
        let age = (at - self.updated).clamp(Span::ZERO, tuning.capacity_memory * 2.0);
        let kept = (-(age / tuning.capacity_memory)).exp();
        self.bytes = self.bytes * kept + bytes;
        self.time = self.time * kept + took.clamp(-longest, longest);
        self.updated = at;
        let measured = Bitrate::of(self.bytes, self.time.max(TIMING_GRAIN));
        self.rate = match self.rate {
            // A few small packets that came at once show only that the link is at least so fast.
            Some(before) if self.time < TIMING_GRAIN => Some(measured.max(before)),
            Some(_) => Some(measured),
            None => (self.bytes >= MIN_MEASURED_BYTES).then_some(measured),
        };
    }
}
