//! Why the sender stopped.

use std::io;
use std::path::PathBuf;

use nowcam_common::secure::key_file;
use nowcam_media::{self as media, capture, record};
use nowcam_net as net;

/// A failure of the sender. Its text names the cause and the cure.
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

/// The same with its inner cause, which is not part of the public interface.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Capture(#[from] capture::Error),
    #[error("cannot encode: {0}")]
    Encode(#[from] media::Error),
    #[error("there is nothing to send, with --video none and no microphone; name one with --audio")]
    NothingToSend,
    #[error(transparent)]
    Net(#[from] net::Error),
    #[error(transparent)]
    Keys(#[from] key_file::Error),
    #[error(transparent)]
    Record(#[from] record::Error),
    #[error(transparent)]
    Stats(#[from] nowcam_host::LogFileError),
    #[error("cannot write {0}: {1}; check that the folder exists and is writable")]
    Sdp(PathBuf, io::Error),
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        let kind = match failure {
            Failure::Net(net::Error::Dump(_)) => Self::Output,
            Failure::Capture(_) | Failure::Encode(_) | Failure::NothingToSend => Self::Source,
            Failure::Net(_) | Failure::Keys(_) => Self::Link,
            Failure::Record(_) | Failure::Stats(_) | Failure::Sdp(..) => Self::Output,
        };
        kind(failure.to_string())
    }
}
