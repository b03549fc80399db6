//! One channel's messages on their way in. Each is passed on at most once, and never after a newer one.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::message::{Counts, MAX_STAMPED_BYTES};
use super::wire::{Piece, Refusal};
use crate::units::{Span, Time};
use crate::wrap::unwrap32;

/// How many large messages may wait for their missing pieces. The oldest gives way.
const MAX_PARTIAL: usize = 8;

#[derive(Default)]
pub struct Incoming {
    /// The sequence number below which all messages are done with.
    next: i64,
    partial: BTreeMap<i64, Partial>,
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
    /// Whether the piece's message can still be passed on.
    pub fn is_new(&self, piece: &Piece<'_>) -> bool {
        self.sequence(piece) >= self.next
    }

    /// Is done with the piece's message, and gives up on all older ones. Returns the mean time between
    /// the peer's messages since the last that we were done with, if there was one.
    pub fn finish(&mut self, piece: &Piece<'_>, sent: Time, counts: &mut Counts) -> Option<Span> {
        let skipped = self.sequence(piece) - self.next;
        counts.lost += skipped as u64;
        self.next += skipped + 1;
        self.partial = self.partial.split_off(&self.next);
        Some((sent - self.last_sent.replace(sent)?) * (1.0 / (skipped + 1) as f64))
    }

    pub fn count_refusal(&mut self, refusal: Refusal, counts: &mut Counts) {
        if refusal == Refusal::Expired {
            return counts.expired += 1;
        }
        (counts.refused, self.refused) = (counts.refused + 1, self.refused.wrapping_add(1));
    }

    /// Returns the message if this piece completes it.
    pub fn add(&mut self, piece: &Piece<'_>) -> Option<Arc<[u8]>> {
        let partial = self.partial.entry(self.sequence(piece)).or_default();
        partial.pieces.entry(piece.index).or_insert_with(|| {
            partial.bytes += piece.bytes.len();
            piece.bytes.into()
        });
        let too_large = partial.bytes > MAX_STAMPED_BYTES;
        if too_large || partial.pieces.len() >= piece.count.into() {
            let message = partial.pieces.values().flatten().copied().collect();
            self.partial.remove(&self.sequence(piece));
            return (!too_large).then_some(message);
        }
        if self.partial.len() > MAX_PARTIAL {
            self.partial.pop_first();
        }
        None
    }

    fn sequence(&self, piece: &Piece<'_>) -> i64 {
        unwrap32(piece.sequence, self.next)
    }
}
