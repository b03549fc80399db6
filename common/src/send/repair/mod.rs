//! Repairs lost video: first by parity, which is forward error correction (FEC), then by
//! retransmission while there is time, and otherwise by a frame that does without what was lost.
//!
//! Per-packet arrival feedback tells the sender all that the receiver knows, so the sender decides
//! what to resend. Our own receiver sends no NACKs.

mod loss_model;

use std::collections::VecDeque;

use crate::repair::{MAX_BLOCK_PACKETS, Parity, RESEND_WINDOW};
use crate::rtp::{self, Packet};
use crate::transport::{PacketOutcome, PacketStatus, Purpose};
use crate::units::{Span, Time};
pub use loss_model::LossModel;

/// Above this RTT there is no time for a second try, so each lost packet is resent twice at once.
const LONG_RTT: Span = Span::ms(60);
const KEPT: Span = Span::secs(2);
/// A NACK for a packet that was resent this recently is ignored as a duplicate.
const NACK_SPACING: Span = Span::ms(20);

pub struct Repair {
    blocks: VecDeque<Block>,
    /// The sequence number of the newest frame that needs no lost packet before it, such as a key frame.
    needed_from: i64,
    /// The first packet from there on that the receiver is not known to have.
    unconfirmed: i64,
    /// The newest frame that the receiver is known to have, with all that it depends on.
    pub reference: Option<Reference>,
}

#[derive(Clone, Copy, Debug)]
pub struct Reference {
    pub captured: Time,
    /// The sequence number after its last packet.
    pub end: i64,
}

/// What to do about some losses.
#[derive(Default)]
pub struct RepairActions {
    pub resend: Vec<(i64, Packet)>,
    /// Some packet can no longer arrive in time.
    pub has_failed: bool,
}

/// Consecutive packets of one frame, and their parity.
struct Block {
    first: i64,
    captured: Time,
    made: Time,
    packets: Vec<Kept>,
    /// More packets may join it, and it has no parity yet.
    is_open: bool,
    /// The number of the block's parity packets that are not known to be lost.
    parity: usize,
    parity_arrived: usize,
}

struct Kept {
    packet: Packet,
    /// The number of transmissions of this packet that are not known to be lost.
    copies: usize,
    has_arrived: bool,
    resent: Time,
}

impl Repair {
    pub fn new() -> Self {
        Self {
            blocks: VecDeque::new(),
            needed_from: i64::MIN,
            unconfirmed: i64::MIN,
            reference: None,
        }
    }

    /// The frame that starts here depends on nothing but `reference`.
    pub fn start_afresh(&mut self, first: i64, reference: Option<Reference>) {
        (self.needed_from, self.unconfirmed, self.reference) = (first, first, reference);
    }

    /// Keeps the next of a frame's packets, and returns them in the order of sending. Each block that they
    /// complete is followed by so much parity as `parity_for` gives for its length.
    pub fn protect(
        &mut self,
        now: Time,
        (first, captured): (i64, Time),
        packets: Vec<Packet>,
        parity_for: impl Fn(usize) -> usize,
    ) -> Vec<(Purpose, Packet)> {
        while self.blocks.front().is_some_and(|block| now - block.made > KEPT) {
            self.blocks.pop_front();
        }
        let goes_on = |block: &&Block| block.is_open && block.captured == captured;
        let count =
            packets.len() + self.blocks.back().filter(goes_on).map_or(0, |it| it.packets.len());
        // Once the frame's end is known, its remaining blocks can be of one length.
        let block_length = match packets.last().is_some_and(|it| it.marker) {
            true => count.div_ceil(count.div_ceil(MAX_BLOCK_PACKETS)),
            false => MAX_BLOCK_PACKETS,
        };
        let mut out = Vec::new();
        for (sequence, packet) in (first..).zip(packets) {
            if self.blocks.back().filter(goes_on).is_none_or(|it| it.end() != sequence) {
                self.blocks.push_back(Block::new(now, sequence, captured));
            }
            let block = self.blocks.back_mut().expect("there is an open block");
            block.is_open = !packet.marker && block.packets.len() + 1 < block_length;
            out.push((Purpose::Batched(sequence), packet.clone()));
            block.packets.push(Kept {
                packet,
                copies: 1,
                has_arrived: false,
                resent: Time::LONG_AGO,
            });
            if !block.is_open {
                out.extend(block.add_parity(parity_for(block.packets.len())));
            }
        }
        out
    }

    /// A packet that has waited for a gap is leaving. The time for its block's repair runs from now.
    pub fn on_late_departure(&mut self, now: Time, sequence: i64) {
        self.block_of(sequence).into_iter().for_each(|index| self.blocks[index].made = now);
    }

    /// Decides how to repair the reported losses.
    pub fn on_outcomes<'a>(
        &mut self,
        now: Time,
        outcomes: impl Iterator<Item = &'a PacketOutcome>,
        rtt: Span,
    ) -> RepairActions {
        let mut actions = RepairActions::default();
        let mut touched = Vec::new();
        for outcome in outcomes {
            let change = match outcome.status {
                PacketStatus::Lost => -1,
                PacketStatus::Found => 1,
                _ => 0,
            };
            let (Purpose::Batched(sequence)
            | Purpose::Resend(sequence)
            | Purpose::Copy(sequence)
            | Purpose::Parity(sequence)) = outcome.label.purpose
            else {
                continue;
            };
            if sequence < self.needed_from {
                continue;
            }
            let Some(index) = self.block_of(sequence) else {
                actions.has_failed |= change < 0;
                continue;
            };
            let block = &mut self.blocks[index];
            // A packet whose feedback was lost has most likely come. If not, the receiver asks for a key frame.
            let count = if let Purpose::Parity(_) = outcome.label.purpose {
                block.parity_arrived += usize::from(change >= 0);
                &mut block.parity
            } else {
                let kept = &mut block.packets[(sequence - block.first) as usize];
                kept.has_arrived |= change >= 0;
                &mut kept.copies
            };
            *count = count.saturating_add_signed(change);
            touched.extend((change != 0).then_some(index));
        }
        for index in touched {
            self.blocks[index].mend(now, rtt, &mut actions);
        }
        if actions.has_failed {
            actions.resend.clear();
        }
        self.confirm();
        actions
    }

    /// Returns the packet that a third-party receiver's NACK asks for, unless it is no longer kept
    /// or has just been resent.
    pub fn on_nack(&mut self, now: Time, sequence: i64) -> Option<Packet> {
        let index = self.block_of(sequence)?;
        let block = &mut self.blocks[index];
        let kept = &mut block.packets[(sequence - block.first) as usize];
        (now - kept.resent >= NACK_SPACING).then(|| {
            kept.resent = now;
            kept.packet.clone()
        })
    }

    /// Returns a kept packet, and counts one more copy of it as under way.
    pub fn copy(&mut self, sequence: i64) -> Option<&Packet> {
        let index = self.block_of(sequence)?;
        let block = &mut self.blocks[index];
        let kept = &mut block.packets[(sequence - block.first) as usize];
        kept.copies += 1;
        Some(&kept.packet)
    }

    pub fn kept_packets(&self) -> usize {
        self.blocks.iter().map(|block| block.packets.len()).sum()
    }

    /// Moves the reference on over the frames that have become whole.
    fn confirm(&mut self) {
        while let Some(block) = self.block_of(self.unconfirmed).map(|index| &self.blocks[index])
            && block.packets.iter().filter(|it| !it.has_arrived).count() <= block.parity_arrived
        {
            self.unconfirmed = block.end();
            if block.packets.last().is_some_and(|it| it.packet.marker) {
                self.reference =
                    Some(Reference { captured: block.captured, end: self.unconfirmed });
            }
        }
    }

    fn block_of(&self, sequence: i64) -> Option<usize> {
        let index = self.blocks.partition_point(|block| block.first <= sequence).checked_sub(1)?;
        (sequence < self.blocks[index].end()).then_some(index)
    }
}

impl Block {
    fn new(made: Time, first: i64, captured: Time) -> Self {
        Self {
            first,
            captured,
            made,
            packets: Vec::new(),
            is_open: true,
            parity: 0,
            parity_arrived: 0,
        }
    }

    /// The sequence number after its last packet.
    fn end(&self) -> i64 {
        self.first + self.packets.len() as i64
    }

    /// Returns this many parity packets for the block.
    fn add_parity(&mut self, count: usize) -> Vec<(Purpose, Packet)> {
        self.parity = count;
        if count == 0 {
            return Vec::new();
        }
        let whole = Vec::from_iter(self.packets.iter().map(|it| it.packet.to_bytes()));
        let (payload_type, timestamp) =
            (rtp::PARITY_PAYLOAD_TYPE, self.packets[0].packet.timestamp);
        let packet = |payload| Packet { payload_type, timestamp, payload, ..Packet::default() };
        let all = Parity::protect(self.first as u16, &whole, count);
        all.iter().map(|it| (Purpose::Parity(self.first), packet(it.to_payload()))).collect()
    }

    /// Resends as many packets as the parity cannot rebuild.
    fn mend(&mut self, now: Time, rtt: Span, actions: &mut RepairActions) {
        let missing = (self.first..).zip(&mut self.packets).filter(|(_, kept)| kept.copies == 0);
        for (sequence, kept) in missing.skip(self.parity) {
            if now - self.made > rtt + RESEND_WINDOW {
                actions.has_failed = true;
                return;
            }
            kept.copies = if rtt > LONG_RTT { 2 } else { 1 };
            actions
                .resend
                .extend(std::iter::repeat_n((sequence, kept.packet.clone()), kept.copies));
        }
    }
}
