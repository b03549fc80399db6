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

pub use choice::{EncoderChoice, TRIAL_FORMAT, find_element};
pub use element::{ChosenElement, ELEMENT_CODEC, ElementEncoder};
pub use sound::SoundEncoder;
pub use video::SoftwareEncoder;

use std::sync::Arc;

use nowcam_common::codec::AudioFormat;
use nowcam_common::send::Encoded;
use nowcam_common::send::planner::Plan;
use nowcam_common::units::Time;

pub use crate::codecs::Abilities;
use crate::{CodedBlock, Error, Picture};

/// A video encoder, which makes each frame to the size and the byte budget of its plan.
pub trait Encoder: Send {
    fn abilities(&self) -> Abilities;

    /// Returns the next frame. Without [`Abilities::encodes_again`], that may be an earlier
    /// picture's frame, or none yet. The encoder is of no more use after an error.
    fn encode(
        &mut self,
        picture: &Arc<Picture>,
        captured: Time,
        plan: Plan,
    ) -> Result<Option<Encoded>, Error>;
}

/// A sound encoder, from FFmpeg or from the FDK.
trait Codec: Send {
    fn format(&self) -> &AudioFormat;
    fn frame_samples(&self) -> usize;
    fn encode(&mut self, samples: &[f32]) -> Result<Vec<CodedBlock>, Error>;
}
