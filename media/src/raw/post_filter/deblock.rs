//! A deblocking and deringing post-filter for MPEG-4 and H.263, which have no filter of their own.
//!
//! Each pixel is pulled towards its eight neighbours within two pixels along its row and column. As
//! in AV1's CDEF, a neighbour pulls less once it differs by more than quantization could explain,
//! so real edges stay sharp. The weights and the strength were fitted on three real clips and a
//! test card.

use nowcam_common::units::Size;

use crate::Picture;

const BLOCK: usize = 8;
const REACH: usize = 2;
/// Each neighbour's weight, in units of 1/32. An adjacent pixel across a block edge counts twice.
const WEIGHT: i16 = 3;
/// The filter's strength at quantizer 0, and its increase for each quantizer step. The strength is
/// the maximum difference, in pixel values, that one neighbour can contribute.
const STRENGTH: (f64, f64) = (4.0, 0.9);
/// A pixel sums up to ten contributions (eight neighbours, two of them doubled). At this strength
/// the sum still fits in a byte, so a SIMD register can process sixteen pixels at once.
const MAX_STRENGTH: f64 = 24.0;

/// Returns a filtered copy of the picture. The outermost two rows and columns are unchanged.
pub fn deblock(picture: &Picture, quantizer: f64) -> Picture {
    let strength = (STRENGTH.0 + STRENGTH.1 * quantizer).min(MAX_STRENGTH) as u8;
    let mut smooth = picture.clone();
    for ((from, size), (to, _)) in picture.planes().into_iter().zip(smooth.planes_mut()) {
        smooth_plane(from, to, size, strength);
    }
    smooth
}

fn smooth_plane(from: &[u8], to: &mut [u8], Size { width, height }: Size, strength: u8) {
    let mask = |place: usize, edge: usize| if place % BLOCK == edge { u8::MAX } else { 0 };
    let length = width.saturating_sub(2 * REACH);
    let columns = |edge| (REACH..REACH + length).map(|x| mask(x, edge)).collect::<Vec<_>>();
    let (firsts, lasts) = (columns(0), columns(BLOCK - 1));
    let (firsts, lasts) = (&firsts[..length], &lasts[..length]);
    for y in REACH..height.saturating_sub(REACH) {
        let start = y * width + REACH;
        let run = |start: usize| &from[start..][..length];
        let (own, out) = (run(start), &mut to[start..][..length]);
        let (left, right, up, down) =
            (run(start - 1), run(start + 1), run(start - width), run(start + width));
        let (far_left, far_right) = (run(start - 2), run(start + 2));
        let (far_up, far_down) = (run(start - 2 * width), run(start + 2 * width));
        let (top, bottom) = (mask(y, 0), mask(y, BLOCK - 1));
        for x in 0..length {
            let (mut raise, mut lower) = (0u8, 0u8);
            let mut pull = |neighbour: u8, across_edge: u8| {
                let (above, below) =
                    (neighbour.saturating_sub(own[x]), own[x].saturating_sub(neighbour));
                let most = strength.saturating_sub((above | below) / 2);
                let (above, below) = (above.min(most), below.min(most));
                raise = raise.wrapping_add(above).wrapping_add(above & across_edge);
                lower = lower.wrapping_add(below).wrapping_add(below & across_edge);
            };
            pull(left[x], firsts[x]);
            pull(right[x], lasts[x]);
            pull(up[x], top);
            pull(down[x], bottom);
            pull(far_left[x], 0);
            pull(far_right[x], 0);
            pull(far_up[x], 0);
            pull(far_down[x], 0);
            let change = (WEIGHT * (i16::from(raise) - i16::from(lower)) + 16) >> 5;
            out[x] = own[x].wrapping_add(change as u8);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The six filtered pixels around a block edge at which the luma steps from 100 to `to`.
    fn around_step(to: u8) -> Vec<u8> {
        let mut picture = Picture::black(Size::new(32, 16));
        picture.fill(0, 0, Size::new(16, 16), [100, 128, 128]);
        picture.fill(16, 0, Size::new(16, 16), [to, 128, 128]);
        deblock(&picture, 10.0).luma()[8 * 32 + 13..][..6].to_vec()
    }

    #[test]
    fn a_small_step_is_smoothed_and_a_real_edge_is_kept() {
        assert_eq!(around_step(108), [100, 101, 102, 106, 107, 108]);
        assert_eq!(around_step(160), [100, 100, 100, 160, 160, 160]);
    }
}
