//! Encodes video to a byte budget for each frame, and audio at several bitrates.

#[cfg(feature = "aac-ld")]
mod aac_ld;
mod sound;
mod video;
mod voice;

pub use sound::SoundEncoder;
pub use video::{PictureEncoder, encoder_settings};
