//! Checks another program's timestamps against the arrival times, and falls back on those.

use tracing::warn;

use crate::units::{Span, Time};

/// A step back of more than this, or this far ahead of the arrivals, is a jump.
const JUMP: Span = Span::secs(1);
/// Timestamps have stopped if so many steps in a row are under this share of the time between
/// arrivals. B-frames step back too, but not so often in a row.
const STOPPED: (usize, f64) = (6, 0.1);
/// Timestamps that stray from the arrivals by more than the first, for as long as the second, run at
/// the wrong rate. Once they have kept pace for a while, a stall or a burst is the likelier cause.
const STRAY_AT_FIRST: (Span, Span) = (Span::ms(350), Span::ms(700));
const STRAY_LATER: (Span, Span) = (Span::secs(2), Span::secs(8));
/// They have kept pace if they are within the first of the arrivals after the second.
const PROOF: (Span, Span) = (Span::ms(150), Span::secs(3));
/// Frames that come closer together than this were stored somewhere, and say nothing of the rate.
const BURST_GAP: Span = Span::ms(4);
/// Two clocks may drift apart by this share.
const MAX_DRIFT: f64 = 0.002;
/// On arrival time, sound runs on without a break for as long as it stays this close to it.
const SOUND_SLACK: Span = Span::ms(200);
/// A sender report that puts media this far from its arrival is not believed.
const MAX_REPORTED: Span = Span::secs(5);

pub struct Timestamps {
    /// "video" or "sound", for the warning.
    stream: &'static str,
    last: Option<Last>,
    began: Time,
    /// Added to the times that the timestamps give, to undo their jumps.
    correction: Span,
    /// Arrival less capture, when all is well.
    transit: Span,
    stopped_steps: usize,
    astray_since: Option<Time>,
    proven: bool,
    on_arrival_time: bool,
    reported: bool,
    warned: bool,
}

#[derive(Clone, Copy)]
struct Last {
    came: Time,
    captured: Time,
    length: Span,
}

impl Timestamps {
    pub fn new(stream: &'static str) -> Self {
        Self {
            stream,
            last: None,
            began: Time::ZERO,
            correction: Span::ZERO,
            transit: Span::ZERO,
            stopped_steps: 0,
            astray_since: None,
            proven: false,
            on_arrival_time: false,
            reported: false,
            warned: false,
        }
    }

    /// A sender report has moved the stream's times, which is no fault.
    pub fn on_report(&mut self) {
        self.reported = true;
    }

    /// Returns the capture time to use for what `came` with a timestamp that gives `stamped`.
    /// `length` is that of sound, and zero for a picture.
    pub fn correct(&mut self, came: Time, stamped: Time, length: Span) -> Time {
        let reported = std::mem::take(&mut self.reported) && !self.on_arrival_time;
        let captured = match self.last {
            Some(last) if self.on_arrival_time => self.by_arrival(came, last),
            Some(last) if !reported || (came - stamped).abs() > MAX_REPORTED => {
                self.check(came, stamped + self.correction, last)
            }
            _ => {
                (self.began, self.correction, self.transit) = (came, Span::ZERO, came - stamped);
                stamped
            }
        };
        self.last = Some(Last { came, captured, length });
        captured
    }

    fn check(&mut self, came: Time, captured: Time, last: Last) -> Time {
        let (gap, step) = ((came - last.came).max(Span::ZERO), captured - last.captured);
        let late = came - captured - self.transit;
        if step < -JUMP || step > gap + JUMP && late < -JUMP {
            self.warn("jump");
            let mended = self.by_arrival(came, last);
            self.correction += mended - captured;
            return mended;
        }
        self.stopped_steps = if step <= gap * STOPPED.1 { self.stopped_steps + 1 } else { 0 };
        let (most, longest) = if self.proven { STRAY_LATER } else { STRAY_AT_FIRST };
        let in_burst = gap < BURST_GAP && late < -most;
        let drift = gap * MAX_DRIFT;
        self.transit += if in_burst { late + most * 0.5 } else { late.clamp(-drift, drift) };
        self.astray_since =
            (late.abs() > most && !in_burst).then(|| self.astray_since.unwrap_or(came));
        self.proven |= came - self.began >= PROOF.1 && late.abs() <= PROOF.0;
        let racing = !in_burst && late < -(most + JUMP);
        if self.stopped_steps >= STOPPED.0 {
            self.warn("stand still or run backwards");
        } else if racing || self.astray_since.is_some_and(|since| came - since >= longest) {
            self.warn("run at the wrong rate");
        } else {
            return captured;
        }
        self.on_arrival_time = true;
        self.by_arrival(came, last)
    }

    /// Pictures never go back. If the timestamps had run ahead, time passes at half speed for a while.
    fn by_arrival(&self, came: Time, last: Last) -> Time {
        let (wanted, following) = (came - self.transit, last.captured + last.length);
        match last.length {
            Span::ZERO => wanted.max(last.captured + (came - last.came).max(Span::ms(2)) * 0.5),
            _ if (wanted - following).abs() <= SOUND_SLACK => following,
            _ => wanted,
        }
    }

    fn warn(&mut self, fault: &str) {
        if !std::mem::replace(&mut self.warned, true) {
            warn!("the {}'s RTP timestamps {fault}; using arrival times instead", self.stream);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds that 4 s of frames come to span, and whether that drew a warning. Both closures
    /// take the true second of a frame.
    fn span(stamp: impl Fn(f64) -> f64, arrival: impl Fn(f64) -> f64) -> (f64, bool) {
        let (mut timestamps, at) = (Timestamps::new("video"), |s| Time::ZERO + Span::from_secs(s));
        let correct =
            |second| timestamps.correct(at(arrival(second)), at(stamp(second)), Span::ZERO);
        let times: Vec<_> = (0..=120).map(|frame| f64::from(frame) / 30.0).map(correct).collect();
        (((times[120] - times[0]).as_secs() * 10.0).round() / 10.0, timestamps.warned)
    }

    #[test]
    fn wrong_timestamps_give_way_to_arrival_times() {
        for rate in [0.0, -1.0, 1.0 / 90.0, 0.5, 0.8, 2.0, 11.1, 300.0] {
            assert_eq!(span(|second| second * rate, |second| second), (4.0, true), "{rate}");
        }
        for jump in [-3600.0, -1.5, 1.5, 20_000.0] {
            let stamp = |second| if second < 2.0 { second } else { second + jump };
            assert_eq!(span(stamp, |second| second), (4.0, true), "{jump}");
        }
    }

    #[test]
    fn right_timestamps_are_kept_through_stalls_bursts_and_b_frames() {
        let stall = |second: f64| if second < 1.0 { second } else { second.max(3.0) };
        let stored = |second: f64| (second - 2.0).max(second / 100.0);
        let pyramid = |second: f64| {
            second + [0.0, 3.0, 0.0, -2.0][(second * 30.0).round() as usize % 4] / 30.0
        };
        assert_eq!(span(|second| second, stall), (4.0, false));
        assert_eq!(span(|second| second, stored), (4.0, false));
        assert_eq!(span(pyramid, |second| second), (4.0, false));
    }
}
