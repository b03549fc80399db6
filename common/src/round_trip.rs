//! The estimate of a round-trip time (RTT).

use crate::units::{Span, Time};
use crate::window::RecentMin;

/// The weight of each sample in the smoothed value, as in RFC 6298.
const GAIN: f64 = 0.125;

/// Each figure is `None` until there has been a sample.
#[derive(Debug)]
pub struct RoundTrip {
    pub smoothed: Option<Span>,
    pub latest: Option<Span>,
    least: RecentMin,
}

impl RoundTrip {
    /// The least sample is remembered for `memory`.
    pub fn new(memory: Span) -> Self {
        Self { smoothed: None, latest: None, least: RecentMin::new(memory) }
    }

    pub fn add(&mut self, now: Time, sample: Span) {
        // On the wire, a round trip of zero means that it is not known.
        let sample = sample.max(Span::micros(100));
        self.least.push(now, sample);
        self.latest = Some(sample);
        self.smoothed = Some(self.smoothed.map_or(sample, |old| old + (sample - old) * GAIN));
    }

    pub fn least(&self) -> Option<Span> {
        self.least.get()
    }
}
