//! H.264 for a peer of ours that decodes only whole frames. A frame's units are fragmented as if they were
//! one, so that no slice ends in a packet that is half empty. Its slices may come in any order.

use super::bits::Reader;
use super::h264::{FU_BYTES, IDR, SLICE, START_CODE, fragment_of, kind, sent_units, units};

/// Cuts one frame into payloads, and can begin with that before all its slices are there.
#[derive(Default)]
pub struct WholeFrame {
    joined: Vec<u8>,
    /// How much of that has been given out. The first byte, a unit's header, goes into each payload's header.
    given: usize,
    /// The first macroblock of each slice that has been added.
    slices: Vec<u32>,
}

impl WholeFrame {
    /// Takes units in Annex B form. A slice that has been added before is passed over.
    pub fn add(&mut self, annex_b: &[u8]) {
        let earlier = self.slices.len();
        for unit in sent_units(annex_b) {
            let place = first_macroblock(unit);
            if place.is_some_and(|it| self.slices[..earlier].contains(&it)) {
                continue;
            }
            if !self.joined.is_empty() {
                self.joined.extend(START_CODE);
            }
            self.joined.extend(unit);
            self.slices.extend(place);
        }
    }

    /// The payloads for what has been added so far, unless that is less than `least` bytes. One byte always
    /// stays for [`Self::finish`], whose last payload ends the unit.
    pub fn payloads_so_far(&mut self, least: usize, limit: usize) -> Vec<Vec<u8>> {
        let length = self.joined.len().saturating_sub(self.given.max(1) + 1);
        if length < least.max(1) {
            return Vec::new();
        }
        let count = length.div_ceil(limit - FU_BYTES);
        Vec::from_iter((0..count).map(|_| self.next_fragment(length / count)))
    }

    /// The fewest payloads that hold the rest. The last leaves room for a `trailer` of a few bytes. Parity is
    /// as long as a frame's longest packet, so they are all of one length with that.
    pub fn finish(mut self, limit: usize, trailer: usize) -> Vec<Vec<u8>> {
        let length =
            self.joined.len() - self.given + if trailer <= limit / 8 { trailer } else { 0 };
        if self.given == 0 && length <= limit {
            return Vec::from_iter(Some(self.joined).filter(|it| !it.is_empty()));
        }
        let each = length.div_ceil(length.div_ceil(limit - FU_BYTES));
        std::iter::from_fn(|| (self.given < self.joined.len()).then(|| self.next_fragment(each)))
            .collect()
    }

    fn next_fragment(&mut self, most: usize) -> Vec<u8> {
        let (is_first, start) = (self.given == 0, self.given.max(1));
        self.given = self.joined.len().min(start + most);
        let is_last = self.given == self.joined.len();
        fragment_of(self.joined[0], &self.joined[start..self.given], (is_first, is_last))
    }
}

/// Puts a frame's headers first, and then its slices from the top down, as decoders need them. All get the
/// long start code, so that the frame's length does not depend on the order in which they came.
pub fn in_order(frame: &[u8]) -> Vec<u8> {
    let mut all = Vec::from_iter(units(frame));
    all.sort_by_cached_key(|unit| first_macroblock(unit));
    all.into_iter().flat_map(|unit| [&START_CODE, unit]).collect::<Vec<_>>().concat()
}

/// `None` for a unit that is no slice. The number is too small to hold an emulation prevention byte.
fn first_macroblock(unit: &[u8]) -> Option<u32> {
    matches!(kind(unit), SLICE | IDR).then(|| Reader::new(&unit[1..]).golomb())?
}

#[cfg(test)]
mod tests {
    use super::super::bits::Writer;
    use super::super::h264::join;
    use super::*;

    const LIMIT: usize = 1000;

    fn slice(first_macroblock: u32, length: usize) -> Vec<u8> {
        let mut header = Writer::default();
        header.golomb(first_macroblock);
        [&START_CODE[..], &[0x41], &header.finish(), &vec![7; length]].concat()
    }

    fn joined(payloads: &[Vec<u8>]) -> Vec<u8> {
        assert!(payloads.iter().all(|it| it.len() <= LIMIT));
        in_order(&join(&Vec::from_iter(payloads.iter().map(|it| Some(&it[..])))))
    }

    #[test]
    fn a_frame_takes_no_more_packets_than_its_bytes_and_its_trailer_need() {
        let cases = [([300, 300], 1), ([490, 490], 2), ([1100, 1100], 3), ([100, 1800], 2)];
        for ([top, bottom], packets) in cases {
            let (frame, mut whole) =
                ([slice(0, top), slice(460, bottom)].concat(), WholeFrame::default());
            whole.add(&frame);
            let payloads = whole.finish(LIMIT, 30);
            assert_eq!(payloads.len(), packets);
            assert!(payloads[packets - 1].len() + 30 <= LIMIT);
            assert_eq!(joined(&payloads), frame);
        }
    }

    #[test]
    fn a_frame_has_the_same_bytes_whichever_slice_was_done_first() {
        // x264 gives only a frame's first slice the long start code.
        let (top, bottom) = (slice(0, 9), slice(460, 9)[1..].to_vec());
        let [one, other] = [[&top[..], &bottom], [&bottom, &top]].map(|it| in_order(&it.concat()));
        assert_eq!(one, other);
    }

    #[test]
    fn slices_that_are_added_early_and_out_of_order_come_out_once_and_in_order() {
        for length in (1..1200).step_by(7) {
            let slices = [0, 230, 460, 690].map(|it| slice(it, length));
            let (frame, mut whole, mut payloads) =
                (slices.concat(), WholeFrame::default(), Vec::new());
            for early in [2, 0] {
                whole.add(&slices[early]);
                payloads.extend(whole.payloads_so_far(500, LIMIT));
            }
            assert!(payloads.iter().all(|it| it.len() >= 500));
            assert_eq!(payloads.is_empty(), length < 246, "{length}");
            whole.add(&frame);
            payloads.extend(whole.finish(LIMIT, 0));
            assert_eq!(joined(&payloads), frame, "{length}");
        }
    }
}
