//! Decides when the peer is told what becomes of its messages and its sound.

use std::collections::BTreeMap;
use std::mem::discriminant;

use super::message::{Channel, MAX_CHANNELS};
use super::wire::Verdict;
use crate::units::{Span, Time};

/// A verdict that has changed is told within the first time. One that stands is repeated after the
/// second, for as long as messages come, since a notice may be lost.
const INTERVALS: (Span, Span) = (Span::ms(50), Span::ms(250));

/// By channel, with `None` for sound.
#[derive(Default)]
pub struct Verdicts(BTreeMap<Option<Channel>, Entry>);

struct Entry {
    verdict: Verdict,
    due: Time,
    last_told: Time,
}

impl Verdicts {
    pub fn note(&mut self, what: Option<Channel>, verdict: Verdict) {
        if self.0.len() > MAX_CHANNELS && !self.0.contains_key(&what) {
            return;
        }
        let new = Entry { verdict, due: Time::NEVER, last_told: Time::LONG_AGO };
        let entry = self.0.entry(what).or_insert(new);
        let kind = |verdict: Verdict| verdict.as_ref().err().map(discriminant);
        let wait = if kind(entry.verdict) == kind(verdict) { INTERVALS.1 } else { INTERVALS.0 };
        (entry.verdict, entry.due) = (verdict, entry.due.min(entry.last_told + wait));
    }

    pub fn poll(&mut self, now: Time) -> Option<(Option<Channel>, Verdict)> {
        let (what, entry) = self.0.iter_mut().find(|(_, entry)| now >= entry.due)?;
        (entry.due, entry.last_told) = (Time::NEVER, now);
        Some((what.clone(), entry.verdict))
    }

    pub fn deadline(&self) -> Time {
        self.0.values().map(|entry| entry.due).fold(Time::NEVER, Time::min)
    }
}
