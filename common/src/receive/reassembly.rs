//! Puts video packets in order, recovers lost ones from parity (FEC), and groups them into frames.

use std::collections::BTreeMap;

use super::boundaries::{Boundaries, Held};
use crate::limits::{MAX_BUFFERED_PACKETS, MAX_FRAME_BYTES};
use crate::payload::VideoPayload;
use crate::repair::Parity;
use crate::rtp::Packet;
use crate::units::{Span, Time};

/// How long to wait for the end of a frame when nothing later has arrived either. The wait is long
/// because the frame may only be held up by a slow link.
const MAX_WAIT: Span = Span::secs(2);
/// A marker bit that is not yet trusted ends its frame if nothing follows for this long.
const MARKER_WAIT: Span = Span::ms(50);
const MAX_PARITY_BLOCKS: usize = 256;

pub struct Reassembly {
    payload: VideoPayload,
    boundaries: Boundaries,
    packets: BTreeMap<i64, Held>,
    bytes: usize,
    /// The sequence number of the first packet that has been neither delivered nor given up on.
    next: Option<i64>,
    /// All packets from `next` up to, but not including, this one have arrived, and none of them
    /// ends a frame.
    unbroken_to: i64,
    /// Whether the packets from `next` to `unbroken_to` hold any picture data.
    has_picture: bool,
    /// The FEC packets of each block, keyed by the block's first sequence number.
    parity: BTreeMap<i64, Vec<Parity>>,
    lost_before: bool,
    pub recovered: u64,
}

/// One frame's packets in order, with `None` wherever some are missing.
pub struct Assembled {
    pub packets: Vec<Option<Packet>>,
    /// The RTP timestamp of the picture data. A camera may give the headers a different one.
    pub timestamp: u32,
    /// When its first packet came.
    pub came: Time,
    /// Whole frames were lost between the last one and this.
    pub lost_before: bool,
}

impl Reassembly {
    pub fn new(payload: VideoPayload) -> Self {
        Self {
            payload,
            boundaries: Boundaries::default(),
            packets: BTreeMap::new(),
            bytes: 0,
            next: None,
            unbroken_to: 0,
            has_picture: false,
            parity: BTreeMap::new(),
            lost_before: false,
            recovered: 0,
        }
    }

    /// Adds a packet, which was parsed from `bytes`. Returns false for a duplicate or a packet that
    /// came too late.
    pub fn insert(&mut self, now: Time, number: i64, packet: Packet, bytes: Vec<u8>) -> bool {
        if self.next.is_some_and(|next| number < next) || self.packets.contains_key(&number) {
            return false;
        }
        // Reassembly starts at the first packet of a key frame. Without one, `pop` chooses the
        // start when its wait times out.
        if let Some(tag) = packet.tag.filter(|tag| tag.key && self.next.is_none()) {
            self.skip_to(number - i64::from(tag.index));
        }
        self.bytes += bytes.len();
        let part = packet.tag.is_none().then(|| self.payload.part(&packet.payload));
        self.packets.insert(number, Held { came: now, packet, bytes, part });
        if self.packets.len() > MAX_BUFFERED_PACKETS || self.bytes > 2 * MAX_FRAME_BYTES {
            self.skip_to(number + 1);
        }
        if let Some((&first, _)) = self.parity.range(..=number).next_back() {
            self.try_parity(now, first);
        }
        true
    }

    pub fn add_parity(&mut self, now: Time, first: i64, parity: Parity) {
        if self.next.is_some_and(|next| first < next) {
            return;
        }
        let shape = |parity: &Parity| (parity.packets, parity.shards, parity.shard.len());
        let block = self.parity.entry(first).or_default();
        if block.iter().all(|other| shape(other) == shape(&parity) && other.index != parity.index) {
            block.push(parity);
        }
        while self.parity.len() > MAX_PARITY_BLOCKS
            || self.parity.values().flatten().map(|it| it.shard.len()).sum::<usize>()
                > MAX_FRAME_BYTES
        {
            self.parity.pop_first();
        }
        self.try_parity(now, first);
    }

    /// Discards all packets before sequence number `number`, and stops waiting for them.
    pub fn skip_to(&mut self, number: i64) {
        if self.next.is_none_or(|next| next < number) {
            self.lost_before = true;
            self.take_before(number);
        }
    }

    /// The frame at `start` needs nothing from `needed` on. If all before that is done with, the packets in
    /// between are discarded, and do not count as a loss.
    pub fn resume(&mut self, needed: i64, start: i64) {
        if self.next.is_some_and(|next| (needed..start).contains(&next)) {
            self.take_before(start);
        }
    }

    /// Returns the next frame if it is complete, or if the wait for its missing packets is over.
    /// `patience` is the length of that wait.
    pub fn pop(&mut self, now: Time, patience: Span) -> Option<Assembled> {
        loop {
            if let Some(end) = self.whole_frame_end() {
                return Some(self.give_out(end));
            }
            let (end, _) = self.broken_frame(patience).filter(|(_, deadline)| now >= *deadline)?;
            let (&first, Held { packet, .. }) = self.packets.first_key_value()?;
            let start =
                packet.tag.map_or(self.next.unwrap_or(first), |tag| first - i64::from(tag.index));
            if self.next.is_some_and(|next| start <= next) {
                return Some(self.give_out(end));
            }
            self.skip_to(start);
        }
    }

    pub fn deadline(&self, patience: Span) -> Time {
        self.broken_frame(patience).map_or(Time::NEVER, |(_, deadline)| deadline)
    }

    /// Whether some packet waits behind a missing one.
    pub fn has_gap(&self) -> bool {
        let beyond =
            self.packets.last_key_value().is_some_and(|(last, _)| *last >= self.unbroken_to);
        beyond || !self.parity.is_empty()
    }

    pub fn waiting_packets(&self) -> usize {
        self.packets.len()
    }

    fn whole_frame_end(&mut self) -> Option<i64> {
        self.next?;
        loop {
            let held = self.packets.get(&self.unbroken_to)?;
            let last = self.packets.get(&(self.unbroken_to - 1));
            if last.is_some_and(|last| Boundaries::splits(last, held, self.has_picture)) {
                return Some(self.unbroken_to);
            }
            self.has_picture |= held.has_picture();
            if self.boundaries.ends(held, self.has_picture) {
                return Some(self.unbroken_to + 1);
            }
            self.unbroken_to += 1;
        }
    }

    /// Returns the sequence number after the first incomplete frame, and the deadline for
    /// delivering the frame as it is. The wait begins when its last packet, or a later one,
    /// arrives.
    fn broken_frame(&self, patience: Span) -> Option<(i64, Time)> {
        let from = self.next.map_or(i64::MIN, |_| self.unbroken_to);
        let (mut last, mut has_picture) =
            (self.packets.range(..from).next_back(), self.has_picture);
        for (number, held) in self.packets.range(from..) {
            if let Some((end, _)) = last.filter(|(_, it)| Boundaries::splits(it, held, has_picture))
            {
                return Some((end + 1, held.came + patience));
            }
            has_picture |= held.has_picture();
            if self.boundaries.ends(held, has_picture) {
                return Some((number + 1, held.came + patience));
            }
            last = Some((number, held));
        }
        let (number, last) = last?;
        let wait = if last.is_marked() && has_picture { MARKER_WAIT } else { MAX_WAIT };
        Some((number + 1, last.came + wait.max(patience)))
    }

    fn give_out(&mut self, end: i64) -> Assembled {
        let mut expected = self.next.unwrap_or(end);
        let taken = self.take_before(end);
        let frame: Vec<_> = taken.values().collect();
        // A camera that sets no markers is taken to have ended its frame when it falls silent.
        let seems_ended = |last: &&Held| {
            last.is_marked() || last.part.is_some() && !last.is_cut() && self.packets.is_empty()
        };
        let ended = self.packets.contains_key(&end) || frame.last().is_some_and(seems_ended);
        let stamped = frame.iter().find(|held| held.has_picture()).or(frame.first());
        let (timestamp, came) =
            stamped.map_or((0, Time::ZERO), |it| (it.packet.timestamp, it.came));
        let mut packets = Vec::from_iter(self.boundaries.learn(&frame).then_some(None));
        for (number, held) in taken {
            packets.extend((number != expected).then_some(None));
            packets.push(Some(held.packet));
            expected = number + 1;
        }
        packets.extend((!ended).then_some(None));
        packets.dedup_by(|one, other| one.is_none() && other.is_none());
        Assembled { packets, timestamp, came, lost_before: std::mem::take(&mut self.lost_before) }
    }

    fn take_before(&mut self, number: i64) -> BTreeMap<i64, Held> {
        (self.next, self.unbroken_to, self.has_picture) = (Some(number), number, false);
        self.parity = self.parity.split_off(&number);
        let later = self.packets.split_off(&number);
        let taken = std::mem::replace(&mut self.packets, later);
        self.bytes -= taken.values().map(|held| held.bytes.len()).sum::<usize>();
        taken
    }

    fn try_parity(&mut self, now: Time, first: i64) {
        let Some(parity) = self.parity.get(&first) else { return };
        let count = parity.first().map_or(0, |parity| usize::from(parity.packets));
        let present = self.packets.range(first..first + count as i64);
        let missing = count - present.clone().count();
        if missing > parity.len() {
            return;
        }
        let present = present.map(|(number, held)| ((number - first) as usize, held.bytes.clone()));
        let rebuilt = if missing == 0 {
            Vec::new()
        } else {
            Parity::recover(parity, &present.collect::<Vec<_>>()).unwrap_or_default()
        };
        self.parity.remove(&first);
        for bytes in rebuilt {
            let Some(packet) = Packet::parse(&bytes) else { continue };
            let place = packet.sequence.wrapping_sub(first as u16);
            if usize::from(place) < count
                && self.insert(now, first + i64::from(place), packet, bytes)
            {
                self.recovered += 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::codec::VideoCodec;
    use crate::rtp::FrameTag;

    use super::*;

    const PATIENCE: Span = Span::ms(10);

    /// Frames of three packets each, the first a key frame.
    fn packet(number: i64) -> Packet {
        let tag = Some(FrameTag { key_number: 1, key: number < 3, index: number as u16 % 3 });
        let (sequence, timestamp, marker) = (number as u16, number as u32 / 3, number % 3 == 2);
        Packet {
            sequence,
            timestamp,
            marker,
            tag,
            payload: vec![number as u8],
            ..Packet::default()
        }
    }

    fn frames(reassembly: &mut Reassembly, after: Span) -> String {
        let frames =
            std::iter::from_fn(|| reassembly.pop(Time::ZERO + after, PATIENCE)).map(|frame| {
                let packets = frame
                    .packets
                    .iter()
                    .map(|packet| packet.as_ref().map_or("_".into(), |it| it.sequence.to_string()));
                format!(
                    "{}{}",
                    if frame.lost_before { "!" } else { "" },
                    packets.collect::<Vec<_>>().join(",")
                )
            });
        frames.collect::<Vec<_>>().join(" ")
    }

    fn with(numbers: &[i64]) -> Reassembly {
        let mut reassembly = Reassembly::new(VideoPayload::Standard(VideoCodec::Mpeg4));
        for number in numbers {
            reassembly.insert(Time::ZERO, *number, packet(*number), packet(*number).to_bytes());
        }
        reassembly
    }

    #[test]
    fn reordered_and_repeated_packets_give_each_frame_once() {
        assert_eq!(frames(&mut with(&[4, 2, 0, 2, 5, 1, 3, 6]), Span::ZERO), "!0,1,2 3,4,5");
    }

    #[test]
    fn a_frame_with_a_hole_waits_and_is_then_given_out() {
        let mut reassembly = with(&[0, 1, 2, 3, 5, 7, 12, 13, 14]);
        assert_eq!(frames(&mut reassembly, Span::ms(9)), "!0,1,2");
        assert_eq!(reassembly.deadline(PATIENCE), Time::ZERO + PATIENCE);
        assert_eq!(frames(&mut reassembly, PATIENCE), "3,_,5 _,7,_ !12,13,14");
        assert!(!reassembly.insert(Time::ZERO, 4, packet(4), Vec::new()));
    }

    #[test]
    fn parity_fills_a_hole_at_once() {
        let mut reassembly = with(&[1]);
        for parity in Parity::protect(0, &[0, 1, 2].map(|number| packet(number).to_bytes()), 2) {
            reassembly.add_parity(Time::ZERO, 0, parity);
        }
        assert_eq!(frames(&mut reassembly, Span::ZERO), "!0,1,2");
        assert_eq!(reassembly.recovered, 2);
    }

    #[test]
    fn a_frame_that_never_ends_cannot_fill_memory() {
        let mut reassembly = with(&[]);
        for number in 0..3 * MAX_BUFFERED_PACKETS as i64 {
            reassembly.insert(Time::ZERO, number, packet(0), Vec::new());
            assert!(reassembly.pop(Time::ZERO, PATIENCE).is_none());
            assert!(reassembly.waiting_packets() <= MAX_BUFFERED_PACKETS);
        }
    }
}
