//! Describes how an uncompressed image lies in memory.

use ffmpeg_next::format::Pixel;
use nowcam_common::units::Size;

/// The uncompressed formats that cameras and Y4M give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    Yuyv,
    Uyvy,
    Nv12,
    I420,
    I422,
    I444,
    Rgb,
    Bgr,
    Grey,
    /// A sensor's mosaic at 8 bits, named by the colours of its first two rows of two.
    Bggr,
    Gbrg,
    Grbg,
    Rggb,
}

/// An image in someone else's memory.
pub struct RawImage<'a> {
    pub layout: Layout,
    pub size: Size,
    /// Each plane's bytes, and the distance between its rows.
    pub planes: Vec<(&'a [u8], usize)>,
    pub full_range: bool,
}

impl Layout {
    /// The bytes in a row and the number of rows, for each plane.
    pub fn planes(self, size: Size) -> Vec<Size> {
        let half = size.chroma();
        let narrow = Size::new(half.width, size.height);
        match self {
            Self::Yuyv | Self::Uyvy => vec![Size::new(4 * half.width, size.height)],
            Self::Nv12 => vec![size, Size::new(2 * half.width, half.height)],
            Self::I420 => vec![size, half, half],
            Self::I422 => vec![size, narrow, narrow],
            Self::I444 => vec![size; 3],
            Self::Rgb | Self::Bgr => vec![Size::new(3 * size.width, size.height)],
            Self::Grey | Self::Bggr | Self::Gbrg | Self::Grbg | Self::Rggb => vec![size],
        }
    }

    /// Whether it holds red, green and blue, which are converted by BT.601.
    pub fn is_rgb(self) -> bool {
        matches!(self, Self::Rgb | Self::Bgr) || self.is_mosaic()
    }

    pub(super) fn is_mosaic(self) -> bool {
        matches!(self, Self::Bggr | Self::Gbrg | Self::Grbg | Self::Rggb)
    }

    pub(super) fn pixel(self) -> Pixel {
        match self {
            Self::Yuyv => Pixel::YUYV422,
            Self::Uyvy => Pixel::UYVY422,
            Self::Nv12 => Pixel::NV12,
            Self::I420 => Pixel::YUV420P,
            Self::I422 => Pixel::YUV422P,
            Self::I444 => Pixel::YUV444P,
            Self::Rgb => Pixel::RGB24,
            Self::Bgr => Pixel::BGR24,
            Self::Grey => Pixel::GRAY8,
            Self::Bggr => Pixel::BAYER_BGGR8,
            Self::Gbrg => Pixel::BAYER_GBRG8,
            Self::Grbg => Pixel::BAYER_GRBG8,
            Self::Rggb => Pixel::BAYER_RGGB8,
        }
    }
}

impl<'a> RawImage<'a> {
    /// An image whose planes follow each other in one buffer. `stride` is the first plane's, and
    /// the others' are in proportion, as in V4L2.
    pub fn contiguous(
        layout: Layout,
        size: Size,
        mut bytes: &'a [u8],
        stride: usize,
        full_range: bool,
    ) -> Self {
        let halved = matches!(layout, Layout::I420 | Layout::I422);
        let planes = layout.planes(size).into_iter().enumerate().map(|(index, plane)| {
            let stride = if index > 0 && halved { stride / 2 } else { stride }.max(plane.width);
            let (this, rest) = bytes.split_at(bytes.len().min(stride * plane.height));
            bytes = rest;
            (this, stride)
        });
        Self { layout, size, planes: planes.collect(), full_range }
    }
}
