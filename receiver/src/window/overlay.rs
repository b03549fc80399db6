//! What the window writes over the picture.

use nowcam_common::codec::USUAL_FPS;
use nowcam_common::data::Refusal;
use nowcam_common::units::{Span, Time};
use nowcam_receiver::internal::Shown;
use nowcam_receiver::internal::WayBackState;

use super::drive::Halt;

/// Nobody may steer by a picture that only looks live.
const FROZEN: Span = Span::ms(500);
const LAGGING: Span = Span::secs(1);
pub const RED: Colour = [200, 30, 30, 255];
pub const DARK: Colour = [12, 12, 12, 225];
const GREEN: Colour = [20, 125, 60, 255];
const AMBER: Colour = [170, 95, 0, 255];

/// Red, green, blue and alpha.
pub type Colour = [u8; 4];
pub type Badge = (&'static str, Colour);

#[derive(Default, PartialEq)]
pub struct Overlay {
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
        mut notes: Vec<String>,
        badges: Vec<Badge>,
    ) -> Self {
        let Some(shown) = shown else {
            notes.push("waiting for a picture".into());
            return Self { notes, badges, ..Self::default() };
        };
        // A source of two pictures a second, or fewer, is allowed its usual gap.
        let usual_gap = Span::from_secs(1.2 / shown.nominal.1.unwrap_or(USUAL_FPS));
        let (still, delay) = (now - shown.at, shown.delay.unwrap_or_default());
        let frozen = still >= FROZEN.max(usual_gap);
        let alarm = match () {
            () if frozen => Some(format!("NOT LIVE: {:.1} s old", (still + delay).as_secs())),
            () if delay >= LAGGING => Some(format!("DELAYED by {:.1} s", delay.as_secs())),
            () => None,
        };
        Self { alarm, dimmed: frozen, notes, badges }
    }
}

pub fn drive_badge(state: Option<WayBackState>, halt: Option<Halt>) -> Badge {
    let why_not = match (state.map(|state| state.drive), halt) {
        (None, _) => "Not driving: no sender",
        (Some(Some(Refusal::NoRight { .. })), _) => "Not driving: this key lacks +drive",
        (Some(Some(Refusal::Busy)), _) => "Not driving: another viewer is",
        (Some(Some(Refusal::NoTaker)), _) => "Not driving: the sender takes no input",
        (_, Some(Halt::NoFocus)) => "Stopped: click here to drive",
        (_, Some(Halt::OldPicture)) => "Stopped: the picture is not live",
        (_, None) => return ("Driving", GREEN),
    };
    (why_not, AMBER)
}

pub fn talk_badge(state: Option<WayBackState>, muted: bool) -> Badge {
    match state {
        _ if muted => ("Microphone muted", DARK),
        None => ("Microphone on, but there is no sender", AMBER),
        Some(WayBackState { microphone_works: false, .. }) => ("No microphone", AMBER),
        Some(WayBackState { talk: Some(Refusal::NoRight { .. }), .. }) => {
            ("Not heard: this key lacks +talk", AMBER)
        }
        Some(WayBackState { talk: Some(_), .. }) => ("Not heard: the sender plays no sound", AMBER),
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
            picture,
            nominal: (None, Some(30.0)),
            at: Time::ZERO,
            number: 0,
            timestamp: Span::ZERO,
            damaged: false,
            delay: Some(Span::ms(100)),
        };
        let alarm = |ms| {
            Overlay::new(Time::ZERO + Span::ms(ms), Some(&shown), Vec::new(), Vec::new()).alarm
        };
        assert_eq!(alarm(499), None);
        assert_eq!(alarm(500).unwrap(), "NOT LIVE: 0.6 s old");
    }
}
