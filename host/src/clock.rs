//! The real clock. Protocol code cannot reach it, and is handed the time instead.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use nowcam_common::units::{Span, Time};

pub trait Clock {
    /// Reads `CLOCK_MONOTONIC`, which is also the clock of V4L2's timestamps.
    fn now() -> Self;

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

    fn sleep(self) {
        std::thread::sleep((self - Self::now()).duration());
    }

    async fn wait(self) {
        tokio::time::sleep((self - Self::now()).min(Span::secs(60)).duration()).await;
    }
}
