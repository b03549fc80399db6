//! Encodes video to a byte budget for each frame, and audio at several bitrates.

#[cfg(feature = "aac-ld")]
mod aac_ld;
mod choice;
mod element;
mod element_pipeline;
mod elements;
mod loose_rate;
mod sound;
mod video;
mod voice;

pub use choice::{Encoder, find_element};
pub use element::{ChosenElement, ElementEncoder};
pub use sound::SoundEncoder;
pub use video::{PictureEncoder, encoder_settings};

use nowcam_common::codec::AudioFormat;

use crate::{CodedBlock, Error};

/// A sound encoder, from FFmpeg or from the FDK.
trait Codec: Send {
    fn format(&self) -> &AudioFormat;
    fn frame_samples(&self) -> usize;
    fn encode(&mut self, samples: &[f32]) -> Result<Vec<CodedBlock>, Error>;
}
