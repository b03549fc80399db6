//! Measures the delay from glass to glass. The screen flashes at uneven times, a camera looks at it, and the
//! flashes are found again in the pictures that come back.
//!
//! The flashes' times are the code. Each part of the picture is compared with it, so the screen may be
//! anywhere in view, at any angle, and dim.

use std::collections::VecDeque;
use std::fmt;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::units::{Size, Span, Time};

/// The picture is read as this many parts, across and down.
const GRID: (usize, usize) = (16, 12);
const PARTS: usize = GRID.0 * GRID.1;
/// The screen stays white or black for so many milliseconds. That is at most two flashes a second.
const HOLD_MS: std::ops::Range<i64> = 250..550;
/// The pictures of this long a time are read, and again at this interval until the code is found.
const READ_TIME: Span = Span::secs(10);
const RETRY: Span = Span::secs(3);
const MAX_PICTURES: usize = 2400;
/// The times from a flash to its capture time that are tried.
const LAGS_MS: std::ops::Range<i64> = -200..3000;
const LAG_STEP_MS: usize = 10;
/// How far from that lag a single flash is looked for, beyond one frame.
const SLACK: Span = Span::ms(100);
/// The least correlation with the code, and the least share of its flashes that must be found.
const LEAST_MATCH: f64 = 0.7;
const LEAST_FOUND: f64 = 0.8;

pub struct GlassTest {
    rng: StdRng,
    is_white: bool,
    next_change: Time,
    /// When each change was on the screen, and whether it was to white.
    changes: VecDeque<(Time, bool)>,
    seen: VecDeque<Seen>,
    next_reading: Time,
}

struct Seen {
    captured: Time,
    presented: Time,
    /// The part of its delay that is the camera's.
    in_camera: Span,
    brightness: [f32; PARTS],
}

#[derive(Debug)]
pub struct Reading {
    /// The 5th percentile, the median and the 95th.
    pub delays: [Span; 3],
    pub changes: usize,
    pub camera_and_screen: Span,
    pub frame_interval: Span,
}

impl GlassTest {
    pub fn new(seed: u64) -> Self {
        let (changes, seen) = Default::default();
        let (rng, next_change) = (StdRng::seed_from_u64(seed), Time::LONG_AGO);
        Self { rng, is_white: false, next_change, changes, seen, next_reading: Time::NEVER }
    }

    /// Whether the screen is to be white now.
    pub fn flash(&mut self, now: Time) -> bool {
        if now >= self.next_change {
            self.is_white ^= true;
            self.next_change = now + Span::ms(self.rng.random_range(HOLD_MS));
        }
        self.is_white
    }

    pub fn next_change(&self) -> Time {
        self.next_change
    }

    /// The screen has been drawn as [`Self::flash`] last said.
    pub fn on_drawn(&mut self, now: Time) {
        if self.changes.back().is_none_or(|it| it.1 != self.is_white) {
            self.changes.push_back((now, self.is_white));
            self.changes.retain(|it| now - it.0 < READ_TIME * 2.0);
        }
    }

    /// Takes a picture that has just been presented, and gives the result once there is one.
    pub fn on_picture(
        &mut self,
        now: Time,
        (captured, in_camera): (Time, Span),
        luma: &[u8],
        size: Size,
    ) -> Option<Reading> {
        self.seen.retain(|it| now - it.presented < READ_TIME);
        self.seen.drain(..self.seen.len().saturating_sub(MAX_PICTURES));
        self.seen.push_back(Seen {
            captured,
            presented: now,
            in_camera,
            brightness: parts_of(luma, size),
        });
        self.next_reading = self.next_reading.min(now + READ_TIME);
        (now >= self.next_reading).then_some(())?;
        self.next_reading = now + RETRY;
        self.read()
    }

    fn read(&self) -> Option<Reading> {
        let strength =
            |lag: &Span| self.weights(*lag).iter().map(|it| it * it).sum::<f32>().to_bits();
        let lag = LAGS_MS.step_by(LAG_STEP_MS).map(Span::ms).max_by_key(strength)?;
        let (weights, code) = (self.weights(lag), self.code(lag));
        let level =
            |it: &Seen| it.brightness.iter().zip(weights).map(|(a, b)| f64::from(a * b)).sum();
        let levels = centred(self.seen.iter().map(level).collect());
        let product = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
        let likeness =
            product(&levels, &code) / (product(&levels, &levels) * product(&code, &code)).sqrt();
        (likeness >= LEAST_MATCH).then_some(())?;

        let pairs = || self.seen.iter().zip(self.seen.iter().skip(1));
        let [_, frame_interval, _] = spread(pairs().map(|(a, b)| b.captured - a.captured))?;
        let (first, last) = (self.seen.front()?.captured, self.seen.back()?.captured);
        let slack = SLACK + frame_interval;
        let changes = self
            .changes
            .iter()
            .filter(|it| it.0 + lag > first + slack && it.0 + lag < last - slack);
        let found = Vec::from_iter(changes.clone().filter_map(|&(at, to_white)| {
            let crosses = |(it, pair): &(&Seen, &[f64])| {
                (it.captured - at - lag).abs() <= slack
                    && (pair[0] > 0.0) != to_white
                    && (pair[1] > 0.0) == to_white
            };
            let (seen, _) = self.seen.iter().skip(1).zip(levels.windows(2)).find(crosses)?;
            // On average the change came half a frame before the picture that shows it.
            Some((at + frame_interval * 0.5, seen))
        }));
        (found.len() as f64 >= LEAST_FOUND * changes.count().max(10) as f64).then_some(())?;
        let delays = spread(found.iter().map(|(at, it)| (it.presented - *at).max(Span::ZERO)))?;
        let [_, ours, _] =
            spread(found.iter().map(|(_, it)| it.presented - it.captured - it.in_camera))?;
        let camera_and_screen = (delays[1] - ours).max(Span::ZERO);
        Some(Reading { delays, changes: found.len(), camera_and_screen, frame_interval })
    }

    /// What each picture would show at this lag: 1 for white and 0 for black, less the mean.
    fn code(&self, lag: Span) -> Vec<f64> {
        let shown = |it: &Seen| {
            self.changes.iter().rfind(|(at, _)| *at + lag <= it.captured).map(|it| it.1)
        };
        centred(self.seen.iter().map(|it| shown(it).map_or(0.5, f64::from)).collect())
    }

    /// How strongly each part of the picture follows the code at this lag.
    fn weights(&self, lag: Span) -> [f32; PARTS] {
        let mut sums = [0.0; PARTS];
        for (seen, code) in self.seen.iter().zip(self.code(lag)) {
            sums.iter_mut().zip(seen.brightness).for_each(|(sum, it)| *sum += it * code as f32);
        }
        sums.map(|it| it.max(0.0))
    }
}

/// The mean brightness of each part, from every second row.
fn parts_of(luma: &[u8], size: Size) -> [f32; PARTS] {
    let (mut sums, across) = ([(0, 0); PARTS], size.width.div_ceil(GRID.0));
    for (y, row) in luma.chunks(size.width).enumerate().step_by(2) {
        for (sum, pixels) in
            sums[y * GRID.1 / size.height * GRID.0..].iter_mut().zip(row.chunks(across))
        {
            *sum =
                (sum.0 + pixels.iter().map(|it| u32::from(*it)).sum::<u32>(), sum.1 + pixels.len());
        }
    }
    sums.map(|(sum, count)| sum as f32 / count.max(1) as f32)
}

fn centred(values: Vec<f64>) -> Vec<f64> {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    values.iter().map(|it| it - mean).collect()
}

fn spread(spans: impl Iterator<Item = Span>) -> Option<[Span; 3]> {
    let mut all = Vec::from_iter(spans);
    all.sort();
    (!all.is_empty()).then(|| [5, 50, 95].map(|percent| all[all.len() * percent / 100]))
}

impl fmt::Display for Reading {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ([low, median, high], outside) =
            (self.delays.map(Span::as_ms), self.camera_and_screen.as_ms());
        let share = 100.0 * outside / median.max(1.0);
        writeln!(
            f,
            "Glass to glass: {median:.0} ms. Nine in ten of {} changes took {low:.0} to {high:.0} ms.",
            self.changes
        )?;
        writeln!(f, "Camera and screen: {outside:.0} ms, which is {share:.0} %.")?;
        writeln!(f, "nowcam and the network: {:.0} ms.", median - outside)?;
        let interval = self.frame_interval.as_ms();
        writeln!(
            f,
            "An event also waits up to {interval:.0} ms for the camera's next picture. That wait is in the spread, but not in the figure."
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: Size = Size::new(64, 48);

    /// A camera at `fps` sees the screen `lag_ms` late, in a slanted band, and its pictures take 30 ms more.
    fn run(seed: u64, (lag_ms, fps): (i64, i64), contrast: f64) -> Option<Reading> {
        let (mut test, mut rng, mut screen) =
            (GlassTest::new(seed), StdRng::seed_from_u64(seed), Vec::new());
        (0..30_000).find_map(|ms: i64| {
            let now = Time::ZERO + Span::ms(ms);
            screen.push(test.flash(now));
            test.on_drawn(now);
            (ms * fps % 1000 < fps).then_some(())?;
            let is_white = *screen.get(usize::try_from(ms - 30 - lag_ms).ok()?)?;
            let pixel = |index: usize| {
                let is_screen = (30..50).contains(&(index % 64 + index / 64));
                // A lamp blinks in one corner.
                let lamp =
                    if index % 64 > 55 && index / 64 > 40 && ms % 700 < 350 { 40.0 } else { 0.0 };
                (30.0
                    + lamp
                    + f64::from(is_screen && is_white) * contrast
                    + rng.random_range(0.0..40.0)) as u8
            };
            let luma = Vec::from_iter((0..SIZE.pixels()).map(pixel));
            test.on_picture(now, (now - Span::ms(30), Span::ZERO), &luma, SIZE)
        })
    }

    #[test]
    fn a_dim_and_noisy_screen_gives_its_delay_to_within_half_a_frame() {
        for (seed, (lag_ms, fps)) in
            (0..).zip([(0, 30), (70, 30), (240, 15), (900, 60), (2500, 30)])
        {
            let reading = run(seed, (lag_ms, fps), 25.0).unwrap();
            let is_near = |got: Span, ms| (got - Span::ms(ms)).abs() <= Span::ms(500 / fps);
            assert!(is_near(reading.delays[1], lag_ms + 30), "{lag_ms}: {reading}");
            assert!(is_near(reading.camera_and_screen, lag_ms), "{lag_ms}: {reading}");
        }
    }

    #[test]
    fn a_camera_that_does_not_see_the_screen_gives_no_figure() {
        assert!((0..5).all(|seed| run(seed, (70, 30), 0.0).is_none()));
    }
}
