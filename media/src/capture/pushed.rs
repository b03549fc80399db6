//! Pictures and sound that the program around the library hands in.

use nowcam_common::codec::SOUND_RATE;
use nowcam_common::units::{Span, Time};
use nowcam_common::window::RecentMin;
use nowcam_host::{Mailbox, Queue};

use super::{Capture, Error, Samples, Source, WAIT};
use crate::{Picture, Resampler};

/// The samples that may wait for the sound's thread.
const MAX_WAITING_SAMPLES: usize = 2 * SOUND_RATE as usize;
/// A block that comes this much later than the samples before it imply starts a new run of sound.
const PAUSE: Span = Span::ms(100);
/// How long the earliest arrival sets the timeline. The window follows a drifting sample clock.
const ORIGIN_WINDOW: Span = Span::secs(2);

/// The channels through which a program pushes its own pictures and sound.
#[derive(Clone, Debug)]
pub struct Pushed {
    /// Each picture with its capture time.
    pub pictures: Mailbox<(Time, Picture)>,
    /// Each block weighs its number of samples.
    pub sound: Queue<PushedSound>,
}

#[derive(Debug)]
pub struct PushedSound {
    pub samples: Samples,
    pub rate: u32,
    /// When the first sample was captured, if the program knows.
    pub captured: Option<Time>,
    pub pushed: Time,
}

pub(super) struct PushedSoundSource {
    blocks: Queue<PushedSound>,
    resampler: Resampler,
    /// The length of all the sound so far.
    length: Span,
    /// When the first sample was captured, going by the block that was delayed least.
    origin: RecentMin,
}

impl Default for Pushed {
    fn default() -> Self {
        Self { pictures: Mailbox::default(), sound: Queue::new(MAX_WAITING_SAMPLES) }
    }
}

impl Source<Picture> for Mailbox<(Time, Picture)> {
    fn next(&mut self) -> Result<Capture<Picture>, Error> {
        Ok(self.take_within(WAIT).map_or(Capture::Nothing, |(at, it)| Capture::Got(at, it)))
    }
}

impl PushedSoundSource {
    pub fn new(blocks: Queue<PushedSound>) -> Self {
        let (resampler, origin) = (Resampler::to(SOUND_RATE), RecentMin::new(ORIGIN_WINDOW));
        Self { blocks, resampler, length: Span::ZERO, origin }
    }

    /// Estimates the capture time of a block, so that uneven pushing leaves no holes in the sound.
    fn estimate(&mut self, pushed: Time, length: Span) -> Time {
        self.length += length;
        let origin = pushed - Time::ZERO - self.length;
        if self.origin.get().is_some_and(|earliest| origin - earliest > PAUSE) {
            self.origin.clear();
        }
        Time::ZERO + self.origin.push(pushed, origin) + self.length - length
    }
}

impl Source<Samples> for PushedSoundSource {
    fn next(&mut self) -> Result<Capture<Samples>, Error> {
        let Some(block) = self.blocks.take_within(WAIT) else { return Ok(Capture::Nothing) };
        let length = Span::from_ticks(block.samples.len() as i64, block.rate);
        let estimated = self.estimate(block.pushed, length);
        let samples = self.resampler.samples(&block.samples, block.rate)?;
        Ok(Capture::Got(block.captured.unwrap_or(estimated), samples))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uneven_pushing_gives_even_capture_times_and_a_pause_stays_a_pause() {
        let mut source = PushedSoundSource::new(Queue::new(1));
        let captured = [20, 65, 66, 80, 500, 531]
            .map(|ms| source.estimate(Time::ZERO + Span::ms(ms), Span::ms(20)) - Time::ZERO);
        assert_eq!(captured, [0, 20, 40, 60, 480, 500].map(Span::ms));
    }
}
