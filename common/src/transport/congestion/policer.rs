//! Detects a traffic policer, which drops packets above its rate without building a queue. Packet
//! trains pass it at line rate, so the bandwidth estimate is too high, and the fast increase would
//! overrun the policer again and again.

use crate::transport::history::{PacketOutcome, PacketStatus};
use crate::units::{Bitrate, Span, Time};

/// The length of one round of measurement. It is long enough that a policer's burst allowance adds
/// little to the measured throughput.
const ROUND: Span = Span::secs(1);
/// A round with this fraction of loss and no queue counts as "clipped", which means that a policer
/// may have limited it.
const CLIPPED_LOSS: f64 = 0.2;
/// Less is enough in a round in which the rate was lowered for loss. Lowering it keeps the loss near 15 %, so
/// a stream could otherwise press against a policer for good.
const PRESSED_LOSS: f64 = 0.1;
/// The loss fraction that marks a round as clipped once a policer has been detected.
const KNOWN_CLIPPED_LOSS: f64 = 0.05;
/// A longer gap between arrivals is an outage.
const MAX_GAP: Span = Span::ms(300);
/// Two clipped rounds in a row show a policer if their throughputs differ by less than this factor.
const AGREEMENT: f64 = 1.3;
/// We send at this fraction of the policer's rate.
const SHARE: f64 = 0.85;
/// The limit is held for this long. It then doubles every `DOUBLING`, to probe whether the policer
/// is still there.
const HOLD: Span = Span::secs(10);
const DOUBLING: Span = Span::secs(5);
const FORGOTTEN: Span = Span::secs(30);

#[derive(Default)]
pub struct Policer {
    round: Option<Round>,
    /// The throughput of the previous round, if that round was clipped.
    clipped: Option<Bitrate>,
    /// When the policer was last detected, and its rate.
    known: Option<(Time, Bitrate)>,
}

/// The totals of the packets that were sent in one round.
struct Round {
    began: Time,
    /// When the last packet that arrived was sent.
    last_passed: Time,
    sent_bytes: f64,
    passed_bytes: f64,
    /// A queue or an outage explains the round's loss, so it is no evidence of a policer.
    explained: bool,
    had_heavy_loss: bool,
}

impl Policer {
    /// The maximum rate to send at, or `None` if no policer is known.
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
            had_heavy_loss: false,
        });
        round.sent_bytes += bytes;
        round.explained |= long_queue || sent - round.last_passed > MAX_GAP;
        if outcome.status != PacketStatus::Lost {
            round.passed_bytes += bytes;
            round.last_passed = sent;
        }
    }

    /// The rate is being lowered for loss.
    pub fn on_heavy_loss(&mut self) {
        self.round.iter_mut().for_each(|round| round.had_heavy_loss = true);
    }

    fn remembered(&self, now: Time) -> Option<(Time, Bitrate)> {
        self.known.filter(|(shown, _)| now - *shown < FORGOTTEN)
    }

    fn judge(&mut self, round: &Round, ended: Time) {
        self.known = self.remembered(ended);
        let rate = |bytes| Bitrate::of(bytes, ended - round.began);
        let (sent, passed) = (rate(round.sent_bytes), rate(round.passed_bytes));
        let least_loss = match self.known {
            Some(_) => KNOWN_CLIPPED_LOSS,
            None if round.had_heavy_loss => PRESSED_LOSS,
            None => CLIPPED_LOSS,
        };
        let clipped = !round.explained && passed < sent * (1.0 - least_loss);
        let before = std::mem::replace(&mut self.clipped, clipped.then_some(passed));
        if !clipped {
            return;
        }
        let agrees = |other: &Bitrate| passed.max(*other) < passed.min(*other) * AGREEMENT;
        self.known = match self.known {
            // We sent below the known policer's rate, so the loss comes from the radio link or from
            // a new policer.
            Some((_, known)) if sent < known => None,
            Some((_, known)) if agrees(&known) => Some((ended, passed)),
            _ => before.filter(agrees).map(|before| (ended, before.min(passed))),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transport::history::{Feedback, Label, Purpose};

    /// Sends 1000 kbit/s for 3.5 s, as 100 packets a second. `passes` says which of them arrive.
    fn after(long_queue: bool, passes: impl Fn(i64) -> bool) -> Policer {
        let mut policer = Policer::default();
        for number in 0..350 {
            let sent = Time::ZERO + Span::ms(10 * number);
            let status =
                if passes(number) { PacketStatus::Arrived(sent) } else { PacketStatus::Lost };
            let outcome = PacketOutcome {
                label: Label { track: 0, purpose: Purpose::Batched(number) },
                feedback: Feedback::Arrivals,
                sent,
                bytes: 1250,
                status,
            };
            policer.observe(&outcome, long_queue);
        }
        policer
    }

    fn limit_kbps(policer: &Policer, second: i64) -> Option<f64> {
        policer.limit(Time::ZERO + Span::secs(second)).map(|limit| limit.as_kbps().round())
    }

    #[test]
    fn steady_loss_with_no_queue_sets_a_limit_that_holds_then_doubles_and_is_forgotten() {
        let policer = after(false, |number| number % 5 < 2);
        let limits = [4, 13, 18, 33].map(|second| limit_kbps(&policer, second));
        assert_eq!(limits, [Some(340.0), Some(340.0), Some(680.0), None]);
    }

    #[test]
    fn a_full_queue_light_loss_an_outage_or_an_unsteady_rate_is_no_policer() {
        for policer in [
            after(true, |number| number % 5 < 2),
            after(false, |number| number % 10 != 0),
            after(false, |number| number % 100 < 50),
            after(false, |number| number % 10 < [7, 2][number as usize / 100 % 2]),
        ] {
            assert_eq!(limit_kbps(&policer, 4), None);
        }
    }
}
