//! The network thread's side of WebRTC: the media sockets, and the peers on them.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::task::Poll;
use std::thread::JoinHandle;

use nowcam_common::secure::{CloseReason, Endpoint, Guest, Identity, Key, PeerId};
use nowcam_common::transport::MediaKind;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Mailbox, Queue, join_within};
use nowcam_net::{Event, Incoming, ListenAddress, Socket, Via};
use tokio::sync::oneshot;
use tracing::{info, warn};

use crate::negotiation::Offered;
use crate::peer::Peer;
use crate::request::{Request, SessionId};
use crate::whep::Site;
use crate::whip::Publisher;
use crate::{Error, server, spawn_task};

const MAX_REQUESTS: usize = 64;
/// The most WHEP sessions that have yet to connect. They hold no viewer's place.
const MAX_CONNECTING: usize = 32;
/// The maximum of datagrams that are read from a socket before the caller gets its turn.
const BATCH: usize = 64;
/// A WHIP server has this long to delete our session when we stop.
const STOPPING_TIME: Span = Span::secs(3);

pub struct Gateway {
    offered: Offered,
    /// By [`Purpose::socket`].
    sockets: [Option<Socket>; 2],
    /// The oldest is first.
    peers: Vec<Entry>,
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
    /// A peer gets its number, and a WHEP player its place, only once it has connected.
    id: Option<PeerId>,
}

enum Purpose {
    Whep(SessionId, Guest),
    Whip(oneshot::Sender<bool>),
}

impl Gateway {
    pub fn new(offered: Offered) -> Self {
        Self {
            offered,
            sockets: [None, None],
            peers: Vec::new(),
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
    pub fn publish(
        &mut self,
        url: &str,
        token_file: Option<&Path>,
        vias: &[Via],
    ) -> Result<(), Error> {
        let port = self.sockets[1].insert(Socket::bind(ListenAddress::any(0).0)?).port();
        let publisher =
            Publisher::new(url, token_file, vias, port, self.offered, self.requests.clone())?;
        let stop = self.stop.clone();
        self.threads.push(spawn_task("whip", || publisher.run(stop)));
        Ok(())
    }

    /// Waits until [`Self::poll`] may have something. Safe to cancel.
    pub async fn ready(&mut self) {
        self.has_waited = true;
        let deadline =
            self.peers.iter().map(|entry| entry.peer.deadline()).fold(Time::NEVER, Time::min);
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
    /// [`Self::follow`].
    pub fn poll(&mut self, endpoint: &mut Endpoint) -> Option<Event> {
        if let Some(request) = self.waiting.take() {
            self.on_request(request, endpoint);
        }
        if std::mem::take(&mut self.has_waited) {
            self.receive();
        }
        let now = Time::now();
        for entry in &mut self.peers {
            if entry.id.is_none() && entry.peer.is_connected && entry.peer.ended.is_none() {
                // The caller must hear of a new guest from the endpoint before it gets that guest's packets.
                return entry.admit(now, endpoint);
            }
            let Some(id) = entry.id else { continue };
            if let Some((arrived, bytes)) = entry.peer.incoming.pop_front() {
                return Some(Event::Packet(Incoming {
                    peer: id,
                    media_kind: None,
                    arrived,
                    bytes,
                }));
            }
            if let (Some(reason), Purpose::Whep(..)) = (entry.peer.ended, &entry.purpose) {
                endpoint.remove_guest(id, reason);
            }
        }
        // A guest is removed when the endpoint's event for it passes `follow`.
        while let Some(index) =
            self.peers.iter().position(|it| it.peer.ended.is_some() && !it.is_guest())
        {
            let (id, identity) = (self.peers[index].id, self.peers[index].server_identity());
            self.remove(index, CloseReason::Stopped);
            if let Some(id) = id {
                return Some(Event::Closed(id, identity, CloseReason::Stopped));
            }
        }
        None
    }

    /// Takes note of an event of the endpoint, which may end a WHEP player's session.
    pub fn follow(&mut self, event: &Event) {
        if let Event::Closed(id, _, reason) = *event
            && let Some(index) = self.index_of(id)
        {
            self.remove(index, reason);
        }
    }

    pub fn has(&self, peer: PeerId) -> bool {
        self.index_of(peer).is_some()
    }

    pub fn send(&mut self, now: Time, peer: PeerId, kind: MediaKind, packet: &[u8]) {
        if let Some(entry) = self.peers.iter_mut().find(|it| it.id == Some(peer))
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
        while !self.peers.is_empty() {
            self.remove(0, CloseReason::Stopped);
        }
    }

    fn receive(&mut self) {
        for (index, socket) in self.sockets.iter_mut().enumerate() {
            let Some(socket) = socket else { continue };
            let mut peers: Vec<_> =
                self.peers.iter_mut().filter(|it| it.purpose.socket() == index).collect();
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
        let entry = |session, purpose| Entry { peer: Peer::new(now, session), purpose, id: None };
        match request {
            Request::Watch { id, guest, peer, reply } => {
                let verdict = endpoint.has_room_for(now, &guest);
                if verdict.is_ok() {
                    self.limit_connecting();
                    self.peers.push(entry(*peer, Purpose::Whep(id, guest)));
                }
                _ = reply.send(verdict);
            }
            Request::Publish { peer, port, interface, ended } => {
                // The old socket has the port, and may belong to another interface or to one that is gone.
                self.sockets[1] = None;
                match Socket::bind_on(ListenAddress::any(port).0, interface.as_deref()) {
                    Ok(socket) => {
                        self.sockets[1] = Some(socket);
                        self.peers.push(entry(*peer, Purpose::Whip(ended)));
                    }
                    Err(error) => warn!("{error}"),
                }
            }
            Request::Leave { id, reply } => {
                let found = self
                    .peers
                    .iter_mut()
                    .find(|it| matches!(it.purpose, Purpose::Whep(its, _) if its == id));
                _ = reply.send(
                    found.map(|entry| entry.peer.ended = Some(CloseReason::Stopped)).is_some(),
                );
            }
        }
    }

    /// Makes room for one more session. The key with the most that have not connected loses its oldest, so
    /// that the requests of one key cannot keep out another.
    fn limit_connecting(&mut self) {
        let connecting: Vec<_> = (self.peers.iter().enumerate())
            .filter_map(|(index, entry)| match &entry.purpose {
                Purpose::Whep(_, guest) if entry.id.is_none() => Some((index, &guest.key)),
                _ => None,
            })
            .collect();
        let count = |key: &Key| connecting.iter().filter(|(_, its)| *its == key).count();
        if connecting.len() >= MAX_CONNECTING
            && let Some(&(index, _)) = connecting.iter().rev().max_by_key(|(_, key)| count(key))
        {
            self.remove(index, CloseReason::Silent);
        }
    }

    fn index_of(&self, peer: PeerId) -> Option<usize> {
        self.peers.iter().position(|it| it.id == Some(peer))
    }

    fn remove(&mut self, index: usize, reason: CloseReason) {
        let Entry { mut peer, purpose, id } = self.peers.remove(index);
        if let Some(socket) = &self.sockets[purpose.socket()] {
            peer.close(reason, socket);
        }
        if let Purpose::Whip(ended) = purpose {
            _ = ended.send(id.is_some());
        }
    }
}

impl Entry {
    /// Gives a peer that has connected its number. A guest's event comes from the endpoint, and one whose
    /// place has gone meanwhile is closed.
    fn admit(&mut self, now: Time, endpoint: &mut Endpoint) -> Option<Event> {
        if let Purpose::Whep(_, guest) = &self.purpose {
            let address = self.peer.address.unwrap_or(guest.address);
            let verdict = endpoint.admit_guest(now, Guest { address, ..guest.clone() });
            (self.id, self.peer.ended) = (verdict.ok(), verdict.err());
            return None;
        }
        let identity = self.server_identity();
        info!("publishing to the WHIP server at {}", identity.address);
        Some(Event::Connected(*self.id.insert(endpoint.new_peer_id()), identity))
    }

    fn is_guest(&self) -> bool {
        self.id.is_some() && matches!(self.purpose, Purpose::Whep(..))
    }

    fn server_identity(&self) -> Identity {
        let address = self.peer.address.unwrap_or(ListenAddress::any(0).0);
        Identity { webrtc: Some(self.peer.session.webrtc), ..Identity::keyless(address) }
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
