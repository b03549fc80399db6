//! Parses and resolves the network addresses that users give.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use nix::ifaddrs::InterfaceAddress;
use nix::net::if_::InterfaceFlags;

use crate::Error;

pub const DEFAULT_PORT: u16 = 5004;

/// `HOST[:PORT]`, where the host is a name, an IPv4 address or an IPv6 address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPort {
    pub host: String,
    pub port: u16,
}

/// `[ADDR:]PORT`. With no address, it listens on all IPv4 and IPv6 addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListenAddress(pub SocketAddr);

impl HostPort {
    /// Resolves the host name, blocking until the resolver answers. Returns an empty list if the
    /// name may resolve later, for example because the network is not up yet.
    pub fn resolve(&self) -> Result<Vec<SocketAddr>, Error> {
        match (self.host.as_str(), self.port).to_socket_addrs() {
            Ok(addresses) => Ok(first_few(addresses.collect())),
            Err(error) if self.may_appear(&error.to_string()) => Ok(Vec::new()),
            Err(_) => Err(Error::UnknownHost(self.host.clone())),
        }
    }

    /// Like [`Self::resolve`], for one address. IPv4 comes first, since most programs listen on it
    /// by default.
    pub fn resolve_first(&self) -> Result<Option<SocketAddr>, Error> {
        Ok(self.resolve()?.into_iter().min())
    }

    /// Like [`Self::resolve_first`], for an address that is needed now.
    pub fn resolve_one(&self) -> Result<SocketAddr, Error> {
        self.resolve_first()?.ok_or_else(|| Error::UnknownHost(self.host.clone()))
    }

    /// Whether a failed lookup may succeed later. The standard library reports `EAI_AGAIN` only as
    /// text. A `.local` name (mDNS) is answered by the host itself, so it is unknown until that
    /// host is up. An `.invalid` name never exists (RFC 6761).
    fn may_appear(&self, error: &str) -> bool {
        let host = self.host.trim_end_matches('.');
        let temporary = error.contains("Temporary failure") || error.contains("Try again");
        host.ends_with(".local") || temporary && !host.ends_with(".invalid")
    }
}

impl FromStr for HostPort {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (host, port) = match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            Some((host, "")) => (host, None),
            Some((host, rest)) => (host, Some(rest.strip_prefix(':').unwrap_or("?"))),
            None if text.matches(':').count() > 1 => (text, None),
            None => text.split_once(':').map_or((text, None), |(host, port)| (host, Some(port))),
        };
        if host.is_empty() || host.contains(['/', ' ']) {
            return Err(
                "expected HOST or HOST:PORT, such as robot.local or [2001:db8::1]:5004".into()
            );
        }
        Ok(Self { host: host.into(), port: port.map_or(Ok(DEFAULT_PORT), parse_port)? })
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains(':') {
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

impl ListenAddress {
    pub fn any(port: u16) -> Self {
        Self((Ipv6Addr::UNSPECIFIED, port).into())
    }
}

impl FromStr for ListenAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let port = text.strip_prefix(':').unwrap_or(text);
        if port.bytes().all(|byte| byte.is_ascii_digit()) {
            return parse_port(port).map(Self::any);
        }
        let named: HostPort = text.parse()?;
        let found = match named.host.parse::<IpAddr>() {
            Ok(ip) => Some((ip, named.port).into()),
            Err(_) => named.resolve_one().ok(),
        };
        found
            .map(Self)
            .ok_or_else(|| "expected PORT or ADDRESS:PORT, such as 5004 or 10.0.0.2:5004".into())
    }
}

/// The addresses at which other hosts may reach this one, IPv4 first. Those of loopback, of interfaces
/// that are down, and IPv6's link-local ones are left out.
pub fn own_addresses() -> Vec<IpAddr> {
    addresses_of(None)
}

/// Like [`own_addresses`], for one interface or for all.
pub fn addresses_of(name: Option<&str>) -> Vec<IpAddr> {
    let interfaces = nix::ifaddrs::getifaddrs().into_iter().flatten();
    let interfaces = interfaces.filter(|it| name.is_none_or(|name| it.interface_name == name));
    let ip = |interface: InterfaceAddress| {
        let address =
            interface.address.filter(|_| interface.flags.contains(InterfaceFlags::IFF_RUNNING))?;
        let v6 =
            || address.as_sockaddr_in6().map(|it| it.ip()).filter(|ip| !ip.is_unicast_link_local());
        address.as_sockaddr_in().map(|it| IpAddr::from(it.ip())).or_else(|| v6().map(IpAddr::from))
    };
    let mut addresses: Vec<_> = interfaces.filter_map(ip).filter(|ip| !ip.is_loopback()).collect();
    addresses.sort_by_key(IpAddr::is_ipv6);
    addresses
}

/// A handshake hello is sent to every address, so more than a few would only add traffic. Both IP versions
/// are kept: the resolver puts first what suits the default route, and another interface may have only
/// the other version.
fn first_few(mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    const MAX_ADDRESSES: usize = 4;
    let other = addresses.iter().position(|it| it.is_ipv4() != addresses[0].is_ipv4());
    if let Some(index) = other.filter(|index| *index >= MAX_ADDRESSES) {
        addresses.swap(index, MAX_ADDRESSES - 1);
    }
    addresses.truncate(MAX_ADDRESSES);
    addresses
}

fn parse_port(text: &str) -> Result<u16, String> {
    text.parse()
        .ok()
        .filter(|port| *port > 0)
        .ok_or_else(|| "a port is a number from 1 to 65535".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_read_with_and_without_a_port() {
        for (text, shown) in [
            ("robot.local", "robot.local:5004"),
            ("10.0.0.1:9", "10.0.0.1:9"),
            ("::1", "[::1]:5004"),
            ("[::1]", "[::1]:5004"),
            ("[fe80::1%eth0]:9", "[fe80::1%eth0]:9"),
        ] {
            assert_eq!(text.parse::<HostPort>().unwrap().to_string(), shown);
        }
        for text in ["", ":5", "a:0", "a:65536", "udp://a:1", "[::1]9"] {
            assert!(text.parse::<HostPort>().is_err(), "{text}");
        }
    }

    #[test]
    fn many_addresses_of_one_ip_version_do_not_crowd_out_the_other() {
        let v6 = SocketAddr::from((Ipv6Addr::LOCALHOST, 9));
        let all: Vec<_> = (1..9).map(|host| ([192, 0, 2, host], 9).into()).chain([v6]).collect();
        assert_eq!(first_few(all.clone()), [all[0], all[1], all[2], v6]);
    }

    #[test]
    fn a_bare_port_listens_everywhere() {
        assert_eq!("9".parse(), Ok(ListenAddress::any(9)));
        assert_eq!("[::1]:9".parse(), Ok(ListenAddress((Ipv6Addr::LOCALHOST, 9).into())));
    }
}
