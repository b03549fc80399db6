//! Several cameras share one connection's budget, and the one that the viewer steers by comes first.

use nowcam_common::cameras::CameraState::{self, Live, Off, Paused};
use nowcam_common::units::{Bitrate, Size, Span};
use nowcam_lab::links::{self, SCORED};
use nowcam_lab::sim::{Clip, Link, Setup, Sim, Sound, at};

use crate::{assert_within, data};

fn three(link: Link) -> Sim {
    Sim::new(link, Setup::default().with_cameras(3), 1)
}

/// Each camera's encoded video between two seconds, to the first viewer.
fn kbps(sim: &mut Sim, from: f64, to: f64) -> Vec<f64> {
    let mut bytes = |second| {
        let videos = &sim.run_to(second).flow().sender.outgoing().unwrap().videos;
        Vec::from_iter(videos.iter().map(|it| it.totals.video_bytes))
    };
    let (before, after) = (bytes(from), bytes(to));
    after
        .iter()
        .zip(before)
        .map(|(after, before)| (after - before) as f64 / 125.0 / (to - from))
        .collect()
}

/// As the viewer has been told.
fn states(sim: &mut Sim, second: f64) -> Vec<CameraState> {
    sim.run_to(second).flow().receiver.incoming().unwrap().cameras().map(|(_, it)| it).collect()
}

fn choose(sim: &mut Sim, second: f64, tracks: &[usize]) {
    sim.run_to(second).flow().receiver.choose(at(second), tracks);
}

fn keeps_its_delay_and_picture(link: Link, setup: Setup) {
    let (alone, _) = links::run(link.clone(), setup.clone(), 1);
    let (first, sim) = links::run(link, setup.with_cameras(3), 1);
    assert_within!(first.delay_p95_ms / alone.delay_p95_ms, 0.5..=1.15, (first, alone));
    assert_within!(alone.psnr_db - first.psnr_db, -0.5..=2.5, (first, alone));
    for other in [1, 2].map(|track| sim.flows[0].camera_score(track, SCORED.0, SCORED.1)) {
        assert!(other.fps >= 5.0 && other.damaged_pct < 1.0, "{other:?}");
    }
}

#[test]
fn two_more_cameras_cost_the_first_little_picture_and_no_delay() {
    for name in ["lossy", "steps", "wifi"] {
        let setup = Setup::default().with_sound(Sound::Speech);
        keeps_its_delay_and_picture(links::named(name, "".as_ref()).unwrap(), setup);
    }
}

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn so_it_is_with_real_clips_on_a_mobile_link() {
    let (size, mut setup) = (Size::new(640, 360), Setup::default());
    let clip = |name: &str| Clip::load(&data("clips").join(name), size).unwrap();
    setup.clip = Some(clip("foreman.264"));
    setup.other_clips = vec![clip("driving.mp4"), clip("meeting.mp4")];
    keeps_its_delay_and_picture(links::named("lte", &data("traces")).unwrap(), setup);
}

#[test]
fn the_first_camera_weighs_four_times_each_other_and_what_one_leaves_goes_to_the_rest() {
    let mut sim = three(Link::new(20, 1200.0));
    let all = kbps(&mut sim, 10.0, 20.0);
    all[1..].iter().for_each(|other| assert_within!(all[0] / other, 3.5..5.5, all));
    sim.flow().sender.dead_cameras = vec![0];
    let rest = kbps(&mut sim, 25.0, 30.0);
    assert_within!(rest.iter().sum::<f64>() / all.iter().sum::<f64>(), 0.85..1.15, (all, rest));
}

#[test]
fn the_lesser_cameras_find_a_link_that_has_widened_while_the_first_sends_nothing() {
    let mut sim = three(Link::new(20, 800.0).then(10, 3000.0));
    sim.run_to(5.0).flow().sender.dead_cameras = vec![0];
    assert_within!(kbps(&mut sim, 16.0, 20.0).iter().sum::<f64>(), 2000.0..2700.0);
}

#[test]
fn a_limit_on_all_cameras_is_shared_by_their_weights() {
    let mut setup = Setup::default().with_cameras(3);
    setup.config.max_together = Some(Bitrate::kbps(900.0));
    let all = kbps(&mut Sim::new(Link::new(5, 20_000.0), setup, 1), 5.0, 15.0);
    assert_within!(all.iter().sum::<f64>(), 800.0..930.0, all);
    assert_within!(all[0], 550.0..700.0, all);
}

#[test]
fn a_camera_that_is_lost_and_comes_back_disturbs_no_other() {
    let mut sim = three(Link::new(20, 3000.0));
    sim.run_to(8.0).flow().sender.dead_cameras = vec![1];
    sim.run_to(14.0).flow().sender.dead_cameras.clear();
    let flow = sim.run_to(22.0).flow();
    let (before, during) = (flow.score(3.0, 8.0), flow.score(8.0, 20.0));
    assert_within!(during.delay_p95_ms / before.delay_p95_ms, 0.8..1.15);
    assert_eq!(during.fps, 30.0);
    assert_within!(flow.camera_score(2, 8.0, 20.0).fps, 25.0..=30.0);
    assert_within!(flow.camera_score(1, 14.0, 20.0).fps, 25.0..=30.0);
}

#[test]
fn on_a_narrowing_link_the_lesser_cameras_lose_frames_then_size_then_pause_and_come_back() {
    let link =
        Link::new(20, 4000.0).then(10, 500.0).then(25, 260.0).then(40, 110.0).then(55, 2000.0);
    let mut sim = three(link);
    let mut tile = |from, to| {
        let flow = sim.run_to(to + 1.0).flow();
        let last = flow.receiver.shown_of(1).iter().rfind(|it| it.captured < at(to)).unwrap();
        (flow.camera_score(1, from, to).fps, last.width)
    };
    let [wide, narrow, narrower] = [tile(5.0, 9.0), tile(18.0, 24.0), tile(33.0, 39.0)];
    assert!(wide.0 >= 29.0 && wide.1 == 640, "{wide:?}");
    assert!((10.0..=16.0).contains(&narrow.0) && narrower.0 >= 5.0, "{narrow:?} {narrower:?}");
    assert!(narrower.1 < narrow.1, "{narrow:?} {narrower:?}");
    assert_eq!(states(&mut sim, 54.0), [Live, Paused, Paused]);
    assert_eq!(sim.flow().sender.encoder_codecs().len(), 1);
    assert_within!(sim.flow().score(48.0, 53.0).fps, 10.0..=30.0);
    assert_eq!(states(&mut sim, 66.0), [Live; 3]);
}

#[test]
fn after_a_swap_the_new_first_camera_has_its_full_share_within_a_round_trip_and_half_a_second() {
    for (one_way_ms, link_kbps, loss) in [(25, 4000.0, 0.02), (50, 1000.0, 0.0), (100, 500.0, 0.0)]
    {
        let mut sim = three(Link { loss, ..Link::new(one_way_ms, link_kbps) });
        let before = kbps(&mut sim, 12.0, 15.0);
        choose(&mut sim, 15.0, &[2, 1, 0]);
        let due = 15.5 + 0.002 * one_way_ms as f64;
        let after = kbps(&mut sim, due, due + 0.5);
        let share = |all: &[f64], track: usize| all[track] / all.iter().sum::<f64>();
        assert_within!(
            share(&after, 2) / share(&before, 0),
            0.9..1.2,
            (link_kbps, &before, &after)
        );
        let flow = sim.run_to(20.0).flow();
        let (old, new) = (flow.score(12.0, 15.0), flow.camera_score(2, due, 19.0));
        assert_within!(new.delay_p95_ms / old.delay_p95_ms, 0.8..1.15, (old, new));
        assert!(new.fps >= old.fps - 1.0 && new.psnr_db > old.psnr_db - 1.0, "{old:?} {new:?}");
    }
}

#[test]
fn each_viewer_chooses_for_itself_and_a_camera_that_nobody_takes_is_not_encoded() {
    let setup = Setup { max_viewers: 3, ..Setup::default().with_cameras(4) };
    let mut sim = Sim::new(Link { feedback_loss: 0.3, ..Link::new(20, 2000.0) }, setup, 1);
    choose(&mut sim, 2.0, &[2]);
    assert_eq!(states(&mut sim, 3.0), [Off, Off, Live, Off]);
    assert_eq!(sim.flow().sender.encoder_codecs().len(), 1);
    // A WebRTC player that makes no choice gets the first camera.
    sim.add_browser(Link::new(10, 3000.0));
    sim.add_viewer(Link::new(10, 1000.0));
    assert_eq!(
        kbps(&mut sim, 5.0, 9.0).iter().map(|it| *it > 0.0).collect::<Vec<_>>(),
        [false, false, true, false]
    );
    let flow = sim.run_to(10.0).flow();
    assert_eq!(flow.sender.encoder_codecs().len(), 1 + 1 + 4);
    flow.viewers.iter().for_each(|it| assert_within!(flow.score_of(it, 6.0, 9.0).fps, 28.0..=30.0));
}

#[test]
fn eight_cameras_fit_the_smallest_datagrams() {
    let mut setup = Setup::default().with_cameras(8);
    setup.config.mtu = 300;
    let mut sim =
        Sim::new(Link { loss: 0.01, ..Link::new(10, 8000.0) }, setup.with_sound(Sound::Speech), 1);
    let flow = sim.run_to(11.0).flow();
    assert!(flow.largest_datagram <= 300);
    (0..8).for_each(|track| {
        assert_within!(flow.camera_score(track, 5.0, 10.0).fps, 10.0..=30.0, track)
    });
    assert!(flow.gaps(5.0, 10.0).all(|gap| gap < Span::ms(200)));
}
