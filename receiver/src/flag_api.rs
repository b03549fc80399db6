//! The simple interface, which takes flags. It is a thin layer over the typed one.

use std::ffi::OsString;
use std::time::Duration;

use nowcam_app::{Cause, Failure};

use crate::{Config, Frame, Receiver};

/// The error of [`Receiver::start`], [`Receiver::next_frame`] and [`Receiver::stop`]. Its text names
/// the cause and the cure. The other functions give a [`Failure`], which tells more kinds apart.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A flag is wrong.
    #[error("{0}")]
    Usage(String),
    /// The port, the host, the key file or the SDP file cannot be used.
    #[error("{0}")]
    Link(String),
    /// The recording or another file cannot be written.
    #[error("{0}")]
    Output(String),
    /// The receiver has stopped, as at the end of `--duration`.
    #[error("the receiver has stopped")]
    Stopped,
}

impl Receiver {
    /// Starts a receiver with the flags of `nowcam-receiver`. It opens no window.
    ///
    /// ```no_run
    #[doc = include_str!("../examples/take_frames.rs")]
    /// ```
    pub fn start(flags: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Self, Error> {
        Ok(Self::open(Config::from_flags(flags)?)?)
    }

    /// Waits for the next picture, and gives `None` if none comes in time. See [`Self::frame`].
    pub fn next_frame(&mut self, timeout: Duration) -> Result<Option<Frame>, Error> {
        Ok(self.frame(timeout)?)
    }

    /// Finishes the recording and tells the sender. See [`Self::close`].
    pub fn stop(self) -> Result<(), Error> {
        Ok(self.close()?)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        let kind = match failure.cause() {
            Cause::Stopped => return Self::Stopped,
            Cause::InvalidConfig | Cause::InvalidInput => Self::Usage,
            Cause::FileExists | Cause::Output => Self::Output,
            _ => Self::Link,
        };
        kind(failure.to_string())
    }
}
