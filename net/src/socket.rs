//! A dual-stack UDP socket that reports the local address at which each datagram arrived, so that
//! replies can be sent from that address.

use std::cell::RefCell;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use nix::sys::time::TimeSpec;
use nowcam_common::transport::Path;
use nowcam_common::units::{Span, Time};
use nowcam_host::Clock;
use socket2::{Domain, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::Error;
use crate::nat64::Nat64;

/// The size to request for the socket's send and receive buffers. It holds a large key frame, or a
/// tenth of a second of a packet flood. The kernel may grant a smaller size.
const BUFFER_BYTES: usize = 4 << 20;
/// If a datagram's kernel timestamp is older than this, we assume that the wall clock has jumped,
/// and ignore the timestamp.
const MAX_WAIT: Span = Span::ms(200);

pub struct Socket {
    socket: UdpSocket,
    ipv6: bool,
    /// Only a socket that is bound to an interface has this.
    nat64: Option<RefCell<Nat64>>,
    buffer: Vec<u8>,
    control: Vec<u8>,
    last_arrival: Time,
}

pub struct Datagram<'a> {
    pub path: Path,
    /// When the kernel got it, so that a busy processor does not look like a queue on the link.
    pub arrived: Time,
    /// The same, however long ago that seems. After a jump of the wall clock it is wrong for the
    /// datagrams that were waiting.
    pub stamped: Time,
    pub bytes: &'a [u8],
}

impl Socket {
    /// Binding to `[::]` also accepts IPv4, and falls back to `0.0.0.0` on a host without IPv6.
    pub fn bind(address: SocketAddr) -> Result<Self, Error> {
        Self::bind_on(address, None)
    }

    /// With an interface, the socket sends and receives only through it.
    pub fn bind_on(address: SocketAddr, interface: Option<&str>) -> Result<Self, Error> {
        let opened = Self::open(address, interface).or_else(|error| {
            if address.ip() == Ipv6Addr::UNSPECIFIED && error.kind() != io::ErrorKind::AddrInUse {
                return Self::open((Ipv4Addr::UNSPECIFIED, address.port()).into(), interface);
            }
            Err(error)
        });
        opened.map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => Error::PortInUse(address),
            _ if error.raw_os_error() == Some(nix::libc::EPERM) && interface.is_some() => {
                Error::InterfaceForbidden
            }
            io::ErrorKind::PermissionDenied => Error::PortForbidden(address),
            io::ErrorKind::AddrNotAvailable => Error::NotOurAddress(address),
            _ => Error::Bind(address, error),
        })
    }

    pub fn poll_ready(&self, context: &mut Context<'_>) -> Poll<()> {
        self.socket.poll_recv_ready(context).map(drop)
    }

    /// Takes a datagram if one is waiting.
    pub fn receive(&mut self) -> Option<Datagram<'_>> {
        let mut buffers = [IoSliceMut::new(&mut self.buffer)];
        let read = || {
            let (fd, control) = (self.socket.as_raw_fd(), Some(&mut self.control[..]));
            let message = recvmsg::<SockaddrStorage>(fd, &mut buffers, control, MsgFlags::empty())?;
            Ok((message.bytes, message.address, message.cmsgs()?.collect::<Vec<_>>()))
        };
        let (length, from, notes) = self.socket.try_io(Interest::READABLE, read).ok()?;
        let from = standard_address(&from?)?;
        let mut path = Path::to(self.nat64.as_ref().map_or(from, |it| it.borrow().inward(from)));
        let (now, mut age) = (Time::now(), Span::ZERO);
        for note in notes {
            match note {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    path.local = Some(IpAddr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()));
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    path.local = Some(IpAddr::from(info.ipi6_addr.s6_addr));
                }
                ControlMessageOwned::ScmTimestampns(stamp) => age = age_of(stamp),
                _ => {}
            }
        }
        self.last_arrival = self.last_arrival.max(if age < MAX_WAIT { now - age } else { now });
        Some(Datagram {
            path,
            arrived: self.last_arrival,
            stamped: now - age,
            bytes: &self.buffer[..length],
        })
    }

    pub fn send(&self, path: Path, bytes: &[u8]) -> io::Result<()> {
        let (v4, v6);
        let source = match path.local {
            Some(IpAddr::V4(ip)) => {
                let (ipi_spec_dst, ipi_addr) =
                    (in_addr { s_addr: u32::from(ip).to_be() }, in_addr { s_addr: 0 });
                v4 = in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr };
                Some(ControlMessage::Ipv4PacketInfo(&v4))
            }
            Some(IpAddr::V6(ip)) => {
                v6 = in6_pktinfo { ipi6_addr: in6_addr { s6_addr: ip.octets() }, ipi6_ifindex: 0 };
                Some(ControlMessage::Ipv6PacketInfo(&v6))
            }
            None => None,
        };
        self.send_with(self.outward(path.remote), bytes, source.as_slice())
    }

    /// Sends an empty datagram that passes one router, and is dropped by the next.
    pub(crate) fn open_nat(&self, remote: SocketAddr) -> io::Result<()> {
        let remote = self.outward(remote);
        let hops = if remote.is_ipv4() {
            ControlMessage::Ipv4Ttl(&2)
        } else {
            ControlMessage::Ipv6HopLimit(&2)
        };
        self.send_with(remote, &[], &[hops])
    }

    /// The size of the receive buffer that the kernel has granted.
    pub fn buffer_bytes(&self) -> usize {
        socket2::SockRef::from(&self.socket).recv_buffer_size().unwrap_or_default()
    }

    pub fn port(&self) -> u16 {
        self.socket.local_addr().map_or(0, |address| address.port())
    }

    pub fn join_group(&self, group: IpAddr) -> io::Result<()> {
        match group {
            IpAddr::V4(group) => self.socket.join_multicast_v4(group, Ipv4Addr::UNSPECIFIED),
            IpAddr::V6(group) => self.socket.join_multicast_v6(&group, 0),
        }
    }

    fn outward(&self, remote: SocketAddr) -> SocketAddr {
        self.nat64.as_ref().map_or(remote, |it| it.borrow_mut().outward(remote))
    }

    fn send_with(
        &self,
        remote: SocketAddr,
        bytes: &[u8],
        options: &[ControlMessage],
    ) -> io::Result<()> {
        let remote = SockaddrStorage::from(match remote {
            SocketAddr::V4(v4) if self.ipv6 => (v4.ip().to_ipv6_mapped(), v4.port()).into(),
            remote => remote,
        });
        sendmsg(
            self.socket.as_raw_fd(),
            &[IoSlice::new(bytes)],
            options,
            MsgFlags::empty(),
            Some(&remote),
        )?;
        Ok(())
    }

    fn open(address: SocketAddr, interface: Option<&str>) -> io::Result<Self> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        } else {
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        }
        // qemu has no such timestamps. A datagram then counts as arriving when we read it.
        _ = setsockopt(&socket, sockopt::ReceiveTimestampns, &true);
        socket.set_recv_buffer_size(BUFFER_BYTES)?;
        socket.set_send_buffer_size(BUFFER_BYTES)?;
        socket.set_reuse_address(address.ip().is_multicast())?;
        socket.set_nonblocking(true)?;
        if let Some(name) = interface {
            setsockopt(&socket, sockopt::BindToDevice, &name.into())?;
        }
        socket.bind(&address.into())?;
        Ok(Self {
            socket: UdpSocket::from_std(socket.into())?,
            ipv6: address.is_ipv6(),
            nat64: interface.filter(|_| address.is_ipv6()).map(|name| Nat64::new(name).into()),
            buffer: vec![0; 1 << 16],
            control: nix::cmsg_space!(in6_pktinfo, TimeSpec),
            last_arrival: Time::LONG_AGO,
        })
    }
}

/// Converts to the standard library's type. An IPv4-mapped IPv6 address becomes a plain IPv4
/// address.
fn standard_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let Some(v6) = address.as_sockaddr_in6() else {
        return address.as_sockaddr_in().map(|v4| (*v4).into());
    };
    Some(v6.ip().to_ipv4_mapped().map_or((*v6).into(), |v4| (v4, v6.port()).into()))
}

/// How long ago the kernel received a datagram. The kernel's timestamps use the wall clock.
fn age_of(stamp: TimeSpec) -> Span {
    (SystemTime::UNIX_EPOCH + Duration::from(stamp)).elapsed().unwrap_or_default().into()
}
