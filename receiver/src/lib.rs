//! Gives you the live pictures and sound that `nowcam-sender` sends.
//!
//! [`Receiver::open`] starts a receiver from a [`Config`]. It connects in the background, and again
//! whenever the sender returns. Its messages go to [`tracing`].
//!
//! ```no_run
#![doc = include_str!("../examples/take_rgb.rs")]
//! ```
#![deny(missing_docs)]

mod call;
mod camera_api;
mod choice;
mod cli;
mod config;
mod event;
mod flag_api;
mod frame;
mod observations;
mod output;
mod receiver;
mod refusals;
mod run;
mod snapshot;
mod stats;
mod talk;

pub use nowcam_app::{
    Cause, ChannelStats, Connect, DataConfig, DataMode, Failure, Files, LinkConfig, Message,
    PathStats, Peer, Recording, Snapshot, Via,
};
pub use nowcam_common::codec::Matrix;
pub use nowcam_common::control::{Control, ControlSetting};
pub use nowcam_common::playout::Mode as Playout;
pub use nowcam_common::request::ImageFormat;
pub use nowcam_media::capture::{AudioSource, Url, VideoSource};
pub use nowcam_media::record::RecordCodec;

pub use config::{Config, PlainRtp};
pub use event::Event;
pub use flag_api::Error;
pub use frame::{Frame, Sound};
pub use observations::{Observation, Observer};
pub use receiver::Receiver;
pub use stats::{CameraStats, Stats};

/// For the program. None of it is a promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::cli::main;
}
