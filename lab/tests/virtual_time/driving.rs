//! Who may drive and talk, and what happens when the link or the driver fails.

use nowcam_common::connection::{Connection, Received};
use nowcam_common::data::{DEFAULT_EXPIRY, Ledger, Message, Refusal};
use nowcam_common::drive::{DeadMan, DriveState, Hands, NEUTRAL_INPUT, input_channel};
use nowcam_common::secure::{Identity, PeerId, Rights};
use nowcam_common::transport::Outgoing;
use nowcam_common::units::{Span, Time};
use nowcam_common::viewers::{FromViewer, Task, Viewers};
use nowcam_lab::links;
use nowcam_lab::score::percentile;
use nowcam_lab::sim::{Link, Setup, Sim, Sound, at, key};

use crate::messages::{COMMANDS, Stream, delays, run};
use crate::{assert_within, data};

fn neutral_times(sim: &mut Sim) -> Vec<f64> {
    let neutral =
        sim.flow().sender.messages.iter().filter(|(_, it)| *it.data == *NEUTRAL_INPUT.as_bytes());
    neutral.map(|(at, _)| at.as_secs()).collect()
}

#[test]
fn no_stale_command_comes_out_of_a_stall_whenever_it_begins() {
    for (began, drift_ppm) in
        [(0.06, 0.0), (0.1, 0.0), (0.9, 0.0), (5.0, 0.0), (40.0, 200.0), (40.0, -200.0)]
    {
        let link = Link { stall: Some(at(began)..at(began + 1.0)), ..Link::new(20, 4000.0) };
        let mut sim = Sim::new(link, Setup { drift_ppm, ..Setup::default() }, 1);
        run(&mut sim, &[COMMANDS], 0..began as i64 + 3);
        assert_within!(percentile(&delays(&mut sim, COMMANDS, 0.0), 1.0), 20.0..=272.0, began);
        assert_within!(delays(&mut sim, COMMANDS, began + 1.3).len(), 35.., began);
    }
}

#[test]
fn a_cut_link_gives_one_neutral_state_after_250_ms() {
    let link = Link { outage: Some(at(3.0)..at(30.0)), ..Link::new(20, 4000.0) };
    let mut sim = Sim::new(link, Setup::default(), 1);
    run(&mut sim, &[COMMANDS], 1..25);
    let times = neutral_times(&mut sim);
    assert_eq!(times.len(), 1);
    assert_within!(times[0], 3.2..3.3);
}

#[test]
fn rights_end_and_begin_with_the_key_file_and_the_viewer_is_told_the_line() {
    for sender_dials in [false, true] {
        let setup = Setup { sender_dials, talk: Some(Sound::Tone), ..Setup::default() };
        let mut sim = Sim::new(Link::new(20, 4000.0), setup, 1);
        let (mut second, mut refused_at_start) = (0, 0);
        for (drive, talk) in
            [(true, true), (false, true), (true, false), (false, false), (true, true)]
        {
            let (mut changed, now) = (key(1), sim.now);
            changed.rights = Rights { drive, talk, line: 7 };
            sim.flow().sender.endpoint.set_keys(now, vec![changed]);
            // The program pauses for a second, or a right that comes back would not move the robot.
            run(&mut sim, &[COMMANDS], second..second + 1);
            run(&mut sim, &[COMMANDS], second + 2..second + 5);
            // A right that is removed ends at once, and one that is given takes a moment.
            let from = |allowed| second as f64 + if allowed { 3.0 } else { 0.0 };
            let (commands, now) = (delays(&mut sim, COMMANDS, from(drive)).len(), sim.now);
            let flow = sim.flow();
            let frames =
                flow.sender.talk_back.iter().filter(|time| **time > at(from(talk))).count();
            assert_within!(commands, if drive { 95..=100 } else { 0..=0 }, second);
            assert_within!(frames, if talk { 180..=190 } else { 0..=0 }, second);
            let told = |allowed: bool| (!allowed).then_some(Refusal::NoRight { line: 7 });
            assert_eq!(flow.receiver.sound_refusal(now), told(talk));
            let state = told(drive).map_or(DriveState::Driving, DriveState::Refused);
            assert_eq!(flow.receiver.drive_state(now), Some(state));
            if second == 0 {
                // Those are the commands from before the first picture.
                refused_at_start = flow.sender.counts("input").refused;
            }
            second += 5;
        }
        assert_eq!(
            neutral_times(&mut sim).len(),
            3,
            "one pause while driving, and two lost rights"
        );
        let refused = sim.flow().sender.counts("input").refused;
        assert_within!(refused - refused_at_start, 495..=505);
        assert_eq!(sim.flow().receiver.counts("input").refused, refused);
    }
}

#[test]
fn talk_back_crosses_a_lossy_link_and_costs_the_picture_little() {
    let [quiet, talking] = [None, Some(Sound::Tone)].map(|talk| {
        let link = Link { loss: 0.02, ..Link::new(25, 4000.0) };
        let mut sim =
            Sim::new(link, Setup { talk, ..Setup::default() }.with_sound(Sound::Speech), 1);
        let flow = sim.run_to(26.0).flow();
        let frames = flow.sender.talk_back.iter().filter(|time| (at(5.0)..at(25.0)).contains(time));
        (frames.count(), flow.score(5.0, 25.0).delay_p95_ms)
    });
    assert_within!(talking.0, 1865..=1877);
    assert_within!(talking.1 - quiet.1, ..5.0);
}

#[test]
fn the_first_viewer_to_send_drives_until_it_has_been_silent_for_a_second() {
    let (setup, identity) = (Setup::default(), Identity::native(([10, 0, 0, 2], 5004).into()));
    let mut viewers = Viewers::<()>::new(setup.robot(), Default::default());
    let mut links = [0, 1].map(|peer| {
        viewers.on_connected(Time::ZERO, PeerId(peer), identity.clone(), setup.numbering);
        Connection::new(Time::ZERO, identity.clone(), Default::default(), setup.numbering)
    });
    let (mut ledger, mut drivers, mut told) = (Ledger::default(), Vec::new(), Vec::new());
    for ms in (0..5000).step_by(20) {
        let now = Time::ZERO + Span::ms(ms);
        let sends = [(100..=2000).contains(&ms) || ms >= 4000, ms >= 500];
        for ((link, peer), sends) in links.iter_mut().zip(0..).zip(sends) {
            let (channel, expires) = ("motors".parse().unwrap(), now + DEFAULT_EXPIRY);
            if sends {
                link.send_message(now, Message::new(channel, [1].into(), expires), &mut ledger);
            }
            while let Some(packet) = link.poll(now, &mut ledger) {
                viewers.on_packet((now, now), PeerId(peer), &packet.bytes);
            }
        }
        while let Some(FromViewer::Message(Some(PeerId(peer)), _)) = viewers.poll_event(now) {
            drivers.push((peer, ms));
        }
        viewers.serve(
            || now,
            |_, PeerId(peer), task| {
                let Task::Send(Outgoing { bytes: packet, .. }) = task else { return };
                let received = links[peer as usize].receive((now, now), None, &packet, &mut ledger);
                told.extend(
                    received
                        .into_iter()
                        .filter(|it| matches!(it, Received::Refused(_, Refusal::Busy)))
                        .map(|_| peer),
                );
            },
        );
    }
    drivers.dedup_by_key(|(peer, _)| *peer);
    told.dedup();
    assert_eq!((drivers, told), (vec![(0, 100), (1, 3000)], vec![1, 0]));
}

#[test]
fn a_handshake_that_was_under_way_does_not_bring_a_removed_right_back() {
    // The outage makes the dialler say hello again, and the key file changes at each step of that.
    for (sender_dials, tenths) in
        [false, true].into_iter().flat_map(|it| (0..20).map(move |n| (it, n)))
    {
        let link = Link { outage: Some(at(3.0)..at(4.0)), ..Link::new(200, 4000.0) };
        let mut sim = Sim::new(link, Setup { sender_dials, ..Setup::default() }, 1);
        let (now, mut changed) = (sim.run_to(3.5 + f64::from(tenths) / 10.0).now, key(1));
        changed.rights.drive = false;
        sim.flow().sender.endpoint.set_keys(now, vec![changed]);
        run(&mut sim, &[COMMANDS], 7..8);
        assert_eq!(delays(&mut sim, COMMANDS, 0.0).len(), 0, "{sender_dials} {tenths}");
    }
}

/// A person sends this state 50 times a second. Returns the share of that time in which the robot moves.
fn hold(sim: &mut Sim, state: &str, seconds: std::ops::Range<f64>) -> f64 {
    let hands = if state == NEUTRAL_INPUT { Hands::Resting } else { Hands::Steering };
    let (steps, mut moving) = (((seconds.end - seconds.start) * 50.0) as u32, 0);
    for step in 0..steps {
        let now = sim.run_to(seconds.start + f64::from(step) / 50.0).now;
        let (channel, data) = (input_channel(), state.as_bytes().into());
        sim.flow().receiver.steer(
            now,
            &Message::new(channel, data, now + DEFAULT_EXPIRY),
            Some(hands),
        );
        let last = sim.flow().sender.messages.last();
        moving += u32::from(last.is_some_and(|(_, it)| *it.data != *NEUTRAL_INPUT.as_bytes()));
    }
    f64::from(moving) / f64::from(steps)
}

fn share_of_time_moving(link: Link, seed: u64) -> f64 {
    let mut sim = Sim::new(link, Setup::default().with_sound(Sound::Speech), seed);
    hold(&mut sim, NEUTRAL_INPUT, 1.0..5.0);
    hold(&mut sim, "up", 5.0..45.0)
}

#[test]
fn a_held_key_keeps_the_robot_moving_through_loss() {
    for (name, seed) in
        ["lossy", "wifi"].into_iter().flat_map(|it| (1..=5).map(move |seed| (it, seed)))
    {
        assert_within!(
            share_of_time_moving(links::named(name, "".as_ref()).unwrap(), seed),
            0.99..=1.0,
            name
        );
    }
}

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn a_held_key_keeps_the_robot_moving_on_a_mobile_link() {
    assert_within!(
        share_of_time_moving(links::named("lte", &data("traces")).unwrap(), 1),
        0.95..=1.0
    );
}

#[test]
fn a_lasting_delay_of_the_picture_stops_the_robot_for_good_and_the_driver_is_told_its_size() {
    let link = Link { extra_delay: [(at(5.0), Span::ms(1500))].into(), ..Link::new(10, 4000.0) };
    let mut sim = Sim::new(link, Setup::default(), 1);
    hold(&mut sim, NEUTRAL_INPUT, 1.0..2.0);
    assert_within!(hold(&mut sim, "up", 2.0..6.0), 0.9..0.95);
    for second in (6..120).step_by(2).map(f64::from) {
        assert_eq!(
            hold(&mut sim, NEUTRAL_INPUT, second..second + 0.5)
                + hold(&mut sim, "up", second + 0.5..second + 2.0),
            0.0
        );
    }
    let now = sim.now;
    let Some(DriveState::Refused(Refusal::LatePicture { age, .. })) =
        sim.flow().receiver.drive_state(now)
    else {
        panic!()
    };
    assert_within!(age.unwrap().as_ms(), 1520.0..1800.0);
}

#[test]
fn a_key_that_is_held_through_a_stop_counts_again_only_if_the_stop_was_short() {
    for (outage, moves) in [(1.0, true), (2.5, false), (20.0, false)] {
        let link = Link { outage: Some(at(3.0)..at(3.0 + outage)), ..Link::new(20, 4000.0) };
        let (mut sim, back) = (Sim::new(link, Setup::default(), 1), 4.5 + outage);
        hold(&mut sim, NEUTRAL_INPUT, 1.0..2.0);
        hold(&mut sim, "up", 2.0..back);
        assert_eq!(hold(&mut sim, "up", back..back + 1.0), f64::from(moves), "{outage}");
        let (now, told) = (
            sim.now,
            if moves { DriveState::Driving } else { DriveState::Refused(Refusal::StillHeld) },
        );
        assert_eq!(sim.flow().receiver.drive_state(now), Some(told));
        hold(&mut sim, NEUTRAL_INPUT, back + 1.0..back + 1.1);
        assert_within!(hold(&mut sim, "up", back + 1.1..back + 2.1), 0.9..=1.0);
    }
}

#[test]
fn a_program_drives_from_its_start_and_after_any_pause_but_not_across_a_restart() {
    let mut sim = Sim::new(Link::new(20, 4000.0), Setup::default(), 1);
    run(&mut sim, &[COMMANDS], 0..3);
    assert_within!(delays(&mut sim, COMMANDS, 1.0).len(), 98..=100);
    sim.restart_sender();
    run(&mut sim, &[COMMANDS], 3..8);
    assert_eq!(delays(&mut sim, COMMANDS, 0.0).len(), 0);
    run(&mut sim, &[Stream { interval_ms: 3000, ..COMMANDS }], 9..22);
    assert_eq!(delays(sim.run_to(23.0), COMMANDS, 0.0).len(), 5);
}

#[test]
fn any_channel_can_have_a_dead_man_which_speaks_once() {
    let (mut setup, motors) = (Setup::default(), Stream { channel: "motors", ..COMMANDS });
    setup.rules.dead_men.insert("motors".parse().unwrap(), DeadMan::new(b"stop"));
    let mut sim = Sim::new(Link::new(20, 4000.0), setup, 1);
    run(&mut sim, &[motors], 1..2);
    run(&mut sim, &[motors], 4..5);
    sim.flow().receiver.endpoint.close();
    let stops =
        sim.run_to(9.0).flow().sender.messages.iter().filter(|(_, it)| *it.data == *b"stop");
    assert_eq!(Vec::from_iter(stops.map(|(at, _)| (at.as_secs() * 100.0).round())), [225.0, 500.0]);
}
