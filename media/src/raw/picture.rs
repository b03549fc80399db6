//! The format of all uncompressed pictures: planar YUV 4:2:0 (I420), limited range, with no row
//! padding.

use std::sync::Arc;

use ffmpeg_next::format::Pixel;
use ffmpeg_next::frame;
use nowcam_common::codec::Matrix;
use nowcam_common::units::{Size, Time};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Picture {
    size: Size,
    data: Vec<u8>,
    /// The colour matrix, or `None` if the source does not signal one.
    pub matrix: Option<Matrix>,
    pub origin: Origin,
}

/// What a source knows of a picture, beside its capture time. It is not kept when the picture is converted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    /// When the driver, pipeline or program handed it over.
    pub handed: Option<Time>,
    /// The bytes that a program has pushed with it.
    pub meta: Option<Arc<[u8]>>,
}

impl Picture {
    pub fn black(size: Size) -> Self {
        let mut data = vec![128; size.i420_bytes()];
        data[..size.pixels()].fill(16);
        Self { size, data, matrix: None, origin: Origin::default() }
    }

    /// `None` unless `data` has the length of the three planes.
    pub fn new(size: Size, data: Vec<u8>) -> Option<Self> {
        (data.len() == size.i420_bytes()).then_some(Self {
            size,
            data,
            matrix: None,
            origin: Origin::default(),
        })
    }

    /// Notes when a source got the picture, before it converted it.
    pub fn handed_at(mut self, at: Time) -> Self {
        self.origin.handed = Some(at);
        self
    }

    pub fn size(&self) -> Size {
        self.size
    }

    pub fn data(&self) -> &[u8] {
        &self.data
    }

    pub fn luma(&self) -> &[u8] {
        &self.data[..self.size.pixels()]
    }

    /// Y, U and V, each with its size.
    pub fn planes(&self) -> [(&[u8], Size); 3] {
        let (luma, colour) = self.data.split_at(self.size.pixels());
        let (u, v) = colour.split_at(colour.len() / 2);
        [(luma, self.size), (u, self.size.chroma()), (v, self.size.chroma())]
    }

    pub fn planes_mut(&mut self) -> [(&mut [u8], Size); 3] {
        let (luma, colour) = self.data.split_at_mut(self.size.pixels());
        let (u, v) = colour.split_at_mut(colour.len() / 2);
        [(luma, self.size), (u, self.size.chroma()), (v, self.size.chroma())]
    }

    /// Converts full-range values to limited range.
    pub fn limit_range(&mut self) {
        for (index, (plane, _)) in self.planes_mut().into_iter().enumerate() {
            let span = if index == 0 { 219 } else { 224 };
            for value in plane {
                *value = (16 + (u16::from(*value) * span + 127) / 255) as u8;
            }
        }
    }

    /// Averages each two by two pixels, which takes a fraction of a general scaler's time. Both sides
    /// must be multiples of 4.
    pub(crate) fn halved(&self) -> Self {
        let size = Size::new(self.size.width / 2, self.size.height / 2);
        let mut data = Vec::with_capacity(size.i420_bytes());
        for (plane, Size { width, .. }) in self.planes() {
            for (upper, lower) in plane.chunks_exact(2 * width).map(|rows| rows.split_at(width)) {
                let sum = |pair: &[u8; 2]| {
                    (u16::from_le_bytes(*pair) & 0xff) + (u16::from_le_bytes(*pair) >> 8)
                };
                let pairs = upper.as_chunks().0.iter().zip(lower.as_chunks().0);
                data.extend(
                    pairs.map(|(a, b)| (sum(a).wrapping_add(sum(b)).wrapping_add(2) >> 2) as u8),
                );
            }
        }
        Self { size, data, matrix: self.matrix, origin: Origin::default() }
    }

    /// Copies the top left `size` pixels of a 4:2:0 frame, which must be at least that large.
    pub(crate) fn from_frame(frame: &frame::Video, size: Size) -> Self {
        let mut data = Vec::with_capacity(size.i420_bytes());
        for (index, plane) in [size, size.chroma(), size.chroma()].into_iter().enumerate() {
            for row in frame.data(index).chunks(frame.stride(index)).take(plane.height) {
                data.extend_from_slice(&row[..plane.width]);
            }
        }
        Self { size, data, matrix: None, origin: Origin::default() }
    }

    pub(crate) fn to_frame(&self) -> frame::Video {
        let mut frame =
            frame::Video::new(Pixel::YUV420P, self.size.width as u32, self.size.height as u32);
        for (index, (plane, size)) in self.planes().into_iter().enumerate() {
            copy_rows(&mut frame, index, plane.chunks(size.width));
        }
        frame
    }
}

pub(crate) fn copy_rows<'a>(
    frame: &mut frame::Video,
    plane: usize,
    rows: impl Iterator<Item = &'a [u8]>,
) {
    let stride = frame.stride(plane);
    for (to, from) in frame.data_mut(plane).chunks_mut(stride).zip(rows) {
        to[..from.len()].copy_from_slice(from);
    }
}
