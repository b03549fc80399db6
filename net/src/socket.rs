//! A dual-stack UDP socket that reports the local address at which each datagram arrived, so that
//! replies can be sent from that address.

use std::cell::RefCell;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::ControlMessage::{self, Ipv4Tos, Ipv4Ttl, Ipv6HopLimit, Ipv6TClass};
use nix::sys::socket::{MsgFlags, SockaddrStorage, sendmsg, setsockopt, sockopt};
use nowcam_common::secure::DSCP;
use nowcam_common::transport::Path;
use nowcam_common::units::{Span, Time};
use nowcam_host::Clock;
use quinn_udp::{RecvMeta, UdpSocketState};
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
    /// It reads the control messages of what arrives.
    udp: UdpSocketState,
    ipv6: bool,
    /// Only a socket that is bound to an interface has this.
    nat64: Option<RefCell<Nat64>>,
    buffer: Vec<u8>,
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
        let (mut buffers, mut metadata) =
            ([IoSliceMut::new(&mut self.buffer)], [RecvMeta::default()]);
        let read = || self.udp.recv((&self.socket).into(), &mut buffers, &mut metadata);
        self.socket.try_io(Interest::READABLE, read).ok()?;
        let [RecvMeta { addr: mut from, len: length, dst_ip, timestamp, .. }] = metadata;
        from.set_ip(from.ip().to_canonical());
        let mut path = Path::to(self.nat64.as_ref().map_or(from, |it| it.borrow().inward(from)));
        // No reply can come from a group's address.
        path.local = dst_ip.filter(|ip| !ip.to_canonical().is_multicast());
        let (now, age) = (Time::now(), timestamp.map_or(Span::ZERO, age_of));
        self.last_arrival = self.last_arrival.max(if age < MAX_WAIT { now - age } else { now });
        Some(Datagram {
            path,
            arrived: self.last_arrival,
            stamped: now - age,
            bytes: &self.buffer[..length],
        })
    }

    pub fn send(&self, path: Path, bytes: &[u8]) -> io::Result<()> {
        self.send_with(path, bytes, None)
    }

    /// Sends a datagram with our DSCP.
    pub(crate) fn send_marked(&self, path: Path, bytes: &[u8]) -> io::Result<()> {
        let (tos, class) = (DSCP << 2, i32::from(DSCP << 2));
        self.send_with(path, bytes, Some([Ipv4Tos(&tos), Ipv6TClass(&class)]))
    }

    /// Sends an empty datagram that passes one router, and is dropped by the next.
    pub(crate) fn open_nat(&self, remote: SocketAddr) -> io::Result<()> {
        self.send_with(Path::to(remote), &[], Some([Ipv4Ttl(&2), Ipv6HopLimit(&2)]))
    }

    /// `option` has a form for IPv4 and one for IPv6. `quinn-udp` can set neither of ours.
    fn send_with(
        &self,
        path: Path,
        bytes: &[u8],
        option: Option<[ControlMessage<'_>; 2]>,
    ) -> io::Result<()> {
        let remote = self.destination(path.remote);
        let option = option.map(|it| it[usize::from(remote.ip().to_canonical().is_ipv6())]);
        let (v4, v6);
        let source = match path.local {
            Some(IpAddr::V4(ip)) => {
                let [ipi_spec_dst, ipi_addr] =
                    [ip.to_bits().to_be(), 0].map(|s_addr| in_addr { s_addr });
                v4 = in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr };
                Some(ControlMessage::Ipv4PacketInfo(&v4))
            }
            Some(IpAddr::V6(ip)) => {
                v6 = in6_pktinfo { ipi6_ifindex: 0, ipi6_addr: in6_addr { s6_addr: ip.octets() } };
                Some(ControlMessage::Ipv6PacketInfo(&v6))
            }
            None => None,
        };
        let (options, to) =
            (Vec::from_iter(source.into_iter().chain(option)), SockaddrStorage::from(remote));
        sendmsg(
            self.socket.as_raw_fd(),
            &[IoSlice::new(bytes)],
            &options,
            MsgFlags::empty(),
            Some(&to),
        )?;
        Ok(())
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

    /// The address in the form that this socket sends to.
    fn destination(&self, remote: SocketAddr) -> SocketAddr {
        match self.nat64.as_ref().map_or(remote, |it| it.borrow_mut().outward(remote)) {
            SocketAddr::V4(v4) if self.ipv6 => (v4.ip().to_ipv6_mapped(), v4.port()).into(),
            remote => remote,
        }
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
        // We set our own options, and `quinn-udp` sets its on a spare socket. It forbids fragments
        // (`IP_PMTUDISC_PROBE`), but plain RTP and WebRTC search for no MTU, and need them on a narrow
        // tunnel. It also turns on `UDP_GRO`, which gives several datagrams one time of arrival.
        let spare = socket2::Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        Ok(Self {
            udp: UdpSocketState::new((&spare).into())?,
            socket: UdpSocket::from_std(socket.into())?,
            ipv6: address.is_ipv6(),
            nat64: interface.filter(|_| address.is_ipv6()).map(|name| Nat64::new(name).into()),
            buffer: vec![0; 1 << 16],
            last_arrival: Time::LONG_AGO,
        })
    }
}

/// How long ago the kernel received a datagram. The kernel's timestamps use the wall clock.
fn age_of(stamp: Duration) -> Span {
    (SystemTime::UNIX_EPOCH + stamp).elapsed().unwrap_or_default().into()
}
