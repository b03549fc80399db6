//! Converts between our colour matrix type and FFmpeg's.

use ffmpeg_next::color::{Primaries, Range, Space, TransferCharacteristic};
use ffmpeg_next::ffi;
use nowcam_common::codec::Matrix;

/// The matrix for an FFmpeg colour space. RGB maps to BT.601, because swscale converts RGB to YUV
/// with that matrix.
pub fn of(space: Space) -> Option<Matrix> {
    match space {
        Space::BT709 => Some(Matrix::Bt709),
        Space::BT470BG | Space::SMPTE170M | Space::RGB => Some(Matrix::Bt601),
        _ => None,
    }
}

/// The luma coefficients of the matrices that our streams cannot signal. Pictures that use one are
/// converted to BT.709.
pub fn rare(space: Space) -> Option<super::colour::Weights> {
    match space {
        Space::BT2020NCL | Space::BT2020CL => Some((0.2627, 0.0593)),
        Space::SMPTE240M => Some((0.212, 0.087)),
        Space::FCC => Some((0.30, 0.11)),
        _ => None,
    }
}

pub fn space(matrix: Matrix) -> Space {
    match matrix {
        Matrix::Bt601 => Space::SMPTE170M,
        Matrix::Bt709 => Space::BT709,
    }
}

/// Sets a stream's colour description. MP4 can signal a matrix only together with primaries and a
/// transfer function. We give BT.709's, which nearly all cameras and screens have, whichever matrix
/// they use.
pub fn describe(matrix: Matrix, stream: &mut ffi::AVCodecParameters) {
    stream.color_space = space(matrix).into();
    stream.color_range = Range::MPEG.into();
    stream.color_primaries = Primaries::BT709.into();
    stream.color_trc = TransferCharacteristic::BT709.into();
}
