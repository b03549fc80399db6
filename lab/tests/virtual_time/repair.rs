//! `--recovery auto`.

use std::ops::Range;

use nowcam_common::codec::{Recovery, VideoCodec};
use nowcam_common::rtp::{self, Packet};
use nowcam_common::send::Totals;
use nowcam_common::units::Size;
use nowcam_lab::sim::{Clip, Link, Setup, Sim, at};

use crate::assert_within;

struct Status {
    totals: Totals,
    forced_key_frames: u64,
}

fn status(sim: &mut Sim) -> Status {
    let outgoing = sim.flow().sender.outgoing().unwrap();
    let video = &outgoing.videos[0];
    Status { totals: video.totals, forced_key_frames: video.planner.keys.forced }
}

/// Runs with a round trip of 100 ms, losing the RTP packets within `span` that `drops` picks.
fn losing(span: Range<f64>, drops: fn(&Packet) -> bool) -> Sim {
    let mut sim = Sim::new(Link::new(50, 20_000.0), Setup::default(), 1);
    sim.flow().drop_media = Box::new(move |now, bytes| {
        span.contains(&now.as_secs())
            && !rtp::is_rtcp(bytes)
            && drops(&Packet::parse(bytes).unwrap())
    });
    sim.run_to(8.0);
    sim
}

#[test]
fn a_clean_link_gets_no_repair_and_its_key_frames_cause_no_spike() {
    let mut sim = Sim::new(Link::new(25, 2000.0), Setup { records: true, ..Setup::default() }, 1);
    let score = sim.run_to(46.0).flow().score(5.0, 45.0);
    let status = status(&mut sim);
    assert_eq!(
        (status.totals.parity_bytes, status.totals.resent_packets, status.forced_key_frames),
        (0, 0, 0)
    );
    assert_within!(score.delay_max_ms - score.delay_p50_ms, 0.0..45.0);
    let keys: Vec<_> =
        sim.flow().sender.frames.iter().filter(|frame| frame.2).map(|frame| frame.0).collect();
    assert_eq!(keys.len(), 5);
    keys.windows(2).for_each(|pair| assert_within!((pair[1] - pair[0]).as_secs(), 9.9..10.001));
}

#[test]
fn a_lost_head_tail_or_whole_frame_is_resent_within_a_round_trip_and_a_frame() {
    for drops in
        [|it: &Packet| it.tag.unwrap().index == 0, |it: &Packet| it.marker, |_: &Packet| true]
    {
        let mut sim = losing(5.0..5.02, drops);
        let score = sim.flow().score(4.0, 7.0);
        // A retransmission cannot arrive sooner than three crossings of the link.
        assert_within!(score.delay_max_ms, 150.0..score.delay_p50_ms + 145.0);
        assert_eq!(
            (score.fps, score.damaged_pct, status(&mut sim).forced_key_frames),
            (30.0, 0.0, 0)
        );
    }
}

#[test]
fn when_resending_fails_too_one_key_frame_mends_it() {
    let mut sim = losing(5.0..5.5, |it| {
        it.payload_type != rtp::VIDEO_PAYLOAD_TYPE
            || it.timestamp == 450_000u32.wrapping_add(u32::MAX - 700_000)
    });
    let score = sim.flow().score(4.0, 7.0);
    assert_within!(score.delay_max_ms, 150.0..score.delay_p50_ms + 310.0);
    assert_eq!(sim.flow().score(5.3, 7.0).damaged_pct, 0.0);
    assert_eq!(status(&mut sim).forced_key_frames, 1);
}

#[test]
fn under_heavy_loss_damage_is_rare_and_gone_in_a_round_trip_and_three_frames() {
    let mut lifetimes = Vec::new();
    for (one_way, loss, burst) in
        [(10, 0.1, 1.0), (50, 0.05, 5.0), (100, 0.05, 2.0), (25, 0.02, 10.0)]
    {
        for seed in 1..=15 {
            let mut sim = Sim::new(
                Link { loss, burst, ..Link::new(one_way, 4000.0) },
                Setup::default(),
                seed,
            );
            let flow = sim.run_to(62.0).flow();
            for damage in
                flow.shown(2.0, 60.0).split(|shown| shown.intact).filter(|run| !run.is_empty())
            {
                let mended = flow
                    .receiver
                    .shown
                    .iter()
                    .find(|shown| shown.intact && shown.at >= damage[0].at)
                    .unwrap();
                lifetimes.push((mended.at - damage[0].at).as_ms() / (2 * one_way + 100) as f64);
            }
            assert_within!(flow.score(2.0, 60.0).damaged_pct, 0.0..5.0, (one_way, seed));
            assert_within!(flow.score(2.0, 60.0).fps, 25.0..=30.0, (one_way, seed));
            assert_within!(
                flow.receiver.incoming().unwrap().status().key_frame_requests,
                0..60,
                (one_way, seed)
            );
        }
    }
    assert_within!(lifetimes.len(), 20..100, "a percentile needs enough samples");
    assert_within!(nowcam_lab::score::percentile(&lifetimes, 0.9), 0.0..1.0);
    // Once in a long while a burst takes every request for the key frame, or that frame with all its resends.
    lifetimes.sort_by(f64::total_cmp);
    assert_within!(lifetimes.pop().unwrap(), 0.0..3.0);
    // More often the key frame needs repair.
    assert_within!(lifetimes.pop().unwrap(), 0.0..1.5);
}

#[test]
fn repair_counts_against_the_rate_and_ends_with_the_loss() {
    let mut sim = Sim::new(Link { loss: 0.05, ..Link::new(50, 1500.0) }, Setup::default(), 1);
    assert_within!(sim.run_to(30.0).flow().wire_rate(10.0, 30.0).as_kbps(), 1050.0..1400.0);
    let totals = status(&mut sim).totals;
    assert_within!(totals.parity_bytes as f64 / totals.video_bytes as f64, 0.2..1.0);
    sim.network.link.loss = 0.0;
    let parity = status(sim.run_to(41.0)).totals.parity_bytes;
    assert_eq!(status(sim.run_to(50.0)).totals.parity_bytes, parity);
}

#[test]
fn every_real_codec_gets_through_loss_and_a_slow_spell_undamaged() {
    let size = Size::new(320, 240);
    for codec in [VideoCodec::Mpeg4, VideoCodec::H263, VideoCodec::H264] {
        let link = Link {
            loss: 0.02,
            outage: Some(at(3.0)..at(4.0)),
            ..Link::new(25, 2000.0).then(8, 50.0).then(18, 2000.0)
        };
        let mut sim =
            Sim::new(link, Setup::default().video(codec, size, Some(Clip::made_up(size))), 1);
        let flow = sim.run_to(28.0).flow();
        assert_within!(flow.score(5.0, 8.0).psnr_p5_db, 30.0..50.0, codec);
        assert_within!(flow.score(14.0, 18.0).fps, 4.0..28.0, codec);
        assert_within!(flow.score(24.0, 27.0).psnr_p5_db, 30.0..50.0, codec);
        assert_within!(flow.score(24.0, 27.0).fps, 29.0..=30.0, codec);
    }
}

#[test]
fn regular_key_frames_are_rare_unless_a_recording_or_the_recovery_needs_them() {
    let cases = [(false, Recovery::Auto, 60), (true, Recovery::Auto, 10)];
    let others = [Recovery::KeyFrame, Recovery::None].map(|it| (false, it, 10));
    for (records, recovery, interval) in cases.into_iter().chain(others) {
        let mut setup = Setup { records, ..Setup::default() };
        setup.config.recovery = recovery;
        let mut sim = Sim::new(Link::new(5, 20_000.0), setup, 1);
        let keys = sim.run_to(130.0).flow().sender.frames.iter().filter(|it| it.2);
        // The start has some of its own, while the effort settles.
        let times = Vec::from_iter(keys.map(|it| it.0).filter(|it| *it > at(5.0)));
        assert_eq!(times.len(), 120 / interval, "{records} {recovery:?}: {times:?}");
        for pair in times.windows(2) {
            assert_eq!((pair[1] - pair[0]).as_secs().round(), interval as f64, "{recovery:?}");
        }
    }
}
