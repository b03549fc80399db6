//! Delay-based congestion control. It is SQRT with queueing delay as its congestion signal, kept
//! below the bandwidth estimate (the "capacity"). It also limits the bytes in flight, which is the
//! congestion window.

use super::binomial::USED_SHARE;
use super::competing_flow::{self, CompetingFlow, QueueSignals};
use super::estimate::PathEstimate;
use super::policer::Policer;
use super::{Context, Controller, Law, START};
use crate::round_trip::RoundTrip;
use crate::transport::history::{PacketOutcome, PacketStatus};
use crate::transport::tuning::Tuning;
use crate::units::{Bitrate, Span, Time};

/// A loss fraction above this counts as congestion even without queueing delay, as happens behind a
/// traffic policer.
const HEAVY_LOSS: f64 = 0.15;
/// The packets over which loss is averaged.
const LOSS_PACKETS: f64 = 100.0;
/// If a long queueing delay stays within this range for `FLAT_TIME`, whatever we send, it is taken
/// to be a change to a longer route.
const FLAT_SPREAD: Span = Span::ms(6);
const FLAT_TIME: Span = Span::ms(700);
/// The rate is not cut below this fraction of the capacity, since so small a flow is not the cause
/// of a queue. If it yielded further, its frames would be too small to measure the link by, and it
/// would stay starved.
const MIN_SHARE: f64 = 0.1;
/// Two paths also climb twice as fast as one. Counting the others' rate this much makes up for that.
const OTHER_PATHS_WEIGHT: f64 = 1.5;
const MIN_WINDOW_PACKETS: f64 = 3.0;
/// The congestion window allows for this multiple of a competing flow's queue, which may grow
/// before feedback shows it.
const COMPETING_QUEUE_MARGIN: f64 = 1.3;
/// The unevenness of arrivals at which burstiness is 0 and 1. The first is that of a wired link,
/// which is the resolution of the arrival times. The second is that of the mobile traces.
const UNEVENNESS: (Span, Span) = (Span::ms(1), Span::ms(5));
/// Less unevenness than this may come from the two hosts' own timing.
const JITTERY: Span = Span::micros(1500);
/// The RTT that is assumed until one is measured. It is also the minimum RTT that is used to
/// compute a rate increase.
const USUAL_RTT: Span = Span::ms(100);
/// The maximum time between two feedback reports that counts towards a rate increase.
const MAX_STEP: Span = Span::ms(100);
/// Without recent packet trains, the capacity is guessed to be this multiple of the current rate,
/// provided that the rate is being used.
const CAPACITY_GUESS: f64 = 1.8;

pub struct Auto {
    tuning: Tuning,
    mtu: usize,
    path: PathEstimate,
    rate: Bitrate,
    /// Spare capacity above the maximum bitrate. It widens the congestion window, so that no frame
    /// is skipped after a key frame.
    unused: Bitrate,
    /// See [`Context::elsewhere`].
    elsewhere: Bitrate,
    /// The smoothed RTT minus the queueing delay in the sending direction.
    empty_rtt: RoundTrip,
    loss: f64,
    last_update: Option<Time>,
    last_decrease: Time,
    last_stall: Time,
    flat: Option<Flat>,
    competing_flow: CompetingFlow,
    policer: Policer,
}

/// A period in which the queueing delay has hardly changed.
struct Flat {
    since: Time,
    least: Span,
    most: Span,
}

impl Auto {
    pub fn new(mtu: usize, tuning: Tuning) -> Self {
        Self {
            tuning,
            mtu,
            path: PathEstimate::new(tuning),
            rate: START,
            unused: Bitrate::ZERO,
            elsewhere: Bitrate::ZERO,
            empty_rtt: RoundTrip::new(Span::secs(1)),
            loss: 0.0,
            last_update: None,
            last_decrease: Time::LONG_AGO,
            last_stall: Time::LONG_AGO,
            flat: None,
            competing_flow: CompetingFlow::default(),
            policer: Policer::default(),
        }
    }

    fn rtt(&self) -> Span {
        self.empty_rtt.smoothed.unwrap_or(USUAL_RTT)
    }

    fn share(&self) -> f64 {
        self.path.capacity().map_or(1.0, |capacity| (self.rate / capacity).min(1.0))
    }

    /// The queueing delay above which the path counts as congested. A flow with a small share of
    /// the link tolerates more, since it waits behind other flows' frames. That also makes two
    /// flows converge to a fair share. A connection's paths count as one flow here, so that behind
    /// one bottleneck they take no more than one would.
    fn threshold(&self) -> Span {
        let others = self.path.capacity().map_or(0.0, |capacity| self.elsewhere / capacity);
        self.tuning.queue_threshold
            + (self.path.unevenness() * self.tuning.unevenness_multiple)
                .min(self.tuning.max_uneven_threshold)
            + self.tuning.small_share_threshold
                * (1.0 - self.share() - others * OTHER_PATHS_WEIGHT).max(0.0)
    }

    fn decrease(&mut self, now: Time) {
        let stepped =
            Law::SQRT.decrease(self.rate, self.mtu, self.rtt().max(self.tuning.decrease_rtt));
        let drained =
            self.path.drain().map_or(stepped, |drain| stepped.min(drain * self.tuning.drain_share));
        // Under heavy loss, ignore the bandwidth estimate. A policer passes packet trains at line
        // rate, so the estimate is too high and only the loss shows the real limit.
        let capacity = self.path.capacity().filter(|_| self.loss <= HEAVY_LOSS);
        let least = capacity.unwrap_or_default() * MIN_SHARE;
        self.rate = drained.max(least.min(self.rate));
        self.last_decrease = now;
    }

    fn increase(&mut self, context: Context, elapsed: Span) {
        let rtt = self.rtt().max(USUAL_RTT);
        if context.sending >= self.rate * USED_SHARE {
            self.rate = self.rate
                + (Law::SQRT.increase(self.rate, self.mtu, rtt) - self.rate) * (elapsed / rtt);
        }
        // SQRT alone would take a minute to find capacity that has come back.
        let guess = if context.sending >= self.rate * USED_SHARE {
            self.rate * CAPACITY_GUESS
        } else {
            self.rate
        };
        let capacity = self.path.fresh_capacity().unwrap_or(guess);
        let calm = context.now - self.last_decrease > self.tuning.calm + rtt;
        if calm && self.path.queue() < self.threshold() * 0.5 {
            let headroom = (capacity - self.rate).min(self.rate * 2.0).max(Bitrate::ZERO);
            self.rate = self.rate + headroom * (elapsed / self.tuning.fast_increase);
        }
    }

    /// Decides whether a long delay comes from our own queue, a longer route or a competing flow.
    fn judge_queue(&mut self, now: Time, long: bool, lost: bool) {
        let queue = self.path.queue();
        let mut flat = self.flat.take().unwrap_or(Flat { since: now, least: queue, most: queue });
        (flat.least, flat.most) = (flat.least.min(queue), flat.most.max(queue));
        // A full queue also has a constant delay, but unlike a longer route it drops packets.
        let overflowing = lost && self.loss > HEAVY_LOSS / 2.0;
        let foreign = self.competing_flow.is_recent(now);
        if long && !overflowing && !foreign && flat.most - flat.least <= FLAT_SPREAD {
            if now - flat.since >= FLAT_TIME {
                self.path.rebase();
            } else {
                self.flat = Some(flat);
            }
        }

        self.competing_flow
            .observe(now, QueueSignals { queue, long, share: self.share(), loss: self.loss });
        self.path.remember_base_longer(foreign);
    }
}

impl Controller for Auto {
    fn rate(&self) -> Bitrate {
        self.rate
    }

    fn on_outcomes(&mut self, context: Context, outcomes: &[PacketOutcome], rtt: Option<Span>) {
        let Some(newest) = outcomes.last() else { return };
        self.elsewhere = context.elsewhere;
        let (now, mut lost, mut queued) = (context.now, false, None);
        for outcome in outcomes {
            queued = self.path.observe(outcome).or(queued);
            let is_queued = self.path.queue() > self.threshold();
            self.policer.observe(outcome, is_queued);
            // Some WebRTC peers leave out the packets that are lost between two reports, as if a report had
            // been lost. When a link collapses, that is nearly all of them.
            let is_lost = outcome.status == PacketStatus::Lost
                || outcome.status == PacketStatus::Unknown && is_queued;
            lost |= is_lost;
            self.loss += (f64::from(is_lost) - self.loss) / LOSS_PACKETS;
        }
        if let Some((rtt, queued)) = rtt.zip(queued) {
            self.empty_rtt.add(now, rtt - queued);
        }
        let elapsed = (now - self.last_update.replace(now).unwrap_or(now)).min(MAX_STEP);

        let (queue, threshold) = (self.path.queue(), self.threshold());
        self.judge_queue(now, queue > threshold, lost);
        if queue > self.tuning.stall_queue {
            self.last_stall = now;
        }
        let is_heavy = lost && self.loss > HEAVY_LOSS;
        if is_heavy {
            self.policer.on_heavy_loss();
        }
        let congested = queue > threshold || is_heavy;
        match self.path.capacity() {
            Some(capacity) if self.competing_flow.is_on() => {
                self.rate =
                    capacity * (competing_flow::SHARE / (1 + context.competing_elsewhere) as f64)
            }
            _ if congested && newest.sent > self.last_decrease + self.tuning.decrease_spacing => {
                self.decrease(now)
            }
            _ if !congested => self.increase(context, elapsed),
            _ => {}
        }
        let steady = now - self.last_decrease > self.tuning.steady_after;
        let share = if steady { self.tuning.steady_share } else { self.tuning.unsteady_share };
        let cap = self.path.fresh_capacity().map_or(self.rate, |capacity| capacity * share);
        let cap = self.policer.limit(now).map_or(cap, |limit| cap.min(limit));
        self.rate = context.bound(self.rate.min(cap));
        self.unused = if self.rate < context.ceiling {
            Bitrate::ZERO
        } else {
            (cap - self.rate).min(self.rate).max(Bitrate::ZERO)
        };
    }

    fn window(&self, frame_gap: Span) -> Option<f64> {
        let others_queue = if self.competing_flow.is_on() {
            self.path.queue() * COMPETING_QUEUE_MARGIN
        } else {
            Span::ZERO
        };
        Some(
            (self.rate + self.unused)
                .bytes_in(self.rtt() + others_queue + frame_gap + self.tuning.window_allowance)
                .max(MIN_WINDOW_PACKETS * self.mtu as f64),
        )
    }

    fn burst_rate(&self, now: Time) -> Option<Bitrate> {
        let is_calm =
            now - self.last_decrease > self.tuning.steady_after && !self.competing_flow.is_on();
        let most = self.path.capacity()? * self.tuning.steady_share;
        let most = self.policer.limit(now).map_or(most, |limit| most.min(limit));
        Some(if is_calm { most.max(self.rate) } else { self.rate })
    }

    fn capacity(&self) -> Option<Bitrate> {
        self.path.capacity()
    }

    /// Jitter makes arrivals as uneven as a mobile link does, so unevenness counts only after a
    /// recent stall. Only on a link that stalls does a larger frame risk a much longer delay.
    fn burstiness(&self, now: Time) -> f64 {
        if now - self.last_stall > self.tuning.stall_memory {
            return 0.0;
        }
        ((self.path.unevenness() - UNEVENNESS.0) / (UNEVENNESS.1 - UNEVENNESS.0)).clamp(0.0, 1.0)
    }

    fn has_jitter(&self, now: Time) -> bool {
        self.path.unevenness() >= JITTERY && self.burstiness(now) == 0.0
    }

    fn is_competing(&self) -> bool {
        self.competing_flow.is_on()
    }

    fn queue(&self) -> Option<Span> {
        Some(self.path.queue())
    }
}
