//! The encrypted tunnel to one peer, as a dialler and a listener both keep it: its keys, its paths, and
//! whether it is alive.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use rand::rngs::StdRng;

use super::control::{CloseReason, Control};
use super::handshake::SessionKeys;
use super::introduction::Introduction;
use super::network::Routes;
use super::paths::{Paths, Wanted};
use super::seal::{Opened, Opener, Sealer};
use super::{Capabilities, Key, KeyName, Rights};
use crate::rtp::{PROBE_PAYLOAD_TYPE, is_rtcp};
use crate::transport::{Heard, OpenPath, Path, PathId, WebRtc};
use crate::units::{Span, Time};

/// An idle end pings this often, so that a changed NAT port is noticed well within 0.5 s.
const PING_INTERVAL: Span = Span::ms(100);
/// Longer than the stalls of the mobile traces, which reach 10 s.
pub(super) const TIMEOUT: Span = Span::secs(15);
/// A dialler renews the session keys after this long. Both ends drop them after `MAX_KEY_AGE`.
pub(super) const RENEWAL_INTERVAL: Span = Span::secs(120);
const MAX_KEY_AGE: Span = Span::secs(180);
/// How long a connection has to switch to another key after its key is removed from the key file.
const REMOVED_KEY_GRACE: Span = Span::secs(1);
/// The maximum number of bytes of packets that are held back during that grace period.
const MAX_HELD_BYTES: usize = 2 << 20;
/// How many generations of session keys are kept for receiving, since packets under earlier keys
/// may still be in flight.
const KEPT_OPENERS: usize = 3;
/// A close is not acknowledged, so it is sent several times.
const CLOSE_COPIES: usize = 3;
/// An end at a relay tells its peer its addresses this often: at first, and from `ADDRESS_INTERVALS.1` on.
const ADDRESS_INTERVALS: (Span, Span) = (Span::ms(100), Span::secs(2));

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PeerId(pub u64);

/// Who a peer is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub address: SocketAddr,
    /// The name of the peer's key in our key file. `None` for plain RTP.
    pub key: Option<KeyName>,
    /// The sender's name. `None` for a receiver, and for a sender of an older release. A hub's guest has
    /// that of the robot that it watches.
    pub name: Option<Arc<str>>,
    pub rights: Rights,
    /// Its key's rights. A browser's link may carry fewer.
    pub key_rights: Rights,
    /// What both ends support.
    pub capabilities: Capabilities,
    /// `None` unless the peer uses WebRTC.
    pub webrtc: Option<WebRtc>,
    /// Empty unless the connection is bonded.
    pub paths: Vec<OpenPath>,
    /// The largest datagram that reaches it, if its paths drop larger ones.
    pub mtu: Option<usize>,
}

impl Identity {
    /// One of our own programs, with all rights. It is for tests, which have no tunnel.
    pub fn native(address: SocketAddr) -> Self {
        let (rights, key) = (Rights { drive: true, talk: true, line: 1 }, Some("test".into()));
        Self {
            key,
            rights,
            key_rights: rights,
            capabilities: Capabilities::OURS,
            ..Self::keyless(address)
        }
    }

    /// A peer that has no key and no rights.
    pub fn keyless(address: SocketAddr) -> Self {
        let (rights, capabilities) = (Rights::default(), Capabilities::default());
        Self {
            address,
            key: None,
            name: None,
            rights,
            key_rights: rights,
            capabilities,
            webrtc: None,
            paths: Vec::new(),
            mtu: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Connected(PeerId, Identity),
    /// An RTP, RTCP or data packet.
    Packet(PeerId, Vec<u8>),
    Heard(PeerId, Heard),
    Moved(PeerId, Identity),
    /// The peer has changed to another key, or its key has a new name or new rights.
    KeyChanged(PeerId, Identity),
    /// A path has opened or closed, or has gone on or off standby.
    PathsChanged(PeerId, Identity),
    MtuChanged(PeerId, Identity),
    Closed(PeerId, Identity, CloseReason),
    /// The listener has no room. The dialler keeps trying.
    Refused,
}

/// What an endpoint has produced and its caller has yet to take.
pub(super) struct Outbox {
    /// Each with whether it is to be marked with our DSCP.
    pub datagrams: VecDeque<(Path, Vec<u8>, bool)>,
    /// The paths on which a packet is to open our own NAT, and go no further.
    pub openings: Vec<Path>,
    pub events: VecDeque<Event>,
    pub rng: StdRng,
    peers_so_far: u64,
}

pub(super) struct Tunnel {
    pub peer: PeerId,
    /// The path of the last handshake or move.
    pub path: Path,
    pub paths: Paths,
    /// The open paths, as the last event gave them.
    told_paths: Vec<OpenPath>,
    told_mtu: Option<usize>,
    name: Option<Arc<str>>,
    /// Where the peer says that it may be reached directly.
    peer_addresses: Vec<(u8, SocketAddr)>,
    since: Time,
    next_addresses: Time,
    pub key: Key,
    pub last_heard: Time,
    /// The peer has used the newest session keys.
    pub confirmed: bool,
    capabilities: Capabilities,
    key_removed: Option<Time>,
    sealer: Sealer,
    /// Newest first.
    incoming: VecDeque<Incoming>,
    /// Packets that arrived under a removed key. They are delivered only once the peer has proved
    /// that it has a valid key.
    held: Vec<Vec<u8>>,
    held_bytes: usize,
    last_sent: Time,
}

/// The session keys of one handshake, for what the peer sends.
struct Incoming {
    opener: Opener,
    key: Key,
    key_is_removed: bool,
    expires: Time,
}

impl Outbox {
    pub fn new(rng: StdRng) -> Self {
        Self {
            datagrams: VecDeque::new(),
            openings: Vec::new(),
            events: VecDeque::new(),
            rng,
            peers_so_far: 0,
        }
    }

    /// Sends a datagram that is neither sealed nor marked.
    pub fn send(&mut self, path: Path, datagram: Vec<u8>) {
        self.datagrams.push_back((path, datagram, false));
    }

    pub fn new_peer_id(&mut self) -> PeerId {
        self.peers_so_far += 1;
        PeerId(self.peers_so_far)
    }
}

impl Incoming {
    fn new(now: Time, key: &Key, opener: Opener) -> Self {
        Self { opener, key: key.clone(), key_is_removed: false, expires: now + MAX_KEY_AGE }
    }
}

impl Tunnel {
    pub fn new(
        now: Time,
        path: Path,
        (key, channel): (Key, SessionKeys),
        peer: Option<&Introduction>,
        out: &mut Outbox,
    ) -> Self {
        Self {
            peer: out.new_peer_id(),
            path,
            paths: Paths::new(now, path, &mut out.rng),
            told_paths: Vec::new(),
            told_mtu: None,
            name: peer.map(|it| it.name.clone()).filter(|name| !name.is_empty()),
            peer_addresses: Vec::new(),
            since: now,
            next_addresses: now,
            last_heard: now,
            confirmed: false,
            capabilities: channel.capabilities,
            key_removed: None,
            sealer: channel.sealer,
            incoming: VecDeque::from([Incoming::new(now, &key, channel.opener)]),
            key,
            held: Vec::new(),
            held_bytes: 0,
            last_sent: Time::LONG_AGO,
        }
    }

    pub fn identity(&self) -> Identity {
        let (address, key) = (self.path.remote, Some(self.key.name.clone()));
        Identity {
            address,
            key,
            name: self.name.clone(),
            rights: self.key.rights,
            key_rights: self.key.rights,
            capabilities: self.capabilities,
            webrtc: None,
            paths: self.told_paths.clone(),
            mtu: self.told_mtu,
        }
    }

    pub fn closed(&self, reason: CloseReason) -> Event {
        Event::Closed(self.peer, self.identity(), reason)
    }

    pub fn renew(&mut self, now: Time, key: Key, channel: SessionKeys, out: &mut Outbox) {
        self.incoming.truncate(KEPT_OPENERS - 1);
        self.incoming.push_front(Incoming::new(now, &key, channel.opener));
        self.sealer = channel.sealer;
        (self.key_removed, self.confirmed, self.last_heard) = (None, false, now);
        self.set_key(key, out);
    }

    /// Authenticates and decrypts a datagram. Under a removed key, only the messages that change
    /// the key or close the connection are obeyed. Anything else is returned as a ping, and media
    /// is held back.
    pub fn open(
        &mut self,
        now: Time,
        path: Path,
        datagram: &[u8],
        out: &mut Outbox,
    ) -> Option<Opened> {
        // After a long pause of this process, the datagrams that waited would pass for fresh ones.
        if now - self.last_heard >= TIMEOUT {
            return None;
        }
        let (age, mut opened) = (self.incoming.iter_mut().enumerate())
            .find_map(|(age, incoming)| Some((age, incoming.opener.open(datagram)?)))?;
        (self.last_heard, opened.newest) = (now, opened.newest && age == 0);
        if self.incoming[age].key_is_removed {
            match Control::parse(&opened.packet) {
                Some(Control::Handover(_) | Control::ChangeKey | Control::Close(_)) => {}
                Some(_) => opened.packet = Control::Ping.into_bytes(),
                None => {
                    self.hold(std::mem::replace(&mut opened.packet, Control::Ping.into_bytes()))
                }
            }
        } else if age == 0 {
            self.confirm(now, out);
        }
        self.note_path(now, path, datagram.len(), &opened.packet, out);
        self.note_check(now, path, &opened.packet, out);
        Some(opened)
    }

    /// Takes a path that a handshake or a challenge has proved. Unless bonded, it replaces the old one.
    pub fn move_to(&mut self, now: Time, path: Path, out: &mut Outbox) {
        self.paths.prove(now, path, &mut out.rng);
        self.path = path;
    }

    /// Tries the paths that are `wanted`, and those that the peer has named. Sends the beats and the marked
    /// checks that are due.
    pub fn tend_paths(
        &mut self,
        now: Time,
        routes: &Routes,
        mut wanted: Vec<Wanted>,
        out: &mut Outbox,
    ) {
        if !self.capabilities.has(Capabilities::MULTIPATH) || !self.confirmed {
            return;
        }
        if routes.network.marks && self.capabilities.has(Capabilities::MARK_CHECKS) {
            for path in self.paths.mark_checks(now) {
                self.send_to(now, path, &Control::MarkCheck.into_bytes(), out);
            }
        }
        (self.paths.backups, self.paths.uses_relay) =
            (routes.network.backups(), !routes.clients.is_empty());
        if self.paths.uses_relay && now >= self.next_addresses {
            self.next_addresses =
                now + (now - self.since).clamp(ADDRESS_INTERVALS.0, ADDRESS_INTERVALS.1);
            self.send(now, &Control::Addresses(routes.addresses()).into_bytes(), out);
        }
        self.peer_addresses.retain(|(_, address)| routes.may_try(*address));
        wanted.extend(routes.towards(&self.peer_addresses, true));
        for (path, beat) in self.paths.tick(now, &wanted, &mut out.rng) {
            match beat {
                Some(beat) => self.send_to(now, path, &Control::Beat(beat).into_bytes(), out),
                None => out.openings.push(path),
            }
        }
        let open = self.paths.open_paths(now);
        if open != self.told_paths {
            self.told_paths = open;
            out.events.push_back(Event::PathsChanged(self.peer, self.identity()));
        }
    }

    fn note_path(&mut self, now: Time, path: Path, bytes: usize, packet: &[u8], out: &mut Outbox) {
        let answer = match Control::parse(packet)
            .filter(|_| self.capabilities.has(Capabilities::MULTIPATH))
        {
            Some(Control::Beat(beat)) => self.paths.on_beat(now, path, beat, &mut out.rng),
            Some(Control::Addresses(addresses)) => {
                self.peer_addresses = addresses;
                None
            }
            _ => None,
        };
        let is_rtp = matches!(packet, [0x80..0xc0, kind, ..] if *kind != PROBE_PAYLOAD_TYPE)
            && !is_rtcp(packet);
        out.events.extend(self.paths.news(now, path, is_rtp).map(|it| Event::Heard(self.peer, it)));
        if let Some(beat) = answer.or(self.paths.on_heard(now, path, bytes, &mut out.rng)) {
            self.send_to(now, path, &Control::Beat(beat).into_bytes(), out);
        }
    }

    /// Takes part in the checks of what a path lets through.
    fn note_check(&mut self, now: Time, path: Path, packet: &[u8], out: &mut Outbox) {
        let Some(mtu) = self.paths.mtu(path) else { return };
        mtu.on_received(packet.len());
        match Control::parse(packet) {
            Some(Control::MtuCheck(sent)) => {
                let answer = Control::MtuAnswer(sent, mtu.answer() as u16);
                self.send_to(now, path, &answer.into_bytes(), out);
            }
            Some(Control::MtuAnswer(sent, came)) => {
                mtu.on_answer(now, sent.into(), came.into());
                self.check_mtu(now, out);
            }
            Some(Control::MarkCheck) => {
                self.send_to(now, path, &Control::MarkAnswer.into_bytes(), out)
            }
            Some(Control::MarkAnswer) => {
                self.paths.marking(path).into_iter().for_each(|it| it.on_answer(now))
            }
            _ => {}
        }
    }

    fn check_mtu(&mut self, now: Time, out: &mut Outbox) {
        if !self.capabilities.has(Capabilities::MTU_CHECKS) {
            return;
        }
        for (path, packets) in self.paths.mtu_checks(now) {
            packets.iter().for_each(|packet| self.send_to(now, path, packet, out));
        }
        let mtu = self.paths.longest_packet().map(|length| self.sealer.suite().sealed_len(length));
        if std::mem::replace(&mut self.told_mtu, mtu) != mtu {
            out.events.push_back(Event::MtuChanged(self.peer, self.identity()));
        }
    }

    /// Notes that the peer has used the newest session keys, which are from a valid key.
    pub fn confirm(&mut self, now: Time, out: &mut Outbox) {
        self.confirmed = true;
        self.incoming.retain(|incoming| !incoming.key_is_removed);
        for older in self.incoming.iter_mut().skip(1) {
            older.expires = older.expires.min(now + TIMEOUT);
        }
        self.held_bytes = 0;
        out.events.extend(self.held.drain(..).map(|packet| Event::Packet(self.peer, packet)));
    }

    pub fn send(&mut self, now: Time, packet: &[u8], out: &mut Outbox) {
        self.last_sent = now;
        self.send_to(now, self.paths.last_heard(), packet, out);
    }

    /// If the path has closed meanwhile, the packet is lost.
    pub fn send_on(&mut self, now: Time, id: PathId, packet: &[u8], out: &mut Outbox) {
        self.last_sent = now;
        self.paths.by_id(id).into_iter().for_each(|path| self.send_to(now, path, packet, out));
    }

    pub fn send_to(&mut self, now: Time, path: Path, packet: &[u8], out: &mut Outbox) {
        let sealed = self.sealer.seal(&mut out.rng, packet);
        self.paths.on_sent(now, path, sealed.len());
        self.paths.mtu(path).into_iter().for_each(|mtu| mtu.on_sent(packet.len()));
        let control = Control::parse(packet);
        let is_marked = self.paths.marking(path).is_some_and(|marking| {
            marking.is_in_use |= control.is_none();
            marking.is_on
        });
        // The answer stays unmarked, so that each direction is judged by itself.
        let is_marked = match control {
            Some(Control::MarkCheck) => true,
            Some(Control::MarkAnswer) => false,
            _ => is_marked,
        };
        out.datagrams.push_back((path, sealed, is_marked));
    }

    pub fn say_goodbye(&mut self, reason: CloseReason, out: &mut Outbox) {
        for _ in 0..CLOSE_COPIES {
            self.send(self.last_heard, &Control::Close(reason).into_bytes(), out);
        }
    }

    /// Applies a change of the key file, which may start or end the grace period of a removed key.
    pub fn check_key(&mut self, now: Time, keys: &[Key], out: &mut Outbox) {
        self.incoming.iter_mut().for_each(|it| it.key_is_removed = !keys.contains(&it.key));
        let Some(key) = keys.iter().find(|key| **key == self.key) else {
            self.key_removed.get_or_insert(now);
            return;
        };
        self.key_removed = None;
        self.set_key(key.clone(), out);
        if self.confirmed {
            self.incoming.retain(|incoming| !incoming.key_is_removed);
        }
    }

    pub fn key_is_removed(&self) -> bool {
        self.key_removed.is_some()
    }

    /// Pings if idle. Returns why the connection has ended, if it has.
    pub fn tick(&mut self, now: Time, out: &mut Outbox) -> Option<CloseReason> {
        self.incoming.retain(|incoming| now < incoming.expires);
        let removed = self.key_removed.is_some_and(|since| now - since >= REMOVED_KEY_GRACE);
        if removed || self.incoming.is_empty() {
            let reason = if removed { CloseReason::KeyRemoved } else { CloseReason::Expired };
            self.say_goodbye(reason, out);
            return Some(reason);
        }
        self.check_mtu(now, out);
        if now - self.last_sent >= PING_INTERVAL && !self.paths.is_bonded {
            self.send(now, &Control::Ping.into_bytes(), out);
        }
        (now - self.last_heard >= TIMEOUT).then_some(CloseReason::Silent)
    }

    fn set_key(&mut self, key: Key, out: &mut Outbox) {
        let old = std::mem::replace(&mut self.key, key);
        if old != self.key || old.name != self.key.name || old.rights != self.key.rights {
            out.events.push_back(Event::KeyChanged(self.peer, self.identity()));
        }
    }

    fn hold(&mut self, packet: Vec<u8>) {
        self.held_bytes += size_of_val(&packet) + packet.len();
        if self.held_bytes <= MAX_HELD_BYTES {
            self.held.push(packet);
        }
    }
}
