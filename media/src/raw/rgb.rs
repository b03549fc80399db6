//! Converts between pictures and packed RGB or BGR, for the programs that use our libraries.
//!
//! This uses the `yuv` crate, which has SIMD code for both directions.

use nowcam_common::codec::Matrix;
use nowcam_common::units::Size;
use yuv::{
    BufferStoreMut, YuvConversionMode, YuvPlanarImage, YuvPlanarImageMut, YuvRange,
    YuvStandardMatrix,
};

use super::Picture;

/// The order of the three bytes of a pixel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChannelOrder {
    Rgb,
    Bgr,
}

impl Picture {
    /// `stride` is the bytes from one row to the next. Gives `None` if `data` is too short.
    pub fn from_packed(
        size: Size,
        data: &[u8],
        stride: usize,
        order: ChannelOrder,
        matrix: Matrix,
    ) -> Option<Self> {
        let row = 3 * size.width;
        let data = data.get(..stride.checked_mul(size.height - 1)?.checked_add(row)?)?;
        // The converter wants the last row padded like the others, which a view of a larger picture
        // may not be.
        let unpadded: Vec<u8>;
        let (data, stride) = if stride > row {
            unpadded =
                data.chunks(stride).map(|padded| &padded[..row]).collect::<Vec<_>>().concat();
            (&unpadded[..], row)
        } else {
            (data, stride)
        };
        let mut picture = Self::black(size);
        let [(y, _), (u, half), (v, _)] = picture.planes_mut();
        let mut planes = YuvPlanarImageMut {
            y_plane: BufferStoreMut::Borrowed(y),
            y_stride: size.width as u32,
            u_plane: BufferStoreMut::Borrowed(u),
            u_stride: half.width as u32,
            v_plane: BufferStoreMut::Borrowed(v),
            v_stride: half.width as u32,
            width: size.width as u32,
            height: size.height as u32,
        };
        let convert =
            if order == ChannelOrder::Rgb { yuv::rgb_to_yuv420 } else { yuv::bgr_to_yuv420 };
        let (stride, mode) = (stride.try_into().ok()?, YuvConversionMode::Balanced);
        convert(&mut planes, data, stride, YuvRange::Limited, standard(matrix), mode).ok()?;
        picture.matrix = Some(matrix);
        Some(picture)
    }

    /// Three bytes for each pixel, with no padding. A picture that names no matrix counts as BT.601.
    pub fn to_packed(&self, order: ChannelOrder) -> Vec<u8> {
        let [(y_plane, size), (u_plane, half), (v_plane, _)] = self.planes();
        let planes = YuvPlanarImage {
            y_plane,
            y_stride: size.width as u32,
            u_plane,
            u_stride: half.width as u32,
            v_plane,
            v_stride: half.width as u32,
            width: size.width as u32,
            height: size.height as u32,
        };
        let convert =
            if order == ChannelOrder::Rgb { yuv::yuv420_to_rgb } else { yuv::yuv420_to_bgr };
        let (mut packed, matrix) =
            (vec![0; 3 * size.pixels()], self.matrix.unwrap_or(Matrix::Bt601));
        convert(&planes, &mut packed, 3 * size.width as u32, YuvRange::Limited, standard(matrix))
            .expect("the buffers have the picture's size");
        packed
    }
}

fn standard(matrix: Matrix) -> YuvStandardMatrix {
    match matrix {
        Matrix::Bt601 => YuvStandardMatrix::Bt601,
        Matrix::Bt709 => YuvStandardMatrix::Bt709,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn green_has_each_matrixs_values_and_a_colour_comes_back_in_either_order() {
        let size = Size::new(67, 17);
        let flat = |colour: [u8; 3]| [&colour.repeat(size.width)[..], &[9; 5]].concat().repeat(17);
        for (matrix, green) in [(Matrix::Bt601, [112, 72, 58]), (Matrix::Bt709, [133, 63, 52])] {
            let picture = |colour| {
                Picture::from_packed(size, &flat(colour), 206, ChannelOrder::Bgr, matrix).unwrap()
            };
            for ((plane, _), wanted) in picture([0, 191, 0]).planes().into_iter().zip(green) {
                assert!(plane.iter().all(|value| value.abs_diff(wanted) <= 1), "{plane:?}");
            }
            let rgb = picture([200, 100, 30]).to_packed(ChannelOrder::Rgb);
            let mut pairs = rgb.iter().zip([30, 100, 200].into_iter().cycle());
            assert!(pairs.all(|(value, wanted)| value.abs_diff(wanted) <= 3), "{:?}", &rgb[..3]);
        }
    }
}
