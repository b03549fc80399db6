//! Real delay and capacity traces.

use nowcam_common::codec::Recovery;
use nowcam_common::playout::Mode;
use nowcam_common::transport::congestion::RateControl;
use nowcam_common::units::Span;
use nowcam_lab::playout::evaluate;
use nowcam_lab::score::percentile;
use nowcam_lab::sim::{Link, Setup, Sim, Sound, at};
use nowcam_lab::{delay_trace, links};

use crate::sound::heard;
use crate::{assert_within, data};

fn delays(name: &str) -> Vec<delay_trace::Row> {
    delay_trace::load(&data("delays").join(name)).unwrap()
}

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn e_mos_is_the_best_or_close_and_loss_control_lands_near_its_target() {
    let starlink = delays("starlink-irtt-uplink.csv");
    for rows in [&starlink, &delays("voip-opus-bursty.csv")] {
        let best = Mode::COMPARED
            .map(|mode| evaluate(mode, rows, 35.0).mos)
            .into_iter()
            .fold(0.0, f64::max);
        assert_within!(evaluate(Mode::EMos, rows, 35.0).mos, best - 0.05..4.2);
    }
    assert_within!(evaluate(Mode::LossControl(95.0), &starlink, 35.0).loss_pct, 4.0..6.0);
    assert_within!(evaluate(Mode::LossControl(99.0), &starlink, 35.0).loss_pct, 0.7..1.4);
}

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn sound_plays_through_seconds_of_congestion_and_its_delay_comes_back() {
    let rows = delays("voip-opus-edge-congestion.csv");
    let trace: Vec<_> = rows
        .iter()
        .filter_map(|row| Some((row.send_ms / 1000.0, row.arrival_ms? - row.send_ms)))
        .collect();
    let end = trace[trace.len() - 1].0;
    let calm_again = trace
        .iter()
        .rfind(|(_, delay)| *delay > 400.0)
        .map(|(sent, delay)| sent + delay / 1000.0)
        .unwrap();
    for sound in [Sound::Speech, Sound::Tone] {
        let extra_delay = trace
            .iter()
            .map(|(sent, delay)| (at(*sent), Span::from_ms(*delay)))
            .chain([(at(end), Span::ms(50))]);
        let link = Link { extra_delay: extra_delay.collect(), ..Link::new(35, 10_000.0) };
        // The trace cannot answer a sender that backs off, so this one does not.
        let mut setup =
            Setup::default().with_sound(sound.clone()).modes(RateControl::Fixed, Recovery::None);
        setup.config.video = None;
        let mut sim = Sim::new(link, setup, 1);
        let flow = sim.run_to(end + 10.0).flow();
        let totals = flow.receiver.player.totals;
        assert_within!(totals.late.as_secs() / end, 0.0..0.02, sound);
        assert_within!(totals.played.as_secs() / (end + 10.0), 0.6..1.0, sound);
        assert_within!(
            percentile(&heard(flow, calm_again + 4.5, calm_again + 5.0), 1.0),
            35.0..400.0,
            sound
        );
    }
}

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn mobile_links_are_used_with_little_delay() {
    for (name, p95, kbps) in [
        ("lte", 20.0..165.0, 750.0..1600.0),
        ("3g", 20.0..480.0, 400.0..900.0),
        ("Verizon-EVDO-driving.up@200", 20.0..220.0, 450.0..1000.0),
    ] {
        for seed in 1..=10 {
            let (score, _) =
                links::run(links::named(name, &data("traces")).unwrap(), Setup::default(), seed);
            assert_within!(score.delay_p95_ms, p95, (name, seed));
            assert_within!(score.sent_kbps, kbps, (name, seed));
            assert_within!(score.fps, 24.0..=30.0, (name, seed));
        }
    }
}
