//! Several paths in one connection.

use nowcam_common::codec::VideoCodec;
use nowcam_common::units::{Size, Span};
use nowcam_lab::links;
use nowcam_lab::score::Score;
use nowcam_lab::sim::{Link, Setup, Sim, Sound, at};

use crate::messages::{COMMANDS, Stream, TELEMETRY, delays, run};
use crate::{assert_within, data};

fn bonded(first: Link, second: Option<Link>, backup: bool, setup: Setup) -> Sim {
    Sim::new(first, setup, 1).bond([(second, backup)])
}

/// The scores of the pair, and of the link that it is compared with.
fn scores(pair: [&str; 2], alone: &str, seed: u64) -> (Score, Score) {
    let link = |name: &str| links::named(name, &data("traces")).unwrap();
    let setup = Setup { changing_scene: true, ..Setup::default() };
    (
        links::run_bonded(link(pair[0]), vec![link(pair[1])], setup.clone(), seed).0,
        links::run(link(alone), setup, seed).0,
    )
}

#[test]
fn two_narrow_links_give_the_picture_of_one_wide_link() {
    for one_way_ms in [[20, 20], [10, 35]] {
        let [first, second] = one_way_ms.map(|ms| Link::new(ms, 1000.0));
        let both = bonded(first, Some(second), false, Setup::default())
            .run_to(30.0)
            .flow()
            .score(8.0, 28.0);
        let wide = Sim::new(Link::new(one_way_ms[1], 1700.0), Setup::default(), 1)
            .run_to(30.0)
            .flow()
            .score(8.0, 28.0);
        assert_within!(both.psnr_db, wide.psnr_db..50.0, one_way_ms);
        assert_within!(both.delay_p95_ms, 20.0..wide.delay_p95_ms * 1.3, one_way_ms);
    }
}

#[test]
fn two_paths_through_one_bottleneck_take_little_more_than_one() {
    for (kbps, size) in [(1000.0, 360), (2500.0, 720), (4000.0, 720)] {
        let setup = Setup::default()
            .video(VideoCodec::Mpeg4, Size::new(size * 16 / 9, size), None)
            .max_kbps(8000.0);
        let mut sim = bonded(Link::new(20, kbps), None, false, setup.clone());
        sim.add_flow(setup);
        sim.run_to(60.0);
        assert_within!(
            sim.flows[0].wire_rate(15.0, 60.0) / sim.flows[1].wire_rate(15.0, 60.0),
            0.6..1.3,
            kbps
        );
        let video: usize =
            sim.flows[0].sender.frames.iter().filter(|it| it.0 >= at(15.0)).map(|it| it.1).sum();
        let share_of_wire = video as f64 * 8.0 / 45.0 / sim.flows[0].wire_rate(15.0, 60.0).as_bps();
        assert_within!(share_of_wire, 0.55..1.0, "copies that cannot help are few");
    }
}

#[test]
fn the_loss_of_either_path_leaves_no_gap_in_picture_or_sound_whichever_end_dials() {
    for (sender_dials, failing) in [(false, 0), (false, 1), (true, 0), (true, 1)] {
        let mut both = [Link::new(5, 8000.0), Link::new(25, 3000.0)];
        both[failing].outage = Some(at(5.0)..at(25.0));
        let [first, second] = both;
        let mut sim = bonded(
            first,
            Some(second),
            false,
            Setup { sender_dials, ..Setup::default() }.with_sound(Sound::Tone),
        );
        let flow = sim.run_to(32.0).flow();
        assert_within!(
            flow.gaps(2.0, 30.0).max().unwrap(),
            Span::ms(30)..Span::ms(130),
            (sender_dials, failing)
        );
        assert_within!(flow.score(2.0, 30.0).damaged_pct, 0.0..=0.0);
        assert_within!(
            flow.receiver.player.totals.late,
            Span::ZERO..Span::ms(150),
            (sender_dials, failing)
        );
        assert_within!(
            flow.score(28.0, 30.0).delay_p50_ms,
            5.0..25.0,
            "the short path is in use again"
        );
    }
}

#[test]
fn a_backup_is_kept_warm_cheaply_and_used_only_while_the_other_fails() {
    let main = Link { outage: Some(at(10.0)..at(20.0)), loss: 0.02, ..Link::new(5, 8000.0) };
    let mut sim =
        bonded(main, Some(Link::new(60, 2000.0)), true, Setup::default().with_sound(Sound::Tone));
    for (second, kbps) in
        [(5.0, 0.1..10.0), (9.0, 0.1..10.0), (15.0, 500.0..2000.0), (23.0, 0.1..10.0)]
    {
        let (now, flow) = (at(second), sim.run_to(second).flow());
        let paths = flow.sender.endpoint.paths(now, nowcam_common::secure::PeerId(1));
        let backup = paths.iter().find(|it| it.standby).unwrap();
        assert_within!((backup.sent + backup.received).as_kbps(), kbps, second);
    }
    assert_within!(sim.flow().gaps(2.0, 22.0).max().unwrap(), Span::ms(30)..Span::ms(330));
}

#[test]
fn messages_go_on_by_the_backup_for_as_long_as_the_other_is_dead() {
    for video in [Setup::default().config.video, None] {
        let main = Link { outage: Some(at(5.0)..at(60.0)), ..Link::new(20, 4000.0) };
        let mut setup =
            Setup { talk: Some(Sound::Tone), ..Setup::default().with_sound(Sound::Tone) };
        setup.config.video = video;
        let mut sim = bonded(main, Some(Link::new(25, 800.0)), true, setup);
        run(&mut sim, &[COMMANDS, TELEMETRY], 1..45);
        sim.run_to(46.0);
        for stream in [COMMANDS, TELEMETRY] {
            assert_within!(
                delays(&mut sim, stream, 7.0).len(),
                1890..=1900,
                (stream.channel, video)
            );
        }
    }
}

#[test]
fn talk_that_is_refused_does_not_bring_the_backup_into_use() {
    let setup = Setup { talk: Some(Sound::Tone), ..Setup::default() };
    let mut sim = bonded(Link::new(20, 4000.0), Some(Link::new(60, 2000.0)), true, setup);
    let mut may_not_talk = nowcam_lab::sim::key(1);
    may_not_talk.rights.talk = false;
    sim.flow().sender.endpoint.set_keys(at(0.0), vec![may_not_talk]);
    run(&mut sim, &[COMMANDS], 1..10);
    let paths = sim.flow().sender.endpoint.paths(at(10.0), nowcam_common::secure::PeerId(1));
    let backup = paths.iter().find(|it| it.standby).unwrap();
    assert_within!((backup.sent + backup.received).as_kbps(), 0.1..10.0);
}

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn two_mobile_links_cut_the_delay_and_a_slow_one_does_no_harm() {
    for (pair, alone, share) in [
        (["lte", "lte2"], "lte", 0.82),
        (["3g", "umts"], "3g", 0.7),
        (["fading", "lte"], "lte", 0.7),
        (["wifi", "3g"], "wifi", 1.15),
    ] {
        let (both, one) = scores(pair, alone, 1);
        assert_within!(both.delay_p95_ms / one.delay_p95_ms, 0.1..share, pair);
        assert_within!(both.psnr_db - one.psnr_db, -0.3..5.0, pair);
        assert_within!(both.frozen_pct, 0.0..=one.frozen_pct.max(1.0), pair);
    }
}

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn messages_cost_the_picture_little_on_two_mobile_links() {
    let link = |name| links::named(name, &data("traces")).unwrap();
    let psnr = |streams: &[Stream]| {
        let of_seed = |seed| {
            let setup = Setup { changing_scene: true, ..Setup::default() }.with_sound(Sound::Tone);
            let mut sim = Sim::new(link("lte"), setup, seed).bond([(Some(link("lte2")), false)]);
            run(&mut sim, streams, 1..38);
            sim.run_to(40.0).flow().score(5.0, 37.0).psnr_db
        };
        (1..=4).map(of_seed).sum::<f64>() / 4.0
    };
    assert_within!(psnr(&[]) - psnr(&[COMMANDS, TELEMETRY]), -0.2..0.8);
}
