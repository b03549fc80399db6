//! The codecs, which `scripts/test-ffmpeg` also runs against other versions of FFmpeg.

use std::f32::consts::TAU;
use std::process::Command;
use std::sync::Arc;

use nowcam_common::codec::{AudioCodec, EncoderSettings, SOUND_RATE, VideoCodec, VideoFormat};
use nowcam_common::send::planner::{Effort, Search};
use nowcam_common::units::{Bitrate, Size, Time};
use nowcam_media::capture::{Capture, FileSource, Source};
use nowcam_media::{AudioDecoder, AudioEncoder, Picture, VideoDecoder, VideoEncoder, unsliced};

const SIZE: Size = Size::new(320, 240);

/// A textured scene that pans by a fraction of a pixel, and zooms.
fn picture(frame: usize) -> Arc<Picture> {
    let (mut picture, time) = (Picture::black(SIZE), frame as f32);
    for (index, luma) in picture.planes_mut()[0].0.iter_mut().enumerate() {
        let x = (index % SIZE.width) as f32 * (1.0 + time / 300.0) + time * 1.3;
        let y = (index / SIZE.width) as f32 + time * 0.4;
        *luma = (120.0
            + 50.0 * (x / 5.0 + (y / 7.0).sin() * 2.0).sin()
            + 30.0 * (x * y / 500.0).cos()) as u8;
    }
    Arc::new(picture)
}

/// The mean bytes and PSNR of 30 frames. The effort's search begins after the first.
fn encode(codec: VideoCodec, effort: Effort, quantizer: f64) -> (f64, f64) {
    let mut encoder = VideoEncoder::with_effort(settings(codec), effort).unwrap();
    let mut decoder = VideoDecoder::new(codec).unwrap();
    let (mut bytes, mut squares) = (0, 0);
    for number in 0..30 {
        encoder.set_search(if number > 0 { effort.search } else { Search::Usual }, 1);
        let (source, key) = (picture(number), number % 20 == 0);
        let frame = encoder.encode(&source, Time::ZERO, quantizer, key).unwrap();
        let decoded = decoder.decode(&frame.data, Time::ZERO).unwrap();
        assert_eq!((frame.key, decoded.len()), (key, 1));
        bytes += frame.data.len();
        squares += source
            .luma()
            .iter()
            .zip(decoded[0].1.luma())
            .map(|(a, b)| usize::from(a.abs_diff(*b)).pow(2))
            .sum::<usize>();
    }
    (
        bytes as f64 / 30.0,
        10.0 * (255.0f64.powi(2) * 30.0 * SIZE.pixels() as f64 / squares as f64).log10(),
    )
}

fn settings(codec: VideoCodec) -> EncoderSettings {
    EncoderSettings { slice_bytes: Some(1100), ..unsliced(VideoFormat::new(codec, SIZE, 30.0)) }
}

#[test]
fn it_is_the_ffmpeg_that_was_asked_for() {
    let wanted = match std::env::var("NOWCAM_FFMPEG")
        .ok()
        .and_then(|it| it.split('.').next()?.parse::<u32>().ok())
    {
        Some(major) => major + 54..=major + 54,
        None => 58..=u32::MAX,
    };
    assert!(wanted.contains(&(ffmpeg_next::codec::version() >> 16)));
}

#[test]
fn each_video_codec_gives_its_frame_at_once_and_obeys_the_quantizer() {
    for codec in [VideoCodec::Mpeg4, VideoCodec::H263, VideoCodec::H264] {
        for light in [false, true] {
            let [fine, coarse] =
                [3.0, 12.0].map(|it| encode(codec, Effort { light, ..Effort::default() }, it));
            assert!(
                fine.0 > coarse.0 * 2.0 && fine.1 > 36.0 && coarse.1 > 28.0,
                "{codec}: {fine:?} {coarse:?}"
            );
        }
    }
}

#[test]
fn more_effort_never_makes_the_picture_worse() {
    // A picture gains about 6 dB from twice the bytes.
    let worth = |codec, trellis, search| {
        let (bytes, psnr) = encode(codec, Effort { trellis, search, light: false }, 5.0);
        psnr - 6.0 * bytes.log2()
    };
    for codec in [VideoCodec::Mpeg4, VideoCodec::H263] {
        let usual = worth(codec, false, Search::Usual);
        let gains = [false, true].map(|trellis| worth(codec, trellis, Search::Thorough) - usual);
        assert!(gains[0] >= 0.0 && gains[1] > 0.2, "{codec}: {gains:?}");
    }
    // This pattern moves as a whole, so the usual search's smaller blocks gain nothing on it.
    let [quick, usual, thorough] = [Search::Quick, Search::Usual, Search::Thorough]
        .map(|search| worth(VideoCodec::H264, false, search));
    assert!(quick != usual && thorough > quick.max(usual) + 0.3, "{quick} {usual} {thorough}");
}

#[test]
fn each_sound_codec_carries_a_tone() {
    for codec in [AudioCodec::Aac, AudioCodec::Opus, AudioCodec::Gsm, AudioCodec::G723] {
        let mut encoder = match AudioEncoder::new(codec, Bitrate::kbps(48.0)) {
            // Other builds of FFmpeg lack these two libraries.
            Err(nowcam_media::Error::MissingCodec(name))
                if name.starts_with("lib") && std::env::var_os("NOWCAM_FFMPEG").is_some() =>
            {
                continue;
            }
            encoder => encoder.unwrap(),
        };
        let (mut decoder, rate) =
            (AudioDecoder::new(encoder.format()).unwrap(), encoder.format().rate);
        let wave = |index: usize, rate: u32| TAU * 440.0 * index as f32 / rate as f32;
        let tone: Vec<_> = (0..rate as usize).map(|index| 0.3 * wave(index, rate).sin()).collect();
        let blocks: Vec<_> = tone
            .chunks_exact(encoder.frame_samples())
            .flat_map(|it| encoder.encode(it).unwrap())
            .collect();
        let heard: Vec<_> = blocks.iter().flat_map(|block| decoder.decode(&block.data)).collect();
        let part = |phase: fn(f32) -> f32| {
            (12_000..36_000).map(|at| heard[at] * phase(wave(at, SOUND_RATE))).sum::<f32>()
        };
        let amplitude = part(f32::sin).hypot(part(f32::cos)) / 12_000.0;
        assert!((0.2..0.36).contains(&amplitude), "{codec}: {amplitude}");
    }
}

#[test]
fn a_files_sound_is_heard_whatever_its_channels() {
    let folder = tempfile::tempdir().unwrap();
    for channels in [1, 2, 6, 12] {
        let (path, tone) = (
            folder.path().join(format!("{channels}.wav")),
            vec!["0.3*sin(2765*t)"; channels].join("|"),
        );
        let arguments =
            format!("-v error -f lavfi -i aevalsrc={tone}:s=44100:d=1 {}", path.display());
        assert!(Command::new("ffmpeg").args(arguments.split(' ')).status().unwrap().success());
        let (mut source, mut heard) = (FileSource::sound(&path, false).unwrap(), Vec::new());
        while let Capture::Got(_, samples) = source.next().unwrap() {
            heard.extend(samples);
        }
        let peak = heard[24_000..].iter().copied().fold(0.0, f32::max);
        assert!(
            (47_000..=48_000).contains(&heard.len()) && (0.25..0.35).contains(&peak),
            "{channels}: {peak}"
        );
    }
}
