//! Decodes any of the sound codecs to mono at [`SOUND_RATE`].

use ffmpeg_next::{Packet, codec, decoder, frame};
use nowcam_common::codec::{AudioFormat, SOUND_RATE};
use nowcam_common::playout::sound::Decode;

use super::parameters;
use crate::{Error, Resampler};

pub struct AudioDecoder {
    decoder: decoder::Audio,
    resampler: Resampler,
}

impl AudioDecoder {
    pub fn new(format: &AudioFormat) -> Result<Self, Error> {
        crate::init();
        let decoder =
            codec::Context::from_parameters(parameters::audio(format))?.decoder().audio()?;
        Ok(Self { decoder, resampler: Resampler::to(SOUND_RATE) })
    }

    /// A frame that does not decode gives no samples.
    pub fn decode(&mut self, data: &[u8]) -> Vec<f32> {
        let (mut frame, mut samples) = (frame::Audio::empty(), Vec::new());
        if !data.is_empty() && self.decoder.send_packet(&Packet::copy(data)).is_ok() {
            while self.decoder.receive_frame(&mut frame).is_ok() {
                samples.extend(self.resampler.frame(&mut frame).unwrap_or_default());
            }
        }
        samples
    }
}

impl Decode for AudioDecoder {
    fn decode(&mut self, data: &[u8]) -> Vec<f32> {
        self.decode(data)
    }
}
