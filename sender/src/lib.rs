//! Sends your own pictures to `nowcam-receiver`.
//!
//! ```no_run
#![doc = include_str!("../examples/push_frames.rs")]
//! ```

mod args;
mod error;
mod feed;
mod run;
mod setup;
mod stats;
mod viewer;

use std::ffi::OsString;

use nowcam_app::{Background, parse_flags};
use nowcam_common::limits::check_size;
use nowcam_common::units::{Size, Time};
use nowcam_host::{Clock, Mailbox};
use nowcam_media::Picture;
use nowcam_media::capture::{AudioSpec, VideoSpec};

pub use error::Error;

use args::Args;

/// A running sender, with threads of its own. Dropping it stops it.
#[derive(Debug)]
pub struct Sender {
    pictures: Mailbox<(Time, Picture)>,
    running: Background<Error>,
}

impl Sender {
    /// Starts a sender with the flags of `nowcam-sender`, other than `--video`. It sends no sound
    /// unless `--audio` says so. Its messages go to [`tracing`].
    pub fn start(flags: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Self, Error> {
        let mut args = parse_flags(flags)
            .and_then(Args::checked)
            .map_err(|error| Error::Usage(error.to_string()))?;
        let pictures = Mailbox::default();
        if args.video.replace(VideoSpec::Pushed(pictures.clone())).is_some() {
            return Err(Error::Usage("the pictures come from `push`; leave out --video".into()));
        }
        if args.list_devices || args.new_key.is_some() {
            return Err(Error::Usage(
                "--list-devices and --new-key start no sender; run nowcam-sender for them".into(),
            ));
        }
        args.audio.get_or_insert(AudioSpec::None);
        let running = Background::start("nowcam-sender", async move |stop, started| {
            Ok(run::run(args, stop, started).await?)
        })?;
        Ok(Self { pictures, running })
    }

    /// Sends a picture that was captured just now, in planar YUV 4:2:0 with limited range and no
    /// padding. It never waits: a picture that the link has no room for gives way to the next.
    pub fn push(&mut self, width: usize, height: usize, i420: &[u8]) -> Result<(), Error> {
        let size = check_size(Size::new(width, height))
            .map_err(|error| Error::Usage(error.to_string()))?;
        let wrong = || {
            Error::Usage(format!(
                "a picture of {size} has {} bytes, not {}",
                size.i420_bytes(),
                i420.len()
            ))
        };
        let picture = Picture::new(size, i420.into()).ok_or_else(wrong)?;
        if self.running.has_ended() {
            return self.running.stop().and(Err(Error::Stopped));
        }
        self.pictures.put((Time::now(), picture));
        Ok(())
    }

    /// Finishes the recording and tells the receivers.
    pub fn stop(mut self) -> Result<(), Error> {
        self.running.stop()
    }
}

/// For the program, the lab and the fuzzers. None of it is a promise.
#[doc(hidden)]
pub mod internal {
    use std::process::ExitCode;

    use nowcam_app as program;
    use nowcam_app::Stop;

    use crate::{Args, run, setup};
    use nowcam_media::capture;

    pub fn main() -> ExitCode {
        program::main(async |args: Args, stop: Stop| {
            let args = args.checked().unwrap_or_else(|error| error.exit());
            if args.list_devices {
                program::print(&(capture::list_devices() + "\n"));
                Ok(())
            } else if let Some(name) = &args.new_key {
                setup::add_key(&args.flags.key_path()?, name)
            } else {
                run::run(args, stop, || ()).await
            }
        })
    }
}
