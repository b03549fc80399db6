//! The rule of driving, checked over random histories of stalls, one-way delays, restarts, a second
//! robot, a second driver and key changes. The checker knows only what the drivers did and what came out.

use std::collections::BTreeMap;

use nowcam_common::codec::VideoCodec;
use nowcam_common::data::{DEFAULT_EXPIRY, Message};
use nowcam_common::drive::{Hands, NEUTRAL_INPUT, Rules, input_channel};
use nowcam_common::secure::{Endpoint, Introduction, Key, Mode, Path, Role, Suite};
use nowcam_common::units::{Size, Span, Time};
use nowcam_lab::sim::{Filter, ReceiverHost, SenderHost, Setup, at, key};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::assert_within;
use crate::endpoints::path;

const HISTORIES: u64 = 2000;
const TICK: Span = Span::ms(50);
const LIMIT: Span = Span::ms(750);
const LONG_STOP: Span = Span::secs(2);
/// The viewers dial this host, and are the hosts 0 and 1.
const ROBOT: u8 = 9;

/// One of the guards, to be taken out.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Guard {
    Right,
    Place,
    Identity,
    PictureAge,
    LettingGo,
    DeadMan,
}

struct World {
    rng: StdRng,
    without: Option<Guard>,
    setup: Setup,
    now: Time,
    /// The robot that has the address now, and which of the two it is.
    robot: (SenderHost, u64),
    robot_due: Time,
    viewers: [Viewer; 2],
    /// By arrival: the viewer, whether the datagram goes to the robot, and its bytes.
    in_flight: BTreeMap<(Time, u64), (usize, bool, Vec<u8>)>,
    sent: u64,
    /// The last command to move that this run of the robot gave out, if nothing has come after it.
    moving_since: Option<Time>,
    /// Each viewer's last command to move on this run of the robot, and its press.
    last_moves: [Option<(Time, u64)>; 2],
    moves: usize,
}

struct Viewer {
    host: ReceiverHost,
    due: Time,
    is_program: bool,
    may_drive: bool,
    /// When it last lost its right or was restarted, either of which frees its place.
    released: Time,
    first_robot: Option<u64>,
    /// When the present press began, and when each earlier one did.
    presses: Vec<Time>,
    is_pressing: bool,
    next_change: Time,
    /// For each direction, from the robot first: the delay, and until when packets are held or lost.
    delays: [Span; 2],
    stalled_until: [Time; 2],
    cut_until: [Time; 2],
}

impl World {
    fn new(seed: u64, without: Option<Guard>) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut setup = Setup { source_fps: 10.0, ..Setup::default() }
            .video(VideoCodec::Mpeg4, Size::new(64, 64), None)
            .max_kbps(24.0);
        setup.rules = match without {
            Some(Guard::Place) => Rules { hold: Span::ZERO, ..Rules::default() },
            Some(Guard::PictureAge) => Rules { picture_limit: Span::secs(60), ..Rules::default() },
            Some(Guard::LettingGo) => Rules { long_stop: Span::secs(60), ..Rules::default() },
            Some(Guard::DeadMan) => Rules { dead_men: BTreeMap::new(), ..Rules::default() },
            _ => Rules::default(),
        };
        let viewers = [0, 1].map(|number| Viewer::new(Time::ZERO, number, &setup, &mut rng));
        let robot = start_robot(Time::ZERO, 1, &setup, &mut rng);
        let (now, in_flight) = (Time::ZERO, BTreeMap::new());
        let (moving_since, last_moves) = (None, [None; 2]);
        Self {
            rng,
            without,
            setup,
            now,
            robot,
            robot_due: now,
            viewers,
            in_flight,
            sent: 0,
            moving_since,
            last_moves,
            moves: 0,
        }
    }

    /// Returns the number of commands to move, or the first breach of the rule.
    fn run(mut self, seconds: f64) -> Result<usize, String> {
        let (mut next_tick, mut keep): (_, Filter) = (Time::ZERO, Box::new(|_, _| false));
        while self.now < at(seconds) {
            if self.now >= next_tick {
                next_tick += TICK;
                if self.rng.random_bool(0.025) {
                    self.surprise();
                }
                (0..2).for_each(|number| self.steer(number));
            }
            self.deliver();
            if self.now >= self.robot_due {
                self.robot_due = self.robot.0.step(self.now, &self.setup, &mut keep);
                self.check()
                    .map_err(|breach| format!("at {:.3} s, {breach}", self.now.as_secs()))?;
            }
            for viewer in self.viewers.iter_mut().filter(|it| self.now >= it.due) {
                viewer.due = viewer.host.step(self.now, &self.setup, &mut keep);
            }
            self.carry();
            let arrival = self.in_flight.first_key_value().map_or(Time::NEVER, |((at, _), _)| *at);
            let due =
                [next_tick, arrival, self.robot_due, self.viewers[0].due, self.viewers[1].due];
            self.now = due.into_iter().fold(Time::NEVER, Time::min).max(self.now + Span::micros(1));
        }
        Ok(self.moves)
    }

    fn surprise(&mut self) {
        let (now, number) = (self.now, self.rng.random_range(0..2));
        let until = now + Span::ms(self.rng.random_range(100..4000));
        let directions = [0..1, 1..2, 0..2][self.rng.random_range(0..3)].clone();
        let viewer = &mut self.viewers[number];
        match self.rng.random_range(0..10) {
            0 | 1 => viewer.stalled_until[directions].fill(until),
            2 | 3 => viewer.cut_until[directions].fill(until),
            4 => viewer.delays[directions].fill(Span::ms(self.rng.random_range(100..1600))),
            5 => viewer.delays = [Span::ms(20); 2],
            6 => {
                (viewer.may_drive, viewer.released) = (!viewer.may_drive, now);
                self.give_keys();
            }
            7 => {
                let (may_drive, presses) = (viewer.may_drive, std::mem::take(&mut viewer.presses));
                *viewer = Viewer {
                    may_drive,
                    presses,
                    ..Viewer::new(now, number, &self.setup, &mut self.rng)
                };
            }
            // The robot restarts, or another with the same name and keys has its address.
            _ => {
                let id = self.rng.random_range(1..=3) / 3 + 1;
                let named = if self.without == Some(Guard::Identity) { 1 } else { id };
                self.robot = (start_robot(now, named, &self.setup, &mut self.rng).0, id);
                (self.moving_since, self.last_moves) = (None, [None; 2]);
                self.give_keys();
            }
        }
    }

    fn give_keys(&mut self) {
        let keys = self.viewers.iter().zip(1..).map(|(viewer, number)| {
            let mut key: Key = key(number);
            key.rights.drive = viewer.may_drive || self.without == Some(Guard::Right);
            key
        });
        self.robot.0.endpoint.set_keys(self.now, keys.collect());
        self.robot_due = self.now;
    }

    /// A command names its viewer, its press, and the true capture time of the picture on the screen.
    fn steer(&mut self, number: usize) {
        let (now, viewer) = (self.now, &mut self.viewers[number]);
        if now >= viewer.next_change {
            viewer.is_pressing ^= true;
            viewer.presses.extend(viewer.is_pressing.then_some(now));
            let longest = if viewer.is_pressing { 6000 } else { 3000 };
            viewer.next_change = now + Span::ms(self.rng.random_range(50..longest));
        }
        let seen = viewer.host.shown.last().map(|it| it.captured);
        if seen.is_none() && viewer.is_program && viewer.is_pressing {
            // A program's start counts as a pause, until it has something to steer by.
            viewer.presses.iter_mut().rev().take(1).for_each(|press| *press = now);
        }
        let seen = seen.map_or(-1e6, Time::as_secs);
        let (state, hands) = match viewer.is_pressing {
            true => (format!("{number} {} {seen}", viewer.presses.len() - 1), Hands::Steering),
            false if viewer.is_program => return,
            false => (NEUTRAL_INPUT.into(), Hands::Resting),
        };
        let message = Message::new(input_channel(), state.as_bytes().into(), now + DEFAULT_EXPIRY);
        viewer.host.steer(now, &message, (!viewer.is_program).then_some(hands));
        viewer.due = now;
    }

    fn carry(&mut self) {
        let mut all = Vec::new();
        while let Some((to, datagram)) = self.robot.0.endpoint.poll_datagram() {
            all.push((usize::from(to.remote.ip() == path(1).remote.ip()), false, datagram));
        }
        for (number, viewer) in self.viewers.iter_mut().enumerate() {
            all.extend(
                std::iter::from_fn(|| viewer.host.endpoint.poll_datagram())
                    .map(|(_, it)| (number, true, it)),
            );
        }
        for (number, to_robot, datagram) in all {
            let (viewer, direction) = (&self.viewers[number], usize::from(to_robot));
            if self.now >= viewer.cut_until[direction] && !self.rng.random_bool(0.02) {
                let jitter = Span::micros(self.rng.random_range(0..10_000));
                let arrives = self.now.max(viewer.stalled_until[direction])
                    + viewer.delays[direction]
                    + jitter;
                self.sent += 1;
                self.in_flight.insert((arrives, self.sent), (number, to_robot, datagram));
            }
        }
    }

    fn deliver(&mut self) {
        while let Some(first) = self.in_flight.first_entry().filter(|it| it.key().0 <= self.now) {
            let ((number, to_robot, datagram), now) = (first.remove(), self.now);
            let viewer = &mut self.viewers[number];
            if to_robot {
                self.robot.0.endpoint.receive(now, path(number as u8), &datagram);
                self.robot_due = now;
            } else {
                viewer.host.endpoint.receive(
                    viewer.host.local(now),
                    Path::to(path(ROBOT).remote),
                    &datagram,
                );
                viewer.due = now;
            }
        }
    }

    fn check(&mut self) -> Result<(), String> {
        let holds =
            |condition: bool, breach: &str| condition.then_some(()).ok_or(breach.to_owned());
        for (now, message) in std::mem::take(&mut self.robot.0.messages) {
            let text = String::from_utf8_lossy(&message.data).into_owned();
            self.moving_since = (text != NEUTRAL_INPUT).then_some(now);
            let fields: Vec<f64> = text.split(' ').filter_map(|it| it.parse().ok()).collect();
            let [number, press, seen] = fields[..] else { continue };
            let (number, press) = (number as usize, press as u64);
            self.moves += 1;
            let first_robot = *self.viewers[number].first_robot.get_or_insert(self.robot.1);
            let (viewer, other) = (&self.viewers[number], &self.viewers[1 - number]);
            holds(viewer.may_drive, "Right")?;
            holds(first_robot == self.robot.1, "Identity")?;
            holds(now - at(seen) < LIMIT + Span::micros(20), "PictureAge")?;
            let others_move = self.last_moves[1 - number].map(|(at, _)| at);
            holds(
                others_move.is_none_or(|at| now - at >= Span::secs(1) || other.released >= at),
                "Place",
            )?;
            // The press must be younger than the last long stop, and than the last change of driver. A
            // state may be on its way for as long as the limit, and a program names its pause for 2 s.
            let pressed = viewer.presses[press as usize] + LIMIT;
            let last_obeyed =
                self.last_moves[number].filter(|(_, it)| *it == press).map(|(at, _)| at);
            let named = if viewer.is_program { LONG_STOP } else { Span::ZERO };
            holds(now - last_obeyed.unwrap_or(pressed + named) <= LONG_STOP, "LettingGo")?;
            holds(
                others_move <= Some(last_obeyed.unwrap_or(pressed).max(pressed + named)),
                "LettingGo",
            )?;
            self.last_moves[number] = Some((now, press));
        }
        holds(self.moving_since.is_none_or(|at| self.now - at <= Span::ms(251)), "DeadMan")
    }
}

impl Viewer {
    fn new(now: Time, number: usize, setup: &Setup, rng: &mut StdRng) -> Self {
        let (mode, keys) = (Mode::Dial(vec![path(ROBOT).remote]), vec![key(number as u8 + 1)]);
        let endpoint =
            Endpoint::new(Role::Receiver, mode, keys, StdRng::seed_from_u64(rng.random()));
        Self {
            host: ReceiverHost::new(now, setup, endpoint),
            due: now,
            is_program: rng.random(),
            may_drive: true,
            released: now,
            first_robot: None,
            presses: Vec::new(),
            is_pressing: false,
            // What a viewer sent before its restart may still be on its way.
            next_change: now + if now > Time::ZERO { Span::secs(1) } else { Span::ZERO },
            delays: [Span::ms(20); 2],
            stalled_until: [now; 2],
            cut_until: [now; 2],
        }
    }
}

fn start_robot(now: Time, id: u64, setup: &Setup, rng: &mut StdRng) -> (SenderHost, u64) {
    let (role, mode) = (Role::Sender(Suite::default()), Mode::Listen { capacity: 8 });
    let mut endpoint =
        Endpoint::new(role, mode, vec![key(1), key(2)], StdRng::seed_from_u64(rng.random()));
    endpoint.introduce(Introduction { id, host: 0, name: "rover".into() }, None);
    (SenderHost::new(now, setup, endpoint, StdRng::seed_from_u64(rng.random())), id)
}

/// Some histories outlast the 30 s over which the link's least delay is taken.
fn history(seed: u64, without: Option<Guard>) -> Result<usize, String> {
    World::new(seed, without).run(if seed.is_multiple_of(20) { 50.0 } else { 12.0 })
}

#[test]
fn a_robot_moves_only_for_a_driver_with_the_right_the_place_a_fresh_picture_and_a_new_press() {
    let moves = |seed| history(seed, None).unwrap_or_else(|breach| panic!("seed {seed}: {breach}"));
    // A robot that never moved would break no rule. One driver gives 20 commands a second.
    let mean = (0..HISTORIES).map(moves).sum::<usize>() / HISTORIES as usize;
    assert_within!(mean, 60..280);
}

#[test]
fn the_rule_is_broken_when_any_one_guard_is_taken_out() {
    use Guard::*;
    for guard in [Right, Place, Identity, PictureAge, LettingGo, DeadMan] {
        let breach = (0..HISTORIES).find_map(|seed| history(seed, Some(guard)).err());
        assert!(
            breach.as_ref().is_some_and(|it| it.ends_with(&format!("{guard:?}"))),
            "{guard:?}: {breach:?}"
        );
    }
}
