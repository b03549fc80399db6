//! Scores a run as `scripts/bench/bench.py` does.

use nowcam_common::units::{Span, Time, rounded};
use serde::Serialize;

use crate::sim::{Flow, SPEAKER_BLOCK, Shown, Sound, Traffic, Viewer, at};

/// The benchmark's audio measures. Audio is scored in windows of `WINDOW_FRAMES` frames, about half
/// a second. A frame counts as speech if it is within `SPEECH_DB` of full scale. It counts as
/// broken if it plays more than `BROKEN_DB` too quietly, which is a quarter of its amplitude.
const WINDOW_FRAMES: usize = 47;
const SPEECH_DB: u8 = 40;
const BROKEN_DB: f64 = 12.0;
/// A longer time between two pictures counts as frozen.
const FREEZE: Span = Span::ms(200);

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Score {
    pub delay_p50_ms: f64,
    pub delay_p95_ms: f64,
    pub delay_max_ms: f64,
    pub psnr_db: f64,
    pub psnr_p5_db: f64,
    pub fps: f64,
    pub frozen_pct: f64,
    pub damaged_pct: f64,
    pub sent_kbps: f64,
    #[serde(flatten)]
    pub sound: Option<SoundScore>,
}

/// The scores for recorded speech. The delays exclude those of the codec and the sound cards.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct SoundScore {
    pub sound_p50_ms: f64,
    pub sound_p95_ms: f64,
    pub sound_broken_pct: f64,
}

/// The percentile of `values` at `share`, which runs from 0 to 1. NaN if `values` is empty.
pub fn percentile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted
        .get((share * sorted.len().saturating_sub(1) as f64).round() as usize)
        .copied()
        .unwrap_or(f64::NAN)
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len().max(1) as f64
}

impl Flow {
    /// The displayed pictures whose capture times lie between `from` and `to`, in seconds.
    pub fn shown(&self, from: f64, to: f64) -> &[Shown] {
        captured_between(&self.receiver.shown, from, to)
    }

    /// For each source frame between `from` and `to` (in seconds), returns its capture time and the
    /// milliseconds until it or a later frame was displayed. So skipped frames and freezes count as
    /// delay.
    pub fn delays(&self, from: f64, to: f64) -> Vec<(Time, f64)> {
        self.delays_of(0, &self.receiver.shown, from, to)
    }

    fn delays_of(&self, track: usize, shown: &[Shown], from: f64, to: f64) -> Vec<(Time, f64)> {
        let number = |second: f64| (second * self.setup.source_fps).ceil() as i64;
        let delay = |captured: Time| {
            let shown = shown.get(shown.partition_point(|shown| shown.captured < captured));
            (captured, (shown.map_or(at(to) + Span::secs(2), |shown| shown.at) - captured).as_ms())
        };
        (number(from)..number(to))
            .map(|number| delay(self.setup.capture_time(number) + self.setup.phase(track)))
            .collect()
    }

    /// The times between the pictures that were captured between these seconds.
    pub fn gaps(&self, from: f64, to: f64) -> impl Iterator<Item = Span> {
        gaps_in(self.shown(from, to))
    }

    pub fn score(&self, from: f64, to: f64) -> Score {
        Score { sound: self.sound_score(from, to), ..self.camera_score(0, from, to) }
    }

    /// Scores one camera's pictures. The rate is that of the whole connection.
    pub fn camera_score(&self, track: usize, from: f64, to: f64) -> Score {
        self.picture_score((track, self.receiver.shown_of(track)), &self.traffic, from, to)
    }

    /// Scores the pictures of another of the sender's viewers.
    pub fn score_of(&self, viewer: &Viewer, from: f64, to: f64) -> Score {
        self.picture_score((0, viewer.shown()), &viewer.traffic, from, to)
    }

    fn picture_score(
        &self,
        (track, shown): (usize, &[Shown]),
        traffic: &Traffic,
        from: f64,
        to: f64,
    ) -> Score {
        let delays: Vec<f64> =
            self.delays_of(track, shown, from, to).into_iter().map(|(_, delay)| delay).collect();
        let shown = captured_between(shown, from, to);
        let psnr: Vec<f64> = shown.iter().map(|shown| shown.psnr).collect();
        let damaged: Vec<f64> =
            shown.iter().map(|shown| if shown.intact { 0.0 } else { 100.0 }).collect();
        Score {
            delay_p50_ms: rounded(percentile(&delays, 0.5), 1),
            delay_p95_ms: rounded(percentile(&delays, 0.95), 1),
            delay_max_ms: rounded(percentile(&delays, 1.0), 1),
            psnr_db: rounded(mean(&psnr), 2),
            psnr_p5_db: rounded(percentile(&psnr, 0.05), 2),
            fps: rounded(shown.len() as f64 / (to - from), 1),
            frozen_pct: rounded(
                100.0 * gaps_in(shown).filter(|gap| *gap > FREEZE).map(Span::as_secs).sum::<f64>()
                    / (to - from),
                1,
            ),
            damaged_pct: rounded(mean(&damaged), 2),
            sent_kbps: traffic.rate(from, to).as_kbps().round(),
            sound: None,
        }
    }

    /// Compares each window of speech with the audio that was played, aligned by the delay at the
    /// middle of that window's speech.
    fn sound_score(&self, from: f64, to: f64) -> Option<SoundScore> {
        let (sound, levels) = (self.setup.sound.as_ref()?, &self.receiver.levels);
        levels.first()?;
        let frames: Vec<i64> = (Sound::number_at(at(from))..Sound::number_at(at(to))).collect();
        let (mut delays, mut broken) = (Vec::new(), Vec::new());
        for window in frames.chunks_exact(WINDOW_FRAMES) {
            let speech =
                window.iter().map(|number| (Sound::capture_time(*number), sound.level(*number)));
            let speech: Vec<_> =
                speech.filter(|(_, level)| level.attenuation < SPEECH_DB).collect();
            if speech.len() * 2 < WINDOW_FRAMES {
                continue;
            }
            let middle = speech[speech.len() / 2].0;
            let heard = self.receiver.heard.iter();
            let &(_, delay) = heard.min_by_key(|(when, delay)| (*when - *delay - middle).abs())?;
            delays.push(delay.as_ms());
            broken.extend(speech.iter().map(|(captured, level)| {
                // A frame overlaps two playback blocks, and is broken only if both are too quiet.
                let first = levels
                    .partition_point(|(began, _)| *began + SPEAKER_BLOCK <= *captured + delay);
                let mut blocks = levels.iter().skip(first).take(2);
                let quiet =
                    blocks.all(|(_, heard)| *heard > f64::from(level.attenuation) + BROKEN_DB);
                if quiet { 100.0 } else { 0.0 }
            }));
        }
        Some(SoundScore {
            sound_p50_ms: rounded(percentile(&delays, 0.5), 1),
            sound_p95_ms: rounded(percentile(&delays, 0.95), 1),
            sound_broken_pct: rounded(mean(&broken), 2),
        })
    }
}

fn captured_between(shown: &[Shown], from: f64, to: f64) -> &[Shown] {
    let before = |second| shown.partition_point(|shown| shown.captured < at(second));
    &shown[before(from)..before(to)]
}

fn gaps_in(shown: &[Shown]) -> impl Iterator<Item = Span> {
    shown.windows(2).map(|pair| pair[1].at - pair[0].at)
}
