//! Gives you the pictures that `nowcam-sender` sends.
//!
//! ```no_run
#![doc = include_str!("../examples/take_frames.rs")]
//! ```

mod args;
mod error;
mod output;
mod run;
mod stats;

use std::ffi::OsString;
use std::time::Duration;

use nowcam_app::{Background, parse_flags};
use nowcam_common::units::Time;
use nowcam_host::Clock;

pub use error::Error;

use args::Args;
use output::{Pictures, Shown};

/// A running receiver, with threads of its own. Dropping it stops it.
#[derive(Debug)]
pub struct Receiver {
    pictures: Pictures,
    running: Background<Error>,
}

/// A decoded picture. On a slow link it may be smaller than the one before.
#[derive(Clone, Debug)]
pub struct Frame(Shown);

impl Receiver {
    /// Starts a receiver with the flags of `nowcam-receiver`. It opens no window. Its messages go
    /// to [`tracing`].
    pub fn start(flags: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Self, Error> {
        let args = parse_flags(flags)
            .and_then(Args::checked)
            .map_err(|error| Error::Usage(error.to_string()))?;
        let (args, pictures) = (Args { no_window: true, ..args }, Pictures::default());
        let tap = Some(pictures.clone());
        let running = Background::start("nowcam-receiver", async move |stop, started| {
            Ok(run::run(args, stop, tap, started).await?)
        })?;
        Ok(Self { pictures, running })
    }

    /// Waits for the next picture, and gives `None` if none comes in time. A caller that is slow
    /// gets the newest and misses the others.
    pub fn next_frame(&mut self, timeout: Duration) -> Result<Option<Frame>, Error> {
        match self.pictures.take_within(timeout.into()) {
            None if self.pictures.is_closed() => self.running.stop().and(Err(Error::Stopped)),
            shown => Ok(shown.map(Frame)),
        }
    }

    /// Finishes the recording and tells the sender.
    pub fn stop(mut self) -> Result<(), Error> {
        self.running.stop()
    }
}

impl Frame {
    /// In pixels.
    pub fn width(&self) -> usize {
        self.0.picture.size().width
    }

    /// In pixels.
    pub fn height(&self) -> usize {
        self.0.picture.size().height
    }

    /// Planar YUV 4:2:0 with limited range and no padding.
    pub fn i420(&self) -> &[u8] {
        self.0.picture.data()
    }

    /// The estimated time since the picture was captured.
    pub fn age(&self) -> Duration {
        (Time::now() - self.0.at + self.0.delay.unwrap_or_default()).duration()
    }
}

/// For the program, the lab and the fuzzers. None of it is a promise.
#[doc(hidden)]
pub mod internal {
    use std::process::ExitCode;

    use nowcam_app as program;
    use nowcam_app::Stop;

    use crate::{Args, run};

    pub fn main() -> ExitCode {
        program::main(async |args: Args, stop: Stop| {
            run::run(args.checked().unwrap_or_else(|error| error.exit()), stop, None, || ()).await
        })
    }
}
