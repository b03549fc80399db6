//! The data channels of one connection.

use std::collections::BTreeMap;

use super::acks::Acks;
use super::flight::Flight;
use super::incoming::Incoming;
use super::message::{Channel, Ledger, MAX_CHANNELS, MAX_STAMPED_BYTES, Message};
use super::outgoing::{Outgoing, PieceId};
use super::verdicts::Verdicts;
use super::wire::{
    CLOCK, HEADER_BYTES, Header, Notice, PIECE_HEADER_BYTES, Packet, Piece, Refusal, Verdict,
    timestamp,
};
use crate::units::{Bitrate, Span, Time};
use crate::window::RecentMin;
use crate::wrap::Counter32;

/// The most that all channels together may send to one peer, on the wire.
pub const MAX_RATE: Bitrate = Bitrate::kbps(8000.0);
/// After a quiet time, what the rate allows in this time may leave at once. The rate is half of the link's,
/// so a burst can use all that the link carries within the usual expiry.
const BURST: Span = Span::ms(250);
/// What encryption, UDP and IP add to a packet, on average.
const PACKET_OVERHEAD: usize = 80;
/// The least one-way delay is taken over this time, which outlasts any stall of a live connection.
const BASE_WINDOW: Span = Span::secs(30);
/// An idle link sends a timestamp this often, so that the peer always knows the least delay. Until
/// the first has been acknowledged they are more frequent, and no message is sent.
const HEARTBEAT: Span = Span::secs(1);
const FIRST_HEARTBEATS: Span = Span::ms(50);
/// While [`DataLink::round_trip`] is in use, they measure it this often.
const QUICK_HEARTBEATS: Span = Span::ms(100);
/// A channel that the peer has no use for is tried again after this long.
const PAUSE: Span = Span::ms(500);

pub struct DataLink {
    max_packet: usize,
    outgoing: BTreeMap<Channel, Outgoing>,
    incoming: BTreeMap<Channel, Incoming>,
    flight: Flight<Option<(Channel, Vec<PieceId>)>>,
    acks: Acks,
    peer_clock: Counter32,
    /// The least time from the peer's timestamp to our clock's time of arrival.
    base: RecentMin,
    /// When the bytes so far will have been paid for, at the allowed rate.
    paid_until: Time,
    /// For fair queueing: the `served` of the channel that was served last.
    served: u64,
    last_numbered: Time,
    /// When [`Self::round_trip`] was last asked for.
    last_timed: Time,
    verdicts: Verdicts,
}

/// What a packet brought.
#[derive(Debug, PartialEq)]
pub enum Received {
    Message(Arrival),
    /// Whether the peer takes this channel's messages, or with `None` our sound.
    Verdict(Option<Channel>, Verdict),
}

/// A message that has come in time. The caller is to pass it to [`DataLink::judge`].
#[derive(Debug, PartialEq)]
pub struct Arrival {
    pub message: Message,
    /// The time between the peer's messages just before this one. `None` for its first.
    pub spacing: Option<Span>,
}

impl DataLink {
    /// `max_packet` is the longest packet that fits a datagram once it is sealed.
    pub fn new(max_packet: usize) -> Self {
        Self {
            max_packet,
            outgoing: BTreeMap::new(),
            incoming: BTreeMap::new(),
            flight: Flight::new(),
            acks: Acks::new(),
            peer_clock: Counter32::default(),
            base: RecentMin::new(BASE_WINDOW),
            paid_until: Time::LONG_AGO,
            served: 0,
            last_numbered: Time::LONG_AGO,
            last_timed: Time::LONG_AGO,
            verdicts: Verdicts::default(),
        }
    }

    /// The path's MTU has changed.
    pub fn set_max_packet(&mut self, max_packet: usize) {
        self.max_packet = max_packet;
        for (channel, outgoing) in &mut self.outgoing {
            outgoing.room = max_packet - HEADER_BYTES - channel.as_str().len();
        }
    }

    pub fn send(
        &mut self,
        now: Time,
        Message { channel, data, expires }: Message,
        ledger: &mut Ledger,
    ) {
        let counts = ledger.of(&channel);
        let has_place = self.outgoing.len() < MAX_CHANNELS || self.outgoing.contains_key(&channel);
        if !has_place || data.len() > MAX_STAMPED_BYTES {
            return counts.dropped += 1;
        }
        let room = self.max_packet - HEADER_BYTES - channel.as_str().len();
        let outgoing = self.outgoing.entry(channel).or_insert_with(|| Outgoing::new(room));
        if now < outgoing.paused_until {
            return counts.refused += 1;
        }
        // A channel that has been idle gets no credit for that.
        outgoing.served = outgoing.served.max(self.served);
        outgoing.push(now, data, expires, counts);
    }

    /// Takes a packet that the kernel got at `arrived`. `admit` is asked about each new piece that
    /// is in time, so that a refused message is not even put together.
    pub fn receive(
        &mut self,
        (arrived, now): (Time, Time),
        bytes: &[u8],
        ledger: &mut Ledger,
        mut admit: impl FnMut(&Channel) -> Verdict,
    ) -> Vec<Received> {
        let (header, channel, pieces) = match Packet::parse(bytes) {
            Some(Packet::Messages { header, channel, pieces }) => (header, channel, pieces),
            Some(Packet::Notice(notice)) => return vec![self.on_notice(now, notice, ledger)],
            None => return Vec::new(),
        };
        let (sent, earliest) = self.on_header(arrived, header, bytes.len(), ledger);
        let has_place =
            |it: &Channel| self.incoming.len() < MAX_CHANNELS || self.incoming.contains_key(it);
        let Some(channel) = channel.filter(has_place) else { return Vec::new() };
        let (incoming, counts) =
            (self.incoming.entry(channel.clone()).or_default(), ledger.of(&channel));
        let take = |piece: &Piece<'_>| {
            let expires = earliest + Span::ms(piece.life_ms.into());
            let verdict = match () {
                () if !incoming.is_new(piece) => return None,
                () if now > expires => Err(Refusal::Expired),
                () => admit(&channel),
            };
            let Err(refusal) = verdict else {
                let message =
                    Message { channel: channel.clone(), data: incoming.add(piece)?, expires };
                let spacing = incoming.finish(piece, sent, counts);
                return Some(Received::Message(Arrival { message, spacing }));
            };
            incoming.finish(piece, sent, counts);
            incoming.count(verdict, counts);
            self.verdicts.note(Some(channel.clone()), Err(refusal));
            None
        };
        let received = pieces.iter().filter_map(take).collect();
        counts.rtt = self.flight.rtt();
        received
    }

    /// Counts a message that has come as delivered or as refused. The peer is told of a refusal.
    pub fn judge(&mut self, channel: &Channel, verdict: Verdict, ledger: &mut Ledger) {
        if let Some(incoming) = self.incoming.get_mut(channel) {
            incoming.count(verdict, ledger.of(channel));
        }
        if verdict.is_err() {
            self.tell(Some(channel.clone()), verdict);
        }
    }

    /// Tells the peer what becomes of a channel's messages, or with `None` of its sound.
    pub fn tell(&mut self, what: Option<Channel>, verdict: Verdict) {
        self.verdicts.note(what, verdict);
    }

    /// The time that a packet now takes to the peer and back, at the least. It grows through a stall.
    pub fn round_trip(&mut self, now: Time) -> Span {
        self.last_timed = now;
        self.flight.present_rtt(now)
    }

    /// The next packet to send. Messages are held to `rate`, and the channels share that evenly.
    pub fn poll(&mut self, now: Time, rate: Bitrate, ledger: &mut Ledger) -> Option<Vec<u8>> {
        while let Some(load) = self.flight.pop_overdue(now) {
            self.settle(load, false, ledger);
        }
        self.outgoing.iter_mut().for_each(|(name, it)| it.drop_stale(now, ledger.of(name)));
        if let Some((channel, verdict)) = self.verdicts.poll(now) {
            let count = channel.as_ref().and_then(|it| Some(self.incoming.get(it)?.refused));
            return Some(
                Packet::Notice(Notice { verdict, channel: channel.zip(count) }).to_bytes(),
            );
        }
        if now >= self.messages_deadline() {
            return self.messages_packet(now, rate, ledger);
        }
        let number = if now >= self.heartbeat_deadline() {
            self.last_numbered = now;
            self.flight.push(now, 0, None)
        } else if now >= self.acks.deadline() {
            0
        } else {
            return None;
        };
        let header = self.header(now, number);
        Some(Packet::Messages { header, channel: None, pieces: Vec::new() }.to_bytes())
    }

    pub fn deadline(&self) -> Time {
        let timers =
            self.heartbeat_deadline().min(self.acks.deadline()).min(self.flight.deadline());
        timers.min(self.verdicts.deadline()).min(self.messages_deadline())
    }

    /// Returns when the packet was sent on the peer's clock, and when it would have arrived on ours with
    /// the link's least delay.
    fn on_header(
        &mut self,
        arrived: Time,
        header: Header,
        bytes: usize,
        ledger: &mut Ledger,
    ) -> (Time, Time) {
        if header.number != 0 {
            self.acks.on_packet(arrived, header.number, bytes);
        }
        for (load, has_arrived) in self.flight.on_ack(arrived, header.ack) {
            self.settle(load, has_arrived, ledger);
        }
        let sent = Time::ZERO + Span::from_ticks(self.peer_clock.unwrap(header.sent), CLOCK);
        (sent, sent + self.base.push(arrived, arrived - sent))
    }

    fn on_notice(
        &mut self,
        now: Time,
        Notice { verdict, channel }: Notice,
        ledger: &mut Ledger,
    ) -> Received {
        if let Some((channel, count)) = &channel
            && let Some(outgoing) = self.outgoing.get_mut(channel)
        {
            ledger.of(channel).refused += u64::from(count.saturating_sub(outgoing.refused));
            outgoing.refused = outgoing.refused.max(*count);
            if verdict == Err(Refusal::NoTaker) {
                outgoing.paused_until = now + PAUSE;
            }
        }
        Received::Verdict(channel.map(|(channel, _)| channel), verdict)
    }

    fn settle(
        &mut self,
        load: Option<(Channel, Vec<PieceId>)>,
        arrived: bool,
        ledger: &mut Ledger,
    ) {
        let Some((channel, pieces)) = load else { return };
        ledger.of(&channel).rtt = self.flight.rtt();
        if let Some(outgoing) = self.outgoing.get_mut(&channel) {
            pieces.into_iter().for_each(|piece| outgoing.on_outcome(piece, arrived));
        }
    }

    fn messages_packet(
        &mut self,
        now: Time,
        rate: Bitrate,
        ledger: &mut Ledger,
    ) -> Option<Vec<u8>> {
        let mut header = self.header(now, 0);
        let due = self.outgoing.iter_mut().filter(|(_, outgoing)| now >= outgoing.deadline());
        let (channel, outgoing) = due.min_by_key(|(_, outgoing)| outgoing.served)?;
        let chosen = outgoing.choose(now, self.flight.is_lossy(now), ledger.of(channel));
        let pieces: Vec<_> = chosen.iter().filter_map(|id| outgoing.piece(now, *id)).collect();
        let payload: usize =
            pieces.iter().map(|piece| PIECE_HEADER_BYTES + piece.bytes.len()).sum();
        let bytes = PACKET_OVERHEAD + HEADER_BYTES + channel.as_str().len() + payload;
        header.number = self.flight.push(now, bytes, Some((channel.clone(), chosen)));
        let packet = Packet::Messages { header, channel: Some(channel.clone()), pieces }.to_bytes();
        (self.served, self.last_numbered) = (outgoing.served, now);
        outgoing.served += bytes as u64;
        self.paid_until =
            self.paid_until.max(now - BURST) + rate.min(MAX_RATE).time_for(bytes as f64);
        Some(packet)
    }

    fn header(&mut self, now: Time, number: u32) -> Header {
        Header { number, sent: timestamp(now), ack: self.acks.take(now) }
    }

    fn messages_deadline(&self) -> Time {
        if self.flight.rtt().is_none() || !self.flight.has_room() {
            return Time::NEVER;
        }
        let due = self.outgoing.values().map(Outgoing::deadline).min();
        due.map_or(Time::NEVER, |due| due.max(self.paid_until))
    }

    fn heartbeat_deadline(&self) -> Time {
        self.last_numbered
            + match self.flight.rtt() {
                None => FIRST_HEARTBEATS,
                Some(_) if self.last_numbered - self.last_timed < HEARTBEAT => QUICK_HEARTBEATS,
                Some(_) => HEARTBEAT,
            }
    }
}
