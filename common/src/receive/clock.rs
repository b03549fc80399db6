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

/// The clock that the streams share.
pub struct SenderClock {
    /// The last sender report's NTP time, the same instant on the timeline, and the report's
    /// arrival time.
    anchor: Option<(Ntp, Time, Time)>,
    transit: RecentMin,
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
        Self { anchor: None, transit: RecentMin::new(Span::secs(10)) }
    }

    /// The offset to add to a capture time to get our own clock's time. It assumes that the minimum
    /// one-way delay is half the minimum RTT.
    pub fn skew(&self, min_rtt: Span) -> Option<Span> {
        Some(self.transit.get()? - min_rtt * 0.5)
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
