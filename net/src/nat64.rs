//! Reaches IPv4 hosts through an interface that has only IPv6, as many mobile carriers give.
//!
//! Such a carrier translates packets for IPv6 addresses that hold an IPv4 address after a prefix (NAT64).
//! The host's own translator (464XLAT) is another interface, which a socket that is bound to this one
//! cannot use.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Mailbox, spawn};

use crate::address::addresses_of;

/// How often the interface's addresses are looked at.
const REVIEW_INTERVAL: Span = Span::secs(1);
/// How often the resolver is asked for the prefix, which changes with the carrier.
const DISCOVERY_INTERVAL: Span = Span::secs(30);
/// The most IPv4 peers whose replies are translated back.
const MAX_PEERS: usize = 256;

/// The first `length` bytes of the IPv6 addresses that stand for IPv4 ones.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Prefix {
    address: Ipv6Addr,
    length: usize,
}

/// The translation for one interface's socket. The layers above it see only the IPv4 addresses.
pub(crate) struct Nat64 {
    interface: String,
    is_needed: bool,
    next_review: Time,
    next_discovery: Time,
    /// The prefix, once the resolver has been asked.
    prefix: Mailbox<Prefix>,
    /// The IPv6 address and the IPv4 one of each peer that we have sent to.
    peers: VecDeque<(SocketAddr, SocketAddr)>,
}

impl Prefix {
    /// RFC 6052 section 2.1.
    const WELL_KNOWN: Self =
        Self { address: Ipv6Addr::new(0x64, 0xff9b, 0, 0, 0, 0, 0, 0), length: 12 };

    /// Asks the resolver (RFC 7050), and blocks until it answers. One that is not the carrier's knows no
    /// prefix, and the well-known one is then the best guess.
    pub fn discover() -> Self {
        let mut answers = ("ipv4only.arpa", 0).to_socket_addrs().into_iter().flatten();
        answers.find_map(|it| Self::of_answer(it.ip())).unwrap_or(Self::WELL_KNOWN)
    }

    /// Any address but a routable IPv4 one stays as it is.
    pub fn translate(self, address: SocketAddr) -> SocketAddr {
        match address.ip() {
            IpAddr::V4(ip) if !ip.is_loopback() && !ip.is_link_local() => {
                (self.embed(ip), address.port()).into()
            }
            _ => address,
        }
    }

    fn of_answer(answer: IpAddr) -> Option<Self> {
        let IpAddr::V6(address) = answer else { return None };
        let known = [170, 171].map(|last| Ipv4Addr::new(192, 0, 0, last));
        let mut prefixes = [12, 8, 7, 6, 5, 4].into_iter().map(|length| Self { address, length });
        prefixes.find(|prefix| known.iter().any(|ip| prefix.embed(*ip) == address))
    }

    /// The IPv4 address follows the prefix, and skips the ninth byte (RFC 6052 section 2.2).
    fn embed(self, ip: Ipv4Addr) -> Ipv6Addr {
        let mut bytes = self.address.octets();
        bytes[self.length..].fill(0);
        for (at, byte) in (self.length..).filter(|at| *at != 8).zip(ip.octets()) {
            bytes[at] = byte;
        }
        bytes.into()
    }
}

impl Nat64 {
    pub fn new(interface: &str) -> Self {
        Self {
            interface: interface.into(),
            is_needed: false,
            next_review: Time::LONG_AGO,
            next_discovery: Time::LONG_AGO,
            prefix: Mailbox::default(),
            peers: VecDeque::new(),
        }
    }

    /// The address to send to, in order to reach `remote`.
    pub fn outward(&mut self, remote: SocketAddr) -> SocketAddr {
        if remote.is_ipv6() || !self.review(Time::now()) {
            return remote;
        }
        let translated = self.prefix.peek().unwrap_or(Prefix::WELL_KNOWN).translate(remote);
        if !self.peers.contains(&(translated, remote)) {
            self.peers.truncate(MAX_PEERS - 1);
            self.peers.push_front((translated, remote));
        }
        translated
    }

    /// The peer that a datagram from `source` comes from.
    pub fn inward(&self, source: SocketAddr) -> SocketAddr {
        self.peers.iter().find(|(its, _)| *its == source).map_or(source, |(_, peer)| *peer)
    }

    /// Returns whether the interface needs the translation now.
    fn review(&mut self, now: Time) -> bool {
        if now >= self.next_review {
            (self.is_needed, self.next_review) =
                (is_ipv6_only(&self.interface), now + REVIEW_INTERVAL);
        }
        if self.is_needed && now >= self.next_discovery {
            self.next_discovery = now + DISCOVERY_INTERVAL;
            let prefix = self.prefix.clone();
            spawn("nat64", move || prefix.put(Prefix::discover()));
        }
        self.is_needed
    }
}

/// A link-local IPv4 address, which a DHCP client makes up when it gets no answer, counts as none.
pub(crate) fn is_ipv6_only(interface: &str) -> bool {
    let addresses = addresses_of(Some(interface));
    addresses.iter().any(IpAddr::is_ipv6)
        && !addresses.iter().any(|ip| matches!(ip, IpAddr::V4(ip) if !ip.is_link_local()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The examples of RFC 6052 section 2.4.
    #[test]
    fn a_prefix_of_any_length_is_found_and_used() {
        for (answer, translated) in [
            ("2001:db8:c000:aa::", "2001:db8:c000:221::"),
            ("2001:db8:1c0:0:aa::", "2001:db8:1c0:2:21::"),
            ("2001:db8:122:344:c0:0:ab00:0", "2001:db8:122:344:c0:2:2100:0"),
            ("64:ff9b::192.0.0.170", "64:ff9b::192.0.2.33"),
        ] {
            let prefix = Prefix::of_answer(answer.parse().unwrap()).unwrap();
            assert_eq!(Ok(prefix.embed([192, 0, 2, 33].into())), translated.parse());
        }
        assert_eq!(Prefix::of_answer("2001:db8::1".parse().unwrap()), None);
    }
}
