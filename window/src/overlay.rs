//! What the window writes over the picture.

use std::sync::Arc;

use nowcam_app::{SenderState, Shown};
use nowcam_common::codec::USUAL_FPS;
use nowcam_common::data::Refusal;
use nowcam_common::drive::DriveState;
use nowcam_common::units::{Span, Time};

use crate::drive::Halt;

/// Nobody may steer by a picture that only looks live.
pub const FROZEN: Span = Span::ms(500);
const LAGGING: Span = Span::secs(1);
pub const RED: Colour = [200, 30, 30, 255];
pub const DARK: Colour = [12, 12, 12, 225];
const GREEN: Colour = [20, 125, 60, 255];
const AMBER: Colour = [170, 95, 0, 255];

/// Red, green, blue and alpha.
pub type Colour = [u8; 4];
pub type Badge = (String, Colour);

#[derive(Default, PartialEq)]
pub struct Overlay {
    /// The sender's, for the title bar and the top right corner.
    pub name: Option<Arc<str>>,
    /// In the middle.
    pub alarm: Option<String>,
    pub dimmed: bool,
    /// From the top down.
    pub notes: Vec<String>,
    /// From the bottom up.
    pub badges: Vec<Badge>,
}

impl Overlay {
    pub fn new(
        now: Time,
        shown: Option<&Shown>,
        sender: Option<&SenderState>,
        mut notes: Vec<String>,
        badges: Vec<Badge>,
    ) -> Self {
        let name = sender.and_then(|it| it.name.clone());
        let rtt = sender.and_then(|it| it.rtt).unwrap_or_default();
        let Some(shown) = shown else {
            notes.push("waiting for a picture".into());
            return Self { name, notes, badges, ..Self::default() };
        };
        // A source of two pictures a second, or fewer, is allowed its usual gap.
        let usual_gap = Span::from_secs(1.2 / shown.nominal.1.unwrap_or(USUAL_FPS));
        let (still, delay) = (now - shown.at, shown.delay.unwrap_or_default());
        let frozen = still >= FROZEN.max(usual_gap);
        let alarm = match () {
            () if frozen => Some(format!("NOT LIVE: {:.1} s old", (still + delay).as_secs())),
            () if delay >= LAGGING => Some(format!("DELAYED by {:.1} s", delay.as_secs())),
            // A delay that was there from the start may all be in the picture's direction.
            () if rtt >= LAGGING => Some(format!("DELAYED by up to {:.1} s", rtt.as_secs())),
            () => None,
        };
        Self { name, alarm, dimmed: frozen, notes, badges }
    }
}

/// From the bottom up, so a cure comes before what it cures.
pub fn drive_badges(
    sender: Option<&SenderState>,
    halt: Option<Halt>,
    has_unknown_gamepad: bool,
) -> Vec<Badge> {
    let state = sender.map(|it| it.drive.unwrap_or(DriveState::Asking));
    let (text, cure) = match (state, halt) {
        (None, _) => {
            ("Not driving: no sender".into(), Some("Check that it runs, and the link.".into()))
        }
        (Some(state @ DriveState::Refused(_)), _) | (Some(state), None) => {
            (state.to_string(), state.cure())
        }
        (_, Some(Halt::NoFocus)) => ("Stopped: click here to drive".into(), None),
        (_, Some(Halt::StillHeld)) => ("Stopped: let go, and press again".into(), None),
        (_, Some(Halt::OldPicture)) => ("Stopped: the picture is not live".into(), None),
    };
    let colour = if state == Some(DriveState::Driving) && halt.is_none() { GREEN } else { AMBER };
    let gamepad = "Unknown gamepad: describe it in SDL_GAMECONTROLLERCONFIG";
    let gamepad = has_unknown_gamepad.then(|| (gamepad.into(), AMBER));
    cure.map(|cure| (cure, DARK)).into_iter().chain([(text, colour)]).chain(gamepad).collect()
}

pub fn talk_badge(state: Option<&SenderState>, muted: bool) -> (&'static str, Colour) {
    match state {
        _ if muted => ("Microphone muted", DARK),
        None => ("Microphone on, but there is no sender", AMBER),
        Some(SenderState { microphone_works: false, .. }) => ("No microphone", AMBER),
        Some(SenderState { talk: Some(Refusal::NoRight { .. }), .. }) => {
            ("Not heard: this key lacks +talk", AMBER)
        }
        Some(SenderState { talk: Some(_), .. }) => ("Not heard: the sender plays no sound", AMBER),
        Some(_) => ("● Microphone live", RED),
    }
}

#[cfg(test)]
mod tests {
    use nowcam_common::units::Size;
    use nowcam_media::Picture;

    use super::*;

    #[test]
    fn half_a_second_without_a_picture_raises_the_alarm_with_its_age() {
        let picture = Picture::black(Size::new(64, 64)).into();
        let shown = Shown {
            camera: Default::default(),
            picture,
            nominal: (None, Some(30.0)),
            at: Time::ZERO,
            captured: Time::ZERO,
            number: 0,
            timestamp: Span::ZERO,
            damaged: false,
            delay: Some(Span::ms(100)),
        };
        let alarm = |ms| {
            Overlay::new(Time::ZERO + Span::ms(ms), Some(&shown), None, Vec::new(), Vec::new())
                .alarm
        };
        assert_eq!(alarm(499), None);
        assert_eq!(alarm(500).unwrap(), "NOT LIVE: 0.6 s old");
    }
}
