//! Messages of a reliable channel that were not delivered, in words that name the cure.

use std::fmt;

use super::message::Channel;
use super::wire::Refusal;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Undelivered {
    pub channel: Channel,
    pub count: u64,
    pub why: Why,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Why {
    Refused(Refusal),
    /// The connection ended before they were confirmed.
    Ended,
    /// This end stopped before they were sent.
    Stopped,
    /// The peer has no reliable channels.
    TooOld,
    /// The peer had stalled with its backlog full, while another waited.
    LeftBehind,
}

impl Undelivered {
    /// Whether the peer has no use for the channel, or could have none.
    pub fn is_unwanted(&self) -> bool {
        matches!(self.why, Why::Refused(Refusal::NoTaker) | Why::TooOld)
    }
}

impl fmt::Display for Undelivered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { channel, count, why } = self;
        let (noun, was) = if *count == 1 { ("message", "was") } else { ("messages", "were") };
        let fate = if *why == Why::Ended { "may not have been" } else { &format!("{was} not") };
        write!(f, "{count} {noun} of the reliable channel {channel} {fate} delivered: ")?;
        match why {
            Why::Ended => f.write_str(
                "the connection ended first, as it does when either end stops or restarts, or after 15 s without a link; send again once it is back",
            ),
            Why::Stopped => f.write_str(
                "this end stopped while they waited for a connection or for room; let it run longer, or flush it before closing it",
            ),
            Why::TooOld => write!(
                f,
                "the other end is older than nowcam 0.3, and has no reliable channels; update it, or leave out --data-mode {channel}=reliable"
            ),
            Why::LeftBehind => f.write_str(
                "a viewer has taken next to nothing for 20 s while another waited, and is left behind; check its link and the program that reads there",
            ),
            Why::Refused(Refusal::NoRight { line }) => write!(
                f,
                "our key may not drive; add +drive after the key on line {line} of the sender's key file, and send again"
            ),
            Why::Refused(Refusal::Busy) => f.write_str(
                "another viewer is driving; send again once that one has let go for a second",
            ),
            Why::Refused(Refusal::NoTaker) => write!(
                f,
                "the other end has no use for the channel; give it --data-to {channel}=HOST:PORT, and send again"
            ),
            Why::Refused(Refusal::TooLarge { most }) => write!(
                f,
                "the other end gives this channel to a UDP port, which takes at most {most} bytes a message; send smaller ones, or take them there with the Python or Rust library"
            ),
            Why::Refused(Refusal::Expired | Refusal::LatePicture { .. } | Refusal::StillHeld) => {
                f.write_str("the other end has refused; send again")
            }
        }
    }
}
