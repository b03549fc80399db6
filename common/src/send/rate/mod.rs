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

use std::collections::BTreeMap;

pub use binomial::Law;
pub use controller::{Controller, Report};
pub use usage::Totals;

use super::history::{PacketOutcome, Purpose};
use super::tuning::Tuning;
use crate::transport::PathId;
use crate::units::{Bitrate, Span, Time};
use crate::window::RateMeter;
use controller::{Context, Fixed};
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
    paths: BTreeMap<PathId, PathControl>,
    is_covered: bool,
    usage: Usage,
}

/// Each path has a congestion controller of its own.
struct PathControl {
    controller: Box<dyn Controller>,
    sending: RateMeter,
    /// How much of its rate counts toward the budget, from 0 to 1. With `None`, nor does its window.
    share: Option<f64>,
}

impl PathControl {
    fn new(Settings { mode, start, mtu, tuning, .. }: Settings) -> Self {
        let controller: Box<dyn Controller> = match mode {
            RateControl::Auto => Box::new(auto::Auto::new(mtu, tuning)),
            RateControl::Sqrt => Box::new(binomial::Binomial::new(Law::SQRT, start, mtu)),
            RateControl::Aimd => Box::new(binomial::Binomial::new(Law::AIMD, start, mtu)),
            RateControl::Fixed => Box::new(Fixed),
        };
        Self { controller, sending: RateMeter::new(Span::ms(500)), share: Some(1.0) }
    }
}

impl RateController {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            paths: [(PathId::default(), PathControl::new(settings))].into(),
            is_covered: false,
            usage: Usage::new(),
        }
    }

    /// There must be at least one path.
    pub fn set_paths(&mut self, ids: impl Iterator<Item = PathId>) {
        let mut old = std::mem::take(&mut self.paths);
        self.paths = ids
            .map(|id| (id, old.remove(&id).unwrap_or_else(|| PathControl::new(self.settings))))
            .collect();
    }

    /// Only these paths count toward the budget, each with this share of its rate. `is_covered` says that the
    /// fastest is prone to stalls, so that the same packets go on the others too.
    pub fn set_shares(&mut self, shares: BTreeMap<PathId, f64>, is_covered: bool) {
        self.paths.iter_mut().for_each(|(id, path)| path.share = shares.get(id).copied());
        self.is_covered = is_covered;
    }

    pub fn path(&self, id: PathId) -> &dyn Controller {
        &*self.paths[&id].controller
    }

    /// Counts an encoded frame, before it is cut into packets.
    pub fn on_frame(&mut self, bytes: usize) {
        self.usage.on_frame(bytes);
    }

    /// Counts a sent packet, by its size on the wire. `sent` is `None` for RTCP and data, which go on two paths.
    pub fn on_packet(&mut self, now: Time, sent: Option<(PathId, Purpose)>, bytes: usize) {
        self.usage.on_packet(now, sent.map(|(_, purpose)| purpose), bytes);
        let paths =
            self.paths.iter_mut().filter(|(id, _)| sent.is_none_or(|(path, _)| path == **id));
        paths.for_each(|(_, path)| path.sending.add(now, bytes));
    }

    /// Takes an RTCP receiver report, which covers all paths.
    pub fn on_report(&mut self, now: Time, report: Report) {
        let context = self.context(now);
        for path in self.paths.values_mut() {
            path.controller
                .on_report(Context { sending: path.sending.rate(now), ..context }, report);
        }
    }

    /// Takes the receiver's own estimate of the link's rate (REMB).
    pub fn on_estimate(&mut self, now: Time, estimate: Bitrate) {
        let context = self.context(now);
        self.paths.values_mut().for_each(|path| path.controller.on_estimate(context, estimate));
    }

    /// Takes what per-packet feedback has shown of one path, and the round-trip time that it measured.
    pub fn on_outcomes(
        &mut self,
        now: Time,
        id: PathId,
        outcomes: &[PacketOutcome],
        rtt: Option<Span>,
    ) {
        let mut context = self.context(now);
        for (_, other) in self.paths.iter_mut().filter(|(other, _)| **other != id) {
            context.elsewhere = context.elsewhere + other.sending.rate(now);
            context.competing_elsewhere += usize::from(other.controller.is_competing());
        }
        if let Some(path) = self.paths.get_mut(&id) {
            path.controller.on_outcomes(
                Context { sending: path.sending.rate(now), ..context },
                outcomes,
                rtt,
            );
        }
    }

    /// `queued` is the bytes in the pacer, and `frame_gap` the time between frames.
    pub fn budget(
        &mut self,
        now: Time,
        (in_flight, queued): (impl Fn(PathId) -> usize, usize),
        frame_gap: Span,
        min_rtt: Option<Span>,
    ) -> LinkBudget {
        let frame_gap = if self.is_covered {
            frame_gap - self.settings.tuning.covered_window_cut
        } else {
            frame_gap
        };
        let rooms = self
            .counted()
            .filter_map(|(id, it, _)| Some(it.window(frame_gap)? - in_flight(id) as f64));
        // One path's full window takes nothing from another's room.
        let room =
            rooms.reduce(|a, b| if self.is_covered || a.min(b) < 0.0 { a.max(b) } else { a + b });
        let video_rate = self.video_rate(now);
        LinkBudget {
            video_rate,
            room: room.map(|room| (room - queued as f64) * self.usage.efficiency()),
            capacity: self.capacity(),
            burstiness: if self.is_covered {
                1.0
            } else {
                self.main_path().map_or(0.0, |it| it.burstiness(now))
            },
            min_rtt,
            scarce: video_rate < self.settings.max_bitrate * SCARCE_SHARE,
        }
    }

    pub fn video_rate(&mut self, now: Time) -> Bitrate {
        let rate = self.usage.video_rate(now, self.wire_rate());
        rate.min(self.settings.max_bitrate).max(self.settings.min_bitrate)
    }

    /// What video and its copies may take together. There are no copies unless the link has room to spare.
    pub fn rate_with_copies(&mut self, now: Time) -> Bitrate {
        let has_room = self.video_rate(now) >= self.settings.max_bitrate * SCARCE_SHARE;
        let capacity = self.capacity().filter(|_| has_room).unwrap_or_default();
        self.usage.video_rate(now, capacity * self.settings.tuning.steady_share)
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
        self.counted().fold(Bitrate::ZERO, |sum, (_, it, share)| sum + it.rate() * share)
    }

    pub fn capacity(&self) -> Option<Bitrate> {
        self.counted()
            .filter_map(|(_, it, share)| Some(it.capacity()? * share))
            .reduce(|a, b| a + b)
    }

    /// The queueing delay at the bottleneck, if the controller measures it.
    pub fn queue(&self) -> Option<Span> {
        self.main_path()?.queue()
    }

    pub fn totals(&self) -> Totals {
        self.usage.totals
    }

    fn counted(&self) -> impl Iterator<Item = (PathId, &dyn Controller, f64)> {
        self.paths.iter().filter_map(|(id, it)| Some((*id, &*it.controller, it.share?)))
    }

    /// The path that carries the most.
    fn main_path(&self) -> Option<&dyn Controller> {
        self.counted()
            .map(|(_, it, _)| it)
            .max_by(|a, b| a.rate().as_bps().total_cmp(&b.rate().as_bps()))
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

    /// The caller fills in what its own path is `sending`.
    fn context(&mut self, now: Time) -> Context {
        Context {
            now,
            floor: self.usage.wire_rate(now, self.settings.min_bitrate),
            // The margin keeps the video at its maximum rate while the overhead varies.
            ceiling: self.usage.wire_rate(now, self.settings.max_bitrate) * 1.1,
            ..Context::default()
        }
    }
}
