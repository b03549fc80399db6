//! Decides when a reliable channel is full, for all peers together.
//!
//! The slowest peer sets the pace, so that each gets every message. But one that has stalled must not
//! cut off the others for ever: while another takes the channel, it is left behind.

use super::Reliable;
use crate::data::message::{Channel, MAX_RELIABLE_BYTES};
use crate::units::Time;

/// A channel is full once this much is unconfirmed. Until then it takes a message of any size.
pub const MAX_BACKLOG: usize = MAX_RELIABLE_BYTES;
/// What keeping a message takes beyond its bytes.
const MESSAGE_COST: usize = 64;

/// One reliable channel's messages that the peers have not confirmed. Sizes are by [`cost_of`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Backlog {
    /// For the peer that is furthest behind.
    pub waiting: usize,
    /// The channel takes messages until they have used this up.
    pub room: usize,
    /// Not every peer has said that it has no use for the channel.
    pub has_taker: bool,
}

/// The channel on one connection.
#[derive(Clone, Copy, Default)]
pub struct State {
    pub cost: usize,
    /// `None` until the peer has judged a message.
    pub takes: Option<bool>,
    pub has_stalled: bool,
}

/// What a message of this length counts toward [`MAX_BACKLOG`].
pub fn cost_of(length: usize) -> usize {
    length + MESSAGE_COST
}

impl Backlog {
    /// `None` if there is no peer. A peer that is `None` is too old for reliable channels.
    pub(in crate::data) fn of<'a>(
        now: Time,
        channel: &Channel,
        peers: impl Iterator<Item = Option<&'a Reliable>>,
    ) -> Option<Self> {
        let state = |peer: &Reliable| Some(peer.outgoing.get(channel)?.state(now));
        let too_old = State { takes: Some(false), ..State::default() };
        let states =
            Vec::from_iter(peers.map(|it| it.map_or(too_old, |it| state(it).unwrap_or_default())));
        let waiting = states.iter().map(|it| it.cost).max()?;
        let may_take = |it: &State| it.takes != Some(false);
        let lively = states.iter().filter(|it| !it.has_stalled);
        // A newcomer gets one message first, to show that leaving another peer behind is of any use.
        let room = |it: &State| match it.takes {
            None => usize::from(it.cost == 0),
            Some(_) => MAX_BACKLOG.saturating_sub(it.cost),
        };
        let room = match waiting >= MAX_BACKLOG && lively.clone().any(may_take) {
            true => lively.map(room).min()?,
            false => MAX_BACKLOG.saturating_sub(waiting),
        };
        Some(Self { waiting, room, has_taker: states.iter().any(may_take) })
    }
}
