//! Follows a sound card by when it takes each block: its clock, and whether its buffer ran dry.
//!
//! GStreamer reports no underrun. But a card with a full buffer takes blocks at a steady pace, so a
//! block that it gets much later than that pace means that it had nothing left to play.

use nowcam_common::units::{Span, Time};
use nowcam_common::window::RecentMin;

/// The buffer's sizes, from the first that is tried.
const SIZES: [Span; 6] =
    [Span::ms(15), Span::ms(24), Span::ms(36), Span::ms(60), Span::ms(100), Span::ms(160)];
/// A second underrun within this time makes the buffer grow. One alone may never recur.
const UNDERRUN_MEMORY: Span = Span::secs(10);
/// After this long in which the next smaller size would have done, the buffer shrinks.
const CALM: Span = Span::secs(60);
/// The card's clock is the earliest pace within this time, so that it follows drift.
const CLOCK_WINDOW: Span = Span::secs(2);
/// Until a card has run this long, it is still filling its buffers.
const SETTLING: Span = Span::ms(300);

/// Chooses the size of the card's buffer.
pub struct CardBuffer {
    /// The size that the user asked for, which is never changed.
    fixed: Option<Span>,
    step: usize,
    last_underrun: Time,
    /// When the next smaller size would last have run dry.
    last_needed: Time,
}

/// When the blocks of one opening of the card are due.
pub struct CardClock {
    opened: Time,
    /// The time of each block, less the sound written before it.
    origin: RecentMin,
    /// How much sound has been written.
    pub written: Span,
}

impl CardBuffer {
    pub fn new(fixed: Option<Span>) -> Self {
        Self { fixed, step: 0, last_underrun: Time::LONG_AGO, last_needed: Time::LONG_AGO }
    }

    pub fn size(&self) -> Span {
        self.fixed.unwrap_or(SIZES[self.step])
    }

    /// Takes how late a block is, and returns whether the size has changed. A change breaks the
    /// sound for a moment, so the buffer shrinks only while the sound is `quiet`.
    pub fn observe(&mut self, now: Time, late: Span, quiet: bool) -> bool {
        let before = self.size();
        if late > SIZES[self.step.saturating_sub(1)] * 0.8 {
            self.last_needed = now;
        }
        if late > before {
            let again = now - std::mem::replace(&mut self.last_underrun, now) < UNDERRUN_MEMORY;
            self.step = (self.step + usize::from(again)).min(SIZES.len() - 1);
        } else if quiet && now - self.last_needed > CALM {
            (self.step, self.last_needed) = (self.step.saturating_sub(1), now);
        }
        self.size() != before
    }
}

impl CardClock {
    pub fn new(opened: Time) -> Self {
        Self { opened, origin: RecentMin::new(CLOCK_WINDOW), written: Span::ZERO }
    }

    /// Counts a block of this length that the card asks for `now`. Returns the steady time at
    /// which it was due. That is never after `now`, so the player is never asked for sound early.
    pub fn next_block(&mut self, now: Time, length: Span, buffer: Span) -> Time {
        let sample = now - Time::ZERO - self.written;
        if now - self.opened < SETTLING {
            self.origin.clear();
        }
        let due = Time::ZERO + self.origin.push(now, sample) + self.written;
        // After an underrun, a card goes on from where it stopped.
        if now - due > buffer {
            self.origin.clear();
        }
        self.written += length;
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The buffer's milliseconds at the end of each minute. In the first, a card that takes two
    /// blocks of 4 ms at a time is kept waiting for `stall_ms` at each `period`.
    fn sizes(fixed: Option<Span>, stall_ms: i64, period_ms: i64) -> Vec<f64> {
        let (mut buffer, mut clock) = (CardBuffer::new(fixed), CardClock::new(Time::ZERO));
        let (mut now, mut sizes) = (Time::ZERO, Vec::new());
        for ms in (8..=240_000).step_by(8) {
            now += Span::ms(if ms < 60_000 && ms % period_ms == 0 { 8 + stall_ms } else { 8 });
            for _ in 0..2 {
                let due = clock.next_block(now, Span::ms(4), buffer.size());
                buffer.observe(now, now - due, true);
            }
            sizes.extend((ms % 60_000 == 0).then(|| buffer.size().as_ms()));
        }
        sizes
    }

    #[test]
    fn the_buffer_grows_until_it_covers_repeated_stalls_and_shrinks_after_them() {
        assert_eq!(sizes(None, 25, 4000), [36.0, 24.0, 15.0, 15.0]);
    }

    #[test]
    fn rare_or_short_stalls_and_a_size_that_the_user_chose_change_nothing() {
        assert_eq!(sizes(None, 25, 16_000), [15.0; 4]);
        assert_eq!(sizes(None, 8, 4000), [15.0; 4]);
        assert_eq!(sizes(Some(Span::ms(10)), 25, 4000), [10.0; 4]);
    }
}
