//! Notices when the processor cannot keep up with encoding. It then lowers the encoders' effort, and
//! next the picture's size, so that the frame rate holds.
//!
//! A limit such as a container's quota cannot be seen until it is hit. So the way back is to try a
//! step up, and to wait longer after each try that fails.

use std::collections::VecDeque;

use tracing::info;

use crate::units::{Size, Span, Time};

/// The scale of the picture's sides at each level. Every level but the first has low effort.
const SCALES: [f64; 6] = [1.0, 1.0, 0.75, 0.5, 0.375, 0.25];
/// A smaller picture would be of little use, so below this the frame rate falls after all.
const MIN_PIXELS: usize = 320 * 180;
/// The processor is overloaded if `LATE_FRAMES` frames within `WINDOW` each took longer than the time
/// between frames. One is a hiccup of the host, and two cost only the extra effort.
const LATE_FRAMES: usize = 4;
const WINDOW: Span = Span::secs(2);
/// Extra effort is given up when encoding takes more than this share of the time between frames, and
/// no step up is tried that would take more.
const MAX_LOAD: f64 = 0.7;
/// That forecast is too high by the work that does not grow with the size. So after the longest wait,
/// a step is tried up to this load.
const MAX_FORECAST: f64 = 1.5;
/// Up to this load there is time to spare. An encoder that can change its effort with each frame settles here.
const SPARE_LOAD: f64 = 0.35;
/// The weight of each frame in the moving average of the load.
const LOAD_GAIN: f64 = 0.05;
/// The shortest and longest wait before a step up. A step that holds for the shortest has worked.
const WAITS: (Span, Span) = (Span::secs(3), Span::secs(20));

/// How much work the encoders must do without. The default is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EncoderLoad {
    /// An index into `SCALES`.
    level: usize,
    /// Encoding keeps up, but has no time to spare.
    pub is_busy: bool,
}

/// Sets the [`EncoderLoad`] for all encoders of a sender, since they share the processor.
pub struct Governor {
    level: usize,
    late: VecDeque<Time>,
    /// Encoding time as a share of the time between frames.
    busy_share: f64,
    /// For how much longer it counts as busy because of late frames. Under a quota the rest are quick, so that the
    /// average shows nothing.
    strain: Span,
    changed: Time,
    is_trying: bool,
    wait: Span,
    /// For each smaller number of encoders, the level when one more was opened.
    left_at: Vec<usize>,
}

impl EncoderLoad {
    fn at(level: usize) -> Self {
        Self { level, is_busy: false }
    }

    pub fn lowers_effort(self) -> bool {
        self.level > 0
    }

    /// The largest size at which to encode a source of size `full`.
    pub fn size(self, full: Size) -> Size {
        let smaller = SCALES[..=self.level].iter().filter(|scale| **scale < 1.0);
        let mut sizes = smaller.map(|scale| full.scaled(*scale, 4));
        sizes.rfind(|size| size.pixels() >= MIN_PIXELS).unwrap_or(full)
    }
}

impl Default for Governor {
    fn default() -> Self {
        Self {
            level: 0,
            late: VecDeque::new(),
            busy_share: 0.0,
            strain: Span::ZERO,
            changed: Time::LONG_AGO,
            is_trying: false,
            wait: WAITS.0,
            left_at: Vec::new(),
        }
    }
}

impl Governor {
    pub fn load(&self) -> EncoderLoad {
        let is_busy = self.busy_share > SPARE_LOAD || self.strain > Span::ZERO;
        EncoderLoad { level: self.level, is_busy }
    }

    /// An encoder has spent the time from `began` to `now` on a predicted frame that lasts `gap`. `full` is the
    /// source's size.
    pub fn on_encoded(&mut self, (began, now): (Time, Time), gap: Span, full: Size) {
        if began < self.changed {
            return;
        }
        let load = (now - began) / gap;
        // The cap keeps one long pause of the process from counting as a slow processor.
        self.busy_share += (load.min(2.0) - self.busy_share) * LOAD_GAIN;
        self.late.retain(|at| now - *at < WINDOW.max(gap * 3.0 * LATE_FRAMES as f64));
        // One pause of the host makes the frames of all encoders late at once.
        let is_new = self.late.back().is_none_or(|last| began >= *last);
        self.late.extend((load > 1.0 && is_new).then_some(now));
        self.strain = if self.late.len() >= LATE_FRAMES / 2 { WAITS.1 } else { self.strain - gap };
        if self.is_trying && now - self.changed >= WAITS.0 {
            (self.is_trying, self.wait) = (false, WAITS.0);
        }
        let level = self.level;
        let pixels = |level| EncoderLoad::at(level).size(full).pixels() as f64;
        if self.late.len() >= LATE_FRAMES || level == 0 && self.busy_share > MAX_LOAD {
            if self.is_trying {
                self.wait = (self.wait * 2.0).min(WAITS.1);
            }
            let is_last = level > 0 && pixels(level) == pixels(SCALES.len() - 1);
            self.step(now, level + usize::from(!is_last), full);
        } else if level > 0
            && now - self.changed >= self.wait
            && self.late.is_empty()
            && self.busy_share < MAX_LOAD
            && self.busy_share * pixels(level - 1) / pixels(level)
                < if now - self.changed < WAITS.1 { MAX_LOAD } else { MAX_FORECAST }
        {
            self.step(now, level - 1, full);
        }
    }

    /// Takes the number of encoders. What an encoder has added to the load goes with it.
    pub fn on_encoders(&mut self, now: Time, count: usize) {
        if let Some(&earlier) = self.left_at.get(count) {
            if earlier < self.level {
                (self.level, self.changed, self.busy_share) = (earlier, now, 0.0);
            }
            self.late.clear();
            self.strain = Span::ZERO;
        }
        self.left_at.resize(count, self.level);
    }

    fn step(&mut self, now: Time, level: usize, full: Size) {
        let (old, new) = (self.load().size(full), EncoderLoad::at(level).size(full));
        if new.pixels() < old.pixels() && !self.is_trying {
            info!("the processor cannot keep up with {old}, so the size is {new} for now");
        }
        self.busy_share *= new.pixels() as f64 / old.pixels() as f64;
        self.is_trying = level < self.level;
        (self.level, self.changed) = (level, now);
        self.late.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FULL: Size = Size::new(1280, 720);
    const GAP: Span = Span::ms(33);

    /// Encodes for some seconds. `cost` gives a frame's milliseconds from its number and its share of
    /// the full size. Returns the width of each frame that was encoded.
    fn run(
        governor: &mut Governor,
        seconds: std::ops::Range<i64>,
        cost: impl Fn(usize, f64) -> f64,
    ) -> Vec<usize> {
        let (mut now, mut widths) = (Time::ZERO + Span::secs(seconds.start), Vec::new());
        while now < Time::ZERO + Span::secs(seconds.end) {
            let size = governor.load().size(FULL);
            let took = cost(widths.len(), size.pixels() as f64 / FULL.pixels() as f64);
            let took = Span::from_secs(took / 1000.0);
            governor.on_encoded((now, now + took), GAP, FULL);
            now += took.max(GAP);
            widths.push(size.width);
        }
        widths
    }

    #[test]
    fn a_slow_processor_costs_size_and_not_frames_and_the_size_comes_back() {
        let mut governor = Governor::default();
        run(&mut governor, 0..3, |_, share| 100.0 * share);
        assert_eq!(run(&mut governor, 3..36, |_, share| 100.0 * share), [640; 1000]);
        assert_eq!(run(&mut governor, 36..48, |_, share| 10.0 * share).last(), Some(&1280));
        assert_eq!(governor.load(), EncoderLoad::default());
    }

    #[test]
    fn a_busy_processor_costs_only_effort_and_a_hiccup_nothing() {
        let mut governor = Governor::default();
        run(&mut governor, 0..30, |frame, _| if frame % 60 < 2 { 300.0 } else { 10.0 });
        assert!(!governor.load().lowers_effort());
        let widths = run(&mut governor, 30..60, |_, _| 28.0);
        assert!(governor.load().lowers_effort() && widths.iter().all(|width| *width == 1280));
    }

    #[test]
    fn an_encoder_that_heeds_a_busy_processor_keeps_its_usual_effort_and_some_more() {
        let (mut governor, mut thorough) = (Governor::default(), 0);
        for frame in 0..1000 {
            let (now, is_busy) = (Time::ZERO + GAP * f64::from(frame), governor.load().is_busy);
            thorough += i32::from(!is_busy);
            governor.on_encoded((now, now + Span::ms(if is_busy { 9 } else { 25 })), GAP, FULL);
            assert!(!governor.load().lowers_effort());
        }
        assert!((100..300).contains(&thorough), "{thorough}");
    }

    #[test]
    fn a_quota_that_only_the_extra_effort_exceeds_costs_nothing_else() {
        let (mut governor, mut now, mut late) = (Governor::default(), Time::ZERO, 0);
        for frame in 0..3000 {
            let is_throttled = !governor.load().is_busy && frame % 10 == 0;
            let took = Span::ms(if is_throttled { 45 } else { 7 });
            governor.on_encoded((now, now + took), GAP, FULL);
            (now, late) = (now + took.max(GAP), late + i32::from(is_throttled));
            assert!(!governor.load().lowers_effort(), "{frame}");
        }
        assert_eq!(late, 10, "it tries again every 20 s");
    }

    #[test]
    fn a_quota_that_cannot_be_seen_is_tried_less_and_less_often() {
        let throttled = |frame, share| if share > 0.3 && frame % 2 == 0 { 85.0 } else { 3.0 };
        let widths = run(&mut Governor::default(), 0..120, throttled);
        let tries = widths.windows(2).filter(|pair| pair[1] > pair[0]).count();
        assert!((5..=8).contains(&tries) && widths.len() > 29 * 120, "{tries} {}", widths.len());
    }

    #[test]
    fn the_size_comes_back_although_scaling_takes_time_of_its_own() {
        let mut governor = Governor::default();
        run(&mut governor, 0..3, |_, share| 70.0 * share);
        let widths = run(&mut governor, 3..60, |_, share| {
            20.0 * share + if share < 1.0 { 6.0 } else { 0.0 }
        });
        assert_eq!([widths[0], widths[widths.len() - 1]], [640, 1280]);
    }

    #[test]
    fn the_strain_of_a_second_encoder_ends_with_it() {
        let mut governor = Governor::default();
        governor.on_encoders(Time::ZERO, 1);
        run(&mut governor, 0..3, |_, share| 50.0 * share);
        governor.on_encoders(Time::ZERO + Span::secs(3), 2);
        assert_eq!(run(&mut governor, 3..6, |_, share| 100.0 * share).last(), Some(&640));
        governor.on_encoders(Time::ZERO + Span::secs(6), 1);
        assert_eq!(governor.load().size(FULL).width, 960);
    }

    #[test]
    fn the_extra_effort_comes_back_when_the_encoder_that_made_frames_late_closes() {
        let mut governor = Governor::default();
        governor.on_encoders(Time::ZERO, 2);
        run(&mut governor, 0..1, |frame, _| if frame < 2 { 45.0 } else { 7.0 });
        governor.on_encoders(Time::ZERO + Span::secs(1), 2);
        assert!(governor.load().is_busy);
        governor.on_encoders(Time::ZERO + Span::secs(1), 1);
        run(&mut governor, 1..2, |_, _| 7.0);
        assert_eq!(governor.load(), EncoderLoad::default());
    }

    #[test]
    fn a_small_picture_keeps_its_size() {
        let widths = [320, 640, 1920]
            .map(|width| EncoderLoad::at(5).size(Size::new(width, width * 9 / 16)).width);
        assert_eq!(widths, [320, 320, 480]);
    }
}
