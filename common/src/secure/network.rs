//! The ways that this end has to its peers: its interfaces, the addresses that it dials, and relays.

use std::net::SocketAddr;

use super::control::MAX_ADDRESSES;
use super::paths::{Wanted, is_metered};
use super::relay_client::RelayClient;
use crate::transport::Path;

pub use super::relay_client::RelayState;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Network {
    /// For each `--via` interface, whether it is a backup. With none, the system chooses the interface.
    pub vias: Vec<bool>,
    /// The addresses of each name that a dialler was given for its peer.
    pub targets: Vec<Vec<SocketAddr>>,
    pub relays: Vec<SocketAddr>,
    pub relay_token: Option<Vec<u8>>,
    /// Our sockets' own addresses, each with the number of its interface, for a peer on the same network.
    pub own: Vec<(u8, SocketAddr)>,
    /// Mark datagrams with [`super::DSCP`], on the paths that let it through.
    pub marks: bool,
}

/// The network, and what the relays have told us.
#[derive(Default)]
pub(super) struct Routes {
    pub network: Network,
    /// One for each relay and interface.
    pub clients: Vec<RelayClient>,
}

impl Network {
    pub(super) fn via_numbers(&self) -> impl Iterator<Item = u8> + Clone + use<> {
        0..self.vias.len().max(1) as u8
    }

    pub(super) fn backups(&self) -> u32 {
        self.vias.iter().rfold(0, |bits, backup| bits << 1 | u32::from(*backup))
    }
}

impl Routes {
    /// The paths to the peer that a dialler knows of: one for each interface and name, and those through
    /// the relays.
    pub fn dialled(&self) -> Vec<Wanted> {
        let direct = self.network.via_numbers().flat_map(|via| {
            let paths = move |all: &Vec<SocketAddr>| {
                all.iter().map(|it| Path { via, ..Path::to(*it) }).collect()
            };
            self.network.targets.iter().map(paths)
        });
        let relayed = self.clients.iter().flat_map(RelayClient::paths).map(|path| vec![path]);
        direct.chain(relayed).map(|paths| Wanted { paths, punch: false }).collect()
    }

    /// The paths from each of our interfaces to each of the peer's, at these addresses.
    pub fn towards(&self, peer: &[(u8, SocketAddr)], punch: bool) -> Vec<Wanted> {
        let mut theirs: Vec<u8> = peer.iter().map(|(via, _)| *via).collect();
        theirs.sort_unstable();
        theirs.dedup();
        let group = |(via, their_via)| {
            let addresses = peer.iter().filter(|(it, _)| *it == their_via);
            Wanted {
                paths: addresses.map(|(_, it)| Path { via, ..Path::to(*it) }).collect(),
                punch,
            }
        };
        self.network
            .via_numbers()
            .flat_map(|via| theirs.iter().map(move |it| (via, *it)))
            .map(group)
            .collect()
    }

    /// Where a peer may reach us directly: at the addresses that the relays see, and at our own.
    pub fn addresses(&self) -> Vec<(u8, SocketAddr)> {
        let mut all = Vec::new();
        for address in self
            .clients
            .iter()
            .filter_map(RelayClient::address)
            .chain(self.network.own.iter().copied())
        {
            if all.len() < MAX_ADDRESSES && !all.contains(&address) {
                all.push(address);
            }
        }
        all
    }

    /// Whether a peer may have us try this address. It must not make us send to a group or to ourselves.
    pub fn may_try(&self, address: SocketAddr) -> bool {
        let ip = address.ip();
        let local_relay = self.network.relays.iter().any(|it| it.ip().is_loopback());
        !self.network.relays.is_empty()
            && !ip.is_multicast()
            && !ip.is_unspecified()
            && (local_relay || !ip.is_loopback())
    }

    /// Whether the path goes through a relay on another host.
    pub fn is_far(&self, path: Path) -> bool {
        let relay = path.remote.ip();
        let is_ours =
            relay.is_loopback() || self.network.own.iter().any(|(_, it)| it.ip() == relay);
        path.relayed.is_some() && !is_ours
    }

    pub fn is_metered(&self, via: u8) -> bool {
        is_metered(self.network.backups(), via)
    }
}
