//! Decides where one frame ends and the next begins.
//!
//! Our own sender's marker bits and timestamps are right. A camera's may be missing, repeated or set
//! on headers, so there the payload decides. Its marker bits count once they have proved right,
//! since only they tell of a frame's end before the next frame begins.

use crate::payload::Part;
use crate::rtp::Packet;
use crate::units::Time;

/// So many frames must end at their marker before markers are believed: at first, and after a
/// marker has been found in the middle of a picture.
const FIRST_PROOF: u32 = 3;
const LATER_PROOF: u32 = 600;

/// A packet that waits for the rest of its frame.
pub struct Held {
    pub came: Time,
    pub packet: Packet,
    /// The packet as it was sent, with any extensions that we do not know. Parity covers these.
    pub bytes: Vec<u8>,
    /// `None` for a packet of our own sender.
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
    /// Whether `next` begins another frame than `last`, which is the packet before it or the last
    /// before a gap. `has_picture` is about the frame of `last`.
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

    /// Learns from a frame. Returns whether it is only the rest of the frame before it.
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
