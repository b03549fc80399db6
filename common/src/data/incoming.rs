//! One channel's messages on their way in. Each is passed on at most once, and in the mode `latest`
//! never after a newer one.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::ledger::Counts;
use super::message::{MAX_STAMPED_BYTES, Mode};
use super::wire::{Piece, Refusal};
use crate::units::{Span, Time};
use crate::wrap::unwrap32;

/// The most that large messages may hold while they wait for their missing pieces, with each piece
/// counted as `PIECE_COST` more than its length. The oldest gives way.
const MAX_PARTIAL_BYTES: usize = 640_000;
const PIECE_COST: usize = 100;
/// How many runs of overtaken messages are waited for. The oldest gives way.
const MAX_GAPS: usize = 4096;
/// An overtaken message is waited for until this long after the newer one's expiry, since its own
/// expiry may be longer.
const GAP_PATIENCE: Span = Span::secs(1);

#[derive(Default)]
pub struct Incoming {
    pub mode: Mode,
    /// The sequence number below which all messages are done with, but for the `gaps`.
    next: i64,
    /// The runs of overtaken messages that may still come, by their first numbers. Each has the number
    /// after its last, and when it is given up.
    gaps: BTreeMap<i64, (i64, Time)>,
    partial: BTreeMap<i64, Partial>,
    partial_cost: usize,
    /// When the peer sent the last message that we are done with, on its own clock.
    last_sent: Option<Time>,
    /// How many messages we have refused.
    pub refused: u32,
}

#[derive(Default)]
struct Partial {
    pieces: BTreeMap<u16, Vec<u8>>,
    bytes: usize,
}

impl Incoming {
    pub fn new(mode: Mode) -> Self {
        Self { mode, ..Self::default() }
    }

    /// Whether the piece's message can still be passed on.
    pub fn is_new(&self, piece: &Piece<'_>) -> bool {
        let sequence = self.sequence(piece);
        sequence >= self.next || self.gap_of(sequence).is_some()
    }

    /// Is done with the piece's message, which was `sent` on the peer's clock and `expires` on ours.
    /// Returns the mean time between the peer's messages since the last that we were done with, if there
    /// was one and this is newer.
    pub fn finish(
        &mut self,
        piece: &Piece<'_>,
        (sent, expires): (Time, Time),
        counts: &mut Counts,
    ) -> Option<Span> {
        let sequence = self.sequence(piece);
        self.take_partial(sequence);
        if let Some((first, (end, until))) = self.gap_of(sequence) {
            self.gaps.remove(&first);
            let rest = [(first, sequence), (sequence + 1, end)].into_iter();
            self.gaps.extend(rest.filter(|(a, b)| a < b).map(|(a, b)| (a, (b, until))));
            self.give_up(Time::LONG_AGO, counts);
            return None;
        }
        let skipped = sequence - self.next;
        if skipped > 0 {
            let until =
                if self.mode == Mode::All { expires + GAP_PATIENCE } else { Time::LONG_AGO };
            self.gaps.insert(self.next, (sequence, until));
        }
        self.next = sequence + 1;
        self.give_up(Time::LONG_AGO, counts);
        Some((sent - self.last_sent.replace(sent)?) * (1.0 / (skipped + 1) as f64))
    }

    pub fn has_gaps(&self) -> bool {
        !self.gaps.is_empty()
    }

    /// Counts the overtaken messages as lost that are no longer waited for.
    pub fn give_up(&mut self, now: Time, counts: &mut Counts) {
        while let Some((&first, &(end, until))) = self.gaps.first_key_value()
            && (now >= until || self.gaps.len() > MAX_GAPS)
        {
            self.gaps.pop_first();
            counts.lost += (end - first) as u64;
            while let Some((&sequence, _)) = self.partial.range(..end).next() {
                self.take_partial(sequence);
            }
        }
    }

    pub fn count_refusal(&mut self, refusal: Refusal, counts: &mut Counts) {
        if refusal == Refusal::Expired {
            return counts.expired += 1;
        }
        (counts.refused, self.refused) = (counts.refused + 1, self.refused.wrapping_add(1));
    }

    /// Returns the message if this piece completes it.
    pub fn add(&mut self, piece: &Piece<'_>) -> Option<Arc<[u8]>> {
        let sequence = self.sequence(piece);
        let partial = self.partial.entry(sequence).or_default();
        partial.pieces.entry(piece.index).or_insert_with(|| {
            partial.bytes += piece.bytes.len();
            self.partial_cost += piece.bytes.len() + PIECE_COST;
            piece.bytes.into()
        });
        let too_large = partial.bytes > MAX_STAMPED_BYTES;
        if too_large || partial.pieces.len() >= piece.count.into() {
            let pieces = self.take_partial(sequence).filter(|_| !too_large)?.pieces;
            return Some(pieces.into_values().flatten().collect());
        }
        while self.partial_cost > MAX_PARTIAL_BYTES {
            self.take_partial(*self.partial.keys().next()?);
        }
        None
    }

    fn take_partial(&mut self, sequence: i64) -> Option<Partial> {
        let partial = self.partial.remove(&sequence)?;
        self.partial_cost -= partial.bytes + partial.pieces.len() * PIECE_COST;
        Some(partial)
    }

    fn gap_of(&self, sequence: i64) -> Option<(i64, (i64, Time))> {
        let (first, gap) = self.gaps.range(..=sequence).next_back()?;
        (sequence < gap.0).then_some((*first, *gap))
    }

    fn sequence(&self, piece: &Piece<'_>) -> i64 {
        unwrap32(piece.sequence, self.next)
    }
}
