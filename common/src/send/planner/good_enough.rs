//! Decides when a picture is good enough. It is made better than that only while its frame stays quick to send.

use super::SMALL_PIXELS;
use crate::codec::{StallingFactors, VideoCodec};
use crate::transport::{Budget, Tuning};
use crate::units::{Bitrate, Size, Span};

/// The quantizer of a good picture on a link that does not stall. It gives about 42 dB.
pub const GOOD_QUANTIZER: f64 = 4.0;
/// The minimum and maximum delay that may be spent on making a good picture better, on such a link.
const QUICK_TIME: (Span, Span) = (Span::ms(2), Span::ms(13));
/// The smoothed bandwidth estimate counts for at most this multiple of the present one, since the link may
/// really have narrowed.
const MAX_LAG: f64 = 1.5;

pub struct GoodEnough {
    tuning: Tuning,
    stalling: StallingFactors,
    /// The bandwidth estimate, smoothed while the link is prone to stalls. There it rises with each burst, and
    /// the larger frames that would follow are those that the next stall holds up longest.
    capacity: Option<Bitrate>,
}

impl GoodEnough {
    pub fn new(codec: VideoCodec, tuning: Tuning) -> Self {
        Self { tuning, stalling: codec.properties().stalling, capacity: None }
    }

    /// The most bytes of a frame that is better than good. It is called for each frame, `gap` after the last.
    pub fn quick_bytes(&mut self, link: Budget, size: Size, gap: Span) -> f64 {
        let Tuning { quick_capacity_memory, quick_frame_share, quick_rtt_share, .. } = self.tuning;
        // The other codecs' frames are seldom better than good on such a link, and gained nothing by it.
        let is_smoothed = link.burstiness > 0.0 && self.stalling != StallingFactors::NONE;
        let weight = if is_smoothed { (gap / quick_capacity_memory).min(1.0) } else { 1.0 };
        let smooth = |new| self.capacity.map_or(new, |old| old * (1.0 - weight) + new * weight);
        self.capacity = link.capacity.map(smooth);
        let capacity = self.capacity.zip(link.capacity).map(|(slow, now)| slow.min(now * MAX_LAG));

        let (least, most) = QUICK_TIME;
        let most = (gap * quick_frame_share).clamp(least, most);
        let time = link.min_rtt.map_or(most, |rtt| (rtt * quick_rtt_share).clamp(least, most));
        let stalling =
            if link.is_covered { self.stalling.covered_time } else { self.stalling.time };
        // A large picture spends some of that extra time in the encoder.
        let left = (SMALL_PIXELS as f64 / size.pixels() as f64).sqrt().min(1.0);
        let stalling = 1.0 + (stalling - 1.0) * left;
        capacity.map_or(f64::MAX, |it| it.bytes_in(time * by_burstiness(link, 1.0, stalling)))
    }

    pub fn quantizer(&self, link: Budget) -> f64 {
        let stalling = self.tuning.stalling_quantizer * self.stalling.quantizer;
        by_burstiness(link, GOOD_QUANTIZER, stalling).round()
    }
}

fn by_burstiness(link: Budget, steady: f64, stalling: f64) -> f64 {
    steady + (stalling - steady) * link.burstiness
}
