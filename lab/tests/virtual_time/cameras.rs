//! IP cameras that bend the rules of RTP.

use nowcam_common::codec::{EncoderSettings, VideoCodec, VideoFormat, VideoFrame};
use nowcam_common::playout::Mode;
use nowcam_common::playout::schedule::{Frame, Schedule};
use nowcam_common::receive::{Config, Event, IncomingTracks};
use nowcam_common::rtp::Packet;
use nowcam_common::transport::MediaKind;
use nowcam_common::units::{Size, Span, Time};
use nowcam_common::{payload, sdp};
use nowcam_lab::sim::{Clip, at};
use nowcam_media::{VideoEncoder, unsliced};

use crate::assert_within;

const FRAMES: usize = 120;
const CODECS: [(VideoCodec, &str); 3] =
    [(VideoCodec::H264, "H264"), (VideoCodec::Mpeg4, "MP4V-ES"), (VideoCodec::H263, "H263-1998")];

/// From the frame's number, the packet's index in it, and the number of its packets.
type Habit<T> = fn(usize, usize, usize) -> T;

const RIGHT_MARKER: Habit<bool> = |_, index, count| index + 1 == count;
const RIGHT_TIMESTAMP: Habit<i64> = |frame, _, _| 3000 * frame as i64;

/// Each frame's payloads. The headers of a key frame have packets of their own.
fn film(codec: VideoCodec, key_interval: usize) -> Vec<Vec<Vec<u8>>> {
    let format = VideoFormat::new(codec, Size::new(160, 120), 30.0);
    let settings = EncoderSettings { slice_bytes: Some(500), ..unsliced(format) };
    let (mut encoder, clip) = (VideoEncoder::new(settings).unwrap(), Clip::made_up(format.size));
    let payloads = |number: usize| {
        let key = number.is_multiple_of(key_interval);
        let data = encoder.encode(clip.picture(number as i64), Time::ZERO, 2.0, key).unwrap().data;
        let (headers, picture) = data.split_at(payload::headers(codec, &data).len());
        [headers, picture].map(|part| payload::packetize(codec, part, 400)).concat()
    };
    (0..FRAMES).map(payloads).collect()
}

fn session(sdp: &str) -> IncomingTracks {
    IncomingTracks::new(Config::new(1, Mode::Auto, 1200, sdp::parse(sdp).ok()))
}

/// Returns the frames that come out, and the count of key-frame requests.
fn watch(
    name: &str,
    film: &[Vec<Vec<u8>>],
    (marker, timestamp): (Habit<bool>, Habit<i64>),
    lost: Option<usize>,
) -> (Vec<Frame>, u64) {
    let mut session = session(&format!("m=video 2 RTP/AVP 96\na=rtpmap:96 {name}/90000"));
    let (mut frames, mut sequence) = (Vec::new(), 65_000u16);
    for number in 0..FRAMES + 70 {
        let (now, payloads) = (at(number as f64 / 30.0), film.get(number).map_or(&[][..], |it| it));
        for (index, payload) in payloads.iter().enumerate() {
            sequence = sequence.wrapping_add(1);
            let packet = Packet {
                payload_type: 96,
                marker: marker(number, index, payloads.len()),
                timestamp: timestamp(number, index, payloads.len()) as u32,
                sequence,
                payload: payload.clone(),
                ..Packet::default()
            };
            if lost != Some(number) {
                session.receive(now, Some(MediaKind::Video), &packet.to_bytes());
            }
        }
        while let Some(event) = session.poll_event(now) {
            frames.extend(if let Event::Frame(frame) = event { Some(frame) } else { None });
        }
        while session.poll_rtcp(now).is_some() {}
    }
    (frames, session.status().key_frame_requests)
}

#[test]
fn wrong_markers_and_timestamps_give_the_same_frames_over_the_same_time() {
    let markers: [Habit<bool>; 4] = [
        RIGHT_MARKER,
        |_, _, _| false,
        |_, _, _| true,
        |frame, index, count| frame % 30 == 0 && index == 0 || index + 1 == count,
    ];
    let timestamps: [Habit<i64>; 6] = [
        RIGHT_TIMESTAMP,
        |_, _, _| 7,
        |frame, _, _| -3000 * frame as i64,
        |frame, _, _| 33 * frame as i64,
        |frame, _, _| 33_333 * frame as i64,
        |frame, _, _| 3000 * frame as i64 + if frame < 50 { 0 } else { 1 << 30 },
    ];
    for (codec, name) in CODECS {
        // H.263 has no headers of its own, so a stray marker on a key frame's first packet would fall
        // inside its picture. That costs one frame, before markers are no longer believed.
        let (film, habits) = (film(codec, 30), if codec == VideoCodec::H263 { 3 } else { 4 });
        let data = |frames: &[Frame]| -> Vec<_> {
            frames.iter().map(|it| (it.intact, it.frame.key, it.frame.data.clone())).collect()
        };
        let right = data(&watch(name, &film, (RIGHT_MARKER, RIGHT_TIMESTAMP), None).0);
        assert!(right.len() == FRAMES && right.iter().all(|(intact, ..)| *intact), "{codec}");
        for (m, t) in (0..habits).flat_map(|m| (0..timestamps.len()).map(move |t| (m, t))) {
            let (frames, _) = watch(name, &film, (markers[m], timestamps[t]), None);
            assert!(data(&frames) == right, "{codec} {m} {t}: {} frames", frames.len());
            let length = frames[FRAMES - 1].frame.captured - frames[0].frame.captured;
            assert_within!(length.as_secs(), 3.9..4.05, (codec, m, t));
        }
    }
}

#[test]
fn a_frame_with_a_right_marker_does_not_wait_for_the_next() {
    for (codec, name) in CODECS {
        let (frames, _) = watch(name, &film(codec, 30), (RIGHT_MARKER, RIGHT_TIMESTAMP), None);
        let waited = |it: &Frame| (it.assembled - it.frame.captured).abs() > Span::ms(1);
        assert!(!frames[4..].iter().any(waited), "{codec}");
    }
}

#[test]
fn a_camera_that_ignores_requests_is_asked_less_and_less_often() {
    let film = film(VideoCodec::H264, FRAMES);
    assert_within!(watch("H264", &film, (RIGHT_MARKER, RIGHT_TIMESTAMP), Some(10)).1, 4..8);
}

#[test]
fn a_recovery_point_starts_the_picture_where_there_are_no_key_frames() {
    let mut film = film(VideoCodec::H264, FRAMES).split_off(5);
    // An SEI with a message of type 1, and then the recovery point.
    film[10].insert(0, vec![6, 1, 2, 9, 9, 6, 1, 0xc4, 0x80]);
    assert_eq!(
        watch("H264", &film, (RIGHT_MARKER, RIGHT_TIMESTAMP), None).0.len(),
        film.len() - 10
    );
}

#[test]
fn sound_with_wrong_timestamps_runs_on_without_a_break() {
    for step in [0u32, 20, 1800] {
        let (mut session, mut places) = (session("m=audio 4 RTP/AVP 0"), Vec::new());
        for sequence in 0..250u16 {
            let (timestamp, payload) = (step * u32::from(sequence), vec![0; 160]);
            let packet = Packet { sequence, timestamp, payload, ..Packet::default() };
            let now = at(f64::from(sequence) * 0.02 + f64::from(sequence % 3) * 0.004);
            session.receive(now, Some(MediaKind::Audio), &packet.to_bytes());
            while let Some(event) = session.poll_event(now) {
                places.extend(if let Event::Sound(it) = event { Some(it.place) } else { None });
            }
        }
        assert!(places[70..].windows(2).all(|it| it[1] - it[0] == Span::ms(20)), "{step}");
        assert_within!((places[249] - places[0]).as_secs(), 4.75..5.2, step);
    }
}

#[test]
fn b_frames_are_decoded_one_at_a_time_and_each_picture_is_ready_when_due() {
    let (mut schedule, offset) = (Schedule::default(), Span::ms(300));
    let order = [0, 4, 2, 1, 3, 8, 6, 5, 7, 12, 10, 9, 11].map(|n| Time::ZERO + Span::ms(40 * n));
    for captured in order {
        let frame = VideoFrame::new(captured, false, vec![0]);
        schedule.push(Frame {
            track: 0,
            frame,
            intact: true,
            is_always_intact: false,
            assembled: Time::ZERO,
        });
    }
    // The decoder holds two pictures back.
    let (mut held, mut leads) = (Vec::new(), Vec::new());
    for now in (0..800).map(|ms| Time::ZERO + Span::ms(ms)) {
        while let Some(Frame { frame, .. }) = schedule.pop(now, Some(offset)) {
            held.push(frame.captured);
            held.sort();
            let given = (held.len() > 2).then(|| held.remove(0));
            schedule.on_decoded(frame.captured, given);
            leads.extend(given.map(|captured| (captured + offset - now).as_ms()));
        }
    }
    assert_eq!(leads, [15.0; 11]);
}
