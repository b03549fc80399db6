//! Voice activity detection (VAD), which compares each frame's level with the background noise.

use nowcam_common::codec::Level;
use nowcam_common::units::Span;

/// A level in dB below full scale. Anything louder always counts as voice, so that steady sound
/// such as a motor or music is never treated as silence.
const NEVER_SILENT: f64 = 40.0;
/// A level in dB below full scale. Anything quieter counts as silence once the hangover has passed.
const ALWAYS_SILENT: f64 = Level::INAUDIBLE as f64;
const ABOVE_BACKGROUND: f64 = 7.0;
/// How fast the estimate of the background noise may rise, in dB per second.
const BACKGROUND_RISE: f64 = 2.0;
/// How long frames still count as voice after the last loud one. This covers the quiet end of a
/// word, and the codec's delay.
const HANGOVER: Span = Span::ms(80);

#[derive(Default)]
pub struct VoiceDetector {
    /// The noise floor: the level of the quietest recent frame, in dB below full scale.
    background: f64,
    hangover: Span,
}

impl VoiceDetector {
    pub fn judge(&mut self, attenuation: f64, duration: Span) -> Level {
        let risen = self.background - BACKGROUND_RISE * duration.as_secs();
        self.background = attenuation.max(risen).min(ALWAYS_SILENT + ABOVE_BACKGROUND);
        let loud = attenuation < (self.background - ABOVE_BACKGROUND).max(NEVER_SILENT);
        self.hangover = if loud { HANGOVER } else { (self.hangover - duration).max(Span::ZERO) };
        Level { attenuation: attenuation as u8, voice: self.hangover > Span::ZERO }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn last_is_voice(levels: &[(f64, usize)]) -> bool {
        let mut detector = VoiceDetector::default();
        let frames = levels.iter().flat_map(|(level, count)| std::iter::repeat_n(*level, *count));
        frames.fold(false, |_, level| detector.judge(level, Span::ms(10)).voice)
    }

    #[test]
    fn a_hiss_is_a_pause_but_soft_speech_and_a_motor_are_not() {
        assert!(!last_is_voice(&[(20.0, 50), (52.0, 20)]));
        assert!(last_is_voice(&[(20.0, 50), (52.0, 3)]));
        assert!(last_is_voice(&[(65.0, 50), (48.0, 20)]));
        assert!(last_is_voice(&[(25.0, 100_000)]));
    }
}
