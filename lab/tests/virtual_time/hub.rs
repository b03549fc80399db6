//! A robot and its viewers, joined by a hub.

use nowcam_common::codec::{AudioCodec, AudioFormat, SoundFrame, VideoCodec};
use nowcam_common::data::{DEFAULT_EXPIRY, Message, Mode, Refusal};
use nowcam_common::drive::{DriveState, Hands, NEUTRAL_INPUT, Rules, is_neutral};
use nowcam_common::secure::{Capabilities, Identity, PeerId, Rights};
use nowcam_common::units::{Bitrate, Size, Span, Time};
use nowcam_lab::sim::hub::{HubSim, Person, identity};
use nowcam_lab::sim::{Link, Setup, at};

use crate::assert_within;

const DRIVER: u64 = 1;
const OTHER: u64 = 2;
const RESTING: Option<(Hands, &str)> = Some((Hands::Resting, NEUTRAL_INPUT));
const FORWARD: Option<(Hands, &str)> = Some((Hands::Steering, r#"{"keys":["KeyW"]}"#));
const BACK: Option<(Hands, &str)> = Some((Hands::Steering, r#"{"keys":["KeyS"]}"#));

fn office() -> Link {
    Link::new(10, 20_000.0)
}

/// The room is open at second 1.
fn hub_of(setup: Setup, slots: usize) -> HubSim {
    let mut sim = HubSim::new(Link::new(20, 1500.0), setup, Capabilities::OF_HUB, slots);
    sim.run_to(1.0);
    sim
}

/// A driver has a picture, and has let go, at second 3.
fn with_driver(setup: Setup) -> HubSim {
    let mut sim = hub_of(setup, 4);
    sim.join(DRIVER, office(), true).controls = RESTING;
    sim.run_to(3.0);
    sim
}

/// The pictures a second, their 95th-percentile delay in ms, and the share that the hub has encoded.
fn pictures(person: &Person, from: f64, to: f64) -> (f64, f64, f64) {
    let shown =
        Vec::from_iter(person.shown.iter().filter(|it| (at(from)..at(to)).contains(&it.at)));
    let mut delays = Vec::from_iter(shown.iter().map(|it| it.delay));
    delays.sort();
    let reencoded = shown.iter().filter(|it| it.is_reencoded).count() as f64 / shown.len() as f64;
    (shown.len() as f64 / (to - from), delays[delays.len() * 95 / 100].as_ms(), reencoded)
}

/// When the robot was told to move, from this second on.
fn moves(sim: &HubSim, from: f64) -> Vec<Time> {
    let moving =
        sim.messages.iter().filter(|(time, it)| *time >= at(from) && !is_neutral(&it.data));
    moving.map(|(time, _)| *time).collect()
}

fn is_stopped(sim: &HubSim) -> bool {
    sim.messages.last().is_some_and(|(_, it)| is_neutral(&it.data))
}

fn state(sim: &mut HubSim, id: u64) -> Option<DriveState> {
    let now = sim.now;
    sim.person(id).drive_state(now)
}

#[test]
fn a_picture_crosses_the_uplink_once_undecoded_and_only_while_it_is_watched() {
    let mut sim = hub_of(Setup::default().with_cameras(2), 4);
    assert_within!(sim.run_to(4.0).traffic.rate(2.0, 4.0).as_kbps(), 1.0..25.0);
    sim.join(1, office(), false);
    let alone = sim.run_to(14.0).traffic.rate(9.0, 14.0).as_kbps();
    (2..6).for_each(|id| _ = sim.join(id, office(), false));
    assert_within!(sim.run_to(24.0).traffic.rate(19.0, 24.0).as_kbps() / alone, 0.9..1.1);
    assert_within!(alone, 1100.0..1500.0);
    for person in sim.people.values() {
        let (fps, delay, _) = pictures(person, 19.0, 24.0);
        assert_within!(fps, 29.0..31.0);
        assert_within!(delay, 30.0..120.0);
    }
    assert_eq!((sim.decoded, sim.robot.encoders.iter().count()), (0, 1));
    sim.person(5).choose(at(24.0), &[1]);
    assert_eq!(sim.run_to(26.0).robot.encoders.iter().count(), 2);
    assert_eq!(sim.person(5).shown.last().map(|it| it.track), Some(1));
    (1..6).for_each(|id| _ = sim.leave(id));
    assert_eq!(sim.run_to(30.0).robot.encoders.iter().count(), 0);
}

#[test]
fn a_slow_watcher_and_one_that_keeps_reloading_cost_the_driver_nothing() {
    let run = |is_crowded: bool, slots| {
        let mut sim = hub_of(Setup::default(), slots);
        sim.join(DRIVER, office(), true);
        if is_crowded {
            sim.run_to(2.0).join(OTHER, Link::new(30, 300.0), false);
        }
        let mut seen = 0;
        for second in (3..40).filter(|_| is_crowded) {
            sim.run_to(second as f64).join(second, office(), false);
            seen += sim.run_to(second as f64 + 1.0).leave(second).unwrap().shown.len().min(1);
        }
        sim.run_to(40.0);
        let keys = sim.key_frames.iter().filter(|it| **it > at(10.0)).count();
        (pictures(&sim.people[&DRIVER], 10.0, 40.0), sim.traffic.rate(10.0, 40.0), keys, seen, sim)
    };
    let ((_, alone_delay, _), alone_rate, alone_keys, ..) = run(false, 4);
    for (slots, most_keys) in [(4, alone_keys), (0, 6)] {
        let ((fps, delay, reencoded), rate, keys, seen, sim) = run(true, slots);
        assert_within!(delay / alone_delay, 0.9..1.1, slots);
        assert_within!(rate / alone_rate, 0.95..1.05, slots);
        assert!(fps > 29.0 && reencoded == 0.0 && keys <= most_keys, "{slots}: {fps} {keys}");
        let (fps, delay, reencoded) = pictures(&sim.people[&OTHER], 10.0, 40.0);
        if slots > 0 {
            assert!(fps > 25.0 && delay < 300.0 && reencoded > 0.99, "{fps} {delay} {reencoded}");
            assert_eq!(seen, 37, "each visit has had a picture");
        } else {
            assert!(fps >= 0.15 && reencoded == 0.0, "it gets the key frames: {fps}");
        }
    }
}

#[test]
fn the_robot_follows_the_drivers_link_down_and_up() {
    let mut sim = hub_of(Setup::default(), 4);
    sim.join(DRIVER, Link::new(10, 5000.0).then(10, 500.0).then(25, 5000.0), true);
    sim.join(OTHER, office(), false);
    sim.run_to(40.0);
    assert_within!(sim.traffic.rate(15.0, 25.0).as_kbps(), 300.0..600.0);
    assert_within!(sim.traffic.rate(33.0, 40.0).as_kbps(), 1100.0..1500.0);
    let (fps, delay, reencoded) = pictures(sim.person(DRIVER), 15.0, 25.0);
    assert!(fps > 28.0 && delay < 200.0 && reencoded == 0.0, "{fps} {delay} {reencoded}");
}

#[test]
fn an_older_robot_is_watched_and_driven_and_a_slow_driver_gets_a_picture_of_its_own() {
    let setup = Setup::default().video(VideoCodec::H264, Size::new(640, 360), None);
    let mut sim = HubSim::new(Link::new(20, 1500.0), setup, Capabilities::DATA, 4);
    sim.run_to(1.0).join(DRIVER, Link::new(10, 400.0), true).controls = RESTING;
    sim.run_to(10.0).person(DRIVER).controls = FORWARD;
    let (fps, delay, reencoded) = pictures(sim.run_to(15.0).person(DRIVER), 10.0, 15.0);
    assert!(fps > 25.0 && delay < 300.0 && reencoded == 1.0, "{fps} {delay} {reencoded}");
    assert_within!(moves(&sim, 10.0).len(), 240..=250);
    assert_eq!(state(&mut sim, DRIVER), Some(DriveState::Driving));
}

#[test]
fn one_viewer_drives_at_a_time_and_the_robot_stops_when_that_one_leaves() {
    let mut sim = with_driver(Setup::default());
    sim.join(OTHER, office(), true).controls = RESTING;
    sim.person(DRIVER).controls = FORWARD;
    sim.run_to(4.0).person(OTHER).controls = BACK;
    sim.run_to(6.0);
    assert_eq!(state(&mut sim, DRIVER), Some(DriveState::Driving));
    assert_eq!(state(&mut sim, OTHER), Some(DriveState::Refused(Refusal::Busy)));
    assert_eq!(sim.room.driver(sim.now), Some(PeerId(DRIVER)));
    sim.leave(DRIVER);
    assert!(is_stopped(sim.run_to(6.03)));
    assert_eq!(moves(sim.run_to(9.0), 6.03), [], "a key that was held all along moves nothing");
    sim.person(OTHER).controls = RESTING;
    sim.run_to(9.2).person(OTHER).controls = BACK;
    assert!(!is_stopped(sim.run_to(9.4)));
}

#[test]
fn the_robot_judges_the_picture_by_its_age_across_both_links() {
    // Either delay alone is within the usual limit.
    for (uplink_ms, downlink_ms, limit_ms, is_obeyed) in
        [(400, 0, 750, true), (0, 400, 750, true), (400, 400, 750, false), (400, 400, 1500, true)]
    {
        let rules = Rules { picture_limit: Span::ms(limit_ms), ..Rules::default() };
        let mut sim = with_driver(Setup { rules, ..Setup::default() });
        sim.person(DRIVER).controls = FORWARD;
        let ramp =
            |ms: i64| (0..=ms).map(|it| (at(4.0) + Span::ms(20 * it), Span::ms(it))).collect();
        sim.uplink.link.extra_delay = ramp(uplink_ms);
        sim.person(DRIVER).network.link.extra_delay = ramp(downlink_ms);
        sim.run_to(60.0).person(DRIVER).controls = RESTING;
        sim.run_to(61.0).person(DRIVER).controls = FORWARD;
        assert_eq!(
            !moves(sim.run_to(64.0), 61.0).is_empty(),
            is_obeyed,
            "{uplink_ms} {downlink_ms}"
        );
        let is_late = matches!(
            state(&mut sim, DRIVER),
            Some(DriveState::Refused(Refusal::LatePicture { .. }))
        );
        assert_eq!(is_late, !is_obeyed);
    }
}

#[test]
fn after_an_outage_of_either_link_only_the_drivers_own_letting_go_counts() {
    for robots_link in [true, false] {
        let mut sim = with_driver(Setup::default());
        sim.join(OTHER, office(), true).controls = RESTING;
        sim.person(DRIVER).controls = FORWARD;
        let network = if robots_link { &mut sim.uplink } else { &mut sim.person(DRIVER).network };
        network.link.outage = Some(at(5.0)..at(9.0));
        assert!(!is_stopped(sim.run_to(5.0)) && is_stopped(sim.run_to(5.3)), "{robots_link}");
        assert_eq!(moves(sim.run_to(13.0), 5.3), [], "{robots_link}");
        assert_eq!(state(&mut sim, DRIVER), Some(DriveState::Refused(Refusal::StillHeld)));
        sim.person(DRIVER).controls = RESTING;
        sim.run_to(13.3).person(DRIVER).controls = FORWARD;
        assert!(!is_stopped(sim.run_to(13.6)), "{robots_link}");
    }
}

#[test]
fn driving_needs_the_right_of_the_link_and_that_of_the_robots_key_file() {
    let mut sim = with_driver(Setup::default());
    let rights = Rights { drive: false, talk: false, line: 7 };
    sim.robot.on_changed(at(3.0), PeerId(1), Identity { rights, ..identity(Capabilities::OF_HUB) });
    sim.join(OTHER, office(), false).controls = BACK;
    sim.person(DRIVER).controls = FORWARD;
    assert_eq!(moves(sim.run_to(6.0), 0.0), []);
    let lines = [DRIVER, OTHER].map(|it| state(&mut sim, it));
    assert_eq!(lines, [7, 0].map(|line| Some(DriveState::Refused(Refusal::NoRight { line }))));
    assert_eq!(sim.room.driver(sim.now), None);
}

#[test]
fn messages_keep_their_modes_in_both_directions() {
    let modes = [("all", Mode::All), ("file", Mode::Reliable)]
        .map(|(name, it)| (name.parse().unwrap(), it));
    let mut sim = with_driver(Setup { data_modes: modes.clone().into(), ..Setup::default() });
    sim.person(DRIVER).controls = None;
    let rough = |link: &mut Link| (link.jitter, link.loss) = (Span::ms(8), 0.02);
    rough(&mut sim.uplink.link);
    rough(&mut sim.person(DRIVER).network.link);
    for number in 0..400_u32 {
        let now = sim.run_to(4.0 + f64::from(number) * 0.01).now;
        for (channel, _) in modes.clone() {
            let message = Message::new(channel, number.to_be_bytes().into(), now + DEFAULT_EXPIRY);
            sim.robot.send_message(now, &message);
            let person = sim.person(DRIVER);
            person.connection.send_message(now, message, &mut person.ledger);
        }
    }
    sim.run_to(10.0);
    let at_robot = Vec::from_iter(sim.messages.iter().map(|(_, it)| it.clone()));
    for got in [&at_robot, &sim.person(DRIVER).messages] {
        let numbers = |name| {
            let of_it = got.iter().filter(|it| it.channel.as_str() == name);
            Vec::from_iter(of_it.map(|it| u32::from_be_bytes(it.data[..].try_into().unwrap())))
        };
        assert_eq!(numbers("file"), Vec::from_iter(0..400));
        assert_within!(numbers("all").len(), 398..=400);
    }
}

#[test]
fn the_robot_hears_one_voice_at_a_time_with_its_timing_kept() {
    const OPUS_OF_20_MS: u8 = 0xf8;
    let (mut sim, duration) = (with_driver(Setup::default()), Span::ms(20));
    sim.join(OTHER, office(), true);
    for person in sim.people.values_mut() {
        person.connection.outgoing.add_sound(AudioFormat::plain(AudioCodec::Opus), true);
    }
    for number in 0..200 {
        let now = sim.run_to(4.0 + f64::from(number) * 0.02).now;
        for (id, person) in sim.people.iter_mut().take(if number < 50 { 1 } else { 2 }) {
            let data = [vec![OPUS_OF_20_MS], vec![*id as u8; 60]].concat();
            let frame = SoundFrame { captured: now - duration, duration, level: None, data };
            person.connection.send_sound(now, &vec![(Bitrate::kbps(24.0), frame)]);
        }
    }
    let heard = &sim.run_to(9.0).talk_back;
    assert_within!(heard.len(), 190..=200);
    assert!(heard.iter().all(|it| it.data[1] == DRIVER as u8));
    // A few frames at the start are dropped, until a sender report has given them capture times.
    let gaps = heard[5..].windows(2).map(|it| (it[1].captured - it[0].captured).as_ms().round());
    assert_eq!(Vec::from_iter(gaps.enumerate().filter(|(_, it)| *it != 20.0)), []);
    let refusal = sim.room.viewers.get_mut(PeerId(OTHER)).and_then(|it| it.unheard);
    assert_eq!(refusal.map(|(_, it)| it), Some(Refusal::Busy));
}
