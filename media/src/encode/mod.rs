//! Encoding, of pictures to a byte budget and of sound.

#[cfg(feature = "aac-ld")]
mod aac_ld;
mod sound;
mod video;
mod voice;

pub use sound::SoundEncoder;
pub use video::{PictureEncoder, encoder_settings};
