//! A sealed link's sockets: one for each `--via` interface, or else one for all.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::task::{Context, Poll};

use nix::net::if_::{if_nameindex, if_nametoindex};
use nowcam_common::transport::Path;
use tracing::warn;

use crate::Error;
use crate::address::addresses_of;
use crate::nat64::is_ipv6_only;
use crate::socket::{Datagram, Socket};

/// A network interface to send and receive through.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Via {
    /// Its name, such as `wlan0`. It need not exist yet.
    pub interface: String,
    /// It is only kept warm, and carries the stream when all others have failed.
    pub backup: bool,
}

pub(crate) struct Sockets {
    address: SocketAddr,
    all: Vec<Entry>,
    /// The socket that is read first, so that a flood on one cannot starve another.
    turn: usize,
}

struct Entry {
    interface: Option<String>,
    /// An interface that is made anew, as when a modem is plugged in again, has another index, and needs a
    /// new socket.
    index: u32,
    socket: Option<Socket>,
}

impl Via {
    /// An interface that is used all the time.
    pub fn new(interface: impl Into<String>) -> Self {
        Self { interface: interface.into(), backup: false }
    }

    /// A metered interface, for when the others fail.
    pub fn backup(interface: impl Into<String>) -> Self {
        Self { backup: true, ..Self::new(interface) }
    }
}

impl Sockets {
    pub fn open(address: SocketAddr, vias: &[Via]) -> Result<Self, Error> {
        let entry =
            |via: &Via| Entry { interface: Some(via.interface.clone()), index: 0, socket: None };
        let mut all: Vec<_> = vias.iter().map(entry).collect();
        if all.is_empty() {
            all.push(Entry { interface: None, index: 0, socket: Some(Socket::bind(address)?) });
        }
        let mut sockets = Self { address, all, turn: 0 };
        sockets.follow_interfaces()?;
        for name in sockets.all.iter().filter(|it| it.socket.is_none()).flat_map(|it| &it.interface)
        {
            let known = if_nameindex().map(|all| {
                all.iter().map(|it| it.name().to_string_lossy().into_owned()).collect::<Vec<_>>()
            });
            warn!(
                "there is no interface {name} yet, and it will be used once it appears. This host has {}",
                known.unwrap_or_default().join(", ")
            );
        }
        Ok(sockets)
    }

    /// Opens and closes sockets as their interfaces come and go.
    pub fn follow_interfaces(&mut self) -> Result<(), Error> {
        for Entry { interface, index, socket } in &mut self.all {
            let Some(name) = interface.as_deref() else { continue };
            let current = if_nametoindex(name).unwrap_or(0);
            if std::mem::replace(index, current) != current {
                *socket = None;
                *socket = (current != 0)
                    .then(|| Socket::bind_on(self.address, Some(name)))
                    .transpose()?;
            }
        }
        Ok(())
    }

    pub fn poll_ready(&self, context: &mut Context<'_>) -> Poll<()> {
        let is_ready = self
            .all
            .iter()
            .flat_map(|it| &it.socket)
            .any(|socket| socket.poll_ready(context).is_ready());
        if is_ready { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Takes a datagram if one is waiting.
    pub fn receive(&mut self) -> Option<Datagram<'_>> {
        self.turn = (self.turn + 1) % self.all.len();
        let (before, rest) = self.all.split_at_mut(self.turn);
        (self.turn..).zip(rest).chain((0..).zip(before)).find_map(|(via, entry)| {
            let datagram = entry.socket.as_mut()?.receive()?;
            Some(Datagram { path: Path { via: via as u8, ..datagram.path }, ..datagram })
        })
    }

    pub fn send(&self, path: Path, bytes: &[u8], is_marked: bool) -> io::Result<()> {
        let socket = self.socket(path)?;
        if is_marked { socket.send_marked(path, bytes) } else { socket.send(path, bytes) }
    }

    pub fn open_nat(&self, path: Path) -> io::Result<()> {
        self.socket(path)?.open_nat(path.remote)
    }

    pub fn interface(&self, via: u8) -> Option<&str> {
        self.all.get(usize::from(via))?.interface.as_deref()
    }

    /// Each socket's addresses, with the number of its interface.
    pub fn own_addresses(&self) -> Vec<(u8, SocketAddr)> {
        let is_ours = |ip: &IpAddr| self.address.ip().is_unspecified() || self.address.ip() == *ip;
        let mut all = Vec::new();
        for (via, entry) in (0..).zip(&self.all) {
            let Some(port) = entry.socket.as_ref().map(Socket::port) else { continue };
            let ips = addresses_of(entry.interface.as_deref()).into_iter().filter(is_ours);
            all.extend(ips.map(|ip| (via, SocketAddr::new(ip, port))));
        }
        all
    }

    fn socket(&self, path: Path) -> io::Result<&Socket> {
        let socket = self.all.get(usize::from(path.via)).and_then(|it| it.socket.as_ref());
        socket.ok_or_else(|| io::Error::other("the interface is not there"))
    }
}

/// What the host lacks for an interface to reach `peer`, as far as can be seen from here.
pub(crate) fn what_is_missing(name: &str, peer: IpAddr) -> String {
    let read = |path: String| std::fs::read_to_string(path).unwrap_or_default();
    let filter = ["all", name].map(|it| read(format!("/proc/sys/net/ipv4/conf/{it}/rp_filter")));
    match peer {
        _ if addresses_of(Some(name)).is_empty() => "it is down, or has no address".into(),
        IpAddr::V4(peer) if is_ipv6_only(name) => format!(
            "it has only IPv6, and no NAT64 leads from there to {peer}. Check its IPv6 default route, or give the peer or a relay an IPv6 address"
        ),
        IpAddr::V4(peer) if !has_route(&read("/proc/net/route".into()), name, peer) => {
            format!(
                "the main routing table has no route to {peer} through it. Add one with: sudo ip route add default via GATEWAY dev {name} metric 900"
            )
        }
        IpAddr::V4(_) if filter.iter().map(|it| it.trim()).max() == Some("1") => {
            format!(
                "strict reverse-path filtering drops what comes in there. Loosen it with: sudo sysctl net/ipv4/conf/{name}/rp_filter=2"
            )
        }
        _ => format!("check that its network reaches {peer}, and lets UDP through"),
    }
}

/// `table` is the text of `/proc/net/route`.
fn has_route(table: &str, name: &str, to: Ipv4Addr) -> bool {
    let covers = |line: &str| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let hex = |index: usize| u32::from_str_radix(fields.get(index)?, 16).ok();
        Some(*fields.first()? == name && u32::from_ne_bytes(to.octets()) & hex(7)? == hex(1)?)
    };
    table.lines().any(|line| covers(line) == Some(true))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_counts_only_for_its_own_interface_and_network() {
        let table = "Iface Destination Gateway Flags RefCnt Use Metric Mask\n\
                     wlan0 00000000 0101A8C0 0003 0 0 600 00000000\nwwan0 0000000A 00000000 0001 0 0 0 00FFFFFF";
        let reaches = |name, ip: &str| has_route(table, name, ip.parse().unwrap());
        assert!(reaches("wlan0", "192.0.2.1") && reaches("wwan0", "10.0.0.9"));
        assert!(!reaches("wwan0", "192.0.2.1") && !reaches("eth0", "10.0.0.9"));
    }
}
