//! The reliable channels of one connection. Each is a stream of bytes in which every message follows its
//! length, so that a packet of any size can carry any part of it, whatever becomes of the path's MTU.
//!
//! The packets' acknowledgements only tell what to send again. A message is confirmed by a receipt, once
//! the peer's program has it. Receipts also limit how far ahead of that program we may send.

mod backlog;
mod incoming;
mod outgoing;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Range;

pub use backlog::{Backlog, MAX_BACKLOG, cost_of};
pub use incoming::{Offer, Taken};

use tracing::warn;

use super::ledger::Ledger;
use super::message::{Channel, MAX_CHANNELS, MAX_STAMPED_RELIABLE_BYTES, Message};
use super::undelivered::Why;
use super::wire::{
    HEADER_BYTES, Header, OFFSET_BYTES, PACKET_OVERHEAD, Packet, Receipt, Refusal, Segment,
};
use crate::token_bucket::TokenBucket;
use crate::units::{Bitrate, Span, Time};
use incoming::Incoming;
use outgoing::Outgoing;

/// How far the sending end may be ahead of what the other has read. It is half a second at the highest rate.
const WINDOW: u64 = 1 << 19;
const LENGTH_BYTES: usize = 4;
/// With this bit set, a length is the number of messages that were left out.
const LEFT_OUT: u32 = 1 << 31;
/// The most that one peer's large messages may take together while they are put together.
const MAX_ASSEMBLY: usize = 2 * MAX_STAMPED_RELIABLE_BYTES;
/// A trickle of small messages up to this rate does not wait for a gap between pictures.
const QUICK_RATE: Bitrate = Bitrate::kbps(256.0);
const QUICK_BURST: Span = Span::ms(100);
/// Bulk data that has waited for a picture to pass may make up for this much time.
const BULK_BURST: Span = Span::ms(20);
/// A packet counts as lost if one that was sent this much later has come. That settles the packets of a
/// path that was closed, of which the transport never tells.
const OVERTAKEN: Span = Span::secs(1);
const MAX_IN_FLIGHT: usize = 16_384;

/// How a packet of a reliable channel leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// At once, like any other message.
    Quick,
    /// In the room that the pictures leave.
    Bulk,
}

pub struct Reliable {
    outgoing: BTreeMap<Channel, Outgoing>,
    incoming: BTreeMap<Channel, Incoming>,
    /// By their numbers: when our packets were sent, and what they carry.
    in_flight: BTreeMap<i64, (Time, Channel, Range<u64>)>,
    quick: TokenBucket,
    bulk: TokenBucket,
    /// What congestion control last allowed the bulk lane.
    pub bulk_rate: Bitrate,
    turns: u64,
}

impl Reliable {
    pub fn new() -> Self {
        Self {
            outgoing: BTreeMap::new(),
            incoming: BTreeMap::new(),
            in_flight: BTreeMap::new(),
            quick: TokenBucket::new(QUICK_BURST),
            bulk: TokenBucket::new(BULK_BURST),
            bulk_rate: QUICK_RATE,
            turns: 0,
        }
    }

    pub fn send(&mut self, now: Time, message: Message, ledger: &mut Ledger) {
        let Message { channel, data, .. } = message;
        if data.len() > MAX_STAMPED_RELIABLE_BYTES {
            return ledger.of(&channel).dropped += 1;
        }
        if !self.outgoing.contains_key(&channel) && std::mem::take(&mut ledger.of(&channel).was_cut)
        {
            warn!(
                "the reliable channel {channel} begins anew, as the other end has restarted or connected again; if it needs the earlier messages, send them again"
            );
        }
        if let Err(why) = self.outgoing.entry(channel.clone()).or_default().push(now, data) {
            ledger.note_undelivered(&channel, 1, why);
        }
    }

    pub fn channels(&self) -> impl Iterator<Item = &Channel> {
        self.outgoing.keys().chain(self.incoming.keys())
    }

    /// Whether the peer sends on this channel.
    pub fn receives(&self, channel: &Channel) -> bool {
        self.incoming.contains_key(channel)
    }

    pub fn on_segment(&mut self, channel: Channel, segment: Segment<'_>) {
        let taken = || self.incoming.keys().filter(|it| !it.is_own()).count();
        if self.receives(&channel) || channel.is_own() || taken() < MAX_CHANNELS {
            self.incoming.entry(channel).or_default().add(segment);
        }
    }

    /// The next message that is whole, and that `offer` takes. The channels take turns.
    pub fn take(
        &mut self,
        ledger: &mut Ledger,
        mut offer: impl FnMut(Offer<'_>) -> Taken,
    ) -> Option<Message> {
        let mut room = MAX_ASSEMBLY - self.incoming.values().map(Incoming::reserved).sum::<usize>();
        let mut in_turn = Vec::from_iter(&mut self.incoming);
        in_turn.sort_by_key(|(_, it)| it.last_turn);
        in_turn.into_iter().find_map(|(channel, it)| {
            let data = it.take(channel, &mut room, ledger, &mut offer)?;
            self.turns += 1;
            it.last_turn = self.turns;
            Some(Message::new(channel.clone(), data, Time::NEVER))
        })
    }

    /// Refuses the message that was just taken after all.
    pub fn refuse(&mut self, channel: &Channel, refusal: Refusal, ledger: &mut Ledger) {
        if let Some(incoming) = self.incoming.get_mut(channel) {
            incoming.count_refusal(refusal, ledger.of(channel));
        }
    }

    pub fn receipt(&mut self, now: Time) -> Option<Receipt> {
        self.incoming.iter_mut().find_map(|(channel, it)| it.receipt(now, channel))
    }

    pub fn on_receipt(&mut self, now: Time, receipt: &Receipt, ledger: &mut Ledger) {
        if let Some(outgoing) = self.outgoing.get_mut(&receipt.channel) {
            outgoing.on_receipt(now, receipt, ledger);
        }
    }

    /// Takes what became of one of the connection's numbered packets, which was sent at `sent`.
    pub fn on_outcome(&mut self, number: i64, sent: Time, has_come: bool) {
        let mut lost = Vec::from_iter(self.in_flight.remove(&number).filter(|_| !has_come));
        while let Some(oldest) =
            self.in_flight.first_entry().filter(|it| has_come && sent - it.get().0 > OVERTAKEN)
        {
            lost.push(oldest.remove());
        }
        for (_, channel, range) in lost {
            self.outgoing.entry(channel).and_modify(|it| it.on_lost(range));
        }
    }

    /// When a lane next has a packet.
    pub fn due(&self, lane: Lane) -> Time {
        let allowance = if lane == Lane::Quick { self.quick } else { self.bulk };
        let due = self.outgoing.values().map(|it| it.due(lane)).fold(Time::NEVER, Time::min);
        due.max(allowance.ready_at())
    }

    pub fn has_bulk(&self) -> bool {
        self.outgoing.values().any(|it| it.due(Lane::Bulk) < it.due(Lane::Quick))
    }

    /// When a receipt is next due.
    pub fn deadline(&self) -> Time {
        self.incoming.values().map(Incoming::deadline).fold(Time::NEVER, Time::min)
    }

    /// A lane's next packet, with this number and header. The lane must be [`Self::due`].
    pub fn packet(
        &mut self,
        (now, lane): (Time, Lane),
        (number, header): (i64, Header),
        (max_packet, lossy): (usize, bool),
        ledger: &mut Ledger,
    ) -> Option<Vec<u8>> {
        let due = self.outgoing.iter_mut().filter(|(_, it)| now >= it.due(lane));
        let (channel, outgoing) = due.min_by_key(|(_, it)| it.last_turn)?;
        self.turns += 1;
        outgoing.last_turn = self.turns;
        let room = max_packet - HEADER_BYTES - channel.as_str().len() - OFFSET_BYTES;
        let range = outgoing.choose(now, room, ledger.of(channel));
        let repeats = lossy && lane == Lane::Quick;
        let offset = if repeats { outgoing.start_with_repeats(&range, room) } else { range.start };
        let segment = Segment { offset, bytes: &outgoing.bytes(offset..range.end) };
        let packet = Packet::Stream { header, channel: channel.clone(), segment }.to_bytes();
        self.in_flight.insert(number, (now, channel.clone(), range));
        if self.in_flight.len() > MAX_IN_FLIGHT {
            self.in_flight.pop_first();
        }
        let bytes = (PACKET_OVERHEAD + packet.len()) as f64;
        match lane {
            Lane::Quick => self.quick.spend(now, QUICK_RATE.time_for(bytes)),
            Lane::Bulk => self.bulk.spend(now, self.bulk_rate.time_for(bytes)),
        }
        Some(packet)
    }

    /// The connection is ending. Counts what will now never be delivered, and makes the last receipts due.
    pub fn close(&mut self, ledger: &mut Ledger) {
        for (channel, outgoing) in std::mem::take(&mut self.outgoing) {
            ledger.note_undelivered(&channel, outgoing.unconfirmed(), Why::Ended);
            ledger.of(&channel).was_cut |= outgoing.is_taken();
        }
        self.incoming.iter_mut().for_each(|(channel, it)| it.close(channel, ledger));
    }
}
