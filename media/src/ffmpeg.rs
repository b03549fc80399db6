//! FFmpeg's initialization, and the error type for video and audio processing.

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

/// Initializes FFmpeg and turns its log off. Its messages about damaged frames would print bytes
/// from a peer and flood the terminal. `NOWCAM_FFMPEG_LOG=1` turns the log on.
pub fn init() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        use ffmpeg_next::log::{Level, set_level};
        // This call only fills the table of error messages, so its result does not matter.
        let _ = ffmpeg_next::init();
        set_level(if std::env::var_os("NOWCAM_FFMPEG_LOG").is_some() {
            Level::Info
        } else {
            Level::Quiet
        });
    });
}
