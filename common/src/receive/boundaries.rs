//! Decides where one frame ends and the next begins.
//!
//! Our own sender's marker bits and timestamps are correct. A camera's may be missing, repeated or
//! set on headers, so for third-party streams the payload decides. Their marker bits are still
//! trusted once they have proved correct, because only a marker shows that a frame has ended before
//! the next frame begins.

use crate::payload::Part;
use crate::rtp::Packet;
use crate::units::Time;

/// How many frames must end at their marker bit before markers are trusted: `FIRST_PROOF` at the
/// start, and `LATER_PROOF` after a marker has been found in the middle of a picture.
const FIRST_PROOF: u32 = 3;
const LATER_PROOF: u32 = 600;

/// A packet that waits for the rest of its frame.
pub struct Held {
    pub came: Time,
    pub packet: Packet,
    /// The packet as it was sent, including any unknown header extensions. FEC is computed over
    /// these bytes.
    pub bytes: Vec<u8>,
    /// What the payload reveals about frame boundaries. `None` for a packet from our own sender.
    pub part: Option<Part>,
}

pub struct Boundaries {
    proof_needed: u32,
    /// The timestamp of the last frame, if it was taken to end at a marker.
    last_marked: Option<u32>,
}

impl Held {
    pub fn has_picture(&self) -> bool {
        self.part.is_none_or(|part| part.picture)
    }

    /// Whether it has a marker bit that its payload does not contradict.
    pub fn is_marked(&self) -> bool {
        self.packet.marker && !self.is_cut()
    }

    pub fn is_cut(&self) -> bool {
        self.part.is_some_and(|part| part.cut)
    }

    fn continues_picture(&self) -> bool {
        self.part.is_some_and(|part| part.picture && !part.opens)
    }
}

impl Default for Boundaries {
    fn default() -> Self {
        Self { proof_needed: FIRST_PROOF, last_marked: None }
    }
}

impl Boundaries {
    /// Whether `next` belongs to a different frame than `last`, which is the nearest earlier packet
    /// that has arrived. `has_picture` says whether the frame of `last` holds picture data so far.
    pub fn splits(last: &Held, next: &Held, has_picture: bool) -> bool {
        let (marked, restamped) =
            (last.is_marked(), last.packet.timestamp != next.packet.timestamp);
        let Some(part) = next.part else { return restamped };
        let gap = next.packet.sequence != last.packet.sequence.wrapping_add(1);
        if !has_picture {
            gap && restamped
        } else if part.picture && !gap {
            part.opens || marked && restamped
        } else {
            part.opens || marked || restamped
        }
    }

    /// Whether the frame is known to end with this packet.
    pub fn ends(&self, held: &Held, has_picture: bool) -> bool {
        held.is_marked() && has_picture && (held.part.is_none() || self.proof_needed == 0)
    }

    /// Updates the trust in marker bits from a finished frame. Returns whether the frame is really
    /// the rest of the previous one, which a false marker ended too early.
    pub fn learn(&mut self, frame: &[&Held]) -> bool {
        let (Some(first), Some(last)) = (frame.first(), frame.last()) else { return false };
        let is_rest = first.continues_picture() && self.last_marked == Some(first.packet.timestamp);
        let is_wrong = |pair: &[&Held]| {
            pair[0].is_marked() && pair[0].has_picture() && pair[1].continues_picture()
        };
        self.proof_needed = if is_rest || frame.windows(2).any(is_wrong) {
            LATER_PROOF
        } else {
            self.proof_needed.saturating_sub(last.is_marked().into())
        };
        self.last_marked = last.is_marked().then_some(last.packet.timestamp);
        is_rest
    }
}
