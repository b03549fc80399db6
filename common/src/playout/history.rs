//! Feeds a playout algorithm with delays that are measured from the minimum transit time.
//!
//! After a lasting rise in delay, that minimum follows only when its window has passed. Until then
//! the rise looks like jitter, and an algorithm that remembered it so would add it a second time. So
//! when the minimum rises, the packets within the window are given to the algorithm again.
//! The same is done when the minimum round trip moves, which adds to every delay that it is given.

use std::collections::VecDeque;

use super::Algorithm;
use crate::units::{Span, Time};

/// The window for the minimum transit time. It is short enough that a clock drift of 1000 ppm moves
/// the minimum by only 10 ms.
pub const BASE_WINDOW: Span = Span::secs(10);
/// A smaller rise of the minimum is not worth the work.
const MIN_RISE: Span = Span::ms(2);
/// If half the round trip moves by this much, the path is another, and older packets are forgotten.
const NEW_PATH: Span = Span::ms(10);
/// The window holds this many packets of 5 ms.
const MAX_PACKETS: usize = 2000;

pub struct History {
    unused: Box<dyn Algorithm>,
    /// It has seen only the packets that have left the window.
    settled: Box<dyn Algorithm>,
    /// It has seen those in `recent` too.
    current: Box<dyn Algorithm>,
    recent: VecDeque<Observation>,
    /// The lowest `base` of the packets that have come since the last replay, and of that replay.
    lowest_base: Option<Span>,
    /// Half the round trip when the path was new.
    path_half_rtt: Span,
}

#[derive(Clone, Copy)]
pub struct Observation {
    pub at: Time,
    pub transit: Span,
    /// The minimum transit time.
    pub base: Span,
    /// The time since the previous packet was sent.
    pub gap: Span,
}

impl History {
    pub fn new(algorithm: Box<dyn Algorithm>) -> Self {
        let [settled, current] = [(); 2].map(|()| algorithm.boxed_clone());
        let (recent, path_half_rtt) = (VecDeque::new(), Span::ZERO);
        Self { unused: algorithm, settled, current, recent, lowest_base: None, path_half_rtt }
    }

    /// Returns the delay that the algorithm chooses, above the minimum transit time. That minimum is
    /// taken to stand for a one-way delay of `half_rtt`.
    pub fn observe(&mut self, new: Observation, half_rtt: Span) -> Span {
        let is_new_path = (half_rtt - self.path_half_rtt).abs() >= NEW_PATH;
        while let Some(old) = self.recent.front()
            && (new.at - old.at > BASE_WINDOW || self.recent.len() >= MAX_PACKETS)
        {
            old.give_to(&mut *self.settled, half_rtt);
            self.recent.pop_front();
        }
        let lowest = self.lowest_base.get_or_insert(new.base);
        *lowest = new.base.min(*lowest);
        if is_new_path {
            (self.path_half_rtt, self.settled) = (half_rtt, self.unused.boxed_clone());
        }
        if is_new_path || new.base - *lowest >= MIN_RISE {
            (*lowest, self.current) = (new.base, self.settled.boxed_clone());
            for old in &mut self.recent {
                old.base = old.base.max(new.base);
                old.give_to(&mut *self.current, half_rtt);
            }
        }
        new.give_to(&mut *self.current, half_rtt);
        self.recent.push_back(new);
        Span::from_ms(self.current.playout_ms()) - half_rtt
    }
}

impl Observation {
    /// The algorithms need the one-way delay, which can only be estimated.
    fn give_to(&self, algorithm: &mut dyn Algorithm, half_rtt: Span) {
        let one_way = (self.transit - self.base).max(Span::ZERO) + half_rtt;
        algorithm.observe_after(one_way.as_ms(), self.gap);
    }
}
