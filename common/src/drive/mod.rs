//! Safe driving: a robot moves only while a person means it to.
//!
//! The robot is the judge. Its [`Guard`] decides, for every kind of viewer, which commands are given
//! out. A viewer only reports what the robot cannot know: which picture the driver was looking at,
//! and what the driver's hands were doing. `docs/driving.md` has the rule.

mod command;
mod guard;
mod input;
mod steering;

pub use command::Command;
pub use guard::{DeadMan, Guard, Rules};
pub use input::{Hands, INPUT_CHANNEL, NEUTRAL_INPUT, Stamp, input_channel, is_neutral};
pub use steering::{DriveState, Driver, Steering};
