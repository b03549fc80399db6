//! The fuzz targets for the ways in which ends meet: the relay, a connection's paths, and the browser viewer.

use std::net::SocketAddr;
use std::time::Instant;

use nowcam_common::drive::{Stamp, is_neutral};
use nowcam_common::relay::proof::{meeting_key, register};
use nowcam_common::relay::wire::Message;
use nowcam_common::relay::{Relay, Settings};
use nowcam_common::secure::token::recognise;
use nowcam_common::secure::{Endpoint, Mode, Network, PeerId, Role, Suite};
use nowcam_common::transport::Path;
use nowcam_common::units::{Bitrate, Time};
use nowcam_web::{OfferedTracks, answer};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::unpack;
use crate::sim::key;

const MAX_ENDS: usize = 3;

fn host(number: u8) -> SocketAddr {
    ([10, 0, 0, number], 5004).into()
}

/// Fuzzes the relay. Since no fuzzer finds a signature, a record of two bytes is a genuine registration,
/// and one that starts with `0xb3` goes to a listener that exists.
pub fn relay(input: &[u8]) {
    let settings = Settings { token: None, max_ends: MAX_ENDS, max_rate: Bitrate::kbps(100.0) };
    let (mut relay, mut listener) = (Relay::new(settings, StdRng::seed_from_u64(0)), None);
    for (now, packet) in unpack(input).1 {
        let path = Path::to(host(packet.last().map_or(0, |byte| byte % 4)));
        let mut ask = |datagram: &[u8]| {
            let (_, sent) = relay.receive(now, path, datagram)?;
            assert!(sent.len() <= datagram.len());
            if let Some(Message::State(state)) = Message::parse(&sent) { Some(state) } else { None }
        };
        match (packet, listener) {
            (&[flags, _], _) => {
                let cookie = ask(&Message::Poll { nonce: 0, cookie: [0; 16] }.to_bytes())
                    .expect("a poll is answered")
                    .cookie;
                let message = register(
                    &meeting_key(&[flags >> 7; 32]),
                    0,
                    cookie,
                    flags & 1 == 1,
                    (flags & 6).into(),
                    None,
                );
                listener = ask(&message.to_bytes())
                    .and_then(|state| state.listeners.first().copied())
                    .or(listener);
            }
            ([0xb3, rest @ ..], Some(number)) => _ = ask(&Message::Data(number, rest).to_bytes()),
            _ => _ = ask(packet),
        }
        relay.expire(now);
        assert!(relay.totals().ends <= MAX_ENDS);
    }
}

/// Fuzzes a connection's control messages, which come from a peer that has the key and many addresses. Each
/// record also arrives unsealed, as if from the relay.
pub fn paths(input: &[u8]) {
    let end = |role, mode| Endpoint::new(role, mode, vec![key(1)], StdRng::seed_from_u64(0));
    let mut dialler = end(Role::Receiver, Mode::Dial(vec![host(0)]));
    let mut listener = end(Role::Sender(Suite::default()), Mode::Listen { capacity: 1 });
    listener.set_network(Network { relays: vec![host(255)], ..Network::default() });
    let greeting = (0..3).map(|_| (Time::ZERO, &[0x80, 0][..]));
    for (now, packet) in greeting.chain(unpack(input).1) {
        dialler.tick(now);
        dialler.send(now, PeerId(1), None, packet);
        while let Some((_, datagram)) = dialler.poll_datagram() {
            listener.receive(
                now,
                Path::to(host(packet.last().map_or(0, |byte| byte % 64))),
                &datagram,
            );
        }
        listener.receive(now, Path::to(host(255)), packet);
        listener.tick(now);
        while let Some((_, datagram)) = listener.poll_datagram() {
            dialler.receive(now, Path::to(host(0)), &datagram);
        }
        while listener.poll_event().is_some() || listener.poll_opening().is_some() {}
        assert!(listener.paths(now, PeerId(1)).len() <= 8 && listener.deadline() > now);
    }
}

/// Fuzzes what a browser sends: its offer, its token, its stream of packets over TCP, and its `input` states.
pub fn web(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    drop(answer(
        Instant::now(),
        &text,
        (vec![host(1)], true),
        OfferedTracks { video: true, sound: true },
    ));
    let mut deframer = nowcam_web::Deframer::default();
    let packets = input.chunks(7).map_while(|it| deframer.push(it)).flatten();
    assert!(packets.map(|it| 2 + it.len()).sum::<usize>() <= input.len());
    assert!(recognise(&text, &[key(1)]).is_none());
    if let Some((stamp, state)) = Stamp::parse(input) {
        assert_eq!(Stamp::parse(&stamp.before(state)), Some((stamp, state)));
    }
    is_neutral(input);
}
