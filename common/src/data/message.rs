//! Messages, and the names and modes of their channels.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::units::{Span, Time};

/// The channel whose JSON objects the window and the page show over the picture.
pub const STATUS_CHANNEL: &str = "status";
pub const MAX_MESSAGE_BYTES: usize = 60_000;
pub const MAX_RELIABLE_BYTES: usize = 16 << 20;
/// On the link a message also has its robot time, or on `input` its stamp, which is shorter.
pub const TIME_BYTES: usize = 8;
pub(super) const MAX_STAMPED_BYTES: usize = MAX_MESSAGE_BYTES + TIME_BYTES;
pub(super) const MAX_STAMPED_RELIABLE_BYTES: usize = MAX_RELIABLE_BYTES + TIME_BYTES;
/// The maximum number of channels in each direction of a connection.
pub const MAX_CHANNELS: usize = 32;
pub const MAX_NAME_BYTES: usize = 32;
pub const DEFAULT_EXPIRY: Span = Span::ms(250);
pub const MAX_EXPIRY: Span = Span::secs(60);
/// The channel that carries the state of the driver's keyboard and gamepads. Only the newest state counts,
/// so its mode is always `latest`.
pub const INPUT_CHANNEL: &str = "input";
/// The reliable channels of [`crate::request`]. No user can name them.
const OWN_CHANNELS: [&str; 2] = ["@camera", "@snapshot"];
/// A channel that the peer has no use for is tried again after this long.
pub(super) const PAUSE: Span = Span::ms(500);

/// Which of a channel's messages are delivered. The end that sends them chooses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// A message arrives before its expiry or not at all, and never after a newer one.
    #[default]
    Latest,
    /// A message that a newer one has overtaken is delivered too, until its expiry.
    All,
    /// Every message is delivered, in order, for as long as the connection lasts. It may have 16 MiB,
    /// and has no expiry.
    Reliable,
}

crate::named!(Mode {
    Latest = "latest": "",
    All = "all": "",
    Reliable = "reliable": "",
});

/// A channel's name. It is always safe to print.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Channel(Arc<str>);

#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub channel: Channel,
    pub data: Arc<[u8]>,
    /// On this host's clock. A message that is being sent has the link's least delay on top. One that a
    /// reliable channel has delivered never expires.
    pub expires: Time,
    /// From the robot: when it was captured. To the robot: when the picture that it answers was.
    pub robot_time: Option<Time>,
}

impl Message {
    pub fn new(channel: Channel, data: Arc<[u8]>, expires: Time) -> Self {
        Self { channel, data, expires, robot_time: None }
    }
}

impl Channel {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn of_requests() -> Self {
        Self(OWN_CHANNELS[0].into())
    }

    pub fn of_snapshots() -> Self {
        Self(OWN_CHANNELS[1].into())
    }

    /// Whether it is one of those two. They need no right, and are in no figures or recordings.
    pub fn is_own(&self) -> bool {
        self.0.starts_with('@')
    }

    pub(super) fn from_wire(name: &str) -> Option<Self> {
        if OWN_CHANNELS.contains(&name) { Some(Self(name.into())) } else { name.parse().ok() }
    }
}

impl FromStr for Channel {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-./".contains(&byte);
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) || !name.bytes().all(allowed) {
            return Err(format!(
                "a channel's name is 1 to {MAX_NAME_BYTES} letters, digits and the signs _ - . /"
            ));
        }
        Ok(Self(name.into()))
    }
}

impl fmt::Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
