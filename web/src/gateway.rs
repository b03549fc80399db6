//! The network thread's side of WebRTC: the media sockets, and the peers on them.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::task::Poll;
use std::thread::JoinHandle;

use nowcam_common::secure::{CloseReason, Endpoint, Identity, Key, PeerId};
use nowcam_common::transport::MediaKind;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Mailbox, Queue, join_within};
use nowcam_net::{Event, Incoming, ListenAddress, Socket};
use tokio::sync::oneshot;
use tracing::info;

use crate::negotiation::Offered;
use crate::peer::Peer;
use crate::request::{Request, SessionId};
use crate::whep::Site;
use crate::whip::Publisher;
use crate::{Error, server, spawn_task};

const MAX_REQUESTS: usize = 64;
/// The maximum of datagrams that are read from a socket before the caller gets its turn.
const BATCH: usize = 64;
/// A WHIP server has this long to delete our session when we stop.
const STOPPING_TIME: Span = Span::secs(3);

pub struct Gateway {
    offered: Offered,
    /// By [`Purpose::socket`].
    sockets: [Option<Socket>; 2],
    peers: BTreeMap<PeerId, Entry>,
    requests: Queue<Request>,
    /// The request that ended the last wait.
    waiting: Option<Request>,
    /// Sockets and timers are seen to once after each wait.
    has_waited: bool,
    /// It is closed to end the threads.
    stop: Mailbox<()>,
    threads: Vec<JoinHandle<()>>,
}

struct Entry {
    peer: Peer,
    purpose: Purpose,
    /// The caller is told of a peer, with this identity, once it has connected.
    identity: Option<Identity>,
    is_announced: bool,
}

enum Purpose {
    Whep(SessionId),
    Whip(oneshot::Sender<bool>),
}

impl Gateway {
    pub fn new(offered: Offered) -> Self {
        Self {
            offered,
            sockets: [None, None],
            peers: BTreeMap::new(),
            requests: Queue::new(MAX_REQUESTS),
            waiting: None,
            has_waited: false,
            stop: Mailbox::default(),
            threads: Vec::new(),
        }
    }

    /// Serves the page and WHEP. `tls` is the files of a certificate chain and of its key.
    pub fn serve(
        &mut self,
        address: SocketAddr,
        tls: Option<&(PathBuf, PathBuf)>,
        keys: Mailbox<Vec<Key>>,
    ) -> Result<(), Error> {
        let tls = tls.map(|(chain, key)| server::tls(chain, key)).transpose()?;
        self.sockets[0] = Some(Socket::bind(address)?);
        let (listener, stop) = (server::listen(address)?, self.stop.clone());
        let site = Site { address, keys, offered: self.offered, requests: self.requests.clone() };
        self.threads.push(spawn_task("http", || server::run(listener, tls, site, stop)));
        Ok(())
    }

    /// Publishes to a WHIP server, and again whenever the session ends.
    pub fn publish(&mut self, url: &str, token_file: Option<&Path>) -> Result<(), Error> {
        let port = self.sockets[1].insert(Socket::bind(ListenAddress::any(0).0)?).port();
        let publisher = Publisher::new(url, token_file, port, self.offered, self.requests.clone())?;
        let stop = self.stop.clone();
        self.threads.push(spawn_task("whip", || publisher.run(stop)));
        Ok(())
    }

    /// Waits until [`Self::poll`] may have something. Safe to cancel.
    pub async fn ready(&mut self) {
        self.has_waited = true;
        let deadline =
            self.peers.values().map(|entry| entry.peer.deadline()).fold(Time::NEVER, Time::min);
        let readable = poll_fn(|context| {
            let any =
                self.sockets.iter().flatten().any(|socket| socket.poll_ready(context).is_ready());
            if any { Poll::Ready(()) } else { Poll::Pending }
        });
        tokio::select! {
            () = readable => {}
            () = deadline.wait() => {}
            request = self.requests.next(), if self.waiting.is_none() => self.waiting = request,
        }
    }

    /// The next event. WHEP players get their places from `endpoint`, whose events are to go through
    /// [`Self::filter`].
    pub fn poll(&mut self, endpoint: &mut Endpoint) -> Option<Event> {
        if let Some(request) = self.waiting.take() {
            self.on_request(request, endpoint);
        }
        if std::mem::take(&mut self.has_waited) {
            self.receive();
        }
        for (&id, entry) in &mut self.peers {
            if let Some(identity) =
                entry.identity.as_mut().filter(|_| entry.peer.is_connected && !entry.is_announced)
            {
                entry.is_announced = true;
                identity.address = entry.peer.path.map_or(identity.address, |path| path.remote);
                if matches!(entry.purpose, Purpose::Whip(_)) {
                    info!("publishing to the WHIP server at {}", identity.address);
                }
                return Some(Event::Connected(id, identity.clone()));
            }
            if let Some((arrived, bytes)) = entry.peer.incoming.pop_front() {
                return Some(Event::Packet(Incoming {
                    peer: id,
                    media_kind: None,
                    arrived,
                    bytes,
                }));
            }
            match (entry.peer.ended, &entry.purpose) {
                (Some(reason), Purpose::Whep(_)) => endpoint.remove_guest(id, reason),
                (Some(reason), Purpose::Whip(_)) => return self.remove(id, reason),
                (None, _) => {}
            }
        }
        None
    }

    /// Takes an event of the endpoint, and gives it back unless it is about a peer that has yet to connect.
    pub fn filter(&mut self, event: Event) -> Option<Event> {
        match event {
            Event::Connected(id, ref identity) | Event::Changed(id, ref identity) => {
                let Some(entry) = self.peers.get_mut(&id) else { return Some(event) };
                entry.identity = Some(identity.clone());
                entry.is_announced.then_some(event)
            }
            Event::Closed(id, _, reason) if self.has(id) => self.remove(id, reason),
            other => Some(other),
        }
    }

    pub fn has(&self, peer: PeerId) -> bool {
        self.peers.contains_key(&peer)
    }

    pub fn send(&mut self, now: Time, peer: PeerId, kind: MediaKind, packet: &[u8]) {
        if let Some(entry) = self.peers.get_mut(&peer)
            && let Some(socket) = &self.sockets[entry.purpose.socket()]
        {
            entry.peer.send(now, kind, packet, socket);
        }
    }

    /// Tells the peers that this end is stopping, and deletes the session at a WHIP server.
    pub fn close(mut self) {
        self.stop.close();
        for thread in self.threads.drain(..) {
            join_within(thread, STOPPING_TIME);
        }
        while let Some((&id, _)) = self.peers.first_key_value() {
            self.remove(id, CloseReason::Stopped);
        }
    }

    fn receive(&mut self) {
        for (index, socket) in self.sockets.iter_mut().enumerate() {
            let Some(socket) = socket else { continue };
            let mut peers: Vec<_> =
                self.peers.values_mut().filter(|it| it.purpose.socket() == index).collect();
            for _ in 0..BATCH {
                let Some(datagram) = socket.receive() else { break };
                let (arrived, path, bytes) =
                    (datagram.arrived, datagram.path, datagram.bytes.to_vec());
                // A new session may have the port of one that has not timed out yet, so the newest is first.
                peers
                    .iter_mut()
                    .rev()
                    .any(|entry| entry.peer.receive(arrived, path, &bytes, socket));
            }
            peers.iter_mut().for_each(|entry| entry.peer.tick(Time::now(), socket));
        }
    }

    fn on_request(&mut self, request: Request, endpoint: &mut Endpoint) {
        let now = Time::now();
        let mut add = |id, session, purpose, identity| {
            self.peers.insert(
                id,
                Entry { peer: Peer::new(now, session), purpose, identity, is_announced: false },
            );
        };
        match request {
            Request::Watch { id, guest, peer, reply } => {
                let admitted = endpoint.admit_guest(now, guest);
                _ = reply.send(admitted.map(|number| add(number, *peer, Purpose::Whep(id), None)));
            }
            Request::Publish { peer, ended } => {
                let identity = Identity {
                    webrtc: Some(peer.webrtc),
                    ..Identity::keyless(ListenAddress::any(0).0)
                };
                add(endpoint.new_peer_id(), *peer, Purpose::Whip(ended), Some(identity));
            }
            Request::Leave { id, reply } => {
                let found = self
                    .peers
                    .values_mut()
                    .find(|it| matches!(it.purpose, Purpose::Whep(its) if its == id));
                _ = reply.send(
                    found.map(|entry| entry.peer.ended = Some(CloseReason::Stopped)).is_some(),
                );
            }
        }
    }

    fn remove(&mut self, id: PeerId, reason: CloseReason) -> Option<Event> {
        let mut entry = self.peers.remove(&id)?;
        entry.peer.close(reason, self.sockets[entry.purpose.socket()].as_ref()?);
        if let Purpose::Whip(ended) = entry.purpose {
            _ = ended.send(entry.is_announced);
        }
        Some(Event::Closed(id, entry.identity.filter(|_| entry.is_announced)?, reason))
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.stop.close();
    }
}

impl Purpose {
    fn socket(&self) -> usize {
        usize::from(matches!(self, Self::Whip(_)))
    }
}
