//! `--rate-control auto`. These tests use the stand-in encoder, so they say nothing about picture
//! quality. `quality.rs` does, with the real one.

use nowcam_common::codec::VideoCodec;
use nowcam_common::units::{Bitrate, Size, Span};
use nowcam_lab::links;
use nowcam_lab::score::percentile;
use nowcam_lab::sim::{Link, Setup, Sim, Sound, Tcp, at};

use crate::assert_within;

#[test]
fn each_benchmark_link_is_used_with_little_delay() {
    // No picture can come sooner than the link's one-way delay.
    for (name, p95, kbps) in [
        ("lan", 0.0..9.0, 1200.0..2800.0),
        ("wifi", 5.0..45.0, 2200.0..4200.0),
        ("lossy", 25.0..64.0, 1700.0..3400.0),
        ("far", 100.0..140.0, 1700.0..3400.0),
        ("steps", 50.0..110.0, 800.0..1275.0),
    ] {
        for seed in 1..=10 {
            let (score, sim) =
                links::run(links::named(name, "".as_ref()).unwrap(), Setup::default(), seed);
            assert_within!(score.delay_p95_ms, p95, (name, seed));
            assert_within!(score.sent_kbps, kbps, (name, seed));
            assert_within!(score.fps, 29.0..=30.0, (name, seed));
            assert_within!(score.damaged_pct, 0.0..1.0, (name, seed));
            assert_within!(sim.flows[0].largest_datagram, 1000..=1200);
        }
    }
}

#[test]
fn the_rate_is_up_within_a_second_of_the_start_and_two_of_more_capacity() {
    let mut sim =
        Sim::new(Link::new(25, 10_000.0).then(5, 500.0).then(10, 10_000.0), Setup::default(), 1);
    let flow = sim.run_to(14.0).flow();
    assert_within!(flow.wire_rate(1.0, 2.0).as_kbps(), 2400.0..3000.0);
    assert_within!(flow.wire_rate(7.0, 10.0).as_kbps(), 330.0..480.0);
    // This second holds a key frame.
    assert_within!(flow.wire_rate(12.0, 13.0).as_kbps(), 2400.0..3400.0);
}

#[test]
fn the_picture_and_the_rate_come_back_after_an_outage_or_a_stall() {
    for (one_way, kbps) in [(10, 8000.0), (50, 1500.0), (100, 3000.0)] {
        for seed in 1..=8 {
            let (link, end) = (Link::new(one_way, kbps), 12.0 + seed as f64 * 0.013);
            let outage = Link { outage: Some(at(7.0)..at(end)), ..link.clone() };
            for link in [outage, Link { stall: Some(at(end - 0.3)..at(end)), ..link }] {
                let setup = if seed % 2 == 0 {
                    Setup::default()
                } else {
                    Setup::default().with_sound(Sound::Speech)
                };
                let mut sim =
                    Sim::new(link, Setup { playout: "none".parse().unwrap(), ..setup }, seed);
                let flow = sim.run_to(20.0).flow();
                let live = flow.shown(end - 0.04, 20.0).iter().find(|shown| shown.intact).unwrap();
                assert_within!(
                    (live.at - at(end)).as_ms(),
                    0.0..(2 * one_way + 300) as f64,
                    (one_way, seed)
                );
                assert_within!(
                    flow.wire_rate(end + 2.0, end + 3.0) / flow.wire_rate(5.0, 7.0),
                    0.8..1.2,
                    (one_way, seed)
                );
            }
        }
    }
}

#[test]
fn a_720p_source_stays_live_on_300_kbit_and_comes_back_to_full_size() {
    let setup = Setup::default().video(VideoCodec::Mpeg4, Size::new(1280, 720), None);
    let mut sim = Sim::new(Link::new(25, 300.0).then(40, 5000.0), setup, 1);
    let flow = sim.run_to(50.0).flow();
    assert_within!(flow.score(5.0, 40.0).delay_p95_ms, 25.0..400.0);
    let shown = flow.shown(10.0, 40.0);
    assert!(shown.iter().all(|shown| shown.width == shown.width.min(1000)));
    assert_within!(shown.windows(2).filter(|pair| pair[0].width != pair[1].width).count(), 0..=1);
    assert!(flow.shown(45.0, 49.0).iter().all(|shown| shown.width == 1280));
    assert_within!(flow.score(45.0, 49.0).fps, 29.5..=30.0);
}

#[test]
fn lost_feedback_drift_jitter_and_a_longer_route_cost_little() {
    let link = Link::new(25, 3000.0);
    let rerouted = Link {
        extra_delay: [(at(10.0), Span::ms(120)), (at(40.0), Span::ZERO)].into(),
        ..link.clone()
    };
    for (name, link, drift_ppm, most_delay) in [
        ("feedback", Link { feedback_loss: 0.3, ..link.clone() }, 0.0, 75.0),
        ("fast", link.clone(), 1000.0, 70.0),
        ("slow", link.clone(), -1000.0, 70.0),
        ("jitter", Link { jitter: Span::ms(20), ..link }, 0.0, 90.0),
        ("route", rerouted, 0.0, 190.0),
    ] {
        let mut sim = Sim::new(link, Setup { drift_ppm, ..Setup::default() }, 1);
        let score = sim.run_to(62.0).flow().score(14.0, 60.0);
        assert_within!(score.sent_kbps, 1600.0..2800.0, name);
        assert_within!(score.delay_p95_ms, 25.0..most_delay, name);
        assert_within!(score.fps, 29.0..=30.0, name);
    }
}

#[test]
fn a_policer_on_a_fast_link_is_obeyed_until_it_is_lifted() {
    // On the narrowest, the loss alone would hold the rate just above the policer's.
    let narrowest = (1..=8).map(|seed| (1, 300.0, seed));
    for (one_way, kbps, seed) in narrowest.chain([(20, 600.0, 2), (50, 1200.0, 3)]) {
        let link = Link { policer: Some(Bitrate::kbps(kbps)), ..Link::new(one_way, 100_000.0) };
        let mut sim = Sim::new(link, Setup::default(), seed);
        let flow = sim.run_to(42.0).flow();
        assert_within!(flow.wire_rate(10.0, 40.0).as_kbps() / kbps, 0.75..1.25, kbps);
        let score = flow.score(10.0, 40.0);
        assert_within!(score.damaged_pct, 0.0..8.0, kbps);
        // Each try for more costs a few late frames, which may just reach the 95th percentile.
        assert_within!(score.delay_p50_ms - one_way as f64, 0.0..50.0, kbps);
        assert_within!(score.delay_p95_ms, one_way as f64..450.0, kbps);
        sim.network.link.policer = None;
        let freed = sim.run_to(80.0).flow().wire_rate(75.0, 80.0);
        assert_within!(freed.as_kbps(), 2400.0..3300.0, kbps);
    }
}

#[test]
fn tcp_and_we_both_get_a_share_and_our_delay_falls_when_it_ends() {
    for (one_way, seed) in [0, 1, 3, 10, 40].into_iter().cycle().zip(1..=20) {
        let mut sim = Sim::new(Link::new(one_way, 2000.0), Setup::default(), seed);
        sim.tcp = Some(Tcp::new(at(10.0)..at(70.0)));
        let tcp_kbps =
            sim.run_to(80.0).tcp.as_ref().unwrap().delivered_bytes as f64 * 8.0 / 60_000.0;
        assert_within!(tcp_kbps / 2000.0, 0.45..0.75, one_way);
        assert_within!(sim.flow().wire_rate(10.0, 70.0).as_kbps() / 2000.0, 0.28..0.5, one_way);
        assert_within!(
            sim.flow().score(73.0, 79.0).delay_p95_ms - one_way as f64,
            0.0..50.0,
            one_way
        );
        assert_within!(sim.flow().wire_rate(76.0, 80.0).as_kbps(), 1300.0..1900.0, one_way);
    }
}

/// Flows that start ten seconds apart, with 1 Mbit/s for each.
fn crowd(flows: usize, one_way: i64, seed: u64) -> Sim {
    let mut sim = Sim::new(Link::new(one_way, 1000.0 * flows as f64), Setup::default(), seed);
    for started in 1..flows {
        // Real cameras are not in phase.
        let setup = Setup { source_fps: 30.0 - 0.03 * started as f64, ..Setup::default() };
        sim.run_to(10.0 * started as f64).add_flow(setup);
    }
    sim
}

fn assert_even(mut sim: Sim, from: f64, one_way: i64) {
    let (to, case) = (from + 30.0, (sim.flows.len(), one_way));
    sim.run_to(to + 1.0);
    let rates: Vec<_> = sim.flows.iter().map(|flow| flow.wire_rate(from, to).as_kbps()).collect();
    let (least, most) = (percentile(&rates, 0.0), percentile(&rates, 1.0));
    assert_within!(most / least, 1.0..1.5, case);
    assert_within!(least, 650.0..1000.0, case);
    for flow in &sim.flows {
        let delay = flow.score(from, to).delay_p95_ms - one_way as f64;
        assert_within!(delay, 0.0..75.0 * case.0 as f64, case);
    }
}

#[test]
fn flows_that_start_ten_seconds_apart_end_up_even() {
    for (flows, one_way, seed) in [(2, 1, 1), (2, 25, 2), (2, 50, 3), (3, 5, 4), (4, 20, 5)] {
        assert_even(crowd(flows, one_way, seed), 50.0, one_way);
    }
}

#[test]
fn flows_that_stood_up_to_tcp_yield_to_each_other_when_it_ends() {
    for (flows, one_way, seed) in [(2, 20, 1), (3, 20, 2), (4, 5, 3)] {
        let mut sim = crowd(flows, one_way, seed);
        sim.tcp = Some(Tcp::new(at(35.0)..at(50.0)));
        assert_even(sim, 65.0, one_way);
    }
}

#[test]
fn a_slow_encoder_skips_frames_and_its_delay_does_not_grow() {
    let setup = Setup { encoding_time: Span::ms(100), ..Setup::default() };
    let mut sim = Sim::new(Link::new(10, 10_000.0), setup, 1);
    let score = sim.run_to(62.0).flow().score(2.0, 60.0);
    assert_within!(score.fps, 9.5..10.5);
    assert_within!(score.delay_max_ms, 110.0..260.0);
}

#[test]
fn a_camera_that_gives_7_of_its_30_fps_keeps_the_bitrate() {
    let mut sim = Sim::new(
        Link::new(10, 10_000.0),
        Setup { source_fps: 7.0, ..Setup::default() }.max_kbps(600.0),
        1,
    );
    let flow = sim.run_to(30.0).flow();
    let bytes: usize =
        flow.sender.frames.iter().filter(|frame| frame.0 >= at(5.0)).map(|frame| frame.1).sum();
    assert_within!(bytes as f64 * 8.0 / 25_000.0, 560.0..640.0);
    assert_within!(flow.score(5.0, 29.0).fps, 6.9..7.1);
}
