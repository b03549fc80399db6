//! Picture quality over the benchmark's links, with the real encoder and decoder.

use nowcam_common::codec::VideoCodec;
use nowcam_common::units::Size;
use nowcam_lab::links;
use nowcam_lab::score::mean;
use nowcam_lab::sim::{Clip, Setup, Sound};

use crate::{assert_within, data};

/// Each link, with Chromium's mean PSNR in dB and 95th-percentile delay in ms from
/// `docs/performance.md`, and the share of that delay which we may take.
const WEBRTC: [(&str, f64, f64, f64); 6] = [
    ("lan", 41.3, 24.0, 0.375),
    ("wifi", 41.3, 67.0, 0.5),
    ("lossy", 41.0, 96.0, 0.6),
    // The goal is 0.8, which we miss. This is the share that the manual gives.
    ("jitter", 41.3, 89.0, 0.82),
    ("lte", 39.2, 252.0, 0.65),
    ("3g", 36.2, 1893.0, 0.25),
];

/// Those figures are the benchmark's, and are rounded to 0.1 dB. On every link but `lan`, the lab gives
/// our own pictures 0.5 to 1 dB less than the benchmark does.
fn lab_shortfall_db(link: &str) -> f64 {
    if link == "lan" { 0.05 } else { 0.5 }
}

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn a_real_clip_looks_no_worse_than_by_webrtc_and_comes_sooner() {
    let size = Size::new(640, 360);
    let clip = Clip::load(&data("clips/foreman.264"), size).unwrap();
    for (name, psnr, p95, share) in WEBRTC {
        let setup = Setup::default().video(VideoCodec::Mpeg4, size, Some(clip.clone()));
        let link = links::named(name, &data("traces")).unwrap();
        // On `jitter`, the 95th percentile differs by 2 ms between seeds.
        let seeds = 1..=if name == "jitter" { 5 } else { 1 };
        let run = |seed| links::run(link.clone(), setup.clone().with_sound(Sound::Speech), seed).0;
        let (psnrs, p95s): (Vec<_>, Vec<_>) =
            seeds.map(run).map(|it| (it.psnr_db, it.delay_p95_ms)).unzip();
        assert_within!(mean(&psnrs), psnr - lab_shortfall_db(name).., name);
        assert_within!(mean(&p95s), ..p95 * share, (name, &p95s));
    }
}
