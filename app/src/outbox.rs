//! The messages that this end's program has given, until the network's thread takes them. On a reliable
//! channel it also makes the program wait, and tells it what was not delivered.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};

use nowcam_common::data::{
    Backlog, Channel, Ledger, MAX_BACKLOG, MAX_MESSAGE_BYTES, MAX_RELIABLE_BYTES, TIME_BYTES,
    Undelivered, Why, cost_of,
};
use nowcam_common::drive::{Driver, Hands, input_channel};
use nowcam_common::units::Time;
use nowcam_host::{Clock, lock};
use tokio::sync::Notify;
use tracing::warn;

use crate::Shown;
use crate::data_config::channel;
use crate::failure::{Cause, Failure};
use crate::message_queue::MessageQueue;

/// Takes messages from any thread. Its clones share it.
#[derive(Clone, Debug, Default)]
pub struct Outbox {
    /// The messages that expire, each with its channel and what is known of who gave it.
    pub(crate) queue: MessageQueue<(Channel, Driver, Arc<[u8]>)>,
    reliable: Arc<Mutex<Reliable>>,
    /// Wakes the callers that wait for room or for confirmations.
    changed: Arc<Notify>,
}

#[derive(Debug, Default)]
struct Reliable {
    lanes: BTreeMap<Channel, Lane>,
    /// The first loss since the last flush.
    undelivered: Option<Undelivered>,
    is_closed: bool,
}

#[derive(Debug, Default)]
struct Lane {
    messages: VecDeque<(Driver, Arc<[u8]>)>,
    cost: usize,
    /// What the connections hold of this channel. `None` while there is no peer.
    backlog: Option<Backlog>,
}

impl Outbox {
    /// Never waits. It fails with [`Cause::ChannelFull`] if a reliable channel has no room.
    pub fn send(&self, name: &str, data: &[u8], driver: Driver) -> Result<(), Failure> {
        let (channel, length) = (channel(name, Cause::InvalidInput)?, data.len());
        let too_large = |most: usize, cure: &str| {
            let mistake = format!("a message may have {most} bytes, and this has {length}; {cure}");
            Err(Failure::new(Cause::InvalidInput, mistake))
        };
        let room = lock(&self.reliable).lanes.get(&channel).map(|lane| lane.check_room(&channel));
        match room {
            None if length > MAX_MESSAGE_BYTES => {
                let cure = format!("split it, or use --data-mode {channel}=reliable");
                return too_large(MAX_MESSAGE_BYTES, &cure);
            }
            None => {
                let message = (channel.clone(), driver, data.into());
                self.queue.push(channel, message, length);
            }
            Some(_) if length > MAX_RELIABLE_BYTES => {
                return too_large(MAX_RELIABLE_BYTES, "split it");
            }
            Some(room) => {
                room?;
                // The copy is made outside the lock, which the network's thread also takes.
                let data = Arc::from(data);
                if let Some(lane) = lock(&self.reliable).lanes.get_mut(&channel) {
                    lane.check_room(&channel)?;
                    lane.push(driver, data);
                }
                self.queue.wake();
            }
        }
        Ok(())
    }

    /// Waits while a reliable channel is full, unless this end stops.
    pub async fn send_when_ready(
        &self,
        name: &str,
        data: &[u8],
        driver: Driver,
    ) -> Option<Result<(), Failure>> {
        loop {
            let changed = self.changed.notified();
            (!lock(&self.reliable).is_closed).then_some(())?;
            match self.send(name, data, driver) {
                Err(failure) if failure.cause() == Cause::ChannelFull => changed.await,
                outcome => return Some(outcome),
            }
        }
    }

    /// Waits until all reliable messages are confirmed, or one is known not to be. `None` if this end has
    /// stopped with nothing to report.
    pub async fn flush(&self) -> Option<Result<(), Failure>> {
        loop {
            let changed = self.changed.notified();
            {
                let mut reliable = lock(&self.reliable);
                if let Some(undelivered) = reliable.undelivered.take() {
                    return Some(Err(Failure::new(Cause::Undelivered, undelivered)));
                }
                (!reliable.is_closed).then_some(())?;
                if reliable.lanes.values().all(|lane| lane.waiting() == 0) {
                    return Some(Ok(()));
                }
            }
            changed.await;
        }
    }

    /// Sends the window's `input` state. `picture` is the one on the screen.
    pub fn steer(&self, state: &[u8], picture: Option<&Shown>, hands: Hands) {
        let driver = program(Time::now());
        let driver =
            Driver { hands: Some(hands), ..picture.map_or(driver, |it| it.answered_by(driver)) };
        self.queue.push(input_channel(), (input_channel(), driver, state.into()), state.len());
    }

    /// Makes these channels reliable.
    pub(crate) fn open(&self, channels: impl Iterator<Item = Channel>) {
        lock(&self.reliable).lanes.extend(channels.map(|it| (it, Lane::default())));
    }

    /// Takes the connections' backlog of each reliable channel that has a peer, and tells the user what
    /// was not delivered.
    pub(crate) fn follow(&self, backlogs: &BTreeMap<Channel, Backlog>, ledger: &mut Ledger) {
        let (mut reliable, mut has_changed) = (lock(&self.reliable), false);
        for (channel, lane) in &mut reliable.lanes {
            let backlog = backlogs.get(channel).copied();
            has_changed |= std::mem::replace(&mut lane.backlog, backlog) != backlog;
            ledger.of(channel).waiting = lane.waiting();
        }
        for undelivered in ledger.take_undelivered() {
            // A viewer that only watches is no fault, as long as another takes the messages.
            let is_taken = backlogs.get(&undelivered.channel).is_some_and(|it| it.has_taker);
            if !(undelivered.is_unwanted() && is_taken) {
                warn!("{undelivered}");
                let first = reliable
                    .undelivered
                    .get_or_insert(Undelivered { count: 0, ..undelivered.clone() });
                if (&first.channel, first.why) == (&undelivered.channel, undelivered.why) {
                    first.count += undelivered.count;
                }
                has_changed = true;
            }
        }
        drop(reliable);
        if has_changed {
            self.changed.notify_waiters();
        }
    }

    /// Whether a channel takes a message from a port now. All but a full reliable one do.
    pub(crate) fn has_room(&self, channel: &Channel) -> bool {
        lock(&self.reliable).lanes.get(channel).is_none_or(Lane::has_room)
    }

    /// Takes a port's message if its channel is reliable, and returns whether it is.
    pub(crate) fn keep(&self, channel: &Channel, driver: Driver, data: &[u8]) -> bool {
        let mut reliable = lock(&self.reliable);
        let Some(lane) = reliable.lanes.get_mut(channel) else { return false };
        lane.push(driver, data.into());
        true
    }

    /// Up to `most` messages of each reliable channel, as far as the connections have room for them.
    pub(crate) fn take_reliable(&self, most: usize) -> Vec<(Channel, Driver, Arc<[u8]>)> {
        let mut taken = Vec::new();
        for (channel, lane) in &mut lock(&self.reliable).lanes {
            let messages = std::iter::from_fn(|| lane.take()).take(most);
            taken.extend(messages.map(|(driver, data)| (channel.clone(), driver, data)));
        }
        taken
    }

    /// This end is stopping, so what still waits here is never sent.
    pub(crate) fn close(&self, ledger: &mut Ledger) {
        for (channel, lane) in &mut lock(&self.reliable).lanes {
            let Lane { messages, .. } = std::mem::take(lane);
            ledger.note_undelivered(channel, messages.len() as u64, Why::Stopped);
        }
        self.follow(&BTreeMap::new(), ledger);
    }

    /// Ends every wait, now and later.
    pub(crate) fn release_callers(&self) {
        lock(&self.reliable).is_closed = true;
        self.changed.notify_waiters();
    }
}

impl Lane {
    fn push(&mut self, driver: Driver, data: Arc<[u8]>) {
        self.cost += cost_of(TIME_BYTES + data.len());
        self.messages.push_back((driver, data));
    }

    fn waiting(&self) -> usize {
        self.cost + self.backlog.map_or(0, |it| it.waiting)
    }

    fn has_room(&self) -> bool {
        self.cost < self.backlog.map_or(MAX_BACKLOG, |it| it.room)
    }

    fn check_room(&self, channel: &Channel) -> Result<(), Failure> {
        let cause = match self.backlog {
            _ if self.has_room() => return Ok(()),
            Some(_) => "the link or the program at the other end is slower than this one",
            None => "no other end is connected",
        };
        let text =
            format!("the reliable channel {channel} is full, as {cause}; wait and send again");
        Err(Failure::new(Cause::ChannelFull, text))
    }

    /// The message counts toward the backlog at once, so that no caller sees it in neither place.
    fn take(&mut self) -> Option<(Driver, Arc<[u8]>)> {
        let backlog = self.backlog.as_mut().filter(|it| it.room > 0)?;
        let message = self.messages.pop_front()?;
        let cost = cost_of(TIME_BYTES + message.1.len());
        (backlog.waiting, backlog.room) =
            (backlog.waiting + cost, backlog.room.saturating_sub(cost));
        self.cost -= cost;
        Some(message)
    }
}

/// A program that names no picture. On `input`, the receiver then fills in the newest.
pub fn program(at: Time) -> Driver {
    Driver { at, picture: None, robot_time: None, hands: None }
}
