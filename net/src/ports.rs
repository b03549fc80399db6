//! The local UDP ports at which data channels appear.

use std::future::poll_fn;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::task::Poll;

use nowcam_common::data::Channel;
use nowcam_common::transport::Path;
use nowcam_common::units::{Span, Time};
use tracing::warn;

use crate::Error;
use crate::socket::Socket;
use crate::udp_table::UdpTable;

/// The datagrams that are read from one port before the other ports and the link get their turn.
const BATCH: usize = 256;
/// The most programs that get a port's messages.
const MAX_PROGRAMS: usize = 16;
/// A silent program is forgotten once another has kept sending for this long.
const MEMORY: Span = Span::secs(30);
/// How much of a program's receive buffer reliable messages may fill. Linux's default size is 208 kB.
const UNREAD_BYTES: usize = 96_000;
/// We cannot see how much a program on another host has read, so it gets that much in this time.
const BLIND_INTERVAL: Span = Span::ms(40);

/// Why a reliable channel's message cannot be given to its ports yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// No program has sent to the port with this number, so there is no address to give it to.
    NoProgram(u16),
    NotListening(SocketAddr),
    NotReading(SocketAddr),
}

#[derive(Default)]
pub struct DataPorts(Vec<Port>);

struct Port {
    channel: Channel,
    socket: Socket,
    /// Where the peer's messages go.
    programs: Vec<Program>,
    /// Whether that is one fixed address, and not whoever has sent here.
    fixed: bool,
    /// The kernel's count of the datagrams that it had no room for, and whether that may have grown.
    overflowed: (u64, bool),
    /// What reliable messages may take of the programs' buffers until we look again, and when we last did.
    credit: (usize, Time),
}

struct Program {
    path: Path,
    /// When it first and last sent.
    since: Time,
    last: Time,
}

impl DataPorts {
    /// Takes datagrams at `address`, and gives the peer's messages to the programs that have lately sent one.
    pub fn listen(&mut self, channel: Channel, address: SocketAddr) -> Result<(), Error> {
        if !address.ip().is_loopback() {
            warn!("anyone who reaches {address} can send on the channel {channel}, without a key");
        }
        self.0.push(Port::new(channel, Socket::bind(address)?, None));
        Ok(())
    }

    /// Gives the peer's messages to `remote`, and takes datagrams only from there.
    pub fn connect(&mut self, channel: Channel, remote: SocketAddr) -> Result<(), Error> {
        let local: IpAddr = match remote.ip() {
            IpAddr::V4(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(ip) if ip.is_loopback() => ip.into(),
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        self.0.push(Port::new(channel, Socket::bind((local, 0).into())?, Some(Path::to(remote))));
        Ok(())
    }

    /// Waits until a datagram may have come on a channel that `has_room`. Safe to cancel.
    pub async fn ready(&self, has_room: impl Fn(&Channel) -> bool) {
        poll_fn(|context| {
            let mut open = self.0.iter().filter(|port| has_room(&port.channel));
            let readable = open.any(|port| port.socket.poll_ready(context).is_ready());
            if readable { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// Hands on some of the datagrams that wait, each with the time at which it came. A channel's
    /// ports are read only while it `has_room`.
    pub fn read(
        &mut self,
        has_room: impl Fn(&Channel) -> bool,
        mut take: impl FnMut(&Channel, Time, &[u8]),
    ) {
        for port in &mut self.0 {
            for count in 1..=BATCH {
                if !has_room(&port.channel) {
                    port.overflowed.1 = true;
                    break;
                }
                let Some(datagram) = port.socket.receive() else { break };
                port.overflowed.1 |= count > 1;
                if !port.fixed {
                    note_program(&mut port.programs, datagram.stamped, datagram.path);
                }
                if port.programs.iter().any(|it| it.path.remote == datagram.path.remote) {
                    take(&port.channel, datagram.stamped, datagram.bytes);
                }
            }
        }
    }

    /// Tells how many datagrams of a channel the kernel has had no room for since the last call.
    pub fn count_drops(&mut self, mut dropped: impl FnMut(&Channel, u64)) {
        for port in self.0.iter_mut().filter(|port| port.overflowed.1) {
            let socket = UdpTable::read().and_then(|it| it.port(port.socket.port()));
            let total = socket.map_or(port.overflowed.0, |it| it.drops);
            dropped(&port.channel, total.saturating_sub(port.overflowed.0));
            port.overflowed = (total, false);
        }
    }

    pub fn has(&self, channel: &Channel) -> bool {
        self.0.iter().any(|port| port.channel == *channel)
    }

    /// Makes sure that the programs at a channel's ports have room for a message that must not be lost.
    /// It is then to be written.
    pub fn reserve(&mut self, now: Time, channel: &Channel, length: usize) -> Result<(), Hold> {
        // The kernel rounds a datagram's memory up to a power of two, and adds its own record.
        let cost = 2 * length + 1300;
        for port in self.0.iter_mut().filter(|port| port.channel == *channel) {
            // A program may have ended since we last looked.
            if port.credit.0 < cost || now - port.credit.1 > BLIND_INTERVAL {
                port.credit = (port.look_for_room(now, cost)?.max(cost), now);
            }
        }
        self.0
            .iter_mut()
            .filter(|port| port.channel == *channel)
            .for_each(|it| it.credit.0 -= cost);
        Ok(())
    }

    /// Gives a message to the programs at its channel's ports. Returns whether it has any port.
    pub fn write(&self, channel: &Channel, message: &[u8]) -> bool {
        let ports = self.0.iter().filter(|port| port.channel == *channel);
        let write = |port: &Port| {
            for error in
                port.programs.iter().filter_map(|it| port.socket.send(it.path, message).err())
            {
                warn!("cannot pass on a message of the channel {channel}: {error}");
            }
        };
        ports.map(write).count() > 0
    }
}

impl Port {
    fn new(channel: Channel, socket: Socket, target: Option<Path>) -> Self {
        let program = target.map(|path| Program { path, since: Time::ZERO, last: Time::ZERO });
        Self {
            channel,
            socket,
            fixed: target.is_some(),
            programs: Vec::from_iter(program),
            overflowed: (0, false),
            credit: (0, Time::LONG_AGO),
        }
    }

    /// UDP drops what a program does not read in time. So this looks at the receive buffers of those
    /// on this host, and returns what still fits.
    fn look_for_room(&self, now: Time, cost: usize) -> Result<usize, Hold> {
        let table = UdpTable::read();
        let mut room = Err(Hold::NoProgram(self.socket.port()));
        for Path { remote, local, .. } in self.programs.iter().map(|it| it.path) {
            let is_here = remote.ip().is_loopback()
                || local.is_some_and(|it| it.to_canonical() == remote.ip());
            let unread = match table.as_ref().filter(|_| is_here).map(|it| it.port(remote.port())) {
                Some(Some(socket)) => socket.unread,
                // A program that has ended holds up no other.
                Some(None) => {
                    room = room.or(Err(Hold::NotListening(remote)));
                    continue;
                }
                None if now - self.credit.1 < BLIND_INTERVAL => UNREAD_BYTES,
                None => 0,
            };
            if unread > 0 && unread + cost > UNREAD_BYTES {
                return Err(Hold::NotReading(remote));
            }
            room = Ok(UNREAD_BYTES.saturating_sub(unread).min(room.unwrap_or(usize::MAX)));
        }
        room
    }
}

/// A program that spoke once and then only listens keeps its messages through any stray datagram.
fn note_program(programs: &mut Vec<Program>, now: Time, path: Path) {
    let known = programs.iter().position(|it| it.path.remote == path.remote);
    let since = known.map_or(now, |index| programs.remove(index).since);
    programs.retain(|it| now - it.last.max(since) < MEMORY);
    if programs.len() >= MAX_PROGRAMS {
        // The list is in the order of last sending. The newest that has sent only once is the likeliest stray.
        programs.remove(programs.iter().rposition(|it| it.since == it.last).unwrap_or(0));
    }
    programs.push(Program { path, since, last: now });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strays_take_nothing_from_a_listener_and_a_successor_replaces_it() {
        let mut programs = Vec::new();
        let mut sends = |second, port: u16| {
            let path = Path::to((Ipv4Addr::LOCALHOST, port).into());
            note_program(&mut programs, Time::ZERO + Span::secs(second), path);
            (programs.iter().any(|it| it.path.remote.port() == 1), programs.len())
        };
        sends(0, 1);
        let after_strays = (1..100).map(|number| sends(60 * number, 100 + number as u16)).last();
        assert_eq!(after_strays, Some((true, MAX_PROGRAMS)));
        assert_eq!(
            [sends(9000, 2), sends(9029, 2), sends(9030, 2)].map(|it| it.0),
            [true, true, false]
        );
    }
}
