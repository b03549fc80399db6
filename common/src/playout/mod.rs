//! The playout buffer, also known as the jitter buffer, and the choice of its delay.
//!
//! The algorithms are those of Fujimoto, Ata and Murata, and of Huang, Wu and Chang. They work in
//! milliseconds of one-way delay, as the papers do.

mod averages;
mod e_model;
mod history;
mod least_cost;
mod pareto;
pub mod quality;
pub mod schedule;
mod sorted;
pub mod sound;
mod target;
mod window;

use std::fmt;
use std::str::FromStr;

pub use least_cost::Tuning;
pub use target::Target;

use crate::units::Span;
use quality::Impairment;

pub trait Algorithm: Send + CloneAlgorithm {
    /// Records one packet's one-way network delay.
    fn observe(&mut self, delay_ms: f64);

    /// Like `observe`, for a packet that was sent `gap` after the previous one. The papers'
    /// algorithms count packets and not time, so they ignore the gap.
    fn observe_after(&mut self, delay_ms: f64, _gap: Span) {
        self.observe(delay_ms);
    }

    /// The delay at which the next packet is to be played, once one has been observed.
    fn playout_ms(&self) -> f64;
}

/// `Clone` for an [`Algorithm`] in a box.
pub trait CloneAlgorithm {
    fn boxed_clone(&self) -> Box<dyn Algorithm>;
}

impl<A: Algorithm + Clone + 'static> CloneAlgorithm for A {
    fn boxed_clone(&self) -> Box<dyn Algorithm> {
        Box::new(self.clone())
    }
}

/// How the delay of the jitter buffer is chosen. It parses from the values of `--playout`. In all
/// modes but `Auto` and `None`, pictures wait for their sound.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    /// Pictures are shown at once, and sound follows as closely as the link allows.
    Auto,
    /// The same as `Auto`.
    None,
    /// A fixed buffer of this many milliseconds above the minimum transit time, up to 5000.
    Fixed(f64),
    /// An exponential average of the delay and its variation.
    ExpAvg,
    /// The same, but quicker to rise.
    FastExpAvg,
    /// An exponential average with spike detection.
    Spd,
    /// A percentile of the recent delays.
    Window,
    /// Loss-Control, which aims for this percentage of packets to arrive in time, from 50 to under 100.
    LossControl(f64),
    /// The delay with the best estimated mean opinion score. Choose it for lip sync; the flag calls it `lip-sync` too.
    EMos,
    /// The delay with the best E-model rating.
    EModel,
    /// The E-model's choice, looked up in its paper's table.
    EModelTable,
    /// The mean delay plus a multiple of its deviation.
    Sd,
}

const NAMES: [(&str, Mode); 10] = [
    ("auto", Mode::Auto),
    ("none", Mode::None),
    ("exp-avg", Mode::ExpAvg),
    ("f-exp-avg", Mode::FastExpAvg),
    ("spd", Mode::Spd),
    ("window", Mode::Window),
    ("e-mos", Mode::EMos),
    ("e-model", Mode::EModel),
    ("e-model-table", Mode::EModelTable),
    ("sd", Mode::Sd),
];

impl Mode {
    /// The nine algorithms, Loss-Control with each of its paper's targets.
    #[doc(hidden)]
    pub const COMPARED: [Self; 11] = [
        Self::ExpAvg,
        Self::FastExpAvg,
        Self::Spd,
        Self::Window,
        Self::LossControl(95.0),
        Self::LossControl(99.0),
        Self::LossControl(99.9),
        Self::EMos,
        Self::EModel,
        Self::EModelTable,
        Self::Sd,
    ];

    /// Fails if the mode's number is out of range.
    #[doc(hidden)]
    pub fn checked(self) -> Result<Self, String> {
        match self {
            Self::Fixed(ms) if !(0.0..=5000.0).contains(&ms) => {
                Err("fixed:MS takes 0 to 5000 milliseconds".into())
            }
            Self::LossControl(percent) if !(50.0..100.0).contains(&percent) => {
                Err("loss-control:PERCENT takes the share to be in time, from 50 to under 100"
                    .into())
            }
            _ => Ok(self),
        }
    }

    /// Whether pictures are held back to stay in step with the sound.
    pub fn holds_pictures(self) -> bool {
        !matches!(self, Self::Auto | Self::None)
    }

    /// Creates the mode's algorithm. Audio always needs a jitter buffer, so `none` uses the
    /// algorithm of `auto`. `fixed` gets one too, but never consults it.
    #[doc(hidden)]
    pub fn algorithm(self, codec: Impairment, tuning: Tuning) -> Box<dyn Algorithm> {
        match self {
            Self::ExpAvg => Box::new(averages::Exponential::exp_avg()),
            Self::FastExpAvg => Box::new(averages::Exponential::fast()),
            Self::Sd => Box::new(averages::Exponential::sd()),
            Self::Spd => Box::new(averages::SpikeDetection::default()),
            Self::Window => Box::new(window::Window::new()),
            Self::LossControl(percent) => Box::new(pareto::LossControl::new(percent)),
            Self::EModel => Box::new(e_model::EModel::maximising(codec)),
            Self::EModelTable => Box::new(e_model::EModel::by_table()),
            Self::EMos => Box::new(pareto::EMos::new()),
            Self::Auto | Self::None | Self::Fixed(_) => {
                Box::new(least_cost::LeastCost::new(tuning))
            }
        }
    }
}

impl FromStr for Mode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = |text: &str, unit| text.trim_end_matches(unit).parse().unwrap_or(f64::NAN);
        match text.split_once(':') {
            Some(("fixed", ms)) => Self::Fixed(number(ms, "ms")).checked(),
            Some(("loss-control", percent)) => Self::LossControl(number(percent, "%")).checked(),
            None if text == "lip-sync" => Ok(Self::EMos),
            _ => NAMES.iter().find(|(name, _)| *name == text).map(|(_, mode)| *mode).ok_or_else(
                || {
                    format!(
                        "expected lip-sync, fixed:MS, loss-control:PERCENT, {}",
                        NAMES.map(|(name, _)| name).join(", ")
                    )
                },
            ),
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(ms) => write!(f, "fixed:{ms}"),
            Self::LossControl(percent) => write!(f, "loss-control:{percent}"),
            _ => f.write_str(
                NAMES.iter().find(|(_, mode)| mode == self).map_or("", |(name, _)| name),
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_mode_reads_back_and_bad_numbers_do_not() {
        for mode in Mode::COMPARED.into_iter().chain([Mode::Auto, Mode::None, Mode::Fixed(10.0)]) {
            assert_eq!(mode.to_string().parse(), Ok(mode));
        }
        for text in ["fixed", "fixed:-1", "fixed:nan", "loss-control:100", "emos"] {
            assert!(text.parse::<Mode>().is_err(), "{text}");
        }
    }

    #[test]
    fn every_algorithm_copes_with_constant_zero_and_huge_delays() {
        for mode in Mode::COMPARED.into_iter().chain([Mode::Auto]) {
            for delay in [0.0, 40.0, 1e9] {
                let mut algorithm = mode.algorithm(Impairment::HUANG, Tuning::default());
                (0..100).for_each(|_| algorithm.observe(delay));
                let playout = algorithm.playout_ms();
                assert!(
                    (delay.min(250.0) - 1e-6..=delay * 1.01 + 250.0).contains(&playout),
                    "{mode}: {playout}"
                );
            }
        }
    }
}
