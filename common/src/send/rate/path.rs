//! What arrival times tell about the path: its queue, and its bottleneck's rate.

use crate::send::history::{PacketOutcome, PacketStatus};
use crate::send::tuning::Tuning;
use crate::units::{Bitrate, Span, Time};
use crate::window::RecentMin;

/// The least transit time within this is the empty path's. Clocks 1000 ppm apart add 10 ms to it.
const BASE_WINDOW: Span = Span::secs(10);
/// The same while another flow keeps the queue full.
const LONG_BASE_WINDOW: Span = Span::secs(120);
/// Packets sent closer together than this form a train.
const TRAIN_GAP: Span = Span::micros(500);
/// Arrival times count milliseconds, so a train that passes faster tells only a lower bound.
const TIMING_GRAIN: Span = Span::micros(500);
/// Less than this is too little to judge a rate by.
const MIN_MEASURED_BYTES: f64 = 1500.0;

pub struct Path {
    tuning: Tuning,
    base: RecentMin,
    /// The least queueing of the last frames, which leaves out their wait behind themselves.
    standing: RecentMin,
    previous: Option<(Time, Time)>,
    last_sent: Time,
    /// Packets that left right behind another.
    trains: Throughput,
    /// Packets that waited behind another of ours, whatever else came between.
    backlog: Throughput,
    /// How far the gaps within trains stray from the capacity's.
    unevenness: Span,
}

/// Bytes over the time that they took, both fading with age.
#[derive(Default)]
struct Throughput {
    bytes: f64,
    time: Span,
    updated: Time,
    /// Once there is a rate, it stands until the next measurement.
    is_known: bool,
}

impl Path {
    pub fn new(tuning: Tuning) -> Self {
        Self {
            tuning,
            base: RecentMin::new(BASE_WINDOW),
            standing: RecentMin::new(tuning.standing_window),
            previous: None,
            last_sent: Time::LONG_AGO,
            trains: Throughput::default(),
            backlog: Throughput::default(),
            unevenness: Span::ZERO,
        }
    }

    /// Takes outcomes in the order of sending. Returns how long the packet queued.
    pub fn observe(&mut self, outcome: &PacketOutcome) -> Option<Span> {
        let PacketStatus::Arrived(arrived) = outcome.status else {
            self.previous = None;
            return None;
        };
        let (sent, bytes) = (outcome.sent, outcome.bytes as f64);
        self.last_sent = sent;
        let base = self.base.push(sent, arrived - sent);
        if let Some((sent_before, arrived_before)) = self.previous.replace((sent, arrived)) {
            let gap = arrived - arrived_before;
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

    /// Near zero on a wire, and some milliseconds on a radio that sends in bursts.
    pub fn unevenness(&self) -> Span {
        self.unevenness
    }

    /// The bottleneck's whole rate, whoever else uses it.
    pub fn capacity(&self) -> Option<Bitrate> {
        self.trains.rate()
    }

    /// The rate at which our queued packets drain.
    pub fn drain(&self) -> Option<Bitrate> {
        self.backlog.rate()
    }

    /// Takes the present delay for the empty path's, after a change of route.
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
            self.rate().map_or(Span::secs(1), |rate| rate.time_for(bytes) * tuning.gap_multiple);
        let longest = longest.max(tuning.longest_gap);
        let age = (at - self.updated).clamp(Span::ZERO, tuning.capacity_memory * 2.0);
        let kept = (-(age / tuning.capacity_memory)).exp();
        self.bytes = self.bytes * kept + bytes;
        self.time = self.time * kept + took.clamp(-longest, longest);
        self.updated = at;
        self.is_known |= self.bytes >= MIN_MEASURED_BYTES;
    }

    fn rate(&self) -> Option<Bitrate> {
        self.is_known.then(|| Bitrate::of(self.bytes, self.time.max(TIMING_GRAIN)))
    }
}
