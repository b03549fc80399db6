//! The pictures and sound that a program pushes, and their checks.

use std::fmt::Display;
use std::time::{Duration, Instant};

use nowcam_app::{Cause, Failure};
use nowcam_common::codec::Matrix;
use nowcam_common::note::MAX_META_BYTES;
use nowcam_common::units::{Size, Span, Time, check_size};
use nowcam_host::Clock;
use nowcam_media::capture::PushedSound;
use nowcam_media::{ChannelOrder, Converter, Layout, Picture, RawImage};

/// A capture time further from now than this is taken to come from the wrong clock.
const MAX_AGE: Span = Span::secs(10);
/// The most sound that one call may push.
const MAX_SOUND: Span = Span::secs(1);

/// How the bytes of an [`Image`] are laid out. The YUV formats have limited range (16 to 235).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PixelFormat {
    /// A Y plane, then a U and a V plane of half the width, height and stride.
    I420,
    /// A Y plane, then a plane of U and V pairs with half the height and the same stride.
    Nv12,
    /// Three bytes for each pixel, red first.
    Rgb,
    /// Three bytes for each pixel, blue first, as in OpenCV.
    Bgr,
    /// One byte for each pixel, from 0 to 255.
    Gray,
    /// Four bytes for each two pixels: Y, U, Y, V.
    Yuyv,
    /// Four bytes for each two pixels: U, Y, V, Y.
    Uyvy,
}

/// A picture in your memory, for [`Sender::push_image`](crate::Sender::push_image).
///
/// ```
/// use nowcam_sender::{Image, Matrix, PixelFormat};
///
/// let (buffer, captured) = (vec![128; 1344 * 720 * 3 / 2], std::time::Instant::now());
/// let image = Image::new(PixelFormat::Nv12, 1280, 720, &buffer)
///     .stride(1344)
///     .matrix(Matrix::Bt709)
///     .captured(captured);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Image<'a> {
    format: PixelFormat,
    size: Size,
    data: &'a [u8],
    stride: Option<usize>,
    matrix: Option<Matrix>,
    captured: Option<Instant>,
    meta: Option<&'a [u8]>,
    pub(crate) camera: Option<&'a str>,
}

/// Mono sound in your memory, for [`Sender::push_sound`](crate::Sender::push_sound).
///
/// ```
/// let ten_milliseconds = [0.0; 160];
/// let sound = nowcam_sender::Sound::new(&ten_milliseconds, 16_000);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Sound<'a> {
    samples: &'a [f32],
    rate: u32,
    captured: Option<Instant>,
}

impl<'a> Image<'a> {
    /// A picture with no padding that was captured just now. Each side is 16 to 4096 pixels.
    pub fn new(format: PixelFormat, width: usize, height: usize, data: &'a [u8]) -> Self {
        let size = Size::new(width, height);
        Self {
            format,
            size,
            data,
            stride: None,
            matrix: None,
            captured: None,
            meta: None,
            camera: None,
        }
    }

    /// Sets the bytes from the start of one row to the start of the next, in the first plane.
    pub fn stride(self, bytes: usize) -> Self {
        Self { stride: Some(bytes), ..self }
    }

    /// Names the colour matrix of a YUV picture, or chooses the one that RGB is converted with.
    /// Without it, receivers assume BT.601.
    pub fn matrix(self, matrix: Matrix) -> Self {
        Self { matrix: Some(matrix), ..self }
    }

    /// Sets when the picture was captured, which must be within the last 10 s. The receivers then
    /// count the time that it has spent in your program as part of its age.
    pub fn captured(self, at: Instant) -> Self {
        Self { captured: Some(at), ..self }
    }

    /// Adds up to 4096 bytes, such as the joint angles that go with the picture. A receiver gets them with
    /// exactly this frame, or gets neither.
    pub fn meta(self, bytes: &'a [u8]) -> Self {
        Self { meta: Some(bytes), ..self }
    }

    /// Names the one of [`Config::cameras`](crate::Config::cameras) that it is from. The default is the first.
    pub fn camera(self, name: &'a str) -> Self {
        Self { camera: Some(name), ..self }
    }

    /// Copies the picture, and returns it with its capture time.
    pub(crate) fn to_picture(self, converter: &mut Converter) -> Result<(Time, Picture), Failure> {
        let now = Time::now();
        let captured = capture_time(now, self.captured)?.unwrap_or(now);
        let (size, format) = (check_size(self.size).map_err(invalid)?, self.format);
        if let Some(length) = self.meta.map(<[u8]>::len).filter(|it| *it > MAX_META_BYTES) {
            return Err(invalid(format!(
                "meta may have {MAX_META_BYTES} bytes, and this has {length}; send the rest on a channel"
            )));
        }
        let row = match format {
            PixelFormat::Rgb | PixelFormat::Bgr => 3 * size.width,
            PixelFormat::Yuyv | PixelFormat::Uyvy => 4 * size.chroma().width,
            PixelFormat::I420 | PixelFormat::Nv12 | PixelFormat::Gray => size.width,
        };
        let (stride, length) = (self.stride.unwrap_or(row), self.data.len());
        if stride < row {
            return Err(invalid(format!(
                "a row has {row} bytes, so the stride cannot be {stride}"
            )));
        }
        let matrix = self.matrix.unwrap_or(Matrix::Bt601);
        let rgb = |order| Picture::from_packed(size, self.data, stride, order, matrix);
        let mut yuv = |layout| {
            let image =
                RawImage::contiguous(layout, size, self.data, stride, layout == Layout::Grey);
            converter.image(&image, self.matrix).ok()
        };
        let picture = match format {
            _ if stride > length => None,
            PixelFormat::I420 => yuv(Layout::I420),
            PixelFormat::Nv12 => yuv(Layout::Nv12),
            PixelFormat::Gray => yuv(Layout::Grey),
            PixelFormat::Yuyv => yuv(Layout::Yuyv),
            PixelFormat::Uyvy => yuv(Layout::Uyvy),
            PixelFormat::Rgb => rgb(ChannelOrder::Rgb),
            PixelFormat::Bgr => rgb(ChannelOrder::Bgr),
        };
        let short = || {
            invalid(format!(
                "{length} bytes are too few for {size} in {format:?} with a stride of {stride}; check the format and the size"
            ))
        };
        let mut picture = picture.ok_or_else(short)?.handed_at(now);
        picture.origin.meta = self.meta.map(Into::into);
        Ok((captured, picture))
    }
}

impl<'a> Sound<'a> {
    /// Up to a second of samples from -1 to 1, at a `rate` of 8000 to 192,000 a second. Short
    /// blocks, such as 10 ms, give the least delay.
    pub fn new(samples: &'a [f32], rate: u32) -> Self {
        Self { samples, rate, captured: None }
    }

    /// Sets when the first sample was captured, which must be within the last 10 s. Without it, the
    /// block is taken to follow the one before, and to have ended just now.
    pub fn captured(self, at: Instant) -> Self {
        Self { captured: Some(at), ..self }
    }

    pub(crate) fn to_pushed(self) -> Result<PushedSound, Failure> {
        let (pushed, rate) = (Time::now(), self.rate);
        if !(8000..=192_000).contains(&rate) {
            return Err(invalid(format!(
                "the sample rate must be from 8000 to 192000, not {rate}"
            )));
        }
        if Span::from_ticks(self.samples.len() as i64, rate) > MAX_SOUND {
            return Err(invalid(
                "a block of sound may last at most 1 s; push it in pieces, as it is captured",
            ));
        }
        let limit = |sample: &f32| if sample.is_nan() { 0.0 } else { sample.clamp(-1.0, 1.0) };
        let samples = self.samples.iter().map(limit).collect();
        Ok(PushedSound { samples, rate, captured: capture_time(pushed, self.captured)?, pushed })
    }
}

/// An instant of this host as receivers get it: the time since the host's start, to the microsecond.
///
/// ```
/// let now = std::time::Instant::now();
/// assert!(nowcam_sender::robot_time(now) > std::time::Duration::ZERO);
/// ```
pub fn robot_time(at: Instant) -> Duration {
    (Time::from_instant(at) - Time::ZERO).duration()
}

/// A time slightly in the future, as rounding may give, counts as now.
pub fn capture_time(now: Time, captured: Option<Instant>) -> Result<Option<Time>, Failure> {
    match captured.map(Time::from_instant) {
        Some(captured) if (now - captured).abs() > MAX_AGE => Err(invalid(format!(
            "the capture time is {:.0} s from now; take it from the monotonic clock",
            (now - captured).abs().as_secs()
        ))),
        captured => Ok(captured.map(|captured| captured.min(now))),
    }
}

fn invalid(mistake: impl Display) -> Failure {
    Failure::new(Cause::InvalidInput, mistake)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn every_format_gives_the_same_green_with_or_without_padding() {
        for padding in [0, 16] {
            let rows = |pixel: &[u8], width: usize, padding: usize, height: usize| {
                [pixel.repeat(width), vec![7; padding]].concat().repeat(height)
            };
            let luma = rows(&[112], 32, padding, 16);
            let [u, v] = [72, 58].map(|value| rows(&[value], 16, padding / 2, 8));
            let green = rows(&[0, 191, 0], 32, padding, 16);
            for (format, data, row) in [
                (PixelFormat::I420, [luma.clone(), u, v].concat(), 32),
                (PixelFormat::Nv12, [luma, rows(&[72, 58], 16, padding, 8)].concat(), 32),
                (PixelFormat::Rgb, green.clone(), 96),
                // The last row needs no padding, as in a view of part of a larger picture.
                (PixelFormat::Bgr, green[..green.len() - padding].into(), 96),
            ] {
                let image = Image::new(format, 32, 16, &data).stride(row + padding);
                let (_, picture) = image.to_picture(&mut Converter::default()).unwrap();
                for ((plane, _), wanted) in picture.planes().into_iter().zip([112, 72, 58]) {
                    assert!(
                        plane.iter().all(|it| it.abs_diff(wanted) <= 1),
                        "{format:?} {plane:?}"
                    );
                }
            }
        }
    }

    #[test]
    fn a_malformed_picture_is_invalid_input() {
        let data = [0; 3 * 32 * 32];
        for format in [PixelFormat::I420, PixelFormat::Nv12, PixelFormat::Rgb, PixelFormat::Bgr] {
            let good = Image::new(format, 32, 32, &data);
            for image in [
                Image::new(format, 64, 64, &data),
                Image::new(format, 0, usize::MAX, &data),
                good.stride(31),
                good.stride(200),
                good.stride(usize::MAX),
                good.captured(Instant::now() + Duration::from_secs(3600)),
            ] {
                let failure = image.to_picture(&mut Converter::default()).unwrap_err();
                assert_eq!(failure.cause(), Cause::InvalidInput);
            }
        }
    }
}
