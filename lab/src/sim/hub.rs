//! A robot, its room at a hub, and people who watch and drive, each on a link of their own. The people have
//! native connections, which the room treats as it does a browser's. No packet is sealed.

use std::collections::BTreeMap;

use nowcam_common::codec::{SoundFrame, VideoFrame};
use nowcam_common::connection::{Connection, Received, Settings};
use nowcam_common::data::{DEFAULT_EXPIRY, Ledger, Message};
use nowcam_common::drive::{DriveState, Driver, Hands, Steering, input_channel};
use nowcam_common::encoders::{EncoderId, Job, Output};
use nowcam_common::hub::{self, Room, Slots};
use nowcam_common::playout::Mode;
use nowcam_common::receive::{self, IncomingTracks};
use nowcam_common::secure::{Capabilities, Identity, PeerId, Rights};
use nowcam_common::send::Encoded;
use nowcam_common::units::{Span, Time};
use nowcam_common::viewers::{FromViewer, Task, Viewers};

use super::{Link, Network, Setup, Traffic, at};

const HUB: PeerId = PeerId(1);
const STEP: Span = Span::ms(1);
/// How often a person's controls are sent.
const INPUT_INTERVAL: Span = Span::ms(20);
/// What the seal, UDP and IP add to a packet.
const OVERHEAD: usize = 72;

pub struct HubSim {
    pub now: Time,
    pub setup: Setup,
    pub robot: Viewers<i64>,
    pub room: Room<i64>,
    pub uplink: Network,
    pub people: BTreeMap<u64, Person>,
    /// What the robot has sent, when it sent each key frame, and the messages that it has given out.
    pub traffic: Traffic,
    pub key_frames: Vec<Time>,
    pub messages: Vec<(Time, Message)>,
    /// The frames of talk-back that the robot has got for its speaker.
    pub talk_back: Vec<SoundFrame>,
    /// How many frames the hub has decoded.
    pub decoded: usize,
    encoders: [FrameMaker; 2],
    next_picture: i64,
    in_flight: BTreeMap<(Time, u64), (To, Vec<u8>)>,
    sent: u64,
}

pub struct Person {
    pub network: Network,
    pub connection: Connection,
    pub ledger: Ledger,
    /// The state of the controls, which is sent while it is set.
    pub controls: Option<(Hands, &'static str)>,
    pub shown: Vec<Shown>,
    pub messages: Vec<Message>,
    steering: Steering,
    next_input: Time,
    picture: Option<Time>,
    /// By track.
    last_marks: BTreeMap<usize, Mark>,
}

pub struct Shown {
    pub track: usize,
    pub at: Time,
    pub delay: Span,
    pub is_reencoded: bool,
}

/// Stands in for H.264. Each frame has the planned size, and says what it shows and what it is predicted from.
#[derive(Default)]
pub struct FrameMaker {
    is_hub: bool,
    /// Each encoder's number, and its count of frames.
    counts: BTreeMap<EncoderId, (i64, i64)>,
}

#[derive(Clone, Copy)]
struct Mark {
    picture: i64,
    /// It is negative at the hub.
    encoder: i64,
    count: i64,
}

enum To {
    Robot,
    HubFromRobot,
    HubFrom(u64),
    Person(u64),
}

impl FrameMaker {
    pub fn encode(&mut self, Job { encoder, captured, picture, plan, .. }: &Job<i64>) -> Encoded {
        let new = (self.counts.len() as i64 + 1) * if self.is_hub { -1 } else { 1 };
        let (number, count) = self.counts.entry(*encoder).or_insert((new, 0));
        *count += 1;
        let mut data = vec![0, 0, 0, 1, if plan.key { 0x65 } else { 0x41 }, 0x80];
        data.extend(format!("{picture} {number} {count} ").bytes());
        data.resize((plan.bytes as usize).max(data.len()), b' ');
        let frame = VideoFrame::new(*captured, plan.key, data);
        Encoded { frame, coarseness: 0.2, repairs_from: None }
    }
}

impl Mark {
    fn of(frame: &VideoFrame) -> Self {
        let text = String::from_utf8_lossy(&frame.data[6..frame.data.len().min(64)]);
        let mut numbers = text.split_whitespace().map(|it| it.parse().expect("a number"));
        let [picture, encoder, count] = [(); 3].map(|()| numbers.next().expect("a whole mark"));
        Self { picture, encoder, count }
    }
}

/// A peer with all rights, which has `capabilities` in common with this end.
pub fn identity(capabilities: Capabilities) -> Identity {
    Identity { capabilities, ..Identity::native(([10, 0, 0, 1], 5004).into()) }
}

impl HubSim {
    /// The robot and the hub have `capabilities` in common, and the hub may encode `slots` pictures at once.
    pub fn new(uplink: Link, setup: Setup, capabilities: Capabilities, slots: usize) -> Self {
        let (now, mut robot) = (Time::ZERO, Viewers::new(setup.robot(), setup.config.source()));
        robot.on_connected(now, HUB, identity(capabilities), setup.numbering);
        let (people, traffic, key_frames, messages, in_flight) = Default::default();
        Self {
            now,
            robot,
            room: Room::new(now, identity(capabilities), setup.numbering, Slots::new(slots)),
            setup,
            uplink: Network::new(uplink, 1),
            people,
            traffic,
            key_frames,
            messages,
            talk_back: Vec::new(),
            decoded: 0,
            encoders: [false, true].map(|is_hub| FrameMaker { is_hub, ..FrameMaker::default() }),
            next_picture: 0,
            in_flight,
            sent: 0,
        }
    }

    /// `id` must be new. The room must be open.
    pub fn join(&mut self, id: u64, link: Link, may_drive: bool) -> &mut Person {
        let (hub, numbering) = (identity(Capabilities::OF_HUB), self.setup.numbering);
        let rights = Rights { drive: may_drive, talk: may_drive, line: 0 };
        self.room.on_viewer(self.now, PeerId(id), Identity { rights, ..hub.clone() }, numbering);
        let settings = Settings { modes: self.setup.data_modes.clone(), ..Settings::default() };
        let mut connection = Connection::new(self.now, hub, settings, numbering);
        connection.incoming =
            Some(IncomingTracks::new(receive::Config::new(7, Mode::Auto, 1200, None)));
        let (ledger, controls, shown, messages, steering, picture, last_marks) = Default::default();
        let (network, next_input) = (Network::new(link, id), self.now);
        let person = Person {
            network,
            connection,
            ledger,
            controls,
            shown,
            messages,
            steering,
            next_input,
            picture,
            last_marks,
        };
        self.people.entry(id).or_insert(person)
    }

    pub fn leave(&mut self, id: u64) -> Option<Person> {
        self.room.on_viewer_closed(PeerId(id));
        self.people.remove(&id)
    }

    pub fn person(&mut self, id: u64) -> &mut Person {
        self.people.get_mut(&id).expect("the person has joined")
    }

    pub fn run_to(&mut self, second: f64) -> &mut Self {
        while self.now < at(second) {
            self.deliver();
            let mut sent =
                [self.step_robot(), self.step_hub()].into_iter().flatten().collect::<Vec<_>>();
            for (id, person) in &mut self.people {
                sent.extend(
                    person.step(self.now, &self.setup).into_iter().map(|it| (To::HubFrom(*id), it)),
                );
            }
            sent.into_iter().for_each(|(to, packet)| self.carry(to, packet));
            self.now += STEP;
        }
        self
    }

    fn carry(&mut self, to: To, packet: Vec<u8>) {
        let (bytes, forward) =
            (packet.len() + OVERHEAD, matches!(to, To::HubFromRobot | To::Person(_)));
        if matches!(to, To::HubFromRobot) {
            self.traffic.add(self.now, bytes);
        }
        let network = match to {
            To::Robot | To::HubFromRobot => Some(&mut self.uplink),
            To::HubFrom(id) | To::Person(id) => self.people.get_mut(&id).map(|it| &mut it.network),
        };
        self.sent += 1;
        let arrives = network.and_then(|it| it.carry(self.now, forward, bytes));
        self.in_flight.extend(arrives.map(|it| ((it, self.sent), (to, packet))));
    }

    fn deliver(&mut self) {
        while let Some(first) = self.in_flight.first_entry().filter(|it| it.key().0 <= self.now) {
            let (times, (to, packet)) = ((first.key().0, self.now), first.remove());
            match to {
                To::Robot => self.robot.on_packet(times, HUB, &packet),
                To::HubFromRobot => self.room.on_packet(times, &packet),
                To::HubFrom(id) => self.room.viewers.on_packet(times, PeerId(id), &packet),
                To::Person(id) => {
                    self.people.get_mut(&id).into_iter().for_each(|it| it.receive(times, &packet))
                }
            }
        }
    }

    fn step_robot(&mut self) -> Vec<(To, Vec<u8>)> {
        let (now, captured) = (self.now, self.setup.capture_time(self.next_picture));
        if now >= captured {
            for track in 0..self.setup.config.cameras {
                self.robot.on_picture(now, (track, captured, self.next_picture));
            }
            self.next_picture += 1;
        }
        while let Some(event) = self.robot.poll_with_reliable(now, |_| Ok(true)) {
            match event {
                FromViewer::Message(_, message) => self.messages.push((now, message)),
                FromViewer::Talk(_, receive::Event::Sound(it)) => self.talk_back.push(it.frame),
                FromViewer::Talk(..) | FromViewer::TalkEnded(_) => {}
            }
        }
        let (mut sent, mut jobs) = (Vec::new(), Vec::new());
        self.robot.serve(
            || now,
            |_, _, task| match task {
                Task::Send(it) => sent.push((To::HubFromRobot, it.bytes)),
                Task::Encode(job) => jobs.push(job),
            },
        );
        for job in jobs {
            self.key_frames.extend(job.plan.key.then_some(now));
            self.robot.on_encoded(now, job.encoder, Output::Frame(self.encoders[0].encode(&job)));
        }
        sent
    }

    fn step_hub(&mut self) -> Vec<(To, Vec<u8>)> {
        let (now, mut sent, mut jobs) = (self.now, Vec::new(), Vec::new());
        self.room.serve(
            || now,
            |_, task| match task {
                hub::Task::ToRobot(it) => sent.push((To::Robot, it.bytes)),
                hub::Task::ToViewer(PeerId(id), it) => sent.push((To::Person(id), it.bytes)),
                hub::Task::Encode(job) => jobs.push(job),
            },
        );
        for job in jobs {
            self.room.viewers.on_encoded(
                now,
                job.encoder,
                Output::Frame(self.encoders[1].encode(&job)),
            );
        }
        while let Some(event) = self.room.poll_event() {
            if let hub::Event::Decode(_, it) = event {
                self.decoded += 1;
                self.room
                    .on_decoded(now, (it.track, it.frame.captured, Mark::of(&it.frame).picture));
            }
        }
        sent
    }
}

impl Person {
    pub fn drive_state(&self, now: Time) -> Option<DriveState> {
        self.steering.state(now, &self.connection)
    }

    pub fn choose(&mut self, now: Time, tracks: &[usize]) {
        self.connection.incoming.iter_mut().for_each(|it| it.choose(now, tracks.into()));
    }

    fn receive(&mut self, times: (Time, Time), packet: &[u8]) {
        for received in self.connection.receive(times, None, packet, &mut self.ledger) {
            if let Received::Message(it) = received {
                self.messages.push(it.message);
            }
        }
    }

    fn step(&mut self, now: Time, setup: &Setup) -> Vec<Vec<u8>> {
        self.messages.extend(std::iter::from_fn(|| {
            self.connection.take_reliable(&mut self.ledger, |_| Ok(true))
        }));
        while let Some(event) = self.connection.incoming.as_mut().and_then(|it| it.poll_event(now))
        {
            let receive::Event::Frame(frame) = event else { continue };
            let Some(mark) = frame.intact.then(|| Mark::of(&frame.frame)) else { continue };
            let last = self.last_marks.insert(frame.track, mark);
            let follows =
                last.is_some_and(|it| (it.encoder, it.count + 1) == (mark.encoder, mark.count));
            assert!(
                frame.frame.key || follows,
                "a frame has come without the one that it is predicted from"
            );
            assert!(last.is_none_or(|it| it.picture < mark.picture), "the picture has gone back");
            self.picture = Some(frame.frame.captured);
            let delay = now - setup.capture_time(mark.picture);
            self.shown.push(Shown {
                track: frame.track,
                at: now,
                delay,
                is_reencoded: mark.encoder < 0,
            });
        }
        if let Some((hands, state)) = self.controls.filter(|_| now >= self.next_input) {
            self.next_input = now + INPUT_INTERVAL;
            let message =
                Message::new(input_channel(), state.as_bytes().into(), now + DEFAULT_EXPIRY);
            let driver =
                Driver { at: now, picture: self.picture, robot_time: None, hands: Some(hands) };
            self.steering.send(now, message, driver, Some(&mut self.connection), &mut self.ledger);
        }
        std::iter::from_fn(|| Some(self.connection.poll(now, &mut self.ledger)?.bytes)).collect()
    }
}
