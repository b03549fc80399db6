//! Congestion control, also called rate control: what every controller is given, and what it must tell.

mod auto;
mod binomial;
mod competing_flow;
mod estimate;
mod policer;
#[cfg(test)]
mod tests;

pub use binomial::Law;

use crate::transport::history::PacketOutcome;
use crate::transport::tuning::Tuning;
use crate::units::{Bitrate, Span, Time};

/// The first rate of `auto`. Most links can carry a first picture at this rate, and that picture's packet
/// train gives the first bandwidth estimate.
pub const START: Bitrate = Bitrate::kbps(800.0);
/// The first rate of SQRT and AIMD.
const SLOW_START: Bitrate = Bitrate::kbps(500.0);
/// More than any `--max-bitrate`, which then decides.
pub const UNLIMITED: Bitrate = Bitrate::bps(1e10);

/// How the sending rate follows the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RateControl {
    /// SQRT with queueing delay as its congestion signal, and a congestion window.
    Auto,
    /// SQRT on the loss in receiver reports.
    Sqrt,
    /// The same with TCP's constants, as a baseline.
    Aimd,
    /// Always the maximum bitrate.
    Fixed,
}

crate::named!(RateControl {
    Auto = "auto": "Lowers the rate as soon as a queue forms, which gives the least delay",
    Sqrt = "sqrt": "Lowers the rate gently when packets are lost",
    Aimd = "aimd": "Halves the rate when packets are lost, as TCP does",
    Fixed = "fixed": "Always --max-bitrate",
});

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub mode: RateControl,
    /// The peer may never send a report, so the rate cannot start low and climb.
    pub starts_at_maximum: bool,
    pub mtu: usize,
    pub tuning: Tuning,
}

/// What a receiver report says.
#[derive(Clone, Copy, Debug)]
pub struct ReceiverReport {
    /// Packets lost since the last report.
    pub lost: u32,
    pub rtt: Span,
}

/// The state of the stream at the time of an event.
#[derive(Clone, Copy, Debug, Default)]
pub struct Context {
    pub now: Time,
    /// The rate on the wire over the last half second.
    pub sending: Bitrate,
    /// The same for the connection's other paths together, which may share this one's bottleneck.
    pub elsewhere: Bitrate,
    /// How many of those have a competing flow.
    pub competing_elsewhere: usize,
    /// The least and the most that the tracks want.
    pub floor: Bitrate,
    pub ceiling: Bitrate,
}

pub trait Controller: Send {
    /// The rate that may be sent, counting all headers, sound and repair.
    fn rate(&self) -> Bitrate;

    fn on_report(&mut self, _context: Context, _report: ReceiverReport) {}

    /// Takes the receiver's own estimate of the link's rate.
    fn on_estimate(&mut self, _context: Context, _estimate: Bitrate) {}

    /// `rtt` is measured on the newest packet that arrived.
    fn on_outcomes(&mut self, _context: Context, _outcomes: &[PacketOutcome], _rtt: Option<Span>) {}

    /// The congestion window: the maximum of bytes in flight, for a stream with
    /// `frame_gap` between its frames.
    fn window(&self, _frame_gap: Span) -> Option<f64> {
        None
    }

    /// The rate at which a burst may go, which may be far above what has lately been needed. `None` until
    /// the link has been measured.
    fn burst_rate(&self, _now: Time) -> Option<Bitrate> {
        None
    }

    /// The bandwidth estimate: the bottleneck's rate, if this controller measures it.
    fn capacity(&self) -> Option<Bitrate> {
        None
    }

    /// From 0 for a wire, with or without jitter, to 1 for a radio that sends in bursts and stalls.
    fn burstiness(&self, _now: Time) -> f64 {
        0.0
    }

    /// Whether the packets of a burst arrive unevenly, although the link does not stall.
    fn has_jitter(&self, _now: Time) -> bool {
        false
    }

    /// Whether it takes a fixed share beside a flow that ignores delay.
    fn is_competing(&self) -> bool {
        false
    }

    /// The delay of the queue at the bottleneck, where it is measured.
    fn queue(&self) -> Option<Span> {
        None
    }
}

/// Sends at `--max-bitrate`, whatever the link does.
struct Fixed;

impl Settings {
    pub fn controller(self) -> Box<dyn Controller> {
        let start = if self.starts_at_maximum { UNLIMITED } else { SLOW_START };
        match self.mode {
            RateControl::Auto => Box::new(auto::Auto::new(self.mtu, self.tuning)),
            RateControl::Sqrt => Box::new(binomial::Binomial::new(Law::SQRT, start, self.mtu)),
            RateControl::Aimd => Box::new(binomial::Binomial::new(Law::AIMD, start, self.mtu)),
            RateControl::Fixed => Box::new(Fixed),
        }
    }
}

impl Context {
    pub fn bound(self, rate: Bitrate) -> Bitrate {
        rate.min(self.ceiling).max(self.floor)
    }
}

impl Controller for Fixed {
    fn rate(&self) -> Bitrate {
        UNLIMITED
    }
}
