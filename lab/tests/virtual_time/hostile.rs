//! The fuzzers' targets, on seeded mutations of real traffic and files.

use std::cell::RefCell;
use std::rc::Rc;

use nowcam_common::codec::VideoCodec;
use nowcam_common::connection::{Connection, Settings};
use nowcam_common::data::{DEFAULT_EXPIRY, Ledger, Message, Mode as DataMode, Refusal};
use nowcam_common::relay::wire;
use nowcam_common::rtp;
use nowcam_common::secure::Identity;
use nowcam_common::units::{Size, Span, Time};
use nowcam_lab::fuzz::{self, pack};
use nowcam_lab::sim::{Clip, Filter, Link, Setup, Sim, Sound};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const ROUNDS: usize = 4000;

/// The packets of a short lossy call, from the sender and to it.
fn traffic(codec: VideoCodec) -> [Vec<Vec<u8>>; 2] {
    let size = Size::new(96, 64);
    let mut setup = Setup::default()
        .video(codec, size, Some(Clip::made_up(size)))
        .max_kbps(80.0)
        .with_cameras(3)
        .with_sound(Sound::Speech);
    setup.config.mtu = 300;
    let mut sim = Sim::new(Link { loss: 0.1, ..Link::new(5, 1000.0) }, setup, 3);
    let logs = [(); 2].map(|()| Rc::new(RefCell::new(Vec::new())));
    let tap = |log: &Rc<RefCell<Vec<Vec<u8>>>>| -> Filter {
        let log = Rc::clone(log);
        Box::new(move |_, packet| {
            log.borrow_mut().push(packet.to_vec());
            false
        })
    };
    (sim.flow().drop_media, sim.flow().drop_feedback) = (tap(&logs[0]), tap(&logs[1]));
    sim.run_to(0.6);
    logs.map(|log| log.take())
}

/// `NOWCAM_CORPUS` names a folder in which the seeds are left for cargo-fuzz.
fn check(name: &str, target: fn(&[u8]), seeds: Vec<Vec<u8>>) {
    assert!(seeds.len() > 3);
    if let Some(corpus) = std::env::var_os("NOWCAM_CORPUS") {
        let folder = std::path::Path::new(&corpus).join(name);
        std::fs::create_dir_all(&folder).unwrap();
        seeds.iter().enumerate().for_each(|(index, seed)| {
            std::fs::write(folder.join(index.to_string()), seed).unwrap()
        });
    }
    let mut rng = StdRng::seed_from_u64(1);
    for mut input in seeds.into_iter().cycle().take(ROUNDS) {
        for _ in 0..rng.random_range(0..4 + input.len() / 100) {
            let place = rng.random_range(0..input.len());
            input[place] =
                [0, 0xff, 0x80, input[place] ^ 1 << rng.random_range(0..8), rng.random()]
                    [rng.random_range(0..5)];
        }
        input.truncate(rng.random_range(0..4 * input.len()));
        target(&input);
    }
}

#[test]
fn no_packet_panics_a_parser() {
    check("packets", fuzz::packets, traffic(VideoCodec::Mpeg4).concat());
}

#[test]
fn no_payload_panics_a_depacketizer() {
    let seeds =
        [VideoCodec::Mpeg4, VideoCodec::H263, VideoCodec::H264].into_iter().flat_map(|codec| {
            let [media, _] = traffic(codec);
            let payloads: Vec<_> = media
                .iter()
                .filter_map(|packet| Some(rtp::Packet::parse(packet)?.payload))
                .collect();
            payloads.chunks(12).map(|some| pack(0, some)).collect::<Vec<_>>()
        });
    check("payloads", fuzz::payloads, seeds.collect());
}

#[test]
fn no_file_panics_a_reader() {
    let seeds = [
        format!("# keys\n{} robot\r\n", "a1".repeat(32)),
        "c=IN IP4 1.2.3.4\nm=video 2 RTP/AVP 96\na=rtpmap:96 H264/90000\na=fmtp:96 sprop-parameter-sets=Z0I=,aM4=\na=framerate:30".into(),
        "m=audio 4 RTP/AVP 97\na=rtpmap:97 MPEG4-GENERIC/48000\na=fmtp:97 sizelength=13;config=1188\na=rtcp:9\na=extmap:3 x".into(),
        "title\nsend_ms;arrival_ms\n0;\"1,5\"\n20;\n".into(),
        format!("YUV4MPEG2 W17 H16 F30:1 C422\nFRAME\n{}", "x".repeat(600)),
        "title\n0,\n\"1,000\"\n2E+03 ms\n".into(),
        "[::1]:5004".into(),
        format!(r#"{{"version":1,"links":[{{"id":"a","person":"b","drive":true,"talk":true,"secret":"{}"}}]}}"#, "a1".repeat(32)),
        "loss-control:99".into(),
        r#"{"battery":"78 %\n","speed":1.2,"arm":{"x":[1e9,null]}}"#.into(),
    ];
    check("files", fuzz::files, seeds.map(Vec::from).into());
}

#[test]
fn no_stream_panics_or_stalls_the_receiver() {
    let [media, _] = traffic(VideoCodec::Mpeg4);
    check("receiver", fuzz::receiver, (0..88).step_by(5).map(|mode| pack(mode, &media)).collect());
}

#[test]
fn no_robot_panics_or_stalls_a_hub() {
    let [media, _] = traffic(VideoCodec::H264);
    check("hub", fuzz::hub, (0..8).map(|mode| pack(mode, &media)).collect());
}

#[test]
fn no_feedback_panics_or_stalls_the_sender() {
    let [_, feedback] = traffic(VideoCodec::Mpeg4);
    check("sender", fuzz::sender, (0..4).map(|mode| pack(mode, &feedback)).collect());
}

#[test]
fn mutated_messages_and_talk_back_do_no_harm() {
    let [mut link, mut peer] = [(); 2].map(|()| {
        let modes = [("b", DataMode::All), ("c", DataMode::Reliable)];
        let modes = modes.map(|(name, mode)| (name.parse().unwrap(), mode)).into();
        let (peer, settings) = (
            Identity::native(([10, 0, 0, 1], 5004).into()),
            Settings { mtu: 300, modes, ..Settings::default() },
        );
        Connection::new(Time::ZERO, peer, settings, Setup::default().numbering)
    });
    let (mut ledger, mut packets) = (Ledger::default(), Vec::new());
    for step in 0..40 {
        let now = Time::ZERO + Span::ms(10 * step);
        let (channel, data) = (
            ["a", "input", "b", "c"][step as usize % 4].parse().unwrap(),
            vec![7; 20 * step as usize].into(),
        );
        link.send_message(now, Message::new(channel, data, now + DEFAULT_EXPIRY), &mut ledger);
        link.data.as_mut().unwrap().tell(None, Err(Refusal::Busy));
        while let Some(packet) = link.poll(now, &mut ledger) {
            peer.receive((now, now), None, &packet.bytes, &mut ledger);
            packets.push(packet.bytes);
        }
        while peer
            .take_reliable(&mut ledger, |it| {
                (it.bytes % 3 > 0).then_some(true).ok_or(Refusal::Busy)
            })
            .is_some()
        {}
        while let Some(ack) = peer.poll(now, &mut ledger) {
            link.receive((now, now), None, &ack.bytes, &mut ledger);
            // The fuzzed end sends on the same reliable channel, so these receipts fit it.
            packets.extend(Some(ack.bytes).filter(|it| it[0] == 0xc7));
        }
    }
    assert!(
        [0xc0, 0xc1, 0xc5, 0xc6, 0xc7].iter().all(|kind| packets.iter().any(|it| it[0] == *kind))
    );
    packets.extend(traffic(VideoCodec::Mpeg4)[0].clone());
    check("viewer", fuzz::viewer, (0..8).map(|mode| pack(mode, &packets)).collect());
}

#[test]
fn no_datagram_panics_the_relay_or_gets_a_longer_answer() {
    let poll = wire::Message::Poll { nonce: 1, cookie: [0; 16] }.to_bytes();
    let datagrams = [
        vec![0, 0],
        vec![1, 1],
        vec![0xb3, 9, 9, 1],
        poll,
        [vec![0xb1], vec![0; 70]].concat(),
        vec![0xb2; 150],
    ];
    check("relay", fuzz::relay, (2..7).map(|count| pack(0, &datagrams[..count])).collect());
}

#[test]
fn no_control_message_panics_a_connection_or_opens_too_many_paths() {
    let message = |kind: u8, from: u8| [vec![0, kind], vec![from; 38]].concat();
    let seed = |kind| {
        pack(
            0,
            &(0..60)
                .map(|from| message(if from % 2 == 0 { 6 } else { kind }, from))
                .collect::<Vec<_>>(),
        )
    };
    check("paths", fuzz::paths, (1..8).map(seed).collect());
}

#[test]
fn no_offer_or_message_from_a_browser_panics_the_sender() {
    let offer = include_str!("../../../tests/tools/offer.sdp");
    let seeds = [
        offer,
        &offer.replace("recvonly", "sendrecv"),
        "\x05\0\0\0\0{\"keys\":[],\"axes\":[0.0]}",
        "AAAAAAAAAAAAAAAAAAAAAA.AAAAAAAAAAAAAAAAAAAAAA",
    ];
    check("web", fuzz::web, seeds.map(Vec::from).into());
}
