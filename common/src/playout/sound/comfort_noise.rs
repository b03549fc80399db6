//! Comfort noise at the level of the sender's background noise. It fills the pauses in which the
//! sender uses discontinuous transmission (DTX) and sends few frames.

use crate::codec::Level;
use crate::units::Span;

/// The noise ends this long after the last frame, so that a dead link is silent.
const LIFETIME: Span = Span::ms(700);
/// The loudest level that counts as background noise, in decibels below full scale.
const LOUDEST: u8 = 40;
/// The corner frequency of the low-pass filter that makes the noise sound like a room's.
const CORNER_HZ: f32 = 500.0;

pub struct ComfortNoise {
    rate: u32,
    /// The RMS amplitude of the noise. It applies for `samples_left` more samples.
    level: f32,
    samples_left: usize,
    random: u32,
    filtered: f32,
}

impl ComfortNoise {
    pub fn new(rate: u32) -> Self {
        Self { rate, level: 0.0, samples_left: 0, random: 1, filtered: 0.0 }
    }

    /// Updates the noise from the audio level of each frame that is played. Only a quiet frame
    /// without voice turns the noise on.
    pub fn follow(&mut self, level: Option<Level>) {
        let pause = level.filter(|level| !level.voice && level.attenuation >= LOUDEST);
        self.level = pause.map_or(0.0, |level| 10f32.powf(-f32::from(level.attenuation) / 20.0));
        self.samples_left = pause.map_or(0, |_| LIFETIME.ticks(self.rate) as usize);
    }

    pub fn samples(&mut self, count: usize) -> Vec<f32> {
        let kept = (-std::f32::consts::TAU * CORNER_HZ / self.rate as f32).exp();
        // Uniform noise within ±√3 has a mean square of 1, and this gain keeps that through the
        // filter.
        let gain = (3.0 * (1.0 - kept * kept)).sqrt();
        let mut noise = vec![0.0; count];
        for sample in noise.iter_mut().take(self.samples_left) {
            self.random = self.random.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            self.filtered =
                self.filtered * kept + gain * self.random as i32 as f32 / i32::MAX as f32;
            *sample = self.filtered * self.level;
        }
        self.samples_left = self.samples_left.saturating_sub(count);
        noise
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_has_the_backgrounds_level_until_frames_stop_and_lost_speech_has_none() {
        let mut noise = ComfortNoise::new(48_000);
        noise.follow(Some(Level { attenuation: 55, voice: false }));
        assert!((Level::attenuation_of(&noise.samples(33_600)) - 55.0).abs() < 1.0);
        assert_eq!(noise.samples(10), [0.0; 10]);
        noise.follow(Some(Level { attenuation: 55, voice: true }));
        assert_eq!(noise.samples(10), [0.0; 10]);
    }
}
