//! The playout algorithms that set the delay to a running mean plus four mean deviations.

use super::Algorithm;

const ALPHA: f64 = 0.998_002;
/// The weight of the old value while the delay is rising, in F-Exp-Avg and SD.
const BETA: f64 = 0.75;
const SPD_ALPHA: f64 = 0.875;
/// The thresholds at which a delay spike starts and ends. They are 800 and 63 samples at 8 kHz, as
/// in other implementations of Ramjee's Algorithm 4.
const SPIKE_JUMP_MS: f64 = 100.0;
const SPIKE_END_SLOPE_MS: f64 = 7.875;

/// Exp-Avg, F-Exp-Avg, and Huang's SD baseline (Eq. 2).
#[derive(Clone)]
pub struct Exponential {
    /// The weights of the old mean and the old deviation when a delay is above the mean.
    rising: (f64, f64),
    /// SD measures the deviation from the mean before it is updated. The other algorithms measure
    /// it from the updated mean.
    from_old_mean: bool,
    mean: Option<f64>,
    deviation: f64,
}

/// SPD (spike detection), whose mean follows every change of the delay during a spike.
#[derive(Clone, Default)]
pub struct SpikeDetection {
    mean: f64,
    deviation: f64,
    /// The last two delays, newest first.
    last: Option<[f64; 2]>,
    /// The smoothed slope of the delay during a spike, and `None` outside one.
    slope: Option<f64>,
}

impl Exponential {
    pub fn exp_avg() -> Self {
        Self { rising: (ALPHA, ALPHA), from_old_mean: false, mean: None, deviation: 0.0 }
    }

    pub fn fast() -> Self {
        Self { rising: (BETA, ALPHA), ..Self::exp_avg() }
    }

    pub fn sd() -> Self {
        Self { rising: (BETA, BETA), from_old_mean: true, ..Self::exp_avg() }
    }
}

impl Algorithm for Exponential {
    fn observe(&mut self, delay: f64) {
        let old = self.mean.unwrap_or(delay);
        let weights = if delay > old { self.rising } else { (ALPHA, ALPHA) };
        let new = *self.mean.insert(blend(weights.0, old, delay));
        let centre = if self.from_old_mean { old } else { new };
        self.deviation = blend(weights.1, self.deviation, (centre - delay).abs());
    }

    fn playout_ms(&self) -> f64 {
        self.mean.unwrap_or(0.0) + 4.0 * self.deviation
    }
}

impl Algorithm for SpikeDetection {
    fn observe(&mut self, delay: f64) {
        let Some([last, before]) = self.last else {
            (self.mean, self.last) = (delay, Some([delay; 2]));
            return;
        };
        self.last = Some([delay, last]);
        match &mut self.slope {
            None if (delay - last).abs() > 2.0 * self.deviation + SPIKE_JUMP_MS => {
                self.slope = Some(0.0)
            }
            None => {}
            Some(slope) => {
                *slope = *slope / 2.0 + (2.0 * delay - last - before).abs() / 8.0;
                if *slope <= SPIKE_END_SLOPE_MS {
                    self.slope = None;
                    return;
                }
            }
        }
        self.mean = if self.slope.is_some() {
            self.mean + delay - last
        } else {
            blend(SPD_ALPHA, self.mean, delay)
        };
        self.deviation = blend(SPD_ALPHA, self.deviation, (self.mean - delay).abs());
    }

    fn playout_ms(&self) -> f64 {
        self.mean + 4.0 * self.deviation
    }
}

/// One step of an exponential moving average, written so that rounding cannot change a constant
/// input.
fn blend(weight: f64, old: f64, new: f64) -> f64 {
    old + (1.0 - weight) * (new - old)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(mut algorithm: impl Algorithm, delays: &[f64]) -> f64 {
        delays.iter().for_each(|delay| algorithm.observe(*delay));
        (algorithm.playout_ms() * 100.0).round() / 100.0
    }

    #[test]
    fn one_step_up_gives_each_papers_value() {
        assert_eq!(after(Exponential::exp_avg(), &[50.0, 150.0]), 51.0);
        assert_eq!(after(Exponential::fast(), &[50.0, 150.0]), 75.6);
        assert_eq!(after(Exponential::sd(), &[50.0, 150.0]), 175.0);
    }

    #[test]
    fn spd_follows_a_spike_and_then_smooths_again() {
        assert_eq!(after(SpikeDetection::default(), &[50.0, 58.0]), 54.5);
        assert_eq!(after(SpikeDetection::default(), &[50.0, 450.0, 430.0]), 430.0);
        let settled = [[50.0, 450.0].as_slice(), &[450.0; 5], &[458.0]].concat();
        assert_eq!(after(SpikeDetection::default(), &settled), 454.5);
    }
}
