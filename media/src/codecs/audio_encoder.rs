//! FFmpeg's sound encoders: AAC-LC, Opus, GSM 06.10 and G.723.1.

use ffmpeg_next::format::{Sample, sample};
use ffmpeg_next::{ChannelLayout, Dictionary, Packet, codec, encoder, frame};
use nowcam_common::codec::{AudioCodec, AudioFormat, SOUND_RATE};
use nowcam_common::units::Bitrate;

use crate::Error;
use crate::raw::resample::FLOAT;

const SHORT: Sample = Sample::I16(sample::Type::Packed);
/// The AudioSpecificConfig for AAC-LC at 48 kHz, mono.
const AAC_CONFIG: [u8; 2] = [0x11, 0x88];
/// G.723.1's look-ahead in samples (7.5 ms), which FFmpeg leaves out of its timestamps.
const G723_LOOKAHEAD: i64 = 60;

pub struct AudioEncoder {
    encoder: encoder::audio::Encoder,
    format: AudioFormat,
    taken: i64,
}

/// One encoded frame.
pub struct CodedBlock {
    /// The index of the input sample that this frame's first decoded sample corresponds to. It is
    /// negative for the first frames, which cover the codec's delay (priming).
    pub position: i64,
    pub data: Vec<u8>,
}

/// The bitrate of a codec that has only one.
pub fn fixed_bitrate(codec: AudioCodec) -> Option<Bitrate> {
    match codec {
        AudioCodec::AacLd | AudioCodec::Aac | AudioCodec::Opus => None,
        AudioCodec::Gsm => Some(Bitrate::kbps(13.0)),
        AudioCodec::G723 => Some(Bitrate::kbps(6.3)),
        AudioCodec::Pcma | AudioCodec::Pcmu => Some(Bitrate::kbps(64.0)),
    }
}

impl AudioEncoder {
    /// `bitrate` is ignored for GSM and G.723.1, whose bit rates are fixed.
    pub fn new(codec: AudioCodec, bitrate: Bitrate) -> Result<Self, Error> {
        crate::init();
        let (mut format, mut options) = (AudioFormat::plain(codec), Dictionary::new());
        let (name, samples) = match codec {
            AudioCodec::Aac => {
                format = AudioFormat { rate: SOUND_RATE, config: AAC_CONFIG.into(), ..format };
                options.set("aac_coder", "fast");
                ("aac", Sample::F32(sample::Type::Planar))
            }
            AudioCodec::Opus => {
                options.set("application", "lowdelay");
                options.set("frame_duration", "10");
                ("libopus", FLOAT)
            }
            AudioCodec::Gsm => ("libgsm", SHORT),
            AudioCodec::G723 => ("g723_1", SHORT),
            other => return Err(Error::MissingCodec(other.to_string())),
        };
        let found = encoder::find_by_name(name).ok_or_else(|| Error::MissingCodec(name.into()))?;
        let mut encoder = codec::Context::new_with_codec(found).encoder().audio()?;
        encoder.set_rate(format.rate as i32);
        encoder.set_time_base((1, format.rate as i32));
        encoder.set_channel_layout(ChannelLayout::MONO);
        encoder.set_format(samples);
        encoder.set_bit_rate(fixed_bitrate(codec).unwrap_or(bitrate).as_bps() as usize);
        Ok(Self { encoder: encoder.open_with(options)?, format, taken: 0 })
    }

    pub fn format(&self) -> &AudioFormat {
        &self.format
    }

    pub fn frame_samples(&self) -> usize {
        self.encoder.frame_size() as usize
    }

    /// Takes exactly [`Self::frame_samples`] samples, at the format's rate.
    pub fn encode(&mut self, samples: &[f32]) -> Result<Vec<CodedBlock>, Error> {
        let mut frame =
            frame::Audio::new(self.encoder.format(), samples.len(), ChannelLayout::MONO);
        frame.set_rate(self.format.rate);
        frame.set_pts(Some(self.taken));
        self.taken += samples.len() as i64;
        if self.encoder.format() == SHORT {
            for (to, from) in frame.plane_mut::<i16>(0).iter_mut().zip(samples) {
                *to = (from * 32_767.0) as i16;
            }
        } else {
            frame.plane_mut(0).copy_from_slice(samples);
        }
        self.encoder.send_frame(&frame)?;
        let lookahead = if self.format.codec == AudioCodec::G723 { G723_LOOKAHEAD } else { 0 };
        let (mut packet, mut blocks) = (Packet::empty(), Vec::new());
        while self.encoder.receive_packet(&mut packet).is_ok() {
            let position = packet.pts().unwrap_or(self.taken - samples.len() as i64) - lookahead;
            blocks.push(CodedBlock { position, data: packet.data().unwrap_or_default().to_vec() });
        }
        Ok(blocks)
    }
}
