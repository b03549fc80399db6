//! Downmixes any number of audio channels to mono.

/// A channel is in use if its recent peak is at least this share of the loudest channel's.
const IN_USE: f32 = 0.1;
/// The decay factor applied to each channel's peak at every sample. It halves the peak in about
/// 3 s.
const PEAK_KEPT: f32 = 0.999_995;
/// The fraction of the distance to its target that the gain moves at each sample. The smoothing
/// prevents a click when the gain changes.
const GAIN_STEP: f32 = 0.002;

/// Averages only the channels that are in use. An audio interface with many inputs often has just
/// one microphone connected, and an average over all its channels would be too quiet.
#[derive(Default)]
pub struct Mixer {
    peaks: Vec<f32>,
    gain: f32,
}

impl Mixer {
    pub fn mix(&mut self, interleaved: Vec<f32>, channels: usize) -> Vec<f32> {
        if channels <= 1 {
            return interleaved;
        }
        self.peaks.resize(channels, 0.0);
        let mix = |samples: &[f32]| {
            for (peak, sample) in self.peaks.iter_mut().zip(samples) {
                *peak = sample.abs().clamp(1e-6, 1.0).max(*peak * PEAK_KEPT);
            }
            let loudest = self.peaks.iter().copied().fold(0.0, f32::max);
            let in_use = self.peaks.iter().filter(|peak| **peak >= loudest * IN_USE).count();
            self.gain += (1.0 / in_use.max(1) as f32 - self.gain) * GAIN_STEP;
            (samples.iter().sum::<f32>() * self.gain).clamp(-1.0, 1.0)
        };
        interleaved.chunks_exact(channels).map(mix).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_level_is_kept_whether_one_channel_of_many_is_in_use_or_all() {
        for in_use in [1, 18] {
            let samples = (0..18 * 9600).map(|n| if n % 18 < in_use { 0.5 } else { 0.0 });
            let mixed = Mixer::default().mix(samples.collect(), 18);
            assert!(mixed.len() == 9600 && (mixed[9599] - 0.5).abs() < 0.01, "{in_use}");
        }
    }
}
