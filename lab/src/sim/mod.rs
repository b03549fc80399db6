//! Senders and receivers that share one path, on virtual time. The same seed gives the same run.

mod browser;
mod config;
mod gateway;
pub mod hub;
mod media;
mod network;
mod receiver;
mod sender;
mod sound;
mod tcp;
mod traffic;
mod viewer;

use std::collections::BTreeMap;
use std::net::SocketAddr;

use nowcam_common::codec::{Recovery, VideoCodec, VideoFormat};
use nowcam_common::connection;
use nowcam_common::data::{self, Channel};
use nowcam_common::drive::Rules;
use nowcam_common::playout;
use nowcam_common::rtcp::Ntp;
use nowcam_common::secure::{self, Endpoint, Key, Mode, Path, Rights, Role, Suite};
use nowcam_common::send::Numbering;
use nowcam_common::transport::Tuning;
use nowcam_common::transport::congestion::RateControl;
use nowcam_common::transport::{DEFAULT_MTU, IP_UDP_BYTES};
use nowcam_common::units::{Bitrate, Size, Span, Time};
use nowcam_common::viewers::Robot;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

pub use browser::Browser;
pub use config::Config;
pub use media::{Clip, Encoder, psnr};
pub use network::{Link, Network, Trace};
pub use receiver::{ReceiverHost, SPEAKER_BLOCK, Shown};
pub use sender::SenderHost;
pub use sound::Sound;
pub use tcp::Tcp;
pub use traffic::Traffic;
pub use viewer::{Viewer, ViewerHost};

pub(crate) use sound::{PLAYER_RATE, ToneDecoder};

const PORT: u16 = 5004;
const WEB_PORT: u16 = 8080;
const MAX_INTERFACES: u16 = 8;

/// A test key with all rights, whose 32 bytes all equal `number`. Both ends of a flow start with key 1.
pub fn key(number: u8) -> Key {
    let mut key = Key::new([number; 32], &format!("key {number}"));
    key.rights = Rights { drive: true, talk: true, line: number.into() };
    key
}

/// Called with each RTP and RTCP packet that one end sends, before encryption. It returns true to
/// drop the packet.
pub type Filter = Box<dyn FnMut(Time, &[u8]) -> bool>;

#[derive(Clone)]
pub struct Setup {
    pub config: Config,
    pub numbering: Numbering,
    /// The video to encode with the real codec. If `None`, a cheap model of the codec (the
    /// stand-in) is used.
    pub clip: Option<Clip>,
    /// The clips of the cameras after the first. Those that have none here get the first's.
    pub other_clips: Vec<Clip>,
    /// A GStreamer element that encodes the clip in place of FFmpeg. The codec must be H.264.
    pub element: Option<String>,
    /// Whether the stand-in's scene complexity rises and falls over time, as a real scene's does.
    pub changing_scene: bool,
    /// The frame rate that the camera really delivers, which may differ from the one in `config`.
    pub source_fps: f64,
    pub encoding_time: Span,
    pub sound: Option<Sound>,
    /// What the receiver sends back.
    pub talk: Option<Sound>,
    pub playout: playout::Mode,
    pub playout_tuning: playout::Tuning,
    pub report_interval: Option<Span>,
    /// How much faster the receiver's clock runs than the sender's, in parts per million.
    pub drift_ppm: f64,
    pub sender_dials: bool,
    /// The receiver says that it records.
    pub records: bool,
    /// How many viewers a sender that listens has places for.
    pub max_viewers: usize,
    pub rules: Rules,
    /// The modes of the channels that either end sends on.
    pub data_modes: BTreeMap<Channel, data::Mode>,
}

pub struct Flow {
    pub setup: Setup,
    pub sender: SenderHost,
    pub receiver: ReceiverHost,
    /// Packets sent to an address that an end no longer has are lost.
    pub sender_address: SocketAddr,
    pub receiver_address: SocketAddr,
    pub drop_media: Filter,
    pub drop_feedback: Filter,
    /// What the sender has sent to `receiver`.
    pub traffic: Traffic,
    /// The sender's other viewers.
    pub viewers: Vec<Viewer>,
    pub largest_datagram: usize,
    deadlines: [Time; 2],
}

pub struct Sim {
    pub now: Time,
    pub network: Network,
    /// The networks behind the dialler's further interfaces. `None` leads into the first one's bottleneck.
    pub others: Vec<Option<Network>>,
    pub flows: Vec<Flow>,
    pub tcp: Option<Tcp>,
    /// The datagrams in transit, ordered by arrival time and then by sending order. Each value is
    /// the source address, the destination address and the bytes. The port of a dialler's address tells
    /// its interface.
    in_flight: BTreeMap<(Time, u64), (SocketAddr, SocketAddr, Vec<u8>)>,
    sent: u64,
    rng: StdRng,
}

/// The time at this second of a run.
pub fn at(second: f64) -> Time {
    Time::ZERO + Span::from_secs(second)
}

fn interface_of(address: SocketAddr) -> u8 {
    address.port().checked_sub(PORT).filter(|it| *it < MAX_INTERFACES).unwrap_or(0) as u8
}

impl Default for Setup {
    /// The stream that the benchmark uses. Sequence numbers, timestamps and the other counters on
    /// the wire all wrap around within the first 30 s.
    fn default() -> Self {
        Self {
            config: Config {
                video: Some(VideoFormat::new(VideoCodec::Mpeg4, Size::new(640, 360), 30.0)),
                cameras: 1,
                max_together: None,
                audio: None,
                rate_control: RateControl::Auto,
                recovery: Recovery::Auto,
                min_bitrate: Bitrate::kbps(16.0),
                max_bitrate: Bitrate::kbps(2500.0),
                prefer: Default::default(),
                mtu: DEFAULT_MTU.into(),
                suite: Suite::default(),
                send_silence: false,
                tuning: Tuning::default(),
            },
            numbering: Numbering {
                ssrc: u32::MAX,
                sequence: u16::MAX - 600,
                timestamp: u32::MAX - 700_000,
                key_number: u32::MAX - 1,
                ntp: Ntp(u64::MAX - (12 << 32)),
            },
            clip: None,
            other_clips: Vec::new(),
            element: None,
            changing_scene: false,
            source_fps: 30.0,
            // About the time that MPEG-4 takes to encode a frame of this size.
            encoding_time: Span::ms(3),
            sound: None,
            talk: None,
            playout: playout::Mode::Auto,
            playout_tuning: playout::Tuning::default(),
            report_interval: None,
            drift_ppm: 0.0,
            sender_dials: false,
            records: false,
            max_viewers: 1,
            rules: Rules::default(),
            data_modes: BTreeMap::new(),
        }
    }
}

impl Setup {
    pub fn modes(mut self, rate_control: RateControl, recovery: Recovery) -> Self {
        (self.config.rate_control, self.config.recovery) = (rate_control, recovery);
        self
    }

    pub fn max_kbps(mut self, kbps: f64) -> Self {
        self.config.max_bitrate = Bitrate::kbps(kbps);
        self
    }

    pub fn video(mut self, codec: VideoCodec, size: Size, clip: Option<Clip>) -> Self {
        self.config.video = Some(VideoFormat::new(codec, size, self.source_fps));
        Self { clip, ..self }
    }

    pub fn with_sound(mut self, sound: Sound) -> Self {
        self.config.audio = Some(Sound::format());
        Self { sound: Some(sound), ..self }
    }

    pub fn robot(&self) -> Robot {
        Robot {
            rules: self.rules.clone(),
            connection: connection::Settings {
                modes: self.data_modes.clone(),
                ..self.config.connection()
            },
            has_speaker: true,
            has_camera: self.config.video.is_some(),
            ..Robot::default()
        }
    }

    pub fn with_cameras(mut self, count: usize) -> Self {
        self.config.cameras = count;
        self
    }

    pub fn clip_of(&self, track: usize) -> Option<&Clip> {
        track.checked_sub(1).and_then(|it| self.other_clips.get(it)).or(self.clip.as_ref())
    }

    /// When the first camera captures a picture.
    pub fn capture_time(&self, number: i64) -> Time {
        at(number as f64 / self.source_fps)
    }

    /// How much later than the first another camera does. Real cameras are not in step.
    pub fn phase(&self, track: usize) -> Span {
        Span::from_secs((track as f64 * 0.39).fract() / self.source_fps)
    }
}

impl Flow {
    /// The sender's mean rate on the wire between two seconds.
    pub fn wire_rate(&self, from: f64, to: f64) -> Bitrate {
        self.traffic.rate(from, to)
    }

    /// Where the sender takes WebRTC.
    fn web_address(&self) -> SocketAddr {
        SocketAddr::new(self.sender_address.ip(), WEB_PORT)
    }
}

impl Sim {
    /// Starts with one flow.
    pub fn new(link: Link, setup: Setup, seed: u64) -> Self {
        let (network, rng) = (Network::new(link, seed), StdRng::seed_from_u64(!seed));
        let mut sim = Self {
            now: Time::ZERO,
            network,
            others: Vec::new(),
            flows: Vec::new(),
            tcp: None,
            in_flight: BTreeMap::new(),
            sent: 0,
            rng,
        };
        sim.add_flow(setup);
        sim
    }

    pub fn add_flow(&mut self, setup: Setup) {
        let address = |end: u8| SocketAddr::from(([10, 0, self.flows.len() as u8, end], PORT));
        let (sender_address, receiver_address) = (address(1), address(2));
        let flow = Flow {
            sender: self.new_sender(&setup, receiver_address),
            receiver: self.new_receiver(&setup, sender_address),
            setup,
            sender_address,
            receiver_address,
            drop_media: Box::new(|_, _| false),
            drop_feedback: Box::new(|_, _| false),
            traffic: Traffic::default(),
            viewers: Vec::new(),
            largest_datagram: 0,
            deadlines: [self.now; 2],
        };
        self.flows.push(flow);
    }

    /// Lets another native viewer dial the first flow's sender, over a link of its own.
    pub fn add_viewer(&mut self, link: Link) {
        let (setup, sender) = (self.flows[0].setup.clone(), self.flows[0].sender_address);
        self.attach(link, |sim, _| ViewerHost::Native(sim.new_receiver(&setup, sender).into()));
    }

    /// Lets a browser watch the first flow's sender, over a link of its own.
    pub fn add_browser(&mut self, link: Link) {
        self.attach(link, |sim, address| {
            let (web, flow) = (sim.flows[0].web_address(), &mut sim.flows[0]);
            let signal = |epoch, offer: &str| flow.sender.gateway.answer(epoch, offer, web);
            ViewerHost::Browser(Browser::new(sim.now, &flow.setup, address, signal).into())
        });
    }

    /// Gives the first flow's dialler an interface for each of these links, and whether it is a backup. A
    /// link of `None` shares the first link's bottleneck.
    pub fn bond(mut self, links: impl IntoIterator<Item = (Option<Link>, bool)>) -> Self {
        let mut vias = vec![false];
        for (link, backup) in links {
            self.others.push(link.map(|link| Network::new(link, self.rng.random())));
            vias.push(backup);
        }
        let flow = &mut self.flows[0];
        let (dialler, peer) = match flow.setup.sender_dials {
            true => (&mut flow.sender.endpoint, flow.receiver_address),
            false => (&mut flow.receiver.endpoint, flow.sender_address),
        };
        dialler.set_network(secure::Network {
            vias,
            targets: vec![vec![peer]],
            ..Default::default()
        });
        self
    }

    /// The first flow.
    pub fn flow(&mut self) -> &mut Flow {
        &mut self.flows[0]
    }

    /// Restarts the first flow's sender as after a crash, with no goodbye to the receiver.
    pub fn restart_sender(&mut self) {
        self.flows[0].sender =
            self.new_sender(&self.flows[0].setup.clone(), self.flows[0].receiver_address);
    }

    pub fn restart_receiver(&mut self) {
        self.flows[0].receiver =
            self.new_receiver(&self.flows[0].setup.clone(), self.flows[0].sender_address);
    }

    /// Runs until this second.
    pub fn run_to(&mut self, second: f64) -> &mut Self {
        // The caller may have changed any state since the last run, so step both ends at once.
        self.flows.iter_mut().for_each(|flow| flow.deadlines = [self.now; 2]);
        while self.now < at(second) {
            self.deliver();
            let mut next =
                self.tcp.as_mut().map_or(Time::NEVER, |tcp| tcp.step(self.now, &mut self.network));
            for index in 0..self.flows.len() {
                next = next.min(self.step_flow(index));
            }
            let arrival =
                self.in_flight.first_key_value().map_or(Time::NEVER, |((arrives, _), _)| *arrives);
            self.now = next.min(arrival).min(at(second)).max(self.now + Span::micros(1));
        }
        self
    }

    fn deliver(&mut self) {
        while let Some(first) =
            self.in_flight.first_entry().filter(|first| first.key().0 <= self.now)
        {
            let (from, mut to, datagram) = first.remove();
            let path = Path { via: interface_of(to), ..Path::to(from) };
            to.set_port(to.port() - u16::from(path.via));
            for flow in &mut self.flows {
                if to == flow.sender_address {
                    flow.sender.endpoint.receive(self.now, path, &datagram);
                    flow.deadlines[0] = self.now;
                } else if to == flow.receiver_address {
                    flow.receiver.endpoint.receive(flow.receiver.local(self.now), path, &datagram);
                    flow.deadlines[1] = self.now;
                } else if to == flow.web_address() {
                    flow.sender.gateway.receive(self.now, path, &datagram);
                    flow.deadlines[0] = self.now;
                } else if let Some(viewer) = flow.viewers.iter_mut().find(|it| it.address == to) {
                    viewer.receive(self.now, path, datagram.clone());
                }
            }
        }
    }

    fn step_flow(&mut self, index: usize) -> Time {
        let (now, flow) = (self.now, &mut self.flows[index]);
        if now >= flow.deadlines[0] {
            flow.deadlines[0] = flow.sender.step(now, &flow.setup, &mut flow.drop_media);
        }
        if now >= flow.deadlines[1] {
            flow.deadlines[1] = flow.receiver.step(now, &flow.setup, &mut flow.drop_feedback);
        }
        let mut sent = Vec::new();
        while let Some((path, datagram)) = flow.sender.endpoint.poll_datagram() {
            sent.push((flow.sender_address, path, datagram, true));
        }
        while let Some((path, datagram)) = flow.sender.gateway.poll_datagram() {
            sent.push((flow.web_address(), path, datagram, true));
        }
        while let Some((path, datagram)) = flow.receiver.endpoint.poll_datagram() {
            sent.push((flow.receiver_address, path, datagram, false));
        }
        for viewer in &mut flow.viewers {
            let datagrams = viewer.step(now, &flow.setup).into_iter();
            sent.extend(datagrams.map(|(to, it)| (viewer.address, Path::to(to), it, false)));
        }
        let deadlines = flow.viewers.iter().map(|viewer| viewer.deadline);
        let deadline = deadlines.chain(flow.deadlines).fold(Time::NEVER, Time::min);
        for (from, path, datagram, forward) in sent {
            let from = SocketAddr::new(from.ip(), from.port() + u16::from(path.via));
            if let Some(arrives) = self.carry(index, (from, path), forward, &datagram) {
                self.sent += 1;
                self.in_flight.insert((arrives, self.sent), (from, path.remote, datagram));
            }
        }
        deadline
    }

    /// Puts a flow's datagram on its link, and returns when it arrives. `forward` is true from the sender.
    fn carry(
        &mut self,
        flow: usize,
        (from, path): (SocketAddr, Path),
        forward: bool,
        datagram: &[u8],
    ) -> Option<Time> {
        let (flow, bytes) = (&mut self.flows[flow], datagram.len() + IP_UDP_BYTES);
        flow.largest_datagram = flow.largest_datagram.max(datagram.len());
        if let Some(viewer) =
            flow.viewers.iter_mut().find(|it| [from, path.remote].contains(&it.address))
        {
            return viewer.carry(self.now, forward, datagram);
        }
        if forward {
            flow.traffic.add(self.now, bytes);
        }
        let other = usize::from(path.via.max(interface_of(path.remote))).checked_sub(1);
        let network = other.and_then(|it| self.others.get_mut(it)?.as_mut());
        network.unwrap_or(&mut self.network).carry(self.now, forward, bytes)
    }

    /// `host` makes the viewer's host for its address.
    fn attach(&mut self, link: Link, host: impl FnOnce(&mut Self, SocketAddr) -> ViewerHost) {
        let address = SocketAddr::from(([10, 1, 0, self.flows[0].viewers.len() as u8 + 1], PORT));
        let (host, network) = (host(self, address), Network::new(link, self.rng.random()));
        let (traffic, deadline) = (Traffic::default(), self.now);
        self.flows[0].viewers.push(Viewer { host, address, network, traffic, deadline });
    }

    fn new_sender(&mut self, setup: &Setup, peer: SocketAddr) -> SenderHost {
        let mode = match setup.sender_dials {
            true => Mode::Dial(vec![peer]),
            false => Mode::Listen { capacity: setup.max_viewers },
        };
        let endpoint = self.endpoint(Role::Sender(setup.config.suite), mode);
        SenderHost::new(self.now, setup, endpoint, StdRng::seed_from_u64(self.rng.random()))
    }

    fn new_receiver(&mut self, setup: &Setup, peer: SocketAddr) -> ReceiverHost {
        let mode =
            if setup.sender_dials { Mode::Listen { capacity: 1 } } else { Mode::Dial(vec![peer]) };
        let role = if setup.records { Role::Recorder } else { Role::Receiver };
        ReceiverHost::new(self.now, setup, self.endpoint(role, mode))
    }

    fn endpoint(&mut self, role: Role, mode: Mode) -> Endpoint {
        Endpoint::new(role, mode, vec![key(1)], StdRng::seed_from_u64(self.rng.random()))
    }
}
