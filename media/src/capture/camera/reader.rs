//! Turns a camera driver's buffers into pictures.

use nowcam_common::codec::Matrix;
use nowcam_common::units::Time;

use super::driver::{Format, Frame};
use super::formats::Encoding;
use crate::capture::Capture;
use crate::{Converter, Error, Layout, Picture, RawImage, VideoDecoder};

pub struct FrameReader {
    format: Format,
    encoding: Encoding,
    converter: Converter,
    decoder: VideoDecoder,
    /// An H.264 camera may begin between two key frames, which is no damage.
    has_begun: bool,
}

impl FrameReader {
    pub fn new(format: Format, encoding: Encoding) -> Result<Self, Error> {
        let decoder = match encoding {
            Encoding::Video(codec) => VideoDecoder::new(codec)?,
            _ => VideoDecoder::mjpeg()?,
        };
        Ok(Self { format, encoding, converter: Converter::default(), decoder, has_begun: false })
    }

    /// Whether each frame can be read without those before it.
    pub fn may_skip(&self) -> bool {
        !matches!(self.encoding, Encoding::Video(_))
    }

    /// A compressed frame that the driver flags as corrupt is usually only truncated, so we still try
    /// to decode it.
    pub fn read(&mut self, Frame { planes, captured, corrupt }: Frame<'_>) -> Capture<Picture> {
        let (first, size) = (planes.first().copied().unwrap_or_default(), self.format.size);
        let picture = match self.encoding {
            Encoding::Jpeg | Encoding::Video(_) => return self.decode(first, captured),
            _ if corrupt => None,
            Encoding::Raw(layout) => self.convert(layout, &planes, &self.format.strides.clone()),
            Encoding::Deep(layout, samples) => {
                let rows =
                    first.chunks(self.format.strides.first().map_or(1, |stride| *stride.max(&1)));
                let mut narrowed = Vec::with_capacity(size.pixels());
                for row in rows.take(size.height).map(|row| samples.narrow(row)) {
                    narrowed.extend_from_slice(&row[..size.width.min(row.len())]);
                }
                self.convert(layout, &[&narrowed], &[size.width])
            }
        };
        picture.map_or(Capture::Damaged, |picture| Capture::Got(captured, picture))
    }

    fn decode(&mut self, data: &[u8], captured: Time) -> Capture<Picture> {
        match self.decoder.decode(data, captured).map(|mut pictures| pictures.pop()) {
            Ok(Some((captured, picture))) => {
                self.has_begun = true;
                Capture::Got(captured, picture)
            }
            outcome if !self.may_skip() && (outcome.is_ok() || !self.has_begun) => Capture::Nothing,
            _ => Capture::Damaged,
        }
    }

    fn convert(&mut self, layout: Layout, planes: &[&[u8]], strides: &[usize]) -> Option<Picture> {
        let Format { size, full_range, matrix, .. } = self.format;
        let image = match planes {
            [all] => RawImage::contiguous(layout, size, all, *strides.first()?, full_range),
            _ => RawImage {
                layout,
                size,
                planes: planes.iter().copied().zip(strides.iter().copied()).collect(),
                full_range,
            },
        };
        self.converter
            .image(&image, if layout.is_rgb() { Some(Matrix::Bt601) } else { matrix })
            .ok()
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use nowcam_common::units::Size;
    use v4l::FourCC;

    use super::*;

    const ORANGE: [u8; 3] = [146, 53, 193];

    fn ffmpeg(arguments: &str) -> Vec<u8> {
        let arguments = format!("-v error -f lavfi -i color=0xff8000:s=320x240,{arguments} -");
        Command::new("ffmpeg").args(arguments.split(' ')).output().unwrap().stdout
    }

    fn reader(code: &[u8; 4], stride: usize) -> FrameReader {
        let (fourcc, size) = (FourCC::new(code), Size::new(320, 240));
        let format = Format { fourcc, size, strides: vec![stride], full_range: true, matrix: None };
        FrameReader::new(format, Encoding::of(fourcc).unwrap()).unwrap()
    }

    fn colour_at_top(reader: &mut FrameReader, frame: &[u8]) -> Option<[u8; 3]> {
        let frame = Frame { planes: vec![frame], captured: Time::ZERO, corrupt: false };
        let Capture::Got(_, picture) = reader.read(frame) else { return None };
        Some(picture.planes().map(|(plane, _)| {
            (plane[..1000].iter().map(|v| usize::from(*v)).sum::<usize>() / 1000) as u8
        }))
    }

    #[track_caller]
    fn assert_near(colour: Option<[u8; 3]>, wanted: [u8; 3]) {
        assert!(
            colour.unwrap().iter().zip(wanted).all(|(got, want)| got.abs_diff(want) <= 3),
            "{colour:?}"
        );
    }

    #[test]
    fn faulty_mjpeg_gives_the_right_colour_or_is_counted() {
        // Cameras send 4:2:2. The noise makes the data long.
        let whole =
            ffmpeg("format=yuvj422p,noise=c0s=10 -frames 1 -q:v 2 -huffman default -f mjpeg");
        let tables = whole.windows(2).position(|marker| marker == [0xff, 0xc4]).unwrap();
        let length = usize::from(u16::from_be_bytes([whole[tables + 2], whole[tables + 3]]));
        let without_tables = [&whole[..tables], &whole[tables + 2 + length..]].concat();
        let trailing = [&whole[..], &[0; 999], b"junk\xff"].concat();
        for frame in [&whole, &without_tables, &trailing, &whole[..whole.len() / 2]] {
            assert_near(colour_at_top(&mut reader(b"MJPG", 0), frame), ORANGE);
        }
        for frame in [&[][..], &whole[..30], &[0x55; 500]] {
            assert_eq!(colour_at_top(&mut reader(b"MJPG", 0), frame), None);
        }
    }

    #[test]
    fn an_h264_camera_gives_each_picture_at_once_from_its_first_key_frame_on() {
        let stream = ffmpeg("format=yuv420p -frames 8 -g 4 -tune zerolatency -aud 1 -f h264");
        let delimiters = (0..stream.len()).filter(|at| stream[*at..].starts_with(&[0, 0, 0, 1, 9]));
        let starts: Vec<_> = delimiters.chain([stream.len()]).collect();
        let mut reader = reader(b"H264", 0);
        let colours: Vec<_> = starts[2..]
            .windows(2)
            .map(|at| colour_at_top(&mut reader, &stream[at[0]..at[1]]))
            .collect();
        assert_eq!((colours.len(), &colours[..2]), (6, &[None; 2][..]));
        colours[2..].iter().for_each(|colour| assert_near(*colour, ORANGE));
    }

    #[test]
    fn mosaics_and_grey_give_the_right_colour_at_any_depth_and_a_short_one_is_counted() {
        let cases: [(_, [&[u8]; 2], _); 7] = [
            (b"RG10", [&[0xc0, 255, 0, 128], &[0, 128, 0, 0]], ORANGE),
            (b"RGGB", [&[255, 128], &[128, 0]], ORANGE),
            (b"GB10", [&[0, 2, 0, 0], &[255, 3, 0, 2]], ORANGE),
            (b"pBAA", [&[0, 128, 0, 128, 0x55], &[128, 255, 128, 255, 0x55]], ORANGE),
            (b"pgCC", [&[128, 255, 0x55], &[0, 128, 0x55]], ORANGE),
            (b"GREY", [&[255]; 2], [235, 128, 128]),
            (b"Y16 ", [&[0, 0]; 2], [16, 128, 128]),
        ];
        for (code, rows, wanted) in cases {
            let row =
                |pattern: &[u8]| pattern.iter().copied().cycle().take(700).collect::<Vec<_>>();
            let frame = rows.map(row).concat().repeat(120);
            assert_near(colour_at_top(&mut reader(code, 700), &frame), wanted);
            assert_eq!(colour_at_top(&mut reader(code, 700), &frame[..9000]), None);
        }
    }
}
