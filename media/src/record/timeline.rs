//! Maps capture times to positions on the recording's timeline.

use nowcam_common::units::{Span, Time};

/// The maximum gap in a recording. A longer one, as when the sender is disconnected, is shortened
/// to this.
const MAX_BREAK: Span = Span::secs(60);
/// A capture time further than this from the expected one is treated as a clock discontinuity, and
/// the timeline is re-anchored.
const MAX_STEP: Span = Span::secs(10);

pub struct Timeline {
    origin: Time,
    newest: Span,
    newest_came: Time,
    restarted: bool,
}

impl Timeline {
    pub fn starting(now: Time, origin: Time) -> Self {
        Self { origin, newest: Span::ZERO, newest_came: now, restarted: false }
    }

    /// Marks a discontinuity: the next capture time is unrelated to the earlier ones.
    pub fn restart(&mut self) {
        self.restarted = true;
    }

    pub fn place(&mut self, now: Time, captured: Time) -> Span {
        let expected = self.newest + (now - self.newest_came).min(MAX_BREAK);
        let plausible = self.newest - MAX_STEP..=expected + MAX_STEP;
        if std::mem::take(&mut self.restarted) || !plausible.contains(&(captured - self.origin)) {
            self.origin = captured - expected;
        }
        let at = captured - self.origin;
        if at >= self.newest {
            (self.newest, self.newest_came) = (at, now);
        }
        at
    }

    /// Moves all later media earlier on the timeline by `by`.
    pub fn slip(&mut self, by: Span) {
        self.origin += by;
    }
}
