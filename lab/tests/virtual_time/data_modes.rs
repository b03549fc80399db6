//! The data modes `all` and `reliable`, beside video.

use nowcam_common::data::{
    DEFAULT_EXPIRY, MAX_BACKLOG, MAX_RELIABLE_BYTES, Message, Mode, Refusal, Why,
};
use nowcam_common::secure::Rights;
use nowcam_common::units::{Bitrate, Time};
use nowcam_lab::links;
use nowcam_lab::score::percentile;
use nowcam_lab::sim::{Link, ReceiverHost, Setup, Sim, ViewerHost, at, key};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::assert_within;
use crate::messages::{COMMANDS, Stream, TELEMETRY, delays, run};

const MIXED: Stream = Stream { channel: "mixed", to_robot: false, interval_ms: 5, bytes: 64 };

fn setup() -> Setup {
    let modes = [("mixed", Mode::All), ("file", Mode::Reliable), ("log", Mode::Reliable)];
    let data_modes = modes.map(|(name, mode)| (name.parse().unwrap(), mode)).into();
    Setup { data_modes, ..Setup::default() }
}

fn link(name: &str) -> Link {
    links::named(name, "".as_ref()).unwrap()
}

fn noise(bytes: usize, seed: u64) -> Vec<u8> {
    let mut data = vec![0; bytes];
    StdRng::seed_from_u64(seed).fill(&mut data[..]);
    data
}

fn send_file(sim: &mut Sim, to_robot: bool, data: &[u8]) {
    let (now, channel) = (sim.now, "file".parse().unwrap());
    let message = Message::new(channel, data.into(), now + DEFAULT_EXPIRY);
    match to_robot {
        true => sim.flow().receiver.send(now, &message),
        false => sim.flow().sender.send(now, &message),
    }
}

/// When each message of the channel `file` came out, and its bytes.
fn files(messages: &[(Time, Message)]) -> Vec<(f64, &[u8])> {
    let ours = messages.iter().filter(|(_, it)| it.channel.as_str() == "file");
    ours.map(|(at, it)| (at.as_secs(), &*it.data)).collect()
}

fn second_viewer(sim: &mut Sim) -> &mut ReceiverHost {
    let ViewerHost::Native(viewer) = &mut sim.flow().viewers[0].host else { unreachable!() };
    viewer
}

/// Sends numbered messages of 100 kB from the robot for as long as the channel has room, up to `count`.
fn fill(sim: &mut Sim, sent: &mut u32, count: u32, seconds: std::ops::Range<u32>) {
    for tenth in 10 * seconds.start..10 * seconds.end {
        let now = sim.run_to(f64::from(tenth) / 10.0).now;
        while *sent < count && sim.flow().sender.backlog(now, "file").unwrap().room > 0 {
            send_file(sim, false, &sent.to_be_bytes().repeat(25_000));
            *sent += 1;
        }
    }
}

fn numbers(viewer: &ReceiverHost) -> Vec<u32> {
    files(&viewer.messages)
        .iter()
        .map(|(_, it)| u32::from_be_bytes(*it.first_chunk().unwrap()))
        .collect()
}

#[test]
fn all_delivers_999_in_1000_of_200_messages_a_second_each_once_and_in_time() {
    // The larger size is that of MAVLink's largest message.
    for (name, seed, bytes) in
        [("lossy", 1, 64), ("lossy", 2, 280), ("reorder", 1, 64), ("reorder", 2, 280)]
    {
        let mut sim = Sim::new(link(name), setup(), seed);
        let streams = [true, false].map(|to_robot| Stream { to_robot, bytes, ..MIXED });
        run(&mut sim, &streams, 5..35);
        let flow = sim.run_to(38.0).flow();
        for messages in [&flow.sender.messages, &flow.receiver.messages] {
            let sent = |it: &Message| i64::from_be_bytes(*it.data.first_chunk().unwrap());
            let mut stamps = Vec::from_iter(messages.iter().map(|(_, it)| sent(it)));
            stamps.sort_unstable();
            assert!(stamps.is_sorted_by(|a, b| a < b), "a message came twice");
            assert_within!(stamps.len(), 5994..=6000, (name, seed));
            let delays = messages.iter().map(|(at, it)| at.as_secs() * 1000.0 - sent(it) as f64);
            assert_within!(delays.fold(0.0, f64::max), 20.0..280.0, (name, seed));
        }
        assert_within!(flow.score(10.0, 35.0).fps, 28.0..=30.0, (name, seed));
    }
}

#[test]
fn all_delivers_overtaken_large_messages_that_latest_loses_and_counts_those_that_never_come() {
    let [latest, all] = ["state", "mixed"].map(|channel| {
        let outage = Some(at(10.0)..at(11.0));
        let mut sim = Sim::new(Link { outage, ..link("lossy") }, setup(), 1);
        run(&mut sim, &[Stream { channel, interval_ms: 25, bytes: 2000, ..MIXED }], 5..25);
        sim.run_to(28.0).flow().receiver.counts(channel)
    });
    assert_within!(all.delivered, latest.delivered + 15..790, (latest, all));
    assert_eq!(all.delivered + all.lost + all.expired, 800, "{all:?}");
}

#[test]
fn reliable_carries_5_mb_through_a_5_s_outage_and_raises_the_pictures_p95_by_at_most_15_percent() {
    for (name, seed) in
        [("lossy", 1), ("lossy", 2), ("lossy", 3), ("reorder", 1), ("reorder", 2), ("reorder", 3)]
    {
        let (link, data) =
            (Link { outage: Some(at(8.0)..at(13.0)), ..link(name) }, noise(5_000_000, seed));
        let [mut alone, mut sim] = [(); 2].map(|()| Sim::new(link.clone(), setup(), seed));
        send_file(sim.run_to(5.0), false, &data);
        let got = files(&sim.run_to(75.0).flow().receiver.messages);
        assert!(got.len() == 1 && got[0].1 == data, "{name} {seed}");
        let end = got[0].0;
        assert_within!(end, 14.0..65.0, (name, seed));
        // Only the pictures during the transfer count. Those that the outage holds up would hide the rest.
        let [without, with] = [alone.run_to(end + 1.0), &mut sim].map(|it| {
            let delays = [(5.0, 7.5), (13.5, end)].map(|(from, to)| it.flow().delays(from, to));
            let delays = Vec::from_iter(delays.iter().flatten().map(|(_, delay)| *delay));
            (percentile(&delays, 0.95), it.flow().score(13.5, end).fps)
        });
        assert_within!(with.0 / without.0, 0.85..=1.15, (name, seed));
        assert_within!(with.1 / without.1, 0.97..1.03, (name, seed));
        assert_eq!(sim.flow().sender.counts("file").confirmed, 1);
    }
}

#[test]
fn a_file_gets_through_beside_three_cameras_that_want_the_whole_link() {
    let [mut alone, mut sim] =
        [(); 2].map(|()| Sim::new(link("lossy"), setup().with_cameras(3), 1));
    send_file(sim.run_to(5.0), false, &noise(1_000_000, 1));
    let got = files(&sim.run_to(35.0).flow().receiver.messages);
    let end = got.first().expect("the file comes").0;
    let [without, with] = [alone.run_to(end + 1.0), &mut sim].map(|it| it.flow().score(5.0, end));
    assert_within!(with.delay_p95_ms / without.delay_p95_ms, 0.85..=1.15);
    assert_within!(with.fps, 29.0..=30.5);
}

#[test]
fn the_largest_message_reaches_the_robot_and_commands_pass_it() {
    let link = Link { back_rate: Some(Bitrate::kbps(6000.0)), ..link("lossy") };
    let (mut sim, data) = (Sim::new(link, setup(), 1), noise(MAX_RELIABLE_BYTES, 1));
    send_file(sim.run_to(2.0), true, &data);
    run(&mut sim, &[COMMANDS], 2..20);
    let commands = delays(&mut sim, COMMANDS, 2.0);
    assert_within!(commands.len(), 895..=900);
    assert_within!(percentile(&commands, 0.95), 25.0..70.0);
    let got = files(&sim.run_to(70.0).flow().sender.messages);
    assert!(got.len() == 1 && got[0].1 == data);
}

#[test]
fn small_reliable_messages_and_telemetry_stay_quick_beside_a_file() {
    let (mut sim, log) =
        (Sim::new(link("lossy"), setup(), 1), Stream { channel: "log", ..TELEMETRY });
    send_file(sim.run_to(2.0), false, &noise(8_000_000, 1));
    run(&mut sim, &[log, TELEMETRY], 5..25);
    let picture = sim.run_to(26.0).flow().score(5.0, 25.0);
    for (stream, least) in [(log, 1000), (TELEMETRY, 995)] {
        let delays = delays(&mut sim, stream, 0.0);
        assert_within!(delays.len(), least..=1000);
        assert_within!(percentile(&delays, 0.95), 25.0..picture.delay_p95_ms);
    }
}

#[test]
fn reliable_messages_keep_their_order_through_a_dead_path_a_new_address_and_a_smaller_mtu() {
    let dying = Link { outage: Some(at(4.0)..at(60.0)), ..link("lossy") };
    for case in ["path", "address", "mtu", "long outage"] {
        for to_robot in [false, true] {
            let mut sim = match case {
                "path" => {
                    Sim::new(dying.clone(), setup(), 1).bond([(Some(link("reorder")), false)])
                }
                "long outage" => {
                    Sim::new(Link { outage: Some(at(4.0)..at(17.0)), ..link("lossy") }, setup(), 1)
                }
                _ => Sim::new(link("lossy"), setup(), 1),
            };
            let sent =
                Vec::from_iter((0..60).map(|it| noise([0, 10, 3000, 90_000][it % 4], it as u64)));
            sim.run_to(3.0);
            sent.iter().for_each(|data| send_file(&mut sim, to_robot, data));
            sim.run_to(4.0);
            match case {
                "address" => sim.flow().receiver_address = ([10, 9, 9, 9], 5004).into(),
                "mtu" => sim.network.link.mtu = 700,
                _ => {}
            }
            let flow = sim.run_to(45.0).flow();
            let got = files(if to_robot { &flow.sender.messages } else { &flow.receiver.messages });
            assert!(got.iter().map(|(_, it)| *it).eq(&sent), "{case} {to_robot}: {}", got.len());
            assert_within!(got[59].0, 4.0.., case);
        }
    }
}

#[test]
fn a_restart_or_an_outage_that_ends_the_connection_is_told_with_what_was_not_confirmed() {
    for case in ["sender restarts", "receiver restarts", "outage"] {
        let outage = (case == "outage").then(|| at(3.0)..at(20.0));
        let (mut sim, to_robot) =
            (Sim::new(Link { outage, ..link("lossy") }, setup(), 1), case == "sender restarts");
        sim.run_to(2.0);
        [10, 5_000_000, 10]
            .iter()
            .for_each(|bytes| send_file(&mut sim, to_robot, &vec![1; *bytes]));
        sim.run_to(3.0);
        match case {
            "sender restarts" => sim.restart_sender(),
            "receiver restarts" => sim.restart_receiver(),
            _ => {}
        }
        send_file(sim.run_to(25.0), to_robot, b"anew");
        let flow = sim.run_to(26.0).flow();
        let got = files(if to_robot { &flow.sender.messages } else { &flow.receiver.messages });
        assert_eq!(got.last().map(|(_, it)| *it), Some(&b"anew"[..]), "{case}");
        let ledger = if to_robot { &mut flow.receiver.ledger } else { flow.sender.ledger() };
        let told = Vec::from_iter(ledger.take_undelivered().iter().map(|it| (it.count, it.why)));
        assert_eq!(told, [(2, Why::Ended)], "{case}");
    }
}

#[test]
fn a_refused_message_is_told_with_its_reason_and_does_not_cross_the_link() {
    let mut sim = Sim::new(link("lossy"), Setup { max_viewers: 2, ..setup() }, 1);
    sim.add_viewer(link("lan"));
    let other = Message::new("motors".parse().unwrap(), [1].into(), at(2.2));
    second_viewer(sim.run_to(2.0)).send(at(2.0), &other);
    send_file(sim.run_to(2.1), true, b"while another drives");
    send_file(sim.run_to(4.0), true, b"in turn");
    let mut watching = key(1);
    watching.rights = Rights { drive: false, talk: false, line: 7 };
    let now = sim.run_to(5.0).now;
    sim.flow().sender.endpoint.set_keys(now, vec![watching]);
    send_file(sim.run_to(6.0), true, &vec![1; MAX_RELIABLE_BYTES]);
    let flow = sim.run_to(6.5).flow();
    let told = Vec::from_iter(flow.receiver.ledger.take_undelivered().iter().map(|it| it.why));
    assert_eq!(told, [Refusal::Busy, Refusal::NoRight { line: 7 }].map(Why::Refused));
    let counts = flow.receiver.counts("file");
    assert_eq!((counts.sent, counts.confirmed, counts.refused), (3, 1, 2));
    assert!(files(&flow.sender.messages).iter().map(|(_, it)| *it).eq([b"in turn"]));
}

#[test]
fn a_program_that_does_not_read_fills_the_channel_and_then_gets_everything() {
    let (mut sim, mut sent) = (Sim::new(link("lan"), setup().max_kbps(100.0), 1), 0);
    sim.flow().receiver.is_reading = false;
    fill(&mut sim, &mut sent, 200, 1..30);
    assert_eq!(sent as usize, MAX_BACKLOG.div_ceil(100_064));
    assert_within!(sim.flow().wire_rate(10.0, 29.0).as_kbps(), 10.0..200.0);
    sim.flow().receiver.is_reading = true;
    fill(&mut sim, &mut sent, 200, 30..60);
    assert!(numbers(&sim.flow().receiver).into_iter().eq(0..200));
}

#[test]
fn the_slowest_viewer_sets_the_pace_but_a_stalled_one_is_left_behind_and_told() {
    for stalls in [false, true] {
        let setup = Setup { max_viewers: 2, ..setup().max_kbps(100.0) };
        let (mut sim, mut sent) = (Sim::new(link("lan"), setup, 1), 0);
        sim.add_viewer(Link::new(10, 4000.0));
        second_viewer(&mut sim).is_reading = !stalls;
        fill(&mut sim, &mut sent, 220, 1..40);
        assert!(numbers(&sim.flow().receiver).into_iter().eq(0..220), "{stalls}");
        second_viewer(&mut sim).is_reading = true;
        fill(&mut sim, &mut sent, 221, 40..100);
        let (got, lost) =
            (numbers(second_viewer(&mut sim)), second_viewer(&mut sim).counts("file").lost);
        assert!(got.is_sorted() && got.len() as u64 + lost == 221, "{stalls} {} {lost}", got.len());
        assert_eq!((lost > 0, sim.flow().sender.counts("file").undelivered), (stalls, lost));
    }
}

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn a_snapshot_s_bytes_on_a_mobile_link_raise_a_light_stream_s_p95_by_under_20_percent() {
    let link = links::named("lte", &crate::data("traces")).unwrap();
    let ratios = [5.0, 10.0, 15.0, 20.0, 25.0, 30.0].map(|start| {
        let [mut alone, mut sim] =
            [(); 2].map(|()| Sim::new(link.clone(), setup().max_kbps(450.0), 1));
        send_file(sim.run_to(start), false, &noise(400_000, 1));
        let end =
            files(&sim.run_to(start + 25.0).flow().receiver.messages).first().expect("it comes").0;
        let [without, with] =
            [alone.run_to(end + 2.0), &mut sim].map(|it| it.flow().score(start, end));
        with.delay_p95_ms / without.delay_p95_ms
    });
    assert_within!(nowcam_lab::score::mean(&ratios), 0.95..1.15, ratios);
}

/// Such frames are too small to time a fast link by.
#[test]
fn a_small_picture_beside_it_does_not_slow_a_transfer_on_a_fast_link() {
    for seed in 1..=2 {
        let (mut sim, mut sent) = (Sim::new(link("lan"), setup().max_kbps(100.0), seed), 0);
        fill(&mut sim, &mut sent, 200, 1..16);
        for second in (5..15).map(f64::from) {
            let rate = sim.flow().wire_rate(second, second + 1.0);
            assert_within!(rate.as_kbps(), 7500.0..8500.0, (seed, second));
        }
    }
}
