//! Joins the data channels to this host: to local UDP ports, and to the program around the library.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use nowcam_common::data::{
    self, Backlog, Channel, Ledger, MAX_MESSAGE_BYTES, Mode, Offer, Refusal, Taken,
};
use nowcam_common::drive::Driver;
use nowcam_common::units::{Time, rounded};
use nowcam_host::Clock;
use nowcam_net::DataPorts;
use serde::Serialize;
use tracing::warn;

use crate::config::parse_host;
use crate::data_config::{DataConfig, channel};
use crate::drops::DropWatch;
use crate::failure::{Cause, Failure};
use crate::holds::Holds;
use crate::message_queue::MessageQueue;
use crate::outbox::{Outbox, program};
use crate::peer::Peer;

/// How many queued messages the network's thread takes before it sees to its other duties.
const BATCH: usize = 256;
/// The most that a UDP datagram holds.
const MAX_DATAGRAM_BYTES: usize = 65_507;

/// A message from the other end.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Message {
    /// The name of its channel.
    pub channel: String,
    /// Its bytes.
    pub data: Vec<u8>,
    /// Who sent it. `None` for a dead man's message, which a sender makes itself when the driver's
    /// messages stop.
    pub peer: Option<Peer>,
    /// When it was captured on the robot, or at a sender when it was given out. The robot's clock is the
    /// sender's monotonic one, and counts from its host's start. `None` from an older sender.
    pub robot_time: Option<Duration>,
    /// At a sender: the robot time of the frame that it answers, if it names one.
    pub answers: Option<Duration>,
    pub(crate) expires: Time,
}

impl Message {
    #[doc(hidden)]
    pub fn of(message: &data::Message, peer: Option<Peer>, is_at_robot: bool) -> Self {
        let since_start = |time: Time| (time - Time::ZERO).duration();
        let named = message.robot_time.map(since_start);
        Self {
            channel: message.channel.to_string(),
            data: message.data.to_vec(),
            peer,
            robot_time: if is_at_robot { Some(since_start(Time::now())) } else { named },
            answers: named.filter(|_| is_at_robot),
            expires: message.expires,
        }
    }
}

/// One channel's figures. The counts run from this end's start, and cover all peers.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ChannelStats {
    /// This end's messages that went onto the link.
    pub sent: u64,
    /// The peer's messages that came in time.
    pub delivered: u64,
    /// The peer's messages that came too late, and this end's that could not be sent in time.
    pub expired: u64,
    /// The messages that either end refused: for lack of a right, because another viewer was
    /// driving, or because nothing takes the channel there.
    pub refused: u64,
    /// This end's messages that were too many or too large, or had no peer to go to, and the
    /// peer's that piled up because the program did not take them.
    pub dropped: u64,
    /// The peer's messages that never came, or on a `latest` channel only after a newer one.
    pub lost: u64,
    /// This end's messages on a reliable channel that the other end has given to its program.
    pub confirmed: u64,
    /// This end's messages on a reliable channel that were neither confirmed nor refused: the connection
    /// ended first, the other end is too old, or a viewer had stalled.
    pub undelivered: u64,
    /// What waits on a reliable channel now, to be sent or confirmed. The channel is full at 16 MiB.
    pub waiting_bytes: u64,
    /// The smoothed round-trip time of the messages.
    pub rtt_ms: Option<f64>,
}

/// The network thread's end of the ports and the queues.
pub struct Switchboard {
    /// The channels that a program takes in another way too, so that it need not empty the inbox.
    pub observed: Vec<Channel>,
    is_at_robot: bool,
    config: DataConfig,
    ports: DataPorts,
    outbox: Outbox,
    /// The last read found a full batch.
    flooded: bool,
    drops: DropWatch,
    holds: Holds,
    /// The channel of each datagram that was too large, until it is counted.
    too_large: Vec<Channel>,
    /// The library's user gets the messages of the channels that have no port.
    inbox: Option<MessageQueue<Message>>,
}

impl Switchboard {
    /// Must be called inside a Tokio runtime.
    pub fn open(
        config: &DataConfig,
        is_at_robot: bool,
        outbox: Outbox,
        inbox: Option<MessageQueue<Message>>,
    ) -> Result<Self, Failure> {
        let mut ports = DataPorts::default();
        for (name, address) in &config.ports {
            ports.listen(channel(name, Cause::InvalidConfig)?, *address)?;
        }
        for (name, target) in &config.targets {
            ports.connect(
                channel(name, Cause::InvalidConfig)?,
                parse_host(target)?.resolve_one()?,
            )?;
        }
        let modes = config.channel_modes()?.into_iter();
        outbox.open(modes.filter(|(_, mode)| *mode == Mode::Reliable).map(|(channel, _)| channel));
        Ok(Self {
            observed: Vec::new(),
            is_at_robot,
            config: config.clone(),
            ports,
            outbox,
            flooded: false,
            drops: DropWatch::default(),
            holds: Holds::default(),
            too_large: Vec::new(),
            inbox,
        })
    }

    /// The channels whose messages this end has a use for. A library's user gets all, which is `None`.
    pub fn channels(&self) -> Option<Vec<Channel>> {
        self.inbox.is_none().then(|| self.config.channels().unwrap_or_default())
    }

    /// Waits until [`Self::read`] may have something, or [`Self::offer`] may take a message. Safe to cancel.
    pub async fn ready(&mut self) {
        // Tokio looks at its sockets and timers only when the task waits, which a flood would prevent.
        if self.flooded {
            tokio::task::yield_now().await;
        }
        let retry = self.holds.deadline(Time::now());
        tokio::select! {
            () = self.ports.ready(|channel| self.outbox.has_room(channel)) => {}
            _ = self.outbox.queue.ready() => {}
            () = retry.wait() => {}
        }
    }

    /// Takes what the connections have yet to deliver of each reliable channel, and tells the user what
    /// they could not. Call it before each [`Self::read`].
    pub fn follow(&mut self, backlogs: BTreeMap<Channel, Backlog>, ledger: &mut Ledger) {
        self.outbox.follow(&backlogs, ledger);
    }

    /// This end is stopping, and has closed its connections.
    pub fn close(&mut self, ledger: &mut Ledger) {
        self.count_drops(ledger, false);
        self.outbox.close(ledger);
    }

    /// Hands on some of the messages that wait to be sent.
    pub fn read(&mut self, mut send: impl FnMut(data::Message, Driver)) {
        let mut count = 0;
        let mut send = |channel: Channel, driver: Driver, data: Arc<[u8]>| {
            count += 1;
            let expires = driver.at + self.config.expiry_of(&channel);
            let robot_time = driver.robot_time.or(self.is_at_robot.then_some(driver.at));
            send(data::Message { channel, data, expires, robot_time }, driver);
        };
        let too_large = &mut self.too_large;
        let outbox = &self.outbox;
        self.ports.read(|channel| outbox.has_room(channel), |channel, given, data| {
            if outbox.keep(channel, program(given), data) {
                return;
            }
            if data.len() > MAX_MESSAGE_BYTES {
                warn!(
                    "dropping a message on {channel} of over {MAX_MESSAGE_BYTES} bytes; split it"
                );
                return too_large.push(channel.clone());
            }
            send(channel.clone(), program(given), data.into());
        });
        let queued = std::iter::from_fn(|| outbox.queue.try_take()).take(BATCH);
        for (channel, driver, data) in queued {
            send(channel, driver, data);
        }
        let reliable = outbox.take_reliable(BATCH);
        if !reliable.is_empty() {
            // There may be more, and these may have been refused at once, which `follow` is to tell.
            outbox.queue.wake();
        }
        reliable.into_iter().for_each(|(channel, driver, data)| send(channel, driver, data));
        self.flooded = count >= BATCH;
    }

    /// Adds the messages that were dropped on this host to the channels' counts, and warns of a channel
    /// that keeps dropping. Call it once a second.
    pub fn count_drops(&mut self, ledger: &mut Ledger, has_peer: bool) {
        self.too_large.drain(..).for_each(|channel| ledger.of(&channel).dropped += 1);
        self.ports.count_drops(|channel, count| {
            ledger.of(channel).dropped += count;
            if count > 0 && self.config.modes.get(channel.as_str()) == Some(&Mode::Reliable) {
                warn!(
                    "the kernel has dropped {count} datagrams at the port of the reliable channel {channel}, which came faster than the channel took them; send more slowly, or use the Python or Rust library, which waits"
                );
            }
        });
        self.outbox.queue.count_drops(ledger, &[]);
        self.inbox.iter().for_each(|inbox| inbox.count_drops(ledger, &self.observed));
        self.drops.review(ledger, has_peer);
    }

    /// Says whether this host takes a message of the peer's reliable channel now. A whole one that it
    /// takes is to be delivered before the next is offered.
    pub fn offer(&mut self, Offer { channel, bytes, is_whole }: Offer<'_>) -> Taken {
        let (now, has_port) = (Time::now(), self.ports.has(channel));
        if has_port && bytes > MAX_DATAGRAM_BYTES {
            warn!(
                "refusing a message of {bytes} bytes on the reliable channel {channel}, as a UDP port takes at most {MAX_DATAGRAM_BYTES}; send smaller ones, or take them here with the Python or Rust library"
            );
            return Err(Refusal::TooLarge { most: MAX_DATAGRAM_BYTES as u32 });
        }
        let look = || match &self.inbox {
            Some(inbox) if !has_port => inbox.can_keep().then_some(()).ok_or(None),
            _ => self.ports.reserve(now, channel, bytes).map_err(Some),
        };
        Ok(!is_whole || self.holds.admit(now, channel, look))
    }

    pub fn deliver(&self, message: data::Message, peer: impl FnOnce() -> Option<Peer>) {
        if !self.ports.write(&message.channel, &message.data)
            && let Some(inbox) = &self.inbox
        {
            let (given, data::Message { channel, data, expires, .. }) =
                (Message::of(&message, peer(), self.is_at_robot), message);
            // A dead man's message never expires either, but nothing has made room for it.
            match expires == Time::NEVER && given.peer.is_some() {
                true => inbox.keep(channel, given, data.len()),
                false => inbox.push(channel, given, data.len()),
            }
        }
    }
}

/// The figures of every channel that has been used.
pub fn channel_stats(ledger: &Ledger) -> BTreeMap<String, ChannelStats> {
    let stats = |counts: &data::Counts| {
        let data::Counts { sent, delivered, expired, refused, dropped, lost, rtt, .. } = *counts;
        ChannelStats {
            sent,
            delivered,
            expired,
            refused,
            dropped,
            lost,
            confirmed: counts.confirmed,
            undelivered: counts.undelivered,
            waiting_bytes: counts.waiting as u64,
            rtt_ms: rtt.map(|rtt| rounded(rtt.as_ms(), 1)),
        }
    };
    ledger.iter().map(|(channel, counts)| (channel.to_string(), stats(counts))).collect()
}
