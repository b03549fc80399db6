//! All that joins the program's window to the rest of the receiver.
#![allow(missing_docs)]

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use nowcam_app::{Outbox, Stop};
use nowcam_common::data::Refusal;
use nowcam_common::drive::DriveState;
use nowcam_common::units::Span;
use nowcam_host::Mailbox;
use nowcam_media::speaker::PlayoutHandle;

use crate::frame::Shown;

/// Opens a window and runs it on the calling thread.
pub type RunWindow = fn(Controls);

/// What the window shows and controls.
pub struct Controls {
    pub frames: Mailbox<Shown>,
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
    pub sender: Mailbox<SenderState>,
    /// How many pictures have been presented, and the sum of the time that each took
    /// from the decoder to the screen.
    pub presented: Mailbox<(u64, Span)>,
}

/// Whether the sender takes our commands and our sound. It is absent while there is no sender.
#[derive(Clone)]
pub struct SenderState {
    pub name: Option<Arc<str>>,
    pub rtt: Option<Span>,
    pub drive: Option<DriveState>,
    /// An older sender does not, so the window must.
    pub sender_judges_pictures: bool,
    pub talk: Option<Refusal>,
    pub microphone_works: bool,
}
