//! The network thread's side of WebRTC: the media sockets, and the peers on them.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::task::Poll;
use std::thread::JoinHandle;

use nowcam_common::cameras::CameraName;
use nowcam_common::secure::{CloseReason, Endpoint, Guest, Identity, Key, PeerId};
use nowcam_common::transport::Outgoing;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Mailbox, Queue, join_within, ntp_origin};
use nowcam_net::{Event, Incoming, ListenAddress, Socket, Via};
use tokio::sync::oneshot;
use tracing::{info, warn};

use crate::negotiation::OfferedTracks;
use crate::peer::{Epoch, PeerEvent, WebRtcPeer};
use crate::request::{Request, SessionId};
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
    offered: OfferedTracks,
    /// By [`Signalling::socket`].
    sockets: [Option<Socket>; 2],
    /// The oldest is first.
    peers: Vec<GatewayPeer>,
    requests: Queue<Request>,
    /// The request that ended the last wait.
    waiting: Option<Request>,
    /// Sockets and timers are seen to once after each wait.
    has_waited: bool,
    /// It is closed to end the threads.
    stop: Mailbox<()>,
    threads: Vec<JoinHandle<()>>,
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
    Whip(oneshot::Sender<bool>),
}

impl Gateway {
    pub fn new(offered: OfferedTracks) -> Self {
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
        cameras: &[CameraName],
    ) -> Result<(), Error> {
        let tls = tls.map(|(chain, key)| server::tls(chain, key)).transpose()?;
        self.sockets[0] = Some(Socket::bind(address)?);
        let (listener, stop) = (server::listen(address)?, self.stop.clone());
        let site = WhepServer::new(address, keys, self.offered, cameras, self.requests.clone());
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
            WhipClient::new(url, token_file, vias, port, self.offered, self.requests.clone())?;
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
        if let Some(entry) = self.peers.iter_mut().find(|it| it.id == Some(peer))
            && let Some(socket) = &self.sockets[entry.signalling.socket()]
        {
            entry.peer.send(now, packet);
            flush(&mut entry.peer, socket);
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
                self.peers.iter_mut().filter(|it| it.signalling.socket() == index).collect();
            for _ in 0..BATCH {
                let Some(datagram) = socket.receive() else { break };
                let (arrived, path, bytes) =
                    (datagram.arrived, datagram.path, datagram.bytes.to_vec());
                // A new session may have the port of one that has not timed out yet, so the newest is first.
                for GatewayPeer { peer, .. } in peers.iter_mut().rev() {
                    if peer.receive(arrived, path, &bytes) {
                        flush(peer, socket);
                        break;
                    }
                }
            }
            for GatewayPeer { peer, .. } in peers {
                peer.tick(Time::now());
                flush(peer, socket);
            }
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
            Request::Publish { peer, port, interface, ended } => {
                // The old socket has the port, and may belong to another interface or to one that is gone.
                self.sockets[1] = None;
                match Socket::bind_on(ListenAddress::any(port).0, interface.as_deref()) {
                    Ok(socket) => {
                        self.sockets[1] = Some(socket);
                        self.peers.push(entry(*peer, Signalling::Whip(ended)));
                    }
                    Err(error) => warn!("{error}"),
                }
            }
            Request::Leave { id, reply } => {
                let found = self
                    .peers
                    .iter_mut()
                    .find(|it| matches!(it.signalling, Signalling::Whep(its, _) if its == id));
                _ = reply.send(found.map(|entry| entry.peer.end(CloseReason::Stopped)).is_some());
            }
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
        let GatewayPeer { mut peer, signalling, id } = self.peers.remove(index);
        if let Some(socket) = &self.sockets[signalling.socket()] {
            peer.close(Time::now(), reason);
            flush(&mut peer, socket);
        }
        if let Signalling::Whip(ended) = signalling {
            _ = ended.send(id.is_some());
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
        Identity { webrtc: Some(self.peer.negotiated()), ..Identity::keyless(address) }
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.stop.close();
    }
}

impl Signalling {
    fn socket(&self) -> usize {
        usize::from(matches!(self, Self::Whip(_)))
    }
}

/// A datagram that the host cannot send now is lost, as it might be on the way.
fn flush(peer: &mut WebRtcPeer, socket: &Socket) {
    while let Some((path, datagram)) = peer.poll_datagram() {
        drop(socket.send(path, &datagram));
    }
}
