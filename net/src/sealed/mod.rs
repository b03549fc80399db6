//! Drives a sealed endpoint with its sockets, the key file and the resolver.

mod messages;

use std::future::poll_fn;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fmt, io};

use nowcam_common::secure::{Endpoint, Key, Mode, Network, PathStatus, PeerId, Role};
use nowcam_common::transport::PathId;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Mailbox, spawn};
use tracing::warn;

use crate::interfaces::{Sockets, Via};
use crate::key_file;
use crate::key_watcher::KeyWatcher;
use crate::names::Names;
use crate::{Error, Event, HostPort, ListenAddress};

/// A removed key is noticed within 0.5 s, and the removal of the last key within 0.9 s.
const KEY_FILE_INTERVAL: Duration = Duration::from_millis(200);
const RESOLVE_INTERVAL: Duration = Duration::from_secs(1);
/// How often we look at our own addresses, and at what is wrong.
const REVIEW_INTERVAL: Span = Span::ms(500);
/// While the connection works, names are looked up only in the first 1.5 s of every 10.
const SLOW_LOOKUPS: (f64, f64) = (10.0, 1.5);
/// How long something is wrong before we say what to check, and between repeats.
const FIRST_HINT: Span = Span::secs(2);
const LATER_HINTS: Span = Span::secs(30);
/// The maximum of datagrams that are read before the caller gets its turn.
pub(super) const BATCH: usize = 64;

/// How the two ends meet.
#[derive(Clone, Debug)]
pub enum LinkMode {
    /// These are all addresses of one peer. With none, it is looked for only at the relays.
    Dial(Vec<HostPort>),
    Listen {
        address: ListenAddress,
        capacity: usize,
    },
}

#[derive(Clone, Debug)]
pub struct LinkSettings {
    pub mode: LinkMode,
    pub vias: Vec<Via>,
    pub relays: Vec<HostPort>,
    pub relay_token: Option<Vec<u8>>,
    /// Mark datagrams with a DSCP.
    pub marks: bool,
}

/// One path to a peer, with the name of its `--via` interface.
pub struct NamedPath {
    pub status: PathStatus,
    pub interface: Option<String>,
}

pub struct SealedLink {
    sockets: Sockets,
    pub endpoint: Endpoint,
    /// The keys in use, for other threads to read.
    pub keys: Mailbox<Vec<Key>>,
    role: Role,
    dials: bool,
    names: Names,
    network: Network,
    /// From the threads that watch the key file and ask the resolver.
    new_keys: Mailbox<Vec<Key>>,
    new_names: Mailbox<Names>,
    /// Tells the resolver's thread to look the names up again. The threads end when it is dropped.
    searching: Arc<AtomicBool>,
    batch_left: usize,
    arrived: Time,
    newest_peer: Option<PeerId>,
    next_review: Time,
    next_hint: Time,
    send_error: Option<io::Error>,
}

impl SealedLink {
    /// Must be called inside a Tokio runtime.
    pub fn open(role: Role, settings: LinkSettings, key_path: PathBuf) -> Result<Self, Error> {
        let keys = match role {
            Role::Hub => key_file::load_any(&key_path)?,
            _ => key_file::load(&key_path)?,
        };
        let (address, mode, targets) = match settings.mode {
            LinkMode::Dial(targets) => (ListenAddress::any(0), Mode::Dial(Vec::new()), targets),
            LinkMode::Listen { address, capacity } => {
                (address, Mode::Listen { capacity }, Vec::new())
            }
        };
        let names = Names::resolve(&targets, &settings.relays)?;
        let sockets = Sockets::open(address.0, &settings.vias)?;
        let searching = Arc::new(AtomicBool::new(false));
        let mut watcher = KeyWatcher::new(key_path, keys.clone());
        let new_keys = repeat("key-file", KEY_FILE_INTERVAL, &searching, move |_| watcher.poll());
        let (mut latest, mut new_names) = (names.clone(), Mailbox::default());
        if !targets.is_empty() || !settings.relays.is_empty() {
            new_names = repeat("resolver", RESOLVE_INTERVAL, &searching, move |searching| {
                searching.then(|| latest.refresh()).map(|_| latest.clone())
            });
        }
        let keys_in_use = Mailbox::default();
        keys_in_use.put(keys.clone());
        let vias = settings.vias.iter().map(|via| via.backup).collect();
        Ok(Self {
            sockets,
            keys: keys_in_use,
            dials: matches!(mode, Mode::Dial(_)),
            endpoint: Endpoint::new(role, mode, keys, rand::make_rng()),
            role,
            names,
            network: Network {
                vias,
                relay_token: settings.relay_token,
                marks: settings.marks,
                ..Network::default()
            },
            new_keys,
            new_names,
            searching,
            batch_left: 0,
            arrived: Time::LONG_AGO,
            newest_peer: None,
            next_review: Time::LONG_AGO,
            next_hint: Time::now() + FIRST_HINT,
            send_error: None,
        })
    }

    pub(super) async fn ready(&mut self) {
        self.batch_left = BATCH;
        tokio::select! {
            () = poll_fn(|context| self.sockets.poll_ready(context)) => {}
            () = self.endpoint.deadline().wait() => {}
        }
    }

    pub(super) fn poll(&mut self) -> Option<Event> {
        loop {
            self.flush();
            if let Some(event) = self.endpoint.poll_event() {
                match self.translate(event) {
                    Some(event) => return Some(event),
                    None => continue,
                }
            }
            if self.batch_left > 0
                && let Some(datagram) = self.sockets.receive()
            {
                self.batch_left -= 1;
                self.arrived = datagram.arrived;
                // On a short path, the datagram by which the peer opens its NAT comes all the way.
                if !datagram.bytes.is_empty() || self.network.relays.is_empty() {
                    self.endpoint.receive(datagram.arrived, datagram.path, datagram.bytes);
                }
                continue;
            }
            let now = Time::now();
            if now < self.endpoint.deadline() {
                return None;
            }
            self.tick(now);
        }
    }

    pub(super) fn send(&mut self, now: Time, peer: PeerId, path: Option<PathId>, packet: &[u8]) {
        self.endpoint.send(now, peer, path, packet);
        self.flush();
    }

    pub(super) fn paths(&mut self, now: Time, peer: PeerId) -> Vec<NamedPath> {
        let name = |status: PathStatus| NamedPath {
            status,
            interface: self.sockets.interface(status.path.via).map(String::from),
        };
        self.endpoint.paths(now, peer).into_iter().map(name).collect()
    }

    pub(super) fn rejected(&self) -> u64 {
        self.endpoint.rejected()
    }

    pub(super) fn close(mut self) {
        self.endpoint.close();
        self.flush();
    }

    fn flush(&mut self) {
        while let Some(path) = self.endpoint.poll_opening() {
            drop(self.sockets.open_nat(path));
        }
        while let Some((path, datagram, is_marked)) = self.endpoint.poll_marked() {
            self.send_error = self.sockets.send(path, &datagram, is_marked).err();
        }
    }

    fn tick(&mut self, now: Time) {
        if let Some(keys) = self.new_keys.try_take() {
            self.keys.put(keys.clone());
            self.endpoint.set_keys(now, keys);
        }
        if let Some(names) = self.new_names.try_take() {
            (self.names, self.next_review) = (names, now);
        }
        if let Err(error) = self.sockets.follow_interfaces() {
            warn!("{error}");
        }
        if now >= self.next_review {
            self.next_review = now + REVIEW_INTERVAL;
            self.review(now);
        }
        self.endpoint.tick(now);
    }

    /// Gives the endpoint the addresses as they are now, and says what has been wrong for a while.
    fn review(&mut self, now: Time) {
        let addresses = |(_, addresses): &(HostPort, Vec<SocketAddr>)| addresses.clone();
        self.network.targets = self.names.targets.iter().map(addresses).collect();
        self.network.relays = self.names.relays.iter().flat_map(addresses).collect();
        if !self.network.relays.is_empty() {
            self.network.own = self.sockets.own_addresses();
        }
        self.endpoint.set_network(self.network.clone());
        let is_lost = self.endpoint.is_searching(now)
            || self.names.unknown().next().is_some()
            || self.relay_troubles(now).next().is_some();
        // While one of several names leads nowhere, it may have a new address.
        let paths = self.newest_peer.map(|peer| self.endpoint.paths(now, peer)).unwrap_or_default();
        let works = |all: &Vec<SocketAddr>| {
            paths.iter().any(|it| it.is_up && all.contains(&it.path.remote))
        };
        let is_its_turn = now.as_secs() % SLOW_LOOKUPS.0 < SLOW_LOOKUPS.1;
        let has_dead_name = !self.network.targets.iter().all(works);
        self.searching.store(is_lost || has_dead_name && is_its_turn, Ordering::Relaxed);
        let troubles = self.troubles(now);
        if troubles.is_empty() {
            self.next_hint = now + FIRST_HINT;
        } else if now >= self.next_hint {
            self.next_hint = now + LATER_HINTS;
            troubles.iter().for_each(|trouble| warn!("{trouble}"));
        }
    }
}

impl fmt::Display for LinkSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |names: &[HostPort]| {
            names.iter().map(ToString::to_string).collect::<Vec<_>>().join(" and ")
        };
        match &self.mode {
            LinkMode::Dial(targets) if targets.is_empty() => {
                return write!(f, "dialling through the relay {}", list(&self.relays));
            }
            LinkMode::Dial(targets) => write!(f, "dialling {}", list(targets))?,
            LinkMode::Listen { address, .. } => write!(f, "on UDP port {}", address.0.port())?,
        }
        if self.relays.is_empty() {
            Ok(())
        } else {
            write!(f, " and at the relay {}", list(&self.relays))
        }
    }
}

impl fmt::Display for NamedPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let PathStatus { path, standby, .. } = self.status;
        let via = self.interface.as_ref().map(|name| format!(" via {name}")).unwrap_or_default();
        let (relay, standby) = (
            if path.relayed.is_some() { "the relay " } else { "" },
            if standby { ", on standby" } else { "" },
        );
        write!(f, "{relay}{}{via}{standby}", path.remote)
    }
}

/// Runs a job that may block on a thread of its own, again and again, until `searching` is dropped.
/// The job is given that flag's value.
fn repeat<T: Send + 'static>(
    name: &str,
    interval: Duration,
    searching: &Arc<AtomicBool>,
    mut job: impl FnMut(bool) -> Option<T> + Send + 'static,
) -> Mailbox<T> {
    let (searching, results) = (Arc::downgrade(searching), Mailbox::default());
    let outlet = results.clone();
    spawn(name, move || {
        while let Some(searching) = searching.upgrade().map(|flag| flag.load(Ordering::Relaxed)) {
            job(searching).into_iter().for_each(|result| outlet.put(result));
            std::thread::sleep(interval);
        }
    });
    results
}
