//! Buffers video frames until shortly before they are due on the screen. They are kept encoded,
//! which takes little memory.

use std::collections::VecDeque;

use crate::codec::VideoFrame;
use crate::limits::MAX_FRAME_BYTES;
use crate::units::{Span, Time};

/// The maximum time that a frame is held for lip sync. A frame that would have to wait longer is
/// shown at once.
const MAX_HOLD: Span = Span::secs(10);
/// Decoding starts this long before a frame is due.
const DECODING_LEAD: Span = Span::ms(15);
/// If decoding falls this far behind, frames are dropped up to a key frame.
const MAX_BEHIND: Span = Span::ms(400);
const MAX_FRAMES: usize = 2048;
/// The maximum number of pictures that a decoder holds back for reordering.
const MAX_REORDERING: usize = 16;

/// A frame for the decoder.
#[derive(Clone, Debug)]
pub struct Frame {
    /// Which of the connection's videos it is of.
    pub track: usize,
    pub frame: VideoFrame,
    /// This frame and all the frames that it depends on arrived complete.
    pub intact: bool,
    /// Its stream gives only intact frames, so the decoder never has to conceal anything.
    pub is_always_intact: bool,
    pub assembled: Time,
}

#[derive(Default)]
pub struct Schedule {
    /// The waiting frames, each with the time at which it was first seen to be due for decoding.
    frames: VecDeque<(Frame, Option<Time>)>,
    bytes: usize,
    /// Frames are left out until a key frame comes.
    skipping: bool,
    /// The capture times of the pictures that the decoder holds back, as it does with B-frames.
    in_decoder: Vec<Time>,
}

/// When to show a picture that the decoder put out after it was given `frame`. That is `offset`
/// after the picture's capture time, or at once if there is no offset.
pub fn due(frame: &Frame, captured: Time, offset: Option<Span>) -> Time {
    let wanted = offset.map_or(frame.assembled, |offset| captured + offset);
    if wanted > frame.assembled + MAX_HOLD { frame.assembled } else { wanted.max(frame.assembled) }
}

/// When a decoder that is free would begin with this frame.
pub fn decodable(frame: &Frame, offset: Option<Span>) -> Time {
    decoding_time(frame, Time::NEVER, offset).max(frame.assembled)
}

impl Schedule {
    pub fn push(&mut self, frame: Frame) {
        self.skipping &= !frame.frame.key;
        if !self.skipping {
            self.bytes += frame.frame.data.len();
            self.frames.push_back((frame, None));
        }
        if self.frames.len() > MAX_FRAMES || self.bytes > 4 * MAX_FRAME_BYTES {
            self.skip();
        }
    }

    /// The next frame to decode, if its time has come.
    pub fn pop(&mut self, now: Time, offset: Option<Span>) -> Option<Frame> {
        // Lateness is counted from when a frame was first seen to be due, so that a jump in the
        // offset does not count as lateness. Only the first frame in the queue can make the decoder
        // put out a picture that it already holds.
        let mut held = self.earliest_held();
        for (frame, since) in &mut self.frames {
            if now < decoding_time(frame, std::mem::replace(&mut held, Time::NEVER), offset) {
                break;
            }
            since.get_or_insert(now);
        }
        if now - self.frames.front()?.1? > MAX_BEHIND {
            self.skip();
        }
        let (frame, _) = self.frames.pop_front()?;
        self.bytes -= frame.frame.data.len();
        Some(frame)
    }

    pub fn deadline(&self, offset: Option<Span>) -> Time {
        self.frames
            .front()
            .map_or(Time::NEVER, |(frame, _)| decoding_time(frame, self.earliest_held(), offset))
    }

    /// Records that the decoder has taken the frame captured at `captured`. `given` is the capture
    /// time of the latest picture that the decoder put out in return, if any.
    pub fn on_decoded(&mut self, captured: Time, given: Option<Time>) {
        self.in_decoder.truncate(MAX_REORDERING - 1);
        self.in_decoder.insert(0, captured);
        self.in_decoder.retain(|held| given.is_none_or(|given| *held > given));
    }

    fn earliest_held(&self) -> Time {
        self.in_decoder.iter().copied().min().unwrap_or(Time::NEVER)
    }

    pub fn wants_key_frame(&self) -> bool {
        self.skipping
    }

    pub fn waiting_frames(&self) -> usize {
        self.frames.len()
    }

    /// Drops the frames before the newest key frame, or all if there is none after the first.
    fn skip(&mut self) {
        let key =
            self.frames.iter().rposition(|(frame, _)| frame.frame.key).filter(|index| *index > 0);
        self.skipping = key.is_none();
        self.frames.drain(..key.unwrap_or(self.frames.len()));
        self.bytes = self.frames.iter().map(|(frame, _)| frame.frame.data.len()).sum();
    }
}

/// When to decode a frame: in time for the earliest picture that the decoder may then put out.
fn decoding_time(frame: &Frame, earliest_held: Time, offset: Option<Span>) -> Time {
    due(frame, frame.frame.captured.min(earliest_held), offset) - DECODING_LEAD
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn a_slow_decoder_skips_frames_and_its_delay_stays_bounded() {
        let (mut schedule, mut decoded, mut asked) = (Schedule::default(), 0, 0);
        for tick in 0..600 {
            let now = Time::ZERO + Span::ms(33 * tick);
            let key = tick == 0 || schedule.wants_key_frame();
            asked += i32::from(key);
            schedule.push(Frame {
                track: 0,
                frame: VideoFrame::new(now, key, vec![0]),
                intact: true,
                is_always_intact: false,
                assembled: now,
            });
            if let Some(frame) = (tick % 2 == 0).then(|| schedule.pop(now, None)).flatten() {
                assert!(now - frame.assembled < Span::ms(500));
                decoded += 1;
            }
        }
        assert!(decoded > 250 && (10..30).contains(&asked), "{decoded} {asked}");
    }
}
