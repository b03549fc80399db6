//! A dialler's finished handshakes with listeners that it has yet to choose among.

use super::Key;
use super::control::Control;
use super::handshake::SessionKeys;
use super::introduction::{Answer, Choice, Introduction};
use super::network::Routes;
use super::tunnel::Outbox;
use crate::transport::Path;
use crate::units::{Span, Time};

/// We introduce ourselves this often, until we have an answer that decides.
const ASKING_INTERVAL: Span = Span::ms(100);
/// A call is given up after this long, and two round trips.
const LIFETIME: Span = Span::secs(1);
const MAX_CALLS: usize = 64;

pub(super) struct Call {
    pub key: Key,
    pub path: Path,
    pub channel: SessionKeys,
    /// The handshake's round trip.
    pub rtt: Span,
    pub listener: Option<Introduction>,
    is_welcome: bool,
    next_asking: Time,
    expires: Time,
}

#[derive(Default)]
pub(super) struct Calls {
    all: Vec<Call>,
    /// The paths on which a listener has introduced itself.
    answered: Vec<Path>,
    /// When a listener last said that it wants another sender.
    pub turned_away: Option<Time>,
}

impl Call {
    pub fn new(now: Time, key: Key, path: Path, channel: SessionKeys, rtt: Span) -> Self {
        let expires = now + LIFETIME + rtt * 2.0;
        Self {
            key,
            path,
            channel,
            rtt,
            listener: None,
            is_welcome: false,
            next_asking: now,
            expires,
        }
    }
}

impl Calls {
    /// Whether a call is under way with this key on this path, so that no further hello is needed.
    pub fn has(&self, key: &Key, path: Path) -> bool {
        self.all.iter().any(|it| it.key == *key && it.path == path)
    }

    pub fn add(&mut self, call: Call) {
        if self.all.len() < MAX_CALLS && !self.has(&call.key, call.path) {
            self.all.push(call);
        }
    }

    pub fn clear(&mut self) {
        (self.all, self.answered) = (Vec::new(), Vec::new());
    }

    pub fn keys_changed(&mut self, keys: &[Key]) {
        self.all.retain_mut(|call| call.key.refresh(keys));
    }

    /// Introduces us to the listeners that have not welcomed us yet.
    pub fn ask(&mut self, now: Time, own: &Introduction, out: &mut Outbox) {
        self.all.retain(|call| now < call.expires);
        for call in self.all.iter_mut().filter(|it| !it.is_welcome && now >= it.next_asking) {
            call.next_asking = now + ASKING_INTERVAL;
            let packet = Control::Introduction(Answer::Welcome, own.clone()).into_bytes();
            let sealed = call.channel.sealer.seal(&mut out.rng, &packet);
            out.send(call.path, sealed);
        }
    }

    /// Takes a listener's answer. Returns whether the datagram was one.
    pub fn receive(&mut self, now: Time, datagram: &[u8]) -> bool {
        let open =
            |(index, call): (usize, &mut Call)| Some((index, call.channel.opener.open(datagram)?));
        let Some((index, opened)) = self.all.iter_mut().enumerate().find_map(open) else {
            return false;
        };
        match Control::parse(&opened.packet) {
            Some(Control::Introduction(Answer::No, _)) => {
                self.all.remove(index);
                self.turned_away = Some(now);
            }
            Some(Control::Introduction(answer, listener)) => {
                let call = &mut self.all[index];
                (call.listener, call.is_welcome) = (Some(listener), answer == Answer::Welcome);
                if self.answered.len() < MAX_CALLS && !self.answered.contains(&call.path) {
                    self.answered.push(call.path);
                }
            }
            _ => {}
        }
        true
    }

    /// The call to go on with, if both ends want it. Of one listener's calls, the one whose key comes
    /// first in the file is taken.
    pub fn choose(
        &mut self,
        now: Time,
        choice: &mut Choice,
        keys: &[Key],
        routes: &Routes,
    ) -> Option<Call> {
        self.all.iter().find(|call| call.is_welcome)?;
        // The addresses that we were given are all one peer's, but a relay may know several.
        let mut relayed = routes.clients.iter().flat_map(|client| client.paths());
        if relayed.all(|path| self.answered.contains(&path)) {
            choice.end_survey(now);
        }
        choice.survey(now);
        let mut judge =
            |call: &Call| choice.judge(now, call.listener.as_ref(), routes.is_far(call.path));
        // Every listener becomes a candidate before any is taken.
        self.all.retain(|call| !call.is_welcome || judge(call) != Answer::No);
        self.all.sort_by_key(|call| keys.iter().position(|key| *key == call.key));
        let index = self.all.iter().position(|it| it.is_welcome && judge(it) == Answer::Welcome)?;
        Some(self.all.remove(index))
    }
}
