//! One sender with several viewers, native and WebRTC, each on a link of its own.

use nowcam_common::cameras::Choice;
use nowcam_common::codec::VideoCodec;
use nowcam_common::send::Totals;
use nowcam_common::units::{Size, Span};
use nowcam_lab::score::Score;
use nowcam_lab::sim::{Browser, Clip, Link, Setup, Sim, ViewerHost, at};

use crate::assert_within;

fn wide() -> Link {
    Link::new(5, 50_000.0)
}

/// A native viewer on a wide link, and a browser on this one.
fn with_browser(link: Link, setup: Setup, seed: u64) -> Sim {
    let mut sim = Sim::new(wide(), Setup { max_viewers: 4, ..setup }, seed);
    sim.add_browser(link);
    sim
}

/// The score of one of the further viewers.
fn score(sim: &mut Sim, viewer: usize, from: f64, to: f64) -> Score {
    let flow = sim.flow();
    flow.score_of(&flow.viewers[viewer], from, to)
}

fn browser(sim: &Sim) -> &Browser {
    let ViewerHost::Browser(browser) = &sim.flows[0].viewers[0].host else { unreachable!() };
    browser
}

fn totals(sim: &mut Sim, viewer: usize) -> Totals {
    let address = sim.flow().viewers[viewer].address;
    sim.flow().sender.outgoing_to(address).unwrap().videos[0].totals
}

#[test]
fn a_browser_on_a_lossy_link_gets_its_frames_by_resends_and_no_parity() {
    for seed in 1..4 {
        let lossy = Link { loss: 0.02, ..Link::new(25, 2000.0) };
        let mut sim = with_browser(lossy.clone(), Setup::default(), seed);
        sim.add_viewer(lossy);
        let browser = score(sim.run_to(31.0), 0, 5.0, 30.0);
        let [to_browser, to_native] = [0, 1].map(|viewer| totals(&mut sim, viewer));
        assert_within!(browser.sent_kbps, 1500.0..1900.0, seed);
        assert_within!(browser.fps, 29.0..=30.0, seed);
        assert_within!(browser.delay_p50_ms, 28.0..80.0, seed);
        assert_within!(browser.delay_p95_ms, 28.0..200.0, seed);
        assert_eq!(to_browser.parity_bytes, 0);
        assert_within!(to_browser.resent_packets, 30..400, seed);
        assert!(to_native.parity_bytes > 0, "the same loss calls for parity");
    }
}

#[test]
fn a_browser_s_link_that_collapses_is_not_flooded_with_resends() {
    for seed in 1..=20 {
        let link = Link { queue: Span::ms(200), ..Link::new(25, 4000.0).then(10, 90.0) };
        let mut sim = with_browser(link, Setup::default(), seed);
        let browser = score(sim.run_to(31.0), 0, 15.0, 30.0);
        assert_within!(browser.sent_kbps, 20.0..135.0, seed);
    }
}

#[test]
fn a_browser_gets_the_first_camera_until_it_chooses_and_then_each_is_repaired_on_its_own_track() {
    let link = Link { loss: 0.02, ..Link::new(25, 2000.0) };
    let mut sim = with_browser(link, Setup::default().with_cameras(3), 1);
    let shown = &browser(sim.run_to(3.0)).shown;
    assert_eq!([0, 1, 2].map(|track| shown[track].is_empty()), [false, true, true]);

    let (now, address) = (sim.now, sim.flow().viewers[0].address);
    let viewers = &mut sim.flow().sender.viewers;
    let (peer, _) =
        viewers.iter_mut().find(|(_, it)| it.connection.peer.address == address).unwrap();
    viewers.on_packet((now, now), peer, &Choice { number: 1, tracks: vec![2, 0, 1] }.to_bytes());
    // Each camera must find its way back from an outage.
    sim.run_to(8.0).flow().viewers[0].network.link.loss = 1.0;
    sim.run_to(9.5).flow().viewers[0].network.link.loss = 0.02;
    assert_within!(score(sim.run_to(26.0), 0, 15.0, 25.0).sent_kbps, 1400.0..1950.0);
    for (track, fps, most_ms) in [(2, 28.0, 70.0), (0, 10.0, 120.0), (1, 10.0, 120.0)] {
        let totals = sim.flow().sender.outgoing_to(address).unwrap().videos[track].totals;
        assert_within!(totals.resent_packets, 3..400, track);
        let shown = &browser(&sim).shown[track];
        let live = shown.iter().find(|it| it.captured > at(9.5)).unwrap();
        assert_within!((live.at - at(9.5)).as_ms(), 0.0..2000.0, track);
        let late = shown.iter().filter(|it| (at(15.0)..at(25.0)).contains(&it.captured));
        let mut delays: Vec<_> = late.map(|it| it.at - it.captured).collect();
        delays.sort();
        assert_within!(delays.len() as f64 / 10.0, fps..=30.1, track);
        assert_within!(delays[delays.len() / 2].as_ms(), 28.0..most_ms, track);
    }
}

#[test]
fn a_browsers_rate_follows_a_step_down_and_back_up() {
    let link = Link::new(25, 2000.0).then(10, 500.0).then(20, 2000.0);
    let mut sim = with_browser(link, Setup::default(), 1);
    sim.run_to(31.0);
    let [before, narrow, after] =
        [5.0, 12.0, 25.0].map(|from| score(&mut sim, 0, from, from + 5.0));
    assert_within!(before.sent_kbps, 1400.0..2000.0);
    assert_within!(narrow.sent_kbps, 300.0..500.0);
    assert_within!(narrow.delay_p95_ms, 28.0..100.0);
    assert_within!(after.sent_kbps, 1400.0..2000.0);
}

#[test]
fn a_browser_decodes_real_h264_again_after_an_outage_and_after_frames_that_never_come() {
    let size = Size::new(320, 180);
    let setup =
        Setup::default().max_kbps(600.0).video(VideoCodec::Mpeg4, size, Some(Clip::made_up(size)));
    let link = Link { outage: Some(at(2.0)..at(4.0)), ..Link::new(25, 2000.0) };
    let mut sim = with_browser(link, setup, 1);
    // NACKs mend what the outage took.
    assert_eq!(browser(sim.run_to(6.0)).key_frame_requests, 0);
    // Now only small packets get through, so the browser has to give frames up.
    sim.flow().viewers[0].network.link.mtu = 500;
    sim.run_to(8.0).flow().viewers[0].network.link.mtu = usize::MAX;
    let browser = browser(sim.run_to(12.5));
    assert_within!(browser.key_frame_requests, 1..15);
    assert!(
        browser.shown[0].iter().any(|shown| shown.key && (at(6.0)..at(9.0)).contains(&shown.at))
    );
    for mended in [at(4.0), at(8.0)] {
        let live = browser.shown[0].iter().find(|shown| shown.captured > mended).unwrap();
        assert_within!(live.at - mended, Span::ms(25)..Span::ms(1000), mended);
    }
    for from in [1.0, 11.0] {
        let score = score(&mut sim, 0, from, from + 0.9);
        assert_within!(score.fps, 28.0..32.0, from);
        assert_within!(score.psnr_db, 35.0..45.0, from);
    }
}

#[test]
fn native_viewers_share_an_encoder_and_one_that_stalls_leaves_without_delaying_the_others() {
    let mut sim = with_browser(wide(), Setup::default(), 1);
    sim.add_viewer(Link { stall: Some(at(10.0)..at(13.0)), ..wide() });
    let mut encoders_at = |second| sim.run_to(second).flow().sender.encoder_codecs();
    let [shared, stalled, rejoined] = [9.9, 11.0, 25.0].map(&mut encoders_at);
    let count = |codecs: &[VideoCodec]| {
        [VideoCodec::Mpeg4, VideoCodec::H264]
            .map(|codec| codecs.iter().filter(|it| **it == codec).count())
    };
    assert_eq!([count(&shared), count(&stalled), count(&rejoined)], [[1, 1], [2, 1], [1, 1]]);
    assert_within!(score(&mut sim, 1, 10.0, 13.0).delay_max_ms, 2900.0..3500.0);
    let native = [5.0, 10.0].map(|from| sim.flow().score(from, from + 4.0));
    let browser = [5.0, 10.0].map(|from| score(&mut sim, 0, from, from + 4.0));
    for [before, during] in [native, browser] {
        assert_within!(before.delay_p95_ms, 8.0..20.0);
        assert_within!(during.delay_p95_ms - before.delay_p95_ms, -2.0..2.0);
        assert_eq!(during.fps, 30.0);
    }
}

#[test]
fn the_same_seed_gives_a_browser_the_same_run() {
    let run = || {
        let mut sim =
            with_browser(Link { loss: 0.02, ..Link::new(25, 2000.0) }, Setup::default(), 7);
        Vec::from_iter(sim.run_to(8.0).flow().viewers[0].shown().iter().map(|shown| shown.at))
    };
    let first = run();
    assert_within!(first.len(), 180..240);
    assert_eq!(first, run());
}
