//! A connection's messages: the mode in which each is sent, and what reliable channels need of the host.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use tracing::warn;

use super::Connection;
use crate::data::{
    Backlog, Channel, DataLink, INPUT_CHANNEL, Ledger, Message, Mode, Offer, TIME_BYTES, Taken, Why,
};
use crate::secure::Capabilities;
use crate::units::Time;

/// Stands on the wire for a message with no robot time.
const NO_TIME: [u8; TIME_BYTES] = [0xff; TIME_BYTES];

/// A message's bytes behind its robot time. It may have 16 MiB, so several peers share one copy.
pub type Timed = OnceCell<Arc<[u8]>>;

impl Connection {
    /// A reliable channel must have room, by [`Self::backlogs`].
    pub fn send_message(&mut self, now: Time, message: Message, ledger: &mut Ledger) {
        self.send_shared(now, message, &Timed::new(), ledger);
    }

    /// The same for a message that goes to several peers.
    pub fn send_shared(
        &mut self,
        now: Time,
        mut message: Message,
        timed: &Timed,
        ledger: &mut Ledger,
    ) {
        self.check_has_data();
        if time_bytes(self.supports(Capabilities::ROBOT_TIME), &message.channel) > 0 {
            let time = message.robot_time.map_or(NO_TIME, Time::to_bytes);
            message.data =
                Arc::clone(timed.get_or_init(|| [&time[..], &message.data].concat().into()));
        }
        let mode = match self.settings.modes.get(&message.channel) {
            Some(mode) if self.supports(Capabilities::DATA_MODES) => *mode,
            Some(Mode::Reliable) => {
                return ledger.note_undelivered(&message.channel, 1, Why::TooOld);
            }
            _ => Mode::Latest,
        };
        match &mut self.data {
            Some(data) => data.send(now, message, mode, ledger),
            None => ledger.of(&message.channel).dropped += 1,
        }
    }

    /// Sends a request or a reply.
    pub fn send_own(&mut self, now: Time, channel: Channel, bytes: Vec<u8>) {
        if let Some(data) = &mut self.data {
            let message = Message::new(channel, bytes.into(), Time::NEVER);
            data.send(now, message, Mode::Reliable, &mut Ledger::default());
        }
    }

    /// The bytes of a reliable channel that the peer has yet to confirm.
    pub fn unconfirmed(&self, now: Time, channel: &Channel) -> usize {
        DataLink::backlog(now, channel, self.data.iter().map(Some)).map_or(0, |it| it.waiting)
    }

    /// Sends a channel in the mode in which it has come from elsewhere, unless it has a mode already.
    pub fn adopt_mode(&mut self, channel: &Channel, mode: Mode) {
        self.settings.adopt_mode(channel, mode);
    }

    /// The next message of a reliable channel that `offer` takes. The peer's channel stands still until
    /// this is called, so call it after each packet, and whenever the host has room again.
    pub fn take_reliable(
        &mut self,
        ledger: &mut Ledger,
        mut offer: impl FnMut(Offer<'_>) -> Taken,
    ) -> Option<Message> {
        let is_timed = self.supports(Capabilities::ROBOT_TIME);
        let message = self.data.as_mut()?.take_reliable(ledger, |it| {
            if !it.channel.is_own() {
                self.has_barred |= self.bar.is_some();
                self.settings.admit(self.bar, it.channel)?;
            }
            offer(Offer { bytes: it.bytes.saturating_sub(time_bytes(is_timed, it.channel)), ..it })
        });
        message.map(|it| with_time_read(is_timed, it))
    }

    /// What each of this end's reliable channels has yet to deliver to these peers. It is empty while
    /// none of them has data channels.
    pub fn backlogs<'a>(
        now: Time,
        peers: impl Iterator<Item = &'a Self> + Clone,
    ) -> BTreeMap<Channel, Backlog> {
        let modes = peers.clone().take(1).flat_map(|it| &it.settings.modes);
        let backlog = |(channel, _): (&Channel, _)| {
            let links = peers.clone().filter_map(|it| {
                Some(it.supports(Capabilities::DATA_MODES).then_some(it.data.as_ref()?))
            });
            Some((channel.clone(), DataLink::backlog(now, channel, links)?))
        };
        modes.filter(|(_, mode)| **mode == Mode::Reliable).filter_map(backlog).collect()
    }

    /// The connection is ending, or has ended. Counts the reliable messages that it has not delivered.
    pub fn close(&mut self, ledger: &mut Ledger) {
        self.data.iter_mut().for_each(|it| it.close(ledger));
    }

    /// Tells the user once if the peer is too old for messages.
    pub fn check_has_data(&mut self) {
        let is_too_old = self.outgoing.profile.is_native && self.data.is_none();
        if is_too_old && !std::mem::replace(&mut self.told_too_old, true) {
            warn!(
                "the other end at {} is nowcam 0.1, with no data channels; update it to 0.2 or later to drive or to exchange messages",
                self.peer.address
            );
        }
    }

    /// Tells the user if the peer is too old for a channel's mode.
    pub(super) fn check_has_modes(&self) {
        if !self.outgoing.profile.is_native || self.supports(Capabilities::DATA_MODES) {
            return;
        }
        for (channel, mode) in &self.settings.modes {
            let outcome = match mode {
                Mode::Latest => continue,
                Mode::All => "falls back to the mode latest",
                Mode::Reliable => "delivers nothing to it",
            };
            warn!(
                "the other end at {} is older than nowcam 0.3 and has no --data-mode, so the channel {channel} {outcome}; update it",
                self.peer.address
            );
        }
    }
}

/// Moves the robot time from the start of a message that has come into its field.
pub(super) fn with_time_read(is_timed: bool, message: Message) -> Message {
    let has_time = time_bytes(is_timed, &message.channel) > 0;
    let Some((time, data)) = message.data.split_first_chunk().filter(|_| has_time) else {
        return message;
    };
    let robot_time = (*time != NO_TIME).then(|| Time::from_bytes(*time));
    Message { data: data.into(), robot_time, ..message }
}

/// An `input` state names its picture in its stamp.
fn time_bytes(is_timed: bool, channel: &Channel) -> usize {
    if is_timed && channel.as_str() != INPUT_CHANNEL && !channel.is_own() { TIME_BYTES } else { 0 }
}
