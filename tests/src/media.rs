//! Reads a media file with FFmpeg's own programs, as an independent judge.

use std::f64::consts::TAU;

use crate::Scene;

const RATE: usize = 8000;

pub struct Media<'a> {
    pub(crate) scene: &'a Scene,
    pub(crate) name: String,
}

/// The amplitude of one frequency in samples from [`Media::samples`].
pub fn amplitude(samples: &[f32], hertz: f64) -> f64 {
    let part = |wave: fn(f64) -> f64| {
        samples
            .iter()
            .zip(0..)
            .map(|(sample, n)| f64::from(*sample) * wave(TAU * hertz * f64::from(n) / RATE as f64))
            .sum::<f64>()
    };
    2.0 * part(f64::sin).hypot(part(f64::cos)) / samples.len() as f64
}

/// The times at which something comes on.
fn onsets(on: Vec<(f64, bool)>) -> Vec<f64> {
    on.windows(2).filter(|pair| !pair[0].1 && pair[1].1).map(|pair| pair[1].0).collect()
}

impl Media<'_> {
    /// These of ffprobe's fields, in its order: a line for each stream.
    pub fn streams(&self, fields: &str) -> String {
        self.scene
            .text(&format!(
                "ffprobe -v error -show_entries stream={fields} -of csv=p=0 {}",
                self.name
            ))
            .trim()
            .into()
    }

    /// Decodes all of it, and expects no complaint.
    pub fn assert_plays(&self) {
        let decode = format!(
            "ffmpeg -v error -i {} -vsync passthrough -enc_time_base -1 -f null - 2>&1",
            self.name
        );
        assert_eq!(self.scene.text(&decode), "", "{}", self.name);
    }

    pub fn frame_times(&self) -> Vec<f64> {
        let listed = self.scene.text(&format!("ffprobe -v quiet -select_streams v -show_entries frame=best_effort_timestamp_time -of csv=p=0 {}", self.name));
        listed.lines().filter_map(|line| line.split(',').next()?.parse().ok()).collect()
    }

    /// For each frame, the red, green and blue at these shares of its width and height.
    pub fn colours(&self, across: f64, down: f64) -> Vec<[u8; 3]> {
        let filter = format!("format=rgb24,crop=1:1:iw*{across}:ih*{down}");
        let raw = self.scene.bytes(&format!(
            "ffmpeg -v quiet -i {} -an -vf '{filter}' -vsync passthrough -f rawvideo -",
            self.name
        ));
        assert!(!raw.is_empty(), "{} has no picture", self.name);
        raw.as_chunks().0.to_vec()
    }

    /// Mono at 8 kHz, simply one frame after another, as the plainest player takes them.
    pub fn samples(&self) -> Vec<f32> {
        let raw = self
            .scene
            .bytes(&format!("ffmpeg -v quiet -i {} -vn -ac 1 -ar {RATE} -f f32le -", self.name));
        raw.as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes)).collect()
    }

    /// The share of the sound's tenths of a second that hold this tone.
    pub fn share_with_tone(&self, hertz: f64, least: f64) -> f64 {
        let samples = self.samples();
        let with_tone =
            samples.chunks_exact(RATE / 10).filter(|tenth| amplitude(tenth, hertz) > least).count();
        with_tone as f64 / (samples.len() / (RATE / 10)).max(1) as f64
    }

    /// Expects at least so many frames of the test pattern, ending in a clean one.
    pub fn assert_shows_pattern(&self, frames: usize) {
        // The yellow bar's top, where the moving box seldom is.
        let colours = self.colours(0.2, 0.02);
        let yellow = colours
            .iter()
            .filter(|[r, g, b]| r.abs_diff(191) < 16 && g.abs_diff(191) < 16 && *b < 16)
            .count();
        assert!(
            colours.len() >= frames && yellow * 10 >= colours.len() * 6,
            "{}: {colours:?}",
            self.name
        );
    }

    /// When each of the test pattern's flashes begins, in a file with this time between its frames.
    pub fn flashes(&self, interval: f64) -> Vec<f64> {
        let (times, colours) = (self.frame_times(), self.colours(0.87, 0.83));
        // A flash whose first frame was skipped would only seem late.
        let follows_on = |at: &f64| {
            times.iter().any(|time| (0.6 * interval..1.2 * interval).contains(&(at - time)))
        };
        let are_lit = times.iter().copied().zip(colours.iter().map(|colour| colour[0] > 128));
        onsets(are_lit.collect()).into_iter().filter(follows_on).collect()
    }

    /// For the test signals: the milliseconds by which each beep follows its flash.
    pub fn beep_lags(&self) -> Vec<f64> {
        let flashes = self.flashes(1.0 / 30.0);
        let samples = self.samples();
        let beeps = onsets(
            samples
                .chunks(32)
                .zip(0..)
                .map(|(block, n)| (f64::from(n) * 0.004, amplitude(block, 1000.0) > 0.08))
                .collect(),
        );
        let lag = |flash: &f64| {
            beeps
                .iter()
                .map(|beep| (beep - flash) * 1000.0)
                .find(|lag| *lag > -500.0)
                .filter(|lag| *lag < 500.0)
        };
        flashes.iter().filter_map(lag).collect()
    }
}
