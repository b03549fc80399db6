//! Decides how hard the encoder works. More effort gives a better picture for the same bytes, and
//! costs encoding time.

use crate::codec::VideoFormat;
use crate::units::{Span, Time};

/// Up to this size, the extra effort costs a few milliseconds, which is worth it on any path.
pub const SMALL_PIXELS: usize = 640 * 480;
/// A larger picture gets the extra effort only if the RTT is at least this, so that encoding time
/// does not dominate the delay on a short path.
const LONG_RTT: Span = Span::ms(20);
/// About what x264's most effort takes on two cores. Where the link takes longer for the frame, only the time
/// until the first slice adds to the delay.
const THOROUGH_SECS_A_PIXEL: f64 = 30e-9;
/// After this long without a need for extra effort, a key frame is forced to turn trellis
/// quantization off.
const PLENTY: Span = Span::secs(2);
/// A key frame is forced to turn it on only this long after the last.
const RISE_SPACING: Span = Span::secs(10);

/// How long the encoder looks for the best way to code each block. It can change between any two frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Search {
    /// Encoding time is most of the delay.
    Quick,
    #[default]
    Usual,
    /// Bytes are most of the delay.
    Thorough,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Effort {
    pub search: Search,
    /// Use trellis quantization in a codec where that can change only at a key frame.
    pub trellis: bool,
    /// The processor cannot keep up, so do even less than usual. This too changes only at a key frame.
    pub light: bool,
}

/// What the choice of effort depends on.
#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    pub format: VideoFormat,
    /// The link, and not `--max-bitrate`, sets the rate.
    pub scarce: bool,
    /// For how long the link is busy with a frame's first slices while the encoder may work on the rest.
    pub overlap: Span,
    pub min_rtt: Option<Span>,
    /// The processor keeps up, but has no time to spare.
    pub is_busy: bool,
    /// The processor cannot keep up.
    pub is_loaded: bool,
}

#[derive(Default)]
pub struct EffortChoice {
    trellis: bool,
    light: bool,
    last_thorough: Option<Time>,
    last_key: Option<Time>,
}

impl EffortChoice {
    /// Whether the effort should change in a way that needs a key frame.
    pub fn wants_key_frame(&self, now: Time, conditions: Conditions) -> bool {
        let (trellis, light) = self.after_key_frame(now, conditions);
        let may_rise = self.last_key.is_some_and(|last| now - last >= RISE_SPACING);
        // The governor spaces the changes of a light effort, and needs to see at once whether one works.
        light != self.light || trellis != self.trellis && (may_rise || !trellis)
    }

    pub fn choose(&mut self, now: Time, conditions: Conditions, key: bool) -> Effort {
        let Conditions { format, scarce, overlap, min_rtt, is_busy, is_loaded } = conditions;
        let adapts = format.codec.properties().adapts_effort;
        let worth_the_time =
            format.size.pixels() <= SMALL_PIXELS || min_rtt.is_none_or(|rtt| rtt >= LONG_RTT);
        let is_hidden = overlap.as_secs() >= format.size.pixels() as f64 * THOROUGH_SECS_A_PIXEL;
        let search = if is_loaded || !worth_the_time {
            Search::Quick
        } else if !(scarce || is_hidden) || adapts && is_busy {
            Search::Usual
        } else {
            Search::Thorough
        };
        if search == Search::Thorough && !adapts {
            self.last_thorough = Some(now);
        }
        if key {
            (self.trellis, self.light) = self.after_key_frame(now, conditions);
            self.last_key = Some(now);
        }
        Effort { search, trellis: self.trellis, light: self.light }
    }

    /// Whether a key frame would bring trellis quantization, and a light effort.
    fn after_key_frame(&self, now: Time, conditions: Conditions) -> (bool, bool) {
        let Conditions { format, is_loaded, .. } = conditions;
        let was_thorough = self.last_thorough.is_some_and(|last| now - last < PLENTY);
        (was_thorough && !is_loaded, is_loaded && format.codec.properties().adapts_effort)
    }
}

#[cfg(test)]
mod tests {
    use crate::codec::VideoCodec;
    use crate::units::Size;

    use super::*;

    fn conditions(height: usize, scarce: bool, rtt_ms: i64) -> Conditions {
        let format = VideoFormat::new(VideoCodec::Mpeg4, Size::new(height * 16 / 9, height), 30.0);
        let min_rtt = Some(Span::ms(rtt_ms));
        Conditions {
            format,
            scarce,
            overlap: Span::ZERO,
            min_rtt,
            is_busy: false,
            is_loaded: false,
        }
    }

    #[test]
    fn a_link_with_room_gets_the_quick_encoder_for_one_key_frame() {
        let mut choice = EffortChoice::default();
        let frames = [0, 1, 2, 3, 4].map(|second| {
            let now = Time::ZERO + Span::secs(second);
            let conditions = conditions(360, second % 4 == 0, 10);
            let key = second == 0 || choice.wants_key_frame(now, conditions);
            (key, choice.choose(now, conditions, key).trellis)
        });
        assert_eq!(
            frames,
            [(true, true), (false, true), (true, false), (false, false), (false, false)]
        );
    }

    #[test]
    fn more_effort_gets_a_key_frame_of_its_own_and_trellis_waits_for_it() {
        let (plenty, scarce) = (conditions(360, false, 10), conditions(360, true, 10));
        let mut h264 = plenty;
        h264.format.codec = VideoCodec::H264;
        let loaded = Conditions { is_loaded: true, ..h264 };
        for (before, after, second) in [(plenty, scarce, 10), (loaded, h264, 1)] {
            let mut choice = EffortChoice::default();
            choice.choose(Time::ZERO, before, true);
            let keys = (1..40).filter(|second| {
                let now = Time::ZERO + Span::secs(*second);
                let key = choice.wants_key_frame(now, after);
                choice.choose(now, after, key);
                key
            });
            assert_eq!(Vec::from_iter(keys), [second]);
        }
    }

    #[test]
    fn a_large_picture_gets_effort_on_a_long_path_if_the_processor_keeps_up() {
        let (mut choice, now, long) =
            (EffortChoice::default(), Time::ZERO, conditions(720, true, 40));
        let quick = Effort { search: Search::Quick, ..Effort::default() };
        assert_eq!(choice.choose(now, conditions(720, true, 5), true), quick);
        assert_eq!(choice.choose(now, conditions(720, false, 40), true), Effort::default());
        assert_eq!(
            choice.choose(now, long, true),
            Effort { search: Search::Thorough, trellis: true, light: false }
        );
        let is_loaded = Conditions { is_loaded: true, ..long };
        assert!(choice.wants_key_frame(now, is_loaded));
        assert_eq!(choice.choose(now, is_loaded, true), quick);
    }

    #[test]
    fn a_busy_processor_holds_back_only_an_encoder_that_needs_no_key_frame_for_that() {
        let searches = [VideoCodec::Mpeg4, VideoCodec::H264].map(|codec| {
            let mut busy = Conditions { is_busy: true, ..conditions(360, true, 40) };
            busy.format.codec = codec;
            EffortChoice::default().choose(Time::ZERO, busy, false).search
        });
        assert_eq!(searches, [Search::Thorough, Search::Usual]);
    }
}
