//! MPEG-4 Visual (RFC 6416), cut at video-packet boundaries.

use super::bits::{Reader, Writer};
use super::{Part, cut, decodable, start_codes};

const GROUP_OF_VOPS: u8 = 0xb3;
const VOP: u8 = 0xb6;
const LAYERS: std::ops::RangeInclusive<u8> = 0x20..=0x2f;

#[derive(Debug, Default)]
pub struct Joiner {
    /// The width of `vop_time_increment` in bits, from the last video object layer header.
    time_bits: Option<usize>,
}

pub fn packetize(frame: &[u8], limit: usize) -> Vec<Vec<u8>> {
    // A resync marker is 16 to 22 zero bits and a one, and starts on a byte. The headers before
    // the VOP may hold the same pattern.
    let vop = find(frame, |code| code == VOP).unwrap_or(0);
    let markers = start_codes(&frame[vop..], |third| third >= 2).map(|at| vop + at);
    cut(frame, markers, limit).into_iter().map(<[u8]>::to_vec).collect()
}

pub fn is_key(frame: &[u8]) -> bool {
    let coding_type = find(frame, |code| code == VOP).and_then(|at| frame.get(at + 4));
    coding_type.is_some_and(|byte| byte >> 6 == 0)
}

pub fn headers(frame: &[u8]) -> &[u8] {
    let end = find(frame, |code| code == GROUP_OF_VOPS || code == VOP).unwrap_or(frame.len());
    find(&frame[..end], |code| LAYERS.contains(&code)).map_or(&[], |_| &frame[..end])
}

pub fn part(payload: &[u8]) -> Part {
    const END_OF_SEQUENCE: u8 = 0xb1;
    let Some([code, ..]) = payload.strip_prefix(&[0, 0, 1]) else {
        return Part { picture: !payload.is_empty(), ..Part::default() };
    };
    let picture = find(payload, |code| code == VOP).is_some();
    Part { opens: picture || *code != END_OF_SEQUENCE, picture, cut: false }
}

impl Joiner {
    pub fn join(&mut self, payloads: &[Option<&[u8]>], key: bool) -> Vec<u8> {
        let restarts = |payload: &[u8]| matches!(payload, [0, 0, 1..=255, ..]);
        let frame = decodable(payloads, restarts).collect::<Vec<_>>().concat();
        self.time_bits = time_bits(headers(&frame)).or(self.time_bits);
        match (frame.as_slice(), self.time_bits) {
            (&[0, 0, marker @ 2..=255, ..], Some(time_bits)) => {
                [stand_in_header(time_bits, marker, key), frame].concat()
            }
            _ => frame,
        }
    }
}

/// Builds a VOP header to replace a lost one, so that the frame's other video packets still decode
/// (ISO/IEC 14496-2 section 6.2.5). Each of those packets carries its own quantizer.
fn stand_in_header(time_bits: usize, marker: u8, key: bool) -> Vec<u8> {
    let mut header = Writer::default();
    header.write(32, 0x100 | u32::from(VOP));
    header.write(2, u32::from(!key));
    header.write(2, 0b01); // no whole seconds; marker
    header.write(time_bits, 0);
    header.write(2, 0b11); // marker; vop_coded
    header.write(usize::from(!key), 0); // vop_rounding_type
    header.write(3, 0); // intra_dc_vlc_thr
    header.write(5, 8); // vop_quant
    if !key {
        // vop_fcode_forward can be derived from the length of the resync marker.
        header.write(3, marker.leading_zeros() + 1);
        header.write(1, 1); // one macroblock, not coded
    }
    header.write(1, 0); // stuffing
    header.finish()
}

/// Reads a video object layer header (section 6.2.3) as far as its time resolution.
fn time_bits(headers: &[u8]) -> Option<usize> {
    let mut layer = Reader::new(&headers[find(headers, |code| LAYERS.contains(&code))? + 4..]);
    layer.skip(9);
    if layer.flag()? {
        layer.skip(7); // version and priority
    }
    if layer.read(4)? == 15 {
        layer.skip(16); // extended aspect ratio
    }
    if layer.flag()? {
        layer.skip(3);
        if layer.flag()? {
            layer.skip(79); // VBV parameters
        }
    }
    layer.skip(3);
    let resolution = layer.read(16)?;
    Some(resolution.checked_sub(1)?.max(1).ilog2() as usize + 1)
}

fn find(bytes: &[u8], wanted: impl Fn(u8) -> bool) -> Option<usize> {
    start_codes(bytes, |third| third == 1).find(|at| bytes.get(at + 3).is_some_and(|c| wanted(*c)))
}
