//! Uses RTCP sender reports to turn the RTP timestamps of all streams into capture times on one
//! timeline.
//!
//! That timeline runs at the rate of the sender's clock, and starts near our own clock's time.
//! Audio and video are in sync when they are played at the same offset from it.

use crate::rtcp::{Ntp, SenderReport};
use crate::units::{Span, Time};
use crate::window::RecentMin;
use crate::wrap::Counter32;

/// Reports that disagree with our clock by more than this show a jump of the sender's wall clock.
const WALL_CLOCK_JUMP: Span = Span::secs(20);
/// If a sender report shifts a stream's capture times by more than this, that is a discontinuity.
const BREAK: Span = Span::ms(100);
/// The clocks' offset is measured anew only while the round trip is within this of its best. A delay
/// that comes later cannot be split between the two directions, and half of it would pass for an offset.
const RTT_TOLERANCE: Span = Span::ms(20);
/// That best is forgotten at the rate at which two clocks may drift apart, there and back.
const MAX_DRIFT: f64 = 100e-6;

/// The clock that the streams share.
pub struct SenderClock {
    /// The last sender report's NTP time, the same instant on the timeline, and the report's
    /// arrival time.
    anchor: Option<(Ntp, Time, Time)>,
    transit: RecentMin,
    /// Its window is the shorter one, so that it shows a lasting delay before `transit` does.
    rtt: RecentMin,
    best_rtt: Option<(Time, Span)>,
    skew: Option<Span>,
}

pub struct StreamClock {
    rate: u32,
    timestamps: Counter32,
    /// An unwrapped RTP timestamp and its time on the timeline. Until a sender report arrives,
    /// these are the first packet's timestamp and arrival time.
    anchor: Option<(i64, Time)>,
    pub synchronised: bool,
}

impl SenderClock {
    pub fn new() -> Self {
        let [transit, rtt] = [10, 5].map(|seconds| RecentMin::new(Span::secs(seconds)));
        Self { anchor: None, transit, rtt, best_rtt: None, skew: None }
    }

    /// The offset to add to a capture time to get our own clock's time. It assumes that both directions
    /// were equally long when the round trip was at its best.
    pub fn skew(&self) -> Option<Span> {
        self.skew.or(self.transit.get())
    }

    /// The last sender report's NTP time, and the same instant as a capture time.
    pub fn reported(&self) -> Option<(Ntp, Time)> {
        self.anchor.map(|(ntp, time, _)| (ntp, time))
    }

    /// Takes the round trips that our own sender has measured, after the report that came with them.
    pub fn on_round_trip(&mut self, now: Time, rtt: Span, min_rtt: Span) {
        let Some(transit) = self.transit.get().filter(|_| rtt > Span::ZERO) else { return };
        let recent = self.rtt.push(now, rtt);
        let best = self.best_rtt.map_or(recent, |(at, best)| best + (now - at) * (2.0 * MAX_DRIFT));
        self.best_rtt = Some((now, best.min(recent)));
        let held = self.skew.filter(|_| recent > best + RTT_TOLERANCE);
        // Whatever the clocks have done, one way takes no less than nothing and no more than both.
        let skew = held.map(|skew| skew.clamp(transit - rtt, transit));
        self.skew = Some(skew.unwrap_or(transit - min_rtt * 0.5));
    }

    /// Maps a sender report's NTP time onto the timeline. `guess` is used for the first report, and
    /// after a jump of the sender's wall clock.
    fn time_of(&mut self, now: Time, ntp: Ntp, guess: Time) -> Time {
        let tied = self.anchor.and_then(|(last_ntp, time, came)| {
            let elapsed = ntp.since(last_ntp);
            ((elapsed - (now - came)).abs() < WALL_CLOCK_JUMP).then_some(time + elapsed)
        });
        let time = tied.unwrap_or(guess);
        self.anchor = Some((ntp, time, now));
        self.transit.push(now, now - time);
        time
    }
}

impl StreamClock {
    pub fn new(rate: u32) -> Self {
        Self { rate, timestamps: Counter32::default(), anchor: None, synchronised: false }
    }

    /// Converts an RTP timestamp to a position in the stream and a capture time.
    pub fn read(&mut self, now: Time, timestamp: u32) -> (Span, Time) {
        let ticks = self.timestamps.unwrap(timestamp);
        let (anchor_ticks, anchor_time) = *self.anchor.get_or_insert((ticks, now));
        (
            Span::from_ticks(ticks, self.rate),
            anchor_time + Span::from_ticks(ticks - anchor_ticks, self.rate),
        )
    }

    /// The RTP timestamp of a capture time.
    pub fn timestamp_of(&self, captured: Time) -> Option<u32> {
        self.anchor.map(|(ticks, time)| (ticks + (captured - time).ticks(self.rate)) as u32)
    }

    /// Applies a sender report, and returns whether it made the stream's capture times jump.
    pub fn on_report(
        &mut self,
        now: Time,
        report: &SenderReport,
        sender: &mut SenderClock,
    ) -> bool {
        let had_times = self.anchor.is_some();
        let (_, before) = self.read(now, report.timestamp);
        let time = sender.time_of(now, report.ntp, before);
        self.anchor = Some((self.timestamps.unwrap(report.timestamp), time));
        self.synchronised = true;
        had_times && (time - before).abs() > BREAK
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lasting_delay_in_either_direction_is_not_taken_for_an_offset_of_the_clocks() {
        for (there_ms, back_ms) in [(1500, 0), (0, 1500), (300, 100)] {
            let mut sender = SenderClock::new();
            for tick in 0..2400 {
                let sent = Time::ZERO + Span::ms(250 * tick);
                let extra = |ms, from_tick| Span::ms(if tick >= from_tick { ms } else { 0 });
                let now = sent + Span::ms(20) + extra(there_ms, 40);
                // The sender's figures lag, and its least round trip does so by 30 s.
                let [rtt, least] =
                    [48, 160].map(|from| Span::ms(40) + extra(there_ms + back_ms, from));
                sender.time_of(now, Ntp::default().at(sent), sent);
                sender.on_round_trip(now, rtt, least);
                assert!(sender.skew().unwrap().abs() < Span::ms(1), "{there_ms} {tick}");
            }
        }
    }

    #[test]
    fn streams_stay_in_step_when_the_senders_wall_clock_jumps_an_hour() {
        let (mut sender, mut clocks) =
            (SenderClock::new(), [StreamClock::new(90_000), StreamClock::new(8000)]);
        for second in 0..10u32 {
            let now = Time::ZERO + Span::secs(second.into());
            let ntp = Ntp(u64::from(second + if second < 5 { 0 } else { 3600 }) << 32);
            let times = clocks.each_mut().map(|clock| {
                let timestamp = (u32::MAX - 20_000).wrapping_add(second * clock.rate);
                let report = SenderReport { ssrc: 0, ntp, timestamp, packets: 0, octets: 0 };
                assert!(!clock.on_report(now, &report, &mut sender));
                clock.read(now, timestamp).1
            });
            assert_eq!(times, [now; 2]);
        }
    }
}
