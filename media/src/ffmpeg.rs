//! Starts FFmpeg, and names what can go wrong with pictures and sound.

use std::sync::Once;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("this FFmpeg was built without {0}; choose another codec, or install Debian's FFmpeg")]
    MissingCodec(String),
    #[error(transparent)]
    Size(#[from] nowcam_common::limits::SizeError),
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
