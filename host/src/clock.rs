//! The real clock. Protocol code cannot reach it, and is handed the time instead.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use nix::time::{ClockId, clock_gettime};
use nowcam_common::rtcp::Ntp;
use nowcam_common::units::{Span, Time};

/// One moment in both forms. `Instant` reads the same clock, but hides its value.
static EPOCH: LazyLock<(Time, Instant)> = LazyLock::new(|| (Time::now(), Instant::now()));

pub trait Clock {
    /// Reads `CLOCK_MONOTONIC`, which is also the clock of V4L2's timestamps.
    fn now() -> Self;

    fn from_instant(instant: Instant) -> Self;

    fn to_instant(self) -> Instant;

    /// Blocks the thread until this instant.
    fn sleep(self);

    /// Waits for this instant, or for a minute if it is further away.
    fn wait(self) -> impl Future<Output = ()>;
}

impl Clock for Time {
    fn now() -> Self {
        let now = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock");
        Self::ZERO + Span::from(Duration::from(now))
    }

    fn from_instant(instant: Instant) -> Self {
        let (time, same) = *EPOCH;
        time + Span::from(instant.duration_since(same)) - Span::from(same.duration_since(instant))
    }

    fn to_instant(self) -> Instant {
        let (time, same) = *EPOCH;
        same + (self - time).duration() - (time - self).duration()
    }

    fn sleep(self) {
        std::thread::sleep((self - Self::now()).duration());
    }

    async fn wait(self) {
        tokio::time::sleep((self - Self::now()).min(Span::secs(60)).duration()).await;
    }
}

/// What to add to a [`Time`] to get the wall clock's time since 1970. It changes when that clock is set.
pub fn to_wall_clock() -> Span {
    let (now, unix) = (Time::now(), SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
    Span::micros(unix.as_micros() as i64) - (now - Time::ZERO)
}

/// The NTP time at [`Time::ZERO`], for RTCP sender reports.
pub fn ntp_origin() -> Ntp {
    const SECONDS_TO_1970: u64 = 2_208_988_800;
    let (now, unix) = (Time::now(), SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
    let fraction = Span::micros(unix.subsec_micros().into());
    Ntp((SECONDS_TO_1970 + unix.as_secs()) << 32).at(Time::ZERO + fraction - (now - Time::ZERO))
}
