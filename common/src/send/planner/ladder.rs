//! Lowers the frame rate and then the resolution when the quantizer nears its maximum, and raises
//! them again when there is bitrate to spare.

use crate::codec::VideoFormat;
use crate::units::{Size, Span, Time};

/// Each rung is a frame-rate divisor and a scale factor for the picture's sides. Each step down
/// roughly halves the minimum bitrate.
const RUNGS: [(f64, f64); 6] =
    [(1.0, 1.0), (2.0, 1.0), (2.0, 0.7), (2.0, 0.5), (3.0, 0.35), (4.0, 0.25)];
const MIN_FPS: f64 = 5.0;
/// The thresholds for stepping down (`COARSE`) and up (`FINE`), as fractions of the coarsest
/// quantizer. A frame's size differs more between them than between two rungs, so a step up is not
/// followed by a step down.
const COARSE: f64 = 0.9;
const FINE: f64 = 0.4;
/// The average coarseness at which strain begins and is full, and the weight of each frame in that average.
const STRAINED: (f64, f64) = (0.35, 0.65);
const FRAME_WEIGHT: f64 = 0.2;
/// How long the quantizer must stay coarse before a step down. It is longer than most dips in a
/// mobile link's capacity.
const STEP_DOWN_AFTER: Span = Span::ms(1000);
/// The first step halves the frame rate, which adds delay. So while the frames keep to their budgets, it waits
/// for this long, which outlasts a pan of the camera.
const FIRST_STEP_AFTER: Span = Span::secs(3);
const STEP_UP_AFTER: Span = Span::ms(1500);

#[derive(Default)]
pub struct Ladder {
    rung: usize,
    /// Time spent too coarse counts up, and time spent fine counts down.
    pressure: Span,
    last_frame: Option<Time>,
    /// The moving average of the frames' quantizers, as a share of the coarsest.
    coarseness: f64,
}

impl Ladder {
    /// The time between frames, for a source with `interval` between pictures.
    pub fn gap(&self, interval: Span) -> Span {
        let most = (1.0 / (MIN_FPS * interval.as_secs())).floor().max(1.0);
        interval * RUNGS[self.rung].0.min(most)
    }

    pub fn is_at_top(&self) -> bool {
        self.rung == 0
    }

    /// From 0 while the picture is fine to 1 when a step down is near, or has been taken.
    pub fn strain(&self) -> f64 {
        let strain = (self.coarseness - STRAINED.0) / (STRAINED.1 - STRAINED.0);
        if self.is_at_top() { strain.clamp(0.0, 1.0) } else { 1.0 }
    }

    pub fn size(&self, format: VideoFormat) -> Size {
        match RUNGS[self.rung].1 {
            1.0 => format.size,
            scale => format.size.scaled(scale, 4),
        }
    }

    /// `coarseness` is the frame's quantizer as a share of the coarsest. `fits` says that the frames so far have
    /// kept to their budgets.
    pub fn observe(&mut self, captured: Time, coarseness: f64, fits: bool) {
        let elapsed =
            (captured - self.last_frame.replace(captured).unwrap_or(captured)).min(Span::secs(1));
        self.coarseness += (coarseness - self.coarseness) * FRAME_WEIGHT;
        self.pressure = if coarseness >= COARSE {
            let wait = if fits && self.is_at_top() { FIRST_STEP_AFTER } else { STEP_DOWN_AFTER };
            self.pressure.max(Span::ZERO) + elapsed * (STEP_DOWN_AFTER / wait)
        } else if coarseness <= FINE {
            // The finer the quantizer, the sooner we step up.
            self.pressure.min(Span::ZERO) - elapsed * (FINE / coarseness)
        } else {
            self.pressure * 0.8
        };
        if self.pressure >= STEP_DOWN_AFTER {
            (self.rung, self.pressure) = ((self.rung + 1).min(RUNGS.len() - 1), Span::ZERO);
        } else if self.pressure <= -STEP_UP_AFTER {
            (self.rung, self.pressure) = (self.rung.saturating_sub(1), Span::ZERO);
        }
    }
}
