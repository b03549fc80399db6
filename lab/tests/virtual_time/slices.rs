//! On a steady link, the first slices of an H.264 frame leave while the encoder works on the rest.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use nowcam_common::codec::VideoCodec::H264;
use nowcam_common::codec::{EncoderSettings, VideoFormat};
use nowcam_common::send::Slice;
use nowcam_common::send::planner::Plan;
use nowcam_common::units::{Size, Span};
use nowcam_lab::sim::{Clip, Link, Setup, Sim, at};
use nowcam_media::encode::{Encoder, SoftwareEncoder};
use nowcam_media::{Picture, unsliced};

use crate::assert_within;

/// It is the smallest that two threads work on, so that its slices come out of order.
const SIZE: Size = Size::new(576, 352);

fn setup(encoding_ms: i64) -> Setup {
    let setup = Setup::default().video(H264, SIZE, Some(Clip::made_up(SIZE)));
    Setup { encoding_time: Span::ms(encoding_ms), ..setup }
}

#[test]
fn most_of_the_encoding_time_is_hidden_behind_sending() {
    let [quick, slow] = [0, 9]
        .map(|ms| Sim::new(Link::new(25, 4000.0), setup(ms), 1).run_to(5.5).flow().score(3.0, 5.0));
    assert_within!(slow.delay_p50_ms - quick.delay_p50_ms, 0.5..4.5, (quick, slow));
    assert_within!(slow.psnr_db - quick.psnr_db, -0.3..0.3, (quick, slow));
}

/// The round trip is shorter than the encoding, so feedback on a frame comes before the frame has ended.
#[test]
fn every_picture_is_right_although_early_slices_are_lost() {
    let link = Link { loss: 0.05, burst: 2.0, ..Link::new(1, 4000.0) };
    let mut sim = Sim::new(link, setup(11), 1);
    let flow = sim.run_to(6.5).flow();
    let (score, shown) = (flow.score(2.0, 6.0), flow.shown(2.0, 6.0));
    assert_within!(score.fps, 29.0..=30.5, score);
    assert!(
        shown.iter().all(|it| it.intact && !it.key && it.psnr > score.psnr_db - 4.0),
        "{shown:?}"
    );
}

#[test]
fn a_frame_whose_encoder_never_ends_it_is_given_up_at_the_next_key_frame() {
    let mut sim = Sim::new(Link::new(25, 4000.0), setup(3), 1);
    let (now, data) = (at(2.02), [&[0, 0, 0, 1, 0x41][..], &[0x88; 3000]].concat());
    let outgoing = sim.run_to(2.02).flow().sender.outgoing().unwrap();
    outgoing.send_slice(now, 0, &Slice { captured: now, data });
    outgoing.videos[0].planner.keys.restart();
    let flow = sim.run_to(3.5).flow();
    let (score, shown) = (flow.score(2.01, 3.0), flow.shown(2.01, 3.0));
    assert!(shown[0].key && shown[1..].iter().all(|it| it.intact && !it.key), "{shown:?}");
    assert_within!(score.delay_p95_ms, ..100.0, score);
}

#[test]
fn no_slice_leaves_of_a_frame_that_is_too_large_so_that_it_can_be_encoded_again() {
    let settings = unsliced(VideoFormat::new(H264, SIZE, 30.0));
    let settings = EncoderSettings { repairs_by_reference: true, ..settings };
    let (given, clip) = (Arc::new(AtomicUsize::new(0)), Clip::made_up(SIZE));
    let counter = Arc::clone(&given);
    let mut encoder = SoftwareEncoder::new(settings)
        .unwrap()
        .giving_slices_to(move |it| _ = counter.fetch_add(it.data.len(), Relaxed));
    let mut encode = |number: i64, picture: &Arc<Picture>, plan: Plan| {
        let plan = Plan { slices: 8, ..plan };
        let frame = encoder.encode(picture, at(number as f64), plan).unwrap().unwrap().frame;
        (given.swap(0, Relaxed) as f64, frame.data.len() as f64)
    };
    let plan = Plan::new(SIZE, 8000.0, false);
    encode(0, clip.picture(0), plan.as_key_frame());
    let (early, whole) = (1..10).map(|it| encode(it, clip.picture(it), plan)).last().unwrap();
    assert_within!(early / whole, 0.4..0.95);
    // The size model cannot know of so low a limit, so each try is far over it.
    let (early, _) = encode(10, clip.picture(10), Plan { most_bytes: 100.0, ..plan });
    assert_eq!(early, 0.0);
}
