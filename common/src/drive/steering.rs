//! The viewer's part of driving: it stamps each `input` state, and tells the driver what
//! the robot has decided.

use std::fmt;

use tracing::warn;

use super::input::{Hands, INPUT_CHANNEL, Stamp, input_channel};
use crate::connection::Connection;
use crate::data::{Ledger, Message, Refusal};
use crate::secure::Capabilities;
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
    last_pause: Time,
    /// Since when states have been sent with no pause, and when the last was.
    sending: (Time, Time),
}

/// What is known of who gave a message.
#[derive(Clone, Copy, Debug)]
pub struct Driver {
    /// When it was given.
    pub at: Time,
    /// The capture time of the picture that it answers.
    pub picture: Option<Time>,
    /// See [`Message::robot_time`].
    pub robot_time: Option<Time>,
    /// `None` for a program, whose hands we judge by its pauses.
    pub hands: Option<Hands>,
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
        Self {
            last_given: never,
            last_pause: never,
            pause_ends: Time::NEVER,
            sending: (never, never),
        }
    }
}

impl Steering {
    /// Sends a viewer's message of any channel, if there is a sender.
    pub fn send(
        &mut self,
        now: Time,
        mut message: Message,
        driver: Driver,
        sender: Option<&mut Connection>,
        ledger: &mut Ledger,
    ) {
        if message.channel.as_str() == INPUT_CHANNEL {
            let sender = sender.as_deref();
            let hands = driver.hands.unwrap_or_else(|| self.hands_of_program(driver.at, sender));
            let since = if now - self.sending.1 < VERDICT_LIFETIME { self.sending.0 } else { now };
            self.sending = (since, now);
            if let Some(sender) = sender.filter(|it| it.supports(Capabilities::STAMPED_INPUT)) {
                let picture = sender
                    .incoming
                    .as_ref()
                    .zip(driver.picture)
                    .and_then(|(it, at)| it.timestamp_of(at));
                message.data = Stamp { picture, hands }.before(&message.data).into();
            }
        } else if let Some((sender, picture)) = sender.as_deref().zip(driver.picture) {
            if !sender.supports(Capabilities::ROBOT_TIME) {
                warn!(
                    "the sender is older than nowcam 0.3, so it obeys a command however old the frame that it answers; update it"
                );
            }
            // A picture of an earlier connection may be from another robot, or from before a restart.
            if sender.incoming.as_ref().and_then(|it| it.timestamp_of(picture)).is_none() {
                message.robot_time = Some(Time::ZERO);
            }
        }
        match sender {
            Some(sender) => sender.send_message(now, message, ledger),
            None => ledger.of(&message.channel).dropped += 1,
        }
    }

    /// The connection has ended. The next sender must see a pause of its own.
    pub fn on_closed(&mut self) {
        if self.pause_ends != Time::NEVER {
            self.pause_ends = Time::LONG_AGO;
        }
    }

    /// `None` unless states are being sent.
    pub fn state(&self, now: Time, sender: &Connection) -> Option<DriveState> {
        let confirms = sender.supports(Capabilities::STAMPED_INPUT);
        // An older sender repeats a refusal only twice a second.
        let lifetime = if confirms { VERDICT_LIFETIME } else { VERDICT_LIFETIME * 2.0 };
        let verdict = sender.verdict(&Some(input_channel())).filter(|(at, _)| now - *at < lifetime);
        (now - self.sending.1 < VERDICT_LIFETIME).then_some(match verdict {
            _ if sender.data.is_none() => DriveState::Refused(Refusal::NoTaker),
            Some((_, Ok(()))) => DriveState::Driving,
            Some((_, Err(refusal))) => DriveState::Refused(refusal),
            None if !confirms => DriveState::Unconfirmed,
            None if self.sending.1 - self.sending.0 < VERDICT_LIFETIME => DriveState::Asking,
            None => DriveState::NoAnswer,
        })
    }

    /// Takes the time at which a program gave a message.
    fn hands_of_program(&mut self, given: Time, sender: Option<&Connection>) -> Hands {
        let before = std::mem::replace(&mut self.last_given, given);
        let has_paused = given - before >= Hands::PAUSE;
        if has_paused || self.pause_ends == Time::NEVER {
            self.last_pause = given;
            self.pause_ends = match sender.and_then(|it| it.incoming.as_ref()?.last_news()) {
                // A pause in the middle of a long outage does not count when that ends.
                Some(heard) => given.min(heard) + PAUSE_IS_NAMED,
                None if self.pause_ends == Time::NEVER => Time::NEVER,
                None => given + PAUSE_IS_NAMED,
            };
        }
        // Once the robot obeys, the pause has done its work. A press that was turned away is void.
        let verdict = sender.and_then(|it| it.verdict(&Some(input_channel())));
        let is_obeyed = verdict.is_some_and(|(at, it)| it.is_ok() && at > self.last_pause);
        if is_obeyed || !has_paused && sender.is_some_and(|it| it.turned_away >= before) {
            self.pause_ends = Time::LONG_AGO;
        }
        if given < self.pause_ends { Hands::AfterPause } else { Hands::Steering }
    }
}

impl DriveState {
    /// What to do about it, as a sentence.
    pub fn cure(self) -> Option<String> {
        Some(match self {
            Self::Driving | Self::Asking => return None,
            Self::Unconfirmed => {
                "Update the sender to 0.3 or later, which confirms commands.".into()
            }
            Self::NoAnswer => "Check the link. Driving goes on when it is back.".into(),
            Self::Refused(Refusal::NoRight { line }) => {
                format!("Add +drive after the key on line {line} of the sender's key file.")
            }
            Self::Refused(Refusal::Busy) => {
                "Wait until that viewer has let go for a second.".into()
            }
            Self::Refused(Refusal::NoTaker | Refusal::TooLarge { .. }) => {
                "Give the sender --data-to input=HOST:PORT.".into()
            }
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
            Self::Refused(Refusal::NoTaker | Refusal::TooLarge { .. }) => {
                "the sender takes no input"
            }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::secure::Identity;
    use crate::send::Numbering;

    #[test]
    fn a_press_that_is_turned_away_before_the_first_picture_is_void_until_the_next_pause() {
        let at = |ms| Time::ZERO + Span::ms(ms);
        let numbering = Numbering {
            ssrc: 1,
            sequence: 0,
            timestamp: 0,
            key_number: 1,
            ntp: Default::default(),
        };
        let peer = Identity::native(([10, 0, 0, 1], 5004).into());
        let mut sender = Connection::new(at(0), peer, Default::default(), numbering);
        let mut steering = Steering::default();
        assert_eq!(steering.hands_of_program(at(0), Some(&sender)), Hands::AfterPause);
        sender.turned_away = at(10);
        assert_eq!(steering.hands_of_program(at(20), Some(&sender)), Hands::Steering);
        assert_eq!(steering.hands_of_program(at(40), Some(&sender)), Hands::Steering);
        assert_eq!(steering.hands_of_program(at(2000), Some(&sender)), Hands::AfterPause);
    }
}
