//! Acoustic echo cancellation: removes what the speaker played from what the microphone hears.
//!
//! It uses `sonora`, a port of WebRTC's AEC3, which finds the echo's delay by itself. That adds delay
//! and cuts the lowest tones, so the microphone's sound bypasses it while the speaker has no stream.

use nowcam_common::codec::SOUND_RATE;
use nowcam_common::units::{Span, Time};
use nowcam_host::Queue;
use sonora::config::{EchoCanceller as Settings, MaxProcessingRate, Pipeline};
use sonora::{AudioProcessing, Config, StreamConfig};

/// The canceller takes frames of 10 ms.
const FRAME: usize = SOUND_RATE as usize / 100;
/// How much later the sound comes out of the canceller's filters than it went in.
const FILTER_DELAY: Span = Span::ms(9);
/// The blocks of played sound that may wait for the microphone's thread, which is a second's worth.
const MAX_WAITING_BLOCKS: usize = 250;
/// The canceller is put away once the speaker has had no stream for this long.
const IDLE: Span = Span::secs(2);

/// The speaker's end.
#[derive(Clone)]
pub struct EchoReference(Queue<Vec<f32>>);

/// The microphone's end.
pub struct EchoCanceller {
    reference: EchoReference,
    active: Option<AudioProcessing>,
    last_played: Time,
    /// The samples that do not fill a frame yet.
    played: Vec<f32>,
    heard: Vec<f32>,
}

impl EchoReference {
    pub(crate) fn on_played(&self, block: &[f32]) {
        self.0.push_evicting(block.into());
    }
}

impl Default for EchoCanceller {
    fn default() -> Self {
        Self {
            reference: EchoReference(Queue::new(MAX_WAITING_BLOCKS)),
            active: None,
            last_played: Time::LONG_AGO,
            played: Vec::new(),
            heard: Vec::new(),
        }
    }
}

impl EchoCanceller {
    pub fn reference(&self) -> EchoReference {
        self.reference.clone()
    }

    /// Takes the microphone's samples, and returns some without the echo. Each comes with the capture
    /// time of its first sample.
    pub fn process(&mut self, captured: Time, samples: &[f32]) -> (Time, Vec<f32>) {
        while let Some(block) = self.reference.0.try_take() {
            self.played.extend(block);
            self.last_played = captured;
        }
        let captured = captured - Span::from_ticks(self.heard.len() as i64, SOUND_RATE);
        self.heard.extend(samples);
        if captured - self.last_played > IDLE {
            self.active = None;
            return (captured, std::mem::take(&mut self.heard));
        }
        let canceller = self.active.get_or_insert_with(open);
        // These calls fail only for a frame of the wrong length.
        for frame in take_frames(&mut self.played).chunks(FRAME) {
            let _ = canceller.process_render_f32(&[frame], &mut [&mut [0.0; FRAME]]);
        }
        let heard = take_frames(&mut self.heard);
        let mut clean = heard.clone();
        for (frame, clean) in heard.chunks(FRAME).zip(clean.chunks_mut(FRAME)) {
            let _ = canceller.process_capture_f32(&[frame], &mut [clean]);
        }
        (captured - FILTER_DELAY, clean)
    }
}

fn open() -> AudioProcessing {
    let pipeline = Pipeline {
        maximum_internal_processing_rate: MaxProcessingRate::Rate48kHz,
        ..Pipeline::default()
    };
    let config =
        Config { pipeline, echo_canceller: Some(Settings::default()), ..Config::default() };
    let mono = StreamConfig::new(SOUND_RATE, 1);
    AudioProcessing::builder().config(config).capture_config(mono).render_config(mono).build()
}

fn take_frames(samples: &mut Vec<f32>) -> Vec<f32> {
    samples.drain(..samples.len() / FRAME * FRAME).collect()
}

#[cfg(test)]
mod tests {
    use nowcam_common::codec::Level;

    use super::*;

    const RATE: usize = SOUND_RATE as usize;

    /// Eight seconds of low-pitched noise, in bursts like syllables.
    fn babble(mut seed: u32) -> Vec<f32> {
        let mut level = 0.0;
        let sample = |n: usize| {
            seed = seed.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            level = 0.9 * level + (seed >> 8) as f32 / (1 << 24) as f32 - 0.5;
            0.2 * level * (n as f32 * 12.0 / RATE as f32).sin().max(0.0)
        };
        (0..8 * RATE).map(sample).collect()
    }

    /// Returns what comes out, placed by the capture times that come with it.
    fn cancel(played: Option<&[f32]>, heard: &[f32]) -> Vec<f32> {
        let (mut canceller, mut out) = (EchoCanceller::default(), vec![0.0; heard.len()]);
        for (start, block) in (0..).step_by(256).zip(heard.chunks(256)) {
            played
                .iter()
                .for_each(|played| canceller.reference.on_played(&played[start..][..block.len()]));
            let (at, clean) =
                canceller.process(Time::ZERO + Span::from_ticks(start as i64, SOUND_RATE), block);
            if let Ok(at) = usize::try_from((at - Time::ZERO).ticks(SOUND_RATE)) {
                out[at..][..clean.len()].copy_from_slice(&clean);
            }
        }
        out
    }

    #[test]
    fn an_echo_30_ms_late_and_10_db_down_is_cut_by_25_db() {
        let played = babble(1);
        let late = std::iter::repeat_n(0.0, RATE * 30 / 1000).chain(played.iter().copied());
        let heard: Vec<_> = late.take(played.len()).map(|sample| 0.316 * sample).collect();
        let level = |sound: &[f32]| -Level::attenuation_of(&sound[2 * RATE..]);
        let cut = level(&heard) - level(&cancel(Some(&played), &heard));
        assert!(cut > 25.0, "{cut}");
    }

    #[test]
    fn the_near_voice_passes_on_time_and_untouched_while_nothing_plays() {
        let heard = babble(2);
        assert!(cancel(None, &heard) == heard);
        let out = cancel(Some(&vec![0.0; heard.len()]), &heard);
        let fit = |lag: usize| {
            heard[RATE..2 * RATE]
                .iter()
                .zip(&out[RATE - 480 + lag..])
                .map(|(a, b)| a * b)
                .sum::<f32>()
        };
        let best = (0..960).max_by(|a, b| fit(*a).total_cmp(&fit(*b))).unwrap();
        assert!(best.abs_diff(480) < 48, "{best}");
        assert!((Level::attenuation_of(&out) - Level::attenuation_of(&heard)).abs() < 2.0);
    }
}
