//! What a video track remembers of its last frames: which each was, and where its time went.

use std::collections::VecDeque;

use crate::note::{Note, SlowCamera};
use crate::stages::{Stage, Stages};
use crate::units::{Span, Time};

/// A command answers one of the last few seconds' frames.
const REMEMBERED: usize = 128;
/// A viewer's copy of an RTP timestamp has been through two roundings.
const ROUNDING_TICKS: u32 = 2;
/// The weight of each frame in the moving average of the stages.
const FRAME_WEIGHT: f64 = 0.05;

#[derive(Default)]
pub struct SentFrames {
    /// The newest first: its RTP timestamp, its robot time, and when it went to the pacer.
    frames: VecDeque<(u32, Option<Time>, Time)>,
    /// How long the last frame that has left was in the pacer.
    paced: Span,
    /// The moving average of the time from capture until a frame has left.
    pub stages: Option<Stages>,
    pub slow_camera: Option<SlowCamera>,
}

impl SentFrames {
    /// Returns the frame's note as it is sent. That is fixed before the frame waits in the pacer, so the
    /// wait of the frame before stands in.
    pub fn add(&mut self, now: Time, timestamp: u32, mut note: Note) -> Note {
        self.frames.truncate(REMEMBERED - 1);
        self.frames.push_front((timestamp, note.robot_time, now));
        note.stages[Stage::SendWait] += self.paced;
        let mean = self.stages.unwrap_or(note.stages);
        self.stages = Some(mean + (note.stages - mean) * FRAME_WEIGHT);
        self.slow_camera = note.slow_camera;
        note
    }

    /// A frame's last packet is leaving.
    pub fn on_left(&mut self, now: Time, timestamp: u32) {
        let frame = self.frames.iter().find(|(its, ..)| *its == timestamp);
        self.paced = frame.map_or(self.paced, |(.., queued)| now - *queued);
    }

    pub fn robot_time_of(&self, timestamp: u32) -> Option<Time> {
        let is_it =
            |its: u32| (its.wrapping_sub(timestamp) as i32).unsigned_abs() <= ROUNDING_TICKS;
        self.frames.iter().find(|(its, ..)| is_it(*its))?.1
    }
}
