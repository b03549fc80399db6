//! Turns a bitrate into a byte budget for each frame, and compensates in later frames when the
//! encoder overshoots or undershoots.

use crate::units::{Bitrate, Span, Time};

/// A frame is skipped when earlier frames have overspent by this many frames' budgets.
const MAX_DEBT: f64 = 6.0;
/// At most this many frames' worth of unused budget is saved, so that it never causes a burst.
const MAX_CREDIT: f64 = 2.0;
/// A longer wait for a picture is a break in the source, and not its frame rate.
const MAX_INTERVAL: Span = Span::secs(2);
/// Each frame takes this fraction of the credit or debt, so that the quantizer changes gently.
const CREDIT_SHARE: f64 = 0.2;

pub struct Budget {
    /// The measured time between the source's pictures. Cameras often miss their nominal frame
    /// rate.
    interval: Span,
    last_picture: Option<Time>,
    /// The time up to which the frames so far have used up the bitrate.
    spent_until: Time,
}

impl Budget {
    pub fn new(fps: f64) -> Self {
        Self {
            interval: Span::from_secs(1.0 / fps),
            last_picture: None,
            spent_until: Time::LONG_AGO,
        }
    }

    pub fn interval(&self) -> Span {
        self.interval
    }

    /// Notes a picture from the source, whether or not it will be sent.
    pub fn on_picture(&mut self, captured: Time) {
        if let Some(last) = self.last_picture.replace(captured)
            && captured - last < MAX_INTERVAL
        {
            let gap = (captured - last).clamp(Span::ms(1), self.interval * 5.0);
            self.interval += (gap - self.interval) * 0.1;
        }
    }

    /// The byte budget of a frame that lasts `gap`, or `None` if it must be skipped because earlier
    /// frames have overspent.
    pub fn bytes(&mut self, captured: Time, gap: Span, rate: Bitrate) -> Option<f64> {
        let first = self.spent_until == Time::LONG_AGO;
        self.spent_until =
            self.spent_until.max(captured - gap * if first { 0.0 } else { MAX_CREDIT });
        let credit = (captured - self.spent_until) / gap;

        let factor = (1.0 + CREDIT_SHARE * credit).max(0.5);
        (credit > -MAX_DEBT).then(|| rate.bytes_in(gap) * factor)
    }

    /// Whether the frames up to the one captured at this time are far from being skipped for their debt.
    pub fn is_kept(&self, captured: Time, gap: Span) -> bool {
        self.spent_until < captured + gap * (1.0 + MAX_DEBT / 2.0)
    }

    pub fn forgive(&mut self) {
        self.spent_until = Time::LONG_AGO;
    }

    pub fn spend(&mut self, bytes: f64, rate: Bitrate) {
        self.spent_until += rate.time_for(bytes).min(MAX_INTERVAL);
    }
}
