//! Sound through both ends: its delay, its repair, its share of the link, and lip sync.

use std::path::Path;

use nowcam_common::codec::VideoCodec;
use nowcam_common::playout::Mode;
use nowcam_common::units::{Size, Span};
use nowcam_lab::links;
use nowcam_lab::score::{Score, mean, percentile};
use nowcam_lab::sim::{Flow, Link, Setup, Sim, Sound, at};

use crate::assert_within;

/// The milliseconds from capture to ear, between two seconds.
pub fn heard(flow: &Flow, from: f64, to: f64) -> Vec<f64> {
    flow.receiver
        .heard
        .iter()
        .filter(|(when, _)| (at(from)..at(to)).contains(when))
        .map(|(_, delay)| delay.as_ms())
        .collect()
}

/// The milliseconds between each picture and the sound that was captured with it.
pub fn sync_errors(flow: &Flow, from: f64, to: f64) -> Vec<f64> {
    let heard = &flow.receiver.heard;
    let error = |shown: &nowcam_lab::sim::Shown| {
        // The sound's delay is noted ten times a second, and passes through all that lies between.
        let next = heard.partition_point(|(when, _)| *when < shown.at).clamp(1, heard.len() - 1);
        let (before, after) = (heard[next - 1].1, heard[next].1);
        let picture = shown.at - shown.captured;
        (picture - picture.clamp(before.min(after), before.max(after))).abs().as_ms()
    };
    flow.shown(from, to).iter().map(error).collect()
}

#[test]
fn every_named_algorithm_keeps_lips_in_sync_under_loss_and_jitter() {
    for playout in Mode::COMPARED.into_iter().chain([Mode::Fixed(60.0)]) {
        let link = Link { loss: 0.02, jitter: Span::ms(20), ..Link::new(30, 3000.0) };
        let mut sim =
            Sim::new(link, Setup { playout, ..Setup::default() }.with_sound(Sound::Speech), 1);
        let flow = sim.run_to(61.0).flow();
        assert_within!(percentile(&sync_errors(flow, 5.0, 60.0), 0.97), 0.0..30.0, playout);
        assert_within!(percentile(&heard(flow, 5.0, 60.0), 0.5), 30.0..300.0, playout);
        assert_within!(flow.receiver.clock_error.as_ms(), 0.0..1.0, playout);
        let totals = flow.receiver.player.totals;
        assert_within!(totals.late / totals.played, 0.0..0.02, playout);
    }
}

/// A run on one of the benchmark's links.
fn benchmark(name: &str, setup: Setup) -> (Score, Sim) {
    links::run(links::named(name, Path::new("")).unwrap(), setup, 1)
}

#[test]
fn pictures_wait_for_sound_only_under_a_named_algorithm() {
    let delay = |playout| {
        let setup = Setup { playout, ..Setup::default() }.with_sound(Sound::Tone);
        benchmark("lan", setup).0.delay_p50_ms
    };
    let silent = benchmark("lan", Setup::default()).0.delay_p50_ms;
    assert_within!(delay(Mode::Auto) - silent, ..0.5);
    assert_within!(delay(Mode::None) - silent, ..0.5);
    assert_within!(delay(Mode::EMos), 77.0..125.0);
}

#[test]
fn sound_follows_the_link_closely_and_its_losses_are_repaired() {
    // Only the losses of `wifi` come in bursts that are longer than the redundancy.
    for (name, one_way_ms, max_ms, max_concealed) in [
        ("lan", 0.0, 25.0, 0.0),
        ("wifi", 5.0, 55.0, 0.012),
        ("lossy", 25.0, 90.0, 0.005),
        ("jitter", 20.0, 115.0, 0.005),
    ] {
        let (_, mut sim) = benchmark(name, Setup::default().with_sound(Sound::Tone));
        let flow = sim.flow();
        assert_within!(percentile(&heard(flow, 5.0, 45.0), 0.5), one_way_ms..max_ms, name);
        let totals = flow.receiver.player.totals;
        assert_within!(totals.concealed / totals.played, ..=max_concealed, name);
    }
}

#[test]
fn a_lasting_rise_in_delay_is_counted_once() {
    // Each is a rise in milliseconds, and the number of steps of 100 ms in which it comes.
    for (rise, steps) in [(30_i64, 1_i64), (100, 1), (300, 1), (200, 50), (1500, 1)] {
        // The sender may answer the rise with longer packets, which a fixed buffer shows too.
        let [auto, fixed] = [Mode::Auto, Mode::Fixed(2.0)].map(|playout| {
            let step = |n: i64| (at(20.0) + Span::ms(100 * n), Span::ms(rise * n / steps));
            let link =
                Link { extra_delay: (1..=steps).map(step).collect(), ..Link::new(20, 3000.0) };
            let mut setup = Setup { playout, ..Setup::default() }.with_sound(Sound::Speech);
            setup.config.video = None;
            let mut sim = Sim::new(link, setup, 1);
            let flow = sim.run_to(51.0).flow();
            percentile(&heard(flow, 38.0, 50.0), 0.5) - percentile(&heard(flow, 10.0, 20.0), 0.5)
        });
        assert_within!(auto - fixed, -5.0..15.0, rise);
    }
}

#[test]
fn sound_costs_the_picture_little_delay() {
    let named = ["lan", "wifi", "lossy", "jitter", "steps"];
    let named = named.map(|name| links::named(name, Path::new("")).unwrap());
    for (index, link) in named.into_iter().chain([Link::new(20, 400.0)]).enumerate() {
        let tail = |setup| links::run(link.clone(), setup, 1).0.delay_p95_ms;
        let with_sound = tail(Setup::default().with_sound(Sound::Speech));
        assert_within!(with_sound / tail(Setup::default()), ..1.25, index);
    }
}

#[test]
fn sound_alone_takes_less_of_a_narrow_link_and_less_again_with_pauses() {
    let kbps = |link_kbps, sound| {
        let mut setup = Setup::default().with_sound(sound);
        setup.config.video = None;
        let mut sim = Sim::new(Link::new(20, link_kbps), setup, 1);
        sim.run_to(41.0).flow().wire_rate(20.0, 40.0).as_kbps()
    };
    assert_within!(kbps(10_000.0, Sound::Tone), 110.0..140.0);
    assert_within!(kbps(80.0, Sound::Tone), 16.0..70.0);
    assert_within!(kbps(10_000.0, Sound::Speech) / kbps(10_000.0, Sound::Tone), 0.7..0.8);
}

#[test]
fn jitter_does_not_hold_the_rate_down() {
    let steady = links::run(Link::new(20, 6000.0), Setup::default(), 1).0;
    let jittery = benchmark("jitter", Setup::default()).0;
    assert_within!(jittery.sent_kbps, 1500.0..steady.sent_kbps);
}

#[test]
fn sixty_frames_a_second_take_no_longer_than_thirty() {
    for name in ["lan", "wifi", "lossy", "jitter"] {
        let link = links::named(name, Path::new("")).unwrap();
        // One run's 95th percentile varies by a millisecond or two with the seed.
        let [slow, fast] = [30.0, 60.0].map(|source_fps| {
            let setup = Setup { source_fps, ..Setup::default() }.with_sound(Sound::Speech);
            let setup = setup.video(VideoCodec::Mpeg4, Size::new(640, 360), None);
            let scores =
                [1, 2, 3, 4, 5].map(|seed| links::run(link.clone(), setup.clone(), seed).0);
            let mean_of = |field: fn(Score) -> f64| mean(&scores.map(field));
            (mean_of(|it| it.fps), mean_of(|it| it.delay_p50_ms), mean_of(|it| it.delay_p95_ms))
        });
        assert_within!(fast.0, 58.0..=60.0, name);
        assert_within!(fast.1 - slow.1, ..0.5, name);
        assert_within!(fast.2 - slow.2, ..0.5, name);
    }
}

#[test]
fn a_named_algorithm_smooths_pictures_that_have_no_sound() {
    let link = Link { jitter: Span::ms(30), ..Link::new(20, 20_000.0) };
    let mut sim = Sim::new(link, Setup { playout: Mode::Fixed(80.0), ..Setup::default() }, 1);
    let score = sim.run_to(31.0).flow().score(10.0, 30.0);
    assert_within!(score.delay_p50_ms, 100.0..130.0);
    assert_within!(score.delay_p95_ms - score.delay_p50_ms, 0.0..8.0);
}

#[test]
fn sound_survives_when_video_has_to_give_way() {
    let mut sim = Sim::new(
        Link::new(25, 2000.0).then(10, 160.0),
        Setup::default().with_sound(Sound::Speech),
        1,
    );
    let before = sim.run_to(15.0).flow().receiver.player.totals;
    let flow = sim.run_to(45.0).flow();
    assert_within!((flow.receiver.player.totals.concealed - before.concealed).as_secs(), 0.0..0.3);
    assert_within!(percentile(&heard(flow, 15.0, 45.0), 0.95), 25.0..500.0);
    assert_within!(flow.score(20.0, 44.0).fps, 5.0..20.0);
}
