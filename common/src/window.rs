//! Statistics over the recent past.

use std::collections::VecDeque;

use crate::units::{Bitrate, Span, Time};

/// The minimum of the spans seen within a sliding window. The newest sample never expires.
#[derive(Debug)]
pub struct RecentMin {
    length: Span,
    /// The samples that may still become the minimum, in ascending order of both time and value.
    candidates: VecDeque<(Time, Span)>,
}

/// The maximum of the spans seen within a sliding window.
#[derive(Debug)]
pub struct RecentMax(RecentMin);

/// The rate of bytes over a sliding window.
#[derive(Debug)]
pub struct RateMeter {
    length: Span,
    samples: VecDeque<(Time, usize)>,
    bytes: usize,
}

/// A window keeps at most this many candidates, however fast samples come.
const STEPS: f64 = 256.0;

impl RecentMin {
    pub fn new(length: Span) -> Self {
        Self { length, candidates: VecDeque::new() }
    }

    /// Adds a sample and returns the minimum.
    pub fn push(&mut self, at: Time, value: Span) -> Span {
        while self.candidates.back().is_some_and(|last| last.1 >= value) {
            self.candidates.pop_back();
        }
        if self.candidates.back().is_none_or(|last| (at - last.0) / self.length >= 1.0 / STEPS) {
            self.candidates.push_back((at, value));
        }
        while self.candidates.front().is_some_and(|first| at - first.0 > self.length) {
            self.candidates.pop_front();
        }
        self.get().unwrap_or(value)
    }

    pub fn get(&self) -> Option<Span> {
        self.candidates.front().map(|first| first.1)
    }

    pub fn clear(&mut self) {
        self.candidates.clear();
    }

    pub fn set_length(&mut self, length: Span) {
        self.length = length;
    }
}

impl RecentMax {
    pub fn new(length: Span) -> Self {
        Self(RecentMin::new(length))
    }

    /// Adds a sample and returns the maximum.
    pub fn push(&mut self, at: Time, value: Span) -> Span {
        -self.0.push(at, -value)
    }

    pub fn get(&self) -> Option<Span> {
        self.0.get().map(|value| -value)
    }
}

impl RateMeter {
    pub fn new(length: Span) -> Self {
        Self { length, samples: VecDeque::new(), bytes: 0 }
    }

    pub fn add(&mut self, at: Time, bytes: usize) {
        self.samples.push_back((at, bytes));
        self.bytes += bytes;
        self.expire(at);
    }

    pub fn rate(&mut self, now: Time) -> Bitrate {
        self.expire(now);
        Bitrate::of(self.bytes as f64, self.length)
    }

    fn expire(&mut self, now: Time) {
        while let Some(&(at, bytes)) = self.samples.front()
            && now - at >= self.length
        {
            self.bytes -= bytes;
            self.samples.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_minimum_expires_with_its_window() {
        let mut least = RecentMin::new(Span::secs(1));
        let at = |ms| Time::ZERO + Span::ms(ms);
        least.push(at(0), Span::ms(5));
        assert_eq!(least.push(at(900), Span::ms(9)), Span::ms(5));
        assert_eq!(least.push(at(1100), Span::ms(20)), Span::ms(9));
        assert_eq!(least.push(at(9000), Span::ms(30)), Span::ms(30));
    }
}
