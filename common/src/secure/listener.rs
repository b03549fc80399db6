//! The end that accepts connections. It answers only hellos made with one of its keys.

use std::collections::{HashSet, VecDeque};

use super::accepted::Accepted;
use super::control::{CloseReason, Control};
use super::handshake::{self, Caller, HelloId, MESSAGE_BYTES, Role, SessionKeys};
use super::introduction::{Answer, Choice, Introduction};
use super::network::Routes;
use super::places::{Claim, Places, RESTART_SILENCE, Verdict};
use super::seal::Opened;
use super::tunnel::{Event, Outbox, PeerId, Tunnel};
use super::{Capabilities, Key};
use crate::limits::MAX_PENDING_HANDSHAKES;
use crate::token_bucket::RateLimit;
use crate::transport::Path;
use crate::units::{Span, Time};

const PENDING_LIFETIME: Span = Span::secs(10);
/// This many hellos are remembered, so that a replayed hello gets no second reply.
const REMEMBERED_HELLOS: usize = 8192;
/// The limit on trying keys against hellos, as a rate per second and a burst size. At about 3 µs a
/// trial, junk can take at most an eighth of a core.
const TRIALS: (f64, usize) = (40_000.0, 1000);
/// The limit on answered hellos for each key, as a rate per second and a burst size. Each answer
/// takes about 0.15 ms.
const ANSWERS: (f64, usize) = (200.0, 32);
/// A datagram from an unknown address is tried against the session keys of at most this many peers.
/// A peer that has moved is silent at its old address, so the peers that have been silent longest
/// are tried.
const MAX_ROAMING_TRIALS: usize = 4;
/// The greatest length of a sealed beat. Such a datagram is tried against all peers, within a limit like `TRIALS`.
const MAX_BEAT_BYTES: usize = 68;

pub(super) struct Listener {
    role: Role,
    pub places: Places,
    pub peers: Vec<Accepted>,
    /// Newest first.
    pending: VecDeque<Pending>,
    answered: HashSet<HelloId>,
    answered_order: VecDeque<HelloId>,
    trials: RateLimit,
    beat_trials: RateLimit,
    /// Each key's limit on answered hellos.
    answers: RateLimit<Key>,
}

/// A handshake whose keys the dialler has yet to use.
struct Pending {
    id: u64,
    path: Path,
    key: Key,
    channel: SessionKeys,
    /// The connection that this handshake continues, and the key that the connection had then.
    resumes: Option<(PeerId, Key)>,
    dialler: Option<Introduction>,
    since: Time,
}

impl Listener {
    pub fn new(role: Role, capacity: usize) -> Self {
        Self {
            role,
            places: Places::new(role, capacity),
            peers: Vec::new(),
            pending: VecDeque::new(),
            answered: HashSet::new(),
            answered_order: VecDeque::new(),
            trials: RateLimit::new(TRIALS),
            beat_trials: RateLimit::new(TRIALS),
            answers: RateLimit::new(ANSWERS),
        }
    }

    pub fn keys_changed(&mut self, now: Time, keys: &[Key], out: &mut Outbox) {
        self.answers.retain(keys);
        self.pending.retain_mut(|pending| pending.key.refresh(keys));
        for peer in &mut self.peers {
            peer.tunnel.check_key(now, keys, out);
        }
    }

    pub fn tick(&mut self, now: Time, routes: &Routes, out: &mut Outbox) {
        self.pending.retain(|pending| now - pending.since < PENDING_LIFETIME);
        self.peers.retain_mut(|Accepted { tunnel, .. }| {
            if tunnel.key_is_removed() {
                tunnel.send(now, &Control::ChangeKey.into_bytes(), out);
            }
            // With several interfaces, we offer a path from each. It opens unless the peer's NAT shuts it out.
            let first = Some(tunnel.path)
                .filter(|path| path.relayed.is_none() && routes.network.vias.len() > 1);
            let wanted = routes.towards(first.map(|path| (0, path.remote)).as_slice(), false);
            tunnel.tend_paths(now, routes, wanted, out);
            let ended = tunnel.tick(now, out);
            out.events.extend(ended.map(|reason| tunnel.closed(reason)));
            ended.is_none()
        });
    }

    /// Returns whether the datagram was genuine.
    pub fn receive(
        &mut self,
        now: Time,
        path: Path,
        datagram: &[u8],
        (keys, routes): (&[Key], &Routes),
        choice: &mut Choice,
        out: &mut Outbox,
    ) -> bool {
        if let Ok(hello) = datagram.try_into() {
            return self.answer(now, path, hello, keys, out).is_some();
        }
        let mut opened = self.open(now, path, datagram, self.peers_at(path), out);
        if opened.is_none()
            && let Some((place, first)) = self.open_pending(path, datagram)
        {
            if !self.is_wanted(now, place, &first.packet, routes, choice, out) {
                return true;
            }
            let Some(index) = self.confirm(now, place, choice, out) else { return false };
            opened = Some((index, first));
        }
        let opened = opened
            .or_else(|| self.open(now, path, datagram, self.may_have_moved_to(path), out))
            .or_else(|| {
                // Any peer may be opening another path, with a beat.
                let (count, is_small) = (self.peers.len(), datagram.len() <= MAX_BEAT_BYTES);
                (is_small && count > MAX_ROAMING_TRIALS && self.beat_trials.spend(now, &(), count))
                    .then_some(())?;
                self.open(now, path, datagram, (0..count).collect(), out)
            });
        let Some((index, opened)) = opened else { return false };
        if let Some(reason) = self.peers[index].take(now, path, opened, out) {
            self.remove(index, reason, out);
        }
        true
    }

    fn peers_at(&self, path: Path) -> Vec<usize> {
        (0..self.peers.len()).filter(|&index| self.peers[index].tunnel.paths.has(path)).collect()
    }

    fn may_have_moved_to(&self, path: Path) -> Vec<usize> {
        let mut others: Vec<_> = (self.peers.iter().enumerate())
            .filter(|(_, peer)| !peer.tunnel.paths.has(path))
            .map(|(index, peer)| (!peer.is_challenged_at(path), peer.tunnel.last_heard, index))
            .collect();
        if others.len() > MAX_ROAMING_TRIALS {
            others.select_nth_unstable(MAX_ROAMING_TRIALS);
        }
        others.iter().take(MAX_ROAMING_TRIALS).map(|(.., index)| *index).collect()
    }

    fn open(
        &mut self,
        now: Time,
        path: Path,
        datagram: &[u8],
        candidates: Vec<usize>,
        out: &mut Outbox,
    ) -> Option<(usize, Opened)> {
        let open = |index: usize| {
            let peer = &mut self.peers[index];
            Some((index, peer.tunnel.open(now, path, datagram, out)?))
        };
        candidates.into_iter().find_map(open)
    }

    fn answer(
        &mut self,
        now: Time,
        path: Path,
        hello: &[u8; MESSAGE_BYTES],
        keys: &[Key],
        out: &mut Outbox,
    ) -> Option<()> {
        let hello_id = handshake::id_of(hello);
        if self.answered.contains(&hello_id) || !self.trials.spend(now, &(), keys.len()) {
            return None;
        }
        let (key, caller) = keys
            .iter()
            .find_map(|key| Some((key.clone(), Caller::recognise(hello, key, self.role)?)))?;
        self.remember(hello_id);
        self.answers.spend(now, &key, 1).then_some(())?;
        let id = caller.connection_id;
        let namesakes = || self.peers.iter().filter(|peer| peer.id == id);
        let resumes = namesakes()
            .find(|peer| peer.tunnel.key == key || peer.has_announced(hello_id))
            .map(|peer| (peer.tunnel.peer, peer.tunnel.key.clone()));
        // The hello may be a key handover whose announcement was lost, so ignore it. The dialler
        // repeats the announcement with its next hello.
        if resumes.is_none()
            && caller.capabilities.has(Capabilities::KEY_HANDOVER)
            && namesakes().any(|peer| now - peer.tunnel.last_heard < RESTART_SILENCE)
        {
            return None;
        }
        let (channel, reply) = caller.answer(hello_id, resumes.is_some())?;
        self.keep_pending(Pending { id, path, key, channel, resumes, dialler: None, since: now });
        out.send(path, reply);
        Some(())
    }

    fn remember(&mut self, hello: HelloId) {
        self.answered.insert(hello);
        self.answered_order.push_back(hello);
        if self.answered_order.len() > REMEMBERED_HELLOS
            && let Some(oldest) = self.answered_order.pop_front()
        {
            self.answered.remove(&oldest);
        }
    }

    /// Stores a pending handshake. If there are too many, it drops the oldest one of the key that
    /// has the most.
    fn keep_pending(&mut self, pending: Pending) {
        self.pending.push_front(pending);
        let count = |key: &Key| self.pending.iter().filter(|other| other.key == *key).count();
        if self.pending.len() > MAX_PENDING_HANDSHAKES
            && let Some(place) =
                (0..self.pending.len()).max_by_key(|&n| count(&self.pending[n].key))
        {
            self.pending.remove(place);
        }
    }

    /// Finds the handshake whose keys sealed this datagram.
    fn open_pending(&mut self, path: Path, datagram: &[u8]) -> Option<(usize, Opened)> {
        (self.pending.iter_mut().enumerate())
            .filter(|(_, pending)| pending.path == path)
            .find_map(|(place, pending)| Some((place, pending.channel.opener.open(datagram)?)))
    }

    /// Whether both ends want the connection. An introduction only asks that, and is answered here. Any
    /// other packet says that the dialler wants it.
    fn is_wanted(
        &mut self,
        now: Time,
        place: usize,
        packet: &[u8],
        routes: &Routes,
        choice: &mut Choice,
        out: &mut Outbox,
    ) -> bool {
        let pending = &mut self.pending[place];
        let is_far = routes.is_far(pending.path);
        let Some(Control::Introduction(_, dialler)) = Control::parse(packet) else {
            return pending.resumes.is_some()
                || choice.judge(now, pending.dialler.as_ref(), is_far) == Answer::Welcome;
        };
        // The dialler has forgotten the connection that we took its hello to continue.
        pending.resumes = None;
        let answer = choice.judge(now, Some(pending.dialler.insert(dialler)), is_far);
        let packet = Control::Introduction(answer, choice.own.clone()).into_bytes();
        let sealed = pending.channel.sealer.seal(&mut out.rng, &packet);
        out.send(pending.path, sealed);
        false
    }

    /// Completes a handshake, and returns the index of its peer.
    fn confirm(
        &mut self,
        now: Time,
        place: usize,
        choice: &mut Choice,
        out: &mut Outbox,
    ) -> Option<usize> {
        let Pending { id, path, key, channel, resumes, dialler, since } =
            self.pending.remove(place)?;
        self.pending.retain(|other| (other.id, &other.key) != (id, &key) || other.since > since);
        let index = match resumes {
            // If the connection has ended meanwhile, the dialler's next hello will learn that.
            Some((resumed, old_key)) => {
                let index = self.peers.iter().position(|Accepted { tunnel, .. }| {
                    tunnel.peer == resumed && [&old_key, &key].contains(&&tunnel.key)
                })?;
                self.peers[index].tunnel.renew(now, key, channel, out);
                self.peers[index].move_to(now, path, out);
                index
            }
            None => {
                let tunnel = Tunnel::new(now, path, (key, channel), dialler.as_ref(), out);
                let index = self.admit(now, id, tunnel, out)?;
                choice.settle(dialler.as_ref());
                index
            }
        };
        let tunnel = &mut self.peers[index].tunnel;
        tunnel.confirm(now, out);
        tunnel.send(now, &Control::Ping.into_bytes(), out);
        Some(index)
    }

    fn admit(&mut self, now: Time, id: u64, mut tunnel: Tunnel, out: &mut Outbox) -> Option<usize> {
        let key = tunnel.key.clone();
        self.places.admissions.has_room(now, &key).then_some(())?;
        if let Some(index) = self.peers.iter().position(|it| it.id == id && it.tunnel.key == key) {
            self.remove(index, CloseReason::Restarted, out);
        }
        let address = tunnel.path.remote;
        let newcomer = Claim {
            key: &key,
            may_drive: key.rights.drive,
            connection_id: id,
            address,
            since: now,
            last_heard: now,
        };
        if !self.make_room(now, newcomer, out) {
            tunnel.say_goodbye(CloseReason::Full, out);
            return None;
        }
        self.places.admissions.spend(now, &key, 1);
        out.events.push_back(Event::Connected(tunnel.peer, tunnel.identity()));
        self.peers.push(Accepted::new(now, id, tunnel));
        Some(self.peers.len() - 1)
    }

    /// Whether a newcomer may have a place. Another peer may have been disconnected to free it.
    pub fn make_room(&mut self, now: Time, newcomer: Claim<'_>, out: &mut Outbox) -> bool {
        let claims: Vec<_> = self.peers.iter().map(Accepted::claim).collect();
        match self.places.judge(now, newcomer, &claims, out) {
            Verdict::Admit => {}
            Verdict::Replace(index, reason) => {
                // A peer that has restarted may be at the same address, and has no use for a
                // goodbye.
                if reason == CloseReason::Full {
                    self.peers[index].tunnel.say_goodbye(reason, out);
                }
                self.remove(index, reason, out);
            }
            Verdict::Refuse => return false,
        }
        true
    }

    /// Whether [`Self::make_room`] would succeed.
    pub fn has_room_for(&self, now: Time, newcomer: Claim<'_>) -> bool {
        let claims: Vec<_> = self.peers.iter().map(Accepted::claim).collect();
        self.places.would_admit(now, newcomer, &claims)
    }

    fn remove(&mut self, index: usize, reason: CloseReason, out: &mut Outbox) {
        out.events.push_back(self.peers.remove(index).tunnel.closed(reason));
    }
}
