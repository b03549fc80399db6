//! The relay itself, with no socket or clock. It keeps nothing for an address until that address has
//! proved that it receives, and it answers each datagram with at most one, which is no longer.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use hmac::{Hmac, Mac};
use rand::RngExt;
use rand::rngs::StdRng;
use sha2::Sha256;

use super::proof::{has_token, is_signed, mac, short};
use super::wire::{
    Cookie, Id, MAX_IDS, MAX_LISTENERS, Message, Outcome, Registration, State, address_bytes,
};
use crate::token_bucket::{RateLimit, TokenBucket};
use crate::transport::{IP_UDP_BYTES, Path};
use crate::units::{Bitrate, Span, Time};

/// An end that has not polled for this long is forgotten.
const LIFETIME: Span = Span::secs(15);
/// A cookie is good in its own period and the next.
const COOKIE_PERIOD: Span = Span::secs(30);
/// One host, or one IPv6 network, may have this many ends.
const MAX_ENDS_A_HOST: usize = 256;
/// Checking a signature takes about 50 µs. Hosts are spread over this many token buckets, each with this
/// rate and burst, so checks take at most an eighth of a core.
const CHECKS: (usize, f64, usize) = (64, 40.0, 512);
/// A dialler is told of at most this many listeners, six at a time, and each six for this long. A turn
/// outlasts the time between polls.
const MAX_NAMED_LISTENERS: usize = 96;
const LISTENERS_TURN: Span = Span::ms(500);
/// An end may send this long at once above its rate.
const BURST: Span = Span::ms(250);

#[derive(Clone, Debug)]
pub struct Settings {
    /// Only ends that know it may register.
    pub token: Option<Vec<u8>>,
    pub max_ends: usize,
    /// What each end may send.
    pub max_rate: Bitrate,
}

/// The counts run from the start.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Totals {
    pub ends: usize,
    pub forwarded: u64,
    /// Datagrams above an end's rate.
    pub limited: u64,
    /// Junk, and datagrams that no registration allows.
    pub rejected: u64,
}

pub struct Relay {
    settings: Settings,
    secret: [u8; 32],
    rng: StdRng,
    ends: HashMap<SocketAddr, End>,
    addresses: HashMap<u32, SocketAddr>,
    /// The listeners of each id, oldest first.
    listeners: HashMap<Id, Vec<u32>>,
    hosts: HashMap<IpAddr, usize>,
    checks: RateLimit<usize>,
    totals: Totals,
}

struct End {
    path: Path,
    number: u32,
    dials: bool,
    generation: u32,
    ids: Vec<Id>,
    expires: Time,
    allowance: TokenBucket,
}

impl Relay {
    /// `rng` makes the cookies' secret, so outside simulations it must be seeded by the operating system.
    pub fn new(settings: Settings, mut rng: StdRng) -> Self {
        Self {
            settings,
            secret: rng.random(),
            rng,
            ends: HashMap::new(),
            addresses: HashMap::new(),
            listeners: HashMap::new(),
            hosts: HashMap::new(),
            checks: RateLimit::new((CHECKS.1, CHECKS.2)),
            totals: Totals::default(),
        }
    }

    /// Returns the datagram to send, if there is one.
    pub fn receive(&mut self, now: Time, path: Path, datagram: &[u8]) -> Option<(Path, Vec<u8>)> {
        let limited = self.totals.limited;
        let sent = match Message::parse(datagram) {
            Some(Message::Data(to, payload)) => self.forward(now, path.remote, to, payload),
            Some(Message::Poll { nonce, cookie }) => Some(self.on_poll(now, path, nonce, &cookie)),
            Some(Message::Register(registration)) => self.on_registration(now, path, &registration),
            Some(Message::State(_)) | None => None,
        };
        self.totals.rejected += u64::from(sent.is_none() && limited == self.totals.limited);
        sent
    }

    /// Forgets the ends that have gone. Call it about once a second.
    pub fn expire(&mut self, now: Time) {
        let gone: Vec<_> = self
            .ends
            .iter()
            .filter(|(_, end)| now >= end.expires)
            .map(|(address, _)| *address)
            .collect();
        gone.into_iter().for_each(|address| _ = self.remove(address));
    }

    pub fn totals(&self) -> Totals {
        Totals { ends: self.ends.len(), ..self.totals }
    }

    fn forward(
        &mut self,
        now: Time,
        from: SocketAddr,
        to: u32,
        payload: &[u8],
    ) -> Option<(Path, Vec<u8>)> {
        let (source, target) = (self.ends.get(&from)?, self.ends.get(self.addresses.get(&to)?)?);
        let have_met =
            source.dials != target.dials && source.ids.iter().any(|id| target.ids.contains(id));
        let path = have_met.then_some(target.path)?;
        let source = self.ends.get_mut(&from)?;
        if now < source.allowance.ready_at() {
            self.totals.limited += 1;
            return None;
        }
        source
            .allowance
            .spend(now, self.settings.max_rate.time_for((payload.len() + IP_UDP_BYTES) as f64));
        self.totals.forwarded += 1;
        Some((path, Message::Data(source.number, payload).to_bytes()))
    }

    fn on_poll(&mut self, now: Time, path: Path, nonce: u64, cookie: &Cookie) -> (Path, Vec<u8>) {
        if self.ends.contains_key(&path.remote) && self.is_good(now, path.remote, cookie) {
            self.ends.entry(path.remote).and_modify(|end| end.expires = now + LIFETIME);
        }
        self.state(now, path, nonce, Outcome::Fine)
    }

    fn on_registration(
        &mut self,
        now: Time,
        path: Path,
        it: &Registration,
    ) -> Option<(Path, Vec<u8>)> {
        self.is_good(now, path.remote, &it.cookie).then_some(())?;
        let host = host_of(path.remote);
        let is_full = self.ends.len() >= self.settings.max_ends
            || self.hosts.get(&host) >= Some(&MAX_ENDS_A_HOST);
        let outcome = if self.settings.token.as_ref().is_some_and(|token| !has_token(it, token)) {
            Outcome::WrongToken
        } else if is_full && !self.ends.contains_key(&path.remote) {
            Outcome::Full
        } else {
            let bucket = usize::from(short(mac(&self.secret, &address_bytes((host, 0).into())))[0])
                % CHECKS.0;
            (self.checks.spend(now, &bucket, 1) && is_signed(it))
                .then(|| self.add(now, path, it))?;
            Outcome::Fine
        };
        Some(self.state(now, path, it.nonce, outcome))
    }

    fn add(&mut self, now: Time, path: Path, it: &Registration) {
        let address = path.remote;
        if self
            .ends
            .get(&address)
            .is_none_or(|end| (end.generation, end.dials) != (it.generation, it.dials))
        {
            // An end that only has new keys keeps its number, so that its connections go on.
            let old = self.remove(address);
            let unused = || {
                std::iter::repeat_with(|| self.rng.random())
                    .find(|it| !self.addresses.contains_key(it))
            };
            let number = old.as_ref().map(|end| end.number).or_else(unused).unwrap_or_default();
            let allowance = old.map_or(TokenBucket::new(BURST), |end| end.allowance);
            let end = End {
                path,
                number,
                dials: it.dials,
                generation: it.generation,
                ids: Vec::new(),
                expires: now + LIFETIME,
                allowance,
            };
            self.addresses.insert(number, address);
            self.ends.insert(address, end);
            *self.hosts.entry(host_of(address)).or_default() += 1;
        }
        if let Some(end) = self
            .ends
            .get_mut(&address)
            .filter(|end| end.ids.len() < MAX_IDS && !end.ids.contains(&it.id))
        {
            end.ids.push(it.id);
            if !end.dials {
                self.listeners.entry(it.id).or_default().push(end.number);
            }
        }
    }

    fn remove(&mut self, address: SocketAddr) -> Option<End> {
        let end = self.ends.remove(&address)?;
        self.addresses.remove(&end.number);
        for id in &end.ids {
            self.listeners.entry(*id).or_default().retain(|number| *number != end.number);
            if self.listeners[id].is_empty() {
                self.listeners.remove(id);
            }
        }
        if let Some(others) = self.hosts.remove(&host_of(address)).filter(|count| *count > 1) {
            self.hosts.insert(host_of(address), others - 1);
        }
        Some(end)
    }

    fn state(&self, now: Time, path: Path, nonce: u64, outcome: Outcome) -> (Path, Vec<u8>) {
        let (address, end) = (path.remote, self.ends.get(&path.remote));
        let listeners = end.filter(|end| end.dials).map(|end| self.listeners_for(now, end));
        let state = State {
            nonce,
            cookie: short(self.cookie(now, address)),
            address,
            outcome,
            generation: end.map_or(0, |end| end.generation),
            ids: end.map_or(0, |end| end.ids.len() as u8),
            listeners: listeners.unwrap_or_default(),
        };
        (path, Message::State(state).to_bytes())
    }

    /// The listeners that share an id with a dialler, newest first. If a state cannot hold them all, they
    /// take turns.
    fn listeners_for(&self, now: Time, dialler: &End) -> Vec<u32> {
        let mut all = Vec::new();
        let known = dialler.ids.iter().filter_map(|id| self.listeners.get(id));
        for number in known.flat_map(|it| it.iter().rev()).take(MAX_NAMED_LISTENERS) {
            if !all.contains(number) {
                all.push(*number);
            }
        }
        let turns = all.len().div_ceil(MAX_LISTENERS).max(1);
        let turn = ((now - Time::ZERO) / LISTENERS_TURN) as usize % turns;
        all.into_iter().skip(turn * MAX_LISTENERS).take(MAX_LISTENERS).collect()
    }

    fn cookie(&self, now: Time, address: SocketAddr) -> Hmac<Sha256> {
        let period = ((now - Time::ZERO) / COOKIE_PERIOD).floor() as i64;
        mac(&self.secret, &address_bytes(address)).chain_update(period.to_be_bytes())
    }

    fn is_good(&self, now: Time, address: SocketAddr, cookie: &Cookie) -> bool {
        [now, now - COOKIE_PERIOD]
            .iter()
            .any(|at| self.cookie(*at, address).verify_truncated_left(cookie).is_ok())
    }
}

/// One IPv6 host has a whole /64 network to choose from.
fn host_of(address: SocketAddr) -> IpAddr {
    match address.ip() {
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
        ip => ip,
    }
}
