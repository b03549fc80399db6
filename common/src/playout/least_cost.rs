//! The algorithm of `--playout auto`. Like E-MOS, it trades late loss against delay to maximise the
//! mean opinion score (MOS), but it charges for every millisecond of delay.
//!
//! E-MOS's fitted curve says that delay improves quality up to 77 ms, so E-MOS never chooses a
//! shorter delay. Here each millisecond costs the same, and late loss costs what it does in E-MOS.
//! The probability that a packet is late comes from a histogram of the recent delays, since a
//! mobile link's stalls do not fit a Pareto distribution.

use super::Algorithm;
use super::quality::MOS_A_PERCENT;
use crate::units::Span;

crate::tunable! {
    /// The constants of `--playout auto`. `docs/tuning.md` says how they were found.
    pub struct Tuning {
        /// The MOS that a millisecond of delay costs.
        delay_cost: f64 = 0.015,
        /// The time constant with which old delays decay in the histogram.
        delay_memory: Span = Span::secs(15),
        /// Added to the chosen delay, so that a lost packet's first redundant copy is in time.
        playout_margin: Span = Span::ms(2),
    }
}

/// The histogram's first bins are 1 ms wide. Later bins are wider by this fraction of their delay.
const BIN_GROWTH: f64 = 0.03;
/// The number of bins, which is enough for delays of up to about 4 s.
const BINS: usize = 160;
/// Each packet is weighted by the time since the previous packet, up to this maximum.
const MAX_WEIGHT: Span = Span::ms(250);

#[derive(Clone)]
pub struct LeastCost {
    tuning: Tuning,
    /// For each bin, its upper edge in milliseconds and its weight. The weight is the seconds of
    /// audio whose delay fell in the bin, decayed by age.
    bins: Vec<(f64, f64)>,
    total: f64,
    /// The last packet's delay in milliseconds if it was beyond the last bin, and otherwise zero.
    beyond: f64,
}

impl LeastCost {
    pub fn new(tuning: Tuning) -> Self {
        let edge = |bin: usize| (bin as f64 * BIN_GROWTH).exp_m1() / BIN_GROWTH;
        Self {
            tuning,
            bins: (0..BINS).map(|bin| (edge(bin), 0.0)).collect(),
            total: 0.0,
            beyond: 0.0,
        }
    }
}

impl Algorithm for LeastCost {
    fn observe(&mut self, delay: f64) {
        self.observe_after(delay, Span::ms(20));
    }

    fn observe_after(&mut self, delay: f64, gap: Span) {
        let gap = gap.clamp(Span::ms(1), MAX_WEIGHT);
        let kept = (-(gap / self.tuning.delay_memory)).exp();
        // Weights that have faded to nothing are cleared, since subnormal numbers are slow.
        self.bins.iter_mut().for_each(|(_, it)| *it = if *it > 1e-9 { *it * kept } else { 0.0 });
        let bin = self.bins.partition_point(|(edge, _)| *edge < delay);
        self.beyond = if bin == BINS { delay } else { 0.0 };
        self.bins[bin.min(BINS - 1)].1 += gap.as_secs();
        self.total = self.total * kept + gap.as_secs();
    }

    fn playout_ms(&self) -> f64 {
        let loss_cost = 100.0 * MOS_A_PERCENT / self.total.max(f64::MIN_POSITIVE);
        let (mut late, mut best) = (0.0, (f64::MAX, 0.0));
        for &(delay, weight) in self.bins.iter().rev().filter(|(_, weight)| *weight > 0.0) {
            let cost = loss_cost * late + self.tuning.delay_cost * delay;
            if cost < best.0 {
                best = (cost, delay);
            }
            late += weight;
        }
        best.1.max(self.beyond) + self.tuning.playout_margin.as_ms()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The chosen delay after a minute of packets. One packet in every `period` is delayed by
    /// `spike` milliseconds, and the rest by 5 ms.
    fn choice(period: usize, spike: f64) -> f64 {
        let mut algorithm = LeastCost::new(Tuning::default());
        for packet in 0..6000 {
            algorithm.observe_after(if packet % period == 0 { spike } else { 5.0 }, Span::ms(10));
        }
        algorithm.playout_ms()
    }

    #[test]
    fn a_steady_link_is_played_within_a_few_milliseconds_of_its_delay() {
        assert!((7.0..8.5).contains(&choice(1, 5.0)));
    }

    #[test]
    fn spikes_are_waited_for_only_if_they_are_frequent_for_their_height() {
        assert!((32.0..34.5).contains(&choice(40, 30.0)));
        assert!((302.0..313.0).contains(&choice(3, 300.0)));
        assert!(choice(200, 900.0) < 8.5);
    }
}
