//! Splicing, time stretching and packet loss concealment for audio, without clicks.
//!
//! All three use the same method: the output so far is continued by repeating its last pitch
//! period, and the next audio is cross-faded in over that continuation.

use std::collections::VecDeque;

use super::comfort_noise::ComfortNoise;
use crate::units::Span;

/// The range of pitch periods that is searched, from 400 Hz down to 67 Hz. A higher tone has a
/// multiple of its period in this range.
const PERIODS: (Span, Span) = (Span::micros(2500), Span::ms(15));
const COMPARED: Span = Span::ms(8);
const CROSS_FADE: Span = Span::ms(4);
/// Concealment stays at full level for the length of one short packet. It then fades out by
/// `FADE_END`, before the repetition turns into a buzz.
const FADE_START: Span = Span::ms(10);
const FADE_END: Span = Span::ms(70);
/// The sample rate in Hz of the first, coarse pass of the pitch search.
const COARSE_RATE: u32 = 8000;

pub struct Splicer {
    rate: u32,
    /// The most recent output samples, in which the pitch period is searched for.
    history: VecDeque<f32>,
    continuation: Option<Continuation>,
    /// Concealment fades into this.
    pub background: ComfortNoise,
    pub output: VecDeque<f32>,
}

struct Continuation {
    period: usize,
    /// The jump in amplitude at the point where the period repeats. It is added to the samples as a
    /// decaying offset, which hides the jump.
    step: f32,
    concealed: usize,
    /// Samples of the new sound that have been faded in.
    faded_in: usize,
    /// The period that repeats.
    cycle: VecDeque<f32>,
}

impl Splicer {
    pub fn new(rate: u32) -> Self {
        let length = (PERIODS.1 + COMPARED).ticks(rate) as usize + 2;
        Self {
            rate,
            history: vec![0.0; length].into(),
            continuation: None,
            background: ComfortNoise::new(rate),
            output: VecDeque::new(),
        }
    }

    /// Outputs decoded audio, cross-fading from the continuation if there is one.
    pub fn play(&mut self, samples: &[f32]) {
        let (mut rest, length) = (samples, self.samples(CROSS_FADE));
        while let Some(continuation) = &mut self.continuation
            && let [sample, later @ ..] = rest
        {
            continuation.faded_in += 1;
            let share = continuation.faded_in as f32 / length as f32;
            let old = continuation.next(self.rate) * continuation.gain(self.rate);
            self.continuation.take_if(|continuation| continuation.faded_in >= length);
            self.emit(&[old + (sample - old) * share]);
            rest = later;
        }
        self.emit(rest);
    }

    /// Outputs `samples` samples of concealment, which fades into the comfort noise.
    pub fn conceal(&mut self, samples: usize) {
        let (rate, noise) = (self.rate, self.background.samples(samples));
        let continuation = self.continuation();
        let next = |noise: f32| {
            continuation.concealed += 1;
            noise + (continuation.next(rate) - noise) * continuation.gain(rate)
        };
        let made: Vec<f32> = noise.into_iter().map(next).collect();
        self.emit(&made);
    }

    /// Prepares a cross-fade over a jump in the audio, and returns the pitch period in samples.
    /// Repeating or dropping that many samples keeps the audio in phase.
    pub fn break_here(&mut self) -> usize {
        self.continuation().period
    }

    /// Plays one more period, at full level.
    pub fn lengthen(&mut self) {
        let rate = self.rate;
        let continuation = self.continuation();
        let made: Vec<f32> = (0..continuation.period)
            .map(|_| continuation.next(rate) * continuation.gain(rate))
            .collect();
        self.emit(&made);
    }

    pub fn has_faded_out(&self) -> bool {
        self.continuation.as_ref().is_some_and(|continuation| continuation.gain(self.rate) == 0.0)
    }

    fn continuation(&mut self) -> &mut Continuation {
        // If a cross-fade is under way, start a new continuation from its mixed output.
        let running = self.continuation.take().filter(|continuation| continuation.faded_in == 0);
        let continuation = running.unwrap_or_else(|| {
            let (period, end) = (self.period(), self.history.len());
            let step = self.history[end - 1] - self.history[end - 1 - period];
            Continuation {
                period,
                step,
                concealed: 0,
                faded_in: 0,
                cycle: self.history.range(end - period..).copied().collect(),
            }
        });
        self.continuation.insert(continuation)
    }

    /// Estimates the pitch period in samples, as the lag at which the recent output best matches
    /// itself.
    fn period(&mut self) -> usize {
        let (least, most, compared) =
            (self.samples(PERIODS.0), self.samples(PERIODS.1), self.samples(COMPARED));
        let history: &[f32] = self.history.make_contiguous();
        let last = |lag: usize| &history[history.len() - compared - lag..history.len() - lag];
        let best = |lags: &mut dyn Iterator<Item = usize>, stride: usize| {
            let distance = |lag| {
                last(0)
                    .iter()
                    .zip(last(lag))
                    .step_by(stride)
                    .map(|(a, b)| (a - b) * (a - b))
                    .sum::<f32>()
            };
            lags.map(|lag| (lag, distance(lag)))
                .min_by(|a, b| a.1.total_cmp(&b.1))
                .map_or(least, |(lag, _)| lag)
        };
        let stride = (self.rate / COARSE_RATE).max(1) as usize;
        let coarse = best(&mut (least..=most).step_by(stride), stride);
        best(&mut (coarse.saturating_sub(stride).max(least)..=(coarse + stride).min(most)), 1)
    }

    fn emit(&mut self, samples: &[f32]) {
        self.output.extend(samples);
        self.history.extend(samples);
        self.history.drain(..samples.len());
    }

    fn samples(&self, span: Span) -> usize {
        span.ticks(self.rate).max(1) as usize
    }
}

impl Continuation {
    fn next(&mut self, rate: u32) -> f32 {
        // The offset decays within about a millisecond. Each output sample goes back into the
        // cycle, so later repetitions join smoothly without another offset.
        self.step *= 1.0 - (2000.0 / rate as f32).min(1.0);
        if self.step.abs() < 1e-6 {
            self.step = 0.0;
        }
        let sample = self.cycle.pop_front().unwrap_or(0.0) + self.step;
        self.cycle.push_back(sample);
        sample
    }

    fn gain(&self, rate: u32) -> f32 {
        let elapsed = Span::from_ticks(self.concealed as i64, rate);
        ((FADE_END - elapsed) / (FADE_END - FADE_START)).clamp(0.0, 1.0) as f32
    }
}
