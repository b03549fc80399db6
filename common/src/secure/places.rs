//! Shares a listener's connection slots ("places"). Viewers who may drive come before those who only
//! watch. Among equals, the holders of one key cannot crowd out the holders of another.

use std::collections::VecDeque;
use std::net::SocketAddr;

use super::Key;
use super::control::CloseReason;
use super::guests::{Guest, Guests, Seated};
use super::handshake::Role;
use super::tunnel::{Outbox, TIMEOUT};
use crate::token_bucket::RateLimit;
use crate::units::{Span, Time};

/// A peer that has been silent for this long may be replaced by a newcomer that looks like the same
/// peer after a restart.
pub(super) const RESTART_SILENCE: Span = Span::ms(700);
/// The maximum number of refused addresses that are remembered.
const MAX_WAITING: usize = 256;
/// The limit on new viewers for each key, as a rate per second and a burst size that is added to the
/// number of places. Each viewer starts an encoder.
const ADMISSIONS: (f64, usize) = (1.0, 4);

/// A peer that has a place, or wants one.
#[derive(Clone, Copy)]
pub(super) struct Claim<'a> {
    pub key: &'a Key,
    /// A browser's watching link may not, even if its key may.
    pub may_drive: bool,
    pub connection_id: u64,
    pub address: SocketAddr,
    /// When it first asked for a place.
    pub since: Time,
    pub last_heard: Time,
}

pub(super) enum Verdict {
    Admit,
    /// The newcomer is admitted, and the peer at this index is disconnected.
    Replace(usize, CloseReason),
    Refuse,
}

pub(super) struct Places {
    role: Role,
    capacity: usize,
    pub guests: Guests,
    pub admissions: RateLimit<Key>,
    /// Each refused address, with when it was first and last refused.
    waiting: VecDeque<(SocketAddr, Time, Time)>,
}

impl<'a> Claim<'a> {
    pub fn of_guest(now: Time, guest: &'a Guest) -> Self {
        Self {
            key: &guest.key,
            may_drive: guest.may_drive(),
            connection_id: 0,
            address: guest.address,
            since: now,
            last_heard: now,
        }
    }
}

impl Places {
    pub fn new(role: Role, capacity: usize) -> Self {
        let admissions = RateLimit::new((ADMISSIONS.0, capacity + ADMISSIONS.1));
        Self { role, capacity, guests: Guests::default(), admissions, waiting: VecDeque::new() }
    }

    /// Judges a newcomer against these peers and the guests. A guest that must give way is removed here.
    pub fn judge(
        &mut self,
        now: Time,
        newcomer: Claim<'_>,
        peers: &[Claim<'_>],
        out: &mut Outbox,
    ) -> Verdict {
        let guests = std::mem::take(&mut self.guests);
        let claims: Vec<_> = (guests.0.iter())
            .map(|Seated { guest, since, .. }| Claim {
                since: *since,
                ..Claim::of_guest(now, guest)
            })
            .collect();
        let verdict = self.compare(now, newcomer, &[peers, &claims].concat());
        self.guests = guests;
        match verdict {
            Verdict::Replace(index, reason) if index >= peers.len() => {
                self.guests.remove(self.guests.0[index - peers.len()].peer, reason, out);
                Verdict::Admit
            }
            verdict => verdict,
        }
    }

    /// Whether [`Self::judge`] would let a newcomer in. It changes nothing.
    pub fn would_admit(&self, now: Time, newcomer: Claim<'_>, peers: &[Claim<'_>]) -> bool {
        let guests = self
            .guests
            .0
            .iter()
            .map(|it| Claim { since: it.since, ..Claim::of_guest(now, &it.guest) });
        let all: Vec<_> = peers.iter().copied().chain(guests).collect();
        !matches!(Self::new(self.role, self.capacity).compare(now, newcomer, &all), Verdict::Refuse)
    }

    fn compare(&mut self, now: Time, mut newcomer: Claim<'_>, peers: &[Claim<'_>]) -> Verdict {
        self.waiting.retain(|(_, _, last)| now - *last < TIMEOUT);
        let place = self.waiting.iter().position(|(address, ..)| *address == newcomer.address);
        if let Some((_, first, _)) = place.and_then(|place| self.waiting.remove(place)) {
            newcomer.since = first;
        }
        // A hub knows a robot by its key's name, so each name has one place.
        let namesake = peers.iter().position(|it| it.key.name == newcomer.key.name);
        match namesake.filter(|_| self.role == Role::Hub) {
            Some(index) if now - peers[index].last_heard >= RESTART_SILENCE => {
                return Verdict::Replace(index, CloseReason::Silent);
            }
            Some(_) => return Verdict::Refuse,
            None if peers.len() < self.capacity => return Verdict::Admit,
            None => {}
        }
        let restarted = |old: &Claim<'_>| {
            now - old.last_heard >= RESTART_SILENCE
                && peers.iter().chain([&newcomer]).any(|new| self.may_be_restart(old, new))
        };
        if let Some(index) = peers.iter().position(restarted) {
            return Verdict::Replace(index, CloseReason::Silent);
        }
        // Only a sender's key file gives rights.
        let rank = |claim: &Claim<'_>| claim.may_drive && self.role.is_sender();
        let held = |of: &Claim<'_>| {
            peers.iter().filter(|it| it.key == of.key && rank(it) == rank(of)).count()
        };
        let weakest = (0..peers.len()).max_by_key(|&index| {
            let peer = &peers[index];
            (!rank(peer), held(peer), now - peer.last_heard >= RESTART_SILENCE, peer.since)
        });
        let gives_way = |peer: &Claim<'_>| {
            if rank(peer) == rank(&newcomer) {
                held(peer) > held(&newcomer) + 1
            } else {
                rank(&newcomer)
            }
        };
        if let Some(index) = weakest.filter(|&index| gives_way(&peers[index])) {
            return Verdict::Replace(index, CloseReason::Full);
        }
        self.waiting.truncate(MAX_WAITING - 1);
        self.waiting.push_front((newcomer.address, newcomer.since, now));
        Verdict::Refuse
    }

    /// Whether `new` may be `old` after a restart. A peer that appeared while `old` was still
    /// sending is someone else. Viewers often share a key, so their IP address must match too. A
    /// sender on a mobile link may come back with another address.
    fn may_be_restart(&self, old: &Claim<'_>, new: &Claim<'_>) -> bool {
        let same_host = old.address.ip() == new.address.ip() || self.role.is_receiver();
        // A dialler that cannot hand its connection over to another key starts a new one.
        let changed_key = (old.connection_id, old.address) == (new.connection_id, new.address);
        new.since > old.last_heard && (old.key == new.key && same_host || changed_key)
    }
}
