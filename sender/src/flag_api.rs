//! The simple interface, which takes flags and I420 pictures. It is a thin layer over the typed one.

use std::ffi::OsString;

use nowcam_app::{Cause, Failure};
use nowcam_common::units::{Size, check_size};
use nowcam_media::capture::VideoSource;

use crate::{Config, Image, PixelFormat, Sender};

/// The error of [`Sender::start`], [`Sender::push`] and [`Sender::stop`]. Its text names the cause
/// and the cure. The other functions give a [`Failure`], which tells more kinds apart.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A flag, or a pushed picture, is wrong.
    #[error("{0}")]
    Usage(String),
    /// A camera, a microphone, a file or a codec failed.
    #[error("{0}")]
    Source(String),
    /// The port, the host or the key file cannot be used.
    #[error("{0}")]
    Link(String),
    /// The recording or another file cannot be written.
    #[error("{0}")]
    Output(String),
    /// The sender has stopped, as at the end of `--duration`.
    #[error("the sender has stopped")]
    Stopped,
}

impl Sender {
    /// Starts a sender with the flags of `nowcam-sender`, other than `--video`. It sends no sound
    /// unless `--audio` says so.
    ///
    /// ```no_run
    #[doc = include_str!("../examples/push_frames.rs")]
    /// ```
    pub fn start(flags: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Self, Error> {
        let config = Config::from_flags(flags)?;
        if !matches!(config.video, VideoSource::Pushed) {
            return Err(Error::Usage("the pictures come from `push`; leave out --video".into()));
        }
        Ok(Self::open(config)?)
    }

    /// Sends a picture that was captured just now, in planar YUV 4:2:0 with limited range and no
    /// padding. See [`Self::push_image`].
    pub fn push(&mut self, width: usize, height: usize, i420: &[u8]) -> Result<(), Error> {
        let size = check_size(Size::new(width, height))
            .map_err(|error| Error::Usage(error.to_string()))?;
        let (needed, given) = (size.i420_bytes(), i420.len());
        if given != needed {
            return Err(Error::Usage(format!(
                "a picture of {size} has {needed} bytes, not {given}"
            )));
        }
        Ok(self.push_image(Image::new(PixelFormat::I420, width, height, i420))?)
    }

    /// Finishes the recording and tells the receivers. See [`Self::close`].
    pub fn stop(self) -> Result<(), Error> {
        Ok(self.close()?)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        use Cause::*;
        let kind = match failure.cause() {
            Stopped => return Self::Stopped,
            InvalidConfig | InvalidInput => Self::Usage,
            PortInUse | UnknownHost | Network | KeyFileMissing | KeyFile => Self::Link,
            FileExists | Output => Self::Output,
            _ => Self::Source,
        };
        kind(failure.to_string())
    }
}
