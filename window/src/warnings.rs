//! Says when a camera's picture is not live, and why.

use nowcam_app::SenderState;
use nowcam_common::cameras::CameraState;
use nowcam_common::codec::USUAL_FPS;
use nowcam_common::units::{Span, Time};

use crate::cameras::Camera;

/// Nobody may steer by a picture that only looks live.
pub const FROZEN: Span = Span::ms(500);
/// A tile gives up frames on a narrow link, and may run at five a second.
const FROZEN_TILE: Span = Span::secs(1);
const LAGGING: Span = Span::secs(1);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Warning {
    pub alarm: Option<String>,
    pub frozen: bool,
    /// Why the sender gives no pictures.
    pub cause: Option<&'static str>,
}

impl Warning {
    pub fn of(now: Time, camera: &Camera, is_first: bool, sender: Option<&SenderState>) -> Self {
        // What a sender said before it went may be untrue by now.
        let cause = match sender.map(|_| camera.state) {
            Some(CameraState::Paused) => Some("Paused: narrow link"),
            Some(CameraState::Lost) => Some("Camera lost"),
            Some(CameraState::Waiting) => Some("Waiting for camera"),
            _ if camera.shown.is_none() && !is_first => Some("No picture yet"),
            _ => None,
        };
        let Some(shown) = &camera.shown else { return Self { cause, ..Self::default() } };
        // A source of two pictures a second, or fewer, is allowed its usual gap.
        let usual_gap = Span::from_secs(1.2 / shown.nominal.1.unwrap_or(USUAL_FPS));
        let (still, delay) = (now - shown.at, shown.delay.unwrap_or_default());
        let frozen = still >= usual_gap.max(if is_first { FROZEN } else { FROZEN_TILE });
        let rtt = sender.and_then(|it| it.rtt).filter(|_| is_first).unwrap_or_default();
        let seconds = |span: Span| format!("{:.1$} s", span.as_secs(), usize::from(is_first));
        let alarm = match () {
            () if frozen => Some(format!("NOT LIVE: {} old", seconds(still + delay))),
            () if delay >= LAGGING => Some(format!("DELAYED by {}", seconds(delay))),
            // A delay that was there from the start may all be in the picture's direction.
            () if rtt >= LAGGING => Some(format!("DELAYED by up to {}", seconds(rtt))),
            () => None,
        };
        Self { alarm, frozen, cause }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cameras::tests::picture_of;

    #[test]
    fn half_a_second_without_a_picture_raises_the_alarm_and_a_tile_has_a_whole_one() {
        let camera = Camera { shown: Some(picture_of("main")), ..Camera::default() };
        let alarm =
            |ms, is_first| Warning::of(Time::ZERO + Span::ms(ms), &camera, is_first, None).alarm;
        assert_eq!([alarm(499, true), alarm(999, false)], [None, None]);
        assert_eq!(alarm(500, true).unwrap(), "NOT LIVE: 0.6 s old");
        assert_eq!(alarm(1000, false).unwrap(), "NOT LIVE: 1 s old");
    }

    #[test]
    fn a_tile_gives_the_senders_reason_while_there_is_a_sender() {
        let cause = |state, sender: Option<SenderState>| {
            let camera = Camera { state, ..Camera::default() };
            Warning::of(Time::ZERO, &camera, false, sender.as_ref()).cause.unwrap()
        };
        let states = [CameraState::Paused, CameraState::Lost, CameraState::Waiting];
        assert_eq!(
            states.map(|state| cause(state, Some(SenderState::default()))),
            ["Paused: narrow link", "Camera lost", "Waiting for camera"]
        );
        assert_eq!(cause(CameraState::Paused, None), "No picture yet");
    }
}
