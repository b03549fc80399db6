//! Converts a picture from one colour matrix to another.

use nowcam_common::codec::Matrix;

use crate::Picture;

/// A colour matrix, given by its luma coefficients for red and blue (Kr and Kb).
pub(crate) type Weights = (f64, f64);

/// The sums are in fixed point, with this many bits after the point.
const FRACTION_BITS: u32 = 12;

fn weights(matrix: Matrix) -> Weights {
    match matrix {
        Matrix::Bt601 => (0.299, 0.114),
        Matrix::Bt709 => (0.2126, 0.0722),
    }
}

impl Picture {
    /// Converts the picture to `matrix`. A picture with no matrix of its own is assumed to be
    /// BT.601.
    pub fn convert_to(&mut self, matrix: Matrix) {
        self.convert(weights(self.matrix.unwrap_or(Matrix::Bt601)), matrix);
    }

    /// Converts the picture in place. Grey is the same in every matrix, so the change to each of Y,
    /// U and V depends only on the old U and V.
    pub(crate) fn convert(&mut self, from: Weights, to: Matrix) {
        let [by_u, by_v] = [(1.0, 0.0), (0.0, 1.0)].map(|unit| effect(unit, from, weights(to)));
        let mix = |plane: usize, u: u8, v: u8| {
            let sum = by_u[plane] * (i32::from(u) - 128) + by_v[plane] * (i32::from(v) - 128);
            ((sum + (1 << (FRACTION_BITS - 1))) >> FRACTION_BITS) as i16
        };
        let [(luma, size), (us, half), (vs, _)] = self.planes_mut();
        let colour_rows = us.chunks_mut(half.width).zip(vs.chunks_mut(half.width));
        let mut changes = vec![[0; 2]; half.width];
        for (two_rows, (us, vs)) in luma.chunks_mut(2 * size.width).zip(colour_rows) {
            for ((u, v), change) in us.iter_mut().zip(vs).zip(&mut changes) {
                *change = [mix(0, *u, *v); 2];
                (*u, *v) = (shifted(128, mix(1, *u, *v)), shifted(128, mix(2, *u, *v)));
            }
            for row in two_rows.chunks_mut(size.width) {
                for (value, change) in row.iter_mut().zip(changes.as_flattened()) {
                    *value = shifted(*value, *change);
                }
            }
        }
        self.matrix = Some(to);
    }
}

fn shifted(value: u8, by: i16) -> u8 {
    (i16::from(value) + by).clamp(0, 255) as u8
}

/// How much one unit of the old U or V contributes to the new Y, U and V, in fixed point.
fn effect((u, v): (f64, f64), from: Weights, to: Weights) -> [i32; 3] {
    /// In limited range, luma has 219 steps and chroma has 224.
    const LUMA_SCALE: f64 = 219.0 / 224.0;
    let (red, blue) = (2.0 * (1.0 - from.0) * v, 2.0 * (1.0 - from.1) * u);
    let green = -(from.0 * red + from.1 * blue) / (1.0 - from.0 - from.1);
    let luma = to.0 * red + (1.0 - to.0 - to.1) * green + to.1 * blue;
    [luma * LUMA_SCALE, (blue - luma) / (2.0 * (1.0 - to.1)), (red - luma) / (2.0 * (1.0 - to.0))]
        .map(|share| (share * f64::from(1 << FRACTION_BITS)).round() as i32)
}

#[cfg(test)]
mod tests {
    use super::*;
    use nowcam_common::units::Size;

    #[test]
    fn the_green_of_the_colour_bars_goes_from_bt_709_to_bt_601() {
        let mut picture = Picture::black(Size::new(17, 17));
        picture.planes_mut().into_iter().zip([133, 63, 52]).for_each(|((it, _), to)| it.fill(to));
        picture.matrix = Some(Matrix::Bt709);
        picture.convert_to(Matrix::Bt601);
        for ((plane, _), wanted) in picture.planes().into_iter().zip([112, 72, 58]) {
            assert!(plane.iter().all(|value| value.abs_diff(wanted) <= 1), "{plane:?}");
        }
    }
}
