//! Turns any pixel format, range and size into a [`Picture`].

use std::sync::Arc;

use ffmpeg_next::color::{Range, Space};
use ffmpeg_next::format::Pixel;
use ffmpeg_next::frame;
use ffmpeg_next::software::scaling::context::Definition;
use ffmpeg_next::software::scaling::{Context, Flags};
use nowcam_common::codec::Matrix;
use nowcam_common::limits::check_size;
use nowcam_common::units::Size;

use super::layout::{Layout, RawImage};
use super::matrix;
use super::picture::copy_rows;
use super::repack::{Plane, repack};
use crate::{Error, Picture};

/// A picture that is less than this much too large is cropped, which keeps it sharp.
const CROPPED_PIXELS: usize = 4;
/// Sizes are rounded down to a multiple of at most this, which does not count as another shape.
const ROUNDING_PIXELS: usize = 4;

/// Keeps its scaler for as long as the formats stay the same.
#[derive(Default)]
pub struct Converter {
    scaler: Option<Context>,
    demosaic: Option<Box<Converter>>,
}

// SAFETY: a scaler holds no reference to the thread that made it, and `&mut self` keeps its use
// to one thread at a time.
#[allow(unsafe_code)]
unsafe impl Send for Converter {}

impl Converter {
    /// Fails if a plane is shorter than its size says.
    pub fn image(
        &mut self,
        image: &RawImage<'_>,
        matrix: Option<Matrix>,
    ) -> Result<Picture, Error> {
        self.image_in(image, matrix.map_or(Space::Unspecified, matrix::space))
    }

    /// The same for any of FFmpeg's matrices.
    pub fn image_in(&mut self, image: &RawImage<'_>, space: Space) -> Result<Picture, Error> {
        let mut size = check_size(image.size)?;
        if !matches!(image.layout, Layout::I420 | Layout::I422 | Layout::I444) {
            // The last colour row of the others would stay unwritten when a side is odd.
            size = size.scaled(1.0, 2);
        }
        let planes = image.layout.planes(size).into_iter().enumerate();
        let planes: Option<Vec<_>> =
            planes.map(|(index, size)| Plane::new(*image.planes.get(index)?, size)).collect();
        let planes = planes.ok_or(ffmpeg_next::Error::InvalidData)?;
        if let Some(picture) = repack(image.layout, size, &planes) {
            return Ok(in_our_colours(picture, image.full_range, space));
        }
        let mut frame =
            frame::Video::new(image.layout.pixel(), size.width as u32, size.height as u32);
        for (index, plane) in planes.into_iter().enumerate() {
            copy_rows(&mut frame, index, plane.rows());
        }
        if image.layout.is_mosaic() {
            // swscale's direct way to YUV takes red for blue.
            let mut rgb = frame::Video::empty();
            self.demosaic
                .get_or_insert_default()
                .scaler(&frame, Pixel::RGB24, size)?
                .run(&frame, &mut rgb)?;
            frame = rgb;
        }
        frame.set_color_range(if image.full_range { Range::JPEG } else { Range::MPEG });
        frame.set_color_space(space);
        self.frame(&frame)
    }

    /// Converts a decoder's frame, at its own size.
    pub fn frame(&mut self, frame: &frame::Video) -> Result<Picture, Error> {
        let size = check_size(Size::new(frame.width() as usize, frame.height() as usize))?;
        let picture = match frame.format() {
            Pixel::YUV420P => Picture::from_frame(frame, size),
            _ => self.scale(frame, size)?,
        };
        // swscale sees to the range of the YUVJ, grey and RGB formats by itself.
        let name = frame.format().descriptor().map_or("", |descriptor| descriptor.name());
        let plain_yuv =
            ["yuv4", "yuyv", "uyvy", "nv", "p01"].iter().any(|start| name.starts_with(start));
        let full_range = frame.color_range() == Range::JPEG && plain_yuv;
        Ok(in_our_colours(picture, full_range, frame.color_space()))
    }

    /// Stretches a picture to `size`.
    pub fn resize(&mut self, picture: &Arc<Picture>, size: Size) -> Result<Arc<Picture>, Error> {
        let spare = |from: usize, to: usize| {
            from.checked_sub(to).is_some_and(|spare| spare < CROPPED_PIXELS)
        };
        let mut resized = match picture.size() {
            from if from == size => return Ok(Arc::clone(picture)),
            from if spare(from.width, size.width) && spare(from.height, size.height) => {
                Picture::from_frame(&picture.to_frame(), size)
            }
            from if from.width >= 2 * size.width
                && from.height >= 2 * size.height
                && from.width % 4 == 0
                && from.height % 4 == 0 =>
            {
                return self.resize(&Arc::new(picture.halved()), size);
            }
            _ => self.scale(&picture.to_frame(), size)?,
        };
        resized.matrix = picture.matrix;
        Ok(Arc::new(resized))
    }

    /// Brings a picture to `size` and keeps its shape, with black bars if need be.
    pub fn fit(&mut self, picture: &Arc<Picture>, size: Size) -> Result<Arc<Picture>, Error> {
        let from = picture.size();
        let may_be_as_wide = |a: Size, b: Size| {
            (a.width + ROUNDING_PIXELS) * (b.height + ROUNDING_PIXELS) > b.width * a.height
        };
        if may_be_as_wide(from, size) && may_be_as_wide(size, from) {
            return self.resize(picture, size);
        }
        let mut framed = Picture::black(size);
        framed.centre(&*self.resize(picture, from.scaled(from.zoom_to_fit(size), 2))?);
        framed.matrix = picture.matrix;
        Ok(Arc::new(framed))
    }

    pub(crate) fn scale(&mut self, frame: &frame::Video, size: Size) -> Result<Picture, Error> {
        let mut scaled = frame::Video::empty();
        self.scaler(frame, Pixel::YUV420P, size)?.run(frame, &mut scaled)?;
        Ok(Picture::from_frame(&scaled, size))
    }

    fn scaler(
        &mut self,
        frame: &frame::Video,
        pixel: Pixel,
        size: Size,
    ) -> Result<&mut Context, Error> {
        let from =
            Definition { format: frame.format(), width: frame.width(), height: frame.height() };
        let to = Definition { format: pixel, width: size.width as u32, height: size.height as u32 };
        let kept = self.scaler.take().filter(|it| (*it.input(), *it.output()) == (from, to));
        let open = || {
            Context::get(
                from.format,
                from.width,
                from.height,
                pixel,
                to.width,
                to.height,
                Flags::BILINEAR,
            )
        };
        Ok(self.scaler.insert(kept.map_or_else(open, Ok)?))
    }
}

/// Limits the range, and replaces a matrix that few decoders know.
fn in_our_colours(mut picture: Picture, full_range: bool, space: Space) -> Picture {
    if full_range {
        picture.limit_range();
    }
    picture.matrix = matrix::of(space);
    if let Some(weights) = matrix::rare(space) {
        picture.convert(weights, Matrix::Bt709);
    }
    picture
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One flat colour in `layout`, with rows padded by junk.
    fn flat(layout: Layout, size: Size, [y, u, v]: [u8; 3], stride: usize) -> Vec<u8> {
        let patterns = match layout {
            Layout::Yuyv => vec![vec![y, u, y, v]],
            Layout::Uyvy => vec![vec![u, y, v, y]],
            Layout::Nv12 => vec![vec![y], vec![u, v]],
            _ => vec![vec![y], vec![u], vec![v]],
        };
        let mut bytes = Vec::new();
        for (index, (plane, pattern)) in layout.planes(size).iter().zip(patterns).enumerate() {
            let mut row: Vec<u8> = pattern.into_iter().cycle().take(plane.width).collect();
            row.resize(if index > 0 && layout == Layout::I420 { stride / 2 } else { stride }, 0x33);
            bytes.extend(row.repeat(plane.height));
        }
        bytes
    }

    #[test]
    fn padded_rows_odd_sizes_and_both_ranges_give_the_right_colour() {
        for layout in [Layout::Yuyv, Layout::Uyvy, Layout::Nv12, Layout::I420, Layout::I444] {
            for size in [Size::new(64, 48), Size::new(35, 21)] {
                for (full_range, expected) in [(false, [200, 60, 240]), (true, [188, 69, 227])] {
                    let bytes = flat(layout, size, [200, 60, 240], 160);
                    let image = RawImage::contiguous(layout, size, &bytes, 160, full_range);
                    let picture = Converter::default().image(&image, None).unwrap();
                    for ((plane, _), value) in picture.planes().into_iter().zip(expected) {
                        let right = plane.iter().all(|got| got.abs_diff(value) <= 1);
                        assert!(right, "{layout:?} {size} {full_range}: {plane:?}");
                    }
                }
            }
        }
    }

    #[test]
    fn a_short_buffer_is_an_error() {
        let image = RawImage::contiguous(Layout::Nv12, Size::new(64, 48), &[0; 4000], 64, false);
        assert!(Converter::default().image(&image, None).is_err());
    }

    #[test]
    fn a_picture_shrinks_with_its_parts_in_place() {
        let mut picture = Picture::black(Size::new(128, 64));
        picture.fill(64, 32, Size::new(64, 32), [200, 60, 240]);
        for size in [Size::new(96, 48), Size::new(64, 32), Size::new(48, 24), Size::new(32, 16)] {
            let small = Converter::default().resize(&Arc::new(picture.clone()), size).unwrap();
            let corners =
                small.planes().map(|(plane, size)| [plane[size.width - 1], plane[plane.len() - 1]]);
            assert_eq!((small.size(), corners), (size, [[16, 200], [128, 60], [128, 240]]));
        }
    }

    #[test]
    fn a_rounded_size_gets_no_bars_and_a_slightly_wider_film_does() {
        let has_bars = |from: Size, to: Size| {
            let mut white = Picture::black(from);
            white.fill(0, 0, Size::new(from.width + 1, from.height + 1), [235, 128, 128]);
            Converter::default().fit(&Arc::new(white), to).unwrap().luma().contains(&16)
        };
        for full in [Size::new(1283, 723), Size::new(854, 480), Size::new(322, 242)] {
            assert!(!has_bars(full, full.scaled(1.0, 4)), "{full}");
            for scale in [0.75, 0.5, 0.375, 0.25] {
                assert!(!has_bars(full.scaled(scale, 4), full.scaled(1.0, 2)), "{full} {scale}");
            }
        }
        assert!(has_bars(Size::new(1332, 720), Size::new(1280, 720)));
    }

    #[test]
    fn another_shape_gets_bars() {
        let mut square = Picture::black(Size::new(32, 32));
        square.fill(0, 0, Size::new(32, 32), [200, 128, 128]);
        let wide = Converter::default().fit(&Arc::new(square), Size::new(128, 64)).unwrap();
        assert_eq!(
            [wide.luma()[31], wide.luma()[32], wide.luma()[95], wide.luma()[96]],
            [16, 200, 200, 16]
        );
    }
}
