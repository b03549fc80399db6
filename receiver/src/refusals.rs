//! Tells the user what the sender refuses, and the cure.

use std::sync::Arc;

use nowcam_app::{Cause, Failure};
use nowcam_common::cameras::{CameraName, CameraState};
use nowcam_common::data::{Channel, Refusal};
use nowcam_common::drive::INPUT_CHANNEL;
use tracing::{info, warn};

/// `what` is a channel, or `None` for our sound.
pub fn warn_of(what: Option<Channel>, refusal: Refusal) {
    let right = if what.is_some() { "drive" } else { "talk" };
    match (refusal, what) {
        // Driving has a state of its own.
        (_, Some(channel)) if channel.as_str() == INPUT_CHANNEL => {}
        (Refusal::NoRight { line }, _) => warn!(
            "the sender refuses, as our key may not {right}; to allow it, add +{right} after the key on line {line} of the sender's key file"
        ),
        (Refusal::Busy, _) => warn!(
            "the sender refuses our messages, as another viewer is driving; they are taken once that one has let go for a second"
        ),
        (Refusal::Expired, Some(channel)) => warn!(
            "our messages on the channel {channel} reach the sender after their expiry; check the link, or raise --data-expiry {channel}=MS"
        ),
        (Refusal::NoTaker, Some(channel)) => warn!(
            "the sender has no use for the channel {channel}; give it --data-to {channel}=HOST:PORT"
        ),
        (Refusal::LatePicture { limit, .. }, Some(channel)) => warn!(
            "the sender refuses our messages on the channel {channel}, as the frames that they answer are over {:.0} ms old; answer newer ones, check the link, or raise its --drive-limit",
            limit.as_ms()
        ),
        (Refusal::NoTaker, None) => {
            warn!("the sender cannot play our sound; check its sound card and its --speaker")
        }
        (
            Refusal::Expired
            | Refusal::LatePicture { .. }
            | Refusal::StillHeld
            | Refusal::TooLarge { .. },
            _,
        ) => {}
    }
}

/// Tells of the cameras that have stopped or come back between two lists of their states.
pub fn warn_of_cameras(before: &[(CameraName, CameraState)], after: &[(CameraName, CameraState)]) {
    for (name, state) in after.iter().filter(|it| !before.contains(it)) {
        let was = |state| before.contains(&(name.clone(), state));
        match state {
            CameraState::Paused => warn!(
                "the link is too narrow for the camera {name}, so the sender has paused it; to see it now, make it the first"
            ),
            CameraState::Lost => {
                warn!("the sender has lost the camera {name}; check it, and the sender's log")
            }
            CameraState::Live if was(CameraState::Paused) || was(CameraState::Lost) => {
                info!("the camera {name} is back")
            }
            _ => {}
        }
    }
}

pub fn several_senders(mut names: Vec<Arc<str>>) -> Failure {
    names.sort();
    let cure = match names.windows(2).any(|pair| pair[0] == pair[1]) {
        true => "give each sender a --name of its own, and choose one with --name",
        false => "choose one with --name",
    };
    let names: Vec<_> = names.iter().map(|name| format!("\"{name}\"")).collect();
    Failure::new(
        Cause::InvalidConfig,
        format!("several senders answer: {}; {cure}", names.join(", ")),
    )
}
