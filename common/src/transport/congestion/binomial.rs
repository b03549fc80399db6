//! Binomial congestion control from receiver reports: the thesis's SQRT, and AIMD.

use super::{Context, Controller, ReceiverReport};
use crate::units::{Bitrate, Span, Time};

/// The minimum RTT that the formulas use. At a LAN's RTT, one step would take the rate to hundreds
/// of Mbit/s, or below zero.
const MIN_RTT: Span = Span::ms(50);
/// One step at most doubles or halves the rate.
const MAX_STEP: f64 = 2.0;
/// The rate does not grow while less than this share of it is used.
pub(super) const USED_SHARE: f64 = 0.5;

/// A binomial control law. The congestion window `w` grows by `alpha / w^k` packets per RTT, and
/// shrinks by `beta * w^l` for a loss. Written for the rate, with k = l = 1/2, that is the thesis's
/// Formula 4-4.
#[derive(Clone, Copy, Debug)]
pub struct Law {
    alpha: f64,
    beta: f64,
    k: f64,
    l: f64,
}

pub struct Binomial {
    law: Law,
    mtu: usize,
    rate: Bitrate,
    /// The start of the loss-free time that has not yet earned an increase.
    clean_since: Option<Time>,
    /// The receiver's last estimate, which the rate never exceeds.
    estimate: Option<Bitrate>,
}

impl Law {
    pub const SQRT: Self = Self { alpha: 1.0, beta: 0.6, k: 0.5, l: 0.5 };
    pub const AIMD: Self = Self { alpha: 1.0, beta: 0.5, k: 0.0, l: 1.0 };

    pub fn increase(self, rate: Bitrate, mtu: usize, rtt: Span) -> Bitrate {
        let packet = Bitrate::of(mtu as f64, rtt.max(MIN_RTT));
        (rate + packet * (self.alpha / (rate / packet).powf(self.k))).min(rate * MAX_STEP)
    }

    pub fn decrease(self, rate: Bitrate, mtu: usize, rtt: Span) -> Bitrate {
        let packet = Bitrate::of(mtu as f64, rtt.max(MIN_RTT));
        (rate - packet * (self.beta * (rate / packet).powf(self.l))).max(rate * (1.0 / MAX_STEP))
    }
}

impl Binomial {
    pub fn new(law: Law, rate: Bitrate, mtu: usize) -> Self {
        Self { law, mtu, rate, clean_since: None, estimate: None }
    }
}

impl Controller for Binomial {
    fn rate(&self) -> Bitrate {
        self.rate
    }

    /// The estimate is a ceiling. It sets the rate alone until the first receiver report, which some
    /// servers never send.
    fn on_estimate(&mut self, context: Context, estimate: Bitrate) {
        self.estimate = Some(estimate);
        let has_reports = self.clean_since.is_some();
        self.rate = context.bound(if has_reports { self.rate.min(estimate) } else { estimate });
    }

    /// One decrease for each lost packet, or one increase for each loss-free round trip.
    fn on_report(&mut self, context: Context, ReceiverReport { lost, rtt }: ReceiverReport) {
        /// Enough steps to cross the whole range of rates.
        const MAX_STEPS: u32 = 1000;
        let ceiling = self.estimate.map_or(context.ceiling, |it| it.min(context.ceiling));
        let (context, rtt) = (Context { ceiling, ..context }, rtt.max(MIN_RTT));
        let since = self.clean_since.get_or_insert(context.now);
        self.rate = context.bound(self.rate);
        if lost > 0 {
            *since = context.now;
            // A full queue drops packets in bunches, so one report may at most halve the rate.
            let least = self.rate * (1.0 / MAX_STEP);
            for _ in 0..lost.min(MAX_STEPS) {
                self.rate = context.bound(self.law.decrease(self.rate, self.mtu, rtt).max(least));
            }
            return;
        }
        let round_trips = ((context.now - *since) / rtt).floor();
        *since += rtt * round_trips;
        for _ in 0..(round_trips as u32).min(MAX_STEPS) {
            if context.sending >= self.rate * USED_SHARE {
                self.rate = context.bound(self.law.increase(self.rate, self.mtu, rtt));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn formula_4_4_gives_the_computed_values() {
        for (rtt, rate, up, down) in
            [(200, 300e3, 326_833.0, 219_502.0), (50, 1e6, 1_117_576.0, 706_061.0)]
        {
            let (rate, rtt) = (Bitrate::bps(rate), Span::ms(rtt));
            assert_eq!(Law::SQRT.increase(rate, 1500, rtt).as_bps().round(), up);
            assert_eq!(Law::SQRT.decrease(rate, 1500, rtt).as_bps().round(), down);
        }
    }

    #[test]
    fn aimd_adds_a_packet_and_halves() {
        let (rate, rtt) = (Bitrate::kbps(300.0), Span::ms(200));
        assert_eq!(Law::AIMD.increase(rate, 1500, rtt), Bitrate::kbps(360.0));
        assert_eq!(Law::AIMD.decrease(rate, 1500, rtt), Bitrate::kbps(150.0));
    }

    #[test]
    fn steps_stay_small_on_a_lan() {
        let (rate, rtt) = (Bitrate::kbps(1000.0), Span::micros(200));
        assert!((1.05..1.2).contains(&(Law::SQRT.increase(rate, 1500, rtt) / rate)));
        assert!((0.6..0.8).contains(&(Law::SQRT.decrease(rate, 1500, rtt) / rate)));
    }

    #[test]
    fn an_estimate_sets_the_rate_alone_and_caps_it_beside_reports() {
        let (mut control, most) =
            (Binomial::new(Law::SQRT, Bitrate::kbps(300.0), 1500), Bitrate::kbps(9000.0));
        let mut context = Context { sending: most, ceiling: most, ..Context::default() };
        control.on_estimate(context, Bitrate::kbps(2000.0));
        assert_eq!(control.rate(), Bitrate::kbps(2000.0));
        for estimate in [400.0, 1000.0].map(Bitrate::kbps) {
            control.on_estimate(context, estimate);
            for _ in 0..10 {
                context.now += Span::secs(1);
                control.on_report(context, ReceiverReport { lost: 0, rtt: Span::ms(50) });
            }
            assert_eq!(control.rate(), estimate);
        }
    }

    #[test]
    fn an_unused_rate_does_not_grow() {
        let grown = |sending| {
            let mut control = Binomial::new(Law::SQRT, Bitrate::kbps(300.0), 1500);
            for tick in 0..=2 {
                let (floor, ceiling) = (Bitrate::ZERO, Bitrate::kbps(9000.0));
                let context = Context {
                    now: Time::ZERO + Span::ms(100 * tick),
                    sending,
                    floor,
                    ceiling,
                    ..Context::default()
                };
                control.on_report(context, ReceiverReport { lost: 0, rtt: Span::ms(200) });
            }
            control.rate().as_bps().round()
        };
        assert_eq!(grown(Bitrate::kbps(290.0)), 326_833.0);
        assert_eq!(grown(Bitrate::kbps(50.0)), 300_000.0);
    }
}
