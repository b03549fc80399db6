//! Joins the data channels to this host: to local UDP ports, and to the program around the library.

use std::collections::BTreeMap;
use std::sync::Arc;

use nowcam_common::data::{self, Channel, Ledger, MAX_MESSAGE_BYTES};
use nowcam_common::drive::{Driver, Hands, input_channel};
use nowcam_common::units::{Time, rounded};
use nowcam_host::Clock;
use nowcam_net::DataPorts;
use serde::Serialize;
use tracing::warn;

use crate::config::parse_host;
use crate::data_config::{DataConfig, channel};
use crate::drops::DropWatch;
use crate::failure::{Cause, Failure};
use crate::message_queue::MessageQueue;
use crate::peer::Peer;

/// How many queued messages the network's thread takes before it sees to its other duties.
const BATCH: usize = 256;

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
    pub(crate) expires: Time,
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
    /// The peer's messages that never came, or only after a newer one.
    pub lost: u64,
    /// The smoothed round-trip time of the messages.
    pub rtt_ms: Option<f64>,
}

/// Takes messages from any thread, each with its channel and what is known of who gave it.
#[derive(Clone, Debug, Default)]
pub struct Outbox(MessageQueue<(Channel, Driver, Arc<[u8]>)>);

/// The network thread's end of the ports and the queues.
pub struct Switchboard {
    config: DataConfig,
    ports: DataPorts,
    outbox: Outbox,
    /// The last read found a full batch.
    flooded: bool,
    drops: DropWatch,
    /// The channel of each datagram that was too large, until it is counted.
    too_large: Vec<Channel>,
    /// The library's user gets the messages of the channels that have no port.
    inbox: Option<MessageQueue<Message>>,
}

impl Outbox {
    pub fn send(&self, name: &str, data: &[u8]) -> Result<(), Failure> {
        let (channel, length) = (channel(name, Cause::InvalidInput)?, data.len());
        if length > MAX_MESSAGE_BYTES {
            let mistake = format!(
                "a message may have {MAX_MESSAGE_BYTES} bytes, and this has {length}; split it"
            );
            return Err(Failure::new(Cause::InvalidInput, mistake));
        }
        self.0.push(channel.clone(), (channel, program(Time::now()), data.into()), length);
        Ok(())
    }

    /// Sends the window's `input` state. `picture` is the capture time of the one on the screen.
    pub fn steer(&self, state: &[u8], picture: Option<Time>, hands: Hands) {
        let driver = Driver { at: Time::now(), picture, hands: Some(hands) };
        self.0.push(input_channel(), (input_channel(), driver, state.into()), state.len());
    }
}

impl Switchboard {
    /// Must be called inside a Tokio runtime.
    pub fn open(
        config: &DataConfig,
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
        Ok(Self {
            config: config.clone(),
            ports,
            outbox,
            flooded: false,
            drops: DropWatch::default(),
            too_large: Vec::new(),
            inbox,
        })
    }

    /// The channels whose messages this end has a use for. A library's user gets all, which is `None`.
    pub fn channels(&self) -> Option<Vec<Channel>> {
        self.inbox.is_none().then(|| self.config.channels().unwrap_or_default())
    }

    /// Waits until [`Self::read`] may have something. Safe to cancel.
    pub async fn ready(&mut self) {
        // Tokio looks at its sockets and timers only when the task waits, which a flood would prevent.
        if self.flooded {
            tokio::task::yield_now().await;
        }
        tokio::select! {
            () = self.ports.ready() => {}
            _ = self.outbox.0.ready() => {}
        }
    }

    /// Hands on some of the messages that wait to be sent.
    pub fn read(&mut self, mut send: impl FnMut(data::Message, Driver)) {
        let mut count = 0;
        let mut send = |channel: Channel, driver: Driver, data: Arc<[u8]>| {
            count += 1;
            let expires = driver.at + self.config.expiry_of(&channel);
            send(data::Message { channel, data, expires }, driver);
        };
        let too_large = &mut self.too_large;
        self.ports.read(|channel, given, data| {
            if data.len() > MAX_MESSAGE_BYTES {
                warn!(
                    "dropping a message on {channel} of over {MAX_MESSAGE_BYTES} bytes; split it"
                );
                return too_large.push(channel.clone());
            }
            send(channel.clone(), program(given), data.into());
        });
        let queued = std::iter::from_fn(|| self.outbox.0.try_take()).take(BATCH);
        for (channel, driver, data) in queued {
            send(channel, driver, data);
        }
        self.flooded = count >= BATCH;
    }

    /// Adds the messages that were dropped on this host to the channels' counts, and warns of a channel
    /// that keeps dropping. Call it once a second.
    pub fn count_drops(&mut self, ledger: &mut Ledger, has_peer: bool) {
        self.too_large.drain(..).for_each(|channel| ledger.of(&channel).dropped += 1);
        self.ports.count_drops(ledger);
        self.outbox.0.count_drops(ledger);
        self.inbox.iter().for_each(|inbox| inbox.count_drops(ledger));
        self.drops.review(ledger, has_peer);
    }

    pub fn deliver(
        &self,
        data::Message { channel, data, expires }: data::Message,
        peer: impl FnOnce() -> Option<Peer>,
    ) {
        if !self.ports.write(&channel, &data)
            && let Some(inbox) = &self.inbox
        {
            let message = Message {
                channel: channel.to_string(),
                data: data.to_vec(),
                peer: peer(),
                expires,
            };
            inbox.push(channel, message, data.len());
        }
    }
}

/// A program is taken to be looking at the newest picture, which the receiver fills in.
fn program(at: Time) -> Driver {
    Driver { at, picture: None, hands: None }
}

/// The figures of every channel that has been used.
pub fn channel_stats(ledger: &Ledger) -> BTreeMap<String, ChannelStats> {
    let stats = |counts: &data::Counts| {
        let data::Counts { sent, delivered, expired, refused, dropped, lost, rtt } = *counts;
        ChannelStats {
            sent,
            delivered,
            expired,
            refused,
            dropped,
            lost,
            rtt_ms: rtt.map(|rtt| rounded(rtt.as_ms(), 1)),
        }
    };
    ledger.iter().map(|(channel, counts)| (channel.to_string(), stats(counts))).collect()
}
