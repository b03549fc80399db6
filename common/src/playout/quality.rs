//! Models of perceived audio quality: Fujimoto's mean opinion score (MOS), and the E-model's rating
//! R (ITU-T G.107) as simplified by Huang. Equation numbers refer to Fujimoto's paper.

use crate::codec::AudioCodec;

/// Eq. 9: each percent of loss costs this much MOS.
pub const MOS_A_PERCENT: f64 = 0.195;
/// The delay at which Eq. 7's cubic has its minimum. Beyond it, the cubic would wrongly predict
/// that more delay improves quality.
pub const WORST_DELAY_MS: f64 = 939.6;
/// Eq. 7's coefficients, the constant first.
const CUBIC: [f64; 4] = [4.10, 2.64e-3, -1.86e-5, 1.22e-8];
/// R with all of G.107's other parameters at their defaults.
const BEST_RATING: f64 = 93.2;

/// A codec's E-model parameters: its equipment impairment factor (Ie) and its packet-loss
/// robustness factor (Bpl).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Impairment {
    pub ie: f64,
    pub bpl: f64,
}

impl Impairment {
    /// The values in Huang's paper, which are G.729A's.
    pub const HUANG: Self = Self { ie: 11.0, bpl: 19.0 };

    /// `docs/playout.md` says which of these are ITU-T G.113's, and which are assumed.
    pub fn of(codec: AudioCodec) -> Self {
        let (ie, bpl) = match codec {
            AudioCodec::G723 => (15.0, 16.1),
            AudioCodec::Gsm => (20.0, 10.0),
            AudioCodec::Pcma | AudioCodec::Pcmu => (0.0, 25.1),
            AudioCodec::AacLd | AudioCodec::Aac | AudioCodec::Opus => (0.0, 19.0),
        };
        Self { ie, bpl }
    }
}

/// The MOS by Eq. 9. Beyond [`WORST_DELAY_MS`], the delay term (Eq. 7) stays at its minimum.
pub fn mos(loss_percent: f64, delay_ms: f64) -> f64 {
    let delay = delay_ms.min(WORST_DELAY_MS);
    CUBIC.iter().rev().fold(0.0, |sum, coefficient| sum * delay + coefficient)
        - MOS_A_PERCENT * loss_percent
}

pub fn delay_mos_slope(delay_ms: f64) -> f64 {
    CUBIC[1] + delay_ms * (2.0 * CUBIC[2] + delay_ms * 3.0 * CUBIC[3])
}

pub fn rating(codec: Impairment, loss_percent: f64, delay_ms: f64) -> f64 {
    let x = (delay_ms / 100.0).max(1.0).log2();
    let root = |x: f64| (1.0 + x.powi(6)).powf(1.0 / 6.0);
    let delay_impairment = 25.0 * (root(x) - 3.0 * root(x / 3.0) + 2.0);
    BEST_RATING
        - delay_impairment
        - codec.ie
        - (95.0 - codec.ie) * loss_percent / (loss_percent + codec.bpl)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equation_9_has_the_computed_values_and_never_climbs_again() {
        assert!((mos(6.02, 40.61) - 3.00).abs() < 0.005);
        assert!((mos(0.10, 77.71) - 4.18).abs() < 0.005);
        assert!(delay_mos_slope(WORST_DELAY_MS).abs() < 1e-5);
        assert_eq!(mos(0.0, 5000.0), mos(0.0, WORST_DELAY_MS));
    }
}
