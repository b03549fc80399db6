//! One path: its packets in flight, its congestion controller, and when the next packet would arrive.

use super::addresses::{Heard, PathId};
use super::congestion::{Context, Controller, Settings};
use super::history::{Feedback, History, PacketOutcome, PacketStatus, Purpose, Report, Sent};
use crate::round_trip::RoundTrip;
use crate::token_bucket::TokenBucket;
use crate::units::{Bitrate, Span, Time};
use crate::window::{RateMeter, RecentMin};

const BASE_WINDOW: Span = Span::secs(10);
/// The peer reports a batch almost at once, and an urgent packet up to this much later.
const URGENT_REPORT_WAIT: Span = Span::ms(20);
/// A path that has never answered is not overdue before this.
const FIRST_ANSWER: Span = Span::ms(300);
/// A path that has had to carry more than its rate, while the others failed, owes at most this.
const MAX_DEBT: Span = Span::ms(150);
/// A path counts as silent after three missed beats, which are rarer on a standby path.
const SILENCE: (Span, Span) = (Span::ms(300), Span::ms(1500));
/// Acknowledgements time only some packets, and do not tell which path delivered. So the controller gets
/// them only while those packets are at least this share of the rest, on all paths.
const MIN_ACKED_SHARE: f64 = 0.25;

pub struct PathState {
    pub id: PathId,
    pub standby: bool,
    pub controller: Box<dyn Controller>,
    /// How much of its rate counts toward the budget, from 0 to 1. With `None`, nor does its window.
    pub share: Option<f64>,
    /// For each kind of [`Feedback`]: its packets, and when the last was sent.
    histories: [(History, Time); 2],
    /// The rate of the packets with each kind of feedback, and of those with none.
    rates: [RateMeter; 3],
    /// Feedback comes back by the best path, so two paths' round trips differ only by their way there.
    /// The beats' round trip stands in until there has been feedback.
    rtt: RoundTrip,
    beat_rtt: Option<Span>,
    /// The least time from sending to arrival, which includes the offset between the two clocks.
    base: RecentMin,
    /// When the newest packet that has arrived left the bottleneck.
    last_left: Time,
    /// When the bottleneck will be done with all that we have sent.
    pub free_at: Time,
    /// When feedback on the oldest unanswered packet is due.
    pub answer_due: Time,
    /// Fills at the rate that congestion control allows.
    pub allowance: TokenBucket,
    /// When it last carried enough at once to measure its capacity by.
    pub last_train: Time,
    last_heard: Time,
    last_stream: Time,
    reported: u64,
    lost: u64,
}

/// The figures of one path's packets. The counts run from when it opened.
#[derive(Clone, Copy, Debug)]
pub struct PathFigures {
    pub id: PathId,
    pub queue: Option<Span>,
    pub capacity: Option<Bitrate>,
    pub reported: u64,
    pub lost: u64,
}

impl PathState {
    pub fn new(now: Time, id: PathId, settings: Settings) -> Self {
        Self {
            id,
            standby: false,
            controller: settings.controller(),
            share: Some(1.0),
            histories: [(); 2].map(|()| (History::new(), now)),
            rates: [(); 3].map(|()| RateMeter::new(Span::ms(500))),
            rtt: RoundTrip::new(BASE_WINDOW),
            beat_rtt: None,
            base: RecentMin::new(BASE_WINDOW),
            last_left: Time::LONG_AGO,
            free_at: now,
            answer_due: Time::NEVER,
            allowance: TokenBucket::new(Span::ZERO),
            last_train: Time::LONG_AGO,
            last_heard: now,
            last_stream: Time::LONG_AGO,
            reported: 0,
            lost: 0,
        }
    }

    pub fn history(&self, feedback: Feedback) -> &History {
        &self.histories[feedback as usize].0
    }

    pub fn last_sent(&self, feedback: Feedback) -> Time {
        self.histories[feedback as usize].1
    }

    pub fn awaits_ack_since(&self) -> Option<Time> {
        self.history(Feedback::Acks).unanswered().next().map(|(_, sent, _)| sent)
    }

    pub fn min_rtt(&self) -> Option<Span> {
        self.rtt.least().or(self.beat_rtt)
    }

    /// The bandwidth estimate, or else the allowed rate.
    pub fn capacity(&self) -> Bitrate {
        self.controller.capacity().unwrap_or(self.controller.rate())
    }

    pub fn sending(&mut self, now: Time) -> Bitrate {
        self.rates.iter_mut().fold(Bitrate::ZERO, |sum, it| sum + it.rate(now))
    }

    pub fn is_silent(&self, now: Time) -> bool {
        now - self.last_heard >= if self.standby { SILENCE.1 } else { SILENCE.0 }
    }

    /// Whether the peer has chosen this path for its own stream.
    pub fn brings_stream(&self, now: Time) -> bool {
        now - self.last_stream < SILENCE.0
    }

    pub fn on_heard(&mut self, now: Time, heard: Heard) {
        (self.last_heard, self.beat_rtt) = (now, heard.rtt);
        self.last_stream = if heard.is_stream { now } else { self.last_stream };
    }

    pub fn on_sent(&mut self, now: Time, sent: Sent) {
        let Sent { label, bytes, tracking, .. } = sent;
        self.rates[tracking.map_or(2, |(feedback, ..)| feedback as usize)].add(now, bytes);
        let Some((feedback, stream, sequence)) = tracking else { return };
        let (history, last_sent) = &mut self.histories[feedback as usize];
        history.record(now, stream, sequence, label, bytes);
        let in_train = std::mem::replace(last_sent, now) == now && bytes > 500;
        // Copies are limited by the congestion window alone.
        if !matches!(label.purpose, Purpose::Copy(_)) {
            self.allowance.spend(now, self.controller.rate().time_for(bytes as f64));
            self.allowance.forgive(now + MAX_DEBT);
        }
        if feedback == Feedback::Arrivals {
            self.last_train = if in_train { now } else { self.last_train };
            self.expect(label.purpose, now, bytes);
        }
    }

    /// Applies a report to the history and the controller. Returns the outcomes, and a round trip if the
    /// report measures one.
    pub fn learn(
        &mut self,
        report: &Report,
        context: Context,
    ) -> (Vec<PacketOutcome>, Option<Span>) {
        let (now, kind) = (context.now, report.feedback);
        let (outcomes, rtt) = self.histories[kind as usize].0.learn(now, report);
        let [timed, acked, _] = self.rates.each_mut().map(|it| it.rate(now));
        if kind == Feedback::Arrivals || acked >= (timed + context.elsewhere) * MIN_ACKED_SHARE {
            let context = Context { sending: self.sending(now), ..context };
            self.controller.on_outcomes(context, &outcomes, rtt);
        }
        // An acknowledgement does not tell which of a packet's two paths has delivered it.
        for outcome in outcomes.iter().filter(|_| kind == Feedback::Arrivals) {
            if let PacketStatus::Arrived(arrived) = outcome.status {
                self.last_left = arrived - self.base.push(now, arrived - outcome.sent);
                self.last_heard = now;
            }
            self.reported += u64::from(outcome.status != PacketStatus::Found);
            self.lost += u64::from(outcome.status == PacketStatus::Lost);
        }
        rtt.filter(|_| kind == Feedback::Arrivals).into_iter().for_each(|it| self.rtt.add(now, it));
        (outcomes, rtt)
    }

    /// The controller is not told, since this says nothing about congestion.
    pub fn give_up(&mut self, before: Time, feedback: Feedback) -> Vec<PacketOutcome> {
        self.histories[feedback as usize].0.give_up(before, feedback)
    }

    /// Works out anew when the unanswered packets leave the bottleneck, after feedback on earlier ones.
    pub fn predict(&mut self) {
        (self.free_at, self.answer_due) = (self.last_left, Time::NEVER);
        for (purpose, sent, bytes) in Vec::from_iter(self.history(Feedback::Arrivals).unanswered())
        {
            self.expect(purpose, sent, bytes);
        }
    }

    pub fn figures(&self) -> PathFigures {
        let (queue, capacity) = (self.controller.queue(), self.controller.capacity());
        PathFigures { id: self.id, queue, capacity, reported: self.reported, lost: self.lost }
    }

    fn expect(&mut self, purpose: Purpose, sent: Time, bytes: usize) {
        self.free_at = self.free_at.max(sent) + self.capacity().time_for(bytes as f64);
        let wait = if purpose == Purpose::Urgent { URGENT_REPORT_WAIT } else { Span::ZERO };
        let due = self.free_at + self.rtt.least().unwrap_or(FIRST_ANSWER) + wait;
        self.answer_due = self.answer_due.min(due);
    }
}
