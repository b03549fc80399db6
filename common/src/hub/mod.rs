//! A robot's room at a hub: the robot's connection, joined to those of its viewers. The viewers are a
//! sender's own [`Viewers`], whose frames come from the robot in place of an encoder.

mod demands;
mod feed;
mod messages;
mod pictures;
mod requests;
mod route;
mod sound;

use std::collections::{BTreeMap, VecDeque};

pub use route::Slots;

use crate::codec::{AudioCodec, AudioFormat, SoundFrame, VideoFormat, VideoFrame};
use crate::connection::{Connection, Received, Settings};
use crate::data::{Channel, Ledger, Message, Refusal, is_data};
use crate::encoders::Job;
use crate::playout::Mode;
use crate::playout::schedule::Frame;
use crate::receive::{self, IncomingTracks};
use crate::secure::{Capabilities, Identity, Introduction, PeerId};
use crate::send::{Numbering, PictureLimit};
use crate::transport::Outgoing;
use crate::units::{Span, Time};
use crate::viewers::{self, Robot, Source, Upstream, Viewers};
use demands::Demands;
use feed::Feed;
use route::Route;
use sound::{Retimer, Talk};

/// The room's choices are reviewed this often, with viewers and without.
const REVIEWS: (Span, Span) = (Span::ms(50), Span::ms(250));
/// The driver's place counts for nothing for this long after the robot has turned the hub away.
const TURNED_AWAY: Span = Span::secs(1);

/// `P` is whatever the caller knows a decoded picture by.
pub struct Room<P> {
    pub robot: Connection,
    /// Add none before [`Event::Opened`].
    pub viewers: Viewers<P>,
    pub ledger: Ledger,
    /// The hub records the robot, so it takes and decodes all cameras and the sound.
    pub records: bool,
    /// By track.
    feeds: Vec<Feed>,
    routes: BTreeMap<(PeerId, usize), Route>,
    slots: Slots,
    demands: Demands,
    audio: Option<AudioFormat>,
    sound_clock: Retimer,
    talk: Talk,
    /// The robot's last refusal on each reliable channel, and when it came.
    refusals: BTreeMap<Channel, (Time, Refusal)>,
    /// By the ids that the robot knows them by: who has made each request, and under which id.
    asked: BTreeMap<u32, (PeerId, u32)>,
    events: VecDeque<Event>,
    next_review: Time,
}

pub enum Task<P> {
    ToRobot(Outgoing),
    ToViewer(PeerId, Outgoing),
    Encode(Job<P>),
}

/// Capture times are on this host's clock.
pub enum Event {
    /// The robot has described its streams, and viewers may come.
    Opened,
    /// A frame for a track's decoder, whose pictures go to [`Room::on_decoded`].
    Decode(VideoFormat, Frame),
    /// A track's decoder is no longer needed.
    EndDecoding(usize),
    /// A key frame that shows what the robot sees.
    Still(VideoFormat, VideoFrame),
    /// Sound to record. Unless it is Opus, the viewers get it only through [`Room::send_opus`].
    Sound(SoundFrame),
    /// Messages to record.
    FromRobot(Message),
    ToRobot(Message),
}

impl<P: Clone> Room<P> {
    pub fn new(now: Time, robot: Identity, numbering: Numbering, slots: Slots) -> Self {
        let settings = Settings::default();
        let config = receive::Config::new(numbering.ssrc, Mode::Auto, settings.mtu, None);
        let mut robot = Connection::new(now, robot, settings, numbering);
        (robot.incoming, robot.outgoing.forwards) = (Some(IncomingTracks::new(config)), true);
        Self {
            robot,
            viewers: Viewers::new(Robot::default(), Source::default()),
            ledger: Ledger::default(),
            records: false,
            feeds: Vec::new(),
            routes: BTreeMap::new(),
            slots,
            demands: Demands::new(now),
            audio: None,
            sound_clock: Retimer::default(),
            talk: Talk::default(),
            refusals: BTreeMap::new(),
            asked: BTreeMap::new(),
            events: VecDeque::new(),
            next_review: now,
        }
    }

    pub fn is_open(&self) -> bool {
        self.viewers.upstream.is_some()
    }

    /// The format of the robot's own sound.
    pub fn audio(&self) -> Option<&AudioFormat> {
        self.audio.as_ref()
    }

    /// Takes a packet that the kernel got from the robot at `arrived`.
    pub fn on_packet(&mut self, (arrived, now): (Time, Time), packet: &[u8]) {
        if let Some(PictureLimit(limit)) = PictureLimit::parse(packet) {
            self.viewers.set_picture_limit(limit);
            self.demands.knows_limit = self.is_open();
        }
        for received in self.robot.receive((arrived, now), None, packet, &mut self.ledger) {
            if let Received::Message(arrival) = received {
                self.pass_to_viewers(now, arrival.message);
            }
        }
        if is_data(packet) {
            self.viewers.pass_verdicts(now, &self.robot);
        }
        self.take_media(now);
    }

    pub fn on_viewer(&mut self, now: Time, peer: PeerId, identity: Identity, numbering: Numbering) {
        self.viewers.on_connected(now, peer, identity, numbering);
        self.next_review = now;
    }

    pub fn on_viewer_closed(&mut self, peer: PeerId) {
        self.routes.retain(|(its, _), _| *its != peer);
        self.viewers.on_closed(peer);
    }

    /// The viewer that drives, unless the robot refuses the hub.
    pub fn driver(&self, now: Time) -> Option<PeerId> {
        self.viewers.driver(now).filter(|_| now - self.robot.turned_away > TURNED_AWAY)
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Hands out all that is due. Call it after any input, and take the events afterwards.
    pub fn serve(&mut self, clock: impl Fn() -> Time, mut run: impl FnMut(Time, Task<P>)) {
        let now = clock();
        self.take_media(now);
        self.pass_messages(now);
        self.pass_requests(now);
        if now >= self.next_review {
            let is_watched = self.viewers.iter().len() > 0;
            self.next_review = now + if is_watched { REVIEWS.0 } else { REVIEWS.1 };
            self.review_cameras(now);
            self.review_demands(now);
        }
        while let Some(packet) = self.robot.poll(now, &mut self.ledger) {
            run(now, Task::ToRobot(packet));
        }
        self.viewers.serve(clock, |now, peer, task| match task {
            viewers::Task::Send(packet) => run(now, Task::ToViewer(peer, packet)),
            viewers::Task::Encode(job) => run(now, Task::Encode(job)),
        });
    }

    /// When [`Self::serve`] must be called again at the latest.
    pub fn deadline(&self) -> Time {
        self.robot.deadline().min(self.viewers.deadline()).min(self.next_review)
    }

    /// Whether the robot obeys constraints. An older one sends what it would send to any receiver.
    fn is_obeyed(&self) -> bool {
        self.robot.supports(Capabilities::HUB)
    }

    fn take_media(&mut self, now: Time) {
        while let Some(event) = self.robot.incoming.as_mut().and_then(|it| it.poll_event(now)) {
            match event {
                receive::Event::Begin(audio, _) => self.open(audio),
                receive::Event::Frame(frame) if frame.intact => self.on_frame(now, frame),
                receive::Event::Sound(sound) => self.on_sound(now, sound),
                _ => {}
            }
        }
    }

    fn open(&mut self, audio: Option<AudioFormat>) {
        let cameras = self.described_cameras();
        let is_stamped = self.robot.supports(Capabilities::STAMPED_INPUT);
        let has_camera = !cameras.is_empty();
        // The hub's key file names the robot, whatever it calls itself.
        let name = self.robot.peer.key.clone().unwrap_or_default();
        let introduction = Introduction { name, ..Introduction::default() };
        let robot = Robot { introduction, has_speaker: true, has_camera, ..Robot::default() };
        let opus = audio.as_ref().map(|_| AudioFormat::plain(AudioCodec::Opus));
        self.feeds = cameras.iter().map(|_| Feed::default()).collect();
        self.viewers = Viewers::new(robot, Source { cameras, audio: opus, ..Source::default() });
        self.viewers.upstream = Some(Upstream::new(is_stamped));
        self.audio = audio;
        self.events.push_back(Event::Opened);
    }

    /// A capture time of the robot's, on this host's clock.
    fn local_time(&self, now: Time, captured: Time) -> Time {
        let skew = self.robot.incoming.as_ref().and_then(IncomingTracks::skew);
        (captured + skew.unwrap_or_default()).min(now)
    }
}
