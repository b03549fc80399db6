//! A picture's delay, split into the stages of its way from the camera to the screen.

use std::collections::BTreeMap;
use std::ops::{Add, Index, IndexMut, Mul, Sub};

use crate::units::{Span, rounded};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// From the capture time until the driver, pipeline or program hands the picture over.
    Camera,
    /// Decoding the camera's format, and scaling.
    Convert,
    /// This includes the wait for an encoder that is still busy.
    Encode,
    /// The wait for room on the link, and in the pacer.
    SendWait,
    /// Half of the least round trip.
    Route,
    /// The rest of the time in the network, until the frame's last packet that was not lost.
    Queue,
    /// The wait for packets that were lost, of this frame or an earlier one.
    RepairWait,
    Buffer,
    /// This includes the wait for a decoder that is still busy.
    Decode,
    Present,
    /// The sender's stages and the queues together, if the sender does not tell its own.
    Unsplit,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stages([Span; Stage::ALL.len()]);

impl Stage {
    pub const ALL: [Self; 11] = {
        use Stage::*;
        [
            Camera, Convert, Encode, SendWait, Route, Queue, RepairWait, Buffer, Decode, Present,
            Unsplit,
        ]
    };

    /// Its field in the stats, the words for it on the screen, and its colour there. White text is legible on each.
    pub fn looks(self) -> (&'static str, &'static str, [u8; 3]) {
        match self {
            Self::Camera => ("camera", "camera", [176, 96, 0]),
            Self::Convert => ("convert", "convert", [122, 112, 0]),
            Self::Encode => ("encode", "encode", [24, 128, 56]),
            Self::SendWait => ("send_wait", "wait to send", [0, 122, 132]),
            Self::Route => ("route", "network route", [32, 96, 208]),
            Self::Queue => ("queue", "network queue", [200, 40, 40]),
            Self::RepairWait => ("repair_wait", "wait for repair", [168, 48, 160]),
            Self::Buffer => ("buffer", "buffer", [100, 72, 200]),
            Self::Decode => ("decode", "decode", [128, 80, 56]),
            Self::Present => ("present", "present", [104, 112, 124]),
            Self::Unsplit => ("unsplit", "sender and queues", [72, 72, 72]),
        }
    }
}

impl Stages {
    pub fn total(&self) -> Span {
        self.0.iter().fold(Span::ZERO, |sum, it| sum + *it)
    }

    /// Gives a stage all of `total` that no stage has yet. That may be negative, as some are estimates.
    pub fn fill(&mut self, stage: Stage, total: Span) {
        let rest = total - self.total();
        self[stage] += rest;
    }

    /// The same total with no stage below zero. What one lacks is taken from the estimated stages first.
    pub fn settled(self) -> Self {
        let mut settled = Self(self.0.map(|it| it.max(Span::ZERO)));
        for stage in [Stage::Queue, Stage::SendWait, Stage::Route].into_iter().chain(Stage::ALL) {
            let excess = (settled.total() - self.total()).min(settled[stage]);
            settled[stage] -= excess;
        }
        settled
    }

    /// Milliseconds by the names in the stats. They are rounded so that they add up to the rounded total.
    pub fn to_ms(self) -> BTreeMap<&'static str, f64> {
        let (settled, mut sum) = (self.settled(), Span::ZERO);
        let shown = |it: &Stage| *it != Stage::Unsplit || settled[*it] > Span::ZERO;
        let entry = |stage: Stage| {
            let before = rounded(sum.as_ms(), 1);
            sum += settled[stage];
            (stage.looks().0, rounded(rounded(sum.as_ms(), 1) - before, 1))
        };
        Stage::ALL.into_iter().filter(shown).map(entry).collect()
    }
}

impl Index<Stage> for Stages {
    type Output = Span;

    fn index(&self, stage: Stage) -> &Span {
        &self.0[stage as usize]
    }
}

impl IndexMut<Stage> for Stages {
    fn index_mut(&mut self, stage: Stage) -> &mut Span {
        &mut self.0[stage as usize]
    }
}

impl Add for Stages {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(Stage::ALL.map(|it| self[it] + other[it]))
    }
}

impl Sub for Stages {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(Stage::ALL.map(|it| self[it] - other[it]))
    }
}

impl Mul<f64> for Stages {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self(self.0.map(|it| it * factor))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_estimate_that_is_too_high_gives_way_and_the_figures_still_add_up() {
        let mut stages = Stages::default();
        (stages[Stage::Encode], stages[Stage::SendWait]) = (Span::micros(3049), Span::ms(9));
        (stages[Stage::Convert], stages[Stage::Route]) = (Span::micros(1049), Span::ms(10));
        stages.fill(Stage::Queue, Span::micros(18_098));
        let ms = stages.to_ms();
        assert_eq!([ms["queue"], ms["send_wait"], ms["route"]], [0.0, 4.0, 10.0]);
        assert_eq!(rounded(ms.values().sum(), 1), 18.1);
    }
}
