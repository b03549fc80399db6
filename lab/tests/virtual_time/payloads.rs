//! One harness packetizes, drops and depacketizes every video format.

use nowcam_common::codec::{EncoderSettings, VideoCodec, VideoFormat};
use nowcam_common::payload::{self, Depacketizer, VideoPayload};
use nowcam_common::units::{Size, Time};
use nowcam_lab::sim::Clip;
use nowcam_media::{Picture, VideoDecoder, VideoEncoder, unsliced};

use crate::assert_within;

const SIZE: Size = Size::new(320, 240);
const LIMIT: usize = 600;

/// Sends six frames, of which the first and the fourth are key frames, and loses one packet of
/// frame `victim`. Returns that frame's picture, and how many packets it had.
fn picture(
    codec: VideoCodec,
    sliced: bool,
    victim: usize,
    lost: Option<usize>,
) -> (Picture, usize) {
    let (format, slice_bytes) = (VideoFormat::new(codec, SIZE, 30.0), sliced.then_some(LIMIT));
    let mut encoder =
        VideoEncoder::new(EncoderSettings { slice_bytes, ..unsliced(format) }).unwrap();
    let (clip, mut decoder) = (Clip::made_up(SIZE), VideoDecoder::new(codec).unwrap());
    let mut depacketizer = Depacketizer::new(VideoPayload::Standard(codec));
    let send = |number: usize| {
        let frame = encoder
            .encode(clip.picture(number as i64), Time::ZERO, 3.0, number.is_multiple_of(3))
            .unwrap();
        assert_eq!(payload::is_key(codec, &frame.data), number.is_multiple_of(3));
        assert_eq!(
            payload::headers(codec, &frame.data).is_empty(),
            !frame.key || codec == VideoCodec::H263
        );
        let payloads = payload::packetize(codec, &frame.data, LIMIT);
        assert!(payloads.iter().all(|payload| payload.len() <= LIMIT));
        let came = |(index, payload)| {
            Some(Vec::as_slice(payload)).filter(|_| (number, Some(index)) != (victim, lost))
        };
        let data = depacketizer
            .join(&payloads.iter().enumerate().map(came).collect::<Vec<_>>(), frame.key);
        (decoder.decode(&data, Time::ZERO).unwrap().pop().unwrap().1, payloads.len())
    };
    (0..=victim).map(send).reduce(|_, last| last).unwrap()
}

fn share_that_differs(a: &Picture, b: &Picture) -> f64 {
    a.luma().iter().zip(b.luma()).filter(|(a, b)| a.abs_diff(**b) > 3).count() as f64
        / SIZE.pixels() as f64
}

#[test]
fn a_frame_too_large_for_a_packet_is_split_and_joined() {
    for codec in [VideoCodec::Mpeg4, VideoCodec::H263, VideoCodec::H264] {
        let (picture, packets) = picture(codec, false, 2, None);
        assert!(packets > 2);
        assert_within!(
            share_that_differs(&picture, Clip::made_up(SIZE).picture(2)),
            0.0..0.35,
            codec
        );
    }
}

#[test]
fn any_lost_packet_spoils_little_more_than_its_own_part_of_the_picture() {
    for codec in [VideoCodec::Mpeg4, VideoCodec::H263, VideoCodec::H264] {
        for victim in [3, 5] {
            let (whole, packets) = picture(codec, true, victim, None);
            for lost in [0, 1, packets / 2, packets - 1] {
                let spoiled =
                    share_that_differs(&whole, &picture(codec, true, victim, Some(lost)).0);
                assert_within!(spoiled * packets as f64, 0.0..2.5, (codec, victim, lost, packets));
            }
        }
    }
}
