//! Finds out that a path silently drops large datagrams, and how large they may be (RFC 8899).
//!
//! While all is well, the stream's own packets are the probes: now and then we tell the peer the
//! longest that we have sent, and it tells us the longest that has come. Only when those differ do we
//! search with padding. Lengths are those of packets before they are sealed.

use super::control::Control;
use crate::units::{Span, Time};

/// Every path is taken to carry this. Sealed and relayed, it fits IPv4's least datagram of 576 bytes.
const BASE: usize = 480;
/// A search ends when it is this close, which is a block of AES.
const STEP: usize = 16;
/// A length is too long after this many misses in a row. RFC 8899 has 3, but our links lose more.
const MAX_MISSES: u32 = 5;
/// Padding begins after this many checks of the stream's own packets have missed one length, this far
/// apart. One lost packet is no reason to pad, least of all on a link that is full.
const SUSPICION: (u32, Span) = (3, Span::ms(200));
/// The time between checks while all is well, and the wait for an answer otherwise. That wait grows with
/// each padded check that gets none, up to this multiple.
const CHECK_INTERVAL: Span = Span::secs(1);
const ANSWER_WAIT: (Span, u32) = (Span::ms(300), 16);
/// The length that failed is tried again after this long, as the route may have changed.
const RAISE_INTERVAL: Span = Span::secs(30);

#[derive(Default)]
pub(super) struct Mtu {
    /// The longest packet that the path carries, if it has dropped longer ones, and the length that we
    /// would like it to carry.
    limit: Option<(usize, usize)>,
    search: Option<Search>,
    /// A length that the peer has missed and has not had since, and how often.
    missed: Option<(usize, u32)>,
    /// The longest packets since we last asked, and since the peer last did.
    sent: usize,
    received: usize,
    longest_sent: usize,
    patience: u32,
    next_check: Option<Time>,
    next_raise: Option<Time>,
}

#[derive(Clone, Copy)]
struct Search {
    /// The longest length that has arrived, and the one that we would like.
    good: usize,
    wanted: usize,
    /// The shortest that has failed.
    bad: Option<usize>,
    trying: usize,
    misses: u32,
}

impl Mtu {
    pub fn limit(&self) -> Option<usize> {
        self.limit.map(|(limit, _)| limit)
    }

    pub fn on_sent(&mut self, length: usize) {
        (self.sent, self.longest_sent) = (self.sent.max(length), self.longest_sent.max(length));
    }

    pub fn on_received(&mut self, length: usize) {
        self.received = self.received.max(length);
    }

    /// The longest packet that has come since this was last called.
    pub fn answer(&mut self) -> usize {
        std::mem::take(&mut self.received)
    }

    /// The packets of the next check, if one is due.
    pub fn poll(&mut self, now: Time) -> Option<Vec<Vec<u8>>> {
        if let Some((limit, wanted)) = self.limit
            && self.next_raise.take_if(|at| now >= *at).is_some()
        {
            self.search.get_or_insert(Search::new(limit, wanted, wanted));
        }
        let sent = self.search.map_or(self.sent, |search| search.trying);
        if sent <= BASE || self.next_check.is_some_and(|at| now < at) {
            return None;
        }
        self.patience = (2 * self.patience).clamp(1, ANSWER_WAIT.1);
        (self.sent, self.next_check) = (0, Some(now + ANSWER_WAIT.0 * self.patience.into()));
        let mut check = Control::MtuCheck(sent as u16).into_bytes();
        if self.search.is_none() {
            return Some(vec![check]);
        }
        // Zeros read as a ping. A traffic policer or a full queue also drops long packets first. But it
        // would then drop the check too, which ends as many bytes in short packets.
        check.resize(BASE, 0);
        Some([vec![vec![0; sent]], vec![vec![0; BASE]; sent / BASE], vec![check]].concat())
    }

    /// Takes the peer's answer to a check.
    pub fn on_answer(&mut self, now: Time, sent: usize, received: usize) {
        let has_come = received >= sent;
        self.patience = 0;
        // The peer cannot make us pad to more than we have ever wanted to send.
        if sent > self.longest_sent {
            return;
        }
        let is_news = !has_come && sent > BASE && self.limit().is_none_or(|limit| sent <= limit);
        let wanted = self.limit.map_or(sent, |(_, wanted)| wanted);
        self.missed.take_if(|(length, _)| received >= *length);
        if is_news && self.search.is_none() {
            self.missed.get_or_insert((sent, 0)).1 += 1;
        }
        let suspect = self.missed.take_if(|(_, times)| *times >= SUSPICION.0);
        let new = suspect.map(|_| Search::new(received.max(BASE), wanted, sent));
        let Some(mut search) = self.search.or(new) else {
            self.next_check = Some(now + if is_news { SUSPICION.1 } else { CHECK_INTERVAL });
            return;
        };
        if sent != search.trying {
            return;
        }
        search.misses = if has_come { 0 } else { search.misses + 1 };
        if has_come {
            search.good = sent;
        } else if search.misses >= MAX_MISSES {
            (search.bad, search.misses) = (Some(sent), 0);
            // The stream goes on at once in short packets, while the search finds how long they may be.
            if self.limit().is_none_or(|limit| limit >= sent) {
                self.limit = Some((search.good, search.wanted));
            }
        }
        self.next_check = Some(now);
        self.search = match search.bad {
            _ if search.misses > 0 => Some(search),
            Some(bad) if bad > search.good + STEP => {
                Some(Search { trying: (search.good + bad) / 2, ..search })
            }
            _ => {
                self.limit = (search.good < search.wanted).then_some((search.good, search.wanted));
                self.next_raise = self.limit.map(|_| now + RAISE_INTERVAL);
                None
            }
        };
    }
}

impl Search {
    fn new(good: usize, wanted: usize, trying: usize) -> Self {
        Self { good, wanted, bad: None, trying, misses: 0 }
    }
}
