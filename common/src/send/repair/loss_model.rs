//! Chooses the amount of parity (FEC) from the link's loss rate and burstiness, using a two-state
//! (Gilbert) loss model.

use crate::transport::{PacketOutcome, PacketStatus};
use crate::units::{Span, Time};

/// The counts decay over about this many packets, which is some seconds of video.
const MEMORY_PACKETS: f64 = 2000.0;
/// After this long without loss, no redundancy is sent.
const CLEAN_AFTER: Span = Span::secs(10);
/// A run of losses that reaches this length, or lasts `OUTAGE_TIME`, is an outage. FEC cannot
/// repair an outage, so the model leaves it out.
const OUTAGE_PACKETS: u32 = 24;
const OUTAGE_TIME: Span = Span::ms(150);
/// The fraction of frames that may be delayed by retransmission. Each block that FEC fails to
/// recover delays one RTT's worth of frames.
const HELD_FRAMES: f64 = 0.012;
/// The maximum fraction of blocks that FEC may fail to recover. On a short path retransmission is
/// quick, but it must still be too rare to affect the 95th percentile of delay.
const MAX_FAILURES: f64 = 0.03;
/// The maximum ratio of parity packets to video packets in a block. Beyond it, the loss of picture
/// quality outweighs the delay of retransmission.
const MAX_PARITY: f64 = 2.0 / 3.0;
/// The fraction of audio that may stay lost. It costs 0.1 of MOS, by Fujimoto's Eq. 9.
const TOLERATED_SOUND_LOSS: f64 = 0.005;
/// The maximum number of redundant copies of an audio packet. A further copy would arrive after its
/// playout time.
const MAX_SOUND_COPIES: usize = 3;
/// The loss rate is computed over at least this many packets, so that an early loss does not
/// inflate it.
const MIN_PACKETS: f64 = 50.0;
/// The maximum probabilities that a burst of losses starts, and that it continues.
const MAX_START: f64 = 0.5;
const MAX_GO_ON: f64 = 0.9;

pub struct LossModel {
    packets: f64,
    lost: f64,
    bursts: f64,
    /// The current run of losses: when its first packet was sent, and its length in packets.
    run: Option<(Time, u32)>,
    last_loss: Time,
}

impl LossModel {
    /// Loss while the path is `congested` does not raise the amount of FEC, since more FEC would only
    /// lengthen the queue.
    pub fn learn(&mut self, outcomes: &[PacketOutcome], congested: bool) {
        for outcome in outcomes {
            match outcome.status {
                PacketStatus::Found => self.retract(),
                PacketStatus::Unknown => {}
                status => self.observe(outcome.sent, status == PacketStatus::Lost && !congested),
            }
        }
    }

    pub fn new() -> Self {
        Self { packets: 0.0, lost: 0.0, bursts: 0.0, run: None, last_loss: Time::LONG_AGO }
    }

    /// Takes packets in the order of sending.
    fn observe(&mut self, sent: Time, lost: bool) {
        if lost {
            self.run.get_or_insert((sent, 0)).1 += 1;
            return;
        }
        for count in [&mut self.packets, &mut self.lost, &mut self.bursts] {
            *count *= 1.0 - 1.0 / MEMORY_PACKETS;
        }
        self.packets += 1.0;
        if let Some((began, length)) = self.run.take()
            && length < OUTAGE_PACKETS
            && (length == 1 || sent - began < OUTAGE_TIME)
        {
            self.lost += f64::from(length);
            self.bursts += 1.0;
            self.last_loss = sent;
        }
    }

    /// Takes back one loss, for a packet that turned out to be only reordered.
    fn retract(&mut self) {
        self.lost = (self.lost - 1.0).max(0.0);
        self.bursts = self.bursts.min(self.lost);
    }

    /// The minimum number of parity packets that makes an unrecoverable block of `packets` rare
    /// enough. `frames_a_rtt` is the number of frames sent per RTT, all of which wait when a block
    /// needs a retransmission.
    pub fn parity_for(&self, now: Time, packets: usize, frames_a_rtt: f64) -> usize {
        let tolerated = (HELD_FRAMES / frames_a_rtt).min(MAX_FAILURES);
        let most = ((packets as f64 * MAX_PARITY) as usize).max(2);
        self.redundancy(now, packets, tolerated, most)
    }

    /// How many more times to send each sound packet.
    pub fn sound_copies(&self, now: Time) -> usize {
        self.redundancy(now, 1, TOLERATED_SOUND_LOSS, MAX_SOUND_COPIES)
    }

    /// The minimum number of extra packets, up to `most`, that keeps the probability of an
    /// unrecoverable block at or below `tolerated`.
    fn redundancy(&self, now: Time, packets: usize, tolerated: f64, most: usize) -> usize {
        if now - self.last_loss > CLEAN_AFTER || self.lost < 0.5 {
            return 0;
        }
        (0..most).find(|parity| self.failure(packets, *parity) <= tolerated).unwrap_or(most)
    }

    /// The chance that more than `parity` of the block's packets are lost.
    fn failure(&self, packets: usize, parity: usize) -> f64 {
        let start = (self.bursts / self.packets.max(MIN_PACKETS)).min(MAX_START);
        let go_on = (1.0 - self.bursts / self.lost).clamp(start, MAX_GO_ON);
        let in_burst = start / (start + 1.0 - go_on);
        // The index is the number of losses so far. Each entry holds the probability of that number
        // with the last packet received, and with the last packet lost.
        let mut chances = vec![(0.0, 0.0); parity + 1];
        chances[0] = (1.0 - in_burst, in_burst);
        for _ in 0..packets + parity {
            let mut one_more = 0.0;
            for chance in &mut chances {
                let (came, lost) = *chance;
                *chance = (came * (1.0 - start) + lost * (1.0 - go_on), one_more);
                one_more = came * start + lost * go_on;
            }
        }
        1.0 - chances.iter().map(|(came, lost)| came + lost).sum::<f64>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After 6 s in which `burst` of every `period` packets were lost.
    fn model(period: i64, burst: i64) -> LossModel {
        let mut model = LossModel::new();
        for packet in 0..6000 {
            model.observe(Time::ZERO + Span::ms(packet), packet % period < burst);
        }
        model
    }

    /// Parity for ten packets, at 30 frames a second.
    fn parity(period: i64, burst: i64, rtt_ms: i64, later: i64) -> usize {
        let now = Time::ZERO + Span::secs(6 + later);
        model(period, burst).parity_for(now, 10, rtt_ms as f64 * 0.03)
    }

    #[test]
    fn copies_of_sound_grow_with_loss_and_burstiness() {
        let copies = [(50, 0), (1000, 1), (50, 1), (10, 1), (150, 3)]
            .map(|(period, burst)| model(period, burst).sound_copies(Time::ZERO + Span::secs(6)));
        assert_eq!(copies, [0, 0, 1, 2, 3]);
    }

    #[test]
    fn parity_grows_with_loss_burstiness_and_distance() {
        assert_eq!(parity(50, 0, 50, 0), 0);
        assert_eq!(parity(50, 1, 50, 0), 2);
        assert_eq!(parity(10, 1, 50, 0), 5);
        assert_eq!(parity(150, 3, 50, 0), 6);
        assert_eq!(parity(50, 1, 400, 0), 3);
    }

    #[test]
    fn an_outage_or_old_loss_draws_no_parity() {
        assert_eq!(parity(3000, 500, 50, 0), 0);
        assert_eq!(parity(50, 1, 50, 11), 0);
    }
}
