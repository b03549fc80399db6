//! Loads a hub on this host with simulated robots and browsers, for `scripts/bench/hub.py`.
//!
//! `hub_load KEY_FILE LINKS_FILE SECONDS VISITS` runs a robot of 1 Mbit/s for each line of the two files, with a
//! viewer each. Until there have been VISITS, a viewer leaves after a few pictures, and comes again.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use nowcam_common::encoders;
use nowcam_common::secure::{Endpoint, Event, Key, Mode, Path, Role};
use nowcam_common::units::{Span, Time};
use nowcam_common::viewers::{Task, Viewers};
use nowcam_host::Clock;
use nowcam_lab::sim::Setup;
use nowcam_lab::sim::hub::FrameMaker;
use str0m::change::SdpAnswer;
use str0m::media::{Direction, MediaKind};
use str0m::net::{Protocol, Receive};
use str0m::{Candidate, Input, Output, Rtc, RtcConfig};

const ROBOTS_PORT: &str = "127.0.0.1:5004";
const WEB_PORT: &str = "127.0.0.1:8080";
const PICTURES_A_VISIT: u64 = 5;

struct Robot {
    socket: UdpSocket,
    endpoint: Endpoint,
    viewers: Viewers<i64>,
    frames: FrameMaker,
    next_picture: Time,
}

struct Browser {
    socket: UdpSocket,
    rtc: Rtc,
    deadline: Instant,
    /// The request that ends its session.
    goodbye: String,
    pictures: u64,
    bytes: usize,
}

fn main() {
    let args = Vec::from_iter(std::env::args());
    let [keys, links] = [1, 2].map(|it| std::fs::read_to_string(&args[it]).expect("a file"));
    let [seconds, mut visits] = [3, 4].map(|it| args[it].parse::<i64>().expect("a number"));
    let (setup, keys) =
        (Setup::default().max_kbps(1000.0), nowcam_net::key_file::parse(&keys).expect("keys"));
    let mut robots = Vec::from_iter(keys.into_iter().map(|key| Robot::new(&setup, key)));
    let mut browsers = Vec::from_iter(links.lines().map(|link| (link, None::<Browser>)));
    let (mut next_visit, mut measured) = (Time::now() + Span::secs(1), None);
    while measured.is_none_or(|since| Time::now() - since < Span::secs(seconds)) {
        robots.iter_mut().for_each(|it| it.step(&setup));
        for (link, browser) in &mut browsers {
            browser.iter_mut().for_each(Browser::step);
            if let Some(left) = browser.take_if(|it| visits > 0 && it.pictures >= PICTURES_A_VISIT)
            {
                request(&left.goodbye, "");
                visits -= 1;
            }
            if browser.is_none() && Time::now() >= next_visit {
                (*browser, next_visit) = (Browser::visit(link), Time::now() + Span::ms(40));
            }
        }
        let all_watch =
            browsers.iter().all(|(_, it)| it.as_ref().is_some_and(|it| it.pictures > 90));
        if measured.is_none() && visits == 0 && all_watch {
            browsers
                .iter_mut()
                .flat_map(|(_, it)| it)
                .for_each(|it| (it.pictures, it.bytes) = (0, 0));
            println!("measuring");
            measured = Some(Time::now());
        }
        std::thread::sleep(Duration::from_micros(500));
    }
    let watching = browsers.iter().flat_map(|(_, it)| it);
    let fps =
        watching.clone().map(|it| it.pictures as f64 / seconds as f64).fold(f64::MAX, f64::min);
    let kbps = watching.map(|it| it.bytes).sum::<usize>() / 125 / seconds as usize / browsers.len();
    println!("{}", serde_json::json!({"least_fps": fps, "mean_kbps": kbps}));
}

impl Robot {
    fn new(setup: &Setup, key: Key) -> Self {
        let mode = Mode::Dial(vec![ROBOTS_PORT.parse().expect("an address")]);
        Self {
            socket: socket(),
            endpoint: Endpoint::new(
                Role::Sender(setup.config.suite),
                mode,
                vec![key],
                rand::make_rng(),
            ),
            viewers: Viewers::new(setup.robot(), setup.config.source()),
            frames: FrameMaker::default(),
            next_picture: Time::now() + Span::ms(rand::random_range(0..33)),
        }
    }

    fn step(&mut self, setup: &Setup) {
        let (now, mut buffer) = (Time::now(), [0; 1500]);
        while let Ok((count, from)) = self.socket.recv_from(&mut buffer) {
            self.endpoint.receive(now, Path::to(from), &buffer[..count]);
        }
        self.endpoint.tick(now);
        while let Some(event) = self.endpoint.poll_event() {
            match event {
                Event::Connected(peer, it) => {
                    self.viewers.on_connected(now, peer, it, setup.numbering)
                }
                Event::Packet(peer, it) => self.viewers.on_packet((now, now), peer, &it),
                Event::Closed(peer, ..) => self.viewers.on_closed(peer),
                _ => {}
            }
        }
        if now >= self.next_picture {
            self.viewers.on_picture(now, (0, now, 0));
            self.next_picture += Span::from_secs(1.0 / setup.source_fps);
        }
        let mut jobs = Vec::new();
        self.viewers.serve(
            || now,
            |now, peer, task| match task {
                Task::Send(it) => self.endpoint.send(now, peer, it.path, &it.bytes),
                Task::Encode(job) => jobs.push(job),
            },
        );
        jobs.iter().for_each(|it| {
            self.viewers.on_encoded(
                now,
                it.encoder,
                encoders::Output::Frame(self.frames.encode(it)),
            )
        });
        while let Some((path, datagram)) = self.endpoint.poll_datagram() {
            drop(self.socket.send_to(&datagram, path.remote));
        }
    }
}

impl Browser {
    /// `None` if the hub refuses for now.
    fn visit(link: &str) -> Option<Self> {
        let (socket, deadline, (_, token)) = (socket(), Instant::now(), link.split_once('#')?);
        let mut rtc = RtcConfig::new().clear_codecs().enable_h264(true).build(deadline);
        rtc.add_local_candidate(Candidate::host(socket.local_addr().ok()?, "udp").ok()?);
        let mut changes = rtc.sdp_api();
        changes.add_media(MediaKind::Video, Direction::RecvOnly, None, None, None);
        let (offer, pending) = changes.apply()?;
        let headers = format!("HTTP/1.1\r\nHost: {WEB_PORT}\r\nAuthorization: Bearer {token}");
        let reply = request(&format!("POST /whep {headers}"), &offer.to_sdp_string());
        let (head, answer) = reply.split_once("\r\n\r\n")?;
        let session = head.lines().find_map(|it| it.strip_prefix("location: "))?;
        rtc.sdp_api().accept_answer(pending, SdpAnswer::from_sdp_string(answer).ok()?).ok()?;
        let goodbye = format!("DELETE /{session} {headers}");
        Some(Self { socket, rtc, deadline, goodbye, pictures: 0, bytes: 0 })
    }

    fn step(&mut self) {
        let (now, mut buffer) = (Instant::now(), [0; 1500]);
        while let Ok((count, from)) = self.socket.recv_from(&mut buffer) {
            let to = self.socket.local_addr().expect("it is bound");
            let receive = Receive::new(Protocol::Udp, from, to, &buffer[..count]);
            self.run(Input::Receive(now, receive.expect("a datagram of WebRTC")));
        }
        if now >= self.deadline {
            self.run(Input::Timeout(now));
        }
    }

    fn run(&mut self, input: Input<'_>) {
        self.rtc.handle_input(input).expect("the browser takes what the hub sends");
        loop {
            match self.rtc.poll_output().expect("the session goes on") {
                Output::Timeout(at) => return self.deadline = at,
                Output::Transmit(it) => drop(self.socket.send_to(&it.contents, it.destination)),
                Output::Event(str0m::Event::MediaData(frame)) => {
                    (self.pictures, self.bytes) =
                        (self.pictures + 1, self.bytes + frame.data.len());
                }
                Output::Event(_) => {}
            }
        }
    }
}

fn socket() -> UdpSocket {
    let socket = UdpSocket::bind(SocketAddr::from(([127, 0, 0, 1], 0))).expect("a free port");
    socket.set_nonblocking(true).expect("a socket");
    socket
}

/// `head` is the request's first lines. Returns the whole reply.
fn request(head: &str, body: &str) -> String {
    let (mut stream, mut reply) = (TcpStream::connect(WEB_PORT).expect("a hub"), String::new());
    let rest = format!(
        "Connection: close\r\nContent-Type: application/sdp\r\nContent-Length: {}",
        body.len()
    );
    stream.write_all(format!("{head}\r\n{rest}\r\n\r\n{body}").as_bytes()).expect("the hub reads");
    stream.read_to_string(&mut reply).expect("the hub answers");
    reply
}
