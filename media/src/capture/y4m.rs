//! Reads live Y4M (YUV4MPEG2) video. Each frame's capture time is its arrival time, and frames are
//! passed on at once, without pacing.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::fd::AsFd;

use nix::fcntl::{FcntlArg, fcntl};
use nowcam_common::limits::check_size;
use nowcam_common::text::excerpt;
use nowcam_common::units::{Size, Time};
use nowcam_host::Clock;
use tracing::warn;

use super::{Capture, Error, FRAME_RATES, Source};
use crate::{Converter, Geometry, Layout, Picture, RawImage, Straightener};

const MAX_LINE: u64 = 1024;
/// The pipe buffer size to ask for. The default of 64 KiB would wake the reader many times for each
/// frame.
const PIPE_BYTES: i32 = 1 << 20;

pub struct Y4m<R> {
    input: BufReader<R>,
    header: Option<Header>,
    converter: Converter,
    straightener: Straightener,
}

#[derive(Clone, Copy)]
struct Header {
    size: Size,
    fps: Option<f64>,
    /// `None` for monochrome video.
    layout: Option<Layout>,
    full_range: bool,
    geometry: Geometry,
}

impl Y4m<File> {
    pub fn stdin() -> Result<Self, Error> {
        let input = io::stdin().as_fd().try_clone_to_owned().map_err(unreadable)?;
        // This fails harmlessly if standard input is not a pipe.
        let _ = fcntl(&input, FcntlArg::F_SETPIPE_SZ(PIPE_BYTES));
        Ok(Self::new(input.into()))
    }
}

impl<R: Read> Y4m<R> {
    pub fn new(input: R) -> Self {
        Self {
            input: BufReader::with_capacity(256, input),
            header: None,
            converter: Converter::default(),
            straightener: Straightener::default(),
        }
    }

    fn picture(&mut self, header: Header) -> Result<Capture<Picture>, Error> {
        let Header { size, layout, full_range, geometry, .. } = header;
        let length = layout.map_or(size.pixels(), |layout| {
            layout.planes(size).iter().map(|plane| plane.pixels()).sum()
        });
        let mut data = Vec::with_capacity(length);
        if (&mut self.input).take(length as u64).read_to_end(&mut data).map_err(unreadable)?
            < length
        {
            warn!("standard input ended in the middle of a frame");
            return Ok(Capture::End);
        }
        let arrived = Time::now();
        if let Some(layout) = layout.filter(|layout| *layout != Layout::I420) {
            let picture = self
                .converter
                .image(&RawImage::contiguous(layout, size, &data, 0, full_range), None)?;
            return Ok(Capture::Got(arrived, self.straightener.apply(picture, geometry)?));
        }
        data.resize(size.i420_bytes(), 128);
        let Some(mut picture) = Picture::new(size, data) else { return Ok(Capture::Damaged) };
        if full_range {
            picture.limit_range();
        }
        Ok(Capture::Got(arrived, self.straightener.apply(picture, geometry)?))
    }
}

impl<R: Read + Send> Source<Picture> for Y4m<R> {
    fn next(&mut self) -> Result<Capture<Picture>, Error> {
        let mut line = Vec::new();
        (&mut self.input).take(MAX_LINE).read_until(b'\n', &mut line).map_err(unreadable)?;
        let line = String::from_utf8_lossy(&line);
        match (line.split_whitespace().next(), self.header) {
            // A second header means that the writing program has restarted.
            (Some("YUV4MPEG2"), _) => self.header = Some(Header::parse(&line).map_err(Error::Y4m)?),
            (Some("FRAME"), Some(header)) => return self.picture(header),
            (_, Some(_)) if line.is_empty() => return Ok(Capture::End),
            (_, None) if line.is_empty() => return Err(Error::Y4m("it is empty".into())),
            (_, None) => return Err(Error::Y4m("it does not start with YUV4MPEG2".into())),
            (_, Some(_)) => {
                return Err(Error::Y4m("a frame is not as long as the header says".into()));
            }
        }
        Ok(Capture::Nothing)
    }

    fn fps(&self) -> Option<f64> {
        self.header?.fps
    }
}

impl Header {
    fn parse(line: &str) -> Result<Self, String> {
        let field =
            |tag: &str| line.split_whitespace().skip(1).find_map(|word| word.strip_prefix(tag));
        let side =
            |tag| field(tag).and_then(|text| text.parse().ok()).ok_or("the header gives no size");
        let ratio = |text: &str| {
            let (frames, seconds) = text.split_once(':')?;
            Some(frames.parse::<f64>().ok()? / seconds.parse::<f64>().ok()?)
        };
        Ok(Self {
            size: check_size(Size::new(side("W")?, side("H")?))
                .map_err(|error| error.to_string())?,
            fps: field("F").and_then(ratio).filter(|fps| FRAME_RATES.contains(fps)),
            layout: match field("C").unwrap_or("420") {
                "420" | "420jpeg" | "420mpeg2" | "420paldv" => Some(Layout::I420),
                "422" => Some(Layout::I422),
                "444" => Some(Layout::I444),
                "mono" => None,
                other => {
                    return Err(format!("the colour format {} is not supported", excerpt(other)));
                }
            },
            geometry: field("A")
                .and_then(ratio)
                .map(Geometry::with_pixel_shape)
                .unwrap_or_default(),
            full_range: field("XCOLORRANGE=") == Some("FULL"),
        })
    }
}

fn unreadable(error: io::Error) -> Error {
    Error::Y4m(error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first_luma(header: &str, frame: &[u8]) -> Result<u8, String> {
        let input = [header.as_bytes(), b"\nFRAME\n", frame].concat();
        let mut reader = Y4m::new(input.as_slice());
        match reader.next().and_then(|_| reader.next()).map_err(|error| error.to_string())? {
            Capture::Got(_, picture) => Ok(picture.luma()[0]),
            _ => Err("no picture".into()),
        }
    }

    #[test]
    fn odd_sizes_other_layouts_and_full_range_read() {
        assert_eq!(first_luma("YUV4MPEG2 W17 H17 F30:1", &[99; 17 * 17 + 2 * 81]), Ok(99));
        assert_eq!(first_luma("YUV4MPEG2 W16 H16 F0:0 C444", &[99; 768]), Ok(99));
        assert_eq!(first_luma("YUV4MPEG2 W16 H16 Cmono XCOLORRANGE=FULL", &[255; 256]), Ok(235));
    }

    #[test]
    fn a_bad_header_is_named() {
        for (header, cause) in [
            ("RIFF", "YUV4MPEG2"),
            ("YUV4MPEG2 W99999 H99999", "4096"),
            ("YUV4MPEG2 W16 H16 C420p10", "420p10"),
        ] {
            assert!(first_luma(header, &[]).unwrap_err().contains(cause));
        }
    }
}
