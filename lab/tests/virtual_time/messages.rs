//! Data channels beside video: their delay, their repair, and their share of the link.

use std::ops::Range;

use nowcam_common::data::{DEFAULT_EXPIRY, Message};
use nowcam_common::units::{Bitrate, Span, Time};
use nowcam_lab::links;
use nowcam_lab::score::percentile;
use nowcam_lab::sim::{Link, Setup, Sim, Sound, at};

use crate::{assert_within, data};

/// Messages that one end sends at an even pace. Each begins with the time at which it was sent.
#[derive(Clone, Copy)]
pub struct Stream {
    pub channel: &'static str,
    pub to_robot: bool,
    pub interval_ms: i64,
    pub bytes: usize,
}

pub const COMMANDS: Stream =
    Stream { channel: "input", to_robot: true, interval_ms: 20, bytes: 64 };
pub const TELEMETRY: Stream = Stream { channel: "state", to_robot: false, ..COMMANDS };

pub fn run(sim: &mut Sim, streams: &[Stream], seconds: Range<i64>) {
    for ms in 1000 * seconds.start..1000 * seconds.end {
        for stream in streams.iter().filter(|stream| ms % stream.interval_ms == 0) {
            let now = sim.run_to(ms as f64 / 1000.0).now;
            let mut bytes = ms.to_be_bytes().to_vec();
            bytes.resize(stream.bytes, 0);
            let (channel, expires) = (stream.channel.parse().unwrap(), now + DEFAULT_EXPIRY);
            let message = Message::new(channel, bytes.into(), expires);
            match stream.to_robot {
                true => sim.flow().receiver.send(now, &message),
                false => sim.flow().sender.send(now, &message),
            }
        }
    }
}

/// The delays in ms of the stream's messages that were sent from `from` on, and arrived.
pub fn delays(sim: &mut Sim, stream: Stream, from: f64) -> Vec<f64> {
    let flow = sim.flow();
    let all = if stream.to_robot { &flow.sender.messages } else { &flow.receiver.messages };
    let ours = all
        .iter()
        .filter(|(_, it)| it.channel.as_str() == stream.channel && it.data.len() == stream.bytes);
    let sent =
        |it: &Message| Time::ZERO + Span::ms(i64::from_be_bytes(*it.data.first_chunk().unwrap()));
    let times: Vec<_> = ours.map(|(arrived, it)| (sent(it), *arrived)).collect();
    assert!(times.is_sorted_by(|a, b| a.0 < b.0), "a message came twice or after a newer one");
    times
        .iter()
        .filter(|(sent, _)| *sent >= at(from))
        .map(|(sent, arrived)| (*arrived - *sent).as_ms())
        .collect()
}

fn beside_video(link: Link, streams: &[Stream], seed: u64) -> Sim {
    let mut sim = Sim::new(link, Setup::default().with_sound(Sound::Speech), seed);
    run(&mut sim, streams, 1..45);
    sim.run_to(47.0);
    sim
}

#[test]
fn commands_survive_loss_without_waiting_a_round_trip_and_telemetry_beats_the_picture() {
    for (name, one_way, spare) in [("lan", 0.0, 1.0), ("lossy", 25.0, 25.0), ("wifi", 5.0, 45.0)] {
        for seed in 1..=10 {
            let link = links::named(name, "".as_ref()).unwrap();
            let mut sim = beside_video(link, &[COMMANDS, TELEMETRY], seed);
            let commands = delays(&mut sim, COMMANDS, 5.0);
            assert_within!(commands.len(), 1996..=2000, (name, seed));
            assert_within!(percentile(&commands, 0.99), one_way..one_way + spare, (name, seed));
            let (telemetry, picture) =
                (delays(&mut sim, TELEMETRY, 5.0), sim.flow().score(5.0, 45.0));
            assert_within!(telemetry.len(), 1990..=2000, (name, seed));
            assert_within!(
                percentile(&telemetry, 0.95),
                one_way..picture.delay_p95_ms,
                (name, seed)
            );
        }
    }
}

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn telemetry_beats_the_picture_on_mobile_links() {
    for name in ["lte", "3g"] {
        let link = links::named(name, &data("traces")).unwrap();
        let mut sim = beside_video(link, &[COMMANDS, TELEMETRY], 1);
        let (telemetry, picture) = (delays(&mut sim, TELEMETRY, 5.0), sim.flow().score(5.0, 45.0));
        assert_within!(telemetry.len(), 1700..=2000, name);
        assert_within!(percentile(&telemetry, 0.95), 20.0..picture.delay_p95_ms, name);
        assert_within!(delays(&mut sim, COMMANDS, 5.0).len(), 1900..=2000, name);
    }
}

#[test]
fn a_lone_message_is_repaired_before_a_round_trip_is_over() {
    let lone = Stream { interval_ms: 500, ..COMMANDS };
    let mut sim = beside_video(Link { loss: 0.1, ..Link::new(100, 4000.0) }, &[lone], 1);
    let delays = delays(&mut sim, lone, 5.0);
    assert_eq!(delays.len(), 80);
    assert_within!(percentile(&delays, 1.0), 100.0..200.0);
}

#[test]
fn a_flood_is_dropped_and_counted_and_leaves_other_channels_and_the_picture_alive() {
    for (to_robot, bytes, interval_ms) in
        [(true, 1000, 1), (true, 20_000, 5), (false, 1000, 1), (false, 20_000, 5), (false, 100, 1)]
    {
        let flood = Stream { channel: "flood", to_robot, interval_ms, bytes };
        let link = Link { back_rate: Some(Bitrate::kbps(2000.0)), ..Link::new(20, 2000.0) };
        let mut sim = Sim::new(link, Setup::default(), 1);
        run(&mut sim, &[flood, COMMANDS, TELEMETRY], 3..15);
        let (flow, case) = (sim.run_to(17.0).flow(), (to_robot, bytes));
        let picture = flow.score(3.0, 15.0);
        assert_within!(picture.fps, 26.0..=30.0, case);
        assert_within!(picture.delay_max_ms, 20.0..300.0, case);
        let counts =
            if to_robot { flow.receiver.counts("flood") } else { flow.sender.counts("flood") };
        assert!(
            counts.dropped > 200
                && counts.sent + counts.dropped + counts.expired >= 12_000 / interval_ms as u64,
            "{case:?} {counts:?}"
        );
        let flood_kbps = (delays(&mut sim, flood, 0.0).len() * bytes) as f64 * 8.0 / 12_000.0;
        assert_within!(flood_kbps, 200.0..2000.0, case);
        for stream in [COMMANDS, TELEMETRY] {
            let delays = delays(&mut sim, stream, 0.0);
            assert_within!(delays.len(), 597..=600, case);
            assert_within!(percentile(&delays, 0.95), 20.0..110.0, case);
        }
    }
}

#[test]
fn messages_count_against_the_links_rate() {
    let steady = Stream { bytes: 1000, ..TELEMETRY };
    let [without, with] = [&[][..], &[steady]].map(|streams| {
        let mut sim = beside_video(Link::new(20, 2000.0), streams, 1);
        sim.flow().score(5.0, 45.0)
    });
    assert_within!(with.sent_kbps / without.sent_kbps, 0.9..1.1);
    assert_within!(with.delay_p95_ms - without.delay_p95_ms, ..10.0);
}

#[test]
fn the_largest_messages_cross_a_lossy_link_both_ways() {
    let maps = [true, false].map(|to_robot| Stream {
        channel: "map",
        to_robot,
        interval_ms: 1000,
        bytes: 60_000,
    });
    let mut sim = beside_video(Link { loss: 0.02, ..Link::new(5, 20_000.0) }, &maps, 1);
    maps.into_iter()
        .for_each(|stream| assert_within!(delays(&mut sim, stream, 5.0).len(), 39..=40));
}

#[test]
fn a_burst_that_the_link_can_carry_in_time_arrives_whole_and_a_larger_one_is_counted() {
    for (count, one_way_ms, kbps) in
        [(1500, 10, 20_000.0), (1500, 20, 4000.0), (300, 50, 2000.0), (9000, 10, 4000.0)]
    {
        let mut sim = Sim::new(Link::new(one_way_ms, kbps), Setup::default(), 1);
        let now = sim.run_to(5.0).now;
        // With its robot time, each has 37 bytes.
        let message = Message::new("mav".parse().unwrap(), [7; 29].into(), now + DEFAULT_EXPIRY);
        (0..count).for_each(|_| sim.flow().sender.send(now, &message));
        let flow = sim.run_to(7.0).flow();
        let (there, here) = (flow.receiver.counts("mav"), flow.sender.counts("mav"));
        assert_eq!(there.delivered == count, count < 9000, "{count} {kbps} {there:?} {here:?}");
        assert_eq!(
            there.delivered + there.expired + here.dropped + here.expired,
            count,
            "{there:?} {here:?}"
        );
    }
}

#[test]
fn talk_back_and_a_flood_share_one_budget_on_a_narrow_uplink_and_build_no_standing_queue() {
    for kbps in [300.0, 600.0, 1500.0] {
        let link = Link { back_rate: Some(Bitrate::kbps(kbps)), ..Link::new(20, 4000.0) };
        let mut sim = Sim::new(link, Setup { talk: Some(Sound::Tone), ..Setup::default() }, 1);
        let flood = Stream { channel: "flood", interval_ms: 2, bytes: 1000, ..COMMANDS };
        run(&mut sim, &[flood, COMMANDS], 1..30);
        let (commands, flood_kbps) =
            (delays(&mut sim, COMMANDS, 10.0), delays(&mut sim, flood, 10.0).len() as f64 * 0.4);
        let frames = sim.flow().sender.talk_back.iter().filter(|it| **it >= at(10.0)).count();
        let queue = [0.1, 0.5, 0.95].map(|it| percentile(&commands, it) - 20.0);
        // A queue that stands never empties, so it would also hold up the quickest commands.
        assert_within!(queue[0], 0.0..15.0, kbps);
        assert_within!(queue[2], 0.0..150.0, kbps);
        assert_within!(commands.len(), 980..=1000, kbps);
        assert_within!(frames, 1850..=1880, kbps);
        assert_within!(flood_kbps / kbps, 0.1..0.9, kbps);
    }
}
