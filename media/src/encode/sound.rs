//! Splits captured audio into frames, encodes each at several bitrates, and marks the silent ones.
//!
//! Neither the FDK wrapper nor FFmpeg can change the bitrate of an open encoder. So one encoder
//! runs for each bitrate. They all get the same samples, so their frames are aligned, and a
//! viewer's stream can switch between them at any frame.

use nowcam_common::codec::{AudioCodec, AudioFormat, Level, SOUND_RATE, SoundFrame};
use nowcam_common::send::SoundVersions;
use nowcam_common::units::{Bitrate, Span, Time};

use super::Codec;
use super::voice::VoiceDetector;
use crate::codecs::fixed_bitrate;
use crate::{AudioEncoder, CodedBlock, Error, Resampler};

/// The bitrates for narrow links. Speech is clear at the first, and intelligible at the second.
const LOWER_BITRATES: [Bitrate; 2] = [Bitrate::kbps(24.0), Bitrate::kbps(16.0)];

pub struct SoundEncoder {
    /// The highest bitrate first.
    codecs: Vec<(Bitrate, Box<dyn Codec>)>,
    resampler: Resampler,
    voice: VoiceDetector,
    /// Samples that do not yet fill a frame, at the codec's sample rate.
    pending: Vec<f32>,
    /// The number of input samples so far, at [`SOUND_RATE`].
    taken: i64,
}

impl SoundEncoder {
    pub fn new(codec: AudioCodec, bitrate: Bitrate) -> Result<Self, Error> {
        let open = |bitrate| -> Result<(Bitrate, Box<dyn Codec>), Error> {
            Ok(match codec {
                #[cfg(feature = "aac-ld")]
                AudioCodec::AacLd => (bitrate, Box::new(super::aac_ld::AacLd::new(bitrate)?)),
                _ => (bitrate, Box::new(AudioEncoder::new(codec, bitrate)?)),
            })
        };
        let bitrates = match fixed_bitrate(codec) {
            Some(fixed) => vec![fixed],
            None => {
                let lower = LOWER_BITRATES.into_iter().filter(|lower| *lower < bitrate);
                [bitrate].into_iter().chain(lower).collect()
            }
        };
        let codecs = bitrates.into_iter().map(open).collect::<Result<Vec<_>, _>>()?;
        let resampler = Resampler::to(codecs[0].1.format().rate);
        Ok(Self {
            codecs,
            resampler,
            voice: VoiceDetector::default(),
            pending: Vec::new(),
            taken: 0,
        })
    }

    pub fn format(&self) -> &AudioFormat {
        self.codecs[0].1.format()
    }

    /// The length of a frame, in samples at [`SOUND_RATE`].
    pub fn frame_samples(&self) -> usize {
        self.codecs[0].1.frame_samples() * SOUND_RATE as usize / self.format().rate as usize
    }

    /// Takes any number of samples, of which the first was captured at `captured`.
    pub fn encode(&mut self, samples: &[f32], captured: Time) -> Result<Vec<SoundVersions>, Error> {
        let origin = captured - Span::from_ticks(self.taken, SOUND_RATE);
        self.taken += samples.len() as i64;
        self.pending.extend(self.resampler.samples(samples, SOUND_RATE)?);
        let (length, rate) = (self.codecs[0].1.frame_samples(), self.format().rate);
        let duration = Span::from_ticks(length as i64, rate);
        let mut frames = Vec::new();
        while self.pending.len() >= length {
            let block: Vec<f32> = self.pending.drain(..length).collect();
            // The level is measured on the input, which is ahead of the encoded frame by the
            // codec's delay. So the start of a word is never marked as silent.
            let level = Some(self.voice.judge(Level::attenuation_of(&block), duration));
            let first = frames.len();
            for (bitrate, codec) in &mut self.codecs {
                for (index, CodedBlock { position, data }) in (first..).zip(codec.encode(&block)?) {
                    let captured = origin + Span::from_ticks(position, rate);
                    frames.resize(frames.len().max(index + 1), Vec::new());
                    frames[index].push((*bitrate, SoundFrame { captured, duration, level, data }));
                }
            }
        }
        Ok(frames)
    }
}

impl Codec for AudioEncoder {
    fn format(&self) -> &AudioFormat {
        self.format()
    }

    fn frame_samples(&self) -> usize {
        self.frame_samples()
    }

    fn encode(&mut self, samples: &[f32]) -> Result<Vec<CodedBlock>, Error> {
        self.encode(samples)
    }
}

#[cfg(test)]
mod tests {
    use crate::AudioDecoder;
    use nowcam_common::payload::audio::{AacFraming, can_follow, frames, packetize};

    use super::*;

    /// Returns the levels of the quietest and the loudest 10 ms of a decoded tone, relative to its
    /// true level. The bitrate switches every four frames, and up to four frames share a packet.
    fn levels_when_switching(codec: AudioCodec) -> (f64, f64) {
        let mut encoder = SoundEncoder::new(codec, Bitrate::kbps(48.0)).unwrap();
        let tone = |n: u32| 0.3 * (n as f32 * 400.0 * std::f32::consts::TAU / 48_000.0).sin();
        let encoded =
            encoder.encode(&(0..96_000).map(tone).collect::<Vec<_>>(), Time::ZERO).unwrap();
        let (mut decoder, mut heard) = (AudioDecoder::new(encoder.format()).unwrap(), Vec::new());
        let chosen: Vec<&[u8]> = (encoded.iter().enumerate())
            .map(|(index, versions)| &versions[index / 4 % versions.len()].1.data[..])
            .collect();
        for group in chosen.chunks(4).flat_map(|it| it.chunk_by(|a, b| can_follow(codec, a, b))) {
            for frame in frames(codec, AacFraming::HBR, &packetize(codec, group)) {
                heard.extend(decoder.decode(frame));
            }
        }
        assert!(heard.len() > 90_000, "{codec}: {}", heard.len());
        let level = |block| 10f64.powf(-Level::attenuation_of(block) / 20.0) / (0.3 / 2f64.sqrt());
        let levels = heard[9600..].chunks_exact(480).map(level);
        (levels.clone().fold(f64::MAX, f64::min), levels.fold(0.0, f64::max))
    }

    #[test]
    fn changing_version_and_sharing_packets_leaves_a_tone_unbroken() {
        let low_delay = cfg!(feature = "aac-ld").then_some(AudioCodec::AacLd);
        let others = [AudioCodec::Aac, AudioCodec::Opus, AudioCodec::Gsm, AudioCodec::G723];
        for codec in low_delay.into_iter().chain(others) {
            // The builds that `scripts/test-ffmpeg` uses lack some libraries.
            let is_missing = matches!(
                SoundEncoder::new(codec, Bitrate::kbps(48.0)),
                Err(Error::MissingCodec(_))
            );
            if is_missing && std::env::var_os("NOWCAM_FFMPEG").is_some() {
                continue;
            }
            let (quietest, loudest) = levels_when_switching(codec);
            assert!(quietest > 0.7 && loudest < 1.4, "{codec}: {quietest} to {loudest}");
        }
    }
}
