//! Decides when viewers share an encoder. They do so while their links allow the same picture. A
//! viewer whose link gets worse leaves for an encoder of its own, so that it slows no other.

use crate::codec::KEPT_FRAMES;
use crate::send::planner::Plan;
use crate::units::{Span, Time};

/// A viewer may join at the first share of the maximum bitrate, and leaves below the second.
const HEADROOM: (f64, f64) = (0.9, 0.7);
/// The same for the bytes that its link carries quickly, as a share of the other's. These set how
/// much better than good the picture is. The margins are wide since bandwidth estimates are rough.
const QUICKNESS: (f64, f64) = (0.5, 0.3);
/// Those bytes make no difference to the picture if they are further than this factor from the
/// frames' real size.
const SLACK: f64 = 1.5;
/// The weight of each plan and frame in the moving averages.
const GAIN: f64 = 0.05;
/// A viewer leaves when its link has had no room for more frames in a row than this.
const MAX_MISSES: u32 = 3;
/// The shortest and longest time for which a link must be good before its viewer joins. Each join
/// costs all a key frame, so the time doubles whenever the viewer has to leave.
const WAITS: (Span, Span) = (Span::secs(1), Span::secs(60));

/// What a viewer's link has lately allowed.
#[derive(Clone, Copy, Debug)]
pub struct Headroom {
    headroom: f64,
    quick_bytes: f64,
    frame_bytes: f64,
    good_quantizer: f64,
    misses: u32,
    good_since: Time,
    wait: Span,
}

impl Headroom {
    pub fn new(now: Time) -> Self {
        Self {
            headroom: 0.0,
            quick_bytes: 0.0,
            frame_bytes: 0.0,
            good_quantizer: 0.0,
            misses: 0,
            good_since: now,
            wait: WAITS.0,
        }
    }

    /// Takes the video's rate as a share of its maximum.
    pub fn on_share(&mut self, now: Time, headroom: f64) {
        self.headroom = headroom;
        if headroom < HEADROOM.0 {
            self.good_since = now;
        }
    }

    /// Takes the viewer's plan for a picture that is being encoded, or `None` if it had no room.
    pub fn on_plan(&mut self, plan: Option<Plan>) {
        self.misses = if plan.is_some() { 0 } else { self.misses + 1 };
        if let Some(plan) = plan.filter(|plan| !plan.key) {
            self.quick_bytes += (plan.quick_bytes - self.quick_bytes) * GAIN;
            self.good_quantizer = plan.good_quantizer;
        }
    }

    pub fn on_frame(&mut self, bytes: usize) {
        self.frame_bytes += (bytes as f64 - self.frame_bytes) * GAIN;
    }

    pub fn may_join(&self, now: Time, other: &Self) -> bool {
        let suits = |a: &Self, b: &Self| {
            now - a.good_since >= a.wait && a.misses == 0 && a.keeps_up_with(b, QUICKNESS.0)
        };
        suits(self, other) && suits(other, self)
    }

    /// Whether its link has stopped so lately that a repair by reference may still get past that.
    pub fn is_in_short_outage(&self) -> bool {
        (1..KEPT_FRAMES as u32 / 2).contains(&self.misses)
    }

    pub fn must_leave(&self, other: &Self) -> bool {
        self.headroom < HEADROOM.1
            || self.misses > MAX_MISSES
            || !self.keeps_up_with(other, QUICKNESS.1)
    }

    pub fn on_leaving(&mut self, now: Time) {
        (self.good_since, self.wait) = (now, (self.wait * 2.0).min(WAITS.1));
    }

    fn keeps_up_with(&self, other: &Self, share: f64) -> bool {
        let makes_no_difference = self.quick_bytes >= other.frame_bytes * SLACK
            || other.quick_bytes <= other.frame_bytes / SLACK;
        (makes_no_difference || self.quick_bytes >= other.quick_bytes * share)
            && self.good_quantizer <= other.good_quantizer + 1.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::Size;

    const LATER: Time = Time::ZERO;

    fn link(headroom: f64, quick_bytes: f64, frame_bytes: usize) -> Headroom {
        let mut link = Headroom::new(LATER - Span::ms(1500));
        let plan = Plan { quick_bytes, ..Plan::new(Size::new(1280, 720), 40e3, false) };
        for _ in 0..100 {
            link.on_share(LATER, headroom);
            link.on_plan(Some(plan));
            link.on_frame(frame_bytes);
        }
        link
    }

    #[test]
    fn viewers_share_only_where_it_costs_neither_its_picture() {
        let verdict = |a: Headroom, b: Headroom| (a.may_join(LATER, &b), a.must_leave(&b));
        let lan = link(1.0, 30e3, 28_000);
        assert_eq!(verdict(link(1.0, 20e3, 19_000), lan), (true, false));
        assert_eq!(verdict(link(0.8, 30e3, 28_000), lan), (false, false));
        assert_eq!(verdict(link(0.5, 30e3, 20_000), lan), (false, true));
        assert_eq!(verdict(link(1.0, 7e3, 12_000), lan), (false, true));
        // A still scene is as good as it gets on either link.
        assert_eq!(verdict(link(1.0, 7e3, 4000), link(1.0, 30e3, 4000)), (true, false));
    }

    #[test]
    fn a_viewer_with_no_room_leaves_and_waits_longer_to_come_back() {
        let (lan, mut stalled) = (link(1.0, 30e3, 28_000), link(1.0, 30e3, 28_000));
        let leaves = [(); 4].map(|()| {
            stalled.on_plan(None);
            stalled.must_leave(&lan)
        });
        assert_eq!(leaves, [false, false, false, true]);
        let mut back = lan;
        back.on_leaving(LATER);
        assert_eq!([1500, 2000].map(|ms| back.may_join(LATER + Span::ms(ms), &lan)), [false, true]);
    }
}
