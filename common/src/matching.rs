//! Matches the frames and messages of several sources by their capture times on the robot.

use std::collections::VecDeque;

use crate::units::{Span, Time};

/// How long a set waits for a part that is overdue. It allows for a resend.
const PATIENCE: Span = Span::ms(200);
/// A source that has been silent for this long is not waited for, and does not lead.
const SILENCE: Span = Span::secs(1);
/// A set that has been ready for longer than this gives way to a newer one. A repair often completes two at
/// once, and a caller that keeps up gets both.
const FRESH: Span = Span::ms(5);
/// The next item is not waited for if the last is within this share of the usual interval. At exactly half,
/// the next would often turn out to be further away, and the wait would have been in vain.
const NEAR: f64 = 0.6;
/// The usual interval is the median of so many.
const GAPS: usize = 9;

pub struct Matcher<T> {
    sources: Vec<Source<T>>,
    tolerance: Span,
    /// The time of the last set that was given out.
    given: Time,
}

#[derive(Debug, PartialEq)]
pub struct Matched<T> {
    /// The capture time of the part to which the others were matched.
    pub time: Time,
    /// From the earliest part to the latest.
    pub skew: Span,
    /// By source. `None` where nothing is within the tolerance.
    pub parts: Vec<Option<T>>,
}

struct Source<T> {
    /// In the order of their capture times.
    items: VecDeque<Item<T>>,
    most: usize,
    last_came: Time,
}

struct Item<T> {
    time: Time,
    came: Time,
    value: T,
}

impl<T: Clone> Matcher<T> {
    /// Each source keeps as many items as `limits` gives it. The first source that is not silent leads: there
    /// is a set for each of its items.
    pub fn new(limits: impl IntoIterator<Item = usize>, tolerance: Span) -> Self {
        let source = |most| Source { items: VecDeque::new(), most, last_came: Time::LONG_AGO };
        Self { sources: limits.into_iter().map(source).collect(), tolerance, given: Time::LONG_AGO }
    }

    pub fn push(&mut self, now: Time, source: usize, time: Time, value: T) {
        let Source { items, most, last_came } = &mut self.sources[source];
        items.insert(items.partition_point(|it| it.time <= time), Item { time, came: now, value });
        *last_came = now;
        while items.len() > *most || items.len() > 2 && now - items[0].came > SILENCE * 2.0 {
            items.pop_front();
        }
    }

    /// The robot may have restarted, and its clock with it.
    pub fn restart(&mut self) {
        *self = Self::new(self.sources.iter().map(|it| it.most), self.tolerance);
    }

    /// The newest set that is ready, or else the time by which one will be.
    pub fn poll(&mut self, now: Time) -> Result<Matched<T>, Time> {
        let newest = self.sources.iter().map(|it| it.last_came).max().unwrap_or(now);
        let leader =
            self.sources.iter().find(|it| newest - it.last_came < SILENCE).ok_or(Time::NEVER)?;
        let (mut chosen, mut deadline) = (None, Time::NEVER);
        for lead in leader.items.iter().rev().take_while(|it| it.time > self.given) {
            let settled = self.sources.iter().map(|it| it.settled(lead, self.tolerance));
            match settled.fold(lead.came, Time::max) {
                ready if ready > now => deadline = deadline.min(ready),
                ready if chosen.is_none() || now - ready <= FRESH => chosen = Some(lead.time),
                _ => break,
            }
        }
        let time = chosen.ok_or(deadline)?;
        self.given = time;
        let parts = Vec::from_iter(self.sources.iter().map(|it| it.nearest(time, self.tolerance)));
        let (first, last) = parts
            .iter()
            .flatten()
            .fold((time, time), |(a, b), it| (a.min(it.time), b.max(it.time)));
        let parts = parts.into_iter().map(|it| Some(it?.value.clone())).collect();
        Ok(Matched { time, skew: last - first, parts })
    }
}

impl<T> Source<T> {
    fn nearest(&self, time: Time, tolerance: Span) -> Option<&Item<T>> {
        let after = self.items.partition_point(|it| it.time < time);
        let around = self.items.range(after.saturating_sub(1)..).take(2);
        around
            .min_by_key(|it| (it.time - time).abs())
            .filter(|it| (it.time - time).abs() <= tolerance)
    }

    /// From when on there is no point in waiting for an item that is nearer to `lead`.
    fn settled(&self, lead: &Item<T>, tolerance: Span) -> Time {
        let after = self.items.partition_point(|it| it.time < lead.time);
        let last = after.checked_sub(1).map(|it| &self.items[it]);
        let is_final = |last: &&Item<T>| {
            let (behind, interval) = (lead.time - last.time, self.interval());
            behind <= tolerance.min(interval * NEAR) || interval - behind > tolerance
        };
        match last.filter(is_final).or(self.items.get(after)) {
            Some(item) => item.came.min(lead.came + PATIENCE),
            None if lead.came - self.last_came > SILENCE => lead.came,
            None => lead.came + PATIENCE,
        }
    }

    fn interval(&self) -> Span {
        let pairs = self.items.iter().rev().zip(self.items.iter().rev().skip(1));
        let mut gaps = Vec::from_iter(pairs.take(GAPS).map(|(a, b)| a.time - b.time));
        gaps.sort();
        gaps.get(gaps.len().saturating_sub(1) / 2).copied().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(ms: i64) -> Time {
        Time::ZERO + Span::ms(ms)
    }

    /// Two cameras at 25 pictures a second and a channel at 100, all of which take 30 ms, up to 400 ms.
    fn running() -> Matcher<i64> {
        let mut matcher = Matcher::new([16, 16, 100], Span::ms(50));
        for ms in (0..=400).step_by(10) {
            let sources = if ms % 40 == 0 { 0..3 } else { 2..3 };
            sources.for_each(|source| matcher.push(at(ms + 30), source, at(ms), ms));
        }
        matcher
    }

    #[test]
    fn a_slow_caller_gets_only_the_newest_set() {
        let mut matcher = running();
        assert_eq!(matcher.poll(at(450)).unwrap().parts, [Some(400); 3]);
        assert_eq!(matcher.poll(at(450)), Err(Time::NEVER));
    }

    #[test]
    fn a_set_waits_for_a_part_that_is_overdue_and_then_names_what_is_missing() {
        let mut matcher = running();
        matcher.poll(at(450)).unwrap();
        matcher.push(at(470), 2, at(443), 443);
        matcher.push(at(470), 0, at(440), 440);
        assert_eq!(matcher.poll(at(470)), Err(at(670)));
        matcher.push(at(510), 2, at(480), 480);
        matcher.push(at(510), 0, at(480), 480);
        matcher.push(at(520), 1, at(440), 440);
        let set = matcher.poll(at(520)).unwrap();
        assert_eq!((set.parts, set.skew), (vec![Some(440), Some(440), Some(443)], Span::ms(3)));
        matcher.push(at(550), 0, at(520), 520);
        assert_eq!(matcher.poll(at(760)).unwrap().parts, [Some(520), None, Some(480)]);
    }

    #[test]
    fn a_quick_caller_gets_both_of_the_sets_that_one_repair_completes() {
        let mut matcher = running();
        matcher.poll(at(450)).unwrap();
        for ms in [440, 480] {
            [0, 2].into_iter().for_each(|source| matcher.push(at(ms + 30), source, at(ms), ms));
            matcher.push(at(530), 1, at(ms), ms);
        }
        assert_eq!([531, 532].map(|ms| matcher.poll(at(ms)).unwrap().time), [at(440), at(480)]);
    }

    #[test]
    fn the_next_camera_leads_while_the_first_is_silent() {
        let mut matcher = running();
        matcher.push(at(2030), 1, at(2000), 2000);
        assert_eq!(matcher.poll(at(2030)).unwrap().parts, [None, Some(2000), None]);
    }
}
