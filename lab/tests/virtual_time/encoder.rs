//! The real encoders follow the rate that they are given.

use nowcam_common::codec::{Recovery, VideoCodec, VideoFormat};
use nowcam_common::send::planner::{Budget, Plan};
use nowcam_common::transport::congestion::RateControl;
use nowcam_common::units::{Bitrate, Size, Time};
use nowcam_lab::links;
use nowcam_lab::score::mean;
use nowcam_lab::sim::{Clip, Link, Setup, Sim, at, psnr};
use nowcam_media::encode::{Encoder, SoftwareEncoder};
use nowcam_media::{VideoDecoder, VideoEncoder, unsliced};

use crate::{assert_within, data};

const CODECS: [VideoCodec; 3] = [VideoCodec::Mpeg4, VideoCodec::H263, VideoCodec::H264];

fn assert_holds_its_rate(clip: &Clip, size: Size, rates: [f64; 2], name: &str) {
    for codec in CODECS {
        let setup = Setup::default()
            .video(codec, size, Some(clip.clone()))
            .modes(RateControl::Fixed, Recovery::None);
        for kbps in rates {
            let mut sim = Sim::new(Link::new(1, 100_000.0), setup.clone().max_kbps(kbps), 1);
            let frames = &sim.run_to(13.0).flow().sender.frames;
            assert_within!(frames.len(), 388..=390, (name, codec, kbps));
            for two_seconds in frames.windows(60) {
                let sent =
                    two_seconds.iter().map(|frame| frame.1 as f64 * 8.0 / 2000.0).sum::<f64>();
                assert_within!(sent / kbps, 0.9..1.1, (name, codec, kbps, two_seconds[0].0));
            }
        }
    }
}

fn assert_follows_changes(clip: &Clip, size: Size, rates: [f64; 2], name: &str) {
    for codec in CODECS {
        let config = Setup::default().video(codec, size, None).config;
        let mut encoder = SoftwareEncoder::new(config.encoder_settings().unwrap()).unwrap();
        let mut budget = Budget::new(30.0);
        let share_of_target = |number: i64| {
            let rate = Bitrate::kbps(rates[number as usize / 80 % 2]);
            let (captured, gap) = (at(number as f64 / 30.0), budget.interval());
            let Some(bytes) = budget.bytes(captured, gap, rate) else { return 0.0 };
            let plan = Plan::new(size, bytes, number == 0);
            let encoded = encoder.encode(clip.picture(number), captured, plan).unwrap().unwrap();
            budget.spend(encoded.frame.data.len() as f64, rate);
            encoded.frame.data.len() as f64 / rate.bytes_in(gap)
        };
        let shares: Vec<f64> = (0..480).map(share_of_target).collect();
        for stretch in shares.chunks(80).skip(1) {
            // One step of a fine whole-numbered quantizer is a third.
            assert_within!(mean(&stretch[2..6]), 0.6..1.4, (name, codec));
            for two_seconds in stretch[2..].windows(60) {
                assert_within!(mean(two_seconds), 0.9..1.1, (name, codec));
            }
        }
    }
}

#[test]
fn a_made_up_scene_is_within_a_tenth_over_any_two_seconds_and_follows_a_change() {
    let size = Size::new(320, 240);
    assert_holds_its_rate(&Clip::made_up(size), size, [300.0, 800.0], "made up");
    assert_follows_changes(&Clip::made_up(size), size, [300.0, 800.0], "made up");
}

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn deblocking_brings_every_real_clip_nearer_to_its_source() {
    on_real_clips(|clip, size, _, name| {
        for (codec, quantizer) in
            [(VideoCodec::Mpeg4, 3.0), (VideoCodec::Mpeg4, 20.0), (VideoCodec::H263, 6.0)]
        {
            let mut encoder =
                VideoEncoder::new(unsliced(VideoFormat::new(codec, size, 30.0))).unwrap();
            let mut decoders =
                [VideoDecoder::new(codec).unwrap(), VideoDecoder::filtering(codec).unwrap()];
            let gain = |number| {
                let frame = encoder
                    .encode(clip.picture(number), Time::ZERO, quantizer, number == 0)
                    .unwrap();
                let [plain, smooth] = decoders.each_mut().map(|decoder| {
                    psnr(
                        clip.picture(number),
                        &decoder.decode(&frame.data, Time::ZERO).unwrap()[0].1,
                    )
                });
                smooth - plain
            };
            assert_within!(
                mean(&(0..40).map(gain).collect::<Vec<_>>()),
                0.15..1.2,
                (name, codec, quantizer)
            );
        }
    });
}

fn on_real_clips(check: fn(&Clip, Size, [f64; 2], &str)) {
    let size = Size::new(640, 360);
    for (name, rates) in [
        ("foreman.264", [450.0, 1400.0]),
        ("meeting.mp4", [450.0, 700.0]),
        ("driving.mp4", [350.0, 1100.0]),
    ] {
        check(&Clip::load(&data("clips").join(name), size).unwrap(), size, rates, name);
    }
}

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn the_real_clips_are_within_a_tenth_over_any_two_seconds() {
    on_real_clips(assert_holds_its_rate);
}

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn the_real_clips_follow_a_change_in_three_frames() {
    on_real_clips(assert_follows_changes);
}

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn gstreamers_encoders_hold_the_delay_though_they_follow_a_rate_loosely() {
    let size = Size::new(640, 360);
    let clip = Clip::load(&data("clips/foreman.264"), size).unwrap();
    for name in ["lossy", "steps"] {
        let score = |element: Option<&str>| {
            let setup = Setup { element: element.map(String::from), ..Setup::default() };
            let setup = setup.video(VideoCodec::H264, size, Some(clip.clone()));
            links::run(links::named(name, "".as_ref()).unwrap(), setup, 1).0
        };
        let ours = score(None);
        for element in ["x264enc", "openh264enc"] {
            let theirs = score(Some(element));
            assert_within!(theirs.delay_p95_ms / ours.delay_p95_ms, 0.6..1.5, (name, element));
            assert_within!(theirs.fps, 27.0..30.1, (name, element));
            // Up to 0.5 dB of the difference is our fitted filter, which an element cannot have.
            assert_within!(theirs.psnr_db - ours.psnr_db, -3.0..2.0, (name, element));
        }
    }
}
