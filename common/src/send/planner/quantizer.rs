//! Chooses each frame's quantizer so that the frame meets its byte budget.
//!
//! A frame's size is modelled as a power of its content and of its quantizer, times a factor that
//! is learned from the frames so far. The powers for predicted frames are least-squares
//! fits on three real clips.

use crate::codec::{VideoCodec, quantizers};

const CHANGE_POWER: f64 = 0.5;
const KEY_POWER: f64 = 0.7;
const QUANTIZER_POWER: f64 = 1.25;
/// Even a flat or a still picture takes some bytes, as if it held this much.
const MIN_DETAIL: f64 = 0.5;
const MIN_CHANGE: f64 = 0.3;
/// Until the first frame has been learned from.
const FIRST_FACTOR: f64 = -2.6;
/// The refinement's power at first, and its bounds. Small steps of the quantizer say little about it.
const FIRST_REFINEMENT: f64 = 0.4;
const REFINEMENTS: (f64, f64) = (0.1, 1.2);
const SMALL_STEP_SQUARED: f64 = 0.05;
/// The shares of each frame's error that are learned.
const FACTOR_GAIN: f64 = 0.6;
const REFINEMENT_GAIN: f64 = 0.15;
/// A frame that is further under than this, such as a repeated picture, says little about the next.
const MAX_UNDERSHOOT: f64 = 0.5;
const TIGHT_OVERSHOOT_WEIGHT: f64 = 1.5;
/// Each change makes the picture flicker a little, and the next size harder to foresee.
const STICKINESS: f64 = 0.05;

/// How much a picture holds, in mean absolute differences of luma.
#[derive(Clone, Copy, Debug)]
pub struct Content {
    pub pixels: usize,
    /// From the last picture that was encoded.
    pub change: f64,
    /// Between neighbouring pixels.
    pub detail: f64,
}

pub struct Quantizer {
    steps: Vec<f64>,
    /// The last frame's, which its successor is predicted from.
    previous: f64,
    /// The logarithms of the learned factors.
    predicted_factor: f64,
    key_factor: f64,
    /// A finer quantizer than the last frame's must also make up what that one left out. The power
    /// of that is near 0.2 for a busy scene and 1 for a still one, so it is learned too.
    refinement_power: f64,
}

impl Quantizer {
    pub fn new(codec: VideoCodec) -> Self {
        Self {
            steps: quantizers(codec),
            previous: 2.0,
            predicted_factor: FIRST_FACTOR,
            key_factor: FIRST_FACTOR,
            refinement_power: FIRST_REFINEMENT,
        }
    }

    pub fn coarseness(&self, quantizer: f64) -> f64 {
        quantizer / self.steps[self.steps.len() - 1]
    }

    /// Where the link is `tight`, too much is worse than too little.
    pub fn choose(&self, content: Content, key: bool, bytes: f64, tight: bool) -> f64 {
        let miss = |quantizer: f64| {
            let over = self.log_bytes(content, key, quantizer) - bytes.ln();
            let miss = if over > 0.0 && tight { over * TIGHT_OVERSHOOT_WEIGHT } else { over.abs() };
            if quantizer == self.previous && !key { miss - STICKINESS } else { miss }
        };
        self.steps
            .iter()
            .copied()
            .min_by(|a, b| miss(*a).total_cmp(&miss(*b)))
            .unwrap_or(self.previous)
    }

    pub fn learn(&mut self, content: Content, key: bool, quantizer: f64, bytes: usize) {
        let error = (bytes.max(1) as f64).ln() - self.log_bytes(content, key, quantizer);
        if key {
            self.key_factor += error;
        } else {
            let (error, step) = (error.max(-MAX_UNDERSHOOT), (self.previous / quantizer).ln());
            self.predicted_factor += FACTOR_GAIN * error;
            self.refinement_power = (self.refinement_power
                + REFINEMENT_GAIN * error * step / (step * step + SMALL_STEP_SQUARED))
                .clamp(REFINEMENTS.0, REFINEMENTS.1);
        }
        self.previous = quantizer;
    }

    fn log_bytes(&self, content: Content, key: bool, quantizer: f64) -> f64 {
        let pixels = (content.pixels as f64).ln();
        if key {
            return self.key_factor + pixels + KEY_POWER * (content.detail + MIN_DETAIL).ln()
                - KEY_POWER * quantizer.ln();
        }
        let refinement = self.refinement_power * (self.previous / quantizer).ln();
        self.predicted_factor + pixels + CHANGE_POWER * (content.change + MIN_CHANGE).ln()
            - QUANTIZER_POWER * quantizer.ln()
            + refinement
    }
}
