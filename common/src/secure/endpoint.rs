//! One end of the sealed link, dialling or listening, with no socket or clock of its own.

use std::net::SocketAddr;
use std::sync::Arc;

use rand::rngs::StdRng;

use super::control::CloseReason;
use super::dialler::Dialler;
use super::handshake::Role;
use super::introduction::{Choice, Introduction, PassedOver};
use super::listener::Listener;
use super::network::{Network, RelayState, Routes};
use super::paths::PathStatus;
use super::places::{Claim, Places, Verdict};
use super::relay_client::RelayClient;
use super::tunnel::{Event, Outbox, PeerId, Tunnel};
use super::{Guest, Key};
use crate::relay::wire::Message;
use crate::transport::{Path, PathId};
use crate::units::{Span, Time};

/// Every timer of a connection is a multiple of this.
const TICK: Span = Span::ms(50);

pub enum Mode {
    /// Tries all of these addresses, and keeps the first that answers. [`Endpoint::set_network`] adds more.
    Dial(Vec<SocketAddr>),
    Listen {
        capacity: usize,
    },
}

pub struct Endpoint {
    side: Side,
    keys: Vec<Key>,
    routes: Routes,
    choice: Choice,
    out: Outbox,
    next_tick: Time,
    rejected: u64,
}

enum Side {
    /// A dialler's places are all for guests.
    Dialler(Box<Dialler>, Places),
    Listener(Box<Listener>),
}

impl Endpoint {
    /// `rng` generates the IVs, so outside simulations it must be seeded by the operating system.
    pub fn new(role: Role, mode: Mode, keys: Vec<Key>, rng: StdRng) -> Self {
        let mut out = Outbox::new(rng);
        let mut routes = Routes::default();
        let side = match mode {
            Mode::Dial(addresses) => {
                routes.network.targets.push(addresses);
                Side::Dialler(Box::new(Dialler::new(role, &mut out)), Places::new(role, 0))
            }
            Mode::Listen { capacity } => Side::Listener(Box::new(Listener::new(role, capacity))),
        };
        let choice = Choice::new(role.is_receiver());
        Self { side, keys, routes, choice, out, next_tick: Time::LONG_AGO, rejected: 0 }
    }

    /// Sets what this end says of itself. A receiver takes only a sender with the `wanted` name.
    pub fn introduce(&mut self, own: Introduction, wanted: Option<&str>) {
        (self.choice.own, self.choice.wanted_name) = (own, wanted.map(Arc::from));
    }

    /// The names of the senders that a receiver has found, if there are several and it can choose none.
    pub fn dilemma(&self, now: Time) -> Option<Vec<Arc<str>>> {
        self.choice.dilemma(now)
    }

    /// A sender that a receiver has lately not taken, with its name if it has one.
    pub fn passed_over(&self, now: Time) -> Option<(Option<Arc<str>>, PassedOver)> {
        self.choice.passed_over(now)
    }

    /// When a receiver last told this dialling sender that it wants another.
    pub fn turned_away(&self) -> Option<Time> {
        if let Side::Dialler(dialler, _) = &self.side { dialler.calls.turned_away } else { None }
    }

    pub fn receive(&mut self, now: Time, path: Path, datagram: &[u8]) {
        let genuine = match self.routes.clients.iter().position(|client| client.path.carried(path))
        {
            Some(client) => self.receive_from_relay(now, client, datagram),
            None => self.receive_from_peer(now, path, datagram),
        };
        self.rejected += u64::from(!genuine);
    }

    /// Seals an RTP, RTCP or data packet for a peer, if it is still there. See [`crate::transport::Outgoing`].
    pub fn send(&mut self, now: Time, peer: PeerId, path: Option<PathId>, packet: &[u8]) {
        match (self.side.tunnels().find(|tunnel| tunnel.peer == peer), path) {
            (Some(tunnel), Some(path)) => tunnel.send_on(now, path, packet, &mut self.out),
            (Some(tunnel), None) => tunnel.send(now, packet, &mut self.out),
            (None, _) => {}
        }
    }

    /// Runs the timers, if their deadline has come.
    pub fn tick(&mut self, now: Time) {
        if now < self.next_tick {
            return;
        }
        self.next_tick = now + TICK;
        for client in &mut self.routes.clients {
            client.poll(now).into_iter().for_each(|poll| self.out.send(client.path, poll));
        }
        match &mut self.side {
            Side::Dialler(dialler, _) => {
                dialler.tick(now, &self.keys, &self.routes, &mut self.choice, &mut self.out)
            }
            Side::Listener(listener) => {
                // Several senders may have been dialling since before we started.
                self.choice.survey(now);
                listener.tick(now, &self.routes, &mut self.out);
            }
        }
    }

    pub fn deadline(&self) -> Time {
        self.next_tick
    }

    /// The next datagram, for a network that knows no marks.
    pub fn poll_datagram(&mut self) -> Option<(Path, Vec<u8>)> {
        self.poll_marked().map(|(path, datagram, _)| (path, datagram))
    }

    /// The next datagram, and whether it is to be marked with [`super::DSCP`].
    pub fn poll_marked(&mut self) -> Option<(Path, Vec<u8>, bool)> {
        let (path, datagram, is_marked) = self.out.datagrams.pop_front()?;
        let relayed = path.relayed.map(|to| Message::Data(to, &datagram).to_bytes());
        Some((path, relayed.unwrap_or(datagram), is_marked))
    }

    /// A path on which to send an empty datagram that passes our own NAT and goes no further. If it
    /// reached the peer's NAT before the peer had sent to us, that NAT would give the peer another port.
    pub fn poll_opening(&mut self) -> Option<Path> {
        self.out.openings.pop()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.out.events.pop_front()
    }

    /// Replaces the pre-shared keys. With no keys, every peer is shut out.
    pub fn set_keys(&mut self, now: Time, keys: Vec<Key>) {
        match &mut self.side {
            Side::Dialler(dialler, _) => dialler.keys_changed(now, &keys, &mut self.out),
            Side::Listener(listener) => listener.keys_changed(now, &keys, &mut self.out),
        }
        self.side.places().admissions.retain(&keys);
        self.side.places().guests.keys_changed(&keys, &mut self.out);
        self.routes.clients.iter_mut().for_each(|client| client.set_keys(&keys));
        (self.keys, self.next_tick) = (keys, now);
    }

    /// Lets a dialler have guests, up to this many viewers in all. One place is kept for its own peer.
    pub fn set_max_viewers(&mut self, role: Role, viewers: usize) {
        if let Side::Dialler(_, places) = &mut self.side {
            *places = Places::new(role, viewers.saturating_sub(1));
        }
    }

    /// Gives a guest a place, if its key is still good and there is room. Events then tell of it as of
    /// any other peer.
    pub fn admit_guest(&mut self, now: Time, mut guest: Guest) -> Result<PeerId, CloseReason> {
        guest.key.refresh(&self.keys).then_some(()).ok_or(CloseReason::KeyRemoved)?;
        self.has_room_for(now, &guest)?;
        let (claim, out) = (Claim::of_guest(now, &guest), &mut self.out);
        let has_room = match &mut self.side {
            Side::Dialler(_, places) => {
                matches!(places.judge(now, claim, &[], out), Verdict::Admit)
            }
            Side::Listener(listener) => listener.make_room(now, claim, out),
        };
        has_room.then_some(()).ok_or(CloseReason::Full)?;
        self.side.places().admissions.spend(now, &guest.key, 1);
        Ok(self.side.places().guests.add(now, guest, out))
    }

    /// What [`Self::admit_guest`] would say now. It changes nothing.
    pub fn has_room_for(&self, now: Time, guest: &Guest) -> Result<(), CloseReason> {
        let mut guest = guest.clone();
        guest.key.refresh(&self.keys).then_some(()).ok_or(CloseReason::KeyRemoved)?;
        let claim = Claim::of_guest(now, &guest);
        let (places, has_room) = match &self.side {
            Side::Dialler(_, places) => (places, places.would_admit(now, claim, &[])),
            Side::Listener(listener) => (&listener.places, listener.has_room_for(now, claim)),
        };
        (has_room && places.admissions.has_room(now, &guest.key))
            .then_some(())
            .ok_or(CloseReason::Full)
    }

    pub fn remove_guest(&mut self, peer: PeerId, reason: CloseReason) {
        self.side.places().guests.remove(peer, reason, &mut self.out);
    }

    /// A number for a peer that takes no place, such as a WHIP server.
    pub fn new_peer_id(&mut self) -> PeerId {
        self.out.new_peer_id()
    }

    pub fn set_network(&mut self, network: Network) {
        let (mut old, dials) =
            (std::mem::take(&mut self.routes.clients), matches!(self.side, Side::Dialler(..)));
        self.routes.network = network;
        for via in self.routes.network.via_numbers() {
            for path in
                self.routes.network.relays.iter().map(|relay| Path { via, ..Path::to(*relay) })
            {
                let kept = old
                    .iter()
                    .position(|client| client.path == path)
                    .map(|index| old.swap_remove(index));
                let is_backup = self.routes.is_metered(via);
                let client = kept.unwrap_or_else(|| {
                    RelayClient::new(path, dials, is_backup, &self.keys, &mut self.out.rng)
                });
                self.routes.clients.push(client);
            }
        }
    }

    pub fn paths(&mut self, now: Time, peer: PeerId) -> Vec<PathStatus> {
        let tunnel = self.side.tunnels().find(|tunnel| tunnel.peer == peer);
        tunnel.map(|it| it.paths.status(now)).unwrap_or_default()
    }

    /// How we stand with each relay, from each interface.
    pub fn relays(&self, now: Time) -> impl Iterator<Item = (Path, RelayState)> {
        self.routes.clients.iter().filter_map(move |client| Some((client.path, client.state(now)?)))
    }

    /// Whether this is a dialler that does not hear its peer.
    pub fn is_searching(&self, now: Time) -> bool {
        matches!(&self.side, Side::Dialler(dialler, _) if !dialler.is_in_touch(now))
    }

    /// How many datagrams were junk, forged or replayed.
    pub fn rejected(&self) -> u64 {
        self.rejected
    }

    /// Tells every peer that this end is stopping.
    pub fn close(&mut self) {
        for tunnel in self.side.tunnels() {
            tunnel.say_goodbye(CloseReason::Stopped, &mut self.out);
        }
    }

    /// Returns whether the datagram was genuine.
    fn receive_from_peer(&mut self, now: Time, path: Path, datagram: &[u8]) -> bool {
        match &mut self.side {
            Side::Dialler(dialler, _) => dialler.receive(
                now,
                path,
                datagram,
                (&self.keys, &self.routes),
                &mut self.choice,
                &mut self.out,
            ),
            Side::Listener(listener) => listener.receive(
                now,
                path,
                datagram,
                (&self.keys, &self.routes),
                &mut self.choice,
                &mut self.out,
            ),
        }
    }

    fn receive_from_relay(&mut self, now: Time, client: usize, datagram: &[u8]) -> bool {
        let client = &mut self.routes.clients[client];
        let relay = client.path;
        let state = match Message::parse(datagram) {
            Some(Message::Data(from, datagram)) => {
                return self.receive_from_peer(
                    now,
                    Path { relayed: Some(from), ..relay },
                    datagram,
                );
            }
            Some(Message::State(state)) => state,
            _ => return false,
        };
        let known: Vec<_> = client.paths().collect();
        let Some(registrations) =
            client.on_state(now, state, self.routes.network.relay_token.as_deref())
        else {
            return false;
        };
        registrations.into_iter().for_each(|it| self.out.send(relay, it));
        if let Side::Dialler(dialler, _) = &mut self.side
            && client.paths().any(|path| !known.contains(&path))
        {
            dialler.on_new_path(now);
            self.next_tick = now;
        }
        true
    }
}

impl Side {
    fn places(&mut self) -> &mut Places {
        match self {
            Self::Dialler(_, places) => places,
            Self::Listener(listener) => &mut listener.places,
        }
    }

    fn tunnels(&mut self) -> impl Iterator<Item = &mut Tunnel> {
        let (dialled, accepted) = match self {
            Self::Dialler(dialler, _) => (dialler.tunnel.as_mut(), &mut [][..]),
            Self::Listener(listener) => (None, listener.peers.as_mut_slice()),
        };
        dialled.into_iter().chain(accepted.iter_mut().map(|peer| &mut peer.tunnel))
    }
}
