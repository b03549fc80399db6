//! Decides how hard the encoder works. More effort gives a better picture for the same bytes, and
//! costs encoding time.

use crate::codec::{VideoCodec, VideoFormat};
use crate::units::{Span, Time};

/// Up to this size, the extra effort costs a few milliseconds, which is worth it on any path.
const SMALL_PIXELS: usize = 640 * 480;
/// A larger picture gets the extra effort only if the RTT is at least this, so that encoding time
/// does not dominate the delay on a short path.
const LONG_RTT: Span = Span::ms(20);
/// After this long without a need for extra effort, a key frame is forced to turn trellis
/// quantization off.
const PLENTY: Span = Span::secs(2);
/// If encoding takes more than this fraction of the time between frames, the processor is
/// overloaded. The encoder then uses low effort for the time `REST`.
const MAX_LOAD: f64 = 0.7;
const REST: Span = Span::secs(20);
/// The weight of each frame in the moving average of the load.
const LOAD_GAIN: f64 = 0.05;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Effort {
    /// Use a slower, more thorough motion search.
    pub thorough: bool,
    /// Use trellis quantization, which is slower. This can change only at a key frame.
    pub trellis: bool,
}

/// What the choice of effort depends on.
#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    pub format: VideoFormat,
    /// The link, and not `--max-bitrate`, sets the rate.
    pub scarce: bool,
    pub min_rtt: Option<Span>,
}

#[derive(Default)]
pub struct EffortChoice {
    trellis: bool,
    last_thorough: Option<Time>,
    /// When the encoder was given the frame that it is working on.
    began: Time,
    /// Encoding time as a share of the time between frames.
    load: f64,
    overloaded: Option<Time>,
}

impl EffortChoice {
    pub fn wants_key_frame(&self, now: Time) -> bool {
        self.trellis && !self.was_thorough(now)
    }

    pub fn choose(&mut self, now: Time, conditions: Conditions, key: bool) -> Effort {
        let Conditions { format, scarce, min_rtt } = conditions;
        let worth_the_time =
            format.size.pixels() <= SMALL_PIXELS || min_rtt.is_none_or(|rtt| rtt >= LONG_RTT);
        let rested = self.overloaded.is_none_or(|last| now - last >= REST);
        let thorough = scarce && worth_the_time && rested && format.codec != VideoCodec::H264;
        if thorough {
            self.last_thorough = Some(now);
        }
        if key {
            self.trellis = self.was_thorough(now);
        }
        self.began = now;
        Effort { thorough, trellis: self.trellis }
    }

    /// Records that the frame from the last `choose` is encoded. `gap` is the time between frames.
    pub fn on_encoded(&mut self, now: Time, gap: Span) {
        // The cap keeps one long pause of the process from counting as a slow processor.
        self.load += (((now - self.began) / gap).min(2.0) - self.load) * LOAD_GAIN;
        if self.load > MAX_LOAD {
            self.overloaded = Some(now);
        }
    }

    fn was_thorough(&self, now: Time) -> bool {
        self.last_thorough.is_some_and(|last| now - last < PLENTY)
    }
}

#[cfg(test)]
mod tests {
    use crate::units::Size;

    use super::*;

    fn conditions(height: usize, scarce: bool, rtt_ms: i64) -> Conditions {
        let format = VideoFormat::new(VideoCodec::Mpeg4, Size::new(height * 16 / 9, height), 30.0);
        Conditions { format, scarce, min_rtt: Some(Span::ms(rtt_ms)) }
    }

    #[test]
    fn a_link_with_room_gets_the_quick_encoder_for_one_key_frame() {
        let mut choice = EffortChoice::default();
        let frames = [0, 1, 2, 3, 4].map(|second| {
            let now = Time::ZERO + Span::secs(second);
            let key = second == 0 || choice.wants_key_frame(now);
            (key, choice.choose(now, conditions(360, second % 4 == 0, 10), key).trellis)
        });
        assert_eq!(
            frames,
            [(true, true), (false, true), (true, false), (false, false), (false, false)]
        );
    }

    #[test]
    fn a_large_picture_gets_effort_on_a_long_path_if_the_processor_keeps_up() {
        let last_effort = |rtt_ms, encoding_ms| {
            let (mut choice, gap) = (EffortChoice::default(), Span::ms(33));
            (0..300).fold(Effort::default(), |_, frame| {
                let now = Time::ZERO + gap * f64::from(frame);
                let key = frame == 0 || choice.wants_key_frame(now);
                let effort = choice.choose(now, conditions(720, true, rtt_ms), key);
                choice.on_encoded(now + Span::ms(encoding_ms), gap);
                effort
            })
        };
        assert_eq!(last_effort(40, 12), Effort { thorough: true, trellis: true });
        assert_eq!(last_effort(40, 30), Effort::default());
        assert_eq!(last_effort(5, 12), Effort::default());
    }
}
