//! Detects a competing loss-based flow, such as TCP, that fills the queue regardless of delay.
//! Backing off from such a flow would starve our stream.

use crate::units::{Span, Time};

/// The fraction of the capacity that we send at while a competing flow is present. At this share,
/// two flows like ours let the queue drain and three overload the link. Either way, they do not go
/// on mistaking each other for a competing flow.
pub const SHARE: f64 = 0.4;
/// If the queue stays long for `RETREAT_TIME` after we have backed off to this fraction of the
/// capacity, and is not draining, another flow is filling it.
const RETREAT_SHARE: f64 = 0.15;
const RETREAT_TIME: Span = Span::ms(1000);
/// TCP causes less loss than this, even as it starts. With more, the link has collapsed and too few packets get
/// through to measure it by, so our share only seems small.
const COLLAPSE: f64 = 0.3;
/// The growth of the queueing delay, in seconds per second, is measured over this time.
const GROWTH_TIME: Span = Span::ms(500);
const DRAINING: f64 = -0.05;
/// TCP backs off when the queue is full. If the loss fraction plus the queue's growth stays above
/// this for `OVERLOAD_TIME`, the other flows are not backing off and are probably like ours. Each
/// of them then stops competing.
const OVERLOAD: f64 = 0.12;
const OVERLOAD_TIME: Span = Span::secs(4);
/// The competing flow has gone once the queueing delay has stayed under this for `OVER_AFTER`.
/// Flows like ours keep it that short.
const SHORT_QUEUE: Span = Span::ms(80);
const OVER_AFTER: Span = Span::ms(1000);
/// If a competing flow was wrongly judged to have gone, it is detected again within this time.
const AFTERMATH: Span = Span::secs(10);

#[derive(Default)]
pub struct CompetingFlow {
    /// When the queueing delay was last sampled to measure its growth, and its value then.
    noted: (Time, Span),
    growth: f64,
    retreated: Option<Time>,
    overloaded: Option<Time>,
    /// When the queue was last long. It is `Some` only while a competing flow is present.
    last_long: Option<Time>,
    last_on: Option<Time>,
}

#[derive(Clone, Copy)]
pub struct QueueSignals {
    pub queue: Span,
    /// Whether the queueing delay is above the congestion threshold.
    pub long: bool,
    /// Our share of the capacity.
    pub share: f64,
    pub loss: f64,
}

impl CompetingFlow {
    pub fn is_on(&self) -> bool {
        self.last_long.is_some()
    }

    /// Whether a competing flow was present recently. If so, a long and constant delay may be that
    /// flow's queue, and must not be taken for a change of route.
    pub fn is_recent(&self, now: Time) -> bool {
        self.last_on.is_some_and(|last_on| now - last_on < AFTERMATH)
    }

    pub fn observe(&mut self, now: Time, QueueSignals { queue, long, share, loss }: QueueSignals) {
        if now - self.noted.0 >= GROWTH_TIME {
            let (then, old_queue) = std::mem::replace(&mut self.noted, (now, queue));
            self.growth = (queue - old_queue) / (now - then);
        }
        let since = |began: Option<Time>, holds: bool| holds.then(|| began.unwrap_or(now));
        let overload = loss + self.growth > OVERLOAD;
        self.overloaded = since(self.overloaded, overload && self.is_on());
        let has_retreated = share <= RETREAT_SHARE && loss <= COLLAPSE || self.retreated.is_some();
        self.retreated = since(self.retreated, long && has_retreated);

        if self.overloaded.is_some_and(|since| now - since >= OVERLOAD_TIME) {
            (self.last_long, self.retreated) = (None, None);
        }
        let outlasted = self.retreated.is_some_and(|since| now - since >= RETREAT_TIME + queue);
        if outlasted && self.growth > DRAINING || queue > SHORT_QUEUE && self.is_on() {
            self.last_long = Some(now);
        }
        self.last_long.take_if(|last_long| now - *last_long >= OVER_AFTER);
        self.last_on = self.last_long.or(self.last_on);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs for `seconds`, with the queue in ms, our share and the loss that `at` gives for each time.
    fn is_on_after(seconds: f64, at: impl Fn(f64) -> (f64, f64, f64)) -> bool {
        let mut flow = CompetingFlow::default();
        for step in 0..(seconds * 50.0) as i64 {
            let now = Time::ZERO + Span::ms(20 * step);
            let (queue_ms, share, loss) = at(now.as_secs());
            let (queue, long) = (Span::from_ms(queue_ms), queue_ms > 30.0);
            flow.observe(now, QueueSignals { queue, long, share, loss });
        }
        flow.is_on()
    }

    #[test]
    fn a_queue_that_outlasts_our_retreat_is_another_flows() {
        assert!(!is_on_after(1.0, |_| (200.0, 0.1, 0.0)));
        assert!(is_on_after(1.5, |_| (200.0, 0.1, 0.0)));
    }

    #[test]
    fn a_queue_that_we_fill_or_that_drains_or_overflows_is_our_own() {
        assert!(!is_on_after(5.0, |_| (200.0, 0.8, 0.0)));
        assert!(!is_on_after(4.0, |second| (900.0 - 200.0 * second, 0.1, 0.0)));
        assert!(!is_on_after(3.0, |_| (200.0, 0.1, 0.5)));
    }

    #[test]
    fn the_other_flow_is_gone_after_a_second_of_short_queue() {
        let ends_at_3 = |second| (if second < 3.0 { 200.0 } else { 5.0 }, 0.1, 0.0);
        assert_eq!([3.9, 4.1].map(|seconds| is_on_after(seconds, ends_at_3)), [true, false]);
    }

    #[test]
    fn flows_that_do_not_back_off_from_loss_are_not_tcp() {
        let with_loss = |loss| move |second| (200.0, if second < 2.0 { 0.1 } else { SHARE }, loss);
        assert!(is_on_after(8.0, with_loss(0.02)));
        assert!(!is_on_after(8.0, with_loss(0.2)));
    }
}
