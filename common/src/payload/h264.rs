//! H.264 (RFC 6184) in non-interleaved mode, and in single NAL unit mode. Frames are in Annex B form.

use super::{Part, start_codes};

pub(super) const START_CODE: [u8; 4] = [0, 0, 0, 1];
pub(super) const SLICE: u8 = 1;
pub(super) const IDR: u8 = 5;
const SEI: u8 = 6;
pub(super) const SPS: u8 = 7;
pub(super) const PPS: u8 = 8;
const DELIMITER: u8 = 9;
const STAP_A: u8 = 24;
const FU_A: u8 = 28;
pub(super) const FU_BYTES: usize = 2;
const FU_START: u8 = 0x80;
const FU_END: u8 = 0x40;
const TYPE_MASK: u8 = 0x1f;
const IMPORTANCE_MASK: u8 = 0x60;

pub fn packetize(frame: &[u8], limit: usize) -> Vec<Vec<u8>> {
    let mut payloads = Vec::new();
    let mut group: Vec<&[u8]> = Vec::new();
    for unit in sent_units(frame) {
        let aggregated: usize = group.iter().chain([&unit]).map(|unit| 2 + unit.len()).sum();
        if 1 + aggregated > limit {
            payloads.extend(aggregate(&std::mem::take(&mut group)));
        }
        if unit.len() <= limit {
            group.push(unit);
        } else {
            payloads.extend(fragment(unit, limit));
        }
    }
    payloads.extend(aggregate(&group));
    payloads
}

/// The payloads in single NAL unit mode. The encoder must have made each slice fit a packet.
pub fn packetize_singly(frame: &[u8]) -> Vec<Vec<u8>> {
    sent_units(frame).map(Vec::from).collect()
}

pub fn is_key(frame: &[u8]) -> bool {
    units(frame).any(|unit| kind(unit) == IDR)
}

/// Whether one of the frame's SEI messages is a recovery point (H.264 section D.1.8).
pub fn is_recovery_point(frame: &[u8]) -> bool {
    const RECOVERY_POINT: usize = 6;
    /// Reads an SEI message's type or length. Each is coded as a sum of bytes, of which the last is
    /// the first one below 255.
    fn number(bytes: &mut &[u8]) -> Option<usize> {
        let last = bytes.iter().position(|byte| *byte < 255)?;
        let value = 255 * last + usize::from(bytes[last]);
        *bytes = &bytes[last + 1..];
        Some(value)
    }
    units(frame).filter(|unit| kind(unit) == SEI).any(|unit| {
        let is_escape = |at: usize| unit[..=at].ends_with(&[0, 0, 3]);
        let plain: Vec<u8> =
            (1..unit.len()).filter(|at| !is_escape(*at)).map(|at| unit[at]).collect();
        let mut rest = plain.as_slice();
        let mut types = std::iter::from_fn(|| {
            let (kind, length) = (number(&mut rest)?, number(&mut rest)?);
            rest = rest.get(length..)?;
            Some(kind)
        });
        types.any(|kind| kind == RECOVERY_POINT)
    })
}

pub fn has_both_sets(frame: &[u8]) -> bool {
    [SPS, PPS].iter().all(|set| units(frame).any(|unit| kind(unit) == *set))
}

/// Classifies a payload for finding frame boundaries. A PPS or an SEI may also come between or
/// after a picture's slices, so neither counts as the start of a frame.
pub fn part(payload: &[u8]) -> Part {
    let of = |kind: u8, start: Option<&u8>| {
        let picture = (SLICE..=IDR).contains(&kind);
        // A slice begins with `first_mb_in_slice`, in Exp-Golomb code. A leading 1 bit means zero,
        // and so marks the picture's first slice.
        let opens = start.is_some_and(|first| {
            matches!(kind, SPS | DELIMITER) || matches!(kind, SLICE | IDR) && first & 0x80 != 0
        });
        Part { opens, picture, cut: false }
    };
    match payload {
        [head, flags, data @ ..] if head & TYPE_MASK == FU_A => {
            let start = data.first().filter(|_| flags & FU_START != 0);
            Part { cut: flags & FU_END == 0, ..of(flags & TYPE_MASK, start) }
        }
        [head, ..] if head & TYPE_MASK == STAP_A => {
            let parts = aggregated(payload).filter(|unit| !unit.is_empty());
            parts.map(|unit| of(kind(unit), unit.get(1))).fold(Part::default(), |so_far, next| {
                Part {
                    opens: so_far.opens || next.opens && !so_far.picture,
                    picture: so_far.picture || next.picture,
                    cut: false,
                }
            })
        }
        [head, rest @ ..] => of(head & TYPE_MASK, rest.first()),
        [] => Part::default(),
    }
}

/// The frame's SPS and PPS units in Annex B form. The result is empty if the frame has no SPS,
/// since a PPS is of no use without one.
pub fn headers(frame: &[u8]) -> Vec<u8> {
    if !units(frame).any(|unit| kind(unit) == SPS) {
        return Vec::new();
    }
    let sets = units(frame).filter(|unit| matches!(kind(unit), SPS | PPS));
    sets.flat_map(|unit| [&START_CODE, unit].concat()).collect()
}

pub fn join(payloads: &[Option<&[u8]>]) -> Vec<u8> {
    let mut frame = Vec::new();
    let mut emit = |unit: &[u8]| frame.extend([&START_CODE, unit].concat());
    let mut partial: Option<Vec<u8>> = None;
    for payload in payloads {
        let so_far = partial.take();
        match payload.unwrap_or_default() {
            [head, flags, data @ ..] if head & TYPE_MASK == FU_A => {
                let first = vec![head & !TYPE_MASK | flags & TYPE_MASK];
                partial = if flags & FU_START != 0 { Some(first) } else { so_far };
                if let Some(unit) = &mut partial {
                    unit.extend(data);
                }
                if let Some(unit) = partial.take_if(|_| flags & FU_END != 0) {
                    emit(&unit);
                }
            }
            all @ [head, ..] if head & TYPE_MASK == STAP_A => aggregated(all).for_each(&mut emit),
            unit @ [head, ..] if (1..STAP_A).contains(&(head & TYPE_MASK)) => emit(unit),
            _ => {}
        }
    }
    frame
}

/// SEI units are dropped, since x264's only SEI holds its version and settings.
pub(super) fn sent_units(frame: &[u8]) -> impl Iterator<Item = &[u8]> {
    units(frame).filter(|unit| kind(unit) != SEI)
}

/// The units in a STAP-A.
fn aggregated(payload: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = payload.get(1..).unwrap_or_default();
    std::iter::from_fn(move || {
        let (length, later) = rest.split_first_chunk()?;
        let unit;
        (unit, rest) = later.split_at_checked(u16::from_be_bytes(*length).into())?;
        Some(unit)
    })
}

fn aggregate(units: &[&[u8]]) -> Option<Vec<u8>> {
    if let [unit] = units {
        return Some(unit.to_vec());
    }
    let mut payload = vec![units.iter().map(|unit| unit[0] & IMPORTANCE_MASK).max()? | STAP_A];
    for unit in units {
        payload.extend((unit.len() as u16).to_be_bytes());
        payload.extend(*unit);
    }
    Some(payload)
}

fn fragment(unit: &[u8], limit: usize) -> impl Iterator<Item = Vec<u8>> {
    // Parity is as long as a frame's longest packet, so pieces of one length make it the shortest.
    let body = &unit[1..];
    let pieces = body.chunks(body.len().div_ceil(body.len().div_ceil(limit - FU_BYTES)));
    let last = pieces.len() - 1;
    pieces.enumerate().map(move |(index, it)| fragment_of(unit[0], it, (index == 0, index == last)))
}

/// An FU-A payload with a piece of the unit that has this header.
pub(super) fn fragment_of(head: u8, piece: &[u8], (is_first, is_last): (bool, bool)) -> Vec<u8> {
    let ends = (u8::from(is_first) * FU_START) | (u8::from(is_last) * FU_END);
    [&[head & !TYPE_MASK | FU_A, ends | head & TYPE_MASK], piece].concat()
}

/// The NAL units of a frame, none of them empty.
pub fn units(frame: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut starts = start_codes(frame, |third| third == 1).peekable();
    std::iter::from_fn(move || {
        let unit = &frame[starts.next()? + 3..starts.peek().copied().unwrap_or(frame.len())];
        Some(&unit[..unit.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)])
    })
    .filter(|unit| !unit.is_empty())
}

pub(super) fn kind(unit: &[u8]) -> u8 {
    unit[0] & TYPE_MASK
}
