//! Turns the layouts that most cameras give into a [`Picture`] in one pass over the camera's own buffer.
//! swscale would need a copy before it and another after it.

use nowcam_common::units::Size;

use super::{Layout, Picture};

/// One plane of an image, known to hold all its rows.
#[derive(Clone, Copy)]
pub(super) struct Plane<'a> {
    bytes: &'a [u8],
    stride: usize,
    size: Size,
}

impl<'a> Plane<'a> {
    /// `size` is the bytes in a row and the number of rows. Gives `None` if `bytes` is too short for that.
    pub fn new((bytes, stride): (&'a [u8], usize), size: Size) -> Option<Self> {
        let needed = stride.checked_mul(size.height - 1)?.checked_add(size.width)?;
        (stride >= size.width && bytes.len() >= needed).then_some(Self { bytes, stride, size })
    }

    pub fn rows(self) -> impl Iterator<Item = &'a [u8]> {
        let rows = self.bytes.chunks(self.stride).take(self.size.height);
        rows.map(move |row| &row[..self.size.width])
    }
}

/// Gives `None` for any other layout. With YUYV and UYVY, both sides must be even.
pub(super) fn repack(layout: Layout, size: Size, planes: &[Plane<'_>]) -> Option<Picture> {
    let mut data = Vec::with_capacity(size.i420_bytes());
    match (layout, planes) {
        (Layout::I420, _) => {
            planes.iter().flat_map(|it| it.rows()).for_each(|row| data.extend_from_slice(row));
        }
        (Layout::Nv12, [luma, colour]) => {
            luma.rows().for_each(|row| data.extend_from_slice(row));
            add_every_second::<0>(&mut data, *colour);
            add_every_second::<1>(&mut data, *colour);
        }
        (Layout::Yuyv, [all]) => {
            add_every_second::<0>(&mut data, *all);
            add_colour::<1>(&mut data, *all);
            add_colour::<3>(&mut data, *all);
        }
        (Layout::Uyvy, [all]) => {
            add_every_second::<1>(&mut data, *all);
            add_colour::<0>(&mut data, *all);
            add_colour::<2>(&mut data, *all);
        }
        _ => return None,
    }
    Picture::new(size, data)
}

// Both of these shift whole words, which the compiler turns into SIMD code. With an index it does not.

fn add_every_second<const FIRST: usize>(data: &mut Vec<u8>, plane: Plane<'_>) {
    for row in plane.rows() {
        let pick = |pair: &[u8; 2]| (u16::from_le_bytes(*pair) >> (8 * FIRST)) as u8;
        data.extend(row.as_chunks().0.iter().map(pick));
    }
}

/// Adds the mean of each two rows, for every fourth byte.
fn add_colour<const FIRST: usize>(data: &mut Vec<u8>, plane: Plane<'_>) {
    let pick = |four: &[u8; 4]| u32::from_le_bytes(*four) >> (8 * FIRST) & 0xff;
    let mut rows = plane.rows().map(|row| row.as_chunks().0.iter().map(pick));
    while let Some((upper, lower)) = rows.next().zip(rows.next()) {
        data.extend(upper.zip(lower).map(|(a, b)| (a.wrapping_add(b).wrapping_add(1) >> 1) as u8));
    }
}

#[cfg(test)]
mod tests {
    use ffmpeg_next::frame;

    use super::*;
    use crate::Converter;
    use crate::raw::copy_rows;

    #[test]
    fn each_layout_gives_what_swscale_gives() {
        let (size, stride) = (Size::new(70, 22), 152);
        let bytes = Vec::from_iter((0..stride * 22).map(|it| (it * it % 251) as u8));
        for layout in [Layout::I420, Layout::Nv12, Layout::Yuyv, Layout::Uyvy] {
            let planes = layout.planes(size).into_iter().enumerate();
            let planes = Vec::from_iter(
                planes.flat_map(|(index, it)| Plane::new((&bytes[index..], stride), it)),
            );
            let mut frame = frame::Video::new(layout.pixel(), 70, 22);
            for (index, plane) in planes.iter().enumerate() {
                copy_rows(&mut frame, index, plane.rows());
            }
            let theirs = Converter::default().scale(&frame, size).unwrap();
            let ours = repack(layout, size, &planes).unwrap();
            let errors = ours.data().iter().zip(theirs.data()).map(|(a, b)| a.abs_diff(*b));
            assert!(errors.max() <= Some(1), "{layout:?}");
        }
    }
}
