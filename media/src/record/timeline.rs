//! Maps capture times to places in the recording.

use nowcam_common::units::{Span, Time};

/// A longer break, as while the sender is away, is shortened to this.
const MAX_BREAK: Span = Span::secs(60);
/// A capture time this far from where it should be comes from another clock.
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

    /// The next capture time bears no relation to the earlier ones.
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

    /// Places all later media this much earlier.
    pub fn slip(&mut self, by: Span) {
        self.origin += by;
    }
}
