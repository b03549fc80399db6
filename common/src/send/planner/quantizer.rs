//! Chooses each frame's quantizer so that the frame meets its byte budget.
//!
//! A frame's size is modelled as a power of its content and of its quantizer, times a factor that
//! is learned from the frames so far. The powers for predicted frames are least-squares
//! fits on three real clips.

use crate::codec::VideoCodec;

const CHANGE_POWER: f64 = 0.5;
const KEY_POWER: f64 = 0.7;
const QUANTIZER_POWER: f64 = 1.25;
/// These are added to the measured detail and change, since even a flat or still picture takes some
/// bytes.
const MIN_DETAIL: f64 = 0.5;
const MIN_CHANGE: f64 = 0.3;
/// The logarithm of the size factor that is used until one has been learned.
const FIRST_FACTOR: f64 = -2.6;
/// The initial value of `refinement_power`, and its bounds. `SMALL_STEP_SQUARED` damps what is
/// learned from small changes of the quantizer, which say little about that power.
const FIRST_REFINEMENT: f64 = 0.4;
const REFINEMENTS: (f64, f64) = (0.1, 1.2);
const SMALL_STEP_SQUARED: f64 = 0.05;
/// The learning rates: the fractions of each frame's prediction error that are corrected.
const FACTOR_GAIN: f64 = 0.6;
const REFINEMENT_GAIN: f64 = 0.15;
/// The maximum undershoot that is learned from, as a natural logarithm of the size ratio. A frame
/// far below its predicted size, such as a repeated picture, says little about the next.
const MAX_UNDERSHOOT: f64 = 0.5;
const TIGHT_OVERSHOOT_WEIGHT: f64 = 1.5;
/// A bias towards keeping the last quantizer. Each change makes the picture flicker a little, and
/// makes the next frame's size harder to predict.
const STICKINESS: f64 = 0.05;

/// A picture's complexity, measured as mean absolute differences of luma.
#[derive(Clone, Copy, Debug)]
pub struct Content {
    pub pixels: usize,
    /// The difference from the last picture that was encoded.
    pub change: f64,
    /// The difference between neighbouring pixels.
    pub detail: f64,
}

pub struct Quantizer {
    steps: Vec<f64>,
    /// The quantizer of the last frame, from which the next frame is predicted.
    previous: f64,
    /// The logarithms of the learned factors.
    predicted_factor: f64,
    key_factor: f64,
    /// A frame with a finer quantizer than its reference must also code the detail that the
    /// reference left out. Its size grows by the ratio of the quantizers to this power. The power
    /// is near 0.2 for a busy scene and 1 for a still one, so it is learned too.
    refinement_power: f64,
}

impl Quantizer {
    pub fn new(codec: VideoCodec) -> Self {
        Self {
            steps: (codec.properties().quantizers)(),
            previous: 2.0,
            predicted_factor: FIRST_FACTOR,
            key_factor: FIRST_FACTOR,
            refinement_power: FIRST_REFINEMENT,
        }
    }

    pub fn coarseness(&self, quantizer: f64) -> f64 {
        quantizer / self.steps[self.steps.len() - 1]
    }

    /// Returns the quantizer whose predicted frame size is closest to `bytes`. If the link is
    /// `tight`, an overshoot counts as worse than an undershoot.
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

#[cfg(test)]
mod tests {
    use super::*;

    const SCENE: Content = Content { pixels: 640 * 360, change: 4.0, detail: 8.0 };

    /// Encodes 40 frames with a codec whose sizes follow another law than the model's. Returns the
    /// model, and the last frame's size as a share of its budget.
    fn settled(codec: VideoCodec, budget: f64) -> (Quantizer, f64) {
        let (mut model, mut bytes) = (Quantizer::new(codec), 0.0);
        for _ in 0..40 {
            let quantizer = model.choose(SCENE, false, budget, false);
            bytes = 60_000.0 / quantizer;
            model.learn(SCENE, false, quantizer, bytes as usize);
        }
        (model, bytes / budget)
    }

    #[test]
    fn the_model_learns_to_meet_a_budget() {
        for codec in [VideoCodec::Mpeg4, VideoCodec::H264] {
            for budget in [2500.0, 5000.0, 10_000.0] {
                let (_, share) = settled(codec, budget);
                assert!((0.88..1.12).contains(&share), "{codec} {budget}: {share}");
            }
        }
    }

    #[test]
    fn a_budget_out_of_reach_gets_the_finest_or_the_coarsest_quantizer() {
        let model = Quantizer::new(VideoCodec::Mpeg4);
        assert_eq!([1e9, 1.0].map(|bytes| model.choose(SCENE, false, bytes, false)), [2.0, 31.0]);
        assert_eq!(model.coarseness(31.0), 1.0);
    }

    #[test]
    fn sudden_motion_is_met_in_its_first_frame() {
        let (model, _) = settled(VideoCodec::Mpeg4, 6000.0);
        let choose = |change| model.choose(Content { change, ..SCENE }, false, 6000.0, false);
        assert!(choose(1.0) < choose(4.0) && choose(4.0) * 1.3 < choose(16.0));
    }

    #[test]
    fn one_key_frame_is_enough_to_learn_from() {
        let mut model = Quantizer::new(VideoCodec::Mpeg4);
        model.learn(SCENE, true, 10.0, 20_000);
        assert_eq!(model.choose(SCENE, true, 20_000.0, false), 10.0);
    }

    #[test]
    fn a_repeated_picture_does_not_make_the_next_frame_huge() {
        let (mut model, _) = settled(VideoCodec::Mpeg4, 6000.0);
        let before = model.choose(SCENE, false, 6000.0, false);
        model.learn(SCENE, false, before, 20);
        assert!(model.choose(SCENE, false, 6000.0, false) >= before * 0.75);
    }
}
