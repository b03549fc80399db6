//! Sizes parity to the link's loss and its burstiness, by a two-state (Gilbert) model.

use crate::units::{Span, Time};

/// The counts fade over this many packets: some seconds of video.
const MEMORY_PACKETS: f64 = 2000.0;
/// A link without loss for this long is clean.
const CLEAN_AFTER: Span = Span::secs(10);
/// A longer run of losses is an outage, which no parity mends.
const OUTAGE_PACKETS: u32 = 24;
const OUTAGE_TIME: Span = Span::ms(150);
/// A failure holds up a round trip's worth of frames, and this share of frames may be held.
const HELD_FRAMES: f64 = 0.012;
/// On a short path resending is quick, but still has to stay clear of the 95th percentile.
const MAX_FAILURES: f64 = 0.03;
/// Parity beyond this share of a block costs more picture than resending costs delay.
const MAX_PARITY: f64 = 2.0 / 3.0;
/// This share of lost sound costs a tenth of a point of MOS, by Fujimoto's Eq. 9.
const TOLERATED_SOUND_LOSS: f64 = 0.005;
/// A later copy would come after its time to be played.
const MAX_SOUND_COPIES: usize = 2;
/// A loss among the first few packets is judged as one among this many.
const MIN_PACKETS: f64 = 50.0;
/// The greatest chances that a burst starts, and that it goes on.
const MAX_START: f64 = 0.5;
const MAX_GO_ON: f64 = 0.9;

pub struct LossModel {
    packets: f64,
    lost: f64,
    bursts: f64,
    /// The run of losses that has not ended yet: when its first was sent, and its length.
    run: Option<(Time, u32)>,
    last_loss: Time,
}

impl LossModel {
    pub fn new() -> Self {
        Self { packets: 0.0, lost: 0.0, bursts: 0.0, run: None, last_loss: Time::LONG_AGO }
    }

    /// Takes packets in the order of sending.
    pub fn observe(&mut self, sent: Time, lost: bool) {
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

    /// A packet that was counted as lost had only been overtaken.
    pub fn retract(&mut self) {
        self.lost = (self.lost - 1.0).max(0.0);
        self.bursts = self.bursts.min(self.lost);
    }

    /// The fewest parity packets with which a block of `packets` fails seldom enough.
    /// `frames_a_rtt` is how many frames are sent in a round trip, and so wait for one that failed.
    pub fn parity_for(&self, now: Time, packets: usize, frames_a_rtt: f64) -> usize {
        let tolerated = (HELD_FRAMES / frames_a_rtt).min(MAX_FAILURES);
        let most = ((packets as f64 * MAX_PARITY) as usize).max(2);
        self.redundancy(now, packets, tolerated, most)
    }

    /// How many more times to send each sound packet.
    pub fn sound_copies(&self, now: Time) -> usize {
        self.redundancy(now, 1, TOLERATED_SOUND_LOSS, MAX_SOUND_COPIES)
    }

    /// The fewest extra packets, up to `most`, with which a block fails no more than `tolerated`.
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
        // For each count of losses so far, the chance that the last packet came, and was lost.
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
        assert_eq!(copies, [0, 0, 1, 2, 2]);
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
