//! H.263+ (RFC 4629), and reading the older form (RFC 2190).

use super::bits::Reader;
use super::{Part, cut, decodable, start_codes};

const HEADER_BYTES: usize = 2;
/// The P bit: the payload begins at a start code, whose two zero bytes are left out.
const START: u8 = 0x04;
const HAS_VRC: u8 = 0x02;
/// A picture header with a custom size and clock, and the first slice header, take 123 bits.
const PICTURE_HEADER_BYTES: usize = 16;

#[derive(Debug, Default)]
pub struct Joiner {
    /// The headers of the last predicted picture and the last intra picture, in that order. One of
    /// them is substituted when a picture's own header is lost.
    picture_headers: [Vec<u8>; 2],
}

pub fn packetize(frame: &[u8], limit: usize) -> Vec<Vec<u8>> {
    let pieces = cut(frame, start_codes(frame, |third| third >= 0x80), limit - HEADER_BYTES);
    let with_header = |piece: &[u8]| match piece {
        [0, 0, 0x80..=0xff, ..] => [&[START, 0], &piece[2..]].concat(),
        _ => [&[0, 0], piece].concat(),
    };
    pieces.into_iter().map(with_header).collect()
}

/// Whether the frame is an intra picture, by its PTYPE or PLUSPTYPE (H.263 sections 5.1.3 and
/// 5.1.4). Returns `None` if it has no picture header.
pub fn is_key(frame: &[u8]) -> Option<bool> {
    let mut header = Reader::new(frame);
    header.read(22).filter(|code| *code == 0x20)?;
    header.skip(13);
    if header.read(3)? != 7 {
        return Some(!header.flag()?);
    }
    if header.read(3)? == 1 {
        header.skip(18);
    }
    Some(header.read(3)? == 0)
}

pub fn part(payload: &[u8]) -> Part {
    let opens = payload.first().is_some_and(|first| first & START != 0)
        && matches!(data_of(payload), [0x80..=0x83, ..]);
    Part { opens, picture: true, cut: false }
}

pub fn part_rfc2190(payload: &[u8]) -> Part {
    let opens = matches!(data_of_rfc2190(payload), [0, 0, 0x80..=0x83, ..]);
    Part { opens, picture: true, cut: false }
}

/// What follows the payload header and its optional fields.
fn data_of(payload: &[u8]) -> &[u8] {
    let [first, second, rest @ ..] = payload else { return &[] };
    let extra_header = usize::from(first & 1) << 5 | usize::from(second >> 3);
    rest.get(usize::from(first & HAS_VRC != 0) + extra_header..).unwrap_or_default()
}

fn data_of_rfc2190(payload: &[u8]) -> &[u8] {
    let header_bytes = payload.first().map_or(0, |first| [4, 4, 8, 12][usize::from(first >> 6)]);
    payload.get(header_bytes..).unwrap_or_default()
}

impl Joiner {
    pub fn join(&mut self, payloads: &[Option<&[u8]>], key: bool) -> Vec<u8> {
        let mut frame = Vec::new();
        for payload in
            decodable(payloads, |payload| payload.first().is_some_and(|b| b & START != 0))
        {
            let [first, _, ..] = payload else { continue };
            if first & START != 0 {
                frame.extend([0, 0]);
            }
            frame.extend(data_of(payload));
        }
        match is_key(&frame) {
            Some(key) => {
                let header = &frame[..frame.len().min(PICTURE_HEADER_BYTES)];
                self.picture_headers[usize::from(key)] = header.to_vec();
                frame
            }
            None if frame.is_empty() => frame,
            None => [self.picture_headers[usize::from(key)].as_slice(), &frame].concat(),
        }
    }
}

/// Joins RFC 2190 payloads. Consecutive packets may share a byte at their boundary (section 5.1).
pub fn join_rfc2190(payloads: &[Option<&[u8]>]) -> Vec<u8> {
    const MODE_B_OR_C: u8 = 0x80;
    let mut frame: Vec<u8> = Vec::new();
    let mut spare_bits = 0;
    for payload in
        decodable(payloads, |payload| payload.first().is_some_and(|b| b & MODE_B_OR_C == 0))
    {
        let Some(&first) = payload.first() else { continue };
        let (start_bits, end_bits) = (first >> 3 & 7, first & 7);
        let [head, rest @ ..] = data_of_rfc2190(payload) else { continue };
        let head = head & (0xff >> start_bits);
        match frame.last_mut() {
            Some(last) if start_bits + spare_bits == 8 => *last |= head,
            _ => frame.push(head),
        }
        frame.extend(rest);
        if let Some(last) = frame.last_mut() {
            *last &= 0xff << end_bits;
        }
        spare_bits = end_bits;
    }
    frame
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rfc_2190_packets_that_share_a_byte_are_merged() {
        let first = [0x03, 0, 0, 0, 0x11, 0b1010_1111];
        let second = [0x80 | 5 << 3, 0, 0, 0, 0, 0, 0, 0, 0b1111_1010, 0x22];
        assert_eq!(join_rfc2190(&[Some(&first), Some(&second)]), [0x11, 0b1010_1010, 0x22]);
    }
}
