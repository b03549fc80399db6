//! Tells the user once when another setting would do clearly better.

use nowcam_common::codec::VideoCodec;
use tracing::info;

use crate::stats::Stats;

/// The link counts as the limit while it allows less than this share of the camera's highest rate.
const NARROW_SHARE: f64 = 0.6;
/// A scene that uses less than this share of what is allowed would gain little from any codec.
const USED_SHARE: f64 = 0.6;
/// The seconds for which both must hold in a row.
const PATIENCE: u32 = 10;

#[derive(Default)]
pub struct CodecAdvice {
    limited_seconds: u32,
    is_given: bool,
}

impl CodecAdvice {
    /// Takes a second's figures, and the codec and the highest rate in kbit/s of the first viewer's first camera.
    pub fn review(&mut self, stats: &Stats, (codec, max_kbps): (VideoCodec, f64)) {
        let is_limited = stats.viewers.first().is_some_and(|it| {
            it.target_kbps < max_kbps * NARROW_SHARE && it.video_kbps > it.target_kbps * USED_SHARE
        });
        let would_gain = is_limited && codec != VideoCodec::H264 && !stats.processor_limited;
        self.limited_seconds = if would_gain { self.limited_seconds + 1 } else { 0 };
        if self.limited_seconds >= PATIENCE && !std::mem::replace(&mut self.is_given, true) {
            info!(
                "the link limits the picture; --codec h264 would give a better one with less delay, for more processor time"
            );
        }
    }
}
