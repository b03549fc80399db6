//! One reliable channel on its way in. It is read only as fast as this end's program takes its messages.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use tracing::warn;

use super::{LEFT_OUT, LENGTH_BYTES, WINDOW};
use crate::data::ledger::{Counts, Ledger};
use crate::data::message::{
    Channel, MAX_RELIABLE_BYTES, MAX_STAMPED_BYTES, MAX_STAMPED_RELIABLE_BYTES,
};
use crate::data::wire::{Receipt, Refusal, Segment, Verdict};
use crate::units::{Span, Time};

/// The most that the segments behind a gap may take, each counted as `SEGMENT_COST` more than its
/// length. Only a peer that overlaps them or cuts them very small gets there, and must send again.
const MAX_EARLY: usize = WINDOW as usize * 3 / 2;
const SEGMENT_COST: usize = 64;
const RECEIPT_INTERVAL: Span = Span::ms(20);

/// A message that this end's program may take. It is offered when its length is known, so that one
/// which is refused need not cross the link, and again when it is whole.
#[derive(Clone, Copy, Debug)]
pub struct Offer<'a> {
    pub channel: &'a Channel,
    pub bytes: usize,
    pub is_whole: bool,
}

/// The answer to an [`Offer`]. With `Ok(false)` the program has no room yet, and is asked again later.
pub type Taken = Result<bool, Refusal>;

pub struct Incoming {
    /// The offset of the first byte of `ready`. All before it has been read or skipped.
    read: u64,
    ready: VecDeque<u8>,
    /// The segments behind a gap, by their offsets, and what they count toward `MAX_EARLY`.
    early: BTreeMap<u64, Vec<u8>>,
    early_cost: usize,
    /// The message that is being put together, and its full length.
    message: Option<(Vec<u8>, usize)>,
    /// Where the last message that was given out or refused ends.
    done: u64,
    /// How many messages we have refused, and why the last.
    refused: (u32, Verdict),
    owes_receipt: bool,
    last_receipt: Time,
    /// For fair queueing.
    pub last_turn: u64,
}

impl Default for Incoming {
    fn default() -> Self {
        Self {
            read: 0,
            ready: VecDeque::new(),
            early: BTreeMap::new(),
            early_cost: 0,
            message: None,
            done: 0,
            refused: (0, Ok(())),
            owes_receipt: false,
            last_receipt: Time::LONG_AGO,
            last_turn: 0,
        }
    }
}

impl Incoming {
    pub fn add(&mut self, Segment { offset, bytes }: Segment<'_>) {
        self.owes_receipt = true;
        let allowed = (self.read + WINDOW).saturating_sub(offset).min(bytes.len() as u64);
        let bytes = &bytes[..allowed as usize];
        if offset <= self.received() {
            self.append(offset, bytes);
            return self.close_gaps();
        }
        let held = self.early.get(&offset).map(Vec::len);
        if bytes.len() > held.unwrap_or(0) && self.early_cost + bytes.len() < MAX_EARLY {
            self.early_cost += bytes.len() - held.unwrap_or(0) + held.map_or(SEGMENT_COST, |_| 0);
            self.early.insert(offset, bytes.into());
        }
    }

    /// What the message that is being put together has of the room for large ones.
    pub fn reserved(&self) -> usize {
        self.message.as_ref().map_or(0, |(_, length)| reservation(*length))
    }

    /// The next whole message that `offer` takes. A large one is begun only if it fits the `room`.
    pub fn take(
        &mut self,
        channel: &Channel,
        room: &mut usize,
        ledger: &mut Ledger,
        offer: &mut impl FnMut(Offer<'_>) -> Taken,
    ) -> Option<Arc<[u8]>> {
        loop {
            let Some((data, length)) = &mut self.message else {
                self.begin(channel, room, ledger, offer)?;
                continue;
            };
            let count = self.ready.len().min(*length - data.len());
            let (front, back) = self.ready.as_slices();
            data.extend_from_slice(&front[..count.min(front.len())]);
            data.extend_from_slice(&back[..count.saturating_sub(front.len())]);
            let (bytes, is_whole) = (*length, data.len() == *length);
            self.skip(count);
            let taken = is_whole.then(|| offer(Offer { channel, bytes, is_whole }));
            let taken = taken.filter(|it| *it != Ok(false))?;
            let (data, _) = self.message.take()?;
            self.finish();
            let Err(refusal) = taken else {
                ledger.of(channel).delivered += 1;
                return Some(data.into());
            };
            self.count_refusal(refusal, ledger.of(channel));
        }
    }

    pub fn count_refusal(&mut self, refusal: Refusal, counts: &mut Counts) {
        counts.refused += 1;
        self.refused = (self.refused.0.wrapping_add(1), Err(refusal));
        self.owes_receipt = true;
    }

    pub fn deadline(&self) -> Time {
        if self.owes_receipt { self.last_receipt + RECEIPT_INTERVAL } else { Time::NEVER }
    }

    pub fn receipt(&mut self, now: Time, channel: &Channel) -> Option<Receipt> {
        (now >= self.deadline()).then_some(())?;
        (self.owes_receipt, self.last_receipt) = (false, now);
        Some(Receipt {
            channel: channel.clone(),
            refused: self.refused.0,
            verdict: self.refused.1,
            done: self.done,
            received: self.received(),
            limit: self.read + WINDOW,
        })
    }

    /// The connection is ending. What has come but was not given out is lost, as the peer knows.
    pub fn close(&mut self, channel: &Channel, ledger: &mut Ledger) {
        let is_cut = self.message.is_some() || !self.ready.is_empty() || !self.early.is_empty();
        if is_cut && !channel.is_own() {
            ledger.of(channel).lost += 1;
            warn!(
                "the connection has ended before all messages of the reliable channel {channel} were delivered here; the other end must send them again"
            );
        }
        let (done, refused) = (self.done, self.refused);
        *self = Self { read: done, done, refused, owes_receipt: true, ..Self::default() };
    }

    /// Reads the next length, and begins or skips its message. `None` if that has to wait.
    fn begin(
        &mut self,
        channel: &Channel,
        room: &mut usize,
        ledger: &mut Ledger,
        offer: &mut impl FnMut(Offer<'_>) -> Taken,
    ) -> Option<()> {
        self.ready.get(LENGTH_BYTES - 1)?;
        let word = u32::from_be_bytes(std::array::from_fn(|index| self.ready[index]));
        if word & LEFT_OUT != 0 {
            let count = word & !LEFT_OUT;
            ledger.of(channel).lost += u64::from(count);
            warn!(
                "the sender has left out {count} messages of the reliable channel {channel}, as this end had stalled while another viewer waited; take its messages sooner"
            );
            self.skip(LENGTH_BYTES);
            self.finish();
            return Some(());
        }
        let bytes = word as usize;
        let taken = match bytes {
            0..=MAX_STAMPED_RELIABLE_BYTES => offer(Offer { channel, bytes, is_whole: false }),
            _ => Err(Refusal::TooLarge { most: MAX_RELIABLE_BYTES as u32 }),
        };
        if let Err(refusal) = taken {
            self.count_refusal(refusal, ledger.of(channel));
            self.skip(LENGTH_BYTES + bytes);
            self.finish();
            return Some(());
        }
        *room = room.checked_sub(reservation(bytes)).filter(|_| taken == Ok(true))?;
        self.skip(LENGTH_BYTES);
        self.message = Some((Vec::with_capacity(bytes), bytes));
        Some(())
    }

    fn finish(&mut self) {
        (self.done, self.owes_receipt) = (self.read, true);
    }

    /// Moves on by so many bytes, which need not have come.
    fn skip(&mut self, count: usize) {
        self.ready.drain(..count.min(self.ready.len()));
        self.read += count as u64;
        self.close_gaps();
    }

    fn received(&self) -> u64 {
        self.read + self.ready.len() as u64
    }

    /// Takes what is new of a segment that begins no later than the first missing byte.
    fn append(&mut self, offset: u64, bytes: &[u8]) {
        let known = (self.received() - offset).min(bytes.len() as u64);
        self.ready.extend(&bytes[known as usize..]);
    }

    fn close_gaps(&mut self) {
        while self.early.first_key_value().is_some_and(|(offset, _)| *offset <= self.received())
            && let Some((offset, bytes)) = self.early.pop_first()
        {
            self.early_cost -= bytes.len() + SEGMENT_COST;
            self.append(offset, &bytes);
        }
    }
}

/// A small message needs none, so that another channel's large ones cannot hold it up.
fn reservation(length: usize) -> usize {
    if length > MAX_STAMPED_BYTES { length } else { 0 }
}
