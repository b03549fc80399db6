//! The viewer's part of driving: it tells the robot of a program's pauses, and tells the driver what
//! the robot has decided.

use std::fmt;

use super::input::Hands;
use crate::data::{Refusal, Verdict};
use crate::units::{Span, Time};

/// A program's messages name its pause for this long, so that a short stall just after the pause does
/// not lose it. It is the length of a stop that needs no letting go.
const PAUSE_IS_NAMED: Span = Span::secs(2);
/// The robot gives its verdict four times a second. An older one confirms nothing.
const VERDICT_LIFETIME: Span = Span::ms(750);

/// It outlives a connection, since a program that kept sending across a sender's restart has not paused.
pub struct Steering {
    /// When the program last gave an `input` message.
    last_given: Time,
    /// The program's pause is named until then. It is `NEVER` from the viewer's start until there is
    /// something to steer by.
    pause_ends: Time,
    /// Since when states have been sent with no pause, and when the last was.
    sending: (Time, Time),
    verdict: Option<(Time, Verdict)>,
}

/// Whether the robot obeys this viewer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DriveState {
    /// The robot has lately confirmed it.
    Driving,
    Refused(Refusal),
    /// The first states are on their way.
    Asking,
    NoAnswer,
    /// The sender is too old to confirm anything, and has refused nothing.
    Unconfirmed,
}

impl Default for Steering {
    fn default() -> Self {
        let never = Time::LONG_AGO;
        Self { last_given: never, pause_ends: Time::NEVER, sending: (never, never), verdict: None }
    }
}

impl Steering {
    /// Takes the time at which a program gave a message. `heard` is when the newest thing to steer by
    /// came from the robot, if anything has on this connection.
    pub fn hands_of_program(&mut self, given: Time, heard: Option<Time>) -> Hands {
        let has_paused = given - std::mem::replace(&mut self.last_given, given) >= Hands::PAUSE;
        if has_paused || self.pause_ends == Time::NEVER {
            self.pause_ends = match heard {
                // A pause in the middle of a long outage does not count when that ends.
                Some(heard) => given.min(heard) + PAUSE_IS_NAMED,
                None if self.pause_ends == Time::NEVER => Time::NEVER,
                None => given + PAUSE_IS_NAMED,
            };
        }
        if given < self.pause_ends { Hands::AfterPause } else { Hands::Steering }
    }

    /// A program has given a message while there was no connection.
    pub fn on_unsent(&mut self, given: Time) {
        self.hands_of_program(given, None);
    }

    pub fn on_sent(&mut self, now: Time) {
        let since = if now - self.sending.1 < VERDICT_LIFETIME { self.sending.0 } else { now };
        self.sending = (since, now);
    }

    pub fn on_verdict(&mut self, now: Time, verdict: Verdict) {
        self.verdict = Some((now, verdict));
        // The pause has done its work, or else the press that followed it is void.
        if let Ok(()) | Err(Refusal::Busy | Refusal::NoRight { .. }) = verdict {
            self.pause_ends = Time::LONG_AGO;
        }
    }

    /// The connection has ended. The next sender must see a pause of its own.
    pub fn on_closed(&mut self) {
        self.verdict = None;
        if self.pause_ends != Time::NEVER {
            self.pause_ends = Time::LONG_AGO;
        }
    }

    /// `None` unless states are being sent. `confirms` says whether the sender gives verdicts.
    pub fn state(&self, now: Time, confirms: bool) -> Option<DriveState> {
        // An older sender repeats a refusal only twice a second.
        let lifetime = if confirms { VERDICT_LIFETIME } else { VERDICT_LIFETIME * 2.0 };
        let verdict = self.verdict.filter(|(at, _)| now - *at < lifetime);
        (now - self.sending.1 < VERDICT_LIFETIME).then_some(match verdict {
            Some((_, Ok(()))) => DriveState::Driving,
            Some((_, Err(refusal))) => DriveState::Refused(refusal),
            None if !confirms => DriveState::Unconfirmed,
            None if self.sending.1 - self.sending.0 < VERDICT_LIFETIME => DriveState::Asking,
            None => DriveState::NoAnswer,
        })
    }
}

impl DriveState {
    /// What to do about it, as a sentence.
    pub fn cure(self) -> Option<String> {
        Some(match self {
            Self::Driving | Self::Asking => return None,
            Self::Unconfirmed => "Update the sender, which is too old to confirm commands.".into(),
            Self::NoAnswer => "Check the link. Driving goes on when it is back.".into(),
            Self::Refused(Refusal::NoRight { line }) => {
                format!("Add +drive after the key on line {line} of the sender's key file.")
            }
            Self::Refused(Refusal::Busy) => {
                "Wait until that viewer has let go for a second.".into()
            }
            Self::Refused(Refusal::NoTaker) => "Give the sender --data-to input=HOST:PORT.".into(),
            Self::Refused(Refusal::Expired) => {
                "Use a better link, or raise --data-expiry input=MS.".into()
            }
            Self::Refused(Refusal::LatePicture { age: None, .. }) => {
                "Wait for a picture, or check the robot's camera.".into()
            }
            Self::Refused(Refusal::LatePicture { limit, .. }) => format!(
                "Check the link and the camera, or raise the sender's --drive-limit from {:.0}.",
                limit.as_ms()
            ),
            Self::Refused(Refusal::StillHeld) => {
                "Let go and press again. A program pauses, or sends a neutral state.".into()
            }
        })
    }
}

impl fmt::Display for DriveState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let why_not = match self {
            Self::Driving => return f.write_str("Driving"),
            Self::Unconfirmed => return f.write_str("Sending commands, unconfirmed"),
            Self::Asking => "waiting for the robot to confirm",
            Self::NoAnswer => "the robot does not answer",
            Self::Refused(Refusal::NoRight { .. }) => "this key may not drive",
            Self::Refused(Refusal::Busy) => "another viewer is driving",
            Self::Refused(Refusal::NoTaker) => "the sender takes no input",
            Self::Refused(Refusal::Expired) => "the commands on input arrive after their expiry",
            Self::Refused(Refusal::LatePicture { age: None, .. }) => "there is no picture",
            Self::Refused(Refusal::LatePicture { age: Some(age), .. }) => {
                &format!("the picture is {:.1} s old when a command arrives", age.as_secs())
            }
            Self::Refused(Refusal::StillHeld) => "the controls were held through a stop",
        };
        write!(f, "Not driving: {why_not}")
    }
}
