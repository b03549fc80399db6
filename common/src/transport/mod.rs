//! Carries a connection's packets: its paths, each with a round trip, a history and a congestion
//! controller, then one scheduler and one pacer. It takes packets with a priority and a deadline, tells
//! what became of them, and gives out one [`Budget`]. It knows nothing of frames, codecs or channels.

mod addresses;
pub mod congestion;
mod copies;
mod gaps;
mod history;
mod pacer;
mod path;
mod scheduler;
mod tuning;

pub use addresses::{
    DEFAULT_MTU, Heard, IP_UDP_BYTES, MediaKind, OpenPath, Outgoing, Path, PathId, Ports, WebRtc,
};
pub use history::{Feedback, Label, PacketOutcome, PacketStatus, Purpose, Report, Sent, TrackId};
pub use pacer::{Parcel, Priority};
pub use path::PathFigures;
pub use tuning::Tuning;

use crate::round_trip::RoundTrip;
use crate::units::{Bitrate, Span, Time};
use crate::window::RecentMin;
use congestion::{Context, Controller, RateControl, ReceiverReport, Settings};
use pacer::{Pace, Pacer};
use scheduler::Scheduler;

/// While there is no bandwidth estimate, the pacer runs at this multiple of the rate. A key frame
/// then leaves within half the time to the next frame.
const BLIND_PACE: f64 = 10.0;
/// Below this share of what the tracks want, it is the link that sets the rate.
pub const SCARCE_SHARE: f64 = 0.9;
/// With no feedback for this long, the link is down.
const STALL: Span = Span::secs(1);
/// The RTT that is assumed until one has been measured.
const ASSUMED_RTT: Span = Span::ms(100);

/// `P` is what a packet holds. Its track finishes it when it leaves.
pub struct Transport<P> {
    scheduler: Scheduler,
    pacer: Pacer<P>,
    /// The last urgent packet, until it has also gone on its second path.
    second: Option<(PathId, Label, P)>,
    /// Over all paths: the shortest that each report shows.
    pub rtt: RoundTrip,
    /// The least and the most that the tracks together want.
    pub wanted: (Bitrate, Bitrate),
    /// For each kind of [`Feedback`]: our clock less the peer's when the first report came, and the least
    /// time by which a later one has exceeded that.
    clocks: [(Option<Span>, RecentMin); 2],
    last_arrivals: Time,
    last_poll: Time,
}

/// What the link allows at the moment. Rates count every header.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// What may be sent steadily. It is no more than the tracks want.
    pub rate: Bitrate,
    /// What could be sent if they wanted more. `None` if they have all that they want, and nothing has
    /// measured the link.
    pub available: Option<Bitrate>,
    /// What a burst may use.
    pub burst: Bitrate,
    /// The bandwidth estimate.
    pub capacity: Option<Bitrate>,
    /// The queueing delay at the bottleneck, where it is measured.
    pub queue: Option<Span>,
    /// From 0 for a wire to 1 for a radio that sends in bursts and stalls.
    pub burstiness: f64,
    /// The link does not stall, but the packets of a burst arrive unevenly.
    pub has_jitter: bool,
    /// The fastest path is prone to stalls, so its packets go on another too.
    pub is_covered: bool,
    pub min_rtt: Option<Span>,
}

/// What is to be sent now.
pub enum Departure<P> {
    Packet(Label, P),
    /// The packet before, again on another path.
    Second(Label, P),
    /// Another copy of this track's packet with this number.
    Copy(TrackId, i64),
    /// An empty packet that asks for this kind of feedback.
    Probe(Feedback),
}

impl<P: Clone> Transport<P> {
    pub fn new(now: Time, settings: Settings) -> Self {
        Self {
            scheduler: Scheduler::new(now, settings),
            pacer: Pacer::new(),
            second: None,
            rtt: RoundTrip::new(Span::secs(30)),
            wanted: (Bitrate::ZERO, congestion::START),
            clocks: [(); 2].map(|()| (None, RecentMin::new(Span::secs(10)))),
            last_arrivals: now,
            last_poll: now,
        }
    }

    /// Takes the paths of a bonded connection. There must be at least one.
    pub fn set_paths(&mut self, now: Time, paths: &[OpenPath]) {
        self.second = None;
        self.scheduler.set_paths(now, paths);
    }

    pub fn restart_rate_control(&mut self) {
        let settings = self.scheduler.settings;
        self.scheduler.paths.iter_mut().for_each(|path| path.controller = settings.controller());
    }

    pub fn on_heard(&mut self, now: Time, heard: Heard) {
        self.scheduler.path_mut(heard.path).into_iter().for_each(|it| it.on_heard(now, heard));
    }

    pub fn push(&mut self, parcel: Parcel<P>) {
        self.pacer.push(parcel);
    }

    /// Says when the next batch of paced packets will be pushed, so that spare packets keep out of its way.
    pub fn expect_batch(&mut self, at: Time) {
        self.pacer.expect_batch(at);
    }

    /// A track's packets are no longer spare. Those that wait must still leave before its later ones.
    pub fn promote(&mut self, track: TrackId) {
        self.pacer.promote(track);
    }

    /// The next packet to send, and its path. The caller is to tell [`Self::on_sent`] of it.
    pub fn poll(&mut self, now: Time) -> Option<(PathId, Departure<P>)> {
        self.last_poll = now;
        if let Some((path, label, payload)) = self.second.take() {
            return Some((path, Departure::Second(label, payload)));
        }
        let (bursts, tuning) = (self.pace(), &self.scheduler.settings.tuning);
        let pace = Pace {
            bursts,
            bottleneck: bursts * tuning.pace_of_capacity.recip(),
            takes_spare: self.scheduler.room(-tuning.spare_window_cut).is_none_or(|it| it > 0.0),
        };
        if let Some(Parcel { label, priority, bytes, payload, .. }) = self.pacer.pop(now, pace) {
            let (path, second) = self.scheduler.choose(now, label.purpose, bytes, priority);
            self.second = second.map(|other| (other, label, payload.clone()));
            return Some((path, Departure::Packet(label, payload)));
        }
        if let Some((path, (track, number))) = self.scheduler.next_copy(now) {
            return Some((path, Departure::Copy(track, number)));
        }
        let (_, path, feedback) = self.next_probe().filter(|(due, ..)| now >= *due)?;
        Some((path, Departure::Probe(feedback)))
    }

    pub fn on_sent(&mut self, now: Time, path: PathId, sent: Sent) {
        self.scheduler.on_sent(now, path, sent);
    }

    /// Stops copying a track's packets with these numbers.
    pub fn forget(&mut self, track: TrackId, numbers: impl std::ops::RangeBounds<i64>) {
        self.scheduler.forget(|(its, number)| its == track && numbers.contains(&number));
    }

    /// The peer has said that it reports no arrivals, so the lack of them is no sign of a failed path.
    pub fn expect_no_arrivals(&mut self) {
        for path in &mut self.scheduler.paths {
            path.give_up(Time::NEVER, Feedback::Arrivals);
            path.predict();
        }
    }

    pub fn deadline(&self) -> Time {
        let probe = self.next_probe().map_or(Time::NEVER, |(due, ..)| due);
        self.pacer.deadline().min(probe).min(self.scheduler.deadline(self.last_poll))
    }

    /// Takes the peer's word on our packets, and returns what has become of them.
    pub fn on_report(&mut self, now: Time, mut report: Report) -> Vec<PacketOutcome> {
        let (offset, lateness) = &mut self.clocks[report.feedback as usize];
        report.written += *offset.get_or_insert(now - report.written);
        lateness.push(now, now - report.written);
        match (report.feedback, self.clocks.each_ref().map(|(_, lateness)| lateness.get())) {
            (Feedback::Arrivals, _) => self.last_arrivals = now,
            // The two kinds have clocks of their own. Both come back the same way, which lines them up.
            (Feedback::Acks, [Some(arrivals), Some(acks)]) => report.written += acks - arrivals,
            (Feedback::Acks, _) => {}
        }
        let (outcomes, rtt) = self.scheduler.learn(&report, self.context(now));
        rtt.into_iter().for_each(|rtt| self.rtt.add(now, rtt));
        outcomes
    }

    /// Takes the loss in an RTCP receiver report, which covers all paths.
    pub fn on_loss_report(&mut self, now: Time, lost: u32) {
        let report = ReceiverReport { lost, rtt: self.rtt_or_assumed() };
        self.tell_controllers(now, |controller, context| controller.on_report(context, report));
    }

    /// Takes the peer's own estimate of the link's rate (REMB).
    pub fn on_estimate(&mut self, now: Time, estimate: Bitrate) {
        self.tell_controllers(now, |controller, context| controller.on_estimate(context, estimate));
    }

    pub fn budget(&mut self, now: Time) -> Budget {
        self.scheduler.weigh(now);
        let (rate, capacity) = (self.scheduler.rate(), self.scheduler.capacity());
        let main = self.scheduler.main_path();
        let is_scarce = rate < self.wanted.1 * SCARCE_SHARE;
        Budget {
            rate,
            available: if is_scarce { Some(rate) } else { capacity.map(|it| it.max(rate)) },
            burst: main
                .and_then(|it| it.burst_rate(now))
                .map_or(rate.min(self.wanted.1 * 2.0), |it| it.max(rate)),
            capacity,
            queue: main.and_then(Controller::queue),
            burstiness: match self.scheduler.is_covered {
                true => 1.0,
                false => main.map_or(0.0, |it| it.burstiness(now)),
            },
            has_jitter: !self.scheduler.is_covered && main.is_some_and(|it| it.has_jitter(now)),
            is_covered: self.scheduler.is_covered,
            min_rtt: self.rtt.least(),
        }
    }

    /// The bytes that still fit the congestion window, if there is one, for a track that sends a batch at
    /// this interval.
    pub fn room(&self, interval: Span) -> Option<f64> {
        Some(self.scheduler.room(interval)? - self.pacer.queued_bytes() as f64)
    }

    pub fn unacknowledged_bytes(&self) -> usize {
        self.scheduler.in_flight(Feedback::Acks)
    }

    pub fn queued_bytes(&self) -> usize {
        self.pacer.queued_bytes()
    }

    pub fn queued_time(&self) -> Span {
        self.pace().time_for(self.pacer.queued_bytes() as f64)
    }

    pub fn is_bonded(&self) -> bool {
        self.scheduler.is_bonded
    }

    pub fn has_two_paths(&self, now: Time) -> bool {
        self.scheduler.has_two(now)
    }

    pub fn is_stalled(&self, now: Time) -> bool {
        let patience = STALL + self.rtt.least().unwrap_or(STALL);
        self.scheduler.in_flight(Feedback::Arrivals) > 0 && now - self.last_arrivals > patience
    }

    pub fn rtt_or_assumed(&self) -> Span {
        self.rtt.smoothed.unwrap_or(ASSUMED_RTT)
    }

    /// The last round trip, or the time for which an acknowledgement has been awaited if that is longer.
    pub fn present_rtt(&self, now: Time) -> Span {
        let oldest = self.scheduler.paths.iter().filter_map(|it| it.awaits_ack_since()).max();
        self.rtt.latest.max(oldest.map(|sent| now - sent)).unwrap_or_default()
    }

    pub fn figures(&self) -> Vec<PathFigures> {
        self.scheduler.paths.iter().map(|path| path.figures()).collect()
    }

    /// The bandwidth estimate of all paths together.
    pub fn capacity(&self) -> Option<Bitrate> {
        self.scheduler.capacity()
    }

    /// The packets that are remembered, for any reason.
    pub fn held_packets(&self) -> usize {
        self.scheduler.held_packets()
    }

    pub fn rate_control(&self) -> RateControl {
        self.scheduler.settings.mode
    }

    /// The pacer's rate is above the bottleneck's, so that pacing adds no delay and packet trains still
    /// measure the bottleneck.
    fn pace(&self) -> Bitrate {
        let blind = || self.scheduler.rate().min(self.wanted.1 * 2.0) * BLIND_PACE;
        let multiple = self.scheduler.settings.tuning.pace_of_capacity;
        self.scheduler.capacity().map_or_else(blind, |capacity| capacity * multiple)
    }

    fn next_probe(&self) -> Option<(Time, PathId, Feedback)> {
        self.scheduler.next_probe(self.last_poll).filter(|_| self.pacer.is_idle())
    }

    fn tell_controllers(&mut self, now: Time, tell: impl Fn(&mut dyn Controller, Context)) {
        let context = self.context(now);
        let rates = self.scheduler.paths.iter_mut().map(|it| it.sending(now));
        let sending = rates.fold(Bitrate::ZERO, Bitrate::max);
        for path in &mut self.scheduler.paths {
            tell(&mut *path.controller, Context { sending, ..context });
        }
    }

    fn context(&self, now: Time) -> Context {
        Context { now, floor: self.wanted.0, ceiling: self.wanted.1, ..Context::default() }
    }
}
