//! The sender's data channels, and the sound that viewers send back. It enforces their keys' rights.

use std::collections::{BTreeMap, VecDeque};

use tracing::warn;

use super::DataSettings;
use super::page::{PageStatus, STATUS_INTERVAL};
use crate::codec::{AudioCodec, AudioFormat};
use crate::data::{Arrival, Channel, DataLink, Ledger, Message, Received, Refusal, is_data};
use crate::drive::{Command, Guard, Hands, INPUT_CHANNEL, Rules, Stamp, input_channel};
use crate::playout::Mode;
use crate::receive::{self, Session};
use crate::rtp::is_rtcp;
use crate::sdp;
use crate::secure::{Capabilities, Identity, Introduction, PeerId};
use crate::send;
use crate::transport::MediaKind;
use crate::units::{Bitrate, Time};

/// The SSRC of our reports on a viewer's sound. Each connection has only one such reporter.
const TALK_REPORTER: u32 = 1;

/// What a sender is, apart from its streams.
#[derive(Clone, Debug, Default)]
pub struct Robot {
    pub introduction: Introduction,
    pub rules: Rules,
    pub has_speaker: bool,
    /// Without one, and until a program pushes its first picture, commands are judged by the round trip.
    pub has_camera: bool,
}

pub struct WayBack {
    settings: DataSettings,
    robot: Robot,
    /// When the camera's newest picture was captured.
    pub(super) last_picture: Option<Time>,
    /// Viewers who talk are told while this is set.
    pub speaker_has_failed: bool,
    peers: BTreeMap<PeerId, Back>,
    guard: Guard,
    events: VecDeque<FromViewer>,
    pub ledger: Ledger,
}

pub enum FromViewer {
    /// The peer is `None` for a dead man's message.
    Message(Option<PeerId>, Message),
    Talk(PeerId, receive::Event),
    TalkEnded(PeerId),
}

struct Back {
    identity: Identity,
    data: Option<DataLink>,
    /// When a browser's page next gets its status.
    next_status: Time,
    talk: Option<Session>,
    /// The user has been told that this peer has no data channels.
    told_too_old: bool,
    /// The same for each [`Right`] that it lacks.
    told_refusals: [bool; 2],
}

impl WayBack {
    pub fn new(settings: DataSettings, robot: Robot) -> Self {
        let (guard, ledger) = (Guard::new(robot.rules.clone()), Ledger::default());
        Self {
            settings,
            robot,
            last_picture: None,
            speaker_has_failed: false,
            peers: BTreeMap::new(),
            guard,
            events: VecDeque::new(),
            ledger,
        }
    }

    /// Sends a message to every viewer.
    pub fn send(&mut self, now: Time, message: &Message) {
        let mut has_taker = false;
        for (peer, back) in self.peers.iter_mut().filter(|(_, it)| it.identity.webrtc.is_none()) {
            match &mut back.data {
                Some(data) => data.send(now, message.clone(), &mut self.ledger),
                None => back.tell_too_old(*peer),
            }
            has_taker |= back.data.is_some();
        }
        self.ledger.of(&message.channel).dropped += u64::from(!has_taker);
    }

    pub fn poll_event(&mut self, now: Time) -> Option<FromViewer> {
        self.events.pop_front().or_else(|| Some(FromViewer::Message(None, self.guard.poll(now)?)))
    }

    /// Who has the driver's place.
    pub fn driver(&self, now: Time) -> Option<PeerId> {
        self.guard.driver_at(now)
    }

    /// The sender is stopping, so whoever drives lets go.
    pub fn close(&mut self) {
        self.peers.keys().for_each(|peer| self.guard.release(*peer));
    }

    pub(super) fn on_peer(&mut self, peer: PeerId, identity: Identity) {
        if !identity.rights.drive {
            self.guard.release(peer);
        }
        let back = self.peers.entry(peer).or_insert_with(|| Back {
            // Of the WebRTC peers, only our own page has data channels, and it speaks first.
            data: self.settings.link_to(&identity).filter(|_| identity.webrtc.is_none()),
            next_status: Time::NEVER,
            identity: identity.clone(),
            talk: None,
            told_too_old: false,
            told_refusals: [false; 2],
        });
        back.data.iter_mut().for_each(|it| it.set_max_packet(self.settings.max_packet(&identity)));
        if back.talk.take_if(|_| !identity.rights.talk).is_some() {
            self.events.push_back(FromViewer::TalkEnded(peer));
        }
        if back.data.is_none() && self.settings.taken.as_ref().is_some_and(|it| !it.is_empty()) {
            back.tell_too_old(peer);
        }
        (back.identity, back.told_refusals) = (identity, [false; 2]);
    }

    pub(super) fn on_closed(&mut self, peer: PeerId) {
        self.guard.release(peer);
        if self.peers.remove(&peer).is_some_and(|back| back.talk.is_some()) {
            self.events.push_back(FromViewer::TalkEnded(peer));
        }
    }

    pub(super) fn on_packet(
        &mut self,
        (arrived, now): (Time, Time),
        peer: PeerId,
        session: Option<&send::session::Session>,
        packet: &[u8],
    ) {
        if is_data(packet) {
            self.on_data((arrived, now), peer, session, packet);
        } else {
            self.on_media(arrived, peer, packet);
        }
    }

    /// Hands out the packets that are due for one viewer. `rate` is what its link allows for messages.
    pub(super) fn serve(
        &mut self,
        now: Time,
        peer: PeerId,
        rate: Bitrate,
        session: Option<&send::session::Session>,
        mut send: impl FnMut(Vec<u8>),
    ) {
        let Some(back) = self.peers.get_mut(&peer) else { return };
        while let Some(packet) =
            back.data.as_mut().and_then(|it| it.poll(now, rate, &mut self.ledger))
        {
            send(packet);
        }
        if now >= back.next_status {
            back.next_status = now + STATUS_INTERVAL;
            let status = PageStatus {
                sender: &self.robot.introduction,
                viewer: &back.identity,
                session,
                last_picture: self.last_picture,
                takes_input: self.settings.admit(&input_channel()).is_ok(),
                plays_sound: self.robot.has_speaker && !self.speaker_has_failed,
            };
            send(status.to_bytes(now));
        }
        let Some(talk) = &mut back.talk else { return };
        // Only pictures are released by a timer, and a viewer's are of no use.
        while let Some(event) = talk.poll_event(now) {
            if !matches!(event, receive::Event::Frame(_)) {
                self.events.push_back(FromViewer::Talk(peer, event));
            }
        }
        while let Some((_, report)) = talk.poll_rtcp(now) {
            send(report);
        }
    }

    pub(super) fn deadline(&self) -> Time {
        let data = self.peers.values().filter_map(|back| Some(back.data.as_ref()?.deadline()));
        let talk = self.peers.values().filter_map(|back| Some(back.talk.as_ref()?.deadline()));
        let status = self.peers.values().map(|back| back.next_status);
        data.chain(talk).chain(status).fold(self.guard.deadline(), Time::min)
    }

    fn on_data(
        &mut self,
        (arrived, now): (Time, Time),
        peer: PeerId,
        session: Option<&send::session::Session>,
        packet: &[u8],
    ) {
        let Some(back) = self.peers.get_mut(&peer) else { return };
        if back.data.is_none() && back.identity.webrtc.is_some() {
            (back.data, back.next_status) = (self.settings.link_to(&back.identity), now);
        }
        let (Some(data), rights) = (&mut back.data, back.identity.rights) else { return };
        let is_stamped = back.identity.capabilities.has(Capabilities::STAMPED_INPUT);
        let has_pictures = self.robot.has_camera || self.last_picture.is_some();
        let mut lacked_right = false;
        let admit = |channel: &Channel| {
            lacked_right |= !rights.drive;
            rights.drive.then_some(()).ok_or(Refusal::NoRight { line: rights.line as u32 })?;
            self.settings.admit(channel)
        };
        // A viewer that has no use for our messages is only watching, and that is no fault.
        for received in data.receive((arrived, now), packet, &mut self.ledger, admit) {
            let Received::Message(Arrival { mut message, spacing }) = received else { continue };
            let channel = message.channel.clone();
            let judged = if channel.as_str() == INPUT_CHANNEL {
                let stamp = if is_stamped {
                    let Some((stamp, state)) = Stamp::parse(&message.data) else { continue };
                    message.data = state.into();
                    stamp
                } else {
                    let has_paused = spacing.is_none_or(|spacing| spacing >= Hands::PAUSE);
                    let hands = if has_paused { Hands::AfterPause } else { Hands::Steering };
                    Stamp { picture: None, hands }
                };
                let picture = match (has_pictures, is_stamped) {
                    (true, true) => {
                        session.zip(stamp.picture).and_then(|(it, at)| it.capture_time(now, at))
                    }
                    // An older viewer has at best the picture that was the newest a round trip ago.
                    (true, false) => {
                        self.last_picture.map(|last| last.min(now - data.round_trip(now)))
                    }
                    (false, _) => Some(now - data.round_trip(now)),
                };
                let command = Command { message, picture, hands: stamp.hands };
                let judged = self.guard.judge_input(now, (peer, rights), command);
                if is_stamped && judged.is_ok() {
                    data.tell(Some(channel.clone()), Ok(()));
                }
                judged
            } else {
                self.guard.judge_message(now, (peer, rights), message)
            };
            data.judge(&channel, judged.as_ref().map(drop).map_err(|it| *it), &mut self.ledger);
            // When the driver changes, the old one's dead men come before the new one's commands.
            while let Some(message) = self.guard.poll(Time::LONG_AGO) {
                self.events.push_back(FromViewer::Message(None, message));
            }
            self.events.extend(judged.map(|message| FromViewer::Message(Some(peer), message)));
        }
        if lacked_right {
            back.tell_refusal(peer, Right::Drive);
        }
    }

    fn on_media(&mut self, arrived: Time, peer: PeerId, packet: &[u8]) {
        let Some(back) = self.peers.get_mut(&peer) else { return };
        let Identity { rights, capabilities, webrtc, address, .. } = back.identity;
        if back.talk.is_none() && !is_rtcp(packet) && capabilities.has(Capabilities::TALK) {
            let refusal = if !rights.talk {
                back.tell_refusal(peer, Right::Talk);
                Refusal::NoRight { line: rights.line as u32 }
            } else if !self.robot.has_speaker {
                Refusal::NoTaker
            } else {
                let opus = || sdp::Session::of_sound(address, AudioFormat::plain(AudioCodec::Opus));
                let config = receive::Config::new(
                    TALK_REPORTER,
                    Mode::Auto,
                    self.settings.mtu,
                    webrtc.map(|_| opus()),
                );
                back.talk = Some(Session::new(config));
                return;
            };
            back.data.iter_mut().for_each(|data| data.tell(None, Err(refusal)));
        }
        let Some(talk) = &mut back.talk else { return };
        if self.speaker_has_failed && !is_rtcp(packet) {
            back.data.iter_mut().for_each(|data| data.tell(None, Err(Refusal::NoTaker)));
        }
        talk.receive(arrived, webrtc.map(|_| MediaKind::Audio), packet);
        while let Some(event) = talk.poll_event(arrived) {
            self.events.push_back(FromViewer::Talk(peer, event));
        }
    }
}

impl Back {
    fn tell_too_old(&mut self, peer: PeerId) {
        if self.identity.key.is_some()
            && self.identity.webrtc.is_none()
            && !std::mem::replace(&mut self.told_too_old, true)
        {
            warn!(
                "receiver {} is an older release, with no data channels or talk-back; it can only watch until it is updated",
                peer.0
            );
        }
    }

    fn tell_refusal(&mut self, peer: PeerId, right: Right) {
        if !std::mem::replace(&mut self.told_refusals[right as usize], true) {
            let (line, name) = (self.identity.rights.line, ["drive", "talk"][right as usize]);
            warn!(
                "receiver {} may not {name}; to allow it, add +{name} after the key on line {line} of the key file",
                peer.0
            );
        }
    }
}

#[derive(Clone, Copy)]
enum Right {
    Drive,
    Talk,
}
