//! Huang, Wu and Chang's E-model playout algorithm, which assumes that network delays are
//! exponentially distributed.

use std::collections::VecDeque;

use super::Algorithm;
use super::quality::{Impairment, rating};

/// The mean delay is taken over this many packets, a few seconds of sound.
const PACKETS: usize = 200;
/// The paper's Table 1: for each of [`candidates`], the maximum mean delay in milliseconds at which
/// it is chosen.
const TABLE: [f64; 15] = [
    9.71, 10.64, 11.49, 12.35, 13.33, 14.08, 14.93, 15.87, 16.95, 17.86, 18.52, 19.61, 20.41,
    21.28, 22.22,
];
const MAX_MS: f64 = 250.0;

#[derive(Clone)]
pub struct EModel {
    /// The codec whose rating is maximised, or `None` to look the delay up in [`TABLE`].
    codec: Option<Impairment>,
    delays: VecDeque<f64>,
}

impl EModel {
    pub fn maximising(codec: Impairment) -> Self {
        Self { codec: Some(codec), delays: VecDeque::new() }
    }

    pub fn by_table() -> Self {
        Self { codec: None, delays: VecDeque::new() }
    }
}

impl Algorithm for EModel {
    fn observe(&mut self, delay: f64) {
        self.delays.truncate(PACKETS - 1);
        self.delays.push_front(delay);
    }

    fn playout_ms(&self) -> f64 {
        let mean = self.delays.iter().sum::<f64>() / self.delays.len().max(1) as f64;
        let chosen = match self.codec {
            Some(codec) => {
                let rated = candidates()
                    .map(|delay| (delay, rating(codec, 100.0 * (-delay / mean).exp(), delay)));
                // At a high mean delay nearly all packets are late for every candidate, so fall
                // back to the longest delay, which loses the fewest.
                rated
                    .max_by(|a, b| a.1.total_cmp(&b.1))
                    .map(|(delay, _)| delay)
                    .filter(|_| mean < MAX_MS / 3.0)
            }
            None => candidates().zip(TABLE).find(|(_, most)| mean <= *most).map(|(delay, _)| delay),
        };
        chosen.unwrap_or(MAX_MS)
    }
}

/// The playout delays to choose from: 110 to 250 ms, in steps of 10 ms.
fn candidates() -> impl Iterator<Item = f64> {
    (11..=25).map(|tens| f64::from(tens * 10))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choice(mut model: EModel, mean: f64) -> f64 {
        model.observe(mean);
        model.playout_ms()
    }

    #[test]
    fn the_maximum_of_r_has_the_computed_values() {
        let choices = [10.0, 20.0, 30.0, 50.0, 80.0]
            .map(|mean| choice(EModel::maximising(Impairment::HUANG), mean));
        assert_eq!(choices, [120.0, 150.0, 170.0, 210.0, 250.0]);
    }

    #[test]
    fn the_table_takes_the_first_row_that_covers_the_mean() {
        assert_eq!(
            [5.0, 10.0, 20.0, 30.0].map(|mean| choice(EModel::by_table(), mean)),
            [110.0, 120.0, 230.0, 250.0]
        );
    }
}
