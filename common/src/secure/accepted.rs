//! One of a listener's peers, which may move to another address or change to another key.

use std::collections::VecDeque;

use rand::RngExt;

use super::control::{CloseReason, Control};
use super::handshake::HelloId;
use super::places::Claim;
use super::seal::Opened;
use super::tunnel::{Event, Outbox, Tunnel};
use crate::transport::Path;
use crate::units::{Span, Time};

const CHALLENGE_INTERVAL: Span = Span::ms(40);
/// How many announced hellos are kept. A dialler sends one to each of the listener's addresses.
const MAX_ANNOUNCED_HELLOS: usize = 16;

pub(super) struct Accepted {
    pub tunnel: Tunnel,
    /// The connection id in its hellos.
    pub id: u64,
    since: Time,
    challenge: Option<Challenge>,
    /// The hellos that may continue the connection with another key, newest first.
    announced: VecDeque<HelloId>,
}

struct Challenge {
    path: Path,
    nonce: u64,
    sent: Time,
}

impl Accepted {
    pub fn new(now: Time, id: u64, tunnel: Tunnel) -> Self {
        Self { tunnel, id, since: now, challenge: None, announced: VecDeque::new() }
    }

    pub fn claim(&self) -> Claim<'_> {
        let Tunnel { key, path, last_heard, .. } = &self.tunnel;
        let (address, last_heard) = (path.remote, *last_heard);
        Claim {
            key,
            may_drive: key.rights.drive,
            connection_id: self.id,
            address,
            since: self.since,
            last_heard,
        }
    }

    pub fn has_announced(&self, hello: HelloId) -> bool {
        self.announced.contains(&hello)
    }

    pub fn is_challenged_at(&self, path: Path) -> bool {
        self.challenge.as_ref().is_some_and(|challenge| challenge.path == path)
    }

    /// Acts on a genuine packet. Returns a reason if it closes the connection.
    pub fn take(
        &mut self,
        now: Time,
        path: Path,
        opened: Opened,
        out: &mut Outbox,
    ) -> Option<CloseReason> {
        match Control::parse(&opened.packet) {
            None => out.events.push_back(Event::Packet(self.tunnel.peer, opened.packet)),
            Some(Control::Close(reason)) => return Some(reason),
            Some(Control::Response(nonce)) => {
                if self.challenge.take_if(|sent| (sent.path, sent.nonce) == (path, nonce)).is_some()
                {
                    self.move_to(now, path, out);
                }
            }
            Some(Control::Handover(hello)) => {
                self.announced.truncate(MAX_ANNOUNCED_HELLOS - 1);
                self.announced.push_front(hello);
            }
            Some(_) => {}
        }
        if opened.newest && !self.tunnel.paths.is_bonded && path != self.tunnel.path {
            self.challenge(now, path, out);
        }
        None
    }

    pub fn move_to(&mut self, now: Time, path: Path, out: &mut Outbox) {
        let old = self.tunnel.path;
        self.tunnel.move_to(now, path, out);
        if old.remote != path.remote && !self.tunnel.paths.is_bonded {
            out.events.push_back(Event::Moved(self.tunnel.peer, self.tunnel.identity()));
        }
    }

    /// Asks a new address to prove that the peer receives there, before any media is sent to it.
    fn challenge(&mut self, now: Time, path: Path, out: &mut Outbox) {
        let nonce = match &self.challenge {
            Some(last) if now - last.sent < CHALLENGE_INTERVAL => return,
            Some(last) if last.path == path => last.nonce,
            _ => out.rng.random(),
        };
        self.challenge = Some(Challenge { path, nonce, sent: now });
        self.tunnel.send_to(now, path, &Control::Challenge(nonce).into_bytes(), out);
    }
}
