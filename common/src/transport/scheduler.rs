//! The scheduler, which spreads a connection's packets over its paths. That is called bonding.
//!
//! Each packet takes the path on which it will arrive first. A packet of a batch is copied to another path
//! as soon as its own is overdue, and beforehand if its own is prone to stalls, as far as the other's
//! congestion window has room. With one path, all this comes down to that path's history.

use std::collections::BTreeMap;

use super::addresses::{OpenPath, PathId};
use super::congestion::{Context, Controller, RateControl, Settings};
use super::copies::CopyRecord;
use super::history::{Feedback, PacketOutcome, PacketStatus, Purpose, Report, Sent, TrackId};
use super::pacer::Priority;
use super::path::PathState;
use crate::units::{Bitrate, Span, Time};

/// While packets are in flight and nothing else is being sent, an empty probe asks for feedback at this
/// interval. With several paths, one that has just become overdue is asked sooner, down to the second.
const PROBE_INTERVALS: (Span, Span) = (Span::ms(80), Span::ms(15));
/// When all other paths are overdue by this much, the standby paths take over.
const FAILED_AFTER: Span = Span::ms(120);
/// A path adds to the budget only if its round trip is within this of the shortest, plus the time that
/// the shortest takes for `TYPICAL_BATCH_BYTES`. What a slower one delivers would hold the batch up.
const IN_TIME: Span = Span::ms(50);
const TYPICAL_BATCH_BYTES: f64 = 6000.0;
/// A path whose round trip is not known yet is taken to be this much slower than the best.
const UNKNOWN_HANDICAP: Span = Span::ms(20);
/// A path may be this far ahead of its rate before that counts as waiting time.
const RATE_ALLOWANCE: Span = Span::ms(60);
/// A path that has had no packet train for this long gets copies, which measure its capacity.
const MEASURING_INTERVAL: Span = Span::ms(400);
/// From this burstiness on, a path counts as prone to stalls.
const STALLING: f64 = 0.2;
/// While copies have been of no use, a packet is copied only when it is overdue by this much.
const USELESS_COPY_WAIT: Span = Span::ms(40);
/// A packet is copied only for this long.
const KEPT: Span = Span::secs(2);

/// A track, and its number for a packet.
type PacketId = (TrackId, i64);

pub struct Scheduler {
    pub settings: Settings,
    pub paths: Vec<PathState>,
    pub is_bonded: bool,
    /// The fastest path is prone to stalls, so that the same packets go on the others too.
    pub is_covered: bool,
    /// The packets of batches that are not known to have arrived.
    waiting: BTreeMap<PacketId, Waiting>,
    copies: CopyRecord,
}

struct Waiting {
    since: Time,
    /// The first packet of its batch.
    batch: PacketId,
    bytes: usize,
    /// The paths that it is on.
    paths: Vec<PathId>,
}

impl Scheduler {
    pub fn new(now: Time, settings: Settings) -> Self {
        let paths = vec![PathState::new(now, PathId::default(), settings)];
        let (waiting, copies) = (BTreeMap::new(), CopyRecord::new(now));
        Self { settings, paths, is_bonded: false, is_covered: false, waiting, copies }
    }

    pub fn set_paths(&mut self, now: Time, paths: &[OpenPath]) {
        let mut old = std::mem::take(&mut self.paths);
        for &OpenPath { id, standby } in paths {
            let kept = old.iter().position(|it| it.id == id).map(|index| old.swap_remove(index));
            let mut path = kept.unwrap_or_else(|| PathState::new(now, id, self.settings));
            path.standby = standby;
            self.paths.push(path);
        }
        (self.is_bonded, self.copies) = (true, CopyRecord::new(now));
    }

    pub fn path_mut(&mut self, id: PathId) -> Option<&mut PathState> {
        self.paths.iter_mut().find(|it| it.id == id)
    }

    /// The path on which a packet would arrive first, and for an urgent one the next that works too.
    pub fn choose(
        &self,
        now: Time,
        purpose: Purpose,
        bytes: usize,
        priority: Priority,
    ) -> (PathId, Option<PathId>) {
        if !self.is_bonded {
            return (self.paths[0].id, None);
        }
        // Feedback and commands also follow the peer's stream, which may be the first to find a failure.
        let is_stream = !matches!(purpose, Purpose::Control | Purpose::Acked(_));
        let all_failed = self.have_all_failed(now);
        let is_open =
            |it: &&PathState| all_failed || !it.standby || !is_stream && it.brings_stream(now);
        let rank = |it: &&PathState| (it.is_silent(now), self.arrival(now, it, bytes));
        let first = self.paths.iter().filter(is_open).min_by_key(rank).unwrap_or(&self.paths[0]).id;
        let suits = |it: &&PathState| {
            let takes_it = !is_stream || self.works(now, it) && self.has_room(it);
            priority == Priority::Urgent && it.id != first && !it.is_silent(now) && takes_it
        };
        (first, self.paths.iter().filter(is_open).filter(suits).min_by_key(rank).map(|it| it.id))
    }

    /// Whether two paths work at the moment.
    pub fn has_two(&self, now: Time) -> bool {
        self.in_use(now).filter(|it| self.works(now, it)).count() > 1
    }

    pub fn on_sent(&mut self, now: Time, path: PathId, sent: Sent) {
        self.path_mut(path).into_iter().for_each(|it| it.on_sent(now, sent));
        let Sent { label, bytes, index, .. } = sent;
        match label.purpose {
            Purpose::Batched(number) if self.spreads() => {
                self.waiting.retain(|_, it| now - it.since < KEPT);
                let batch = (label.track, number - i64::from(index));
                let packet = Waiting { since: now, batch, bytes, paths: vec![path] };
                self.waiting.insert((label.track, number), packet);
            }
            Purpose::Resend(number) | Purpose::Copy(number) => {
                self.waiting.entry((label.track, number)).and_modify(|it| it.paths.push(path));
            }
            _ => {}
        }
    }

    /// Applies feedback to each path. Returns the outcomes, and the shortest round trip that it measured.
    pub fn learn(
        &mut self,
        report: &Report,
        context: Context,
    ) -> (Vec<PacketOutcome>, Option<Span>) {
        let (now, mut all, mut least) = (context.now, Vec::new(), None);
        for index in 0..self.paths.len() {
            let mut context = context;
            for (_, other) in self.paths.iter_mut().enumerate().filter(|(it, _)| *it != index) {
                context.elsewhere = context.elsewhere + other.sending(now);
                context.competing_elsewhere += usize::from(other.controller.is_competing());
            }
            let path = &mut self.paths[index];
            let (outcomes, rtt) = path.learn(report, context);
            if self.is_bonded && report.feedback == Feedback::Arrivals {
                path.predict();
            }
            least = least.into_iter().chain(rtt).min();
            all.extend(outcomes.into_iter().map(|outcome| (path.id, outcome)));
        }
        // A dead path brings no later packet that would prove a loss, so another path's packets must.
        let answered = all.iter().filter(|(_, it)| it.feedback == Feedback::Acks && it.has_come());
        if let Some(newest) = answered.map(|(_, it)| it.sent).max() {
            for path in &mut self.paths {
                let before = newest - path.min_rtt().unwrap_or_default() - FAILED_AFTER;
                let lost = path.give_up(before, Feedback::Acks);
                all.extend(lost.into_iter().map(|outcome| (path.id, outcome)));
            }
        }
        self.judge_copies(now, &all);
        (all.into_iter().map(|(path, outcome)| self.settle(path, outcome)).collect(), least)
    }

    /// A packet that is to be copied now, and the path for the copy.
    pub fn next_copy(&self, now: Time) -> Option<(PathId, PacketId)> {
        let are_useful = self.copies.are_useful(now);
        let patience = if are_useful { Span::ZERO } else { USELESS_COPY_WAIT };
        let copy = |(id, packet): (&PacketId, &Waiting)| {
            let on = || self.paths.iter().filter(|it| packet.paths.contains(&it.id));
            let is_overdue =
                !packet.paths.is_empty() && on().all(|it| self.overdue(now, it) > patience);
            let is_alone = packet.paths.len() == 1;
            let is_at_risk = are_useful && is_alone && on().any(|it| stalls(now, it));
            let takes_it = |it: &&PathState| {
                let wants_train = now - it.last_train > MEASURING_INTERVAL
                    || it.last_train == now && it.free_at - now < PROBE_INTERVALS.1;
                let measures = is_alone
                    && now - packet.since < PROBE_INTERVALS.1
                    && wants_train
                    && !it.standby;
                (is_overdue || is_at_risk || measures)
                    && !packet.paths.contains(&it.id)
                    && self.has_room(it)
            };
            let takers = self.in_use(now).filter(takes_it);
            Some((takers.min_by_key(|it| self.arrival(now, it, packet.bytes))?.id, *id))
        };
        // A batch's copies go last packet first. The two paths then meet in the middle, and the batch is
        // whole as early as if we had known how to split it.
        let (_, oldest) = self.waiting.iter().find_map(copy)?;
        let its_batch = |(_, it): &(&PacketId, &Waiting)| it.batch == self.waiting[&oldest].batch;
        self.waiting.range(oldest..).take_while(its_batch).filter_map(copy).last()
    }

    pub fn forget(&mut self, is_done: impl Fn(PacketId) -> bool) {
        self.waiting.retain(|id, _| !is_done(*id));
    }

    /// When a probe is next due, on which path, and for which kind of feedback.
    pub fn next_probe(&self, now: Time) -> Option<(Time, PathId, Feedback)> {
        let probe = |(it, feedback): (&PathState, Feedback)| {
            let (history, overdue) = (it.history(feedback), self.overdue(now, it));
            let is_eager = feedback == Feedback::Arrivals && !it.standby;
            // On a long path each probe calls for the next, but a metered or an idle one must fall quiet.
            let awaits_news = || history.unsettled().any(|purpose| purpose != Purpose::Probe);
            let wait = match is_eager && self.is_bonded && overdue > Span::ZERO {
                true => overdue.clamp(PROBE_INTERVALS.1, PROBE_INTERVALS.0),
                false => PROBE_INTERVALS.0,
            };
            // Any path's acknowledgement settles the others' packets.
            let others = self.paths.iter().filter(|_| feedback == Feedback::Acks);
            let last = others.chain([it]).map(|it| it.last_sent(feedback)).max()?;
            (history.in_flight() > 0 && (is_eager || awaits_news())).then_some((
                last + wait,
                it.id,
                feedback,
            ))
        };
        let kinds = |it| [(it, Feedback::Arrivals), (it, Feedback::Acks)];
        self.paths.iter().flat_map(kinds).filter_map(probe).min()
    }

    /// When a path next becomes overdue, or fails.
    pub fn deadline(&self, now: Time) -> Time {
        let watched = self.paths.iter().filter(|_| !self.waiting.is_empty());
        let times = watched.flat_map(|it| {
            [Span::micros(1), USELESS_COPY_WAIT + Span::micros(1), FAILED_AFTER]
                .map(|after| it.answer_due + self.settings.tuning.overdue_slack + after)
        });
        times.filter(|at| *at > now).fold(Time::NEVER, Time::min)
    }

    /// Decides how much each path adds to the budget.
    pub fn weigh(&mut self, now: Time) {
        if !self.is_bonded {
            return;
        }
        let tuning = &self.settings.tuning;
        let working: Vec<_> = self.in_use(now).filter(|it| self.works(now, it)).collect();
        let reach = |it: &&PathState| self.rtt(it) + it.capacity().time_for(TYPICAL_BATCH_BYTES);
        let latest = working.iter().map(reach).min().unwrap_or_default() + IN_TIME;
        let mut counted: Vec<_> = working.into_iter().filter(|it| self.rtt(it) <= latest).collect();
        let covered_share = match counted.len() {
            0 => tuning.stalled_share,
            _ if self.has_two(now) => tuning.covered_share,
            _ => 1.0,
        };
        if counted.is_empty() {
            counted.extend(self.in_use(now).min_by_key(|it| self.overdue(now, it)));
        }
        let fastest = counted.iter().copied().max_by(by_rate);
        // A path that is prone to stalls can promise no batch in time. It adds nothing to a faster one's budget,
        // and carries copies instead. If the fastest stalls too, it needs the others to have room for its copies.
        let is_covered = fastest.is_some_and(|it| stalls(now, it))
            && self.in_use(now).count() > 1
            && self.copies.are_useful(now);
        let share =
            |it: &PathState| match (fastest.is_some_and(|fastest| fastest.id == it.id), is_covered)
            {
                (true, true) => covered_share,
                (true, false) => 1.0,
                (false, _) => f64::from(self.spreads() && !is_covered && !stalls(now, it)),
            };
        let shares: BTreeMap<_, _> = counted.iter().map(|it| (it.id, share(it))).collect();
        self.paths.iter_mut().for_each(|path| path.share = shares.get(&path.id).copied());
        self.is_covered = is_covered;
    }

    pub fn rate(&self) -> Bitrate {
        self.counted().fold(Bitrate::ZERO, |sum, (it, share)| sum + it.controller.rate() * share)
    }

    pub fn capacity(&self) -> Option<Bitrate> {
        self.counted()
            .filter_map(|(it, share)| Some(it.controller.capacity()? * share))
            .reduce(|a, b| a + b)
    }

    /// The controller of the path that carries the most.
    pub fn main_path(&self) -> Option<&dyn Controller> {
        self.counted().map(|(it, _)| it).max_by(by_rate).map(|it| &*it.controller)
    }

    pub fn room(&self, interval: Span) -> Option<f64> {
        let cut =
            if self.is_covered { self.settings.tuning.covered_window_cut } else { Span::ZERO };
        let rooms = self.counted().filter_map(|(it, _)| room(it, interval - cut));
        // One path's full window takes nothing from another's room.
        rooms.reduce(|a, b| if self.is_covered || a.min(b) < 0.0 { a.max(b) } else { a + b })
    }

    pub fn in_flight(&self, feedback: Feedback) -> usize {
        self.paths.iter().map(|it| it.history(feedback).in_flight()).sum()
    }

    pub fn held_packets(&self) -> usize {
        let held = |it: &PathState| {
            it.history(Feedback::Arrivals).len() + it.history(Feedback::Acks).len()
        };
        self.paths.iter().map(held).sum::<usize>() + self.waiting.len()
    }

    fn judge_copies(&mut self, now: Time, outcomes: &[(PathId, PacketOutcome)]) {
        // For each packet that was on two paths: when it first arrived, and whether as a copy.
        let mut first = BTreeMap::new();
        for (_, PacketOutcome { label, status, .. }) in outcomes {
            if let (Purpose::Batched(number) | Purpose::Copy(number), PacketStatus::Arrived(at)) =
                (label.purpose, *status)
                && self.waiting.get(&(label.track, number)).is_some_and(|it| it.paths.len() > 1)
            {
                let arrival = (at, label.purpose == Purpose::Copy(number));
                let first = first.entry((label.track, number)).or_insert(arrival);
                *first = arrival.min(*first);
            }
        }
        first.into_values().for_each(|(_, is_copy)| self.copies.on_arrival(now, is_copy));
    }

    /// Notes what became of a packet. One that its track need not care about is given back as a probe.
    fn settle(&mut self, path: PathId, mut outcome: PacketOutcome) -> PacketOutcome {
        if let Purpose::Batched(number) | Purpose::Resend(number) | Purpose::Copy(number) =
            outcome.label.purpose
            && self.spreads()
        {
            let id = (outcome.label.track, number);
            match (self.waiting.get_mut(&id), outcome.status) {
                (None, _) => outcome.label.purpose = Purpose::Probe,
                (Some(packet), PacketStatus::Lost) => packet.paths.retain(|it| *it != path),
                (Some(_), _) => drop(self.waiting.remove(&id)),
            }
        }
        outcome
    }

    /// Only `auto` can tell the paths apart. With any other rate control, a stream keeps to one.
    fn spreads(&self) -> bool {
        self.is_bonded && self.settings.mode == RateControl::Auto
    }

    fn counted(&self) -> impl Iterator<Item = (&PathState, f64)> {
        self.paths.iter().filter_map(|it| Some((it, it.share?)))
    }

    fn have_all_failed(&self, now: Time) -> bool {
        self.paths
            .iter()
            .all(|it| it.standby || it.is_silent(now) || self.overdue(now, it) >= FAILED_AFTER)
    }

    /// The standby paths are in use only while all others have failed.
    fn in_use(&self, now: Time) -> impl Iterator<Item = &PathState> {
        let all_failed = self.have_all_failed(now);
        self.paths.iter().filter(move |it| all_failed || !it.standby)
    }

    fn works(&self, now: Time, path: &PathState) -> bool {
        self.overdue(now, path) < self.settings.tuning.stalled_after
    }

    /// Whether the path's congestion window has room for a copy.
    fn has_room(&self, path: &PathState) -> bool {
        room(path, self.settings.tuning.copy_window).is_none_or(|room| room > 0.0)
    }

    fn overdue(&self, now: Time, path: &PathState) -> Span {
        (now - path.answer_due - self.settings.tuning.overdue_slack).max(Span::ZERO)
    }

    fn rtt(&self, path: &PathState) -> Span {
        let best = || self.paths.iter().filter_map(PathState::min_rtt).min().unwrap_or_default();
        path.min_rtt().unwrap_or_else(|| best() + UNKNOWN_HANDICAP)
    }

    /// When a packet that is sent now would arrive, give or take a time that is the same for all paths.
    fn arrival(&self, now: Time, path: &PathState, bytes: usize) -> Time {
        let (tuning, capacity, overdue) =
            (&self.settings.tuning, path.capacity(), self.overdue(now, path));
        if !self.spreads() {
            return now + overdue + self.rtt(path);
        }
        let mut free_at = path.free_at.max(path.allowance.ready_at() - RATE_ALLOWANCE).max(now);
        if overdue > Span::ZERO {
            let backlog = capacity.time_for(path.history(Feedback::Arrivals).in_flight() as f64);
            free_at = free_at
                .max(now + (overdue + tuning.overdue_slack) * tuning.stall_multiple + backlog);
        }
        free_at + capacity.time_for(bytes as f64) + self.rtt(path)
    }
}

/// The bytes that still fit a path's congestion window, with a batch at this interval.
fn room(path: &PathState, interval: Span) -> Option<f64> {
    Some(path.controller.window(interval)? - path.history(Feedback::Arrivals).in_flight() as f64)
}

fn stalls(now: Time, path: &PathState) -> bool {
    path.controller.burstiness(now) > STALLING
}

fn by_rate(a: &&PathState, b: &&PathState) -> std::cmp::Ordering {
    a.controller.rate().as_bps().total_cmp(&b.controller.rate().as_bps())
}
