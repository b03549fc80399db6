//! V4L2 cameras.

mod controls;
mod driver;
mod finder;
mod formats;
mod kind;
mod libcamera;
mod libcamera_controls;
mod modes;
mod reader;

use std::io;
use std::path::{Path, PathBuf};

use nix::libc;
use nowcam_common::units::{Time, rounded};
use nowcam_host::Clock;
use tracing::info;

pub use finder::{Finder, list};
pub use formats::{CAMERA_FORMATS, camera_format};
pub use libcamera::controls_in;

use super::controls::Device;
use super::{Capture, CaptureOptions, Error, Source, WAIT};
use crate::Picture;
use driver::{Driver, Stream};
use formats::Encoding;
use reader::FrameReader;

pub struct Camera {
    path: PathBuf,
    stream: Stream,
    reader: FrameReader,
    fps: f64,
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
        let encoding =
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
        Ok(Self { path: path.into(), stream, reader: FrameReader::new(format, encoding)?, fps })
    }
}

impl Source<Picture> for Camera {
    fn next(&mut self) -> Result<Capture<Picture>, Error> {
        let read = self.stream.with_frame(WAIT, self.reader.may_skip(), |frame| {
            let handed = Time::now();
            match self.reader.read(frame) {
                Capture::Got(at, picture) => Capture::Got(at, picture.handed_at(handed)),
                other => other,
            }
        });
        Ok(read.map_err(|error| explain(&self.path, error))?.unwrap_or(Capture::Nothing))
    }

    fn fps(&self) -> Option<f64> {
        Some(self.fps)
    }

    fn controls(&self) -> Option<Box<dyn Device>> {
        Some(Box::new(Driver::open(&self.path).ok()?))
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
