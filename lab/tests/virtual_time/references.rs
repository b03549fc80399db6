//! H.264 gets past a loss by predicting from the last frame that the viewer is known to have.

use nowcam_common::codec::{KEPT_FRAMES, Recovery, VideoCodec};
use nowcam_common::units::{Size, Span, Time};
use nowcam_lab::sim::{Clip, Link, Setup, Sim, at};

use crate::assert_within;

const OUTAGE: Span = Span::ms(300);

fn h264(size: Size) -> Setup {
    Setup::default().video(VideoCodec::H264, size, Some(Clip::made_up(size)))
}

fn failing_at(start: Time, kbps: f64) -> Link {
    Link { outage: Some(start..start + OUTAGE), ..Link::new(20, kbps) }
}

/// The repairs by reference and the forced key frames so far.
fn repairs(sim: &mut Sim) -> (u64, u64) {
    let video = &sim.flow().sender.outgoing().unwrap().videos[0];
    (video.totals.repairs, video.planner.keys.forced)
}

/// `frame_num` wraps every 32 frames, and the outages begin all the way round it.
#[test]
fn wherever_an_outage_falls_no_key_frame_follows_and_every_picture_is_right() {
    let setup = h264(Size::new(160, 96));
    for frame in (0..2 * KEPT_FRAMES).step_by(2) {
        let start = 1.0 + frame as f64 / 30.0;
        let mut sim = Sim::new(failing_at(at(start), 2000.0), setup.clone(), 1);
        let flow = sim.run_to(start + 2.0).flow();
        let (before, after) = (flow.score(0.5, start - 0.1), flow.score(start + 0.45, start + 1.8));
        assert_within!(after.fps, 29.0..=31.0, frame);
        let shown = flow.shown(0.0, start + 1.8);
        assert!(
            shown.iter().all(|it| it.intact && it.psnr > before.psnr_db - 12.0),
            "{frame}: {shown:?}"
        );
        assert_within!(after.psnr_db - before.psnr_db, -3.0..3.0, frame);
        assert_eq!(repairs(&mut sim), (1, 0), "{frame}");
    }
}

#[test]
fn at_720p_the_first_good_picture_takes_at_most_half_the_bytes_of_a_key_frame() {
    let size = Size::new(1280, 720);
    let mut sim = Sim::new(failing_at(at(2.0), 5000.0), h264(size).max_kbps(4000.0), 1);
    let flow = sim.run_to(2.8).flow();
    let first = flow.shown(2.05, 2.8)[0];
    let bytes_of =
        |captured| flow.sender.frames.iter().find(|it| it.0 == captured).unwrap().1 as f64;
    let repair = bytes_of(first.captured);
    assert!(first.intact && !first.key);
    // MPEG-4 still gets a key frame, whose budget is the same for any codec.
    let setup = Setup::default().video(VideoCodec::Mpeg4, size, None).max_kbps(4000.0);
    let mut sim = Sim::new(failing_at(at(2.0), 5000.0), setup, 1);
    let frames = &sim.run_to(2.8).flow().sender.frames;
    let key = frames.iter().find(|it| it.2 && it.0 > at(2.0)).unwrap().1 as f64;
    assert_within!(repair / key, 0.05..=0.5, (repair, key));
}

#[test]
fn a_viewer_of_a_shared_encoder_is_repaired_without_a_key_frame_for_anyone() {
    let setup = Setup { max_viewers: 2, ..h264(Size::new(160, 96)).max_kbps(300.0) };
    let mut sim = Sim::new(failing_at(at(4.0), 20_000.0), setup, 1);
    sim.add_viewer(Link::new(20, 20_000.0));
    assert_eq!(sim.run_to(3.9).flow().sender.encoder_codecs().len(), 1);
    let flow = sim.run_to(6.0).flow();
    let (hit, other) = (flow.shown(4.0, 5.5), &flow.viewers[0]);
    assert!(!hit[0].key && hit.iter().all(|it| it.intact && it.psnr > 25.0), "{hit:?}");
    let spared = flow.score_of(other, 3.5, 5.5);
    assert!(
        spared.fps == 30.0 && spared.damaged_pct == 0.0 && spared.psnr_p5_db > 25.0,
        "{spared:?}"
    );
    assert!(other.shown().iter().all(|it| !it.key || it.captured < at(3.9)));
    assert_eq!(repairs(&mut sim), (1, 0));
}

#[test]
fn no_damaged_picture_is_shown_under_heavy_loss_or_after_a_long_outage() {
    let link =
        Link { loss: 0.12, burst: 4.0, outage: Some(at(6.0)..at(10.0)), ..Link::new(60, 1500.0) };
    for seed in 1..=3 {
        let mut sim = Sim::new(link.clone(), h264(Size::new(160, 96)).max_kbps(400.0), seed);
        let flow = sim.run_to(17.0).flow();
        assert!(flow.receiver.shown.iter().all(|it| it.intact && it.psnr > 20.0), "{seed}");
        assert_within!(flow.score(11.0, 16.0).fps, 12.0..=30.0, seed);
    }
}

#[test]
fn the_thesiss_recovery_keeps_its_key_frames() {
    let mut setup = h264(Size::new(160, 96));
    setup.config.recovery = Recovery::KeyFrame;
    let mut sim =
        Sim::new(Link { outage: Some(at(9.9)..at(10.2)), ..Link::new(20, 2000.0) }, setup, 1);
    assert_eq!(repairs(sim.run_to(11.0)), (0, 1));
}
