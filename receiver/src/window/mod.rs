//! The window, through SDL: the newest picture, the overlay, the shortcuts, and driving.

#[cfg(feature = "window")]
mod drive;
#[cfg(feature = "window")]
mod events;
#[cfg(feature = "window")]
mod overlay;
#[cfg(feature = "window")]
mod screen;
#[cfg(feature = "window")]
mod text;
#[cfg(feature = "window")]
mod x11_errors;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use nowcam_app::{Outbox, Stop};
use nowcam_common::data::Refusal;
use nowcam_common::units::Span;
use nowcam_host::Mailbox;
use nowcam_media::speaker::PlayoutHandle;

#[cfg(feature = "window")]
pub use events::run;

use crate::frame::Frame;

/// What the window shows and controls.
#[cfg_attr(not(feature = "window"), allow(dead_code))]
pub struct Controls {
    pub frames: Mailbox<Frame>,
    pub panel: Panel,
    pub sound: PlayoutHandle,
    /// With `--talk`, whether the microphone is muted.
    pub microphone_muted: Option<Arc<AtomicBool>>,
    /// With `--drive`, where the keys go.
    pub drive: Option<Outbox>,
    /// Closing the window requests this.
    pub stop: Stop,
    /// So does losing the display, if the window is the only output.
    pub vital: bool,
    /// It gets one item, which tells whether the window has opened, or why not.
    pub opened: Mailbox<Result<(), String>>,
}

/// What the window and the network's thread tell each other.
#[derive(Clone, Default)]
pub struct Panel {
    pub figures: Mailbox<Vec<String>>,
    pub way_back: Mailbox<WayBackState>,
    /// How many pictures have been presented, and the sum of the time that each took
    /// from the decoder to the screen.
    pub presented: Mailbox<(u64, Span)>,
}

/// Whether the sender takes our commands and our sound. It is absent while there is no sender.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "window"), allow(dead_code))]
pub struct WayBackState {
    pub drive: Option<Refusal>,
    pub talk: Option<Refusal>,
    pub microphone_works: bool,
}

#[cfg(not(feature = "window"))]
pub fn run(controls: Controls) {
    controls.opened.put(Err("this build has none".into()));
}
