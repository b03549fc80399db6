//! One reliable channel on its way out: the messages that are not confirmed yet, and which of their
//! bytes go into the next packet.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::backlog::{MAX_BACKLOG, State, cost_of};
use super::{LEFT_OUT, LENGTH_BYTES, Lane, WINDOW};
use crate::data::ledger::{Counts, Ledger};
use crate::data::message::PAUSE;
use crate::data::undelivered::Why;
use crate::data::wire::{Receipt, Refusal};
use crate::units::{Span, Time};

/// With no more than this to send, a channel takes the quick lane.
const QUICK_BYTES: u64 = 1000;
/// On a lossy link, a quick packet repeats this much of what came before it.
const REPEATED_BYTES: u64 = 256;
/// While messages are unconfirmed and there is nothing to send, an empty packet asks for a receipt this often.
const ASK_INTERVAL: Span = Span::ms(250);
/// If the peer still lacks the same byte after this long, that packet carries it again.
const STUCK: Span = Span::secs(1);
/// A peer has stalled if it takes less than this many bytes in this time. The time is longer than any
/// outage that a connection survives.
const STALL: (u64, Span) = (64_000, Span::secs(20));

pub struct Outgoing {
    records: VecDeque<Record>,
    /// What they count toward [`MAX_BACKLOG`].
    cost: usize,
    /// Where the stream ends, and where the bytes begin that have never been sent.
    end: u64,
    next: u64,
    /// The start and end of what must be sent again.
    lost: BTreeMap<u64, u64>,
    /// How many of the `records` are counted as sent.
    begun: usize,
    /// From the peer's receipts. `received` has the time at which it last moved.
    received: (u64, Time),
    limit: u64,
    refused: u32,
    /// Whether the peer took the last message that it has judged.
    takes: Option<bool>,
    paused_until: Time,
    /// The messages that were left out, until the peer is told with the next.
    left_out: u32,
    /// What the peer had received when it last showed that it has not stalled, and when that was.
    progress: (u64, Time),
    last_sent: Time,
    /// For fair queueing.
    pub last_turn: u64,
}

/// A message behind its length, or only the word that says how many were left out.
struct Record {
    start: u64,
    length: u32,
    data: Arc<[u8]>,
}

impl Default for Outgoing {
    fn default() -> Self {
        let never = Time::LONG_AGO;
        Self {
            records: VecDeque::new(),
            cost: 0,
            end: 0,
            next: 0,
            lost: BTreeMap::new(),
            begun: 0,
            received: (0, never),
            limit: WINDOW,
            refused: 0,
            takes: None,
            paused_until: never,
            left_out: 0,
            progress: (0, never),
            last_sent: never,
            last_turn: 0,
        }
    }
}

impl Outgoing {
    /// The caller waits while the channel is full, unless it has left this peer behind.
    pub fn push(&mut self, now: Time, data: Arc<[u8]>) -> Result<(), Why> {
        if now < self.paused_until {
            return Err(Why::Refused(Refusal::NoTaker));
        }
        if self.cost >= MAX_BACKLOG {
            self.left_out = (self.left_out + 1).min(!LEFT_OUT);
            return Err(Why::LeftBehind);
        }
        if self.records.is_empty() {
            (self.received.1, self.progress) = (now, (self.end, now));
        }
        self.append(data.len() as u32, data);
        Ok(())
    }

    pub fn state(&self, now: Time) -> State {
        let has_stalled = self.cost > 0 && now - self.progress.1 > STALL.1;
        State { cost: self.cost, takes: self.takes, has_stalled }
    }

    pub fn is_taken(&self) -> bool {
        self.takes == Some(true)
    }

    pub fn unconfirmed(&self) -> u64 {
        self.records.iter().filter(|it| it.is_message()).count() as u64
    }

    /// When the channel next has something for this lane. What is quick may also go as bulk.
    pub fn due(&self, lane: Lane) -> Time {
        let lost = self.lost.iter().take(8).map(|(start, end)| end - start).sum::<u64>();
        let (unsent, allowed) = (self.end - self.next, self.limit.saturating_sub(self.next));
        match lane {
            _ if self.records.is_empty() => Time::NEVER,
            Lane::Quick if lost + unsent.min(allowed) == 0 => self.last_sent + ASK_INTERVAL,
            Lane::Quick if lost + unsent <= QUICK_BYTES => Time::LONG_AGO,
            Lane::Bulk if lost + unsent.min(allowed) > 0 => Time::LONG_AGO,
            Lane::Quick | Lane::Bulk => Time::NEVER,
        }
    }

    /// Chooses the bytes of the next packet, the lost ones first. None at all ask for a receipt.
    pub fn choose(&mut self, now: Time, room: usize, counts: &mut Counts) -> Range<u64> {
        let (room, (received, moved)) = (room as u64, self.received);
        self.last_sent = now;
        if let Some((start, end)) = self.lost.pop_first() {
            let cut = end.min(start + room);
            self.on_lost(cut..end);
            return start..cut;
        }
        let start = self.next;
        self.next = self.end.min(self.limit).min(start + room).max(start);
        self.count_begun(counts);
        if self.next == start && now - moved > STUCK {
            return received..start.min(received + room);
        }
        start..self.next
    }

    /// Where a packet with `range` begins if it also repeats what is just before. A lost small message
    /// is then made good by the next, without a round trip.
    pub fn start_with_repeats(&self, range: &Range<u64>, room: usize) -> u64 {
        let spare = if range.is_empty() { 0 } else { room as u64 - (range.end - range.start) };
        range.start.saturating_sub(spare.min(REPEATED_BYTES)).max(self.received.0)
    }

    pub fn bytes(&self, range: Range<u64>) -> Vec<u8> {
        let first = self.records.partition_point(|it| it.end() <= range.start);
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        for record in self.records.range(first..).take_while(|it| it.start < range.end) {
            let body = record.start + LENGTH_BYTES as u64;
            for (start, part) in
                [(record.start, &record.length.to_be_bytes()[..]), (body, &record.data)]
            {
                let within = |at: u64| at.saturating_sub(start).min(part.len() as u64) as usize;
                bytes.extend_from_slice(&part[within(range.start)..within(range.end)]);
            }
        }
        bytes
    }

    pub fn on_lost(&mut self, range: Range<u64>) {
        let start = range.start.max(self.received.0);
        if start < range.end {
            let end = self.lost.entry(start).or_default();
            *end = range.end.max(*end);
        }
    }

    pub fn on_receipt(&mut self, now: Time, receipt: &Receipt, ledger: &mut Ledger) {
        // The peer skips the rest of a message that it refuses, so it may be ahead of what was sent.
        let received = receipt.received.min(self.end);
        if received > self.received.0 {
            (self.received, self.next) = ((received, now), self.next.max(received));
            let later = self.lost.split_off(&received);
            let straddling = std::mem::replace(&mut self.lost, later).into_values().max();
            self.on_lost(received..straddling.unwrap_or(0));
        }
        if received >= self.progress.0 + STALL.0 {
            self.progress = (received, now);
        }
        self.limit = self.limit.max(receipt.limit);
        self.count_begun(ledger.of(&receipt.channel));
        let mut done = 0;
        while let Some(record) =
            self.records.front().filter(|it| it.end() <= receipt.done.min(received))
        {
            done += u32::from(record.is_message());
            (self.cost, self.begun) = (self.cost - cost_of(record.data.len()), self.begun - 1);
            self.records.pop_front();
        }
        let refused =
            if done == 0 { 0 } else { receipt.refused.wrapping_sub(self.refused).min(done) };
        self.refused = self.refused.wrapping_add(refused);
        ledger.of(&receipt.channel).confirmed += u64::from(done - refused);
        if let Some(refusal) = receipt.verdict.err().filter(|_| refused > 0) {
            ledger.note_undelivered(&receipt.channel, refused.into(), Why::Refused(refusal));
            self.takes = Some(refusal != Refusal::NoTaker);
            self.paused_until = if refusal == Refusal::NoTaker { now + PAUSE } else { now };
        } else if done > 0 {
            self.takes = Some(true);
        }
        if self.left_out > 0 && self.cost < MAX_BACKLOG {
            let word = LEFT_OUT | std::mem::take(&mut self.left_out);
            self.append(word, Arc::default());
        }
    }

    fn append(&mut self, length: u32, data: Arc<[u8]>) {
        let record = Record { start: self.end, length, data };
        (self.end, self.cost) = (record.end(), self.cost + cost_of(record.data.len()));
        self.records.push_back(record);
    }

    fn count_begun(&mut self, counts: &mut Counts) {
        while let Some(record) = self.records.get(self.begun).filter(|it| it.start < self.next) {
            counts.sent += u64::from(record.is_message());
            self.begun += 1;
        }
    }
}

impl Record {
    fn end(&self) -> u64 {
        self.start + (LENGTH_BYTES + self.data.len()) as u64
    }

    fn is_message(&self) -> bool {
        self.length & LEFT_OUT == 0
    }
}
