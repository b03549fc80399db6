//! The counts of what became of each channel's messages.

use std::collections::BTreeMap;

use super::message::{Channel, MAX_CHANNELS};
use super::undelivered::{Undelivered, Why};
use crate::units::Span;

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
    /// The peer's that never came, or on a `latest` channel only after a newer one.
    pub lost: u64,
    /// Ours on a reliable channel that the peer's program has got.
    pub confirmed: u64,
    /// Ours on a reliable channel that were given up: neither confirmed nor refused.
    pub undelivered: u64,
    /// The bytes of ours that wait on a reliable channel now. The host fills it in.
    pub waiting: usize,
    /// A connection that took this reliable channel has ended, and none has begun it anew since.
    pub was_cut: bool,
    pub rtt: Option<Span>,
}

/// The counts of each channel.
#[derive(Debug, Default)]
pub struct Ledger {
    channels: BTreeMap<Channel, Counts>,
    /// Stands in for our own channels and those beyond the limit, which are not reported.
    others: Counts,
    /// What the user has not been told yet.
    undelivered: Vec<Undelivered>,
}

impl Ledger {
    pub fn of(&mut self, channel: &Channel) -> &mut Counts {
        if channel.is_own() {
            self.others = Counts::default();
            return &mut self.others;
        }
        if self.channels.len() >= 4 * MAX_CHANNELS && !self.channels.contains_key(channel) {
            // Names that a peer has only tried must not crowd out the channels in use.
            self.channels
                .retain(|_, counts| counts.sent + counts.delivered + counts.undelivered > 0);
            if self.channels.len() >= 4 * MAX_CHANNELS {
                return &mut self.others;
            }
        }
        self.channels.entry(channel.clone()).or_default()
    }

    /// Counts messages of ours that a reliable channel did not deliver, and keeps the reason for the user.
    pub fn note_undelivered(&mut self, channel: &Channel, count: u64, why: Why) {
        if count == 0 || channel.is_own() {
            return;
        }
        match why {
            Why::Refused(_) => self.of(channel).refused += count,
            _ => self.of(channel).undelivered += count,
        }
        let has_place = self.undelivered.len() < 4 * MAX_CHANNELS;
        match self.undelivered.iter_mut().find(|it| it.channel == *channel && it.why == why) {
            Some(same) => same.count += count,
            None if has_place => {
                self.undelivered.push(Undelivered { channel: channel.clone(), count, why })
            }
            None => {}
        }
    }

    /// What was noted since the last call.
    pub fn take_undelivered(&mut self) -> Vec<Undelivered> {
        std::mem::take(&mut self.undelivered)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Channel, &Counts)> {
        self.channels.iter()
    }
}
