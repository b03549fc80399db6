//! The network thread's side of WebRTC: the media sockets, and the peers on them.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::task::Poll;
use std::thread::JoinHandle;

use nowcam_common::secure::{CloseReason, Endpoint, Guest, Identity, Key, KeyName, PeerId};
use nowcam_common::transport::Outgoing;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Mailbox, Queue, join_within, ntp_origin};
use nowcam_net::{Event, Incoming, ListenAddress, Socket, Via};
use tokio::sync::oneshot;
use tracing::{info, warn};

use crate::peer::{Epoch, PeerEvent, WebRtcPeer};
use crate::request::{Request, SessionId};
use crate::server::Texts;
use crate::site::{Offering, Site, StatusCode};
use crate::tcp::{Streams, is_tcp};
use crate::tls::ServerConfig;
use crate::whep::WhepServer;
use crate::whip::WhipClient;
use crate::{Error, server, spawn_task};

const MAX_REQUESTS: usize = 64;
/// The most WHEP sessions that have yet to connect. They hold no viewer's place.
const MAX_CONNECTING: usize = 32;
/// The maximum of datagrams that are read from a socket before the caller gets its turn.
const BATCH: usize = 64;
/// A WHIP server has this long to delete our session when we stop.
const STOPPING_TIME: Span = Span::secs(3);

pub struct Gateway {
    ports: Ports,
    /// The oldest is first.
    peers: Vec<GatewayPeer>,
    requests: Queue<Request>,
    /// The request that ended the last wait.
    waiting: Option<Request>,
    /// Sockets and timers are seen to once after each wait.
    has_waited: bool,
    threads: Vec<Thread>,
}

/// Where WHEP players send their media: UDP and TCP, both with the page's port number.
#[derive(Default)]
struct Ports {
    udp: Option<Socket>,
    tcp: Streams,
}

/// A server, or a client that publishes.
struct Thread {
    /// Whose stream it publishes, at a hub.
    robot: Option<KeyName>,
    /// It is closed to end the thread.
    stop: Mailbox<()>,
    handle: JoinHandle<()>,
}

struct GatewayPeer {
    peer: WebRtcPeer,
    signalling: Signalling,
    /// A peer gets its number, and a WHEP player its place, only once it has connected.
    id: Option<PeerId>,
}

/// How a peer's session was set up.
enum Signalling {
    Whep(SessionId, Guest),
    Whip { robot: Option<KeyName>, socket: Socket, ended: oneshot::Sender<bool> },
}

impl Default for Gateway {
    fn default() -> Self {
        let (ports, peers, waiting, has_waited, threads) = Default::default();
        Self { ports, peers, requests: Queue::new(MAX_REQUESTS), waiting, has_waited, threads }
    }
}

impl Gateway {
    /// Serves the page and WHEP to the holders of tokens that are made from `keys`.
    pub fn serve(
        &mut self,
        address: SocketAddr,
        tls: Option<ServerConfig>,
        keys: Mailbox<Vec<Key>>,
        site: impl Site,
    ) -> Result<(), Error> {
        let listener = server::listen(address)?;
        self.ports.udp = Some(Socket::bind(address)?);
        let service = WhepServer::new(address, keys, Box::new(site), self.requests.clone());
        let tls = tls.map(|it| Arc::new(it).into());
        self.spawn("http", None, |stop| server::run(listener, tls, service, stop));
        Ok(())
    }

    /// Serves plain HTTP on another port, with the status and the text that `answer` has for each path.
    pub fn serve_texts(
        &mut self,
        address: SocketAddr,
        answer: impl Fn(&str) -> (StatusCode, String) + Send + Sync + 'static,
    ) -> Result<(), Error> {
        let listener = server::listen(address)?;
        self.spawn("texts", None, |stop| server::run(listener, None, Texts(answer), stop));
        Ok(())
    }

    /// Publishes to a WHIP server, and again whenever the session ends.
    pub fn publish(
        &mut self,
        url: &str,
        token_file: Option<&Path>,
        vias: &[Via],
        offering: Offering,
    ) -> Result<(), Error> {
        let robot = offering.robot.clone();
        let client = WhipClient::new(url, token_file, vias, offering, self.requests.clone())?;
        self.spawn("whip", robot, |stop| client.run(stop));
        Ok(())
    }

    /// Stops publishing a hub's robot.
    pub fn withdraw(&mut self, robot: &KeyName) {
        self.threads.retain(|it| !it.handle.is_finished());
        let its_threads = self.threads.iter().filter(|it| it.robot.as_ref() == Some(robot));
        its_threads.for_each(|it| it.stop.close());
        for entry in &mut self.peers {
            if matches!(&entry.signalling, Signalling::Whip { robot: Some(its), .. } if its == robot)
            {
                entry.peer.end(CloseReason::Stopped);
            }
        }
    }

    /// Waits until [`Self::poll`] may have something. Safe to cancel.
    pub async fn ready(&mut self) {
        self.has_waited = true;
        let deadlines = self.peers.iter().map(|entry| entry.peer.deadline());
        let deadline = deadlines.fold(self.ports.tcp.deadline(), Time::min);
        let readable = poll_fn(|context| {
            let own = self.peers.iter().filter_map(|it| it.signalling.socket());
            let any = own.chain(&self.ports.udp).any(|it| it.poll_ready(context).is_ready());
            if any { Poll::Ready(()) } else { self.ports.tcp.poll_ready(context) }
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
            while let Some(event) = entry.peer.poll_event() {
                match (event, entry.id) {
                    // The caller must hear of a new guest from the endpoint before it gets that guest's packets.
                    (PeerEvent::Connected, None) if entry.peer.ended().is_none() => {
                        return entry.admit(now, endpoint);
                    }
                    (PeerEvent::Packet(arrived, bytes), Some(peer)) => {
                        return Some(Event::Packet(Incoming {
                            peer,
                            media_kind: None,
                            arrived,
                            bytes,
                        }));
                    }
                    (PeerEvent::Feedback(arrived, message), Some(peer)) => {
                        return Some(Event::Feedback(peer, arrived, message));
                    }
                    _ => {}
                }
            }
            if let (Some(id), Some(reason), Signalling::Whep(..)) =
                (entry.id, entry.peer.ended(), &entry.signalling)
            {
                endpoint.remove_guest(id, reason);
            }
        }
        // A guest is removed when the endpoint's event for it passes `follow`.
        while let Some(index) =
            self.peers.iter().position(|it| it.peer.ended().is_some() && !it.is_guest())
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

    pub fn send(&mut self, now: Time, peer: PeerId, packet: &Outgoing) {
        if let Some(entry) = self.peers.iter_mut().find(|it| it.id == Some(peer)) {
            entry.peer.send(now, packet);
            entry.flush(now, &mut self.ports);
        }
    }

    /// Tells the peers that this end is stopping, and deletes the sessions at WHIP servers.
    pub fn close(mut self) {
        let end = Time::now() + STOPPING_TIME;
        self.threads.iter().for_each(|it| it.stop.close());
        for thread in self.threads.drain(..) {
            join_within(thread.handle, end - Time::now());
        }
        while !self.peers.is_empty() {
            self.remove(0, CloseReason::Stopped);
        }
    }

    fn spawn<F: Future<Output = ()>>(
        &mut self,
        name: &str,
        robot: Option<KeyName>,
        task: impl FnOnce(Mailbox<()>) -> F + Send + 'static,
    ) {
        let stop = Mailbox::default();
        let its_stop = stop.clone();
        self.threads.push(Thread { robot, stop, handle: spawn_task(name, || task(its_stop)) });
    }

    fn receive(&mut self) {
        // A new session may have the port of one that has not timed out yet, so the newest is first.
        let mut give = |arrived, path, bytes: &[u8]| {
            let players = self.peers.iter_mut().filter(|it| it.signalling.socket().is_none());
            players.rev().any(|it| it.peer.receive(arrived, path, bytes))
        };
        for _ in 0..BATCH {
            let Some(it) = self.ports.udp.as_mut().and_then(Socket::receive) else { break };
            give(it.arrived, it.path, it.bytes);
        }
        let now = Time::now();
        self.ports.tcp.exchange(now, |path, bytes| give(now, path, bytes));
        for entry in &mut self.peers {
            if let Signalling::Whip { socket, ended, .. } = &mut entry.signalling {
                for _ in 0..BATCH {
                    let Some(it) = socket.receive() else { break };
                    entry.peer.receive(it.arrived, it.path, it.bytes);
                }
                if ended.is_closed() {
                    entry.peer.end(CloseReason::Stopped);
                }
            }
            entry.peer.tick(now);
            entry.flush(now, &mut self.ports);
        }
    }

    fn on_request(&mut self, request: Request, endpoint: &mut Endpoint) {
        let now = Time::now();
        let epoch = Epoch { time: now, instant: now.to_instant(), ntp_origin: ntp_origin() };
        let entry = |session, signalling| GatewayPeer {
            peer: WebRtcPeer::new(epoch, session),
            signalling,
            id: None,
        };
        match request {
            Request::Watch { id, guest, peer, reply } => {
                let verdict = endpoint.has_room_for(now, &guest);
                if verdict.is_ok() {
                    self.limit_connecting();
                    self.peers.push(entry(*peer, Signalling::Whep(id, guest)));
                }
                _ = reply.send(verdict);
            }
            Request::Publish { peer, robot, port, interface, ended } => {
                let number = port.local_addr().map_or(0, |it| it.port());
                drop(port);
                match Socket::bind_on(ListenAddress::any(number).0, interface.as_deref()) {
                    Ok(socket) => {
                        self.peers.push(entry(*peer, Signalling::Whip { robot, socket, ended }))
                    }
                    Err(error) => warn!("{error}"),
                }
            }
            Request::Session { id, ends, reply } => {
                let found = self
                    .peers
                    .iter_mut()
                    .find(|it| matches!(it.signalling, Signalling::Whep(its, _) if its == id));
                _ = reply.send(found.is_some());
                found.filter(|_| ends).into_iter().for_each(|it| it.peer.end(CloseReason::Stopped));
            }
            Request::Stream(stream, remote) => self.ports.tcp.add(now, stream, remote),
        }
    }

    /// Makes room for one more session. The key with the most that have not connected loses its oldest, so
    /// that the requests of one key cannot keep out another.
    fn limit_connecting(&mut self) {
        let connecting: Vec<_> = (self.peers.iter().enumerate())
            .filter_map(|(index, entry)| match &entry.signalling {
                Signalling::Whep(_, guest) if entry.id.is_none() => Some((index, &guest.key)),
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
        let (now, mut entry) = (Time::now(), self.peers.remove(index));
        entry.peer.close(now, reason);
        entry.flush(now, &mut self.ports);
        if let Signalling::Whip { ended, .. } = entry.signalling {
            _ = ended.send(entry.id.is_some());
        }
    }
}

impl GatewayPeer {
    /// Gives a peer that has connected its number. A guest's event comes from the endpoint, and one whose
    /// place has gone meanwhile is closed.
    fn admit(&mut self, now: Time, endpoint: &mut Endpoint) -> Option<Event> {
        if let Signalling::Whep(_, guest) = &self.signalling {
            let address = self.peer.address().unwrap_or(guest.address);
            match endpoint.admit_guest(now, Guest { address, ..guest.clone() }) {
                Ok(id) => self.id = Some(id),
                Err(reason) => self.peer.end(reason),
            }
            return None;
        }
        let identity = self.server_identity();
        info!("publishing to the WHIP server at {}", identity.address);
        Some(Event::Connected(*self.id.insert(endpoint.new_peer_id()), identity))
    }

    fn is_guest(&self) -> bool {
        self.id.is_some() && matches!(self.signalling, Signalling::Whep(..))
    }

    fn server_identity(&self) -> Identity {
        let address = self.peer.address().unwrap_or(ListenAddress::any(0).0);
        let name = if let Signalling::Whip { robot, .. } = &self.signalling {
            robot.clone()
        } else {
            None
        };
        Identity { name, webrtc: Some(self.peer.negotiated()), ..Identity::keyless(address) }
    }

    /// A datagram that the host cannot send now is lost, as it might be on the way.
    fn flush(&mut self, now: Time, ports: &mut Ports) {
        while let Some((path, datagram)) = self.peer.poll_datagram() {
            if is_tcp(path) {
                ports.tcp.send(now, path.remote, &datagram);
            } else if let Some(socket) = self.signalling.socket().or(ports.udp.as_ref()) {
                drop(socket.send(path, &datagram));
            }
        }
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.threads.iter().for_each(|it| it.stop.close());
    }
}

impl Signalling {
    /// The socket that the session has to itself.
    fn socket(&self) -> Option<&Socket> {
        if let Self::Whip { socket, .. } = self { Some(socket) } else { None }
    }
}
