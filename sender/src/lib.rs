//! Sends live pictures and sound to `nowcam-receiver`, across bad networks and with little delay.
//!
//! [`Sender::open`] starts a sender from a [`Config`]. By default it sends the pictures that you
//! push, but it can use any source that the `nowcam-sender` program can. Its messages go to
//! [`tracing`].
//!
//! ```no_run
#![doc = include_str!("../examples/push_rgb.rs")]
//! ```
#![deny(missing_docs)]

mod advice;
mod camera_flags;
mod cameras;
mod cli;
mod config;
mod driving;
mod event;
mod feed;
mod flag_api;
mod input;
mod links;
mod requests;
mod run;
mod screen;
mod sender;
mod setup;
mod stats;
mod talk_back;
#[cfg_attr(not(feature = "web"), path = "no_web.rs")]
mod web;
mod web_config;

pub use nowcam_app::{
    Cause, ChannelStats, Connect, DataConfig, DataMode, Failure, Files, LinkConfig, Message,
    PathStats, Peer, Recording, Via,
};
pub use nowcam_common::codec::{AudioCodec, Matrix, Prefer, Recovery, VideoCodec};
pub use nowcam_common::control::ControlSetting;
pub use nowcam_common::transport::congestion::RateControl;
pub use nowcam_media::Flip;
pub use nowcam_media::capture::{AudioSource, Url, VideoSource};
pub use nowcam_media::encode::EncoderChoice as Encoder;
pub use nowcam_media::record::RecordCodec;

pub use cameras::Camera;
pub use config::{Config, PlainRtp};
pub use driving::Driving;
pub use event::{Event, SourceKind};
pub use flag_api::Error;
pub use input::{Image, PixelFormat, Sound, robot_time};
pub use sender::Sender;
pub use stats::{CameraStats, Stats, VideoStats, ViewerStats};
pub use web_config::{Web, Whip};

/// For the program. None of it is a promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::cli::main;
}
