//! The error of the typed APIs, and how the parts' errors map to it.

use std::fmt::Display;

use nowcam_common::sdp;
use nowcam_media::{self as media, capture, record};
use nowcam_net as net;
use nowcam_net::key_file;

/// An error with a [`Cause`] to match on, and a text that names the cause and the cure. The text
/// refers to a setting by its command-line flag.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    cause: Cause,
    message: String,
}

/// The kind of a [`Failure`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// A setting is out of range, or contradicts another.
    InvalidConfig,
    /// What was pushed is malformed. The sender goes on running.
    InvalidInput,
    /// There is no such camera.
    DeviceNotFound,
    /// Another program is using the camera.
    DeviceBusy,
    /// This user may not use the camera.
    DeviceForbidden,
    /// A camera, microphone, stream or media file failed in another way.
    Source,
    /// An encoder cannot be opened.
    Codec,
    /// Another program has the UDP port.
    PortInUse,
    /// The host name does not exist.
    UnknownHost,
    /// The socket cannot be opened for another reason.
    Network,
    /// There is no key file.
    KeyFileMissing,
    /// The key file is unreadable or malformed.
    KeyFile,
    /// The SDP file is unreadable, or describes nothing that can be played.
    Sdp,
    /// The recording would replace a file.
    FileExists,
    /// The recording or another file cannot be written.
    Output,
    /// A reliable channel has no room for another message yet. The message was not taken.
    ChannelFull,
    /// Messages of a reliable channel were refused, or the connection ended before they were confirmed.
    /// This end goes on running.
    Undelivered,
    /// The sender has not set a control or given a snapshot. This end goes on running.
    Refused,
    /// A bug in nowcam has crashed one of this end's threads. The end has stopped, and closed its
    /// recording.
    Crashed,
    /// This end has stopped without a fault, as at the end of its duration or of a media file.
    Stopped,
}

impl Failure {
    #[doc(hidden)]
    pub fn new(cause: Cause, message: impl Display) -> Self {
        Self { cause, message: message.to_string() }
    }

    /// What kind of failure this is.
    pub fn cause(&self) -> Cause {
        self.cause
    }
}

/// Implements `From` for an error type, with the cause for each of its variants.
macro_rules! causes {
    ($error:ty: $($variant:pat => $cause:expr),+ $(,)?) => {
        #[doc(hidden)]
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self::new(match &error { $($variant => $cause),+ }, error)
            }
        }
    };
}

causes!(capture::Error:
    capture::Error::NoCamera | capture::Error::NoSuchCamera(_) => Cause::DeviceNotFound,
    capture::Error::CameraBusy(_) => Cause::DeviceBusy,
    capture::Error::CameraForbidden(_) => Cause::DeviceForbidden,
    _ => Cause::Source,
);
causes!(net::Error:
    net::Error::PortInUse(_) => Cause::PortInUse,
    net::Error::UnknownHost(_) => Cause::UnknownHost,
    net::Error::Keys(key_file::Error::Missing(_)) => Cause::KeyFileMissing,
    net::Error::Keys(_) | net::Error::Token(..) => Cause::KeyFile,
    net::Error::Dump(_) => Cause::Output,
    _ => Cause::Network,
);
causes!(key_file::Error: key_file::Error::Missing(_) => Cause::KeyFileMissing, _ => Cause::KeyFile);
causes!(record::Error: record::Error::Exists(_) => Cause::FileExists, _ => Cause::Output);
causes!(nowcam_host::Panic: _ => Cause::Crashed);
causes!(sdp::Error: _ => Cause::Sdp);
causes!(nowcam_host::LogFileError: _ => Cause::Output);

#[doc(hidden)]
impl From<media::Error> for Failure {
    fn from(error: media::Error) -> Self {
        Self::new(Cause::Codec, format!("cannot encode: {error}"))
    }
}
