//! Marks a path's datagrams with a DSCP (RFC 8837), for as long as marked ones are seen to arrive.
//!
//! Some networks drop what is marked. So a path starts unmarked, and a marked check goes ahead of the stream.

use crate::units::{Span, Time};

/// AF41, the class of interactive video. All of a path's packets have this one mark. If sound passed video
/// in a router's queue, congestion control would not see that queue (RFC 7657 section 5.1).
pub const DSCP: u8 = 34;

/// The time between checks while they are answered, after one that is not, and once marking has stopped.
const INTERVAL: Span = Span::ms(500);
const RETRY: Span = Span::ms(250);
const SLOW_RETRY: Span = Span::secs(5);
/// Marking stops after this many checks in a row without an answer.
const MAX_MISSES: u32 = 3;

#[derive(Default)]
pub(super) struct Marking {
    pub is_on: bool,
    misses: u32,
    /// The stream has used the path since the last check. An idle path, which may be metered, gets none.
    pub is_in_use: bool,
    next_check: Option<Time>,
}

impl Marking {
    /// Whether to send a marked check now.
    pub fn check_is_due(&mut self, now: Time) -> bool {
        if self.next_check.is_some_and(|at| now < at) {
            return false;
        }
        self.is_on &= self.misses < MAX_MISSES;
        if !std::mem::take(&mut self.is_in_use) {
            return false;
        }
        self.next_check = Some(now + if self.misses < MAX_MISSES { RETRY } else { SLOW_RETRY });
        self.misses = self.misses.saturating_add(1);
        true
    }

    pub fn on_answer(&mut self, now: Time) {
        // An answer to no check would otherwise turn marking on against `--dscp off`.
        if self.misses > 0 {
            (self.is_on, self.misses, self.next_check) = (true, 0, Some(now + INTERVAL));
        }
    }
}
