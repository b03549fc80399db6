//! The last state that each receiver reported, keyed by its SSRC. Plain RTP may have several
//! receivers, as in a multicast group, and each keeps its own counters.

use std::collections::VecDeque;

/// The maximum number of receivers. Beyond it, the one that has been silent longest is forgotten.
const MAX_REPORTERS: usize = 64;

#[derive(Default)]
pub struct Reporters<T>(VecDeque<(u32, T)>);

impl<T: Copy> Reporters<T> {
    pub fn get(&self, ssrc: u32) -> Option<T> {
        self.0.iter().find(|(known, _)| *known == ssrc).map(|(_, said)| *said)
    }

    pub fn set(&mut self, ssrc: u32, said: T) {
        self.0.retain(|(known, _)| *known != ssrc);
        self.0.truncate(MAX_REPORTERS - 1);
        self.0.push_front((ssrc, said));
    }
}
