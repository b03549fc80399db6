//! Acoustic echo cancellation: removes what the speaker played from what the microphone hears.
//!
//! It uses `sonora`, a port of WebRTC's AEC3, which finds the echo's delay by itself. That adds delay
//! and cuts the lowest tones, so the microphone's sound bypasses it while the speaker has no stream.

use std::ops::RangeInclusive;

use nowcam_common::codec::SOUND_RATE;
use nowcam_common::units::{Span, Time};
use nowcam_host::Queue;
use sonora::config::{EchoCanceller as Settings, MaxProcessingRate, Pipeline};
use sonora::{AudioProcessing, Config, StreamConfig};

/// The canceller takes frames of 10 ms, and waiting for those and then for a codec's frames of another
/// length would add 10 ms. So for AAC-LD's 512 samples, it is told that the rate is 51,200 Hz.
const FRAMES: RangeInclusive<usize> = 480..=512;
/// The samples by which the canceller's filters delay the sound, as the tests below measure. At
/// 51,200 Hz, resampling adds to it.
const FILTER_DELAY: usize = 430;
const RESAMPLED_FILTER_DELAY: usize = 493;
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
    frame: usize,
    /// How many samples have gone out, and how many of those to come are only padding or the
    /// filters' delay.
    given: usize,
    padding: usize,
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
            frame: *FRAMES.start(),
            given: 0,
            padding: 0,
            played: Vec::new(),
            heard: Vec::new(),
        }
    }
}

impl EchoCanceller {
    pub fn reference(&self) -> EchoReference {
        self.reference.clone()
    }

    /// Makes its frames end where those of the encoder do, if they are about 10 ms long.
    pub fn align_with(&mut self, encoder_frame: usize) {
        self.frame = if FRAMES.contains(&encoder_frame) { encoder_frame } else { self.frame };
    }

    /// Takes the microphone's samples, and returns some without the echo. Each comes with the capture
    /// time of its first sample.
    pub fn process(&mut self, captured: Time, samples: &[f32]) -> (Time, Vec<f32>) {
        while let Some(block) = self.reference.0.try_take() {
            self.played.extend(block);
            self.last_played = captured;
        }
        let length = |samples: usize| Span::from_ticks(samples as i64, SOUND_RATE);
        let (idle, frame) = (captured - self.last_played > IDLE, self.frame);
        let delay = if frame == *FRAMES.start() { FILTER_DELAY } else { RESAMPLED_FILTER_DELAY };
        if !idle && self.active.is_none() {
            // What first comes out is dropped, so that the sound goes on where it was.
            let silence = (self.given + frame - delay % frame) % frame;
            self.padding = silence + delay;
            (self.active, self.heard) = (Some(open(frame)), vec![0.0; silence]);
        }
        if self.active.take_if(|_| idle).is_some() {
            self.padding = 0;
        }
        let captured = captured - length(self.heard.len() + if idle { 0 } else { delay });
        self.heard.extend(samples);
        let mut out = match &mut self.active {
            None => std::mem::take(&mut self.heard),
            Some(canceller) => cancel(
                canceller,
                frame,
                take_frames(&mut self.played, frame),
                take_frames(&mut self.heard, frame),
            ),
        };
        let padding = out.drain(..self.padding.min(out.len())).len();
        (self.padding, self.given) = (self.padding - padding, (self.given + out.len()) % frame);
        (captured + length(padding), out)
    }
}

fn open(frame: usize) -> AudioProcessing {
    let pipeline = Pipeline {
        maximum_internal_processing_rate: MaxProcessingRate::Rate48kHz,
        ..Pipeline::default()
    };
    let config =
        Config { pipeline, echo_canceller: Some(Settings::default()), ..Config::default() };
    let mono = StreamConfig::new(100 * frame as u32, 1);
    AudioProcessing::builder().config(config).capture_config(mono).render_config(mono).build()
}

fn cancel(
    canceller: &mut AudioProcessing,
    frame: usize,
    played: Vec<f32>,
    heard: Vec<f32>,
) -> Vec<f32> {
    let (mut unused, mut clean) = (vec![0.0; frame], heard.clone());
    // These calls fail only for a frame of the wrong length.
    for played in played.chunks(frame) {
        let _ = canceller.process_render_f32(&[played], &mut [&mut unused]);
    }
    for (heard, clean) in heard.chunks(frame).zip(clean.chunks_mut(frame)) {
        let _ = canceller.process_capture_f32(&[heard], &mut [clean]);
    }
    clean
}

fn take_frames(samples: &mut Vec<f32>, frame: usize) -> Vec<f32> {
    samples.drain(..samples.len() / frame * frame).collect()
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
    fn cleaned(frame: usize, played: Option<&[f32]>, heard: &[f32]) -> Vec<f32> {
        let (mut canceller, mut out) = (EchoCanceller::default(), vec![0.0; heard.len()]);
        canceller.align_with(frame);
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
        for frame in [480, 512] {
            let cut = level(&heard) - level(&cleaned(frame, Some(&played), &heard));
            assert!(cut > 25.0, "{frame}: {cut}");
        }
    }

    #[test]
    fn starting_makes_no_step_in_the_capture_times_and_keeps_to_the_encoders_frames() {
        for frame in [480, 512] {
            let (mut canceller, mut given) = (EchoCanceller::default(), 0);
            canceller.align_with(frame);
            for block in 0..40 {
                if block >= 7 {
                    canceller.reference.on_played(&[0.0; 300]);
                }
                let captured = Time::ZERO + Span::from_ticks(block * 300, SOUND_RATE);
                let (at, clean) = canceller.process(captured, &[0.0; 300]);
                if !clean.is_empty() {
                    assert!(((at - Time::ZERO).ticks(SOUND_RATE) - given as i64).abs() <= 1);
                    given += clean.len();
                    assert!(block < 7 || given % frame == 0, "{frame}: {given}");
                }
            }
            assert!(given > 40 * 300 - 2 * frame);
        }
    }

    #[test]
    fn the_near_voice_keeps_its_capture_times_and_is_untouched_while_nothing_plays() {
        let heard = babble(2);
        assert!(cleaned(480, None, &heard) == heard);
        for frame in [480, 512] {
            let out = cleaned(frame, Some(&vec![0.0; heard.len()]), &heard);
            let fit = |lag: isize| {
                let out = &out[RATE.saturating_add_signed(lag)..];
                heard[RATE..2 * RATE].iter().zip(out).map(|(a, b)| a * b).sum::<f32>()
            };
            let best = (-480..480).max_by(|a, b| fit(*a).total_cmp(&fit(*b))).unwrap();
            assert!(best.abs() <= 2, "{frame}: {best}");
            assert!((Level::attenuation_of(&out) - Level::attenuation_of(&heard)).abs() < 2.0);
        }
    }
}
