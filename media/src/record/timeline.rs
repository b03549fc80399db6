//! Maps capture times to positions on the recording's timeline.

use std::sync::{Arc, Mutex};

use nowcam_common::units::{Span, Time};
use nowcam_host::lock;

/// The maximum gap in a recording. A longer one, as when the sender is disconnected, is shortened
/// to this.
pub const MAX_BREAK: Span = Span::secs(60);
/// A capture time further than this from the expected one is treated as a clock discontinuity, and
/// the timeline is re-anchored.
const MAX_STEP: Span = Span::secs(10);

/// Its clones share it, and so the files of several cameras put one moment at one position.
#[derive(Clone, Default)]
pub struct Timeline(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// `None` until the first recording starts.
    origin: Option<Time>,
    newest: Span,
    newest_came: Time,
    restarted: bool,
    is_shared: bool,
}

impl Timeline {
    /// From now on it serves several cameras, and no new recording moves its start.
    pub fn share(&self) {
        lock(&self.0).is_shared = true;
    }

    pub fn is_shared(&self) -> bool {
        lock(&self.0).is_shared
    }

    /// A recording starts with what was captured at `origin`.
    pub fn start(&self, now: Time, origin: Time) {
        let mut state = lock(&self.0);
        if !state.is_shared || state.origin.is_none() {
            let is_shared = state.is_shared;
            *state =
                State { origin: Some(origin), newest_came: now, is_shared, ..State::default() };
        }
    }

    /// Marks a discontinuity: the next capture time is unrelated to the earlier ones.
    pub fn restart(&self) {
        lock(&self.0).restarted = true;
    }

    pub fn place(&self, now: Time, captured: Time) -> Span {
        let state = &mut *lock(&self.0);
        let expected = state.newest + (now - state.newest_came).min(MAX_BREAK);
        let plausible = state.newest - MAX_STEP..=expected + MAX_STEP;
        let origin = state.origin.get_or_insert(captured);
        if std::mem::take(&mut state.restarted) || !plausible.contains(&(captured - *origin)) {
            *origin = captured - expected;
        }
        let at = captured - *origin;
        if at >= state.newest {
            (state.newest, state.newest_came) = (at, now);
        }
        at
    }

    /// Moves all later media earlier on the timeline by `by`.
    pub fn slip(&self, by: Span) {
        lock(&self.0).origin.iter_mut().for_each(|origin| *origin += by);
    }
}
