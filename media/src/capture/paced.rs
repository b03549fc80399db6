//! Plays a file or a test signal in real time.

use std::sync::{Arc, Mutex};

use nowcam_common::codec::SOUND_RATE;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, lock};

use super::{Capture, Error, Samples, Source, WAIT};
use crate::Picture;

/// If decoding falls this far behind real time, the start time is moved forward. The file then
/// plays slower, and no delay builds up.
const MAX_BEHIND: Span = Span::ms(500);

/// The time at which playback began. The video and audio sources share it, so that they stay in
/// sync.
#[derive(Clone, Default)]
pub struct Start(Arc<Mutex<Option<Time>>>);

/// Holds back each item of a file or test signal until it is due.
pub struct Paced<S, T> {
    source: S,
    start: Start,
    held: Option<(Time, T)>,
}

/// An item's duration. As with a live source, an item is available only that long after its capture
/// time.
pub trait Lasting {
    fn length(&self) -> Span;
}

impl<S, T> Paced<S, T> {
    pub fn new(source: S, start: Start) -> Self {
        Self { source, start, held: None }
    }
}

impl<S: Source<T>, T: Lasting + Send> Source<T> for Paced<S, T> {
    fn next(&mut self) -> Result<Capture<T>, Error> {
        let (at, item) = match self
            .held
            .take()
            .map_or_else(|| self.source.next(), |(at, item)| Ok(Capture::Got(at, item)))?
        {
            Capture::Got(at, item) => (at, item),
            other => return Ok(other),
        };
        let now = Time::now();
        let captured = {
            let mut start = lock(&self.start.0);
            let start = start.get_or_insert(now);
            let behind = now - (*start + (at - Time::ZERO));
            if behind > MAX_BEHIND {
                *start += behind;
            }
            *start + (at - Time::ZERO)
        };
        let complete = captured + item.length();
        complete.min(now + WAIT).sleep();
        if complete > now + WAIT {
            self.held = Some((at, item));
            return Ok(Capture::Nothing);
        }
        Ok(Capture::Got(captured, item))
    }

    fn fps(&self) -> Option<f64> {
        self.source.fps()
    }
}

impl Lasting for Picture {
    fn length(&self) -> Span {
        Span::ZERO
    }
}

impl Lasting for Samples {
    fn length(&self) -> Span {
        Span::from_ticks(self.len() as i64, SOUND_RATE)
    }
}
