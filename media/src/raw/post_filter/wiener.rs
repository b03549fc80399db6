//! A Wiener filter for decoded luma. The sender has both the source and what the decoder will make of it, so
//! it fits the weights that bring the second closest to the first, and sends them with each frame.
//!
//! As in H.266's adaptive loop filter, a weight applies to two opposite neighbours' differences from the
//! pixel, which are clipped. Each pair has one weight for a tight clip, which evens out ringing and leaves
//! edges alone, and one for a wide clip, which sharpens or softens.

use std::array::from_fn;

use multiversion::multiversion;
use nowcam_common::note::FilterWeights;
use nowcam_common::units::Size;

use crate::Picture;

const REACH: usize = 2;
/// One neighbour of each pair, as its row and column in the square around the pixel.
const NEIGHBOURS: [(usize, usize); 6] = [(2, 3), (3, 2), (3, 3), (3, 1), (2, 4), (4, 2)];
/// The limit on each neighbour's difference, and that on the sum of a pair's. On three real clips, limits
/// near these differ by a few hundredths of a dB.
const TIGHT_CLIP: i16 = 4;
const WIDE_CLIP: i16 = 64;
const TERMS: usize = 2 * NEIGHBOURS.len();
/// A weight is in units of 1/128.
const WEIGHT_BITS: u32 = 7;
/// The fit looks at so many runs of so many pixels in each frame. It is fetching the runs that takes its time.
const RUNS: usize = 256;
const RUN: usize = 8;
/// How much of the earlier frames' sums it keeps.
const MEMORY: f32 = 0.85;
/// The rounds of Gauss-Seidel for each frame. They start from the last frame's weights.
const ROUNDS: usize = 20;
/// It keeps the weights small where the picture says nothing about them, as a flat one does.
const DAMPING: f32 = 100.0;
/// A filter that removes less than this share of the squared error, which is 0.1 dB, is not worth its time.
const MIN_GAIN: f32 = 0.023;

/// The least-squares fit over the last few frames.
#[derive(Default)]
pub struct FilterFit {
    /// The sums of the products of each two terms. The coding error counts as one more term.
    sums: [[f32; TERMS + 1]; TERMS + 1],
    weights: [f32; TERMS],
    /// Where the next run begins.
    place: usize,
}

/// Filters the luma. The outermost two rows and columns are unchanged.
pub fn restore(picture: &mut Picture, FilterWeights(weights): FilterWeights) {
    let Size { width, height } = picture.size();
    let from = Vec::from_iter(picture.luma().iter().copied().map(i16::from));
    let (length, [(to, _), ..]) = (width.saturating_sub(2 * REACH), picture.planes_mut());
    let mut sums = vec![0; length];
    for y in (0..height.saturating_sub(2 * REACH)).filter(|_| length > 0) {
        let run = |(row, column)| &from[(y + row) * width + column..][..length];
        sums.fill(1 << (WEIGHT_BITS - 1));
        for (it, weights) in NEIGHBOURS.into_iter().zip(weights.as_chunks().0) {
            add_pair(&mut sums, [(REACH, REACH), it, opposite(it)].map(run), *weights);
        }
        for (pixel, sum) in to[(y + REACH) * width + REACH..].iter_mut().zip(&sums) {
            *pixel = i16::from(*pixel).wrapping_add(sum >> WEIGHT_BITS).clamp(0, 255) as u8;
        }
    }
}

/// The compiler turns this loop into SIMD code, which is ten times as quick. It does not do so with one loop
/// over all pairs. Only weights that no sender would fit can overflow a sum, and they spoil just one picture.
#[multiversion(targets("x86_64+avx2"))]
#[inline(never)]
fn add_pair(sums: &mut [i16], [own, one, other]: [&[i16]; 3], weights: [i8; 2]) {
    let [for_tight, for_wide] = weights.map(i16::from);
    for ((sum, own), (one, other)) in sums.iter_mut().zip(own).zip(one.iter().zip(other)) {
        let [tight, wide] = terms_of([*own, *one, *other]);
        *sum = sum.wrapping_add(tight.wrapping_mul(for_tight));
        *sum = sum.wrapping_add(wide.wrapping_mul(for_wide));
    }
}

impl FilterFit {
    /// Returns the weights for `decoded`, the rows of the luma that `source` has become, if they are worth using.
    pub fn weights_for(&mut self, source: &Picture, decoded: &[&[u8]]) -> Option<FilterWeights> {
        self.learn(source, decoded)?;
        let Self { sums, weights, .. } = self;
        let fitted = |row: &[f32], weights: &[f32]| -> f32 {
            row.iter().zip(weights).map(|(sum, weight)| sum * weight).sum()
        };
        for index in (0..TERMS).cycle().take(TERMS * ROUNDS) {
            let row = &sums[index];
            let miss = row[TERMS] - fitted(row, weights) - DAMPING * weights[index];
            weights[index] += miss / (row[index] + DAMPING);
        }
        let is_worth_it = fitted(&sums[TERMS], weights) > MIN_GAIN * sums[TERMS][TERMS];
        let unit = f32::from(1u8 << WEIGHT_BITS);
        is_worth_it.then(|| FilterWeights(weights.map(|it| (it * unit).round() as i8)))
    }

    /// `None` for a picture that is too small to filter.
    fn learn(&mut self, source: &Picture, decoded: &[&[u8]]) -> Option<()> {
        let Size { width, height } = source.size();
        let starts = Size::new(width.checked_sub(2 * REACH + RUN)?, height.checked_sub(2 * REACH)?);
        let mut terms = vec![[[0; RUN]; RUNS]; TERMS + 1];
        for run in 0..RUNS {
            // The step varies, so that the runs fall on no grid.
            let step = starts.pixels() / RUNS + run % 7;
            self.place = (self.place + step).checked_rem(starts.pixels())?;
            let (y, x) = (self.place / starts.width, self.place % starts.width);
            let pixels = |(row, column): (usize, usize)| run_of(&decoded[y + row][x + column..]);
            let own = pixels((REACH, REACH));
            let wanted = run_of(&source.luma()[(y + REACH) * width + x + REACH..]);
            terms[TERMS][run] = from_fn(|at| wanted[at] - own[at]);
            for (it, [tight, wide]) in NEIGHBOURS.into_iter().zip(terms.as_chunks_mut().0) {
                let (one, other) = (pixels(it), pixels(opposite(it)));
                for at in 0..RUN {
                    [tight[run][at], wide[run][at]] = terms_of([own[at], one[at], other[at]]);
                }
            }
        }
        for (row, column) in (0..=TERMS).flat_map(|row| (0..=row).map(move |it| (row, it))) {
            let products = terms[row].as_flattened().iter().zip(terms[column].as_flattened());
            let new = products.fold(0i32, |sum, (a, b)| sum.wrapping_add(*a as i32 * *b as i32));
            let sum = self.sums[row][column] * MEMORY + new as f32;
            (self.sums[row][column], self.sums[column][row]) = (sum, sum);
        }
        Some(())
    }
}

fn run_of(pixels: &[u8]) -> [i16; RUN] {
    let pixels = &pixels[..RUN];
    from_fn(|at| pixels[at].into())
}

fn opposite((row, column): (usize, usize)) -> (usize, usize) {
    (2 * REACH - row, 2 * REACH - column)
}

/// The two terms of a pixel and a pair of its neighbours.
#[inline(always)]
fn terms_of([own, one, other]: [i16; 3]) -> [i16; 2] {
    let (one, other) = (one.wrapping_sub(own), other.wrapping_sub(own));
    let tight = |difference: i16| difference.clamp(-TIGHT_CLIP, TIGHT_CLIP);
    [tight(one).wrapping_add(tight(other)), one.wrapping_add(other).clamp(-WIDE_CLIP, WIDE_CLIP)]
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: Size = Size::new(96, 64);

    /// Waves, with noise of up to this many levels either way.
    fn waves(noise: usize) -> Picture {
        let mut picture = Picture::black(SIZE);
        for (index, luma) in picture.planes_mut()[0].0.iter_mut().enumerate() {
            let (x, y) = ((index % SIZE.width) as f64, (index / SIZE.width) as f64);
            let random = (index * index * 7919) % 10_007 % (2 * noise + 1);
            *luma = (120.0 + 50.0 * (x / 9.0).sin() * (y / 7.0).cos()) as u8 + random as u8;
            *luma -= noise as u8;
        }
        picture
    }

    fn fitted(source: &Picture, decoded: &Picture) -> Option<FilterWeights> {
        let rows = Vec::from_iter(decoded.luma().chunks(decoded.size().width));
        FilterFit::default().weights_for(source, &rows)
    }

    #[test]
    fn the_fitted_filter_removes_most_of_the_noise() {
        let (source, mut decoded) = (waves(0), waves(3));
        let error = |picture: &Picture| -> u32 {
            let pairs = source.luma().iter().zip(picture.luma());
            pairs.map(|(a, b)| u32::from(a.abs_diff(*b)).pow(2)).sum()
        };
        let (before, weights) = (error(&decoded), fitted(&source, &decoded).unwrap());
        restore(&mut decoded, weights);
        assert!(error(&decoded) * 3 < before, "{} of {before}", error(&decoded));
    }

    #[test]
    fn an_exact_picture_gets_no_filter() {
        assert_eq!(fitted(&waves(3), &waves(3)), None);
    }

    #[test]
    fn any_weights_are_safe_at_any_size_and_leave_a_flat_picture_alone() {
        for size in [(2, 2), (2, 16), (16, 2), (4, 4), (6, 6)].map(|(w, h)| Size::new(w, h)) {
            let mut picture = Picture::black(size);
            assert_eq!(fitted(&picture, &picture), None);
            restore(&mut picture, FilterWeights([i8::MIN; TERMS]));
            assert_eq!(picture, Picture::black(size));
        }
        restore(&mut waves(40), FilterWeights([i8::MAX; TERMS]));
    }
}
