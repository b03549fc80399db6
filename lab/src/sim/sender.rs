//! The sender's host: the real endpoint, viewers and session, with a virtual camera and encoder thread.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::mpsc::{self, Receiver, Sender};

use nowcam_common::codec::VideoCodec;
use nowcam_common::data::{Backlog, Counts, Ledger, Message, is_data};
use nowcam_common::encoders::{EncoderId, Job, Output};
use nowcam_common::receive;
use nowcam_common::secure::{Endpoint, Event};
use nowcam_common::send::{Encoded, OutgoingTracks, Slice};
use nowcam_common::units::Time;
use nowcam_common::viewers::{FromViewer, Task, Viewers};
use nowcam_media::encode::SoftwareEncoder;
use rand::rngs::StdRng;

use super::browser::label_as_h264;
use super::gateway::Gateway;
use super::media::Encoder;
use super::{Filter, Setup, Sound};

pub struct SenderHost {
    pub endpoint: Endpoint,
    pub(super) gateway: Gateway,
    /// A picture is known by its number.
    pub viewers: Viewers<i64>,
    encoders: BTreeMap<EncoderId, Encoder>,
    /// The frames and slices that the encoders are working on, each with when it will be done.
    encoding: Vec<(Time, EncoderId, Output)>,
    slices: (Sender<Slice>, Receiver<Slice>),
    /// By track.
    next_pictures: Vec<i64>,
    /// The cameras that give no pictures at the moment.
    pub dead_cameras: Vec<usize>,
    next_sound: i64,
    rng: StdRng,
    /// Each frame's capture time, size, and whether it is a key frame.
    pub frames: Vec<(Time, usize, bool)>,
    /// The messages that came out, each with its time.
    pub messages: Vec<(Time, Message)>,
    /// When each frame of talk-back arrived.
    pub talk_back: Vec<Time>,
}

impl SenderHost {
    pub fn new(now: Time, setup: &Setup, endpoint: Endpoint, rng: StdRng) -> Self {
        Self {
            endpoint,
            gateway: Gateway::default(),
            viewers: Viewers::new(setup.robot(), setup.config.source()),
            encoders: BTreeMap::new(),
            encoding: Vec::new(),
            slices: mpsc::channel(),
            next_pictures: vec![
                (now.as_secs() * setup.source_fps).ceil() as i64;
                setup.config.cameras
            ],
            dead_cameras: Vec::new(),
            next_sound: Sound::number_at(now),
            rng,
            frames: Vec::new(),
            messages: Vec::new(),
            talk_back: Vec::new(),
        }
    }

    /// The first viewer's.
    pub fn outgoing(&mut self) -> Option<&mut OutgoingTracks> {
        self.viewers.iter_mut().next().map(|(_, viewer)| &mut viewer.connection.outgoing)
    }

    /// The tracks to the viewer at this address.
    pub fn outgoing_to(&mut self, address: SocketAddr) -> Option<&mut OutgoingTracks> {
        let mut connections = self.viewers.iter_mut().map(|(_, viewer)| &mut viewer.connection);
        connections.find(|it| it.peer.address == address).map(|it| &mut it.outgoing)
    }

    /// The codec of each encoder that is running.
    pub fn encoder_codecs(&self) -> Vec<VideoCodec> {
        self.viewers.encoders.iter().map(|(_, settings)| settings.format.codec).collect()
    }

    pub fn send(&mut self, now: Time, message: &Message) {
        self.viewers.send_message(now, message);
    }

    pub fn backlog(&self, now: Time, channel: &str) -> Option<Backlog> {
        self.viewers.backlogs(now).remove(&channel.parse().expect("a channel's name"))
    }

    pub fn ledger(&mut self) -> &mut Ledger {
        &mut self.viewers.ledger
    }

    pub fn counts(&mut self, channel: &str) -> Counts {
        *self.viewers.ledger.of(&channel.parse().expect("a channel's name"))
    }

    /// Does what is due, and returns when to be called again.
    pub fn step(&mut self, now: Time, setup: &Setup, drops: &mut Filter) -> Time {
        self.receive(now, setup);
        let next_capture = self.capture(now, setup);
        for (_, id, output) in self.encoding.extract_if(.., |(done, ..)| now >= *done) {
            if let Output::Frame(Encoded { frame, .. }) = &output {
                self.frames.push((frame.captured, frame.data.len(), frame.key));
            }
            self.viewers.on_encoded(now, id, output);
        }
        let needed = BTreeMap::from_iter(self.viewers.encoders.iter());
        self.encoders.retain(|id, _| needed.contains_key(id));
        let run = |now, peer, task: Task<i64>| match task {
            Task::Send(it) if !is_data(&it.bytes) && drops(now, &it.bytes) => {}
            Task::Send(it) => match self.gateway.peer(peer) {
                Some(browser) => browser.send(now, &it),
                None => self.endpoint.send(now, peer, it.path, &it.bytes),
            },
            Task::Encode(Job { encoder: id, track, captured, picture, plan }) => {
                let encoder =
                    self.encoders.entry(id).or_insert_with(|| match setup.clip_of(track) {
                        // A browser's codec need not be the setup's.
                        Some(clip) if setup.element.is_none() => {
                            let encoder =
                                SoftwareEncoder::new(needed[&id]).expect("the encoder opens");
                            let slices = self.slices.0.clone();
                            let encoder = encoder.giving_slices_to(move |it| _ = slices.send(it));
                            Encoder::Real(clip.clone(), Box::new(encoder))
                        }
                        _ => Encoder::new(setup),
                    });
                let mut encoded = encoder.encode(picture, captured, plan, &mut self.rng);
                if setup.clip.is_none() && self.gateway.peer(peer).is_some() {
                    label_as_h264(&mut encoded.frame);
                }
                // Real threads finish in any order. Here one order is fixed, and the slices come at even steps.
                let mut slices = Vec::from_iter(self.slices.1.try_iter());
                slices.sort_by(|one, other| other.data.cmp(&one.data));
                let step = setup.encoding_time * (plan.slices as f64).recip();
                let times = (1..).map(|number| now + step * f64::from(number));
                self.encoding.extend(times.zip(slices).map(|(at, it)| (at, id, Output::Slice(it))));
                self.encoding.push((now + setup.encoding_time, id, Output::Frame(encoded)));
            }
        };
        self.viewers.serve(|| now, run);
        let encoded = self.encoding.iter().map(|(done, ..)| *done).fold(Time::NEVER, Time::min);
        next_capture
            .min(encoded)
            .min(self.viewers.deadline())
            .min(self.endpoint.deadline())
            .min(self.gateway.deadline())
    }

    fn receive(&mut self, now: Time, setup: &Setup) {
        self.endpoint.tick(now);
        self.gateway.step(now, &mut self.endpoint, &mut self.viewers);
        while let Some(event) = self.endpoint.poll_event() {
            match event {
                Event::Connected(peer, identity) => {
                    self.viewers.on_connected(now, peer, identity, setup.numbering)
                }
                Event::Heard(peer, heard) => self.viewers.on_heard(now, peer, heard),
                Event::Packet(peer, packet) => self.viewers.on_packet((now, now), peer, &packet),
                Event::Closed(peer, ..) => self.viewers.on_closed(peer),
                Event::KeyChanged(peer, identity)
                | Event::PathsChanged(peer, identity)
                | Event::MtuChanged(peer, identity) => self.viewers.on_changed(now, peer, identity),
                Event::Moved(..) | Event::Refused => {}
            }
        }
        while let Some(event) = self.viewers.poll_with_reliable(now, |_| Ok(true)) {
            match event {
                FromViewer::Message(_, message) => self.messages.push((now, message)),
                FromViewer::Talk(_, receive::Event::Sound(_)) => self.talk_back.push(now),
                FromViewer::Talk(..) | FromViewer::TalkEnded(_) => {}
            }
        }
    }

    /// Runs the cameras and the microphone, and returns when either next has something.
    fn capture(&mut self, now: Time, setup: &Setup) -> Time {
        let mut next_picture = Time::NEVER;
        for (track, number) in self.next_pictures.iter_mut().enumerate() {
            let captured = |number| setup.capture_time(number) + setup.phase(track);
            if now >= captured(*number) {
                if setup.config.video.is_some() && !self.dead_cameras.contains(&track) {
                    self.viewers.on_picture(now, (track, captured(*number), *number));
                }
                *number += 1;
            }
            next_picture = next_picture.min(captured(*number));
        }
        let Some(sound) = &setup.sound else { return next_picture };
        if now >= Sound::capture_time(self.next_sound + 1) {
            self.viewers.on_sound(now, Sound::format().codec, &sound.frame(self.next_sound));
            self.next_sound += 1;
        }
        next_picture.min(Sound::capture_time(self.next_sound + 1))
    }
}
