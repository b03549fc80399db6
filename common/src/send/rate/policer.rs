//! Notices a policer, which drops what exceeds its rate and builds no queue. Trains pass it at the
//! speed of the wire, so the fast increase would overrun it again and again.

use crate::send::history::{PacketOutcome, PacketStatus};
use crate::units::{Bitrate, Span, Time};

/// Long enough that a policer's allowance for bursts adds little to what gets through.
const ROUND: Span = Span::secs(1);
/// A round with this much loss and no queue was clipped.
const CLIPPED_LOSS: f64 = 0.2;
/// The same once a policer is known.
const KNOWN_CLIPPED_LOSS: f64 = 0.05;
/// A longer gap between arrivals is an outage.
const MAX_GAP: Span = Span::ms(300);
/// Two clipped rounds in a row show a policer if what got through differs by less than this factor.
const AGREEMENT: f64 = 1.3;
/// We send this share of its rate.
const SHARE: f64 = 0.85;
/// After this long the limit starts to double at this pace, to find out whether it still holds.
const HOLD: Span = Span::secs(10);
const DOUBLING: Span = Span::secs(5);
const FORGOTTEN: Span = Span::secs(30);

#[derive(Default)]
pub struct Policer {
    round: Option<Round>,
    /// What got through in the round before, if it was clipped.
    clipped: Option<Bitrate>,
    /// When the policer last showed, and its rate.
    known: Option<(Time, Bitrate)>,
}

/// The packets of one stretch of sending.
struct Round {
    began: Time,
    /// When the last packet that arrived was sent.
    last_passed: Time,
    sent_bytes: f64,
    passed_bytes: f64,
    /// A queue or an outage accounts for its loss.
    explained: bool,
}

impl Policer {
    /// The most to send.
    pub fn limit(&self, now: Time) -> Option<Bitrate> {
        let (shown, rate) = self.remembered(now)?;
        Some(rate * SHARE * ((now - shown - HOLD).max(Span::ZERO) / DOUBLING).exp2())
    }

    /// Takes outcomes in the order of sending.
    pub fn observe(&mut self, outcome: &PacketOutcome, long_queue: bool) {
        let (sent, bytes) = (outcome.sent, outcome.bytes as f64);
        if let Some(round) = self.round.take_if(|round| sent - round.began >= ROUND) {
            self.judge(&round, sent);
        }
        let round = self.round.get_or_insert(Round {
            began: sent,
            last_passed: sent,
            sent_bytes: 0.0,
            passed_bytes: 0.0,
            explained: false,
        });
        round.sent_bytes += bytes;
        round.explained |= long_queue || sent - round.last_passed > MAX_GAP;
        if outcome.status != PacketStatus::Lost {
            round.passed_bytes += bytes;
            round.last_passed = sent;
        }
    }

    fn remembered(&self, now: Time) -> Option<(Time, Bitrate)> {
        self.known.filter(|(shown, _)| now - *shown < FORGOTTEN)
    }

    fn judge(&mut self, round: &Round, ended: Time) {
        self.known = self.remembered(ended);
        let rate = |bytes| Bitrate::of(bytes, ended - round.began);
        let (sent, passed) = (rate(round.sent_bytes), rate(round.passed_bytes));
        let least_loss = if self.known.is_some() { KNOWN_CLIPPED_LOSS } else { CLIPPED_LOSS };
        let clipped = !round.explained && passed < sent * (1.0 - least_loss);
        let before = std::mem::replace(&mut self.clipped, clipped.then_some(passed));
        if !clipped {
            return;
        }
        let agrees = |other: &Bitrate| passed.max(*other) < passed.min(*other) * AGREEMENT;
        self.known = match self.known {
            // Loss below its rate is the radio's, or a new policer's.
            Some((_, known)) if sent < known => None,
            Some((_, known)) if agrees(&known) => Some((ended, passed)),
            _ => before.filter(agrees).map(|before| (ended, before.min(passed))),
        };
    }
}
