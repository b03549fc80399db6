//! One of a robot's cameras at the hub: its rate, its key frames, and whether it is decoded.

use std::collections::VecDeque;

use crate::playout::schedule::Frame;
use crate::units::{Span, Time};
use crate::window::RateMeter;

/// The most that is kept of the frames since the last key frame.
const MAX_KEPT_BYTES: usize = 4 << 20;
/// A decoder runs on for this long, since starting again costs a key frame or all frames since the last.
const DECODER_LINGER: Span = Span::secs(10);
/// A decoder that is catching up gets this many frames for each new one. All at once would overrun it.
const CATCH_UP: usize = 16;

pub struct Feed {
    pub rate: RateMeter,
    pub last_captured: Time,
    /// When the last key frame came or was asked for.
    pub last_key: Time,
    /// It is taken from the robot until then.
    pub wanted_until: Time,
    /// The frames since the last key frame, or none. With them a decoder starts at no cost to the robot.
    kept: Vec<Frame>,
    kept_bytes: usize,
    /// The frames that the decoder has yet to get.
    backlog: VecDeque<Frame>,
    /// While there is a decoder: when it was last needed.
    decoding: Option<Time>,
}

impl Default for Feed {
    fn default() -> Self {
        Self {
            rate: RateMeter::new(Span::secs(2)),
            last_captured: Time::LONG_AGO,
            last_key: Time::LONG_AGO,
            wanted_until: Time::LONG_AGO,
            kept: Vec::new(),
            kept_bytes: 0,
            backlog: VecDeque::new(),
            decoding: None,
        }
    }
}

impl Feed {
    /// Takes a frame, and returns those for the decoder. `keeps` says whether a key frame would be costly.
    pub fn on_frame(&mut self, now: Time, frame: Frame, decodes: bool, keeps: bool) -> Vec<Frame> {
        let (is_key, bytes) = (frame.frame.key, frame.frame.data.len());
        self.rate.add(now, bytes);
        if is_key {
            self.last_key = now;
            self.backlog.clear();
        }
        if is_key || !keeps || self.kept_bytes + bytes > MAX_KEPT_BYTES {
            self.forget();
        }
        let continues = is_key || !self.kept.is_empty();
        if decodes && (continues || self.is_decoded()) && self.decoding.replace(now).is_none() {
            self.backlog.extend(self.kept.iter().cloned());
        }
        if self.is_decoded() {
            self.backlog.push_back(frame.clone());
        }
        if keeps && continues {
            self.kept_bytes += bytes;
            self.kept.push(frame);
        }
        self.backlog.drain(..self.backlog.len().min(CATCH_UP)).collect()
    }

    pub fn is_decoded(&self) -> bool {
        self.decoding.is_some()
    }

    /// Returns whether the decoder has just become needless.
    pub fn ends_decoding(&mut self, now: Time) -> bool {
        let ends = self.decoding.take_if(|needed| now - *needed > DECODER_LINGER).is_some();
        self.backlog.retain(|_| !ends);
        ends
    }

    pub fn forget(&mut self) {
        (self.kept, self.kept_bytes) = (Vec::new(), 0);
    }
}
