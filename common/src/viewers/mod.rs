//! A sender's connections. It gives each the cameras that it chooses and the sound, and lets one of them drive.
//! The programs and the lab both run this code.

mod asked;
mod page;
mod requests;
mod upstream;
mod viewer;

use std::collections::{BTreeMap, VecDeque};

pub use upstream::Upstream;
pub use viewer::Viewer;

use crate::cameras::{CameraState, Choice};
use crate::codec::{AudioCodec, AudioFormat};
use crate::connection::{self, Connection, Received, Timed};
use crate::data::{Arrival, Backlog, Channel, Ledger, Message, Offer, Refusal, Taken, is_data};
use crate::drive::{Command, Guard, INPUT_CHANNEL, Rules, input_channel};
use crate::encoders::{EncoderId, Encoders, Job, Output, Peers, Shot};
use crate::robot_clock::ClockTicker;
use crate::secure::{Capabilities, Identity, Introduction, PeerId};
use crate::send::{Camera, Constraints, Numbering, PictureLimit, SoundVersions, VideoSettings};
use crate::transport::{Heard, MediaKind, Outgoing};
use crate::units::{Bitrate, Span, Time};
use crate::{receive, rtcp, rtp};
use page::{PageStatus, STATUS_INTERVAL};

/// A wall clock that has moved by more than this against the monotonic one has been set.
const CLOCK_STEP: Span = Span::ms(2);

/// What a sender is, apart from its streams.
#[derive(Clone, Debug, Default)]
pub struct Robot {
    pub introduction: Introduction,
    pub connection: connection::Settings,
    pub rules: Rules,
    pub has_speaker: bool,
    /// It shows or writes a caller's picture.
    pub has_screen: bool,
    /// Without one, and until a program pushes its first picture, commands are judged by the round trip.
    pub has_camera: bool,
}

/// What the viewers get.
#[derive(Clone, Debug, Default)]
pub struct Source {
    pub cameras: Vec<Camera>,
    /// The most encoded video that one viewer gets of all cameras together.
    pub max_bitrate: Option<Bitrate>,
    pub audio: Option<AudioFormat>,
    /// Pauses in the sound are sent whole, and not cut down to five frames a second.
    pub sends_silence: bool,
}

/// `P` is whatever the caller knows a picture by.
pub struct Viewers<P> {
    robot: Robot,
    source: Source,
    viewers: BTreeMap<PeerId, Viewer>,
    pub encoders: Encoders<P>,
    /// The viewer whose picture is shown. There is one screen, and the first to call has it.
    caller: Option<PeerId>,
    guard: Guard,
    to_wall: Span,
    /// When a viewer that only watches has last asked for the controls, and for a snapshot, beside a driver.
    watchers_asked: [Time; 2],
    events: VecDeque<FromViewer>,
    pub ledger: Ledger,
    /// Viewers who talk are told while this is set.
    pub speaker_has_failed: bool,
    /// `None` unless these are a hub's viewers, and the robot is on another connection.
    pub upstream: Option<Upstream>,
}

/// What the caller is to do for a viewer.
pub enum Task<P> {
    Send(Outgoing),
    Encode(Job<P>),
}

pub enum FromViewer {
    /// The peer is `None` for a dead man's message.
    Message(Option<PeerId>, Message),
    Talk(PeerId, receive::Event),
    TalkEnded(PeerId),
}

impl<P: Clone> Viewers<P> {
    pub fn new(robot: Robot, source: Source) -> Self {
        Self {
            guard: Guard::new(robot.rules.clone()),
            robot,
            source,
            viewers: BTreeMap::new(),
            encoders: Encoders::default(),
            caller: None,
            to_wall: Span::ZERO,
            watchers_asked: [Time::LONG_AGO; 2],
            events: VecDeque::new(),
            ledger: Ledger::default(),
            speaker_has_failed: false,
            upstream: None,
        }
    }

    pub fn cameras(&self) -> &[Camera] {
        &self.source.cameras
    }

    /// Takes what leads from this host's clock to its wall clock. The viewers soon learn of a step.
    pub fn set_wall_clock(&mut self, to_wall: Span) {
        if (to_wall - self.to_wall).abs() > CLOCK_STEP {
            self.to_wall = to_wall;
            self.viewers
                .values_mut()
                .flat_map(|it| &mut it.clock)
                .for_each(|it| *it = ClockTicker::AT_ONCE);
        }
    }

    /// A camera has given its first picture, which tells its format.
    pub fn on_format(&mut self, now: Time, track: usize, settings: VideoSettings) {
        self.source.cameras[track].settings = settings;
        self.set_state(now, track, CameraState::Live);
    }

    /// A camera is lost, or back.
    pub fn on_presence(&mut self, now: Time, track: usize, is_present: bool) {
        if self.source.cameras[track].state != CameraState::Waiting {
            self.set_state(
                now,
                track,
                if is_present { CameraState::Live } else { CameraState::Lost },
            );
        }
    }

    pub fn on_connected(
        &mut self,
        now: Time,
        peer: PeerId,
        identity: Identity,
        numbering: Numbering,
    ) {
        let connection =
            Connection::new(now, identity.clone(), self.robot.connection.clone(), numbering);
        self.viewers.insert(peer, Viewer::new(connection));
        self.on_changed(now, peer, identity);
        self.start(now, peer);
    }

    /// A viewer has a new address, key, path or MTU.
    pub fn on_changed(&mut self, now: Time, peer: PeerId, identity: Identity) {
        let Some(viewer) = self.viewers.get_mut(&peer) else { return };
        let rights = identity.rights;
        viewer.told_refusals.clear();
        viewer.connection.on_changed(now, identity);
        self.encoders.follow(now, peer, &mut viewer.connection.outgoing);
        viewer.connection.bar =
            (!rights.drive).then_some(Refusal::NoRight { line: rights.line as u32 });
        if !rights.drive {
            self.guard.release(peer);
        }
        if viewer.connection.incoming.take_if(|_| !rights.talk).is_some() {
            self.end_talk(peer);
        }
    }

    pub fn on_closed(&mut self, peer: PeerId) {
        self.guard.release(peer);
        self.encoders.remove(peer);
        self.viewers.entry(peer).and_modify(|it| it.connection.close(&mut self.ledger));
        if self.viewers.remove(&peer).is_some_and(|it| it.connection.incoming.is_some()) {
            self.end_talk(peer);
        }
    }

    pub fn on_heard(&mut self, now: Time, peer: PeerId, heard: Heard) {
        self.viewers
            .entry(peer)
            .and_modify(|it| it.connection.outgoing.transport.on_heard(now, heard));
    }

    /// Takes feedback that has already been parsed, as a WebRTC peer's is.
    pub fn on_feedback(&mut self, now: Time, peer: PeerId, feedback: &rtcp::Message) {
        self.viewers
            .entry(peer)
            .and_modify(|it| it.connection.outgoing.on_feedback(now, 0, feedback));
    }

    /// Takes a packet that the kernel got from a viewer at `arrived`.
    pub fn on_packet(&mut self, (arrived, now): (Time, Time), peer: PeerId, packet: &[u8]) {
        let Some(viewer) = self.viewers.get_mut(&peer) else { return };
        let Robot { has_speaker, has_screen, .. } = self.robot;
        let is_native = viewer.connection.outgoing.profile.is_native;
        if !is_data(packet) && !rtp::is_rtcp(packet) {
            let is_unplayed = !has_speaker || self.speaker_has_failed;
            viewer.on_talk(peer, has_speaker || has_screen, is_unplayed && !rtp::is_video(packet));
        } else if is_native && rtcp::is_sender_report(packet) {
            // A caller that has no sound sends only these, until it is asked for its picture.
            viewer.on_talk(peer, has_speaker || has_screen, false);
        }
        let kind = (!is_native).then_some(MediaKind::Audio);
        let received = viewer.connection.receive((arrived, now), kind, packet, &mut self.ledger);
        if !is_native && viewer.connection.data.is_some() {
            viewer.next_status.get_or_insert(now);
        }
        if std::mem::take(&mut viewer.connection.has_barred) {
            viewer.refuse(peer, "drive");
        }
        let constraints = Constraints::parse(packet);
        if constraints.is_some_and(|it| it.asks_limit) {
            let limit = PictureLimit(self.robot.rules.picture_limit).to_bytes();
            viewer.connection.outgoing.queue_control(MediaKind::Video, limit);
        }
        if Choice::parse(packet).is_some() || constraints.is_some() {
            self.encoders.follow(now, peer, &mut viewer.connection.outgoing);
        }
        self.take_talk(arrived, peer);
        // A viewer that refuses our messages is only watching, and that is no fault.
        for received in received {
            if let Received::Message(arrival) = received {
                self.judge(now, peer, arrival);
            }
        }
    }

    /// Takes a camera's picture, with its capture time. Viewers may change encoders here, so the caller
    /// looks at [`Self::encoders`] before it next calls [`Self::serve`].
    pub fn on_picture(&mut self, now: Time, shot: impl Into<Shot<P>>) {
        let shot = shot.into();
        for (&peer, Viewer { connection, .. }) in &mut self.viewers {
            connection.outgoing.on_picture(now, shot.track, shot.captured, self.encoders.load());
            self.encoders.follow(now, peer, &mut connection.outgoing);
        }
        self.encoders.on_picture(now, shot, &mut self.viewers);
    }

    /// The sound goes to the viewers that get this codec.
    pub fn on_sound(&mut self, now: Time, codec: AudioCodec, sound: &SoundVersions) {
        for Viewer { connection, .. } in self.viewers.values_mut() {
            if connection.outgoing.sound.as_ref().is_some_and(|it| it.format.codec == codec) {
                connection.send_sound(now, sound);
            }
        }
    }

    /// Sends a message to every viewer that has data channels.
    pub fn send_message(&mut self, now: Time, message: &Message) {
        let (mut is_taken, timed) = (false, Timed::new());
        for Viewer { connection, .. } in self.viewers.values_mut() {
            connection.check_has_data();
            if connection.data.is_some() {
                connection.send_shared(now, message.clone(), &timed, &mut self.ledger);
                is_taken = true;
            }
        }
        self.ledger.of(&message.channel).dropped += u64::from(!is_taken);
    }

    /// See [`Connection::backlogs`].
    pub fn backlogs(&self, now: Time) -> BTreeMap<Channel, Backlog> {
        Connection::backlogs(now, self.viewers.values().map(|it| &it.connection))
    }

    /// Like [`Self::poll_event`], but it also gives the messages of reliable channels, as far as `offer`
    /// takes them.
    pub fn poll_with_reliable(
        &mut self,
        now: Time,
        mut offer: impl FnMut(Offer<'_>) -> Taken,
    ) -> Option<FromViewer> {
        while self.events.is_empty()
            && let Some((peer, message)) = self.viewers.iter_mut().find_map(|(peer, it)| {
                it.asked.follow(now, &it.connection);
                let offer = |new: Offer<'_>| {
                    if new.channel.is_own() { it.asked.offer(new) } else { offer(new) }
                };
                Some((*peer, it.connection.take_reliable(&mut self.ledger, offer)?))
            })
        {
            match message.channel.is_own() {
                true => self.on_request(now, peer, &message.data),
                false => self.judge(now, peer, Arrival { message, spacing: None }),
            }
        }
        self.poll_event(now)
    }

    /// An encoder is free again. `encoded` is `None` if it has failed, or has no frame to give yet.
    pub fn on_encoded(&mut self, now: Time, encoder: EncoderId, output: Output) {
        self.encoders.on_encoded(now, encoder, output, &mut self.viewers);
    }

    pub fn poll_event(&mut self, now: Time) -> Option<FromViewer> {
        // A caller's frame may be due with no packet, when the wait for its repair has ended.
        self.caller.into_iter().for_each(|peer| self.take_talk(now, peer));
        self.events.pop_front().or_else(|| self.dead_man(now, now))
    }

    /// Hands out all that is due, for the longest-connected viewer first. Sending takes time, so the
    /// clock is read again for each viewer.
    pub fn serve(&mut self, clock: impl Fn() -> Time, mut run: impl FnMut(Time, PeerId, Task<P>)) {
        for (&peer, viewer) in &mut self.viewers {
            let now = clock();
            if viewer.clock.as_mut().is_some_and(|it| it.take_if_due(now)) {
                viewer.connection.outgoing.report_clock(now, self.to_wall);
            }
            if viewer.next_status.is_some_and(|due| now >= due) {
                viewer.next_status = Some(now + STATUS_INTERVAL);
                let status = PageStatus {
                    sender: &self.robot.introduction,
                    viewer: &viewer.connection,
                    has_camera: !self.source.cameras.is_empty(),
                    last_picture: &|track| last_picture(&self.upstream, &self.encoders, track),
                    hub: viewer.notice,
                    unheard: viewer.unheard,
                    takes_input: self.robot.connection.takes(&input_channel()),
                    plays_sound: self.robot.has_speaker && !self.speaker_has_failed,
                };
                let status = status.to_bytes(now);
                viewer.connection.outgoing.queue_control(MediaKind::Video, status);
            }
            while let Some(packet) = viewer.connection.poll(now, &mut self.ledger) {
                run(now, peer, Task::Send(packet));
            }
        }
        let now = clock();
        self.encoders.serve(now, &mut self.viewers, |peer, job| run(now, peer, Task::Encode(job)));
    }

    /// When [`Self::serve`] must be called again at the latest.
    pub fn deadline(&self) -> Time {
        let deadline = |it: &Viewer| {
            let timers = it.next_status.into_iter().chain(it.clock.map(|it| it.due));
            timers.fold(it.connection.deadline(), Time::min)
        };
        self.viewers.values().map(deadline).fold(self.guard.deadline(), Time::min)
    }

    /// The sender is stopping: whoever drives lets go, and the next [`Self::serve`] ends the streams.
    pub fn close(&mut self, now: Time) {
        for (peer, viewer) in &mut self.viewers {
            self.guard.release(*peer);
            viewer.connection.close(&mut self.ledger);
            viewer.connection.outgoing.say_goodbye(now);
        }
    }

    /// Who has the driver's place.
    pub fn driver(&self, now: Time) -> Option<PeerId> {
        self.guard.driver_at(now)
    }

    /// The incoming tracks of the viewer whose picture is shown.
    pub fn caller(&mut self) -> Option<&mut receive::IncomingTracks> {
        self.viewers.get_mut(&self.caller?)?.connection.incoming.as_mut()
    }

    pub fn identity(&self, peer: PeerId) -> Option<&Identity> {
        self.viewers.get(&peer).map(|viewer| &viewer.connection.peer)
    }

    pub fn get_mut(&mut self, peer: PeerId) -> Option<&mut Viewer> {
        self.viewers.get_mut(&peer)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (PeerId, &Viewer)> {
        self.viewers.iter().map(|(peer, viewer)| (*peer, viewer))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (PeerId, &mut Viewer)> {
        self.viewers.iter_mut().map(|(peer, viewer)| (*peer, viewer))
    }

    pub fn set_state(&mut self, now: Time, track: usize, state: CameraState) {
        self.source.cameras[track].state = state;
        for peer in Vec::from_iter(self.viewers.keys().copied()) {
            let camera = self.source.cameras[track].clone();
            self.viewers.outgoing(peer).update_video(now, track, camera);
            self.start(now, peer);
        }
    }

    /// A viewer's streams begin once one of the cameras that it can take has told its format.
    fn start(&mut self, now: Time, peer: PeerId) {
        let Some(viewer) = self.viewers.get_mut(&peer) else { return };
        let (Source { cameras, audio, .. }, outgoing) =
            (&self.source, &mut viewer.connection.outgoing);
        let mut its_cameras = cameras.iter().take(outgoing.profile.videos.max(1));
        let is_ready = cameras.is_empty() || its_cameras.any(|it| it.state != CameraState::Waiting);
        if is_ready && !std::mem::replace(&mut viewer.has_started, true) {
            outgoing.max_bitrate = self.source.max_bitrate;
            outgoing.forwards = self.upstream.is_some();
            audio.iter().for_each(|it| outgoing.add_sound(it.clone(), self.source.sends_silence));
            cameras.iter().for_each(|it| outgoing.add_video(now, it.clone()));
        }
        self.encoders.follow(now, peer, outgoing);
    }

    /// Hands on what a viewer has sent back, and asks for its picture if the screen is free.
    fn take_talk(&mut self, now: Time, peer: PeerId) {
        let viewer = self.viewers.get_mut(&peer);
        let Some(incoming) = viewer.and_then(|it| it.connection.incoming.as_mut()) else { return };
        if self.robot.has_screen && self.caller.is_none() && incoming.cameras().next().is_some() {
            self.caller = Some(peer);
            incoming.choose(now, vec![0]);
        }
        let talk = std::iter::from_fn(|| incoming.poll_event(now)).filter(|event| match event {
            receive::Event::Video(..) | receive::Event::Frame(_) => self.caller == Some(peer),
            _ => self.robot.has_speaker,
        });
        self.events.extend(talk.map(|event| FromViewer::Talk(peer, event)));
    }

    /// The next dead man's message that is due by then.
    fn dead_man(&mut self, now: Time, by: Time) -> Option<FromViewer> {
        let message = self.guard.poll(by)?;
        let message = self.upstream.iter().fold(message, |it, up| up.as_dead_man(now, it));
        Some(FromViewer::Message(None, message))
    }

    fn end_talk(&mut self, peer: PeerId) {
        self.caller.take_if(|it| *it == peer);
        self.events.push_back(FromViewer::TalkEnded(peer));
    }

    fn judge(&mut self, now: Time, peer: PeerId, arrival: Arrival) {
        let Some(Viewer { connection, .. }) = self.viewers.get_mut(&peer) else { return };
        let (channel, who) = (arrival.message.channel.clone(), (peer, connection.peer.rights));
        let is_input = channel.as_str() == INPUT_CHANNEL;
        let judged = if is_input {
            let first = connection.outgoing.first().unwrap_or(0);
            let last_picture = last_picture(&self.upstream, &self.encoders, first);
            let has_camera = self.robot.has_camera
                || self.source.cameras.iter().any(|it| it.state != CameraState::Waiting);
            let camera = has_camera.then_some(last_picture);
            let Some(command) = Command::read(now, arrival, connection, camera) else { return };
            let seen = (command.picture, command.hands);
            let judged = self.guard.judge_input(now, who, command);
            judged.map(|it| self.upstream.iter().fold(it, |it, up| up.stamped(it, seen)))
        } else {
            self.guard.judge_message(now, who, arrival.message)
        };
        // At a hub, only the robot can say that it obeys.
        let confirms =
            is_input && connection.supports(Capabilities::STAMPED_INPUT) && self.upstream.is_none();
        if let Some(upstream) = &mut self.upstream {
            upstream.on_judged(now, (peer, channel.clone()), judged.is_ok());
        }
        match (&judged, &mut connection.data) {
            (Err(refusal), Some(data)) => data.refuse(&channel, *refusal, &mut self.ledger),
            (Ok(_), Some(data)) if confirms => data.tell(Some(channel), Ok(())),
            _ => {}
        }
        // When the driver changes, the old one's dead men come before the new one's commands.
        while let Some(event) = self.dead_man(now, Time::LONG_AGO) {
            self.events.push_back(event);
        }
        self.events.extend(judged.map(|message| FromViewer::Message(Some(peer), message)));
    }
}

/// When a camera's newest picture was captured.
fn last_picture<P: Clone>(
    upstream: &Option<Upstream>,
    encoders: &Encoders<P>,
    track: usize,
) -> Option<Time> {
    upstream.as_ref().map_or_else(|| encoders.last_picture(track), |it| it.last_picture(track))
}
