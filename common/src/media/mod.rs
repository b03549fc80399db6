//! Raw pictures and sound, and thin wrappers of FFmpeg and GStreamer.

mod audio_decoder;
mod audio_encoder;
mod channels;
mod colour;
mod convert;
mod cores;
mod deblock;
mod draw;
mod geometry;
mod matrix;
mod muxer;
mod parameters;
mod picture;
mod pipeline;
mod resample;
mod video_decoder;
mod video_encoder;

use std::sync::Once;

pub use audio_decoder::AudioDecoder;
pub use audio_encoder::{AudioEncoder, CodedBlock};
pub use channels::Mixer;
pub use convert::{Converter, Layout, RawImage};
pub use geometry::{Geometry, Straightener, Turn};
pub use muxer::{Muxer, MuxerPacket, VideoTrack};
pub use picture::Picture;
pub use pipeline::{Pipeline, quoted, sound_system};
pub use resample::Resampler;
pub use video_decoder::VideoDecoder;
pub use video_encoder::{EncoderSettings, VideoEncoder, quantizers};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("this FFmpeg was built without {0}; choose another codec, or install Debian's FFmpeg")]
    MissingCodec(String),
    #[error(transparent)]
    Size(#[from] crate::limits::SizeError),
    #[error("{0}")]
    Ffmpeg(#[from] ffmpeg_next::Error),
    #[error("{0}")]
    Other(String),
}

/// Silences FFmpeg, whose messages about damaged frames would repeat a peer's bytes and flood the
/// terminal. `NOWCAM_FFMPEG_LOG=1` shows them.
pub fn init() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        use ffmpeg_next::log::{Level, set_level};
        // It only fills the table of error texts.
        let _ = ffmpeg_next::init();
        set_level(if std::env::var_os("NOWCAM_FFMPEG_LOG").is_some() {
            Level::Info
        } else {
            Level::Quiet
        });
    });
}
