//! The thesis's own modes: `--recovery key-frame` and `--rate-control sqrt`.

use nowcam_common::codec::{Recovery, VideoCodec};
use nowcam_common::transport::congestion::RateControl;
use nowcam_common::units::Span;
use nowcam_lab::score::mean;
use nowcam_lab::sim::{Clip, Flow, Link, Setup, Sim};
use nowcam_lab::thesis::{self, LostKeyFrame};

use crate::assert_within;

fn setup() -> Setup {
    Setup::default()
        .video(VideoCodec::Mpeg4, thesis::SIZE, Some(Clip::made_up(thesis::SIZE)))
        .max_kbps(300.0)
}

/// The mean of the rate in each half second, and its deviation as a share of that.
fn level_and_swing(flow: &Flow, from: u32, to: u32) -> (f64, f64) {
    let rates: Vec<f64> = (2 * from..2 * to)
        .map(|half| f64::from(half) / 2.0)
        .map(|at| flow.wire_rate(at, at + 0.5).as_kbps())
        .collect();
    let level = mean(&rates);
    (level, mean(&rates.iter().map(|rate| (rate / level - 1.0).powi(2)).collect::<Vec<_>>()).sqrt())
}

#[test]
fn a_key_frame_lost_whole_or_in_part_heals_within_270_ms() {
    for drops in [|_| true, |index| index == 0, |index| index == 1] {
        let mut run = LostKeyFrame::run(setup(), drops, 0);
        assert_within!(run.healing_time().as_ms(), 200.0..270.0);
        assert_eq!(run.sim.flow().sender.outgoing().unwrap().videos[0].planner.keys.forced, 1);
    }
}

#[test]
fn a_lost_request_only_delays_the_healing() {
    assert_within!(LostKeyFrame::run(setup(), |_| true, 1).healing_time().as_ms(), 270.0..340.0);
}

#[test]
fn key_frame_recovery_conceals_other_loss_and_asks_for_nothing() {
    let mut sim =
        Sim::new(Link::new(20, 5000.0), setup().modes(RateControl::Fixed, Recovery::KeyFrame), 1);
    sim.run_to(2.0).network.link.loss = 0.05;
    let flow = sim.run_to(9.0).flow();
    assert_within!(flow.score(2.0, 8.0).fps, 28.5..=30.0);
    assert_within!(flow.score(4.0, 8.0).damaged_pct, 100.0..=100.0);
    assert_eq!(flow.receiver.incoming().unwrap().status().key_frame_requests, 0);
}

#[test]
fn sqrt_follows_a_stepping_link_and_varies_less_than_aimd() {
    let stretches = [(15, 40, 1000.0), (50, 80, 500.0), (95, 120, 1500.0)];
    let [sqrt, aimd] = [RateControl::Sqrt, RateControl::Aimd].map(|control| {
        let mut sim = Sim::new(
            thesis::stepped_link(),
            Setup::default().modes(control, Recovery::KeyFrame),
            1,
        );
        let flow = sim.run_to(120.0).flow();
        stretches.map(|(from, to, _)| level_and_swing(flow, from, to))
    });
    for ((sqrt, aimd), (.., capacity)) in sqrt.into_iter().zip(aimd).zip(stretches) {
        assert_within!(sqrt.0 / capacity, 0.6..1.08);
        assert_within!(sqrt.1 / aimd.1, 0.2..0.9);
    }
}

#[test]
fn sqrt_finds_a_30_kbit_link_with_reports_every_200_ms() {
    assert_within!(
        level_and_swing(thesis::slow_link(Span::ms(200)).run_to(60.0).flow(), 20, 60).0,
        20.0..36.0
    );
}

#[test]
fn the_seal_costs_what_the_thesiss_does_at_a_packet_a_frame() {
    assert_within!(thesis::seal_overhead(300.0, 30.0, 9000), 3.9..4.5);
}
