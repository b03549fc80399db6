//! Varies the tuned constants one at a time, over one half of some capacity traces.
//!
//! Constants are chosen on the first half of each trace. The second half is held out, and shows
//! whether the choice holds on links that it was not fitted to.

use std::path::{Path, PathBuf};

use clap::ValueEnum;
use nowcam_common::tuning::Tunable;
use nowcam_common::units::rounded;
use serde::Serialize;

use crate::Error;
use crate::links::{self, SCORED};
use crate::score::{Score, mean};
use crate::sim::{Link, Setup};

/// The weight of PSNR in the video cost. That cost is the mean of the logarithms of the median and
/// 95th percentile delays, minus this value for each dB of PSNR. So 1 dB is worth about 15 % of
/// delay, which is the trade-off between the bitrates that a trace allows.
const COST_A_DECIBEL: f64 = 0.15;
/// The weight of dropouts in the audio cost. That cost is the logarithm of the median delay, plus
/// this value for each percent of speech frames that are broken.
const COST_A_BROKEN_PERCENT: f64 = 0.3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Part {
    /// The stretches that begin in the first half of each trace
    Tuning,
    /// The rest
    HeldOut,
}

/// The mean scores over all stretches. Delays use the geometric mean, so that one outage does not
/// dominate.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Summary {
    pub picture_cost: f64,
    pub delay_p50_ms: f64,
    pub delay_p95_ms: f64,
    pub psnr_db: f64,
    pub fps: f64,
    #[serde(flatten)]
    pub sound: Option<SoundSummary>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct SoundSummary {
    pub sound_cost: f64,
    pub sound_p50_ms: f64,
    pub sound_broken_pct: f64,
}

/// The runs of a sweep, each a link and a seed. Every trace is cut into stretches as long as a
/// benchmark run. A short trace's stretches are repeated with more seeds, so that all traces have
/// about the same weight.
pub struct Stretches(Vec<(Link, u64)>);

impl Stretches {
    pub fn of(traces: &[PathBuf], part: Part) -> Result<Self, Error> {
        let length = (SCORED.1 - SCORED.0) as usize;
        let mut by_trace = Vec::new();
        for path in traces {
            let from =
                |second| links::named(&format!("{}@{second}", path.display()), Path::new(""));
            let end = from(0)?.trace.and_then(|trace| trace.slots.last().copied());
            let count = (end.unwrap_or_default().as_secs() as usize / length).max(2);
            let half = count.div_ceil(2);
            let numbers = if part == Part::Tuning { 0..half } else { half..count };
            by_trace
                .push(numbers.map(|number| from(number * length)).collect::<Result<Vec<_>, _>>()?);
        }
        let most = by_trace.iter().map(Vec::len).max().unwrap_or(0);
        let runs =
            by_trace.iter().flat_map(|links| links.iter().cloned().cycle().take(most).zip(1..));
        Ok(Self(runs.collect()))
    }

    /// Runs all stretches, on all cores.
    pub fn summary(&self, setup: &Setup) -> Summary {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let scores: Vec<Score> = std::thread::scope(|scope| {
            let share = |first| {
                let runs = self.0.iter().skip(first).step_by(threads);
                let score =
                    |(link, seed): &(Link, u64)| links::run(link.clone(), setup.clone(), *seed).0;
                scope.spawn(move || runs.map(score).collect::<Vec<_>>())
            };
            let shares: Vec<_> = (0..threads).map(share).collect();
            shares
                .into_iter()
                .flat_map(|share| share.join().expect("a run does not panic"))
                .collect()
        });
        let over = |of: &dyn Fn(&Score) -> Option<f64>| {
            mean(
                &scores.iter().filter_map(of).filter(|value| value.is_finite()).collect::<Vec<_>>(),
            )
        };
        let median = over(&|score| Some(score.delay_p50_ms.ln()));
        let tail = over(&|score| Some(score.delay_p95_ms.ln()));
        let psnr = over(&|score| Some(score.psnr_db));
        let sound_delay = over(&|score| Some(score.sound?.sound_p50_ms.ln()));
        let broken = over(&|score| Some(score.sound?.sound_broken_pct));
        Summary {
            picture_cost: rounded((median + tail) / 2.0 - COST_A_DECIBEL * psnr, 4),
            delay_p50_ms: rounded(median.exp(), 1),
            delay_p95_ms: rounded(tail.exp(), 1),
            psnr_db: rounded(psnr, 2),
            fps: rounded(over(&|score| Some(score.fps)), 1),
            sound: scores.iter().any(|score| score.sound.is_some()).then(|| SoundSummary {
                sound_cost: rounded(sound_delay + COST_A_BROKEN_PERCENT * broken, 4),
                sound_p50_ms: rounded(sound_delay.exp(), 1),
                sound_broken_pct: rounded(broken, 2),
            }),
        }
    }
}

/// Exposes the sender's and the receiver's tuning constants as one set.
impl Tunable for Setup {
    fn values(&self) -> Vec<(&'static str, f64)> {
        [self.config.tuning.values(), self.playout_tuning.values()].concat()
    }

    fn set(&mut self, name: &str, value: f64) -> bool {
        self.config.tuning.set(name, value) || self.playout_tuning.set(name, value)
    }
}
