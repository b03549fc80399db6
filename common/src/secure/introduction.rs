//! Who a sender is, and which sender a receiver takes.
//!
//! Robots that were set up from one image share a key, so the handshake cannot tell them apart. The
//! two ends therefore introduce themselves before either takes a place at the other.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::relay::wire::Reader;
use crate::text;
use crate::units::{Span, Time};

pub const MAX_NAME_BYTES: usize = 64;
/// A receiver that could have several senders waits this long for all to introduce themselves. A sender
/// that is already dialling says hello every 250 ms.
const SURVEY_TIME: Span = Span::ms(500);
const MAX_CANDIDATES: usize = 32;
/// A sender that was passed over is remembered this long, to tell the user why there is no picture.
const MEMORY: Span = Span::secs(3);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Introduction {
    /// It tells senders apart, even those with one name, and stays the same after a restart.
    pub id: u64,
    /// Programs that run on one host have the same value here. It is 0 if unknown.
    pub host: u64,
    /// It is safe to print. A receiver's is empty.
    pub name: Arc<str>,
}

/// A listener's answer to an introduction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Answer {
    Welcome,
    /// It is still looking for other senders.
    Wait,
    /// It wants another sender.
    No,
}

/// Why a receiver has not taken a sender.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PassedOver {
    /// It does not have the name that was asked for.
    OtherName { wanted: Arc<str> },
    /// The receiver stays with the sender of this name.
    NotTheFirst { first: Arc<str> },
    /// It runs on this host, and was met at a relay: it is our own half of a call.
    OwnHost,
}

/// What this end says of itself, and whom it takes. A sender takes every receiver.
#[derive(Default)]
pub(super) struct Choice {
    pub own: Introduction,
    pub wanted_name: Option<Arc<str>>,
    is_receiver: bool,
    /// The sender that was first reached.
    first: Option<Introduction>,
    candidates: BTreeMap<u64, Arc<str>>,
    survey_ends: Option<Time>,
    passed_over: Option<(Time, Option<Arc<str>>, PassedOver)>,
}

impl Introduction {
    pub(super) fn parse(mut body: Reader<'_>) -> Option<Self> {
        let [id, host] = [body.array()?, body.array()?].map(u64::from_be_bytes);
        let name = String::from_utf8_lossy(&body.0[..body.0.len().min(MAX_NAME_BYTES)]);
        Some(Self { id, host, name: text::escape(&name).into() })
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        [&self.id.to_be_bytes(), &self.host.to_be_bytes(), self.name.as_bytes()].concat()
    }
}

impl Choice {
    pub fn new(is_receiver: bool) -> Self {
        Self { is_receiver, ..Self::default() }
    }

    /// Starts the wait for other senders, unless it has been started before.
    pub fn survey(&mut self, now: Time) {
        self.survey_ends.get_or_insert(now + SURVEY_TIME);
    }

    /// Every sender that there may be has answered.
    pub fn end_survey(&mut self, now: Time) {
        self.survey_ends = Some(now);
    }

    /// Judges a peer. One of an older release has no introduction. `is_far` says that it was met at a
    /// relay on another host.
    pub fn judge(&mut self, now: Time, peer: Option<&Introduction>, is_far: bool) -> Answer {
        if !self.is_receiver {
            return Answer::Welcome;
        }
        let name = peer.map(|it| &it.name);
        let is_own = peer.is_some_and(|it| it.host != 0 && it.host == self.own.host);
        let objection = match (&self.first, &self.wanted_name) {
            (Some(first), _) if peer.is_some_and(|it| it.id == first.id) => return Answer::Welcome,
            (Some(first), _) => PassedOver::NotTheFirst { first: first.name.clone() },
            (None, Some(wanted)) if name != Some(wanted) => {
                PassedOver::OtherName { wanted: wanted.clone() }
            }
            (None, None) if is_own && is_far => PassedOver::OwnHost,
            (None, _) => return self.consider(now, peer),
        };
        self.passed_over = Some((now, name.cloned(), objection));
        Answer::No
    }

    /// A connection with this peer has begun.
    pub fn settle(&mut self, peer: Option<&Introduction>) {
        self.first = peer.filter(|_| self.is_receiver).cloned();
    }

    /// The senders' names, once it is clear that there are several and nothing says which to take.
    pub fn dilemma(&self, now: Time) -> Option<Vec<Arc<str>>> {
        let stands = self.first.is_none() && self.candidates.len() > 1 && !self.is_surveying(now);
        stands.then(|| self.candidates.values().cloned().collect())
    }

    /// The last sender that was not taken, with its name if it has one.
    pub fn passed_over(&self, now: Time) -> Option<(Option<Arc<str>>, PassedOver)> {
        self.passed_over
            .clone()
            .filter(|(at, ..)| now - *at < MEMORY)
            .map(|(_, name, why)| (name, why))
    }

    fn consider(&mut self, now: Time, peer: Option<&Introduction>) -> Answer {
        // An older sender cannot be asked to wait, or be told from another.
        let Some(peer) = peer else { return Answer::Welcome };
        if self.candidates.len() < MAX_CANDIDATES {
            self.candidates.insert(peer.id, peer.name.clone());
        }
        if self.is_surveying(now) || self.candidates.len() > 1 {
            Answer::Wait
        } else {
            Answer::Welcome
        }
    }

    fn is_surveying(&self, now: Time) -> bool {
        self.survey_ends.is_some_and(|ends| now < ends)
    }
}
