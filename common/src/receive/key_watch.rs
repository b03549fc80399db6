//! Decides when to request a key frame: after one is lost, or after damage that only a key frame
//! can repair. The request is repeated until it is answered.

use crate::units::{Span, Time};

/// Requests are repeated three times per RTT. These are the minimum and maximum intervals.
const REPEAT_INTERVALS: (Span, Span) = (Span::ms(30), Span::ms(250));
/// A third-party sender may ignore requests, so for it the interval doubles each time, up to this.
const MAX_BACKOFF: Span = Span::secs(5);

pub struct KeyWatch {
    backs_off: bool,
    /// The wait after the last request, while that is unanswered.
    last_wait: Span,
    /// The number of the newest key frame that arrived complete.
    whole: Option<u32>,
    /// The key frame after which a new one is wanted, and when to ask next.
    wanted: Option<(u32, Time)>,
    pub requests: u64,
}

impl KeyWatch {
    pub fn new(backs_off: bool) -> Self {
        Self { backs_off, last_wait: Span::ZERO, whole: None, wanted: None, requests: 0 }
    }

    pub fn on_whole_key_frame(&mut self, number: u32) {
        (self.whole, self.last_wait) = (Some(number), Span::ZERO);
        self.wanted.take_if(|(wanted, _)| !is_newer(*wanted, number));
    }

    /// Key frame `number` has been sent. If it has not come whole by `deadline`, it is lost.
    pub fn expect(&mut self, number: u32, deadline: Time) {
        if self.whole.is_none_or(|whole| is_newer(number, whole)) {
            self.want_after(number, deadline);
        }
    }

    /// A packet of key frame `number` has come, which answers any request for an earlier one.
    pub fn on_key_packet(&mut self, number: u32) {
        self.wanted.take_if(|(wanted, _)| is_newer(number, *wanted));
    }

    pub fn want_after(&mut self, number: u32, from: Time) {
        self.wanted = match self.wanted {
            Some((wanted, _)) if is_newer(number, wanted) => Some((number, from)),
            None => Some((number, from)),
            asked => asked,
        };
    }

    /// Returns the key-frame number to put in a request, if a request is due.
    pub fn poll(&mut self, now: Time, rtt: Span) -> Option<u32> {
        let (number, due) = self.wanted.as_mut().filter(|(_, due)| now >= *due)?;
        let usual = (rtt * (1.0 / 3.0)).clamp(REPEAT_INTERVALS.0, REPEAT_INTERVALS.1);
        self.last_wait =
            if self.backs_off { (self.last_wait * 2.0).clamp(usual, MAX_BACKOFF) } else { usual };
        *due = now + self.last_wait;
        self.requests += 1;
        Some(*number)
    }

    pub fn deadline(&self) -> Time {
        self.wanted.map_or(Time::NEVER, |(_, due)| due)
    }
}

fn is_newer(number: u32, than: u32) -> bool {
    number.wrapping_sub(than) as i32 > 0
}
