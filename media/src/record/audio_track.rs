//! The recording's audio track. Gaps are filled with silence, because players count samples, and a
//! gap would put the audio out of sync with the video.

use std::collections::BTreeMap;

use nowcam_common::codec::{AudioCodec, AudioFormat, SOUND_RATE, SoundFrame};
use nowcam_common::payload::audio::duration;
use nowcam_common::units::{Bitrate, Span};

use super::RecordCodec;
use crate::{AudioDecoder, AudioEncoder, Error, MuxerPacket};

/// How long a frame waits for an earlier one that is missing.
const REORDERING: Span = Span::ms(200);
const MAX_WAITING: usize = 256;
/// The fraction of the measured clock drift that is corrected at each audio frame.
const DRIFT_GAIN: f64 = 0.02;
const TRANSCODED_RATE: Bitrate = Bitrate::kbps(64.0);

pub struct AudioTrack {
    pub source: AudioFormat,
    /// Transcodes to AAC-LC. It is used for codecs that MP4 cannot hold, and for
    /// `--record-codec h264`.
    transcoder: Option<Transcoder>,
    waiting: BTreeMap<Span, SoundFrame>,
    /// The track's length so far, in samples at the source's sample rate.
    length: i64,
    drift: Span,
    pub packets: Vec<MuxerPacket>,
}

struct Transcoder {
    decoder: AudioDecoder,
    encoder: AudioEncoder,
    samples: Vec<f32>,
}

impl AudioTrack {
    pub fn new(source: AudioFormat, codec: RecordCodec) -> Result<Self, Error> {
        let wanted = codec == RecordCodec::Same || source.codec == AudioCodec::Aac;
        let transcoder = match silent_frame(&source).filter(|_| wanted) {
            Some(_) => None,
            None => Some(Transcoder {
                decoder: AudioDecoder::new(&source)?,
                encoder: AudioEncoder::new(AudioCodec::Aac, TRANSCODED_RATE)?,
                samples: Vec::new(),
            }),
        };
        Ok(Self {
            source,
            transcoder,
            waiting: BTreeMap::new(),
            length: 0,
            drift: Span::ZERO,
            packets: Vec::new(),
        })
    }

    /// The format in the file.
    pub fn format(&self) -> &AudioFormat {
        self.transcoder.as_ref().map_or(&self.source, |transcoder| transcoder.encoder.format())
    }

    pub fn add(&mut self, at: Span, frame: SoundFrame) -> Result<(), Error> {
        self.waiting.insert(at, frame);
        self.release(REORDERING)
    }

    /// Returns and resets the correction for the sound card's clock drift. It is positive if the
    /// capture times run ahead of the sample count. The caller shifts the timeline by it, so that
    /// no sample has to be added or dropped.
    pub fn take_drift(&mut self) -> Span {
        std::mem::take(&mut self.drift)
    }

    /// Adds silence, to within half a frame of `until`.
    pub fn fill(&mut self, until: Span) -> Result<(), Error> {
        let silence = silent_frame(&self.source).filter(|_| self.transcoder.is_none());
        let step = silence.map_or(Span::ms(10), |frame| duration(&self.source, frame));
        while until - self.end() > step * 0.5 {
            self.append(silence.map(<[u8]>::to_vec), step)?;
        }
        Ok(())
    }

    pub fn finish(&mut self) -> Result<(), Error> {
        self.release(Span::ZERO)?;
        // Silence pushes the last sound through the encoder's delay.
        let delay = if self.transcoder.is_some() { Span::ms(50) } else { Span::ZERO };
        self.fill(self.end() + delay)
    }

    fn end(&self) -> Span {
        Span::from_ticks(self.length, self.source.rate)
    }

    fn release(&mut self, patience: Span) -> Result<(), Error> {
        let newest = self.waiting.last_key_value().map_or(Span::ZERO, |(at, _)| *at);
        while let Some((&at, frame)) = self.waiting.first_key_value() {
            let tolerance = frame.duration * 0.6;
            let follows = at - self.end() <= tolerance;
            // The sender omits frames during silence (discontinuous transmission, DTX), so a gap
            // before a silent frame is not worth waiting for.
            let pause = frame.level.is_some_and(|level| !level.voice);
            if !follows && !pause && newest - at < patience && self.waiting.len() < MAX_WAITING {
                break;
            }
            let Some(frame) = self.waiting.remove(&at).filter(|_| self.end() - at <= tolerance)
            else {
                continue;
            };
            if !follows {
                self.fill(at)?;
            }
            self.drift += (at - self.end()) * DRIFT_GAIN;
            self.append(Some(frame.data), frame.duration)?;
        }
        Ok(())
    }

    /// Appends one frame to the track. `data` may be `None` only when transcoding, and then means
    /// silence.
    fn append(&mut self, data: Option<Vec<u8>>, duration: Span) -> Result<(), Error> {
        let packet =
            |at, duration, data| MuxerPacket { video: false, at, duration, key: true, data };
        let at = self.end();
        self.length += duration.ticks(self.source.rate).max(1);
        let Some(Transcoder { decoder, encoder, samples }) = &mut self.transcoder else {
            self.packets.extend(data.map(|data| packet(at, duration, data)));
            return Ok(());
        };
        let mut decoded = data.map(|data| decoder.decode(&data)).unwrap_or_default();
        decoded.resize(duration.ticks(SOUND_RATE) as usize, 0.0);
        samples.extend(decoded);
        let frame = encoder.frame_samples();
        while samples.len() >= frame {
            let blocks = encoder.encode(&samples.drain(..frame).collect::<Vec<_>>())?;
            let span = |ticks| Span::from_ticks(ticks, SOUND_RATE);
            let blocks = blocks.into_iter().filter(|block| block.position >= 0);
            self.packets.extend(
                blocks.map(|block| packet(span(block.position), span(frame as i64), block.data)),
            );
        }
        Ok(())
    }
}

/// An encoded frame of silence, for the formats that can be remuxed. `None` for the formats that
/// must be transcoded.
fn silent_frame(format: &AudioFormat) -> Option<&'static [u8]> {
    const AAC_LC: u8 = 2;
    let plain_aac = format.config.first().is_some_and(|first| first >> 3 == AAC_LC);
    // The AAC frames are channel elements with no scale-factor bands.
    match (format.codec, format.channels) {
        (AudioCodec::AacLd, 1) => Some(&[0; 4]),
        (AudioCodec::Aac, 1) if plain_aac => Some(&[0, 0, 0, 0x07]),
        (AudioCodec::Aac, 2) if plain_aac => Some(&[0x21, 0, 0, 0, 0, 0x1c]),
        (AudioCodec::Opus, _) => Some(&[0xf0, 0xff, 0xfe]),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nowcam_common::payload::audio::aac_format;

    #[test]
    fn each_silent_frame_decodes_to_silence_of_its_length() {
        let aac = [&[0xb9, 0x88, 0][..], &[0x11, 0x88], &[0x11, 0x90]]
            .map(|config| aac_format(config).unwrap());
        for format in aac.into_iter().chain([AudioFormat::plain(AudioCodec::Opus)]) {
            let frame = silent_frame(&format).unwrap();
            let samples = AudioDecoder::new(&format).unwrap().decode(frame);
            assert_eq!(
                samples.len() as i64,
                duration(&format, frame).ticks(SOUND_RATE),
                "{format:?}"
            );
            assert!(samples.iter().all(|sample| sample.abs() < 1e-6));
        }
    }
}
