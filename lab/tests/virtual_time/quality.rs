//! Picture quality over the benchmark's links, with the real encoder and decoder.

use nowcam_common::codec::VideoCodec;
use nowcam_common::units::Size;
use nowcam_lab::links;
use nowcam_lab::sim::{Clip, Setup, Sound};

use crate::{assert_within, data};

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn a_real_clip_keeps_its_quality_on_each_link() {
    let size = Size::new(640, 360);
    let clip = Clip::load(&data("clips/foreman.264"), size).unwrap();
    for (name, min_psnr, max_p95) in [
        ("lan", 40.5, 9.0),
        ("lossy", 40.5, 64.0),
        ("jitter", 40.5, 85.0),
        ("lte", 38.0, 165.0),
        ("3g", 35.3, 480.0),
    ] {
        let setup = Setup::default().video(VideoCodec::Mpeg4, size, Some(clip.clone()));
        let link = links::named(name, &data("traces")).unwrap();
        let (score, _) = links::run(link, setup.with_sound(Sound::Speech), 1);
        assert_within!(score.psnr_db, min_psnr.., name);
        assert_within!(score.delay_p95_ms, ..max_p95, name);
    }
}
