//! The data channels of one connection.

mod lanes;

use std::collections::BTreeMap;

use super::acks::Acks;
use super::incoming::Incoming;
use super::ledger::Ledger;
use super::message::{
    Channel, INPUT_CHANNEL, MAX_CHANNELS, MAX_STAMPED_BYTES, Message, Mode, PAUSE,
};
use super::outgoing::{Outgoing, PieceId};
use super::reliable::{Lane, Reliable};
use super::verdicts::Verdicts;
use super::wire::{
    Ack, CLOCK, HEADER_BYTES, Header, Notice, PACKET_OVERHEAD, Packet, Piece, Refusal, Verdict,
    timestamp,
};
use crate::rtcp::{Arrivals, StreamArrivals};
use crate::token_bucket::TokenBucket;
use crate::transport::{Feedback, PacketOutcome, PacketStatus, Purpose, Report};
use crate::units::{Bitrate, Span, Time};
use crate::window::RecentMin;
use crate::wrap::Counter32;
use lanes::BulkWait;

/// The most that all channels together may send to one peer, on the wire.
pub const MAX_RATE: Bitrate = Bitrate::kbps(8000.0);
/// After a quiet time, what the rate allows in this time may leave at once. Beside video that rate is
/// half of the link's, so a burst can use all that the link carries within the usual expiry.
const BURST: Span = Span::ms(250);
/// The link counts as lossy for this long after a loss.
const LOSS_MEMORY: Span = Span::secs(20);
/// The bytes by which commands may overfill the congestion window.
const OVERDRAFT: f64 = 6000.0;
const MAX_IN_FLIGHT: usize = 16_384;
/// The least one-way delay is taken over this time, which outlasts any stall of a live connection.
const BASE_WINDOW: Span = Span::secs(30);
/// An idle link sends a timestamp this often, so that the peer always knows the least delay. Until
/// the first has been acknowledged they are more frequent, and no message is sent.
const HEARTBEAT: Span = Span::secs(1);
const FIRST_HEARTBEATS: Span = Span::ms(50);
/// While the round trip is being watched, they measure it this often.
const QUICK_HEARTBEATS: Span = Span::ms(100);

pub struct DataLink {
    max_packet: usize,
    outgoing: BTreeMap<Channel, Outgoing>,
    incoming: BTreeMap<Channel, Incoming>,
    reliable: Reliable,
    /// What our packets carry, by their numbers, until their outcome is known.
    in_flight: BTreeMap<i64, (Channel, Vec<PieceId>)>,
    last_number: i64,
    is_acknowledged: bool,
    last_loss: Time,
    acks: Acks,
    peer_clock: Counter32,
    /// The least time from the peer's timestamp to our clock's time of arrival.
    base: RecentMin,
    allowance: TokenBucket,
    /// What the congestion window had left when last asked. It is asked again after each acknowledgement.
    room: f64,
    /// A packet of bulk data waits for the congestion window, or for its turn in the transport.
    bulk_waits: Option<BulkWait>,
    /// For fair queueing: the `served` of the channel that was served last.
    served: u64,
    last_numbered: Time,
    /// When a command was last judged by the round trip.
    pub last_timed: Time,
    verdicts: Verdicts,
}

/// What a packet brought.
#[derive(Debug, PartialEq)]
pub enum Received {
    Acks(Report),
    Message(Arrival),
    /// Whether the peer takes this channel's messages, or with `None` our sound.
    Verdict(Option<Channel>, Verdict),
}

/// A message that has come in time.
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
            reliable: Reliable::new(),
            in_flight: BTreeMap::new(),
            last_number: 0,
            is_acknowledged: false,
            last_loss: Time::LONG_AGO,
            acks: Acks::new(),
            peer_clock: Counter32::default(),
            base: RecentMin::new(BASE_WINDOW),
            allowance: TokenBucket::new(BURST),
            room: f64::MAX,
            bulk_waits: None,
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

    /// A channel keeps the mode of its first message.
    pub fn send(&mut self, now: Time, message: Message, mode: Mode, ledger: &mut Ledger) {
        if mode == Mode::Reliable {
            return self.reliable.send(now, message, ledger);
        }
        let Message { channel, data, expires, .. } = message;
        let counts = ledger.of(&channel);
        let has_place = self.outgoing.len() < MAX_CHANNELS || self.outgoing.contains_key(&channel);
        if !has_place || data.len() > MAX_STAMPED_BYTES {
            return counts.dropped += 1;
        }
        let room = self.max_packet - HEADER_BYTES - channel.as_str().len();
        let outgoing = self.outgoing.entry(channel).or_insert_with(|| Outgoing::new(mode, room));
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
        let (header, channel, mode, pieces) = match Packet::parse(bytes) {
            Some(Packet::Messages { header, channel, mode, pieces }) => {
                (header, channel, mode, pieces)
            }
            Some(Packet::Stream { header, channel, segment }) => {
                if self.allows(&channel, Mode::Reliable) {
                    self.reliable.on_segment(channel, segment);
                }
                (header, None, Mode::Reliable, Vec::new())
            }
            Some(Packet::Receipt(receipt)) => {
                self.reliable.on_receipt(now, &receipt, ledger);
                return Vec::new();
            }
            Some(Packet::Notice(notice)) => return vec![self.on_notice(now, notice, ledger)],
            None => return Vec::new(),
        };
        if header.number != 0 {
            self.acks.on_packet(arrived, header.number, bytes.len());
        }
        let sent = Time::ZERO + Span::from_ticks(self.peer_clock.unwrap(header.sent), CLOCK);
        // When the packet would have arrived with the link's least delay.
        let earliest = sent + self.base.push(arrived, arrived - sent);
        self.is_acknowledged |= header.ack.arrived != 0;
        let acks = Received::Acks(report(sent, header.ack));
        for (channel, incoming) in self.incoming.iter_mut().filter(|(_, it)| it.has_gaps()) {
            incoming.give_up(now, ledger.of(channel));
        }
        let Some(channel) = channel.filter(|it| self.allows(it, mode)) else { return vec![acks] };
        let incoming = self.incoming.entry(channel.clone()).or_insert_with(|| Incoming::new(mode));
        let counts = ledger.of(&channel);
        let take = |piece: &Piece<'_>| {
            let expires = earliest + Span::ms(piece.life_ms.into());
            let verdict = match () {
                () if !incoming.is_new(piece) => return None,
                () if now > expires => Err(Refusal::Expired),
                () => admit(&channel),
            };
            let Err(refusal) = verdict else {
                let message = Message::new(channel.clone(), incoming.add(piece)?, expires);
                let spacing = incoming.finish(piece, (sent, expires), counts);
                counts.delivered += 1;
                return Some(Received::Message(Arrival { message, spacing }));
            };
            incoming.finish(piece, (sent, expires), counts);
            incoming.count_refusal(refusal, counts);
            self.verdicts.note(Some(channel.clone()), Err(refusal));
            None
        };
        [acks].into_iter().chain(pieces.iter().filter_map(take)).collect()
    }

    /// The channels that have been used, in either direction.
    pub fn channels(&self) -> impl Iterator<Item = &Channel> {
        self.outgoing.keys().chain(self.incoming.keys()).chain(self.reliable.channels())
    }

    /// The mode in which the peer sends on a channel, if it does.
    pub fn mode_of(&self, channel: &Channel) -> Option<Mode> {
        let reliable = self.reliable.receives(channel).then_some(Mode::Reliable);
        self.incoming.get(channel).map(|it| it.mode).or(reliable)
    }

    /// Refuses a message after all, which was counted as delivered.
    pub fn refuse(&mut self, channel: &Channel, refusal: Refusal, ledger: &mut Ledger) {
        let counts = ledger.of(channel);
        counts.delivered = counts.delivered.saturating_sub(1);
        if self.reliable.receives(channel) {
            return self.reliable.refuse(channel, refusal, ledger);
        }
        self.incoming.get_mut(channel).into_iter().for_each(|it| it.count_refusal(refusal, counts));
        self.tell(Some(channel.clone()), Err(refusal));
    }

    /// Tells the peer what becomes of a channel's messages, or with `None` of its sound.
    pub fn tell(&mut self, what: Option<Channel>, verdict: Verdict) {
        self.verdicts.note(what, verdict);
    }

    pub fn on_outcomes(&mut self, now: Time, outcomes: &[PacketOutcome]) {
        self.room = f64::MAX;
        self.bulk_waits.take_if(|it| *it == BulkWait::Window);
        for outcome @ PacketOutcome { label, status, sent, .. } in outcomes {
            let number = if let Purpose::Acked(number) = label.purpose { number } else { -1 };
            self.reliable.on_outcome(number, *sent, outcome.has_come());
            self.last_loss = if *status == PacketStatus::Lost { now } else { self.last_loss };
            if let Some((channel, pieces)) = self.in_flight.remove(&number)
                && let Some(outgoing) = self.outgoing.get_mut(&channel)
            {
                pieces.into_iter().for_each(|piece| outgoing.on_outcome(piece, outcome.has_come()));
            }
        }
    }

    /// Whether a message waits for the link's allowance.
    pub fn wants_to_send(&mut self, now: Time, ledger: &mut Ledger) -> bool {
        self.outgoing.iter_mut().for_each(|(name, it)| it.drop_stale(now, ledger.of(name)));
        now >= self.messages_deadline()
    }

    /// The next packet of messages, which are held to `rate` and to the `room` in the congestion window. The
    /// channels share those evenly.
    pub fn messages(
        &mut self,
        now: Time,
        rate: Bitrate,
        room: f64,
        ledger: &mut Ledger,
    ) -> Option<(Purpose, Vec<u8>)> {
        self.room = room;
        (now >= self.messages_deadline()).then_some(())?;
        if now >= self.quick_deadline() {
            return self.reliable_packet(now, Lane::Quick, ledger);
        }
        let header = self.header(now, true);
        let due =
            self.outgoing.iter_mut().filter(|(_, it)| now >= due_time(it, self.allowance, room));
        let (channel, outgoing) = due.min_by_key(|(_, outgoing)| outgoing.served)?;
        let chosen = outgoing.choose(now, now - self.last_loss < LOSS_MEMORY, ledger.of(channel));
        let pieces = chosen.iter().filter_map(|id| outgoing.piece(now, *id)).collect();
        let (name, mode) = (Some(channel.clone()), outgoing.mode);
        let packet = Packet::Messages { header, channel: name, mode, pieces }.to_bytes();
        self.in_flight.insert(self.last_number, (channel.clone(), chosen));
        if self.in_flight.len() > MAX_IN_FLIGHT {
            self.in_flight.pop_first();
        }
        let bytes = PACKET_OVERHEAD + packet.len();
        self.served = outgoing.served;
        outgoing.served += bytes as u64;
        self.allowance.spend(now, rate.time_for(bytes as f64));
        Some((Purpose::Acked(self.last_number), packet))
    }

    /// The next packet that has no messages: a receipt, a notice, a heartbeat or an acknowledgement.
    pub fn poll(&mut self, now: Time) -> Option<(Purpose, Vec<u8>)> {
        if let Some(receipt) = self.reliable.receipt(now) {
            return Some((Purpose::Control, Packet::Receipt(receipt).to_bytes()));
        }
        if let Some((channel, verdict)) = self.verdicts.poll(now) {
            let count = channel.as_ref().and_then(|it| Some(self.incoming.get(it)?.refused));
            let notice = Packet::Notice(Notice { verdict, channel: channel.zip(count) });
            return Some((Purpose::Control, notice.to_bytes()));
        }
        let is_heartbeat = now >= self.heartbeat_deadline();
        let purpose = if is_heartbeat { Purpose::Probe } else { Purpose::Control };
        (is_heartbeat || now >= self.acks.deadline())
            .then(|| (purpose, self.empty(now, is_heartbeat)))
    }

    /// A packet with only a header. One that `is_numbered` is acknowledged.
    pub fn empty(&mut self, now: Time, is_numbered: bool) -> Vec<u8> {
        let header = self.header(now, is_numbered);
        Packet::Messages { header, channel: None, mode: Mode::Latest, pieces: Vec::new() }
            .to_bytes()
    }

    pub fn deadline(&self) -> Time {
        let timers =
            self.heartbeat_deadline().min(self.acks.deadline()).min(self.verdicts.deadline());
        timers.min(self.messages_deadline()).min(self.bulk_deadline()).min(self.reliable.deadline())
    }

    /// Whether the peer may send on this channel in this mode. A steering command that came after a
    /// newer one would move the robot the wrong way.
    fn allows(&self, channel: &Channel, mode: Mode) -> bool {
        match self.incoming.get(channel) {
            Some(known) => known.mode == mode,
            None if mode != Mode::Latest && channel.as_str() == INPUT_CHANNEL => false,
            None if mode == Mode::Reliable => true,
            None if channel.is_own() => false,
            None => self.incoming.len() < MAX_CHANNELS && !self.reliable.receives(channel),
        }
    }

    fn on_notice(&mut self, now: Time, notice: Notice, ledger: &mut Ledger) -> Received {
        let Notice { verdict, channel } = notice;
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

    fn header(&mut self, now: Time, is_numbered: bool) -> Header {
        if is_numbered {
            // On the wire, 0 means that a packet has no number.
            self.last_number += if self.last_number as u32 == u32::MAX { 2 } else { 1 };
            self.last_numbered = now;
        }
        let number = if is_numbered { self.last_number as u32 } else { 0 };
        Header { number, sent: timestamp(now), ack: self.acks.take(now) }
    }

    fn messages_deadline(&self) -> Time {
        let channels = self.outgoing.values().filter(|_| self.is_acknowledged);
        channels
            .map(|it| due_time(it, self.allowance, self.room))
            .fold(self.quick_deadline(), Time::min)
    }

    fn heartbeat_deadline(&self) -> Time {
        self.last_numbered
            + match self.is_acknowledged {
                false => FIRST_HEARTBEATS,
                true if self.last_numbered - self.last_timed < HEARTBEAT => QUICK_HEARTBEATS,
                true => HEARTBEAT,
            }
    }
}

/// A command does not wait for what another channel's large packets have used up.
fn due_time(channel: &Outgoing, allowance: TokenBucket, room: f64) -> Time {
    let (time, bytes) = if channel.is_light() { (BURST, OVERDRAFT) } else { (Span::ZERO, 0.0) };
    if room + bytes > 0.0 {
        channel.deadline().max(allowance.ready_at() - time)
    } else {
        Time::NEVER
    }
}

/// An acknowledgement, in the form in which the transport takes all feedback.
fn report(written: Time, Ack { highest, arrived, held }: Ack) -> Report {
    let ago = |behind: u32| match behind {
        0 => Span::from_ticks(held.into(), CLOCK),
        _ => Arrivals::MAX_AGO,
    };
    let ago = (0..u64::BITS).rev().map(|behind| (arrived >> behind & 1 == 1).then(|| ago(behind)));
    let first_sequence = highest.wrapping_sub(u64::BITS - 1) as u16;
    let streams = vec![StreamArrivals { ssrc: 0, first_sequence, ago: ago.collect() }];
    Report { feedback: Feedback::Acks, written, streams }
}
