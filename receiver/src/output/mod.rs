//! Where pictures and sound go. Each output has a thread, so that a slow one holds up no other.

mod card_buffer;
mod outputs;
mod overlay;
mod pipe;
mod speaker;
mod video;
mod wav;
mod window;
mod x11;
mod y4m;

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};

use nowcam_app::Stop;
use nowcam_common::playout::sound::Player;
use nowcam_common::units::{Size, Span, Time};
use nowcam_host::{Mailbox, lock};
use nowcam_media::{AudioDecoder, Picture};

pub use outputs::Outputs;
pub use speaker::Settings as SpeakerSettings;

use crate::error::Failure;

/// A picture that is due on the screen.
#[derive(Clone, Debug)]
pub struct Shown {
    pub picture: Arc<Picture>,
    /// The source's size and frame rate, where they are known.
    pub nominal: (Option<Size>, Option<f64>),
    pub at: Time,
    /// Since its capture, where that can be told.
    pub delay: Option<Span>,
}

pub type Pictures = Mailbox<Shown>;

/// What the outputs' threads share with the network's.
#[derive(Default)]
pub struct Shared {
    pub player: Mutex<Option<Player<AudioDecoder>>>,
    pub timing: Mutex<Timing>,
    pub muted: AtomicBool,
    pub finished: AtomicBool,
    /// The lines of the window's overlay.
    pub figures: Mutex<Vec<String>>,
    pub stop: Stop,
    pub failure: OnceLock<(PathBuf, io::Error)>,
}

#[derive(Clone, Copy, Default)]
pub struct Timing {
    pub follow_sound: bool,
    /// For pictures while there is no sound.
    pub picture_offset: Option<Span>,
    /// From the player to the ear.
    pub speaker_delay: Span,
    pub skew: Option<Span>,
}

/// A file that is opened at once, so that a mistake shows at once. Only a named pipe, whose
/// opening waits for a reader, is left to the writer's thread.
struct Sink {
    path: PathBuf,
    file: Option<File>,
}

impl Shared {
    /// How long after its capture sound is heard.
    pub fn sound_offset(&self, now: Time) -> Option<Span> {
        let offset = lock(&self.player).as_ref()?.offset(now)?;
        Some(offset + lock(&self.timing).speaker_delay)
    }

    fn picture_offset(&self, now: Time) -> Option<Span> {
        let timing = *lock(&self.timing);
        self.sound_offset(now).filter(|_| timing.follow_sound).or(timing.picture_offset)
    }

    /// Fills `block` with the sound that starts at `at`.
    fn pull_sound(&self, at: Time, block: &mut [f32]) {
        block.fill(0.0);
        lock(&self.player).iter_mut().for_each(|player| player.pull(at, block));
        if self.muted.load(Relaxed) {
            block.fill(0.0);
        }
    }

    fn is_finished(&self) -> bool {
        self.finished.load(Relaxed)
    }
}

impl Sink {
    fn open(path: &Path) -> Result<Self, Failure> {
        let file = match path {
            _ if path == Path::new("-") => {
                Some(io::stdout().as_fd().try_clone_to_owned().map(File::from))
            }
            _ if path.metadata().is_ok_and(|found| found.file_type().is_fifo()) => None,
            _ => Some(File::create(path)),
        };
        Ok(Self {
            path: path.into(),
            file: file
                .transpose()
                .map_err(|error| Failure::Output(path.into(), error.to_string()))?,
        })
    }

    /// Runs `write`. A reader that goes away ends the program cleanly, and any other fault ends it
    /// with an error; but neither does so while there is a window or a recording to keep up.
    fn write_with(self, shared: &Shared, vital: bool, write: impl FnOnce(File) -> io::Result<()>) {
        let Err(error) = self.file.map_or_else(|| File::create(&self.path), Ok).and_then(write)
        else {
            return;
        };
        if !vital {
            tracing::warn!("stopped writing {}: {error}", self.path.display());
        }
        if error.kind() != io::ErrorKind::BrokenPipe {
            drop(shared.failure.set((self.path, error)));
        }
        if vital {
            shared.stop.request();
        }
    }
}
