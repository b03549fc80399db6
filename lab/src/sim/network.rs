//! An emulated network path with a bottleneck queue, delay, jitter, loss and outages. It models
//! everything that `scripts/bench/link.py` does, and more.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use nowcam_common::units::{Bitrate, Span, Time};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const TRACE_SLOT_BYTES: usize = 1500;
const QUEUE_PACKETS: usize = 256;
/// The size of the policer's token bucket, as a time at the policed rate.
const POLICER_BURST: Span = Span::ms(200);

/// The properties of a path. The capacity, queue and policer apply only in the media's direction.
/// Delay, jitter, loss, outages and stalls apply in both directions.
#[derive(Clone, Debug)]
pub struct Link {
    pub one_way: Span,
    /// The maximum of a uniformly random extra delay for each packet. It can reorder packets.
    pub jitter: Span,
    /// The mean of an exponentially distributed extra delay for each packet. Later packets wait
    /// behind a delayed one, so it does not reorder them.
    pub ordered_jitter: Span,
    pub loss: f64,
    /// The mean number of packets lost in a row.
    pub burst: f64,
    /// The capacity schedule. Each entry is a start time and the capacity from then on.
    pub steps: Vec<(Time, Bitrate)>,
    /// A capacity trace, which replaces `steps` from the trace's start time.
    pub trace: Option<Trace>,
    /// The length of the drop-tail queue, as the time to drain it at the current capacity. With a
    /// trace, only the number of queued packets is limited.
    pub queue: Span,
    /// The rate of a token bucket policer. Traffic above it is dropped at once, and not queued.
    pub policer: Option<Bitrate>,
    /// A period during which all packets are lost.
    pub outage: Option<Range<Time>>,
    /// A period during which all packets are held. They are released together at its end.
    pub stall: Option<Range<Time>>,
    /// The capacity of the other direction, which has a queue without limit. `None` is no bottleneck.
    pub back_rate: Option<Bitrate>,
    /// Larger packets are dropped without a word, in both directions. It counts the IP header.
    pub mtu: usize,
    /// The fraction of feedback packets that are lost, in addition to `loss`.
    pub feedback_loss: f64,
    /// A schedule of extra delay in the media's direction. Each entry applies to packets sent from
    /// its time on.
    pub extra_delay: Arc<[(Time, Span)]>,
}

/// A capacity trace in mahimahi's format: the times at which 1500 bytes may leave.
#[derive(Clone, Debug)]
pub struct Trace {
    pub slots: Arc<[Span]>,
    pub starts: Time,
    pub from: Span,
}

pub struct Network {
    pub link: Link,
    rng: StdRng,
    /// When each queued packet leaves, and its size.
    queue: VecDeque<(Time, usize)>,
    slot: (usize, usize),
    /// When the policer's bucket is full again.
    refilled: Time,
    back_busy_until: Time,
    losing: [bool; 2],
    last_arrival: [Time; 2],
}

impl Link {
    pub fn new(one_way_ms: i64, kbps: f64) -> Self {
        Self {
            one_way: Span::ms(one_way_ms),
            jitter: Span::ZERO,
            ordered_jitter: Span::ZERO,
            loss: 0.0,
            burst: 1.0,
            steps: vec![(Time::ZERO, Bitrate::kbps(kbps))],
            trace: None,
            queue: Span::ms(300),
            policer: None,
            outage: None,
            stall: None,
            back_rate: None,
            mtu: usize::MAX,
            feedback_loss: 0.0,
            extra_delay: Arc::new([]),
        }
    }

    /// Changes the capacity at this second.
    pub fn then(mut self, second: i64, kbps: f64) -> Self {
        self.steps.push((Time::ZERO + Span::secs(second), Bitrate::kbps(kbps)));
        self
    }

    /// The mean capacity over `length` when a trace applies, and otherwise the capacity at `from`.
    pub fn capacity(&self, from: Time, length: Span) -> Bitrate {
        match self.trace.as_ref().filter(|trace| from >= trace.starts) {
            Some(trace) => Bitrate::of(
                ((trace.slot_at(from + length) - trace.slot_at(from)) * TRACE_SLOT_BYTES) as f64,
                length,
            ),
            None => {
                self.steps.iter().rfind(|(start, _)| *start <= from).unwrap_or(&self.steps[0]).1
            }
        }
    }
}

impl Trace {
    /// The number of the first slot at or after `time`. The trace repeats.
    fn slot_at(&self, time: Time) -> usize {
        let (place, period) = (time - self.starts + self.from, self.slots[self.slots.len() - 1]);
        let rounds = (place / period).floor();
        rounds as usize * self.slots.len()
            + self.slots.partition_point(|slot| *slot < place - period * rounds)
    }

    fn time_of(&self, slot: usize) -> Time {
        let rounds = self.slots[self.slots.len() - 1] * (slot / self.slots.len()) as f64;
        self.starts + rounds + self.slots[slot % self.slots.len()] - self.from
    }
}

impl Network {
    pub fn new(link: Link, seed: u64) -> Self {
        Self {
            link,
            rng: StdRng::seed_from_u64(seed),
            queue: VecDeque::new(),
            slot: (0, 0),
            refilled: Time::ZERO,
            back_busy_until: Time::ZERO,
            losing: [false; 2],
            last_arrival: [Time::ZERO; 2],
        }
    }

    /// Returns the arrival time of a packet of `bytes` on the wire, or `None` if it is lost.
    /// `forward` is true in the media's direction.
    pub fn carry(&mut self, now: Time, forward: bool, bytes: usize) -> Option<Time> {
        (bytes <= self.link.mtu).then_some(())?;
        let mut leaves =
            if forward { self.enqueue(now, bytes)? } else { self.enqueue_back(now, bytes) };
        let link = &self.link;
        let start = link.loss / (link.burst * (1.0 - link.loss));
        let losing = &mut self.losing[usize::from(forward)];
        *losing = self.rng.random_bool(match *losing {
            _ if link.burst <= 1.0 => link.loss,
            true => 1.0 - 1.0 / link.burst,
            false => start,
        });
        let out = link.outage.as_ref().is_some_and(|outage| outage.contains(&leaves));
        if *losing || out || !forward && self.rng.random_bool(link.feedback_loss) {
            return None;
        }
        if let Some(stall) = link.stall.as_ref().filter(|stall| stall.contains(&leaves)) {
            leaves = stall.end;
        }
        let later = link
            .extra_delay
            .partition_point(|(from, _)| *from <= now)
            .checked_sub(1)
            .filter(|_| forward);
        let extra = later.map_or(Span::ZERO, |index| link.extra_delay[index].1);
        let arrives = leaves + link.one_way + extra + link.jitter * self.rng.random::<f64>();
        if link.ordered_jitter == Span::ZERO {
            return Some(arrives);
        }
        let last = &mut self.last_arrival[usize::from(forward)];
        *last = (arrives + link.ordered_jitter * -(1.0 - self.rng.random::<f64>()).ln()).max(*last);
        Some(*last)
    }

    fn enqueue_back(&mut self, now: Time, bytes: usize) -> Time {
        let Some(rate) = self.link.back_rate else { return now };
        self.back_busy_until = self.back_busy_until.max(now) + rate.time_for(bytes as f64);
        self.back_busy_until
    }

    fn enqueue(&mut self, now: Time, bytes: usize) -> Option<Time> {
        while self.queue.front().is_some_and(|(leaves, _)| *leaves <= now) {
            self.queue.pop_front();
        }
        if self.queue.len() >= QUEUE_PACKETS {
            return None;
        }
        if let Some(rate) = self.link.policer {
            let refilled = self.refilled.max(now) + rate.time_for(bytes as f64);
            if refilled - now > POLICER_BURST {
                return None;
            }
            self.refilled = refilled;
        }
        let leaves =
            if let Some(trace) = self.link.trace.as_ref().filter(|trace| now >= trace.starts) {
                let (slot, used) = self.slot.max((trace.slot_at(now), 0));
                let spill = (used + bytes - 1) / TRACE_SLOT_BYTES;
                self.slot = (slot + spill, used + bytes - spill * TRACE_SLOT_BYTES);
                trace.time_of(self.slot.0)
            } else {
                let rate = self.link.capacity(now, Span::ZERO);
                if rate.time_for(self.queue.iter().map(|(_, bytes)| *bytes as f64).sum())
                    > self.link.queue
                {
                    return None;
                }
                self.queue.back().map_or(now, |(leaves, _)| *leaves) + rate.time_for(bytes as f64)
            };
        self.queue.push_back((leaves, bytes));
        Some(leaves)
    }
}
