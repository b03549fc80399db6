//! The end that initiates a connection. It sends handshake hellos until one is answered, and sends
//! them again to renew the session keys or to find a peer that has gone silent.

use std::collections::VecDeque;

use rand::RngExt;

use super::calls::{Call, Calls};
use super::control::{CloseReason, Control};
use super::handshake::{self, Hello, MESSAGE_BYTES, Role};
use super::introduction::{Answer, Choice};
use super::network::Routes;
use super::tunnel::{Event, Outbox, RENEWAL_INTERVAL, Tunnel};
use super::{Capabilities, Key};
use crate::transport::Path;
use crate::units::{Span, Time};

/// The first hellos are retried quickly, in case both ends were started together. Later retries are
/// slower, but still find a restarted peer well within 1.5 s.
const QUICK_RETRY: Span = Span::ms(50);
const QUICK_ATTEMPTS: usize = 12;
const SLOW_RETRY: Span = Span::ms(250);
/// After this long without a packet, which is five missed pings, the peer may have restarted or
/// moved.
const SILENCE: Span = Span::ms(500);
/// How many unanswered hellos are kept so that a late reply can be accepted. This is about 5 s of
/// retries, and is counted for each path.
const KEPT_HELLOS: usize = 32;
/// Hellos go on a backup interface only after this many have gone unanswered on the others.
const BACKUP_AFTER_ATTEMPTS: usize = 4;
/// A receiver that has reached no sender yet tries this many of its other keys beside the first, each time.
const OTHER_KEYS_AT_ONCE: usize = 4;

pub(super) struct Dialler {
    role: Role,
    connection_id: u64,
    pub tunnel: Option<Tunnel>,
    /// Whether `Event::Connected` has been emitted. It never is for a refused connection.
    announced: bool,
    /// The key of the last handshake that worked.
    good_key: Option<Key>,
    /// The listener has said that it no longer takes that key.
    good_key_is_refused: bool,
    hellos: VecDeque<SentHello>,
    pub calls: Calls,
    attempts: usize,
    next_hello: Time,
    renew_at: Time,
    confirm_by: Time,
}

struct SentHello {
    hello: Hello,
    key: Key,
    path: Path,
    sent: Time,
}

impl Dialler {
    pub fn new(role: Role, out: &mut Outbox) -> Self {
        Self {
            role,
            connection_id: out.rng.random(),
            tunnel: None,
            announced: false,
            good_key: None,
            good_key_is_refused: false,
            hellos: VecDeque::new(),
            calls: Calls::default(),
            attempts: 0,
            next_hello: Time::LONG_AGO,
            renew_at: Time::NEVER,
            confirm_by: Time::NEVER,
        }
    }

    /// A relay has named a new listener, so a hello need not wait for its turn.
    pub fn on_new_path(&mut self, now: Time) {
        if !self.is_in_touch(now) {
            (self.attempts, self.next_hello) = (0, now);
        }
    }

    pub fn is_in_touch(&self, now: Time) -> bool {
        self.announced && self.tunnel.as_ref().is_some_and(|c| now - c.last_heard < SILENCE)
    }

    pub fn keys_changed(&mut self, now: Time, keys: &[Key], out: &mut Outbox) {
        self.good_key.take_if(|good| !keys.contains(good));
        self.hellos.retain_mut(|sent| sent.key.refresh(keys));
        self.calls.keys_changed(keys);
        (self.attempts, self.next_hello) = (0, now);
        if let Some(tunnel) = &mut self.tunnel {
            tunnel.check_key(now, keys, out);
            if keys.first() != Some(&tunnel.key) {
                self.renew_at = now;
            }
        }
    }

    pub fn tick(
        &mut self,
        now: Time,
        keys: &[Key],
        routes: &Routes,
        choice: &mut Choice,
        out: &mut Outbox,
    ) {
        self.pursue_calls(now, keys, routes, choice, out);
        if let Some(tunnel) = self.tunnel.as_mut().filter(|_| self.announced) {
            tunnel.tend_paths(now, routes, routes.dialled(), out);
        }
        if let Some(reason) = self.tunnel.as_mut().and_then(|c| c.tick(now, out)) {
            self.forget(reason, out);
            self.connection_id = out.rng.random();
        }
        let wanted = self.tunnel.as_ref().is_none_or(|tunnel| {
            now >= self.renew_at
                || now - tunnel.last_heard >= SILENCE
                || !tunnel.confirmed && now >= self.confirm_by
        });
        if !wanted {
            self.stop_calling();
        } else if now >= self.next_hello {
            self.say_hello(now, keys, routes, out);
        }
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
        let opened = self.tunnel.as_mut().and_then(|it| it.open(now, path, datagram, out));
        let Some((tunnel, opened)) = self.tunnel.as_mut().zip(opened) else {
            let is_genuine = match datagram.try_into() {
                Ok(reply) => self.take_reply(now, reply, choice, out).is_some(),
                Err(_) => self.calls.receive(now, datagram),
            };
            if is_genuine {
                self.pursue_calls(now, keys, routes, choice, out);
            }
            return is_genuine;
        };
        let control = Control::parse(&opened.packet);
        if let Some(Control::Close(reason)) = control {
            self.good_key_is_refused |= reason == CloseReason::KeyRemoved;
            self.forget(reason, out);
            out.events.extend((reason == CloseReason::Full).then_some(Event::Refused));
            self.connection_id = out.rng.random();
            self.next_hello = now + SLOW_RETRY;
            return true;
        }
        // A repeat of the listener's introduction does not show that it has given us a place.
        if !matches!(control, Some(Control::Introduction(..)))
            && !std::mem::replace(&mut self.announced, true)
        {
            out.events.push_back(Event::Connected(tunnel.peer, tunnel.identity()));
        }
        match control {
            None => out.events.push_back(Event::Packet(tunnel.peer, opened.packet)),
            Some(Control::Challenge(nonce)) => {
                tunnel.send(now, &Control::Response(nonce).into_bytes(), out);
            }
            Some(Control::ChangeKey) if opened.newest && !self.good_key_is_refused => {
                (self.good_key_is_refused, self.renew_at, self.attempts) = (true, now, 0);
                self.say_hello(now, keys, routes, out);
            }
            Some(_) => {}
        }
        true
    }

    fn say_hello(&mut self, now: Time, keys: &[Key], routes: &Routes, out: &mut Outbox) {
        let tried = self.keys_to_try(keys);
        // On a long path the reply may still be in flight. So retry quickly only when there is no
        // connection, or when a renewal has several keys to try.
        let quick = self.attempts < QUICK_ATTEMPTS
            && (self.tunnel.is_none() || keys.len() > 1 && now >= self.renew_at);
        self.next_hello = now + if quick { QUICK_RETRY } else { SLOW_RETRY };
        self.attempts += 1;
        // An older peer keeps to the path that answers first, which should not be a metered one.
        let mut paths: Vec<_> =
            routes.dialled().into_iter().flat_map(|wanted| wanted.paths).collect();
        // What was dialled may be gone, such as a relay, while a path that was found later works.
        let relayed = self.tunnel.as_ref().map(|it| it.path).filter(|it| it.relayed.is_some());
        for found in self.tunnel.iter().flat_map(|it| it.paths.working(now)).chain(relayed) {
            if !paths.iter().any(|path| path.carried(found)) {
                paths.push(found);
            }
        }
        paths.retain(|path| self.attempts > BACKUP_AFTER_ATTEMPTS || !routes.is_metered(path.via));
        for (&key, &path) in tried.iter().flat_map(|key| paths.iter().map(move |path| (key, path)))
        {
            if self.calls.has(key, path) {
                continue;
            }
            let Some((hello, message)) = Hello::new(key, self.role, self.connection_id) else {
                continue;
            };
            if let Some(tunnel) = self.tunnel.as_mut().filter(|it| it.key != *key) {
                tunnel.send(now, &Control::Handover(hello.id).into_bytes(), out);
            }
            out.send(path, message);
            self.hellos.truncate(KEPT_HELLOS * paths.len() * tried.len() - 1);
            self.hellos.push_front(SentHello { hello, key: key.clone(), path, sent: now });
        }
    }

    /// Chooses the keys for the next hellos. A receiver that has reached no sender tries all of its
    /// keys, as each may be another robot's. After that, it alternates between the file's first key and
    /// the one that last worked. The others are then tried only after the key in use has been removed
    /// at either end, so that the holder of one of them cannot step in.
    fn keys_to_try<'a>(&self, keys: &'a [Key]) -> Vec<&'a Key> {
        let Some((first, others)) = keys.split_first() else { return Vec::new() };
        if self.role.is_receiver() && self.good_key.is_none() && self.tunnel.is_none() {
            let turn = others
                .iter()
                .cycle()
                .skip(self.attempts * OTHER_KEYS_AT_ONCE % others.len().max(1));
            return [first]
                .into_iter()
                .chain(turn.take(OTHER_KEYS_AT_ONCE.min(others.len())))
                .collect();
        }
        let is_good = |key: &&Key| Some(*key) == self.good_key.as_ref();
        let mut turns: Vec<_> = [first].into_iter().chain(others.iter().filter(is_good)).collect();
        if self.good_key_is_refused || self.tunnel.as_ref().is_some_and(|it| it.key_is_removed()) {
            turns = [first].into_iter().chain(others.iter().rev()).collect();
            turns.sort_by_key(is_good);
        }
        vec![turns[self.attempts % turns.len()]]
    }

    fn take_reply(
        &mut self,
        now: Time,
        reply: &[u8; MESSAGE_BYTES],
        choice: &mut Choice,
        out: &mut Outbox,
    ) -> Option<()> {
        let index = self.hellos.iter().position(|sent| sent.hello.id == handshake::id_of(reply))?;
        let (channel, resumed) = self.hellos[index].hello.finish(reply)?;
        let SentHello { key, path, sent, .. } = self.hellos.remove(index)?;
        let (is_named, resumed) = (
            channel.capabilities.has(Capabilities::INTRODUCTIONS),
            resumed && self.tunnel.is_some(),
        );
        let call = Call::new(now, key, path, channel, now - sent);
        if is_named && !resumed {
            self.calls.add(call);
        } else if resumed || choice.judge(now, None, false) == Answer::Welcome {
            self.connect(now, call, resumed, out);
        }
        Some(())
    }

    fn pursue_calls(
        &mut self,
        now: Time,
        keys: &[Key],
        routes: &Routes,
        choice: &mut Choice,
        out: &mut Outbox,
    ) {
        self.calls.ask(now, &choice.own, out);
        if let Some(call) = self.calls.choose(now, choice, keys, routes) {
            choice.settle(call.listener.as_ref());
            let has_first_key = keys.first() == Some(&call.key);
            self.connect(now, call, false, out);
            // The first key may have more rights, and its hello may only have been lost.
            self.renew_at = if has_first_key { self.renew_at } else { now + SILENCE };
        }
    }

    /// Puts a handshake's keys to use: in the connection that it has `resumed`, or else in a new one.
    fn connect(&mut self, now: Time, call: Call, resumed: bool, out: &mut Outbox) {
        let Call { key, path, channel, rtt, listener, .. } = call;
        self.confirm_by = now + SILENCE + rtt * 2.0;
        self.renew_at = now + RENEWAL_INTERVAL;
        (self.good_key, self.good_key_is_refused) = (Some(key.clone()), false);
        self.stop_calling();
        let tunnel = match self.tunnel.as_mut().filter(|_| resumed) {
            Some(tunnel) => {
                tunnel.move_to(now, path, out);
                tunnel.renew(now, key, channel, out);
                tunnel
            }
            None => {
                self.forget(CloseReason::Restarted, out);
                let tunnel = Tunnel::new(now, path, (key, channel), listener.as_ref(), out);
                self.tunnel.insert(tunnel)
            }
        };
        // The listener gives us a place, or changes to the new keys, when it has seen this.
        tunnel.send_to(now, path, &Control::Ping.into_bytes(), out);
    }

    fn stop_calling(&mut self) {
        self.hellos.clear();
        self.calls.clear();
        self.attempts = 0;
    }

    fn forget(&mut self, reason: CloseReason, out: &mut Outbox) {
        self.hellos.clear();
        if let Some(tunnel) = self.tunnel.take()
            && std::mem::take(&mut self.announced)
        {
            out.events.push_back(tunnel.closed(reason));
        }
    }
}
