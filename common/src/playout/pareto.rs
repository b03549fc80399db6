//! Loss-Control and E-MOS, which model the tail of the delays as a Pareto distribution.

use super::Algorithm;
use super::quality::{MOS_A_PERCENT, WORST_DELAY_MS, delay_mos_slope};
use super::sorted::Sorted;

/// The window in packets and the fraction of it that E-MOS fits: the slower half of the last few
/// packets. Among windows of 6 to 200 packets and fractions from a tenth to all, this scores best
/// on the Starlink trace and the bursty trace, with less delay than the neighbouring settings.
const E_MOS_FIT: (usize, f64) = (12, 0.5);
/// The window in packets and the fitted fraction for Loss-Control. It needs a long window to see
/// the rare late packets that it aims to limit.
const LOSS_CONTROL_FIT: (usize, f64) = (2000, 0.1);
/// Shorter delays are raised to this. The fit depends only on ratios of delays, so near zero a few
/// milliseconds of jitter would look like a heavy tail.
const MIN_DELAY_MS: f64 = 10.0;

/// A Pareto tail. The fraction `share` of the delays exceeds `k` milliseconds, and the fraction
/// `share * (k / d)^alpha` exceeds a longer delay `d`.
#[derive(Clone, Copy, Debug)]
struct Pareto {
    k: f64,
    alpha: f64,
    share: f64,
}

/// The logarithms of the recent delays, and the fraction of them, from the longest down, to fit.
#[derive(Clone)]
struct Tail {
    logarithms: Sorted,
    share: f64,
}

/// Plays at the delay that a chosen share of packets is expected to meet.
#[derive(Clone)]
pub struct LossControl {
    tail: Tail,
    late: f64,
}

/// Plays at the delay with the best expected MOS.
#[derive(Clone)]
pub struct EMos {
    tail: Tail,
}

impl Tail {
    fn observe(&mut self, delay: f64) {
        self.logarithms.push(delay.max(MIN_DELAY_MS).ln());
    }

    /// Fits the tail by maximum likelihood: k is the minimum of the fitted delays, and alpha is
    /// their count divided by the sum of ln(delay / k).
    fn fit(&self) -> Pareto {
        /// The maximum alpha. Without it, equal delays would make alpha infinite.
        const STEEPEST: f64 = 1000.0;
        /// While there are few delays, at least this many are fitted.
        const FEWEST: usize = 6;
        let all = self.logarithms.values();
        let count = ((all.len() as f64 * self.share) as usize).max(FEWEST).min(all.len());
        let fitted = &all[all.len() - count..];
        let least = fitted.first().copied().unwrap_or(0.0);
        let excess: f64 = fitted.iter().map(|logarithm| logarithm - least).sum();
        let alpha = (count as f64 / excess.max(f64::MIN_POSITIVE)).clamp(0.5, STEEPEST);
        Pareto { k: least.exp(), alpha, share: count.max(1) as f64 / all.len().max(1) as f64 }
    }
}

impl Pareto {
    /// The delay that is exceeded by the fraction `late` of the packets.
    fn delay_for(self, late: f64) -> f64 {
        self.k * (self.share / late).powf(1.0 / self.alpha)
    }

    /// The derivative of the expected MOS with respect to the playout delay. Network loss only adds
    /// a constant to the MOS, so it drops out.
    fn mos_slope(self, delay: f64) -> f64 {
        let late = self.share * (self.k / delay).powf(self.alpha);
        delay_mos_slope(delay) + 100.0 * MOS_A_PERCENT * self.alpha * late / delay
    }

    /// The delay at the first maximum of the expected MOS. If there is none below
    /// [`WORST_DELAY_MS`], the model charges nothing for more delay, so this returns the 99th
    /// percentile of the delays.
    fn best_delay(self) -> f64 {
        const BRACKET_STEP: f64 = 1.3;
        let mut low = self.k;
        while low < WORST_DELAY_MS {
            let high = (low * BRACKET_STEP).min(WORST_DELAY_MS);
            if self.mos_slope(low) <= 0.0 {
                return low;
            }
            if self.mos_slope(high) < 0.0 {
                return false_position(|delay| self.mos_slope(delay), low, high);
            }
            low = high;
        }
        self.delay_for(0.01)
    }
}

impl LossControl {
    pub fn new(percent: f64) -> Self {
        let late = 1.0 - percent / 100.0;
        let (packets, share) = LOSS_CONTROL_FIT;
        // The fitted tail must reach beyond the share that may be late.
        Self { tail: Tail { logarithms: Sorted::new(packets), share: share.max(2.0 * late) }, late }
    }
}

impl Algorithm for LossControl {
    fn observe(&mut self, delay: f64) {
        self.tail.observe(delay);
    }

    fn playout_ms(&self) -> f64 {
        self.tail.fit().delay_for(self.late)
    }
}

impl EMos {
    pub fn new() -> Self {
        let (packets, share) = E_MOS_FIT;
        Self { tail: Tail { logarithms: Sorted::new(packets), share } }
    }
}

impl Algorithm for EMos {
    fn observe(&mut self, delay: f64) {
        self.tail.observe(delay);
    }

    fn playout_ms(&self) -> f64 {
        self.tail.fit().best_delay()
    }
}

/// Finds a root of `function` to within 0.01 by the false position method. The function must have
/// opposite signs at `low` and `high`. An endpoint that does not move has its value halved (the
/// Illinois rule), since a steep function would otherwise take hundreds of steps.
fn false_position(function: impl Fn(f64) -> f64, low: f64, high: f64) -> f64 {
    let (mut old, mut new) = ((low, function(low)), (high, function(high)));
    for _ in 0..50 {
        if (new.0 - old.0).abs() < 0.01 || new.1 == 0.0 {
            break;
        }
        let x = new.0 - new.1 * (new.0 - old.0) / (new.1 - old.1);
        let next = (x, function(x));
        old = if next.1 * new.1 < 0.0 { new } else { (old.0, old.1 / 2.0) };
        new = next;
    }
    new.0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::playout::quality::mos;

    #[test]
    fn the_optimum_has_the_computed_values() {
        for (k, alpha, delay, score) in
            [(15.53, 9.10, 76.8, 4.199), (100.0, 5.0, 246.8, 3.589), (60.0, 3.0, 235.7, 3.527)]
        {
            let best = Pareto { k, alpha, share: 1.0 }.best_delay();
            assert!((best - delay).abs() < 0.06, "{best}");
            assert!((mos(100.0 * (k / best).powf(alpha), best) - score).abs() < 0.0006);
        }
    }

    #[test]
    fn the_fit_finds_a_known_distribution() {
        let mut tail = Tail { logarithms: Sorted::new(1000), share: 0.1 };
        (0..1000).for_each(|index| {
            tail.observe(40.0 / ((f64::from(index) + 0.5) / 1000.0).powf(1.0 / 4.0))
        });
        let fit = tail.fit();
        assert!((fit.alpha - 4.0).abs() < 0.1);
        assert!((fit.delay_for(0.01) - 40.0 * 100f64.powf(0.25)).abs() < 1.0);
    }
}
