//! Hours and days.

use nowcam_common::codec::VideoCodec;
use nowcam_common::playout::Mode;
use nowcam_common::units::{Size, Span};
use nowcam_lab::score::{mean, percentile};
use nowcam_lab::sim::{Link, Setup, Sim, Sound, at};

use crate::assert_within;
use crate::sound::{heard, sync_errors};

const HOUR: f64 = 3600.0;

fn small_stream(sound: Sound, playout: Mode, drift_ppm: f64) -> Setup {
    let setup = Setup { source_fps: 10.0, drift_ppm, playout, ..Setup::default() };
    setup.video(VideoCodec::Mpeg4, Size::new(320, 240), None).max_kbps(150.0).with_sound(sound)
}

/// What all the buffers of both ends hold.
fn held(sim: &mut Sim) -> usize {
    let flow = sim.flow();
    let receiver = &flow.receiver;
    let waiting = receiver.incoming().unwrap().status().waiting_packets
        + receiver.player.waiting_frames()
        + receiver.videos[&0].0.waiting_frames();
    waiting + flow.sender.outgoing().unwrap().held_packets()
}

fn assert_ends_as_it_began(mut sim: Sim, end: f64) {
    // Speech and key frames make it swing, so each figure is the most in a minute.
    let mut most_held = |until: f64| {
        (0..60).map(|ago| held(sim.run_to(until - 59.0 + f64::from(ago)))).max().unwrap() as f64
    };
    let held_at_first = most_held(65.0);
    assert_within!(most_held(end + 5.0) / held_at_first, 0.7..1.3);
    let flow = sim.flow();
    // Each key frame raises the delay for one talk spurt or two, as they happen to fall. A high
    // percentile would tell only which, so the mean stands for those.
    let (first, last) = (heard(flow, 10.0, 60.0), heard(flow, end - 50.0, end));
    for share in [0.05, 0.5] {
        assert_within!(percentile(&last, share) - percentile(&first, share), -20.0..20.0, share);
    }
    assert_within!(mean(&last) - mean(&first), -20.0..20.0);
    assert_within!(
        flow.score(end - 50.0, end).delay_p50_ms - flow.score(10.0, 60.0).delay_p50_ms,
        -20.0..20.0
    );
    let lip_sync_ms = if flow.setup.playout.holds_pictures() { 30.0 } else { 125.0 };
    assert_within!(percentile(&sync_errors(flow, end - 50.0, end), 1.0), 0.0..lip_sync_ms);
    assert_within!(flow.receiver.clock_error.as_ms(), 0.0..5.0);
}

fn eight_hours(sound: Sound, drifts_ppm: [f64; 2]) {
    for (playout, drift_ppm) in [Mode::Auto, Mode::EMos].into_iter().zip(drifts_ppm) {
        let link = Link { jitter: Span::ms(5), ..Link::new(20, 2000.0) };
        assert_ends_as_it_began(
            Sim::new(link, small_stream(sound.clone(), playout, drift_ppm), 1),
            8.0 * HOUR,
        );
    }
}

#[test]
fn eight_hours_of_speech_between_clocks_1000_ppm_apart() {
    eight_hours(Sound::Speech, [1000.0, -1000.0]);
}

#[test]
fn eight_hours_of_a_tone_between_clocks_1000_ppm_apart() {
    eight_hours(Sound::Tone, [-1000.0, 1000.0]);
}

#[test]
fn a_day_on_a_changing_link() {
    // At this rate the sound's packets have the same length, whether the link was faster or slower before.
    let mut link = Link { loss: 0.005, ..Link::new(30, 1300.0) };
    for (step, kbps) in (1..287).zip([250.0, 3000.0, 140.0, 600.0, 400.0].into_iter().cycle()) {
        link = link.then(300 * step, kbps);
    }
    link.extra_delay = (1..24)
        .map(|hour| (at(f64::from(hour) * HOUR), Span::ms(if hour % 2 == 0 { 90 } else { 0 })))
        .collect();
    link.outage = Some(at(5.5 * HOUR)..at(5.5 * HOUR + 8.0));
    assert_ends_as_it_began(
        Sim::new(link.then(300 * 287, 1300.0), small_stream(Sound::Speech, Mode::Auto, 80.0), 1),
        24.0 * HOUR,
    );
}
