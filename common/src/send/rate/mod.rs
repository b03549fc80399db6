//! Rate control, also called congestion control. Its input is what was sent, the receiver's
//! feedback and the time. Its output is a [`LinkBudget`], which says how much video may be sent.

mod auto;
mod binomial;
mod competing_flow;
mod controller;
mod path;
mod policer;
#[cfg(test)]
mod tests;
mod usage;

pub use binomial::Law;
pub use controller::Report;
pub use usage::Totals;

use super::history::{PacketOutcome, Purpose};
use super::tuning::Tuning;
use crate::units::{Bitrate, Span, Time};
use controller::{Context, Controller, Fixed};
use usage::Usage;

/// While there is no bandwidth estimate, the pacer runs at this multiple of the rate. A key frame
/// then leaves within half the time to the next frame.
const BLIND_PACE: f64 = 10.0;
/// Below this share of `--max-bitrate`, it is the link that sets the rate.
const SCARCE_SHARE: f64 = 0.9;
/// With no video, sound may take this share of the link.
const SOUND_ONLY_SHARE: f64 = 0.3;

/// Messages may take this share of the link, so that a flood of them leaves room for the picture.
const DATA_SHARE: f64 = 0.5;
/// However slow the link seems, it is allowed some small messages.
const MIN_DATA_RATE: Bitrate = Bitrate::kbps(32.0);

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
    Auto = "auto": "SQRT with queueing delay as its signal, and a congestion window",
    Sqrt = "sqrt": "SQRT on the loss in receiver reports",
    Aimd = "aimd": "The same with TCP's constants, as a baseline",
    Fixed = "fixed": "Always --max-bitrate",
});

/// What the link allows the video at the moment.
#[derive(Clone, Copy, Debug)]
pub struct LinkBudget {
    /// The rate of encoded video, after headers, sound and repair have had their share.
    pub video_rate: Bitrate,
    /// The bytes of encoded video that still fit the congestion window, if there is a window.
    pub room: Option<f64>,
    /// The bandwidth estimate.
    pub capacity: Option<Bitrate>,
    /// From 0 for a wire to 1 for a radio that sends in bursts and stalls.
    pub burstiness: f64,
    pub min_rtt: Option<Span>,
    /// Whether the link, and not `--max-bitrate`, sets the rate.
    pub scarce: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub mode: RateControl,
    /// The first rate of the controllers that have only receiver reports to go by.
    pub start: Bitrate,
    /// The limits of the encoded video's rate.
    pub min_bitrate: Bitrate,
    pub max_bitrate: Bitrate,
    pub mtu: usize,
    pub tuning: Tuning,
}

pub struct RateController {
    settings: Settings,
    controller: Box<dyn Controller>,
    usage: Usage,
}

impl RateController {
    pub fn new(settings: Settings) -> Self {
        let Settings { mode, start, mtu, tuning, .. } = settings;
        let controller: Box<dyn Controller> = match mode {
            RateControl::Auto => Box::new(auto::Auto::new(mtu, tuning)),
            RateControl::Sqrt => Box::new(binomial::Binomial::new(Law::SQRT, start, mtu)),
            RateControl::Aimd => Box::new(binomial::Binomial::new(Law::AIMD, start, mtu)),
            RateControl::Fixed => Box::new(Fixed),
        };
        Self { settings, controller, usage: Usage::new() }
    }

    /// Counts an encoded frame, before it is cut into packets.
    pub fn on_frame(&mut self, bytes: usize) {
        self.usage.on_frame(bytes);
    }

    /// Counts a sent packet, by its size on the wire. `purpose` is `None` for RTCP and data.
    pub fn on_packet(&mut self, now: Time, purpose: Option<Purpose>, bytes: usize) {
        self.usage.on_packet(now, purpose, bytes);
    }

    /// Takes an RTCP receiver report.
    pub fn on_report(&mut self, now: Time, report: Report) {
        let context = self.context(now);
        self.controller.on_report(context, report);
    }

    /// Takes what per-packet feedback has shown, and the round-trip time that it measured.
    pub fn on_outcomes(&mut self, now: Time, outcomes: &[PacketOutcome], rtt: Option<Span>) {
        let context = self.context(now);
        self.controller.on_outcomes(context, outcomes, rtt);
    }

    /// `backlog` is the bytes in flight and in the pacer, and `frame_gap` the time between frames.
    pub fn budget(
        &mut self,
        now: Time,
        backlog: usize,
        frame_gap: Span,
        min_rtt: Option<Span>,
    ) -> LinkBudget {
        let window = self.controller.window(frame_gap);
        let room = window.map(|window| (window - backlog as f64) * self.usage.efficiency());
        let video_rate = self.video_rate(now);
        LinkBudget {
            video_rate,
            room,
            capacity: self.capacity(),
            burstiness: self.controller.burstiness(now),
            min_rtt,
            scarce: video_rate < self.settings.max_bitrate * SCARCE_SHARE,
        }
    }

    pub fn video_rate(&mut self, now: Time) -> Bitrate {
        let rate = self.usage.video_rate(now, self.wire_rate());
        rate.min(self.settings.max_bitrate).max(self.settings.min_bitrate)
    }

    /// The sound's share of the link, on the wire.
    pub fn sound_rate(&mut self, now: Time, beside_video: bool) -> Bitrate {
        self.link_rate(now)
            * if beside_video { self.settings.tuning.sound_share } else { SOUND_ONLY_SHARE }
    }

    /// The most that the data channels may take of the link, on the wire.
    pub fn data_rate(&mut self, now: Time) -> Bitrate {
        (self.link_rate(now) * DATA_SHARE).max(MIN_DATA_RATE)
    }

    /// The pacer's rate. It is above the bottleneck's, so that pacing adds no delay and packet
    /// trains still measure the bottleneck.
    pub fn pace(&self) -> Bitrate {
        let rate = self.wire_rate().min(self.settings.max_bitrate * 2.0);
        let paced = |capacity| capacity * self.settings.tuning.pace_of_capacity;
        self.capacity().map_or(rate * BLIND_PACE, paced)
    }

    /// All that may be sent, counting every header and all repair.
    pub fn wire_rate(&self) -> Bitrate {
        self.controller.rate()
    }

    pub fn capacity(&self) -> Option<Bitrate> {
        self.controller.capacity()
    }

    /// The queueing delay at the bottleneck, if the controller measures it.
    pub fn queue(&self) -> Option<Span> {
        self.controller.queue()
    }

    pub fn totals(&self) -> Totals {
        self.usage.totals
    }

    fn link_rate(&mut self, now: Time) -> Bitrate {
        let (rate, context) = (self.wire_rate(), self.context(now));
        // Where `--max-bitrate` holds the rate down, the link may carry much more.
        match self.capacity() {
            _ if rate < context.ceiling * SCARCE_SHARE => rate,
            Some(capacity) => capacity.max(rate),
            None => Bitrate::bps(f64::MAX),
        }
    }

    fn context(&mut self, now: Time) -> Context {
        Context {
            now,
            sending: self.usage.sending(now),
            floor: self.usage.wire_rate(now, self.settings.min_bitrate),
            // The margin keeps the video at its maximum rate while the overhead varies.
            ceiling: self.usage.wire_rate(now, self.settings.max_bitrate) * 1.1,
        }
    }
}
