//! The Window playout algorithm: a percentile of the recent delays, with the spike rule of Moon,
//! Kurose and Towsley.

use super::Algorithm;
use super::sorted::Sorted;

const PACKETS: usize = 10_000;
const QUANTILE: f64 = 0.99;
/// A spike starts when a delay exceeds `HEAD` times the usual playout delay, and ends when a delay
/// falls to `TAIL` times it.
const HEAD: f64 = 4.0;
const TAIL: f64 = 2.0;

/// The spike rule counts the usual delay as at least this. Near zero, as on a LAN, any jitter would
/// otherwise start a spike that never ends.
const MIN_USUAL_MS: f64 = 20.0;

#[derive(Clone)]
pub struct Window {
    delays: Sorted,
    /// The delay of the packet that began the spike.
    spike: Option<f64>,
}

impl Window {
    pub fn new() -> Self {
        Self { delays: Sorted::new(PACKETS), spike: None }
    }
}

impl Algorithm for Window {
    fn observe(&mut self, delay: f64) {
        let usual = self.delays.quantile(QUANTILE).unwrap_or(delay).max(MIN_USUAL_MS);
        self.spike = match self.spike {
            Some(first) => (delay > TAIL * usual).then_some(first),
            None => (delay > HEAD * usual).then_some(delay),
        };
        if self.spike.is_none() {
            self.delays.push(delay);
        }
    }

    fn playout_ms(&self) -> f64 {
        self.spike.or(self.delays.quantile(QUANTILE)).unwrap_or(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spike_is_played_at_its_first_delay_and_then_forgotten() {
        let mut window = Window::new();
        (1..=100).rev().for_each(|delay| window.observe(delay.into()));
        assert_eq!(window.playout_ms(), 99.0);
        let playouts = [500.0, 300.0, 50.0].map(|delay| {
            window.observe(delay);
            window.playout_ms()
        });
        assert_eq!(playouts, [500.0, 500.0, 99.0]);
    }
}
