//! Stands in for the H.264 frames that a decoder never gets: those that the sender has given up, and the first
//! try of a frame that it has encoded again. No later frame is predicted from them. But FFmpeg's decoder loses
//! count if such a gap covers the wrap of `frame_num`, and then drops the pictures after it.

use super::bits::{Reader, Writer};
use super::h264::{IDR, PPS, SLICE, SPS, START_CODE, kind, units};

/// A stream with a longer `frame_num` is not ours, and could ask for thousands of fillers at once.
const MAX_NUMBER_BITS: usize = 5;
/// The fillers have a picture parameter set of their own, without CABAC. x264's is number 0.
const FILLER_SET: u32 = 7;

#[derive(Debug, Default)]
pub struct GapFiller {
    sequence: Option<Sequence>,
    last_number: u32,
}

/// What a filler needs of the sequence parameter set (H.264 section 7.3.2.1.1).
#[derive(Clone, Copy, Debug)]
struct Sequence {
    id: u32,
    number_bits: usize,
    macroblocks: u32,
}

impl GapFiller {
    /// The frames to decode before this one. Each repeats the last picture.
    pub fn before(&mut self, frame: &[u8]) -> Vec<Vec<u8>> {
        for unit in units(frame) {
            match (kind(unit), self.sequence) {
                (SPS, _) => self.sequence = Sequence::parse(&unit[1..]),
                (IDR, _) => {
                    self.last_number = 0;
                    break;
                }
                (SLICE, Some(sequence)) => {
                    let Some(number) = sequence.number_of(&unit[1..]) else { break };
                    let (last, mask) = (
                        std::mem::replace(&mut self.last_number, number),
                        (1 << sequence.number_bits) - 1,
                    );
                    let missing = 1..number.wrapping_sub(last) & mask;
                    return missing.map(|it| sequence.filler((last + it) & mask)).collect();
                }
                _ => {}
            }
        }
        Vec::new()
    }
}

impl Sequence {
    /// `None` for what x264 does not write with our settings.
    fn parse(bytes: &[u8]) -> Option<Self> {
        let mut bits = Reader::new(bytes);
        let is_high = bits.read(24)? >> 16 >= 100;
        let id = bits.golomb().filter(|it| *it < 32)?;
        // 4:2:0 in 8 bits, with no scaling lists.
        (!is_high || bits.read(7)? == 0b010_1100).then_some(())?;
        let (number_bits, order_type) = (bits.golomb()? as usize + 4, bits.golomb()?);
        let (_references, _allows_gaps) = (bits.golomb()?, bits.flag()?);
        let macroblocks = (bits.golomb()? + 1).checked_mul(bits.golomb()? + 1)?;
        let fits = number_bits <= MAX_NUMBER_BITS && order_type == 2 && macroblocks <= 1 << 16;
        (fits && bits.flag()?).then_some(Self { id, number_bits, macroblocks })
    }

    /// Reads a slice's header up to its `frame_num` (section 7.3.3).
    fn number_of(self, slice: &[u8]) -> Option<u32> {
        let mut bits = Reader::new(slice);
        let (_first_macroblock, _type, _set) = (bits.golomb()?, bits.golomb()?, bits.golomb()?);
        bits.read(self.number_bits)
    }

    /// A parameter set (section 7.3.2.2), and a predicted frame in which every macroblock is skipped. Neither
    /// has the 22 zero bits in a row that would need an escape.
    fn filler(self, number: u32) -> Vec<u8> {
        let (mut set, mut slice) = (Writer::default(), Writer::default());
        [FILLER_SET, self.id].into_iter().for_each(|it| set.golomb(it));
        // CAVLC, one slice group, one reference, no weights, no offsets, and control of the loop filter.
        set.write(14, 0b00_1110_0011_1100);
        // It starts at macroblock 0, and all slices are predicted.
        [0, 5, FILLER_SET].into_iter().for_each(|it| slice.golomb(it));
        slice.write(self.number_bits, number);
        // The usual references, the sliding window, the set's QP, and no loop filter.
        slice.write(7, 0b000_1010);
        slice.golomb(self.macroblocks);
        let (set, slice) = (set.finish_unit(), slice.finish_unit());
        [&START_CODE[..], &[0x60 | PPS], &set, &START_CODE, &[0x40 | SLICE], &slice].concat()
    }
}
