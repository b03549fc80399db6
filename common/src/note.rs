//! What goes with a frame beside its picture.

use std::sync::Arc;

use crate::stages::Stages;
use crate::units::Time;

pub const MAX_META_BYTES: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Note {
    /// The capture time on the robot's monotonic clock. `None` if no note has come with the frame.
    pub robot_time: Option<Time>,
    /// The bytes that a program has pushed with the picture.
    pub meta: Option<Arc<[u8]>>,
    /// The frame had such bytes, and they were lost. It is then decoded, but not given out.
    pub lacks_meta: bool,
    /// Where its time has gone so far.
    pub stages: Stages,
    pub slow_camera: Option<SlowCamera>,
    pub filter: Option<FilterWeights>,
}

/// The weights of a filter that brings the decoded picture closer to its source. `docs/protocol.md` defines them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FilterWeights(pub [i8; 12]);

/// A camera gives clearly fewer pictures a second than it has promised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlowCamera {
    pub given: u8,
    pub promised: u8,
}

impl Note {
    pub fn at(robot_time: Time) -> Self {
        Self { robot_time: Some(robot_time), ..Self::default() }
    }
}
