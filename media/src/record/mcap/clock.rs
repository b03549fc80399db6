//! The file's time: the robot's monotonic clock, plus what led to its wall clock when it connected. So the
//! file shows dates, and a later step of the wall clock breaks no order.

use std::sync::{Arc, Mutex};

use nowcam_common::robot_clock::RobotClock;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, lock};

/// What comes before a new robot's first report of its clock waits this long for that.
const PATIENCE: Span = Span::secs(1);
/// A new connection whose clock leads to the same wall time within this is with the same robot, and it has
/// not restarted.
const SAME_CLOCK: Span = Span::secs(1);

/// A time, with the clock that it is on.
#[derive(Clone, Copy)]
pub enum Moment {
    Robot(Time),
    Local(Time),
    Captured(Time),
}

/// Its clones share it.
#[derive(Clone)]
pub struct FileClock {
    segment: Option<Span>,
    state: Arc<Mutex<State>>,
}

/// A moment's place in the recording.
#[derive(Clone, Copy)]
pub struct Place {
    pub robot_time: Time,
    /// What leads from the robot's clock to the file's.
    pub epoch: Span,
    /// The number of its file, from 0.
    pub segment: i64,
}

#[derive(Default)]
struct State {
    /// Its `to_wall` is the epoch.
    clock: Option<RobotClock>,
    /// When a connection began whose clock is not known yet.
    awaited_since: Option<Time>,
    /// The file's time when the clock was first and last set.
    first: Time,
    last: Time,
}

impl FileClock {
    pub fn new(segment: Option<Span>) -> Self {
        Self { segment, state: Arc::default() }
    }

    pub fn restart(&self, now: Time) {
        lock(&self.state).awaited_since = Some(now);
    }

    pub fn set(&self, now: Time, clock: RobotClock) {
        let (state, robot_now) = (&mut *lock(&self.state), now + clock.from_local);
        let is_new = state.awaited_since.take().is_some();
        let to_wall = match state.clock.map(|it| it.to_wall) {
            Some(old) if !is_new || (clock.to_wall - old).abs() < SAME_CLOCK => old,
            // A robot with no battery in its clock comes back in the past.
            Some(_) => clock.to_wall.max(state.last - robot_now + SAME_CLOCK),
            None => {
                state.first = robot_now + clock.to_wall;
                clock.to_wall
            }
        };
        (state.clock, state.last) = (Some(RobotClock { to_wall, ..clock }), robot_now + to_wall);
    }

    /// It may wait for the clock, so it is only for the recording's own threads.
    pub fn place(&self, moment: Moment) -> Option<Place> {
        while lock(&self.state).awaited_since.is_some_and(|since| Time::now() - since < PATIENCE) {
            (Time::now() + Span::ms(10)).sleep();
        }
        let state = lock(&self.state);
        let clock = state.clock.filter(|_| state.awaited_since.is_none())?;
        let robot_time = match moment {
            Moment::Robot(it) => it,
            Moment::Local(it) => it + clock.from_local,
            Moment::Captured(it) => it + clock.from_captured?,
        };
        // A time in the future must not open one file after another.
        let elapsed = (robot_time + clock.to_wall).min(state.last + SAME_CLOCK) - state.first;
        let segment = self.segment.map_or(0, |length| (elapsed / length).max(0.0) as i64);
        Some(Place { robot_time, epoch: clock.to_wall, segment })
    }
}

impl Place {
    /// In nanoseconds since 1970.
    pub fn nanos(self) -> u64 {
        ((self.robot_time + self.epoch - Time::ZERO).as_micros().max(0) as u64).saturating_mul(1000)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_a_step_of_the_wall_clock_nor_a_restart_of_the_robot_breaks_the_order() {
        let (file, at) = (FileClock::new(None), |seconds| Time::ZERO + Span::secs(seconds));
        let seconds_at = |now, from_local, to_wall| {
            let [from_local, to_wall] = [from_local, to_wall].map(Span::secs);
            file.set(at(now), RobotClock { from_local, from_captured: None, to_wall });
            file.place(Moment::Local(at(now))).unwrap().nanos() / 1_000_000_000
        };
        assert_eq!([seconds_at(10, 500, 9000), seconds_at(20, 500, 4000)], [9510, 9520]);
        file.restart(at(50));
        assert_eq!([seconds_at(50, -45, 0), seconds_at(60, -45, 0)], [9521, 9531]);
    }
}
