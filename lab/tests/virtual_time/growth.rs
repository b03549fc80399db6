//! A later sender may use extensions, payload types and streams that this receiver does not know.

use nowcam_common::codec::{Recovery, VideoCodec, VideoFormat};
use nowcam_common::playout::Mode;
use nowcam_common::receive::{Config, Event, IncomingTracks};
use nowcam_common::repair::Parity;
use nowcam_common::rtcp::{self, Description, Message};
use nowcam_common::rtp::{self, FrameTag, Packet};
use nowcam_common::units::{Size, Span, Time};

const VIDEO: u32 = 10;
const REPAIR: u32 = 12;

fn session() -> IncomingTracks {
    let description = Description {
        is_bonded: false,
        lists_cameras: false,
        repairs_by_reference: false,
        video: Some(VideoFormat::new(VideoCodec::Mpeg4, Size::new(64, 48), 30.0)),
        audio: None,
        video_ssrc: VIDEO,
        audio_ssrc: 11,
        recovery: Recovery::Auto,
        wants_arrivals: true,
        wants_frequent_reports: false,
        key_number: None,
        rtt: Span::ZERO,
        min_rtt: Span::ZERO,
        capacity: None,
    };
    let mut session = IncomingTracks::new(Config::new(1, Mode::Auto, 1200, None));
    session.receive(Time::ZERO, None, &rtcp::write(VIDEO, &[Message::Description(description)]));
    session
}

fn payload(index: u16) -> Vec<u8> {
    [&[0, 0, 1, 0xb6][..], &[index as u8 + 1; 40]].concat()
}

/// A packet of a key frame of three, with an extension of id 9 before ours.
fn extended(payload_type: u8, ssrc: u32, index: u16, payload: Vec<u8>) -> Vec<u8> {
    let tag = Some(FrameTag { key_number: 1, key: true, index });
    let (sequence, marker) = (index, index == 2);
    let packet = Packet { payload_type, ssrc, sequence, marker, tag, payload, ..Packet::default() };
    let mut bytes = packet.to_bytes();
    bytes[15] += 1;
    bytes.splice(16..16, [9 << 4 | 2, 7, 7, 7]);
    bytes
}

fn frames(session: &mut IncomingTracks) -> Vec<Vec<u8>> {
    let data = |event| if let Event::Frame(it) = event { Some(it.frame.data) } else { None };
    std::iter::from_fn(|| session.poll_event(Time::ZERO)).filter_map(data).collect()
}

#[test]
fn parity_rebuilds_a_packet_from_others_that_have_an_unknown_extension() {
    let sent =
        [0, 1, 2].map(|index| extended(rtp::VIDEO_PAYLOAD_TYPE, VIDEO, index, payload(index)));
    let parity = Packet {
        payload_type: rtp::PARITY_PAYLOAD_TYPE,
        ssrc: REPAIR,
        payload: Parity::protect(0, &sent, 1)[0].to_payload(),
        ..Packet::default()
    };
    let resent = [vec![0, 2], payload(2)].concat();
    let resent = extended(rtp::RETRANSMISSION_PAYLOAD_TYPE, REPAIR, 2, resent);
    let mut session = session();
    for packet in [&sent[0], &parity.to_bytes(), &resent] {
        session.receive(Time::ZERO, None, packet);
    }
    assert_eq!(frames(&mut session), [[0, 1, 2].map(payload).concat()]);
}

#[test]
fn an_unknown_stream_reaches_neither_the_picture_nor_the_feedback() {
    let mut session = session();
    for (ssrc, payload_type) in (20..).zip(96..=101) {
        session.receive(Time::ZERO, None, &extended(payload_type, ssrc, 1, vec![0, 1, 9, 9]));
    }
    for index in 0..3 {
        let packet = extended(rtp::VIDEO_PAYLOAD_TYPE, VIDEO, index, payload(index));
        session.receive(Time::ZERO, None, &packet);
    }
    assert_eq!(frames(&mut session), [[0, 1, 2].map(payload).concat()]);
    let (_, feedback) = session.poll_rtcp(Time::ZERO).unwrap();
    let [Message::Arrivals(arrivals)] = &rtcp::parse(&feedback)[..] else { panic!("no arrivals") };
    assert_eq!(arrivals.streams.iter().map(|stream| stream.ssrc).collect::<Vec<_>>(), [VIDEO]);
}
