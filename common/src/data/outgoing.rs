//! One channel's messages on their way out: which pieces go into the next packet, and which again.
//!
//! By default a message is never delivered after a newer one, so a retransmission that waits for a
//! round trip would mostly come too late. Small messages are therefore repeated blindly until they are
//! acknowledged: ahead of each newer message in its packet, and by a timer if none follows. The
//! pieces of a large message are sent again only when they are known to be lost. In the mode `all`,
//! so is a small message whose repeats were all lost.

use std::collections::VecDeque;
use std::sync::Arc;

use super::ledger::Counts;
use super::message::Mode;
use super::wire::{PIECE_HEADER_BYTES, Piece};
use crate::units::{Span, Time};

/// The limits of the messages that are kept. Beyond them the oldest is dropped.
const MAX_MESSAGES: usize = 16_384;
const MAX_BYTES: usize = 512_000;
/// How often a small message is sent while newer ones follow it, on a clean and on a lossy link.
const SENDS: (u32, u32) = (2, 10);
/// The same in the mode `all`, where a repeat after a round trip is still of use.
const SENDS_OF_ALL: (u32, u32) = (1, 2);
/// The wait for the first repeat when no newer message follows, on a clean and on a lossy link. On
/// a clean one it is longer than the interval of 50 commands a second, which then need no repeats.
const FIRST_REPEAT: (Span, Span) = (Span::ms(25), Span::ms(8));
/// The wait doubles up to this, or to a quarter of the message's life if that is longer.
const MAX_REPEAT_INTERVAL: Span = Span::ms(50);
/// After a message has expired before it was sent, the channel counts as flooded for this long.
const FLOOD_MEMORY: Span = Span::secs(5);

pub struct Outgoing {
    pub mode: Mode,
    /// The bytes that one packet has for pieces, with their headers.
    pub room: usize,
    messages: VecDeque<Queued>,
    bytes: usize,
    next_sequence: i64,
    /// When the small messages are repeated next, and the wait before that.
    repeat: Option<(Time, Span)>,
    flooded_until: Time,
    /// For fair queueing: the bytes that the channel has had.
    pub served: u64,
    /// No messages are taken until then, because the peer has nothing to give them to.
    pub paused_until: Time,
    /// The peer's latest count of the messages that it refused.
    pub refused: u32,
}

/// A message's sequence number, and the index of one of its pieces.
pub type PieceId = (i64, u16);

struct Queued {
    sequence: i64,
    data: Arc<[u8]>,
    queued: Time,
    expires: Time,
    pieces: u16,
    piece_bytes: usize,
    /// The pieces that have never been sent begin here.
    next_piece: u16,
    lost: Vec<u16>,
    unacknowledged: u16,
    sends: u32,
    /// How many of those were lost.
    losses: u32,
}

impl Outgoing {
    pub fn new(mode: Mode, room: usize) -> Self {
        Self {
            mode,
            room,
            messages: VecDeque::new(),
            bytes: 0,
            next_sequence: 0,
            repeat: None,
            flooded_until: Time::LONG_AGO,
            served: 0,
            paused_until: Time::LONG_AGO,
            refused: 0,
        }
    }

    pub fn push(&mut self, now: Time, data: Arc<[u8]>, expires: Time, counts: &mut Counts) {
        let piece_bytes = self.room - PIECE_HEADER_BYTES;
        let pieces = data.len().div_ceil(piece_bytes).max(1) as u16;
        self.bytes += data.len();
        self.messages.push_back(Queued {
            sequence: self.next_sequence,
            data,
            queued: now,
            expires,
            pieces,
            piece_bytes,
            next_piece: 0,
            lost: Vec::new(),
            unacknowledged: pieces,
            sends: 0,
            losses: 0,
        });
        self.next_sequence += 1;
        while self.messages.len() > MAX_MESSAGES || self.bytes > MAX_BYTES {
            // One that is under way is worth more than the oldest that waits.
            let waiting = self.first_unsent().filter(|index| index + 1 < self.messages.len());
            counts.dropped += u64::from(waiting.is_some());
            self.remove(waiting.unwrap_or(0));
        }
    }

    /// Drops the messages that have expired, and those that should give way to a newer one. Under a
    /// flood, each would otherwise wait so long that it expired on the way. A burst is no flood as long
    /// as all of it leaves in time.
    pub fn drop_stale(&mut self, now: Time, counts: &mut Counts) {
        while let Some(oldest) = self.messages.front().filter(|oldest| now >= oldest.expires) {
            if oldest.next_piece < oldest.pieces {
                counts.expired += 1;
                self.flooded_until = now + FLOOD_MEMORY;
            }
            self.remove(0);
        }
        while let Some(index) = self.first_unsent().filter(|index| index + 1 < self.messages.len())
        {
            let Queued { queued, expires, pieces, .. } = self.messages[index];
            let half_spent = now - queued > expires - now;
            if now >= self.flooded_until || !half_spent && pieces == 1 {
                break;
            }
            counts.dropped += 1;
            self.remove(index);
        }
    }

    /// When the channel next has something to send.
    pub fn deadline(&self) -> Time {
        if self.messages.iter().any(Queued::has_piece_to_send) {
            return Time::LONG_AGO;
        }
        let repeats = self.messages.iter().any(|message| self.is_small(message));
        self.repeat.filter(|_| repeats).map_or(Time::NEVER, |(at, _)| at)
    }

    /// Whether no more than two small messages wait.
    pub fn is_light(&self) -> bool {
        let waiting = self.first_unsent().map_or(0, |index| self.messages.len() - index);
        waiting <= 2 && self.messages.iter().rev().take(2).all(|it| self.is_small(it))
    }

    /// Chooses the pieces of the next packet, oldest first.
    pub fn choose(&mut self, now: Time, lossy: bool, counts: &mut Counts) -> Vec<PieceId> {
        let first = self.messages.iter().position(Queued::has_piece_to_send);
        if let Some(index) = first.filter(|index| !self.is_small(&self.messages[*index])) {
            let large = &mut self.messages[index];
            counts.sent += u64::from(large.next_piece == 0);
            let piece = large.lost.pop().unwrap_or_else(|| {
                large.next_piece += 1;
                large.next_piece - 1
            });
            return vec![(large.sequence, piece)];
        }
        let (boundary, mut room) = (first.unwrap_or(self.messages.len()), self.room);
        let mut fits = |index: &usize| {
            let message = &self.messages[*index];
            let left = room.checked_sub(PIECE_HEADER_BYTES + message.data.len());
            left.filter(|_| self.is_small(message)).inspect(|left| room = *left).is_some()
        };
        let fresh: Vec<_> = (boundary..self.messages.len()).take_while(&mut fits).collect();
        let sends = if self.mode == Mode::All { SENDS_OF_ALL } else { SENDS };
        let max_sends = match lossy {
            _ if fresh.is_empty() => u32::MAX,
            false => sends.0,
            true => sends.1,
        };
        let wanted = |index: &usize| {
            self.is_small(&self.messages[*index]) && self.messages[*index].sends < max_sends
        };
        let mut chosen: Vec<_> = (0..boundary).rev().filter(wanted).take_while(fits).collect();
        chosen.reverse();
        counts.sent +=
            fresh.iter().filter(|index| self.messages[**index].sends == 0).count() as u64;
        self.plan_repeat(now, lossy, !fresh.is_empty());
        let send = |index: usize| {
            let message = &mut self.messages[index];
            (message.next_piece, message.sends) = (1, message.sends + 1);
            message.lost.clear();
            (message.sequence, 0)
        };
        chosen.into_iter().chain(fresh).map(send).collect()
    }

    pub fn piece(&self, now: Time, (sequence, index): PieceId) -> Option<Piece<'_>> {
        let message = &self.messages[self.index_of(sequence)?];
        let mut parts = message.data.chunks(message.piece_bytes);
        Some(Piece {
            sequence: sequence as u32,
            life_ms: (message.expires - now).as_ms() as u16,
            index,
            count: message.pieces,
            bytes: parts.nth(index.into()).unwrap_or_default(),
        })
    }

    pub fn on_outcome(&mut self, (sequence, piece): PieceId, arrived: bool) {
        let Some(index) = self.index_of(sequence) else { return };
        let small = self.is_small(&self.messages[index]);
        let message = &mut self.messages[index];
        if !arrived {
            message.losses += 1;
            let is_missed = self.mode == Mode::All && message.losses >= message.sends;
            return message.lost.extend((!small || is_missed).then_some(piece));
        }
        message.unacknowledged -= 1;
        match (message.unacknowledged, self.mode) {
            (1.., _) => {}
            (0, Mode::All) => self.remove(index),
            // The peer has this message, and will take no older one.
            (0, _) => (0..=index).for_each(|_| self.remove(0)),
        }
    }

    fn plan_repeat(&mut self, now: Time, lossy: bool, after_fresh: bool) {
        let life = self.messages.back().map_or(Span::ZERO, |newest| newest.expires - newest.queued);
        let wait = match self.repeat.filter(|_| !after_fresh) {
            Some((_, wait)) => (wait * 2.0).min(MAX_REPEAT_INTERVAL.max(life * 0.25)),
            None if lossy => FIRST_REPEAT.1,
            None => FIRST_REPEAT.0.min(life * 0.4).max(FIRST_REPEAT.1),
        };
        self.repeat = Some((now + wait, wait));
    }

    /// Whether two such messages fit one packet.
    fn is_small(&self, message: &Queued) -> bool {
        message.pieces == 1 && 2 * (PIECE_HEADER_BYTES + message.data.len()) <= self.room
    }

    fn first_unsent(&self) -> Option<usize> {
        let index = self.messages.partition_point(|message| message.next_piece > 0);
        (index < self.messages.len()).then_some(index)
    }

    fn index_of(&self, sequence: i64) -> Option<usize> {
        self.messages.binary_search_by_key(&sequence, |message| message.sequence).ok()
    }

    fn remove(&mut self, index: usize) {
        self.bytes -= self.messages.remove(index).map_or(0, |message| message.data.len());
    }
}

impl Queued {
    fn has_piece_to_send(&self) -> bool {
        self.next_piece < self.pieces || !self.lost.is_empty()
    }
}
