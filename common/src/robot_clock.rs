//! The robot's clock, which is the sender's monotonic one, and how other ends relate to it.

use crate::rtcp::Ntp;
use crate::units::{Span, Time};
use crate::window::RecentMin;

/// The first byte of a [`ClockReport`].
const CLOCK: u8 = 0xca;
/// Reports follow each other at the first interval, which doubles up to the second.
const INTERVALS: (Span, Span) = (Span::ms(50), Span::secs(4));
/// The least transit time is taken over several reports, since any one may have waited in a queue.
const TRANSIT_WINDOW: Span = Span::secs(30);

/// What to add to a time of one clock to get another's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RobotClock {
    /// From this host's clock to the robot's. It is an estimate, which takes both ways to be equally long.
    pub from_local: Span,
    /// From the capture times of the incoming streams to the robot's clock.
    pub from_captured: Option<Span>,
    /// From the robot's clock to its wall clock, which counts from 1970. It changes when that is set.
    pub to_wall: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClockReport {
    pub sent: Time,
    pub to_wall: Span,
    /// The NTP time that sender reports would give at [`Time::ZERO`].
    pub origin: Ntp,
}

/// When a sender reports its clock to one viewer.
#[derive(Clone, Copy)]
pub struct ClockTicker {
    pub due: Time,
    interval: Span,
}

/// Follows the reports of the other end.
pub struct ClockFollower {
    newest: Option<ClockReport>,
    transit: RecentMin,
}

impl ClockReport {
    /// Further bytes are skipped.
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let &[sent, wall, origin, ..] = packet.strip_prefix(&[CLOCK])?.as_chunks().0 else {
            return None;
        };
        let (sent, origin) = (Time::from_bytes(sent), Ntp(u64::from_be_bytes(origin)));
        Some(Self { sent, to_wall: Time::from_bytes(wall) - sent, origin })
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let fields = [
            self.sent.to_bytes(),
            (self.sent + self.to_wall).to_bytes(),
            self.origin.0.to_be_bytes(),
        ];
        [&[CLOCK], fields.as_flattened()].concat()
    }
}

impl ClockTicker {
    pub const AT_ONCE: Self = Self { due: Time::LONG_AGO, interval: INTERVALS.0 };

    /// If this gives `true`, the caller must send a report.
    pub fn take_if_due(&mut self, now: Time) -> bool {
        let is_due = now >= self.due;
        if is_due {
            *self =
                Self { due: now + self.interval, interval: (self.interval * 2.0).min(INTERVALS.1) };
        }
        is_due
    }
}

impl Default for ClockFollower {
    fn default() -> Self {
        Self { newest: None, transit: RecentMin::new(TRANSIT_WINDOW) }
    }
}

impl ClockFollower {
    pub fn on_report(&mut self, arrived: Time, report: ClockReport) {
        self.transit.push(arrived, arrived - report.sent);
        if self.newest.is_none_or(|it| report.sent > it.sent) {
            self.newest = Some(report);
        }
    }

    /// `reported` is the last sender report's NTP time, with the same instant as a capture time.
    pub fn read(&self, least_rtt: Span, reported: Option<(Ntp, Time)>) -> Option<RobotClock> {
        let (ClockReport { to_wall, origin, .. }, transit) = self.newest.zip(self.transit.get())?;
        let from_captured =
            reported.map(|(ntp, captured)| Time::ZERO + ntp.since(origin) - captured);
        Some(RobotClock { from_local: least_rtt * 0.5 - transit, from_captured, to_wall })
    }
}
