//! A bulk TCP flow with CUBIC congestion control (RFC 9438), which competes for the bottleneck.

use std::collections::VecDeque;
use std::ops::Range;

use nowcam_common::units::{Span, Time};

use super::Network;

const SEGMENT_BYTES: usize = 1500;
const BETA: f64 = 0.7;
const C: f64 = 0.4;

pub struct Tcp {
    active: Range<Time>,
    window: f64,
    /// The congestion window before the last loss, in segments, and the time of that loss. `None`
    /// in slow start.
    peak: Option<(f64, Time)>,
    /// For each segment: when it was sent, when the sender learns of its delivery or loss, and
    /// whether it arrived.
    in_flight: VecDeque<(Time, Time, bool)>,
    pub delivered_bytes: usize,
}

impl Tcp {
    pub fn new(active: Range<Time>) -> Self {
        Self { active, window: 10.0, peak: None, in_flight: VecDeque::new(), delivered_bytes: 0 }
    }

    pub(super) fn step(&mut self, now: Time, network: &mut Network) -> Time {
        while let Some(&(sent, _, arrived)) =
            self.in_flight.front().filter(|(_, known, _)| *known <= now)
        {
            self.in_flight.pop_front();
            self.delivered_bytes += if arrived { SEGMENT_BYTES } else { 0 };
            match self.peak {
                _ if !arrived && self.peak.is_none_or(|(_, at)| sent > at) => {
                    self.peak = Some((self.window, now));
                    self.window = (self.window * BETA).max(2.0);
                }
                Some((peak, at)) => {
                    let cubic = peak
                        + C * ((now - at).as_secs() - (peak * (1.0 - BETA) / C).cbrt()).powi(3);
                    self.window += (cubic - self.window).clamp(0.5, self.window) / self.window;
                }
                None => self.window += 1.0,
            }
        }
        while self.active.contains(&now) && (self.in_flight.len() as f64) < self.window.floor() {
            let arrives = network.carry(now, true, SEGMENT_BYTES);
            let after_the_last =
                self.in_flight.back().map_or(now, |(_, known, _)| *known) + Span::micros(1);
            self.in_flight.push_back((
                now,
                arrives.map_or(after_the_last, |at| at + network.link.one_way),
                arrives.is_some(),
            ));
        }
        let start = if now < self.active.start { self.active.start } else { Time::NEVER };
        self.in_flight.front().map_or(start, |(_, known, _)| *known)
    }
}
