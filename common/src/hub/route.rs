//! How one camera reaches one viewer: as the robot has encoded it wherever the viewer's link carries that,
//! and otherwise through an encoder of the hub.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::units::{Span, Time};

/// A viewer has fallen behind when its link has had no room for this long.
const MAX_LAG: Span = Span::ms(400);
/// It has also when its link's rate has been below this share of the stream's for this long.
const SHORTFALL: (f64, Span) = (0.8, Span::secs(3));
/// It gets the robot's frames again only with this multiple of the stream's rate.
const HEADROOM: f64 = 1.1;
/// The wait until then doubles between these, each time that it falls behind.
const WAITS: (Span, Span) = (Span::secs(2), Span::secs(60));

/// The hub's limit on pictures that it encodes at once, which all rooms share.
#[derive(Clone)]
pub struct Slots {
    limit: usize,
    used: Arc<AtomicUsize>,
}

/// It is free again when it is dropped.
struct Slot(Arc<AtomicUsize>);

pub struct Route {
    way: Way,
    blocked_since: Option<Time>,
    short_since: Option<Time>,
    /// After falling behind, it is not trusted with the robot's frames until then.
    doubted_until: Time,
    wait: Span,
}

enum Way {
    /// For a key frame.
    Waiting,
    Forwarded,
    Reencoded {
        _slot: Slot,
    },
}

/// What is known when a frame has come.
pub struct Situation {
    pub is_key: bool,
    /// The robot fits its rate to this viewer's link.
    pub sets_rate: bool,
    /// A key frame for this viewer would cost another one that may drive.
    pub spares_driver: bool,
    /// The viewer can decode the robot's frames.
    pub is_compatible: bool,
    pub has_room: bool,
    pub has_asked_for_key: bool,
    /// The rate of its link, as a multiple of the stream's.
    pub headroom: f64,
}

#[derive(Default)]
pub struct Decision {
    pub forwards: bool,
    pub wants_key: bool,
}

impl Slots {
    pub fn new(limit: usize) -> Self {
        Self { limit, used: Arc::default() }
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    fn take(&self) -> Option<Way> {
        (self.used() < self.limit).then_some(())?;
        self.used.fetch_add(1, Relaxed);
        Some(Way::Reencoded { _slot: Slot(Arc::clone(&self.used)) })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Default for Route {
    fn default() -> Self {
        let (way, doubted_until) = (Way::Waiting, Time::LONG_AGO);
        Self { way, blocked_since: None, short_since: None, doubted_until, wait: WAITS.0 }
    }
}

impl Route {
    pub fn is_reencoded(&self) -> bool {
        matches!(self.way, Way::Reencoded { .. })
    }

    /// The word by which the page knows it.
    pub fn notice(&self, now: Time, is_compatible: bool) -> &'static str {
        match self.way {
            Way::Reencoded { .. } => "reencoded",
            Way::Waiting if now < self.doubted_until || !is_compatible => "no-encoder",
            Way::Waiting | Way::Forwarded => "forwarded",
        }
    }

    pub fn on_frame(&mut self, now: Time, it: &Situation, slots: &Slots) -> Decision {
        if matches!(self.way, Way::Forwarded) && (self.is_behind(now, it) || !it.is_compatible) {
            self.way = Way::Waiting;
            if !it.sets_rate {
                (self.doubted_until, self.wait) = (now + self.wait, (self.wait * 2.0).min(WAITS.1));
            }
        }
        let is_trusted = it.is_compatible && (it.sets_rate || now >= self.doubted_until);
        let (is_ready, has_key) = match self.way {
            Way::Waiting => (it.has_room, false),
            Way::Forwarded => (false, it.is_key || !it.has_asked_for_key),
            Way::Reencoded { .. } => (it.sets_rate || it.headroom >= HEADROOM, !it.sets_rate),
        };
        if it.is_key && is_trusted && is_ready {
            (self.way, self.blocked_since, self.short_since) = (Way::Forwarded, None, None);
            return Decision { forwards: true, wants_key: false };
        }
        if !has_key
            && (it.spares_driver || !is_trusted)
            && !self.is_reencoded()
            && let Some(reencoded) = slots.take()
        {
            self.way = reencoded;
            return Decision::default();
        }
        // With no encoder to spare, a link that is too slow still gets the key frames.
        let can_take = it.is_compatible && it.has_room;
        let forwards = match self.way {
            Way::Waiting => it.is_key && can_take,
            Way::Forwarded => true,
            Way::Reencoded { .. } => false,
        };
        Decision { forwards, wants_key: !has_key && can_take && !it.is_key }
    }

    fn is_behind(&mut self, now: Time, it: &Situation) -> bool {
        let lasts = |since: &mut Option<Time>, holds: bool, limit| {
            *since = holds.then(|| since.unwrap_or(now));
            since.is_some_and(|since| now - since > limit)
        };
        let is_short = !it.sets_rate && it.headroom < SHORTFALL.0;
        lasts(&mut self.blocked_since, !it.has_room, MAX_LAG)
            | lasts(&mut self.short_since, is_short, SHORTFALL.1)
    }
}
