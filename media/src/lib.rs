//! Pictures and sound: capture, conversion, codecs, the speaker and recording.
//!
//! This crate is internal, and changes without notice.

pub mod capture;
mod codecs;
pub mod echo;
pub mod encode;
mod ffmpeg;
mod frame_rate;
mod pipeline;
mod raw;
pub mod record;
pub mod sound_thread;
pub mod speaker;

pub use codecs::{
    AudioDecoder, AudioEncoder, CodedBlock, Muxer, MuxerPacket, VideoDecoder, VideoEncoder,
    VideoTrack, jpeg, snapshot, unsliced,
};
pub use ffmpeg::{Error, init};
pub use frame_rate::fps_ratio;
pub use pipeline::{Pipeline, quoted, sound_system};
pub use raw::{
    ChannelOrder, Converter, Flip, Geometry, Layout, Mixer, Picture, RawImage, Resampler,
    Straightener, Turn,
};
