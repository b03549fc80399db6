//! Turns the link's budget into a plan for each picture: whether it is sent, at what size, with how
//! many bytes, and whether as a key frame. Pictures are skipped here, before the encoder, where that
//! breaks no prediction.

mod budget;
mod effort;
mod good_enough;
mod key_frames;
mod ladder;
mod load;
pub mod quantizer;
mod slices;
#[cfg(test)]
mod tests;

pub use budget::Budget;
pub use key_frames::KeyFrames;
pub use load::{EncoderLoad, Governor};

use crate::codec::{Prefer, VideoFormat, VideoFrame};
use crate::transport::{self, Tuning};
use crate::units::{Bitrate, Size, Span, Time};
use effort::{Conditions, EffortChoice};
pub use effort::{Effort, SMALL_PIXELS, Search};
use good_enough::{GOOD_QUANTIZER, GoodEnough};
use ladder::Ladder;
use slices::SliceChoice;

/// The minimum and maximum size of a key frame, in ordinary frames. A larger one would push the
/// rate over its target for 2 s.
const KEY_FRAME_BUDGETS: (f64, f64) = (2.0, 3.5);
/// A key frame does not get easier to encode at a higher frame rate. So for its budget, an
/// ordinary frame counts as lasting at least this long.
const MIN_KEY_FRAME_UNIT: Span = Span::ms(33);
/// A frame is encoded again if it is larger than this multiple of its budget: a key frame or one that repairs
/// by reference, and any other. The second must also take this much longer to send than planned.
const TOLERANCES: (f64, f64) = (1.25, 1.5);
const MIN_EXCESS_TIME: Span = Span::ms(8);
/// What counts as a busy scene: for any frame, and for one with a fitted filter, which needs fewer bytes for the
/// same picture. The largest frames set the delay, so the second keeps them nearer to the others.
const BUSY: Busy = Busy { bits_a_pixel: 0.22, steps: 2.0 };
const FILTERED_BUSY: Busy = Busy { bits_a_pixel: 0.16, steps: 4.0 };
/// A picture that the viewer restores with a fitted filter counts as good with the usual quantizer to this power.
/// That is one of H.264's steps coarser for a fine picture, and two for a coarse one, which the filter helps more.
const FILTERED_POWER: f64 = 1.1;

/// What the link allows one video track at the moment.
#[derive(Clone, Copy, Debug)]
pub struct LinkBudget {
    /// The rate of encoded video, after headers, repair and the other tracks have had their share.
    pub video_rate: Bitrate,
    /// The bytes of encoded video that still fit the congestion window, if there is a window.
    pub room: Option<f64>,
    /// Whether the link, and not `--max-bitrate`, sets the rate.
    pub scarce: bool,
    /// A frame's slices can be sent as they are done.
    pub takes_slices: bool,
    pub whole: transport::Budget,
}

/// What the encoder is to make of one picture.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Plan {
    pub size: Size,
    /// The target size of the frame.
    pub bytes: f64,
    /// A larger frame is to be encoded again, if the encoder can.
    pub most_bytes: f64,
    /// The bytes that the link carries in a few milliseconds. A quantizer finer than
    /// `good_quantizer` is used only if the frame stays within them.
    pub quick_bytes: f64,
    pub good_quantizer: f64,
    pub busy: Busy,
    /// The frame will wait for its most delayed packet, so that its size matters less.
    pub has_jitter: bool,
    pub key: bool,
    /// The frame is to be predicted from none that was captured after this.
    pub repair_from: Option<Time>,
    pub effort: Effort,
    /// The frame may be cut into up to this many slices, so that the first leave while the rest are encoded.
    pub slices: usize,
}

/// Motion hides errors. So a frame that needs more bits a pixel than this counts as good with a quantizer that is
/// up to so many steps coarser.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Busy {
    bits_a_pixel: f64,
    steps: f64,
}

impl Plan {
    /// For a frame that is to take these bytes, whatever the link.
    pub fn new(size: Size, bytes: f64, key: bool) -> Self {
        let (good_quantizer, effort) = (GOOD_QUANTIZER, Effort::default());
        let most_bytes = bytes * if key { TOLERANCES.0 } else { TOLERANCES.1 };
        Self {
            size,
            bytes,
            most_bytes,
            quick_bytes: bytes,
            good_quantizer,
            busy: BUSY,
            has_jitter: false,
            key,
            repair_from: None,
            effort,
            slices: 1,
        }
    }

    /// The plan for a key frame that the encoder needs of its own accord.
    pub fn as_key_frame(self) -> Self {
        Self { key: true, repair_from: None, ..self.held_to_budget() }
    }

    /// The plan for a frame that gets past a loss. The link has just failed, so the frame keeps to its budget.
    pub fn repairing_from(self, newest: Time) -> Self {
        Self { repair_from: Some(newest), ..self.held_to_budget() }
    }

    /// The plan for an encoder that fits a filter to each frame. What the filter gains is spent on less delay.
    pub fn with_filter(self) -> Self {
        let busy = if self.has_jitter { BUSY } else { FILTERED_BUSY };
        Self { good_quantizer: self.good_quantizer.powf(FILTERED_POWER), busy, ..self }
    }

    /// The quantizer to encode with. `for_bytes` tells which one would give a frame of some size.
    pub fn quantizer(&self, for_bytes: impl Fn(f64) -> f64) -> f64 {
        let good = for_bytes(self.busy_bytes())
            .clamp(self.good_quantizer, self.good_quantizer + self.busy.steps);
        for_bytes(self.bytes).max(for_bytes(self.quick_bytes).min(good))
    }

    /// The frame size to aim at, for an encoder that takes no quantizer. It is what a busy scene
    /// would get from [`Self::quantizer`].
    pub fn target_bytes(&self) -> f64 {
        let good = self.busy_bytes() * GOOD_QUANTIZER / self.good_quantizer;
        self.bytes.min(self.quick_bytes.max(good))
    }

    /// One plan that suits the links of both, which must agree on the size.
    pub fn shared_with(self, other: Self) -> Self {
        match (self.key, other.key) {
            (true, false) => self,
            (false, true) => other,
            _ => Self {
                bytes: self.bytes.min(other.bytes),
                most_bytes: self.most_bytes.min(other.most_bytes),
                quick_bytes: self.quick_bytes.min(other.quick_bytes),
                repair_from: self.repair_from.into_iter().chain(other.repair_from).min(),
                slices: self.slices.min(other.slices),
                ..self
            },
        }
    }

    fn busy_bytes(&self) -> f64 {
        self.size.pixels() as f64 * self.busy.bits_a_pixel / 8.0
    }

    /// Such a frame is often encoded twice, so none of it leaves before its size is known.
    fn held_to_budget(self) -> Self {
        Self { most_bytes: self.bytes * TOLERANCES.0, slices: 1, ..self }
    }
}

pub struct Planner {
    tuning: Tuning,
    pub format: VideoFormat,
    pub keys: KeyFrames,
    pub prefer: Prefer,
    load: EncoderLoad,
    budget: Budget,
    ladder: Ladder,
    effort: EffortChoice,
    good_enough: GoodEnough,
    slices: SliceChoice,
    adapts: bool,
    last: Option<(Time, Size)>,
    rate: Bitrate,
}

impl Planner {
    /// `adapts` allows it to lower the frame rate and the picture size on a slow link.
    pub fn new(format: VideoFormat, keys: KeyFrames, adapts: bool, tuning: Tuning) -> Self {
        let (budget, ladder) = (Budget::new(format.fps), Ladder::default());
        Self {
            tuning,
            format,
            keys,
            prefer: Prefer::Delay,
            load: EncoderLoad::default(),
            budget,
            ladder,
            effort: EffortChoice::default(),
            good_enough: GoodEnough::new(format.codec, tuning),
            slices: SliceChoice::default(),
            adapts,
            last: None,
            rate: Bitrate::ZERO,
        }
    }

    /// Notes each picture that the source gives, whether or not the encoder is free.
    pub fn on_picture(&mut self, captured: Time, load: EncoderLoad) {
        self.load = load;
        self.budget.on_picture(captured);
    }

    /// Two cameras change their shares of the link. Each goes on at the frame rate and size that the other's
    /// share allowed, and owes nothing.
    pub fn change_places_with(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.ladder, &mut other.ladder);
        [self, other].into_iter().for_each(|it| it.budget.forgive());
    }

    /// The time between frames.
    pub fn gap(&self) -> Span {
        self.ladder.gap(self.budget.interval())
    }

    /// Whether the link has cost neither frame rate nor size.
    pub fn is_at_its_best(&self) -> bool {
        self.ladder.is_at_top()
    }

    /// See [`Ladder::strain`].
    pub fn strain(&self) -> f64 {
        self.ladder.strain()
    }

    pub fn size(&self) -> Size {
        let by_processor =
            if self.adapts { self.load } else { EncoderLoad::default() }.size(self.format.size);
        std::cmp::min_by_key(self.ladder.size(self.format), by_processor, |size| size.pixels())
    }

    pub fn plan(&mut self, now: Time, captured: Time, link: LinkBudget) -> Option<Plan> {
        let (gap, size, interval) = (self.gap(), self.size(), self.budget.interval());
        if gap > interval
            && self.last.is_some_and(|(last, _)| captured - last < gap - interval * 0.5)
        {
            return None;
        }
        let slices = if link.takes_slices { self.slices.count(size, link.whole) } else { 1 };
        let conditions = Conditions {
            format: VideoFormat { size, ..self.format },
            scarce: link.scarce,
            overlap: if slices > 1 { self.slices.passage(link.whole) } else { Span::ZERO },
            min_rtt: link.whole.min_rtt,
            is_busy: self.load.is_busy,
            is_loaded: self.load.lowers_effort(),
        };
        let key = self.keys.is_due(captured, gap)
            || self.last.is_some_and(|(_, last)| last != size)
            || self.adapts && self.effort.wants_key_frame(now, conditions);
        let mut bytes = self.budget.bytes(captured, gap, link.video_rate)?;
        let usual = link.video_rate.bytes_in(gap);
        if let Some(room) = link.room {
            // A picture waits while the congestion window is full.
            if room < 0.0 {
                return None;
            }
            bytes = bytes.min(room.max(usual * self.tuning.min_frame));
        }
        let carried =
            |time| link.whole.capacity.map_or(f64::MAX, |capacity| capacity.bytes_in(time));

        bytes = bytes.min(carried(self.tuning.catch_up_time).max(usual));
        if key {
            let (least, most) = KEY_FRAME_BUDGETS;
            let unit = link.video_rate.bytes_in(gap.max(MIN_KEY_FRAME_UNIT));
            bytes = carried(self.tuning.key_frame_time).clamp(unit * least, unit * most);
        }
        (self.last, self.rate) = (Some((captured, size)), link.video_rate);
        let quick_bytes = self.good_enough.quick_bytes(link.whole, size, gap);
        let takes_all = key || self.prefer == Prefer::Picture;
        let plan = Plan::new(size, bytes, key);
        let cheap = if key { 0.0 } else { bytes + carried(MIN_EXCESS_TIME) };
        Some(Plan {
            most_bytes: plan.most_bytes.max(cheap),
            quick_bytes: if takes_all { bytes } else { quick_bytes.min(bytes) },
            good_quantizer: self.good_enough.quantizer(link.whole),
            has_jitter: link.whole.has_jitter,
            effort: self.effort.choose(now, conditions, key),
            slices: if key { 1 } else { slices },
            ..plan
        })
    }

    /// Forgets what the link has cost so far.
    pub fn start_at_its_best(&mut self) {
        self.ladder = Ladder::default();
        self.budget.forgive();
    }

    /// Notes a frame that was not planned here.
    pub fn on_forwarded(&mut self, frame: &VideoFrame) {
        self.budget.on_picture(frame.captured);
        if frame.key {
            self.keys.on_key_frame(frame.captured);
        }
    }

    pub fn on_encoded(&mut self, frame: &VideoFrame, coarseness: f64) {
        let (captured, bytes, key) = (frame.captured, frame.data.len(), frame.key);
        // Later frames make up for only half of a key frame's extra bytes. Then neither the 2 s with
        // the key frame nor the 2 s after it are far off the target rate.
        let excess = if key {
            (bytes as f64 - self.rate.bytes_in(self.gap()))
                .clamp(0.0, self.rate.bytes_in(self.gap()) * KEY_FRAME_BUDGETS.1)
        } else {
            0.0
        };
        self.budget.spend(bytes as f64 - excess / 2.0, self.rate);
        match key {
            true => self.keys.on_key_frame(captured),
            false => self.slices.on_predicted_frame(bytes),
        }
        if self.adapts {
            self.ladder.observe(captured, coarseness, self.budget.is_kept(captured, self.gap()));
        }
    }
}
