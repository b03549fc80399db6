//! Thin wrappers of FFmpeg's encoders, decoders and muxers, and of x264.

mod audio_decoder;
mod audio_encoder;
mod cores;
mod mpeg_encoder;
mod muxer;
mod parameters;
mod still;
mod support;
mod video_decoder;
mod video_encoder;
mod x264;

pub use audio_decoder::AudioDecoder;
pub use audio_encoder::{AudioEncoder, CodedBlock, fixed_bitrate};
pub use muxer::{Muxer, MuxerPacket, VideoTrack};
pub use still::{jpeg, snapshot};
pub use support::{Abilities, support};
pub use video_decoder::VideoDecoder;
pub use video_encoder::{VideoEncoder, unsliced};
