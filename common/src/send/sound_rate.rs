//! Fits the sound to the link, by its bitrate, the length of its packets, and redundant copies.

use crate::units::{Bitrate, Span};

/// The quality steps, from the best to the cheapest. Each gives the index of the encoded version to
/// send, and the minimum duration of audio in a packet. Headers and encryption cost more than a
/// short frame does, so longer packets save as much as a lower bitrate.
const STEPS: [(usize, Span); 6] = [
    (0, Span::ZERO),
    (0, Span::ms(20)),
    (1, Span::ms(20)),
    (1, Span::ms(40)),
    (2, Span::ms(40)),
    (2, Span::ms(60)),
];
/// A better step is taken only when the link has this multiple of what it needs, so that the
/// steps do not alternate.
const STEP_UP_MARGIN: f64 = 1.3;
/// The time constant with which the link's rate is smoothed.
const SMOOTHING: Span = Span::secs(1);
/// Including its redundant copies, audio may take at most this multiple of its share of the link.
const REDUNDANT_SHARE_MULTIPLE: f64 = 3.0;

/// What the link offers to the sound.
#[derive(Clone, Copy, Debug)]
pub struct SoundAllowance {
    /// The sound's share of the link, on the wire.
    pub rate: Bitrate,
    /// The redundant copies of each packet that the measured loss calls for.
    pub copies: usize,
    /// The link is prone to stalls. The jitter buffer is then long, and the shortest packets would gain nothing.
    pub stalls: bool,
}

/// How the sound is sent at the moment.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SoundPlan {
    /// An index into the encoder's versions, of which 0 is the best.
    pub version: usize,
    /// A packet leaves once it holds this much sound.
    pub packet_time: Span,
    pub copies: usize,
    /// The link is too narrow for the best step.
    pub narrow: bool,
}

pub struct SoundRate {
    /// What each packet costs on the wire beyond its frames.
    overhead_bytes: f64,
    step: usize,
    /// The smoothed allowance.
    allowed: Option<Bitrate>,
}

impl SoundRate {
    pub fn new(overhead_bytes: usize) -> Self {
        Self { overhead_bytes: overhead_bytes as f64, step: 0, allowed: None }
    }

    /// Called for each frame. `bitrates` are those of the encoder's versions, the best first.
    pub fn plan(&mut self, bitrates: &[Bitrate], frame: Span, offer: SoundAllowance) -> SoundPlan {
        let version = |step: usize| STEPS[step].0.min(bitrates.len() - 1);
        let cost = |step: usize| {
            let packet_time = frame * (STEPS[step].1 / frame).ceil().max(1.0);
            bitrates[version(step)] + Bitrate::of(self.overhead_bytes, packet_time)
        };
        // A stream starts at the best step. The allowance is capped at twice that step's cost, so
        // that its smoothed value falls quickly when the link narrows.
        let plenty = cost(0) * 2.0;
        let old = self.allowed.unwrap_or(plenty);
        let allowed =
            *self.allowed.insert(old + (offer.rate.min(plenty) - old) * (frame / SMOOTHING));
        let fits = |step: &usize| {
            cost(*step) * if *step < self.step { STEP_UP_MARGIN } else { 1.0 } <= allowed
        };
        self.step = (usize::from(offer.stalls)..STEPS.len()).find(fits).unwrap_or(STEPS.len() - 1);
        let affordable = (allowed * REDUNDANT_SHARE_MULTIPLE / cost(self.step)) as usize;
        SoundPlan {
            version: version(self.step),
            packet_time: STEPS[self.step].1,
            copies: offer.copies.min(affordable.saturating_sub(1)),
            narrow: self.step > 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the version, the packet time in milliseconds and the number of copies, after 5 s at
    /// each of these allowances.
    fn settled(shares_kbps: &[f64]) -> (usize, f64, usize) {
        settled_on(shares_kbps, false)
    }

    fn settled_on(shares_kbps: &[f64], stalls: bool) -> (usize, f64, usize) {
        let (mut rate, mut plan) = (SoundRate::new(100), SoundPlan::default());
        for kbps in shares_kbps.iter().flat_map(|kbps| [*kbps; 500]) {
            let offer = SoundAllowance { rate: Bitrate::kbps(kbps), copies: 2, stalls };
            plan = rate.plan(&[48.0, 24.0, 16.0].map(Bitrate::kbps), Span::ms(10), offer);
        }
        (plan.version, plan.packet_time.as_ms(), plan.copies)
    }

    #[test]
    fn a_narrower_link_gets_longer_packets_a_lower_bitrate_and_fewer_copies() {
        assert_eq!(settled(&[200.0]), (0, 0.0, 2));
        assert_eq!(settled(&[100.0]), (0, 20.0, 2));
        assert_eq!(settled(&[50.0]), (1, 40.0, 2));
        assert_eq!(settled(&[22.0]), (2, 60.0, 1));
        assert_eq!(settled(&[10.0]), (2, 60.0, 0));
    }

    #[test]
    fn a_wide_link_that_stalls_keeps_the_bitrate_but_gets_longer_packets() {
        assert_eq!(settled_on(&[200.0], true), (0, 20.0, 2));
    }

    #[test]
    fn the_best_step_returns_only_with_room_to_spare() {
        assert_eq!(settled(&[50.0, 140.0]).1, 20.0);
        assert_eq!(settled(&[50.0, 200.0]).1, 0.0);
    }
}
