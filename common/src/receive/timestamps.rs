//! Checks a third-party sender's RTP timestamps against the arrival times, and falls back on the
//! arrival times if the timestamps are unusable.

use tracing::warn;

use crate::units::{Span, Time};

/// A timestamp has jumped if it steps back by more than this, or runs this far ahead of the arrival
/// times.
const JUMP: Span = Span::secs(1);
/// A count and a fraction. Timestamps have stopped if, that many times in a row, they advance by no
/// more than that fraction of the time between arrivals. B-frames step back too, but not so often
/// in a row.
const STOPPED: (usize, f64) = (6, 0.1);
/// A tolerance and a duration. Timestamps run at the wrong rate if they differ from the arrival
/// times by more than the tolerance for that duration. `STRAY_LATER` applies once they have proved
/// correct, since a network stall or burst is then the likelier cause.
const STRAY_AT_FIRST: (Span, Span) = (Span::ms(350), Span::ms(700));
const STRAY_LATER: (Span, Span) = (Span::secs(2), Span::secs(8));
/// A tolerance and a duration. Timestamps have proved correct if they are within the tolerance of
/// the arrival times after that duration.
const PROOF: (Span, Span) = (Span::ms(150), Span::secs(3));
/// Frames that arrive closer together than this were buffered somewhere, and say nothing about the
/// clock rate.
const BURST_GAP: Span = Span::ms(4);
/// The maximum drift between the sender's clock and ours, as a fraction of the elapsed time.
const MAX_DRIFT: f64 = 0.002;
/// When arrival times are in use, audio packets are timed back to back as long as the result stays
/// within this of their arrival times.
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
    /// The expected value of arrival time minus capture time.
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

    /// Notes that a sender report has shifted the capture times, so that the shift is not taken for
    /// a timestamp jump.
    pub fn on_report(&mut self) {
        self.reported = true;
    }

    /// Returns the capture time to use for media that arrived at `came`, and whose RTP timestamp
    /// gives the capture time `stamped`. `length` is the duration of audio, and zero for video.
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

    /// Derives a capture time from the arrival time. Video times never go backwards: if the
    /// timestamps had run ahead, time advances at half speed until the arrivals catch up.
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

    /// Returns how many seconds 4 s of frames span after correction, and whether there was a
    /// warning. Both closures take a frame's true time in seconds.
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
