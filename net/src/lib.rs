//! The sockets under the protocol: the sealed link on one or several interfaces, or plain RTP for other programs.
//!
//! This crate is internal, and changes without notice.

mod address;
mod interfaces;
pub mod key_file;
mod key_watcher;
mod names;
mod nat64;
mod pcap;
mod plain;
mod ports;
mod sealed;
mod socket;
mod tcp;
mod token_file;
mod udp_table;

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use nowcam_common::data::is_data;
use nowcam_common::rtcp;
use nowcam_common::secure::{CloseReason, Identity, PeerId};
use nowcam_common::transport::{Heard, MediaKind, Outgoing};
use nowcam_common::units::Time;
use nowcam_host::LogFile;

pub use address::{DEFAULT_PORT, HostPort, ListenAddress, addresses_of, own_addresses};
pub use interfaces::Via;
pub use plain::PlainLink;
pub use ports::{DataPorts, Hold};
pub use sealed::{LinkMode, LinkSettings, NamedPath, SealedLink};
pub use socket::Socket;
pub use tcp::connect_tcp;
pub use token_file::read_relay_token;

pub enum Event {
    Connected(PeerId, Identity),
    Packet(Incoming),
    /// What a WebRTC peer has reported, and when that arrived.
    Feedback(PeerId, Time, rtcp::Message),
    Heard(PeerId, Heard),
    /// The peer has another address, another key or other paths.
    Changed(PeerId, Identity),
    Closed(PeerId, Identity, CloseReason),
}

pub struct Incoming {
    pub peer: PeerId,
    /// `None` where the streams share a port.
    pub media_kind: Option<MediaKind>,
    pub arrived: Time,
    pub bytes: Vec<u8>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("UDP port {} is in use; stop the program that has it, or choose another port", .0.port())]
    PortInUse(SocketAddr),
    #[error("no permission to listen on {0}; choose a port from 1024 up")]
    PortForbidden(SocketAddr),
    #[error("this host has no address {}; give one of its own, or only a port", .0.ip())]
    NotOurAddress(SocketAddr),
    #[error("cannot open UDP port {0}: {1}")]
    Bind(SocketAddr, io::Error),
    #[error(
        "--via needs Linux 5.7 or later. On this kernel, allow it with: sudo setcap cap_net_raw+ep PROGRAM"
    )]
    InterfaceForbidden,
    #[error("cannot use the token file {}: {why}. Make one with: head -c 24 /dev/urandom | base64 > FILE", .0.display(), why = .1)]
    Token(PathBuf, String),
    #[error("unknown host {0}; check the spelling, or give its IP address")]
    UnknownHost(String),
    #[error(transparent)]
    Keys(#[from] key_file::Error),
    #[error(transparent)]
    Dump(#[from] nowcam_host::LogFileError),
}

pub struct Link {
    kind: Kind,
    dump: Option<LogFile>,
}

enum Kind {
    Sealed(Box<SealedLink>),
    Plain(PlainLink),
}

impl From<SealedLink> for Link {
    fn from(link: SealedLink) -> Self {
        Self { kind: Kind::Sealed(Box::new(link)), dump: None }
    }
}

impl From<PlainLink> for Link {
    fn from(link: PlainLink) -> Self {
        Self { kind: Kind::Plain(link), dump: None }
    }
}

impl Link {
    /// Copies the RTP and RTCP of both directions, unsealed, to a capture file. The data channels'
    /// packets are left out, since Wireshark would take the whole stream for QUIC.
    pub fn dump_to(mut self, path: Option<&Path>) -> Result<Self, Error> {
        self.dump = path.map(LogFile::create).transpose()?;
        if let Some(dump) = &self.dump {
            dump.write(pcap::file_header());
        }
        Ok(self)
    }

    /// Waits until [`Self::poll`] may have something. Safe to cancel.
    pub async fn ready(&mut self) {
        match &mut self.kind {
            Kind::Sealed(link) => link.ready().await,
            Kind::Plain(link) => link.ready().await,
        }
    }

    /// Returns the next event. It gives `None` after a bounded amount of work, however much is
    /// waiting, so that a flood cannot starve the caller's other duties.
    pub fn poll(&mut self) -> Option<Event> {
        let event = match &mut self.kind {
            Kind::Sealed(link) => link.poll(),
            Kind::Plain(link) => link.poll(),
        }?;
        if let (Event::Packet(packet), Some(dump)) = (&event, &self.dump)
            && !is_data(&packet.bytes)
        {
            dump.write(pcap::record(packet.peer, true, packet.arrived, &packet.bytes));
        }
        Some(event)
    }

    /// Never waits. A packet that the host cannot send now is lost, as it might be on the way.
    pub fn send(&mut self, now: Time, peer: PeerId, Outgoing { kind, path, bytes, .. }: &Outgoing) {
        match &mut self.kind {
            Kind::Sealed(link) => link.send(now, peer, *path, bytes),
            Kind::Plain(link) => link.send(*kind, bytes),
        }
        if let Some(dump) = self.dump.as_ref().filter(|_| !is_data(bytes)) {
            dump.write(pcap::record(peer, false, now, bytes));
        }
    }

    /// The open paths to a peer. Plain RTP and WebRTC have none.
    pub fn paths(&mut self, now: Time, peer: PeerId) -> Vec<NamedPath> {
        self.sealed().map(|link| link.paths(now, peer)).unwrap_or_default()
    }

    /// `None` for plain RTP.
    pub fn sealed(&mut self) -> Option<&mut SealedLink> {
        match &mut self.kind {
            Kind::Sealed(link) => Some(link),
            Kind::Plain(_) => None,
        }
    }

    /// How many datagrams were junk, forged or replayed.
    pub fn rejected(&self) -> u64 {
        match &self.kind {
            Kind::Sealed(link) => link.rejected(),
            Kind::Plain(_) => 0,
        }
    }

    /// Tells the peers that this end is stopping.
    pub fn close(self) {
        if let Kind::Sealed(link) = self.kind {
            link.close();
        }
    }
}
