//! What a video track is told of its camera.

use crate::cameras::{CameraName, CameraState};
use crate::codec::{Prefer, VideoFormat};
use crate::units::Bitrate;

#[derive(Clone, Copy, Debug)]
pub struct VideoSettings {
    pub format: VideoFormat,
    /// The limits of the encoded video's rate.
    pub min_bitrate: Bitrate,
    pub max_bitrate: Bitrate,
    /// Its weight in the connection's budget.
    pub weight: f64,
    pub prefer: Prefer,
}

/// One of this end's cameras.
#[derive(Clone, Debug)]
pub struct Camera {
    pub name: CameraName,
    /// While the camera is [`CameraState::Waiting`], the format in these is a guess.
    pub settings: VideoSettings,
    /// That of its source, which is the same for all viewers.
    pub state: CameraState,
}

impl VideoSettings {
    /// The weight of a sender's first camera, which is also that of its messages.
    pub const FIRST_WEIGHT: f64 = 4.0;

    /// The weight of the camera at this place in the sender's list, unless the user gives one.
    pub fn usual_weight(track: usize) -> f64 {
        if track == 0 { Self::FIRST_WEIGHT } else { 1.0 }
    }
}

impl From<VideoSettings> for Camera {
    fn from(settings: VideoSettings) -> Self {
        Self { name: CameraName::default(), settings, state: CameraState::Live }
    }
}
