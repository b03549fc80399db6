//! The `auto` controller in a closed loop with a bottleneck.

use std::collections::VecDeque;

use super::auto::Auto;
use super::{Context, Controller};
use crate::transport::history::{Feedback, Label, PacketOutcome, PacketStatus, Purpose};
use crate::transport::tuning::Tuning;
use crate::units::{Bitrate, Span, Time};

const FRAME_GAP: Span = Span::ms(33);
const PACKET_BYTES: usize = 600;
const CEILING: Bitrate = Bitrate::kbps(5000.0);

/// Sends a frame of the controller's rate every 33 ms, through a queue with no limit.
struct Loop {
    auto: Auto,
    now: Time,
    capacity: Bitrate,
    one_way: Span,
    /// One packet in this many is lost at random, as on a radio.
    lose_one_in: Option<usize>,
    sent: usize,
    busy_until: Time,
    /// Each packet's outcome, with when its feedback arrives.
    feedback: VecDeque<(Time, PacketOutcome)>,
}

impl Loop {
    fn new(kbps: f64) -> Self {
        Self {
            auto: Auto::new(1200, Tuning::default()),
            now: Time::ZERO,
            capacity: Bitrate::kbps(kbps),
            one_way: Span::ms(20),
            lose_one_in: None,
            sent: 0,
            busy_until: Time::ZERO,
            feedback: VecDeque::new(),
        }
    }

    /// Returns the rate at the end, as a share of the capacity.
    fn run(&mut self, seconds: f64) -> f64 {
        for _ in 0..(Span::from_secs(seconds) / FRAME_GAP) as usize {
            self.send_frame();
            self.now += FRAME_GAP;
            let known = self.feedback.partition_point(|(at, _)| *at <= self.now);
            let (times, outcomes): (Vec<_>, Vec<_>) = self.feedback.drain(..known).unzip();
            let rtt = times.last().zip(outcomes.last()).map(|(at, outcome)| *at - outcome.sent);
            let (sending, floor) = (self.auto.rate(), Bitrate::kbps(20.0));
            let context =
                Context { now: self.now, sending, floor, ceiling: CEILING, ..Context::default() };
            self.auto.on_outcomes(context, &outcomes, rtt);
        }
        self.auto.rate() / self.capacity
    }

    fn send_frame(&mut self) {
        for _ in 0..(self.auto.rate().bytes_in(FRAME_GAP) / PACKET_BYTES as f64).round().max(1.0)
            as usize
        {
            self.sent += 1;
            self.busy_until =
                self.busy_until.max(self.now) + self.capacity.time_for(PACKET_BYTES as f64);
            let arrived = self.busy_until + self.one_way;
            let lost = self.lose_one_in.is_some_and(|every| self.sent.is_multiple_of(every));
            let status = if lost { PacketStatus::Lost } else { PacketStatus::Arrived(arrived) };
            let label = Label { track: 0, purpose: Purpose::Batched(self.sent as i64) };
            let outcome = PacketOutcome {
                label,
                feedback: Feedback::Arrivals,
                sent: self.now,
                bytes: PACKET_BYTES,
                status,
            };
            self.feedback.push_back((arrived + Span::ms(20), outcome));
        }
    }

    fn queue(&self) -> Span {
        self.busy_until - self.now
    }
}

#[test]
fn the_rate_settles_just_under_the_capacity_with_no_standing_queue() {
    for kbps in [500.0, 2000.0, 4000.0] {
        let mut link = Loop::new(kbps);
        let share = link.run(10.0);
        assert!((0.7..0.9).contains(&share), "{kbps}: {share}");
        assert!(link.queue() < Span::ms(15), "{kbps}: {:?}", link.queue());
        assert!((link.auto.capacity().unwrap().as_kbps() / kbps - 1.0).abs() < 0.05);
    }
}

#[test]
fn the_rate_stops_at_the_ceiling_on_a_fast_link() {
    let mut link = Loop::new(100_000.0);
    link.run(5.0);
    assert_eq!(link.auto.rate(), CEILING);
}

#[test]
fn the_rate_falls_with_the_capacity_before_any_loss_and_rises_again() {
    let mut link = Loop::new(4000.0);
    link.run(5.0);
    link.capacity = Bitrate::kbps(1000.0);
    assert!(link.run(1.5) < 1.0);
    assert!((0.6..0.9).contains(&link.run(6.0)) && link.queue() < Span::ms(15));
    link.capacity = Bitrate::kbps(4000.0);
    assert!((0.7..0.9).contains(&link.run(3.0)));
}

#[test]
fn light_loss_is_not_congestion_but_heavy_loss_is() {
    let share = |every| Loop { lose_one_in: Some(every), ..Loop::new(2000.0) }.run(10.0);
    assert!(share(20) > 0.7, "{}", share(20));
    assert!(share(3) < 0.35, "{}", share(3));
}

#[test]
fn a_longer_route_becomes_the_new_base_delay() {
    let mut link = Loop::new(4000.0);
    link.run(5.0);
    link.one_way += Span::ms(100);
    let share = link.run(6.0);
    assert!(share > 0.6 && link.auto.queue() < Some(Span::ms(15)), "{share}");
}

#[test]
fn the_congestion_window_holds_a_round_trip_a_frame_and_an_allowance() {
    let mut link = Loop::new(2000.0);
    link.run(10.0);
    let time = link.auto.rate().time_for(link.auto.window(FRAME_GAP).unwrap());
    let expected = Span::ms(40) + FRAME_GAP + Tuning::default().window_allowance;
    assert!((time - expected).abs() < Span::ms(5), "{time:?}");
}
