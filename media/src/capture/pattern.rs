//! The test signals: moving colour bars with a clock, and a tone. Each second they flash and beep
//! together. Their times count from [`Time::ZERO`].

use std::f64::consts::{PI, TAU};
use std::time::SystemTime;

use nowcam_common::codec::{Matrix, SOUND_RATE, USUAL_FPS};
use nowcam_common::units::{Size, Span, Time};

use super::file::BLOCK;
use super::{Capture, CaptureOptions, Error, Samples, Source};
use crate::Picture;

/// BT.601's 75 % bars.
const BARS: [[u8; 3]; 7] = [
    [180, 128, 128],
    [162, 44, 142],
    [131, 156, 44],
    [112, 72, 58],
    [84, 184, 198],
    [65, 100, 212],
    [35, 212, 114],
];
const BLACK: [u8; 3] = [16, 128, 128];
const WHITE: [u8; 3] = [235, 128, 128];
/// The share of each second that the flash and the beep last.
const PULSE: f64 = 0.1;

pub struct Pattern {
    size: Size,
    fps: f64,
    frames: u64,
    /// The wall-clock time of the first picture, in seconds since the Unix epoch.
    began: Option<f64>,
}

#[derive(Default)]
pub struct Tone {
    samples: i64,
}

impl Pattern {
    pub fn new(options: CaptureOptions) -> Self {
        Self {
            size: options.size.unwrap_or(Size::new(640, 360)),
            fps: options.fps.unwrap_or(USUAL_FPS),
            frames: 0,
            began: None,
        }
    }
}

impl Source<Picture> for Pattern {
    fn next(&mut self) -> Result<Capture<Picture>, Error> {
        let (Size { width, height }, seconds) = (self.size, self.frames as f64 / self.fps);
        self.frames += 1;
        let mut picture = Picture::black(self.size);
        picture.matrix = Some(Matrix::Bt601);
        let bar = width.div_ceil(BARS.len());
        for (index, colour) in BARS.into_iter().enumerate() {
            picture.fill(index * bar, 0, Size::new(bar, height * 2 / 3), colour);
        }
        let side = height.min(width) / 6;
        let swing = |room: usize, period: f64| {
            (room as f64 * (0.5 - 0.5 * (TAU * seconds / period).cos())) as usize
        };
        picture.fill(
            swing(width - side, 4.0),
            swing(height * 2 / 3 - side, 2.6),
            Size::new(side, side),
            BLACK,
        );
        if (seconds + 1e-6).fract() < PULSE {
            picture.fill(width - side * 3 / 2, height * 3 / 4, Size::new(side, side), WHITE);
        }
        let wall = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
        let ms = ((*self.began.get_or_insert_with(wall) + seconds) * 1000.0) as u64;
        let clock = format!(
            "{:02}:{:02}:{:02}.{:03} UTC",
            ms / 3_600_000 % 24,
            ms / 60_000 % 60,
            ms / 1000 % 60,
            ms % 1000
        );
        picture.label(side / 2, height * 3 / 4, (width / 200).max(1), &clock, BLACK);
        Ok(Capture::Got(Time::ZERO + Span::from_secs(seconds), picture))
    }

    fn fps(&self) -> Option<f64> {
        Some(self.fps)
    }
}

impl Source<Samples> for Tone {
    fn next(&mut self) -> Result<Capture<Samples>, Error> {
        let first = self.samples;
        self.samples += BLOCK as i64;
        let sample = |index: i64| {
            let seconds = (index % i64::from(SOUND_RATE)) as f64 / f64::from(SOUND_RATE);
            let beep =
                if seconds < PULSE { (20.0 * (PI * seconds / PULSE).sin()).min(1.0) } else { 0.0 };
            (0.05 * (TAU * 440.0 * seconds).sin() + 0.25 * beep * (TAU * 1000.0 * seconds).sin())
                as f32
        };
        Ok(Capture::Got(
            Time::ZERO + Span::from_ticks(first, SOUND_RATE),
            (first..self.samples).map(sample).collect(),
        ))
    }
}
