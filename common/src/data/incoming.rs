//! One channel's messages on their way in. Each is passed on at most once, and never after a newer one.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::message::MAX_MESSAGE_BYTES;
use super::wire::Piece;
use crate::wrap::unwrap32;

/// How many large messages may wait for their missing pieces. The oldest gives way.
const MAX_PARTIAL: usize = 8;

#[derive(Default)]
pub struct Incoming {
    /// The sequence number below which all messages are done with.
    next: i64,
    partial: BTreeMap<i64, Partial>,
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

    /// Gives up on the piece's message, and on all older ones.
    pub fn pass_over(&mut self, piece: &Piece<'_>) {
        self.next = self.sequence(piece) + 1;
        self.partial = self.partial.split_off(&self.next);
    }

    /// Returns the message if this piece completes it.
    pub fn add(&mut self, piece: &Piece<'_>) -> Option<Arc<[u8]>> {
        let partial = self.partial.entry(self.sequence(piece)).or_default();
        partial.pieces.entry(piece.index).or_insert_with(|| {
            partial.bytes += piece.bytes.len();
            piece.bytes.into()
        });
        let too_large = partial.bytes > MAX_MESSAGE_BYTES;
        if too_large || partial.pieces.len() >= piece.count.into() {
            let message = partial.pieces.values().flatten().copied().collect();
            self.pass_over(piece);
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
