//! The entry points for the fuzzers and the seeded property tests. Each must take any bytes without
//! a panic, a hang or unbounded memory growth.

mod meeting;

pub use meeting::{paths, relay, web};

use nowcam_common::codec::{AudioCodec, Recovery, VideoCodec};
use nowcam_common::connection::Connection;
use nowcam_common::control::ControlSetting;
use nowcam_common::data::{
    self, DEFAULT_EXPIRY, Ledger, MAX_MESSAGE_BYTES, MAX_RELIABLE_BYTES, Message,
};
use nowcam_common::encoders::Output;
use nowcam_common::hub::{self, Room, Slots};
use nowcam_common::limits::MAX_BUFFERED_PACKETS;
use nowcam_common::payload::audio::{self, AacFraming};
use nowcam_common::payload::{self, Depacketizer, VideoPayload};
use nowcam_common::playout::Mode;
use nowcam_common::playout::schedule::Schedule;
use nowcam_common::playout::sound::Player;
use nowcam_common::receive::{self as receiver, Event};
use nowcam_common::repair::{Parity, original_of};
use nowcam_common::request::{Reply, Request};
use nowcam_common::secure::{Capabilities, Identity, PeerId, Rights};
use nowcam_common::transport::MediaKind;
use nowcam_common::transport::congestion::RateControl;
use nowcam_common::units::{Bitrate, Size, Span, Time};
use nowcam_common::viewers::{FromViewer, Robot, Task, Viewers};
use nowcam_common::{rtcp, rtp, sdp, telemetry, text};
use nowcam_media::capture::{Capture, Source, Survey, Url, Y4m};
use nowcam_net::HostPort;
use nowcam_net::key_file;
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::sim::hub::identity;
use crate::sim::{Encoder, PLAYER_RATE, Setup, Sound, ToneDecoder};
use crate::{capacity_trace, delay_trace};

const VIDEO_CODECS: [VideoCodec; 3] = [VideoCodec::Mpeg4, VideoCodec::H263, VideoCodec::H264];
const PLAIN_STREAMS: [&str; 3] = [
    "m=video 2 RTP/AVP 96\na=rtpmap:96 MP4V-ES/90000\nm=audio 4 RTP/AVP 97\na=rtpmap:97 opus/48000/2",
    "m=video 2 RTP/AVP 96\na=rtpmap:96 H264/90000\nm=audio 4 RTP/AVP 4",
    "m=video 2 RTP/AVP 34\nm=audio 4 RTP/AVP 8",
];

/// Packs packets into one input for [`receiver`], [`sender`] or [`payloads`], after its mode byte.
pub fn pack(mode: u8, packets: &[Vec<u8>]) -> Vec<u8> {
    let record =
        |packet: &Vec<u8>| [&(packet.len() as u16).to_be_bytes()[..], &[20], packet].concat();
    [vec![mode], packets.iter().flat_map(record).collect()].concat()
}

/// Fuzzes the parsers of RTP, RTCP, retransmission and forward error correction (FEC) packets, and of requests and replies.
pub fn packets(input: &[u8]) {
    if let Some(packet) = rtp::Packet::parse(input) {
        assert_eq!(rtp::Packet::parse(&packet.to_bytes()), Some(packet));
    }
    rtcp::parse(input);
    Request::parse(input).map(|it| it.check());
    for control in Reply::parse(input).into_iter().flat_map(|it| it.controls) {
        drop((control.stepped(true), control.stepped(false), control.to_string()));
    }
    original_of(input, 1);
    Parity::recover(Parity::parse(input).as_slice(), &[(0, input.into())]);
}

/// Fuzzes every RTP payload format.
pub fn payloads(input: &[u8]) {
    let mut gaps = payload::GapFiller::default();
    for (_, unit) in unpack(input).1 {
        assert!(gaps.before(&[&[0, 0, 1], unit].concat()).len() < 32);
    }
    let pieces: Vec<_> =
        unpack(input).1.map(|(_, piece)| Some(piece).filter(|piece| !piece.is_empty())).collect();
    for format in
        VIDEO_CODECS.map(VideoPayload::Standard).into_iter().chain([VideoPayload::Rfc2190])
    {
        let mut depacketizer = Depacketizer::new(format);
        for frame in pieces.chunks(3) {
            let data = depacketizer.join(frame, frame.len() == 1);
            frame.iter().flatten().for_each(|payload| _ = format.part(payload));
            payload::is_key(format.codec(), &data);
            payload::starts_refresh(format.codec(), &data);
            payload::headers(format.codec(), &data);
            // Each start code may grow by a byte.
            assert!(payload::in_order(&data).len() <= data.len() * 5 / 4);
            assert!(
                payload::packetize(format.codec(), &data, 50)
                    .iter()
                    .all(|payload| payload.len() <= 50)
            );
        }
    }
    for codec in [AudioCodec::Aac, AudioCodec::Gsm, AudioCodec::G723] {
        for framing in [AacFraming::HBR, AacFraming::Latm] {
            assert!(audio::frames(codec, framing, input).concat().len() <= input.len());
        }
    }
    audio::latm_format(input).or(audio::aac_format(input));
}

/// Fuzzes the parsers of key files, a hub's links, SDP, traces, Y4M, MCAP, telemetry and command-line values.
pub fn files(input: &[u8]) {
    drop(Survey::of_bytes(input));
    let text = text::decode(input);
    drop((key_file::parse(&text), sdp::parse(&text), delay_trace::parse(&text)));
    drop((capacity_trace::parse(&text), nowcam_hub::links::parse(&text)));
    drop((
        text.parse::<HostPort>(),
        text.parse::<Size>(),
        text.parse::<Span>(),
        text.parse::<Bitrate>(),
        text.parse::<Mode>(),
        text.parse::<ControlSetting>(),
    ));
    assert!(!text::escape(&text).contains(char::is_control));
    assert!(!text::public_part(&format!("rtsp://{text}:secret@host")).contains("secret@"));
    let url = Url::from(format!("rtsp://{text}:secret@host"));
    assert!(!format!("{url:?}").contains("secret@"));
    let lines = telemetry::lines_of(input);
    let is_plain = |line: &String| {
        line.chars().count() <= telemetry::MAX_LINE_CHARACTERS && !line.contains(char::is_control)
    };
    assert!(lines.len() <= telemetry::MAX_FIELDS + 1 && lines.iter().all(is_plain));
    let mut y4m = Y4m::new(input);
    while y4m.next().is_ok_and(|capture| !matches!(capture, Capture::End)) {}
}

/// Fuzzes the receiver, from decrypted packets through to video frames and audio samples.
pub fn receiver(input: &[u8]) {
    let (mode, packets) = unpack(input);
    let sdp = PLAIN_STREAMS.get(usize::from(mode % 8)).and_then(|text| sdp::parse(text).ok());
    let (plain, playout) = (
        sdp.is_some(),
        Mode::COMPARED.get(usize::from(mode / 8) % 16).copied().unwrap_or(Mode::Auto),
    );
    let mut session = receiver::IncomingTracks::new(receiver::Config::new(1, playout, 1200, sdp));
    let (mut player, mut schedule) = (Player::new(ToneDecoder, PLAYER_RATE), Schedule::default());
    for (now, packet) in packets {
        let is_sound = packet.get(1).is_some_and(|byte| matches!(byte & 0x7f, 4 | 8 | 97))
            || packet.get(7) == Some(&0);
        session.receive(
            now,
            plain.then_some(if is_sound { MediaKind::Audio } else { MediaKind::Video }),
            packet,
        );
        while let Some(event) = session.poll_event(now) {
            match event {
                Event::Frame(frame) => schedule.push(frame),
                Event::Sound(timed) => player.push(timed.place, timed.frame, timed.target),
                Event::Begin(_, cameras) => session.choose(now, (0..cameras.len()).rev().collect()),
                Event::Video(..) | Event::SoundRestarted => player.restart(),
            }
        }
        while let Some((_, feedback)) = session.poll_rtcp(now) {
            assert!(feedback.len() <= 1140);
        }
        player.pull(now, &mut [0.0; 20]);
        schedule.pop(now, player.offset(now).or(session.picture_offset(now)));
        assert!(
            session.deadline() > now && session.status().waiting_packets <= MAX_BUFFERED_PACKETS
        );
    }
}

/// Fuzzes the sender's handling of RTCP feedback while it streams.
pub fn sender(input: &[u8]) {
    let (mode, packets) = unpack(input);
    let control = [RateControl::Auto, RateControl::Sqrt][usize::from(mode & 1)];
    let setup = Setup::default().modes(control, Recovery::Auto).max_kbps(500.0).with_cameras(3);
    let peer = if mode & 2 == 0 { Identity::native } else { Identity::keyless }(
        ([10, 0, 0, 2], 5004).into(),
    );
    let mut connection =
        Connection::new(Time::ZERO, peer, setup.config.connection(), setup.numbering);
    connection.outgoing.add_sound(Sound::format(), false);
    setup
        .config
        .source()
        .cameras
        .into_iter()
        .for_each(|it| connection.outgoing.add_video(Time::ZERO, it));
    let (mut encoder, mut rng, mut ledger) =
        (Encoder::new(&setup), StdRng::seed_from_u64(0), Ledger::default());
    for (now, packet) in packets {
        let outgoing = &mut connection.outgoing;
        for track in 0..outgoing.videos.len() {
            outgoing.on_picture(now, track, now, Default::default());
            if outgoing.videos[track].is_wanted()
                && let Some(plan) = outgoing.plan(now, track, now)
            {
                assert!(plan.bytes.is_finite() && plan.bytes > 0.0);
                outgoing.send_frame(now, track, &encoder.encode(0, now, plan, &mut rng));
            }
        }
        connection.receive((now, now), None, packet, &mut ledger);
        while connection.poll(now, &mut ledger).is_some() {}
        assert!(connection.deadline() > now);
        assert!(connection.outgoing.video_rate(now, 0) <= Bitrate::kbps(500.0));
    }
}

/// Fuzzes a sender's data channels and talk-back, while it sends messages of its own in each mode.
pub fn viewer(input: &[u8]) {
    let (mode, packets) = unpack(input);
    let modes = [("a", data::Mode::Latest), ("b", data::Mode::All), ("c", data::Mode::Reliable)];
    let data_modes = modes.map(|(name, mode)| (name.parse().expect("it is a name"), mode)).into();
    let (peer, setup) = (PeerId(1), Setup { data_modes, ..Setup::default() });
    let rights = Rights { drive: mode & 1 == 0, talk: mode & 2 == 0, line: 1 };
    let robot = Robot { has_camera: mode & 4 != 0, has_screen: true, ..setup.robot() };
    let mut viewers = Viewers::<()>::new(robot, Default::default());
    let identity = Identity { rights, ..Identity::native(([10, 0, 0, 2], 5004).into()) };
    viewers.on_connected(Time::ZERO, peer, identity, setup.numbering);
    for (now, packet) in packets {
        for channel in setup.data_modes.keys().cloned() {
            let data = packet.repeat(3).into();
            viewers.send_message(now, &Message::new(channel, data, now + DEFAULT_EXPIRY));
        }
        viewers.on_packet((now, now), peer, packet);
        while let Some(event) = viewers.poll_with_reliable(now, |_| Ok(packet.len() % 4 != 0)) {
            match event {
                FromViewer::Message(_, it) => {
                    let most = if it.expires == Time::NEVER {
                        MAX_RELIABLE_BYTES
                    } else {
                        MAX_MESSAGE_BYTES + 16
                    };
                    assert!(rights.drive && it.data.len() <= most)
                }
                FromViewer::Talk(..) | FromViewer::TalkEnded(_) => assert!(rights.talk),
            }
        }
        viewers.serve(
            || now,
            |_, _, task| assert!(matches!(task, Task::Send(it) if it.bytes.len() <= 1176)),
        );
        assert!(viewers.deadline() > now);
    }
}

/// Fuzzes a hub's room, in which two viewers get whatever a robot sends.
pub fn hub(input: &[u8]) {
    let ((mode, packets), numbering) = (unpack(input), Setup::default().numbering);
    let robot = if mode & 1 == 0 { Capabilities::OF_HUB } else { Capabilities::DATA };
    let mut room = Room::<()>::new(Time::ZERO, identity(robot), numbering, Slots::new(1));
    room.records = mode & 2 != 0;
    for (now, packet) in packets {
        room.on_packet((now, now), packet);
        room.viewers.on_packet((now, now), PeerId(mode as u64 >> 2 & 1), packet);
        let mut jobs = Vec::new();
        room.serve(
            || now,
            |_, task| {
                if let hub::Task::Encode(job) = task {
                    jobs.push(job.encoder)
                }
            },
        );
        assert!(room.deadline() > now);
        jobs.into_iter().for_each(|it| room.viewers.on_encoded(now, it, Output::Nothing));
        while let Some(event) = room.poll_event() {
            match event {
                hub::Event::Opened => (0..2).for_each(|id| {
                    room.on_viewer(now, PeerId(id), identity(Capabilities::OF_HUB), numbering)
                }),
                hub::Event::Decode(_, it) => {
                    room.on_decoded(now, (it.track, it.frame.captured, ()))
                }
                _ => {}
            }
        }
    }
}

/// Splits an input into a mode byte and timed packets. Each record has a 16-bit length, a byte
/// whose cube is the microseconds since the previous record, and the packet.
fn unpack(input: &[u8]) -> (u8, impl Iterator<Item = (Time, &[u8])>) {
    let (mode, mut rest) = input.split_first().unwrap_or((&0, &[]));
    let mut now = Time::ZERO;
    let records = std::iter::from_fn(move || {
        let (&[high, low, wait], later) = rest.split_first_chunk()?;
        let packet;
        (packet, rest) = later.split_at(later.len().min(u16::from_be_bytes([high, low]).into()));
        now += Span::micros(i64::from(wait).pow(3));
        Some((now, packet))
    });
    (*mode, records)
}
