//! All that joins a program's window to the rest of it. The window itself is in `nowcam-window`,
//! which only the programs' `main.rs` name, so that the libraries need no SDL.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::JoinHandle;

use nowcam_common::cameras::{CameraName, CameraState};
use nowcam_common::data::Refusal;
use nowcam_common::drive::DriveState;
use nowcam_common::stages::Stages;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Mailbox, spawn};
use nowcam_media::Picture;
use nowcam_media::speaker::PlayoutHandle;

use crate::{Failure, Outbox, Requests, Shown, Stop};

const OPENING_TIME: Span = Span::secs(30);

/// Opens a window and runs it on the calling thread.
pub type RunWindow = fn(Controls);

/// What the window shows and controls.
pub struct Controls {
    /// The newest picture of each camera. Closing this mailbox closes the window.
    pub frames: Mailbox<Shown>,
    pub panel: Panel,
    pub sound: PlayoutHandle,
    /// With `--talk`, whether the microphone is muted.
    pub microphone_muted: Option<Arc<AtomicBool>>,
    /// With `--drive`, where the keys go.
    pub drive: Option<Outbox>,
    /// In a receiver's window, where its wishes for controls and snapshots go.
    pub requests: Option<Requests>,
    /// With `--glass-test`, where its result goes. The window then closes.
    pub glass_test: Option<Mailbox<Result<String, Failure>>>,
    /// This is the sender's window. Callers come and go, so it is no fault that one has left.
    pub answers_calls: bool,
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
    pub figures: Mailbox<Figures>,
    pub sender: Mailbox<SenderState>,
    /// The cameras that are taken, the first first. While it is empty, there is just one.
    pub cameras: Mailbox<Vec<(CameraName, CameraState)>>,
    /// From the window: this camera is to change places with the first.
    pub chosen: Mailbox<CameraName>,
    /// The newest message of the channel `status`, and when it came.
    pub status: Mailbox<(Time, Arc<[u8]>)>,
    /// The newest picture of this end's own camera, in a call.
    pub own_picture: Mailbox<Arc<Picture>>,
    /// How many pictures of the first camera have been presented, and the sum of the time that each
    /// took from the decoder to the screen.
    pub presented: Mailbox<(u64, Span)>,
}

/// One second's figures.
#[derive(Clone, Default, PartialEq)]
pub struct Figures {
    pub lines: Vec<String>,
    pub stages: Option<Stages>,
    pub kbps: f64,
    pub advice: Option<String>,
}

/// The end that sends the pictures, and whether it takes our commands and our sound. In the sender's
/// window that end is the caller. It is absent while there is none.
#[derive(Clone, Default)]
pub struct SenderState {
    pub name: Option<Arc<str>>,
    pub rtt: Option<Span>,
    pub drive: Option<DriveState>,
    /// An older sender does not, so the window must.
    pub sender_judges_pictures: bool,
    pub talk: Option<Refusal>,
    pub microphone_works: bool,
}

/// Starts the window's thread, and waits until the window is open. The error is why there can be none.
pub fn open_window(
    run: RunWindow,
    controls: Controls,
) -> Result<JoinHandle<Result<(), Failure>>, String> {
    let opened = controls.opened.clone();
    let thread = spawn("window", move || {
        run(controls);
        Ok(())
    });
    let opened = opened.take_within(OPENING_TIME);
    opened.unwrap_or(Err("the display does not answer".into())).map(|()| thread)
}
