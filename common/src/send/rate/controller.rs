//! What every congestion controller is given, and what it must tell.

use crate::send::history::PacketOutcome;
use crate::units::{Bitrate, Span, Time};

/// What a receiver report says.
#[derive(Clone, Copy, Debug)]
pub struct Report {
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
    /// The wire rates at which the video runs at its minimum and its maximum bitrate.
    pub floor: Bitrate,
    pub ceiling: Bitrate,
}

pub trait Controller: Send {
    /// The rate that may be sent, counting all headers, sound and repair.
    fn rate(&self) -> Bitrate;

    fn on_report(&mut self, _context: Context, _report: Report) {}

    /// Takes the receiver's own estimate of the link's rate.
    fn on_estimate(&mut self, _context: Context, _estimate: Bitrate) {}

    /// `rtt` is measured on the newest packet that arrived.
    fn on_outcomes(&mut self, _context: Context, _outcomes: &[PacketOutcome], _rtt: Option<Span>) {}

    /// The congestion window: the maximum of bytes in flight, for a stream with
    /// `frame_gap` between its frames.
    fn window(&self, _frame_gap: Span) -> Option<f64> {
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
pub struct Fixed;

impl Context {
    pub fn bound(self, rate: Bitrate) -> Bitrate {
        rate.min(self.ceiling).max(self.floor)
    }
}

impl Controller for Fixed {
    /// More than any `--max-bitrate`, which then decides.
    fn rate(&self) -> Bitrate {
        Bitrate::bps(1e10)
    }
}
