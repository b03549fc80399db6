//! Notices a flow that fills the queue whatever its delay, as TCP does. Yielding to it would leave
//! us nothing.

use crate::units::{Span, Time};

/// Against such a flow we send this share of the capacity. Two flows like ours then let the queue
/// drain, and three overload the link, so they never keep each other in a contest.
pub const SHARE: f64 = 0.4;
/// A queue that outlasts our retreat to this share of the capacity, and is not draining, is not ours.
const RETREAT_SHARE: f64 = 0.15;
const RETREAT_TIME: Span = Span::ms(1000);
/// The queue's growth, in seconds a second, is measured over this time.
const GROWTH_TIME: Span = Span::ms(500);
const DRAINING: f64 = -0.05;
/// TCP gives way to a full queue. Loss and growth that together stay above this come from flows that
/// do not, and so all of them yield again.
const OVERLOAD: f64 = 0.12;
const OVERLOAD_TIME: Span = Span::secs(4);
/// The other flow has gone when the queue has for this long been as short as flows like ours leave it.
const SHORT_QUEUE: Span = Span::ms(80);
const OVER_AFTER: Span = Span::ms(1000);
/// A contest that ended by mistake has begun again within this time.
const AFTERMATH: Span = Span::secs(10);

#[derive(Default)]
pub struct CompetingFlow {
    /// When the queue was last noted, and its length then.
    noted: (Time, Span),
    growth: f64,
    retreated: Option<Time>,
    overloaded: Option<Time>,
    /// During a contest, when the queue was last long.
    last_long: Option<Time>,
    last_on: Option<Time>,
}

#[derive(Clone, Copy)]
pub struct QueueSignals {
    pub queue: Span,
    /// The queue counts as congestion.
    pub long: bool,
    /// Our share of the capacity.
    pub share: f64,
    pub loss: f64,
}

impl CompetingFlow {
    pub fn is_on(&self) -> bool {
        self.last_long.is_some()
    }

    /// The queue may be another flow's, however long and flat it stands.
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
        self.retreated =
            since(self.retreated, long && (share <= RETREAT_SHARE || self.retreated.is_some()));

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
