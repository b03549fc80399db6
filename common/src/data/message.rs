//! Messages, the names of their channels, and the counts of what became of them.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::units::{Span, Time};

pub const MAX_MESSAGE_BYTES: usize = 60_000;
/// On the link, a message of `input` also has its stamp.
pub(super) const MAX_STAMPED_BYTES: usize = MAX_MESSAGE_BYTES + 16;
/// The maximum number of channels in each direction of a connection.
pub const MAX_CHANNELS: usize = 32;
pub const MAX_NAME_BYTES: usize = 32;
pub const DEFAULT_EXPIRY: Span = Span::ms(250);
pub const MAX_EXPIRY: Span = Span::secs(60);

/// A channel's name. It is always safe to print.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Channel(Arc<str>);

#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub channel: Channel,
    pub data: Arc<[u8]>,
    /// On this host's clock. A message that is being sent has the link's least delay on top.
    pub expires: Time,
}

/// What became of one channel's messages at this end, for all peers together.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    /// Ours that went onto the link.
    pub sent: u64,
    /// The peer's that came in time.
    pub delivered: u64,
    /// The peer's that came too late, and ours whose time ran out before all of them was sent.
    pub expired: u64,
    /// Ours that the peer refused, and the peer's that we refused.
    pub refused: u64,
    /// Ours that were never sent: too many, too large, or with no peer to take them. The host adds
    /// those that overflowed its own queues.
    pub dropped: u64,
    /// The peer's that never came, or only after a newer one.
    pub lost: u64,
    pub rtt: Option<Span>,
}

/// The counts of each channel.
#[derive(Debug, Default)]
pub struct Ledger {
    channels: BTreeMap<Channel, Counts>,
    /// Stands in for the channels beyond the limit, which are not reported.
    others: Counts,
}

impl Channel {
    pub fn as_str(&self) -> &str {
        &self.0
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

impl Ledger {
    pub fn of(&mut self, channel: &Channel) -> &mut Counts {
        if self.channels.len() >= 4 * MAX_CHANNELS && !self.channels.contains_key(channel) {
            // Names that a peer has only tried must not crowd out the channels in use.
            self.channels.retain(|_, counts| counts.sent + counts.delivered > 0);
            if self.channels.len() >= 4 * MAX_CHANNELS {
                return &mut self.others;
            }
        }
        self.channels.entry(channel.clone()).or_default()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Channel, &Counts)> {
        self.channels.iter()
    }
}
