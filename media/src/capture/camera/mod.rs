//! V4L2 cameras.

mod driver;
mod finder;
mod modes;

use std::io;
use std::path::{Path, PathBuf};

use nix::libc;
use nowcam_common::units::{Time, rounded};
use tracing::info;

pub use finder::{Finder, list};

use super::{Capture, CaptureOptions, Error, Source, WAIT};
use crate::{Converter, Picture, RawImage, VideoDecoder};
use driver::{Driver, Format, Stream};
use modes::Encoding;

pub struct Camera {
    path: PathBuf,
    stream: Stream,
    reader: FrameReader,
    fps: f64,
}

/// Turns the driver's buffers into pictures.
struct FrameReader {
    format: Format,
    converter: Converter,
    jpeg: VideoDecoder,
}

impl Camera {
    fn open(
        path: &Path,
        driver: Driver,
        options: CaptureOptions,
        announce: bool,
    ) -> Result<Self, Error> {
        let failed = |error| explain(path, error);
        let modes = modes::of(&driver, options);
        let mode = modes::best(&modes, options).ok_or_else(|| match options.format {
            Some(format) => Error::NoSuchFormat(path.into(), v4l::FourCC::new(&format)),
            None => Error::NoUsableMode(path.into()),
        })?;
        let format = driver.set_format(mode.fourcc, mode.size).map_err(failed)?;
        Encoding::of(format.fourcc).ok_or_else(|| Error::NoUsableMode(path.into()))?;
        let fps = driver.set_fps(mode.fps).unwrap_or(mode.fps);
        let stream = driver.stream().map_err(failed)?;
        if announce {
            info!(
                "camera {}: {} {} at {} fps",
                path.display(),
                format.fourcc,
                format.size,
                rounded(fps, 2)
            );
        }
        Ok(Self { path: path.into(), stream, reader: FrameReader::new(format)?, fps })
    }
}

impl Source<Picture> for Camera {
    fn next(&mut self) -> Result<Capture<Picture>, Error> {
        let read = |frame: driver::Frame<'_>| match self.reader.read(&frame.planes, frame.corrupt) {
            Some(picture) => Capture::Got(frame.captured, picture),
            None => Capture::Damaged,
        };
        let newest =
            self.stream.with_newest(WAIT, read).map_err(|error| explain(&self.path, error))?;
        Ok(newest.unwrap_or(Capture::Nothing))
    }

    fn fps(&self) -> Option<f64> {
        Some(self.fps)
    }
}

impl FrameReader {
    fn new(format: Format) -> Result<Self, Error> {
        Ok(Self { format, converter: Converter::default(), jpeg: VideoDecoder::mjpeg()? })
    }

    /// Converts one buffer to a picture. A JPEG that the driver flags as corrupt is usually only
    /// truncated, so we still try to decode it.
    fn read(&mut self, planes: &[&[u8]], corrupt: bool) -> Option<Picture> {
        let Format { fourcc, size, ref strides, full_range, matrix } = self.format;
        let layout = match Encoding::of(fourcc)? {
            Encoding::Jpeg => {
                return Some(self.jpeg.decode(planes.first()?, Time::ZERO).ok()?.pop()?.1);
            }
            Encoding::Raw(_) if corrupt => return None,
            Encoding::Raw(layout) => layout,
        };
        let image = match planes {
            [all] => RawImage::contiguous(layout, size, all, *strides.first()?, full_range),
            _ => RawImage {
                layout,
                size,
                planes: planes.iter().copied().zip(strides.iter().copied()).collect(),
                full_range,
            },
        };
        self.converter.image(&image, matrix).ok()
    }
}

fn explain(path: &Path, error: io::Error) -> Error {
    match error.raw_os_error() {
        Some(libc::ENOENT) => Error::NoSuchCamera(path.into()),
        Some(libc::EBUSY) => Error::CameraBusy(path.into()),
        Some(libc::EACCES | libc::EPERM) => Error::CameraForbidden(path.into()),
        Some(libc::ENOTTY) => Error::NotACamera(path.into()),
        _ => Error::Camera(path.into(), error),
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use nowcam_common::units::Size;
    use v4l::FourCC;

    use super::*;

    /// An orange JPEG in 4:2:2, as cameras send it. Noise is added to make its data long.
    fn jpeg() -> Vec<u8> {
        let source = "color=0xff8000:s=320x240,format=yuvj422p,noise=c0s=10";
        let arguments =
            format!("-v error -f lavfi -i {source} -frames 1 -q:v 2 -huffman default -f mjpeg -");
        Command::new("ffmpeg").args(arguments.split(' ')).output().unwrap().stdout
    }

    fn colour_at_top(frame: &[u8]) -> Option<[u8; 3]> {
        let format = Format {
            fourcc: FourCC::new(b"MJPG"),
            size: Size::new(320, 240),
            strides: vec![0],
            full_range: true,
            matrix: None,
        };
        let picture = FrameReader::new(format).unwrap().read(&[frame], false)?;
        Some(picture.planes().map(|(plane, _)| {
            (plane[..1000].iter().map(|v| usize::from(*v)).sum::<usize>() / 1000) as u8
        }))
    }

    #[test]
    fn faulty_mjpeg_gives_the_right_colour_or_is_counted() {
        let whole = jpeg();
        let tables = whole.windows(2).position(|marker| marker == [0xff, 0xc4]).unwrap();
        let length = usize::from(u16::from_be_bytes([whole[tables + 2], whole[tables + 3]]));
        let without_tables = [&whole[..tables], &whole[tables + 2 + length..]].concat();
        let trailing = [&whole[..], &[0; 999], b"junk\xff"].concat();
        for frame in [&whole, &without_tables, &trailing, &whole[..whole.len() / 2]] {
            let colour = colour_at_top(frame).unwrap();
            assert!(
                colour.iter().zip([146, 53, 193]).all(|(got, want)| got.abs_diff(want) <= 3),
                "{colour:?}"
            );
        }
        for frame in [&[][..], &whole[..30], &[0x55; 500]] {
            assert_eq!(colour_at_top(frame), None);
        }
    }
}
