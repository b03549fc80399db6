//! A sender's connections. It gives them all one source's pictures and sound, and lets one of them drive.
//! The programs and the lab both run this code.

mod encoders;
mod page;
mod sharing;
mod viewer;

use std::collections::{BTreeMap, VecDeque};

pub use encoders::{EncoderId, Job};
pub use viewer::Viewer;

use crate::codec::{AudioCodec, AudioFormat, EncoderSettings};
use crate::connection::{self, Connection, Received};
use crate::data::{Arrival, Backlog, Channel, Ledger, Message, Offer, Refusal, Taken, is_data};
use crate::drive::{Command, Guard, INPUT_CHANNEL, Rules, input_channel};
use crate::secure::{Capabilities, Identity, Introduction, PeerId};
use crate::send::planner::EncoderLoad;
use crate::send::{Encoded, Numbering, SoundVersions, VideoSettings};
use crate::transport::{Heard, MediaKind, Outgoing};
use crate::units::{Span, Time};
use crate::{receive, rtcp, rtp};
use encoders::Encoders;
use page::{PageStatus, STATUS_INTERVAL};

/// A new viewer starts with the newest picture, unless that is older than this.
const MAX_FIRST_PICTURE_AGE: Span = Span::ms(200);

/// What a sender is, apart from its streams.
#[derive(Clone, Debug, Default)]
pub struct Robot {
    pub introduction: Introduction,
    pub connection: connection::Settings,
    pub rules: Rules,
    pub has_speaker: bool,
    /// Without one, and until a program pushes its first picture, commands are judged by the round trip.
    pub has_camera: bool,
}

/// What the viewers get.
#[derive(Clone, Debug)]
pub struct Source {
    pub video: Option<VideoSettings>,
    pub audio: Option<AudioFormat>,
    /// Pauses in the sound are sent whole, and not cut down to five frames a second.
    pub sends_silence: bool,
}

/// `P` is whatever the caller knows a picture by.
pub struct Viewers<P> {
    robot: Robot,
    /// The first picture tells the format. Until then, the connections have no video or sound.
    source: Option<Source>,
    viewers: BTreeMap<PeerId, Viewer>,
    encoders: Encoders<P>,
    newest: Option<(Time, P)>,
    guard: Guard,
    events: VecDeque<FromViewer>,
    pub ledger: Ledger,
    /// Viewers who talk are told while this is set.
    pub speaker_has_failed: bool,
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
    pub fn new(robot: Robot) -> Self {
        Self {
            guard: Guard::new(robot.rules.clone()),
            robot,
            source: None,
            viewers: BTreeMap::new(),
            encoders: Encoders::new(),
            newest: None,
            events: VecDeque::new(),
            ledger: Ledger::default(),
            speaker_has_failed: false,
        }
    }

    pub fn has_source(&self) -> bool {
        self.source.is_some()
    }

    /// Starts every viewer's streams. Call it once.
    pub fn set_source(&mut self, now: Time, source: Source) {
        self.source = Some(source);
        Vec::from_iter(self.viewers.keys().copied())
            .into_iter()
            .for_each(|peer| self.start(now, peer));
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
        self.viewers.insert(peer, Viewer::new(now, connection));
        self.on_changed(now, peer, identity);
        self.start(now, peer);
    }

    /// A viewer has a new address, key, path or MTU.
    pub fn on_changed(&mut self, now: Time, peer: PeerId, identity: Identity) {
        let Some(viewer) = self.viewers.get_mut(&peer) else { return };
        let rights = identity.rights;
        // An encoder cuts its slices to fit the packets, so another MTU needs another encoder.
        if identity.mtu != viewer.connection.peer.mtu && viewer.video().is_some() {
            self.encoders.add(peer, None);
            viewer.restart_video();
        }
        viewer.told_refusals.clear();
        viewer.connection.on_changed(now, identity);
        viewer.connection.bar =
            (!rights.drive).then_some(Refusal::NoRight { line: rights.line as u32 });
        if !rights.drive {
            self.guard.release(peer);
        }
        if viewer.connection.incoming.take_if(|_| !rights.talk).is_some() {
            self.events.push_back(FromViewer::TalkEnded(peer));
        }
    }

    pub fn on_closed(&mut self, peer: PeerId) {
        self.guard.release(peer);
        self.encoders.remove(peer);
        self.viewers.entry(peer).and_modify(|it| it.connection.close(&mut self.ledger));
        if self.viewers.remove(&peer).is_some_and(|it| it.connection.incoming.is_some()) {
            self.events.push_back(FromViewer::TalkEnded(peer));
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
        let has_speaker = self.robot.has_speaker;
        if !is_data(packet) && !rtp::is_rtcp(packet) {
            viewer.on_sound(peer, has_speaker, has_speaker && !self.speaker_has_failed);
        }
        let is_native = viewer.connection.outgoing.profile.is_native;
        let kind = (!is_native).then_some(MediaKind::Audio);
        let received = viewer.connection.receive((arrived, now), kind, packet, &mut self.ledger);
        if !is_native && viewer.connection.data.is_some() {
            viewer.next_status.get_or_insert(now);
        }
        if std::mem::take(&mut viewer.connection.has_barred) {
            viewer.refuse(peer, "drive");
        }
        let talk = std::iter::from_fn(|| viewer.connection.incoming.as_mut()?.poll_event(arrived));
        self.events.extend(talk.map(|event| FromViewer::Talk(peer, event)));
        // A viewer that refuses our messages is only watching, and that is no fault.
        for received in received {
            if let Received::Message(arrival) = received {
                self.judge(now, peer, arrival);
            }
        }
    }

    /// A picture replaces any older one that still waits for an encoder. Viewers may change encoders
    /// here, so the caller looks at [`Self::encoders`] before it next calls [`Self::serve`].
    pub fn on_picture(&mut self, now: Time, captured: Time, picture: P) {
        for Viewer { connection, headroom, .. } in
            self.viewers.values_mut().filter(|it| it.video().is_some())
        {
            let rate = connection.outgoing.video_rate(now, 0);
            let video = &mut connection.outgoing.videos[0];
            video.planner.on_picture(captured, self.encoders.governor.load());
            // A viewer that needs frames of its own has no headroom: fewer, smaller, or a key frame.
            let is_plain = video.planner.is_at_its_best() && !video.planner.keys.is_requested();
            headroom.on_share(now, if is_plain { rate / video.settings.max_bitrate } else { 0.0 });
        }
        self.encoders.regroup(now, &mut self.viewers);
        self.encoders.on_picture(now, captured, &picture);
        self.newest = Some((captured, picture));
    }

    /// The sound goes to the viewers that get this codec.
    pub fn on_sound(&mut self, now: Time, codec: AudioCodec, sound: &SoundVersions) {
        for Viewer { connection, .. } in self.viewers.values_mut() {
            if connection.outgoing.sound.as_ref().is_some_and(|it| it.format.codec == codec) {
                connection.send_sound(now, sound);
            }
        }
    }

    /// Sends a message to every native viewer.
    pub fn send_message(&mut self, now: Time, message: &Message) {
        let mut is_taken = false;
        for Viewer { connection, .. } in self.viewers.values_mut() {
            connection.check_has_data();
            if connection.outgoing.profile.is_native && connection.data.is_some() {
                connection.send_message(now, message.clone(), &mut self.ledger);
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
                Some((*peer, it.connection.take_reliable(&mut self.ledger, &mut offer)?))
            })
        {
            self.judge(now, peer, Arrival { message, spacing: None });
        }
        self.poll_event(now)
    }

    /// The encoders that are needed, each with its settings.
    pub fn encoders(&self) -> impl Iterator<Item = (EncoderId, EncoderSettings)> {
        self.encoders.iter().filter_map(|(id, peer)| {
            Some((id, self.viewers[&peer].connection.outgoing.encoder_settings(0)?))
        })
    }

    pub fn encoder_load(&self) -> EncoderLoad {
        self.encoders.governor.load()
    }

    /// An encoder is free again. `encoded` is `None` if it has failed, or has no frame to give yet.
    pub fn on_encoded(&mut self, now: Time, encoder: EncoderId, encoded: Option<Encoded>) {
        self.encoders.on_encoded(now, encoder, encoded, &mut self.viewers);
    }

    pub fn poll_event(&mut self, now: Time) -> Option<FromViewer> {
        self.events.pop_front().or_else(|| Some(FromViewer::Message(None, self.guard.poll(now)?)))
    }

    /// Hands out all that is due, for the longest-connected viewer first. Sending takes time, so the
    /// clock is read again for each viewer.
    pub fn serve(&mut self, clock: impl Fn() -> Time, mut run: impl FnMut(Time, PeerId, Task<P>)) {
        for (&peer, viewer) in &mut self.viewers {
            let now = clock();
            if viewer.next_status.is_some_and(|due| now >= due) {
                viewer.next_status = Some(now + STATUS_INTERVAL);
                let status = PageStatus {
                    sender: &self.robot.introduction,
                    viewer: &viewer.connection,
                    has_source: self.source.is_some(),
                    last_picture: self.newest.as_ref().map(|(captured, _)| *captured),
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
        let deadline =
            |it: &Viewer| it.connection.deadline().min(it.next_status.unwrap_or(Time::NEVER));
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

    pub fn identity(&self, peer: PeerId) -> Option<&Identity> {
        self.viewers.get(&peer).map(|viewer| &viewer.connection.peer)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (PeerId, &mut Viewer)> {
        self.viewers.iter_mut().map(|(peer, viewer)| (*peer, viewer))
    }

    fn start(&mut self, now: Time, peer: PeerId) {
        let Some((source, viewer)) = self.source.clone().zip(self.viewers.get_mut(&peer)) else {
            return;
        };
        let outgoing = &mut viewer.connection.outgoing;
        source
            .audio
            .into_iter()
            .for_each(|format| outgoing.add_sound(format, source.sends_silence));
        if let Some(video) = source.video {
            outgoing.add_video(now, video);
            let is_fresh = |(captured, _): &(Time, P)| now - *captured < MAX_FIRST_PICTURE_AGE;
            self.encoders.add(peer, self.newest.clone().filter(is_fresh));
        }
    }

    fn judge(&mut self, now: Time, peer: PeerId, arrival: Arrival) {
        let Some(Viewer { connection, .. }) = self.viewers.get_mut(&peer) else { return };
        let (channel, who) = (arrival.message.channel.clone(), (peer, connection.peer.rights));
        let is_input = channel.as_str() == INPUT_CHANNEL;
        let judged = if is_input {
            let last_picture = self.newest.as_ref().map(|(captured, _)| *captured);
            let camera = (self.robot.has_camera || last_picture.is_some()).then_some(last_picture);
            let Some(command) = Command::read(now, arrival, connection, camera) else { return };
            self.guard.judge_input(now, who, command)
        } else {
            self.guard.judge_message(now, who, arrival.message)
        };
        let confirms = is_input && connection.supports(Capabilities::STAMPED_INPUT);
        match (&judged, &mut connection.data) {
            (Err(refusal), Some(data)) => data.refuse(&channel, *refusal, &mut self.ledger),
            (Ok(_), Some(data)) if confirms => data.tell(Some(channel), Ok(())),
            _ => {}
        }
        // When the driver changes, the old one's dead men come before the new one's commands.
        while let Some(message) = self.guard.poll(Time::LONG_AGO) {
            self.events.push_back(FromViewer::Message(None, message));
        }
        self.events.extend(judged.map(|message| FromViewer::Message(Some(peer), message)));
    }
}
