//! Why the receiver stopped.

use std::path::PathBuf;

use nowcam_common::sdp;
use nowcam_common::secure::key_file;
use nowcam_media::record;
use nowcam_net as net;

/// A failure of the receiver. Its text names the cause and the cure.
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

/// The same with its inner cause, which is not part of the public interface.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Net(#[from] net::Error),
    #[error(transparent)]
    Keys(#[from] key_file::Error),
    #[error(transparent)]
    Sdp(#[from] sdp::Error),
    #[error(transparent)]
    Record(#[from] record::Error),
    #[error(transparent)]
    Stats(#[from] nowcam_host::LogFileError),
    #[error("cannot write {0}: {1}; check that the folder exists, is writable and has room")]
    Output(PathBuf, String),
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        let kind = match failure {
            Failure::Net(net::Error::Dump(_)) => Self::Output,
            Failure::Net(_) | Failure::Keys(_) | Failure::Sdp(_) => Self::Link,
            Failure::Record(_) | Failure::Stats(_) | Failure::Output(..) => Self::Output,
        };
        kind(failure.to_string())
    }
}
