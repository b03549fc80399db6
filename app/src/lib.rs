//! What the sender and the receiver share as programs and as libraries: settings, errors, messages,
//! stats, playing video, and starting and stopping.
//!
//! This crate is internal. What the two libraries re-export from it is public, and the rest changes
//! without notice.

mod background;
pub mod cameras;
pub mod cli;
mod config;
mod console;
mod data;
mod data_config;
mod drops;
mod failure;
mod help;
mod holds;
mod identity;
mod message_queue;
pub mod messages;
mod outbox;
mod path_stats;
mod peer;
pub mod playback;
mod report;
mod reporter;
mod requests;
mod shown;
mod snapshot;
mod stop;
mod window;

pub use background::{Background, Outlets};
pub use config::{
    Connect, Files, LinkConfig, Recording, check_files, own_name, parse_host, require,
};
pub use console::{announce, show_on_terminal};
pub use data::{ChannelStats, Message, Switchboard, channel_stats};
pub use data_config::DataConfig;
pub use failure::{Cause, Failure};
pub use help::Group;
pub use identity::{OwnIdentity, check_name};
pub use nowcam_common::data::Mode as DataMode;
pub use nowcam_net::Via;
pub use outbox::{Outbox, program};
pub use path_stats::PathStats;
pub use peer::Peer;
pub use reporter::Reporter;
pub use requests::{Answer, Requests};
pub use shown::{PictureOutlet, Shown};
pub use snapshot::Snapshot;
pub use stop::Stop;
pub use window::{Controls, Figures, Panel, RunWindow, SenderState, open_window};
