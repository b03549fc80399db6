//! Rate control: how much may be sent, counting every header and all repair.

mod auto;
mod binomial;
mod competing_flow;
mod path;
mod policer;
mod usage;

use clap::ValueEnum;

pub use binomial::Law;
pub use usage::{Totals, Usage};

use super::history::PacketOutcome;
use super::tuning::Tuning;
use crate::units::{Bitrate, Span, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum RateControl {
    /// SQRT with queue delay as its signal, and a cap on bytes in flight
    Auto,
    /// SQRT on the loss in receiver reports
    Sqrt,
    /// The same with TCP's constants, as a baseline
    Aimd,
    /// Always --max-bitrate
    Fixed,
}

/// What a receiver report says.
#[derive(Clone, Copy, Debug)]
pub struct Report {
    /// Packets lost since the last report.
    pub lost: u32,
    pub rtt: Span,
}

/// What the session knows when it hands a controller an event.
#[derive(Clone, Copy, Debug)]
pub struct Context {
    pub now: Time,
    /// What has lately been sent.
    pub sending: Bitrate,
    /// The wire rates at which the video runs at its least and its greatest bitrate.
    pub floor: Bitrate,
    pub ceiling: Bitrate,
}

pub trait Controller: Send {
    fn rate(&self) -> Bitrate;

    fn on_report(&mut self, _context: Context, _report: Report) {}

    /// `rtt` is measured on the newest packet that arrived.
    fn on_outcomes(&mut self, _context: Context, _outcomes: &[PacketOutcome], _rtt: Option<Span>) {}

    /// The congestion window: the most bytes that may be on their way, for a stream with
    /// `frame_gap` between its frames.
    fn window(&self, _frame_gap: Span) -> Option<f64> {
        None
    }

    /// The bottleneck's rate, where it is measured.
    fn capacity(&self) -> Option<Bitrate> {
        None
    }

    /// From 0 for a wire, with or without jitter, to 1 for a radio that sends in bursts and stalls.
    fn burstiness(&self, _now: Time) -> f64 {
        0.0
    }

    /// The delay of the queue at the bottleneck, where it is measured.
    fn queue(&self) -> Option<Span> {
        None
    }
}

struct Fixed;

impl RateControl {
    /// `start` applies to the controllers that have only receiver reports to go by.
    pub fn controller(self, start: Bitrate, mtu: usize, tuning: Tuning) -> Box<dyn Controller> {
        match self {
            Self::Auto => Box::new(auto::Auto::new(mtu, tuning)),
            Self::Sqrt => Box::new(binomial::Binomial::new(Law::SQRT, start, mtu)),
            Self::Aimd => Box::new(binomial::Binomial::new(Law::AIMD, start, mtu)),
            Self::Fixed => Box::new(Fixed),
        }
    }
}

impl Context {
    fn bound(self, rate: Bitrate) -> Bitrate {
        rate.min(self.ceiling).max(self.floor)
    }
}

impl Controller for Fixed {
    /// More than any `--max-bitrate`, which then decides.
    fn rate(&self) -> Bitrate {
        Bitrate::bps(1e10)
    }
}
