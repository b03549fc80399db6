//! Estimates capture times on our clock from the timestamps of a live stream's video and audio.

use nowcam_common::units::{Span, Time};
use nowcam_common::window::RecentMin;

/// The window for the minimum transit time, which is arrival time minus timestamp. Jitter only ever
/// adds delay, so the recent minimum is the best estimate of the offset between the clocks.
const TRANSIT_WINDOW: Span = Span::secs(2);
/// Tracks whose transit times differ by more than this do not share a clock.
const MAX_TRACK_SKEW: Span = Span::ms(700);
/// If a transit time exceeds the recent minimum by more than this, the timestamps have jumped back
/// or stopped, and the estimate is reset.
const MAX_AGE: Span = Span::secs(1);

#[derive(Clone, Copy)]
pub enum Kind {
    Video,
    Sound,
}

pub struct StreamClock([TrackClock; 2]);

struct TrackClock {
    transit: RecentMin,
    /// For the previous frame: its timestamp, its end on the stream's timeline, and its capture
    /// time.
    last: Option<(Option<Span>, Span, Time)>,
}

impl Default for StreamClock {
    fn default() -> Self {
        Self([(); 2].map(|()| TrackClock { transit: RecentMin::new(TRANSIT_WINDOW), last: None }))
    }
}

impl StreamClock {
    /// Returns the capture time of a frame that has just arrived. `stamp` is its timestamp in the
    /// stream, and `length` is its duration, which is zero for a picture.
    pub fn captured(&mut self, now: Time, kind: Kind, stamp: Option<Span>, length: Span) -> Time {
        let others = self.0[1 - kind as usize].transit.get();
        let track = &mut self.0[kind as usize];
        let (last_stamp, end, last_captured) =
            track.last.unwrap_or((None, Span::ZERO, Time::LONG_AGO));
        let place = stamp.filter(|_| stamp != last_stamp).unwrap_or(end);
        let transit = now - Time::ZERO - place - length;
        if track.transit.get().is_some_and(|least| transit - least > MAX_AGE) {
            track.transit.clear();
        }
        let own = track.transit.push(now, transit);
        let shared = others.filter(|other| own - *other < MAX_TRACK_SKEW).unwrap_or(own).min(own);
        let mut captured = Time::ZERO + place + shared;
        if matches!(kind, Kind::Video) && captured <= last_captured {
            captured = now;
        }
        track.last = Some((stamp, place + length, captured));
        captured
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_track_that_comes_later_stays_in_step_and_stuck_timestamps_give_arrival_times() {
        let (mut clock, mut stuck) = (StreamClock::default(), StreamClock::default());
        for tick in 0..200 {
            let (stamp, length) = (Span::ms(20 * tick), Span::ms(20));
            let at = Time::ZERO + Span::secs(9) + stamp;
            assert_eq!(clock.captured(at + length, Kind::Sound, Some(stamp), length), at);
            assert_eq!(clock.captured(at + Span::ms(90), Kind::Video, Some(stamp), Span::ZERO), at);
            assert_eq!(stuck.captured(at, Kind::Video, Some(Span::ZERO), Span::ZERO), at);
        }
    }
}
