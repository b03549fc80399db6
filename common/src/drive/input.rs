//! The messages of the channel `input`: a state of the controls, after a stamp that says what the
//! driver saw and did. `docs/protocol.md` gives the layout.

use serde_json::Value;

use crate::data::Channel;
pub use crate::data::INPUT_CHANNEL;
use crate::units::Span;

/// That state when nothing is pressed.
pub const NEUTRAL_INPUT: &str = r#"{"keys":[],"buttons":[],"axes":[0.0,0.0,0.0,0.0,0.0,0.0]}"#;
/// A longer state is not parsed, and so counts as a command to move.
const MAX_NEUTRAL_BYTES: usize = 1024;

const HAS_PICTURE: u8 = 1;
const RESTING: u8 = 4;
const WITHHELD: u8 = 8;
const AFTER_PAUSE: u8 = 16;

/// What the driver's hands are doing, as far as the viewer knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hands {
    /// The state says what is pressed.
    Steering,
    /// The same, from a program that has just started or paused. That counts as having let go.
    AfterPause,
    /// Nothing is pressed, although a stick may rest a little off its centre.
    Resting,
    /// The viewer holds the controls back, as when it lacks the focus. The driver may still be
    /// pressing them, so this does not count as having let go.
    Withheld,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// The RTP timestamp of the picture that the driver was looking at.
    pub picture: Option<u32>,
    pub hands: Hands,
}

impl Hands {
    /// A program that has sent no `input` for this long has paused. The robot has stopped by then.
    pub const PAUSE: Span = Span::ms(250);
}

impl Stamp {
    /// Splits a message into its stamp and its state. `None` if it is too short.
    pub fn parse(message: &[u8]) -> Option<(Self, &[u8])> {
        let (&[flags, a, b, c, d], state) = message.split_first_chunk()?;
        let hands = match flags {
            _ if flags & WITHHELD != 0 => Hands::Withheld,
            _ if flags & RESTING != 0 => Hands::Resting,
            _ if flags & AFTER_PAUSE != 0 => Hands::AfterPause,
            _ => Hands::Steering,
        };
        let picture = (flags & HAS_PICTURE != 0).then_some(u32::from_be_bytes([a, b, c, d]));
        Some((Self { picture, hands }, state))
    }

    /// The message that carries `state`.
    pub fn before(self, state: &[u8]) -> Vec<u8> {
        let hands = match self.hands {
            Hands::Steering => 0,
            Hands::AfterPause => AFTER_PAUSE,
            Hands::Resting => RESTING,
            Hands::Withheld => WITHHELD,
        };
        let flags = hands | self.picture.map_or(0, |_| HAS_PICTURE);
        [&[flags][..], &self.picture.unwrap_or(0).to_be_bytes(), state].concat()
    }
}

pub fn input_channel() -> Channel {
    INPUT_CHANNEL.parse().expect("the name is valid")
}

/// Whether a state has no key, no button, and every axis at 0, however it is spelled. Anything that we
/// do not understand may be a command to move.
pub fn is_neutral(state: &[u8]) -> bool {
    let fields = (state.len() <= MAX_NEUTRAL_BYTES).then(|| serde_json::from_slice(state).ok());
    let Some(Value::Object(fields)) = fields.flatten() else { return false };
    let is_idle = |(name, value): (&String, &Value)| match (name.as_str(), value.as_array()) {
        ("keys" | "buttons", Some(pressed)) => pressed.is_empty(),
        ("axes", Some(axes)) => axes.iter().all(|axis| axis.as_f64() == Some(0.0)),
        _ => false,
    };
    fields.iter().all(is_idle)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_state_with_nothing_pressed_is_neutral() {
        for state in [NEUTRAL_INPUT, r#"{ "axes": [0, -0.0], "keys": [] }"#] {
            assert!(is_neutral(state.as_bytes()), "{state}");
        }
        for state in ["", "stop", r#"{"keys":["KeyW"]}"#, r#"{"axes":[0.01]}"#, r#"{"speed":1}"#] {
            assert!(!is_neutral(state.as_bytes()), "{state}");
        }
    }
}
