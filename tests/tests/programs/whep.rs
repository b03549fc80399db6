//! WHEP players, WHIP servers and links. The scenarios with other programs are in a script, which holds
//! their assertions. The others use a peer of our own, whose network the test controls.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use nowcam_tests::{Program, Scene, wait_until};
use str0m::bwe::Bitrate;
use str0m::change::{SdpAnswer, SdpOffer};
use str0m::media::{Direction, MediaKind, Mid};
use str0m::net::{Protocol, Receive};
use str0m::{Candidate, Event, Input, Output, Rtc, RtcConfig};

const OFFER: &str = include_str!("../../tools/offer.sdp");

fn run(scenario: &str) {
    let command = format!("timeout 300 $ROOT/tests/tools/webrtc_peers.py {scenario}");
    println!("{}", Scene::default().text(&command));
}

#[test]
fn gstreamer_plays_with_its_rsa_certificate_and_no_format_line() {
    run("gstreamer");
}

/// `scripts/test` leaves this out where MediaMTX is missing.
#[test]
fn mediamtx_pulls_by_whep() {
    run("pulled");
}

#[test]
fn mediamtx_is_published_to_through_the_first_interface_that_reaches_it() {
    run("whip_via");
}

#[test]
fn the_page_plays_behind_a_forwarded_port_by_name_and_under_another_number() {
    run("forwarded");
}

#[test]
fn an_interface_with_only_ipv6_reaches_an_ipv4_peer() {
    run("nat64");
}

/// A WebRTC peer on loopback.
struct Peer {
    rtc: Rtc,
    socket: UdpSocket,
    /// What it sends waits this long.
    delay: Duration,
    delayed: VecDeque<(Instant, SocketAddr, Vec<u8>)>,
    /// So many of the first DTLS datagrams that come to it are lost.
    dtls_losses: usize,
    /// Its last ICE check that nominates its address, and where that went.
    nomination: Option<(SocketAddr, Vec<u8>)>,
    packets: usize,
    media: Vec<Mid>,
    messages: Vec<Vec<u8>>,
}

impl Peer {
    fn new(mut config: RtcConfig) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(5))).unwrap();
        config = config.set_rtp_mode(true);
        let mut rtc = config.build(Instant::now());
        rtc.add_local_candidate(Candidate::host(socket.local_addr().unwrap(), "udp").unwrap());
        Self {
            rtc,
            socket,
            delay: Duration::ZERO,
            delayed: VecDeque::new(),
            dtls_losses: 0,
            nomination: None,
            packets: 0,
            media: Vec::new(),
            messages: Vec::new(),
        }
    }

    /// A player that has been answered, and has yet to connect.
    fn player(site: &Site) -> Self {
        let mut peer = Self::new(RtcConfig::new());
        let mut changes = peer.rtc.sdp_api();
        changes.add_media(MediaKind::Video, Direction::RecvOnly, None, None, None);
        changes.add_channel("nowcam".into());
        let (offer, pending) = changes.apply().unwrap();
        let reply = site.post(&offer.to_sdp_string());
        let answer = SdpAnswer::from_sdp_string(reply.split_once("\r\n\r\n").unwrap().1);
        peer.rtc.sdp_api().accept_answer(pending, answer.expect(&reply)).unwrap();
        peer
    }

    fn run_until(&mut self, what: &str, mut holds: impl FnMut(&mut Self) -> bool) {
        wait_until(what, || {
            let end = Instant::now() + Duration::from_millis(200);
            while Instant::now() < end {
                self.step();
            }
            holds(self)
        });
    }

    fn run_for(&mut self, seconds: u64) {
        let end = Instant::now() + Duration::from_secs(seconds);
        self.run_until("the time to pass", |_| Instant::now() > end);
    }

    fn step(&mut self) {
        let (mut buffer, ours) = ([0; 2000], self.socket.local_addr().unwrap());
        let input = match self.socket.recv_from(&mut buffer) {
            Ok(_) if (20..64).contains(&buffer[0]) && self.dtls_losses > 0 => {
                return self.dtls_losses -= 1;
            }
            Ok((length, from)) => Input::Receive(
                Instant::now(),
                Receive::new(Protocol::Udp, from, ours, &buffer[..length]).unwrap(),
            ),
            Err(_) => Input::Timeout(Instant::now()),
        };
        self.rtc.handle_input(input).unwrap();
        loop {
            match self.rtc.poll_output().unwrap() {
                Output::Timeout(_) => break,
                Output::Transmit(it) => {
                    let check = str0m::ice::StunMessage::parse(&it.contents);
                    if check.is_ok_and(|check| check.use_candidate()) {
                        self.nomination = Some((it.destination, it.contents.to_vec()));
                    }
                    self.delayed.push_back((Instant::now(), it.destination, it.contents.into()));
                }
                Output::Event(Event::RtpPacket(_)) => self.packets += 1,
                Output::Event(Event::MediaAdded(it)) => self.media.push(it.mid),
                Output::Event(Event::ChannelData(it)) if it.binary => self.messages.push(it.data),
                Output::Event(_) => {}
            }
        }
        while self.delayed.front().is_some_and(|(since, ..)| since.elapsed() >= self.delay) {
            let (_, to, datagram) = self.delayed.pop_front().unwrap();
            self.socket.send_to(&datagram, to).unwrap();
        }
    }
}

/// A sender with one viewer's place, which serves WHEP.
struct Site {
    sender: Program,
    token: String,
    scene: Scene,
}

impl Site {
    fn new() -> Self {
        let scene = Scene::default();
        let sender = scene.sender("--web 127.0.0.1:$P1 --max-viewers 1 --audio none");
        sender.await_message("serving the browser viewer");
        let link = scene.text("nowcam-sender --web 127.0.0.1:$P1 --web-link");
        Self { sender, token: link.trim().split_once('#').unwrap().1.into(), scene }
    }

    fn post(&self, offer: &str) -> String {
        let mut stream = TcpStream::connect(("127.0.0.1", self.scene.port + 1)).unwrap();
        let (token, length) = (&self.token, offer.len());
        let request = format!(
            "POST /whep HTTP/1.1\r\nConnection: close\r\nAuthorization: Bearer {token}\r\n\
             Content-Type: application/sdp\r\nContent-Length: {length}\r\n\r\n{offer}"
        );
        stream.write_all(request.as_bytes()).unwrap();
        std::io::read_to_string(stream).unwrap()
    }
}

#[test]
fn abandoned_requests_take_no_place_and_a_full_sender_says_so() {
    let site = Site::new();
    let mut pushed_out = Peer::player(&site);
    for _ in 0..32 {
        let reply = site.post(OFFER);
        assert!(reply.starts_with("HTTP/1.1 201") && reply.contains("etag: \""), "{reply}");
    }
    pushed_out.run_for(1);
    assert!(!pushed_out.rtc.is_connected());
    Peer::player(&site).run_until("video", |it| it.packets > 10);
    let reply = site.post(OFFER);
    assert!(reply.starts_with("HTTP/1.1 503") && reply.contains("server: nowcam"), "{reply}");
}

#[test]
fn a_player_with_a_long_round_trip_stays_and_hears_that_its_key_is_removed() {
    let site = Site::new();
    let mut player = Peer::player(&site);
    player.delay = Duration::from_millis(1500);
    player.run_until("video", |it| it.packets > 10);
    player.run_for(10);
    assert!(!site.sender.log().contains("is gone"), "{}", site.sender.log());
    site.scene.write("nowcam/key", &"77".repeat(32));
    player.run_until("the reason", |it| it.messages.contains(&vec![0xc3, 2]));
}

#[test]
fn an_address_that_answers_no_check_gets_no_media() {
    let site = Site::new();
    let mut player = Peer::player(&site);
    player.run_until("video", |it| it.packets > 10);
    // The player's own nomination comes from a second port, which never answers, and the first falls silent.
    let (to, nomination) = player.nomination.unwrap();
    let (deaf, mut buffer) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 2000]);
    deaf.set_nonblocking(true).unwrap();
    let mut checks = 0;
    wait_until("the session's end", || {
        deaf.send_to(&nomination, to).unwrap();
        while deaf.recv(&mut buffer).is_ok() {
            assert!(buffer[0] < 2, "only STUN may come");
            checks += usize::from(buffer[..2] == [0, 1]);
        }
        site.sender.log().contains("is gone")
    });
    assert!(checks > 0);
}

/// An HTTP server's one request: its head, in lower case, its body, and the stream for the reply.
fn request_to(server: &TcpListener) -> (String, String, TcpStream) {
    let mut accepted = None;
    server.set_nonblocking(true).unwrap();
    wait_until("a request", || {
        accepted = server.accept().ok();
        accepted.is_some()
    });
    let mut stream = BufReader::new(accepted.unwrap().0);
    let head: Vec<_> =
        (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; length.unwrap_or("0").parse().unwrap()];
    stream.read_exact(&mut body).unwrap();
    (head.join("\n").to_lowercase(), String::from_utf8(body).unwrap(), stream.into_inner())
}

fn reply(mut stream: TcpStream, status_and_headers: &str, body: &str) {
    let length = body.len();
    write!(stream, "HTTP/1.1 {status_and_headers}\r\nContent-Length: {length}\r\n\r\n{body}")
        .unwrap();
}

#[test]
fn the_whip_token_goes_to_no_other_server() {
    let scene = Scene::default();
    let [ours, other] =
        ["127.0.0.1", "127.0.0.2"].map(|ip| TcpListener::bind((ip, scene.port + 1)).unwrap());
    scene.write("token", "secret\n");
    let sender = scene.sender("--whip http://127.0.0.1:$P1/in --whip-token-file token");
    let elsewhere = format!("Location: http://{}/in", other.local_addr().unwrap());
    for (server, method, status) in [
        (&ours, "post", format!("307 Moved\r\n{elsewhere}")),
        (&other, "post", "401 Unauthorized".into()),
        (&ours, "post", format!("201 Created\r\n{elsewhere}")),
        (&other, "delete", "200 OK".into()),
    ] {
        let (head, _, stream) = request_to(server);
        assert!(head.starts_with(method), "{head}");
        assert_eq!(head.contains("secret"), std::ptr::eq(server, &ours), "{head}");
        reply(stream, &status, "");
    }
    sender.await_message("ours goes only to the server that --whip names");
}

#[test]
fn the_rate_follows_a_whip_server_that_gives_only_remb_and_loses_our_first_handshake() {
    let scene = Scene::default();
    let listener = TcpListener::bind(("127.0.0.1", scene.port + 1)).unwrap();
    let _sender = scene.sender(
        "--whip http://127.0.0.1:$P1/in --audio none --max-bitrate 2M --stats sender.json \
         --video 'gst:videotestsrc is-live=true pattern=snow ! video/x-raw,width=320,height=240'",
    );
    let (_, offer, stream) = request_to(&listener);
    let lines = offer.lines().filter(|line| !line.contains("transport-"));
    // This makes the sender the one that begins the DTLS handshake.
    let offer = lines.collect::<Vec<_>>().join("\r\n").replace("actpass", "active") + "\r\n";
    let mut server = Peer::new(RtcConfig::new().set_ice_lite(true));
    let answer = server.rtc.sdp_api().accept_offer(SdpOffer::from_sdp_string(&offer).unwrap());
    reply(stream, "201 Created", &answer.unwrap().to_sdp_string());
    server.dtls_losses = 2;
    server.run_until("video", |it| it.packets > 10);
    for (estimate, wanted) in [(200, 100.0..=200.0), (1200, 900.0..=1200.0), (300, 150.0..=300.0)] {
        server.run_until(&format!("a rate of {wanted:?}"), |it| {
            let mut api = it.rtc.direct_api();
            api.stream_rx_by_mid(it.media[0], None).unwrap().request_remb(Bitrate::kbps(estimate));
            let stats = scene.stats("sender.json");
            let rate = stats.last().and_then(|line| line["viewers"][0]["target_kbps"].as_f64());
            rate.is_some_and(|rate| wanted.contains(&rate))
        });
    }
}

#[test]
fn the_link_is_alone_on_standard_output_and_its_advice_is_beside_it() {
    let scene = Scene::default();
    scene.write("nowcam/key", &format!("{} pilot +drive", "77".repeat(32)));
    let link = scene.text("nowcam-sender --web 8080 --relay localhost --web-link 2>advice");
    assert_eq!(link.split_whitespace().count(), 1);
    let all = link + &scene.read("advice");
    let local = all.split_whitespace().find(|it| it.starts_with("http://localhost:8080/#"));
    assert!(local.unwrap().contains('.') && all.contains("cannot use the relay"), "{all}");
}
