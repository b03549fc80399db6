//! What H.264 gains from a viewer that decodes only whole frames: a fitted filter, and full packets.

use nowcam_common::codec::VideoCodec::{H264, Mpeg4};
use nowcam_common::codec::{EncoderSettings, VideoFormat};
use nowcam_common::units::Size;
use nowcam_lab::links;
use nowcam_lab::sim::{Clip, Setup, Sound, at, psnr};
use nowcam_media::{VideoDecoder, VideoEncoder, unsliced};

use crate::{assert_within, data};

/// The same frames are decoded with the filter and without it. A large picture has slices for several cores.
#[test]
fn the_fitted_filter_brings_each_picture_closer_to_its_source() {
    for size in [Size::new(160, 96), Size::new(650, 366)] {
        let (clip, settings) = (Clip::made_up(size), unsliced(VideoFormat::new(H264, size, 30.0)));
        let settings = EncoderSettings { repairs_by_reference: true, ..settings };
        let mut encoder = VideoEncoder::new(settings).unwrap();
        let mut decoders = [VideoDecoder::new, VideoDecoder::filtering].map(|it| it(H264).unwrap());
        for number in 0..10 {
            let source = clip.picture(number);
            let frame = encoder.encode(source, at(number as f64), 12.0, false).unwrap();
            let [plain, filtered] =
                decoders.each_mut().map(|it| psnr(source, &it.decode_frame(&frame).unwrap()[0].1));
            assert_within!(filtered - plain, 0.1..3.0, (size, number));
        }
    }
}

/// The filter is 0.3 dB of this gain, so the test also shows that its weights reach the viewer.
#[test]
#[ignore = "needs NOWCAM_DATA"]
fn on_a_mobile_link_it_has_less_delay_and_a_better_picture_than_mpeg4() {
    let size = Size::new(640, 360);
    let clip = Clip::load(&data("clips/foreman.264"), size).unwrap();
    let [mpeg4, h264] = [Mpeg4, H264].map(|codec| {
        let setup = Setup::default().video(codec, size, Some(clip.clone()));
        let link = links::named("lte", &data("traces")).unwrap();
        links::run(link, setup.with_sound(Sound::Speech), 1).0
    });
    assert_within!(h264.delay_p95_ms / mpeg4.delay_p95_ms, ..0.98, (h264, mpeg4));
    assert_within!(h264.psnr_db - mpeg4.psnr_db, 0.7.., (h264, mpeg4));
    assert_within!(h264.psnr_p5_db - mpeg4.psnr_p5_db, 0.7.., (h264, mpeg4));
}
