//! What the protocol needs to know about UDP and its ports.

use std::net::{IpAddr, SocketAddr};

use crate::codec::H264Profile;
use crate::units::Span;

/// The default maximum datagram size in bytes. It fits every common path, including tunnels and
/// IPv6 (RFC 9000 section 14).
pub const DEFAULT_MTU: u16 = 1200;

/// The size of the IPv4 and UDP headers of each datagram.
pub const IP_UDP_BYTES: usize = 28;

/// Which stream a packet belongs to. Plain RTP gives each its own ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MediaKind {
    Video,
    Audio,
}

/// Where a stream is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    pub address: IpAddr,
    pub rtp: u16,
    pub rtcp: u16,
}

impl Ports {
    /// The ports of one stream, given video's RTP address `base`. Audio is two ports above video,
    /// and each stream's RTCP is one port above its RTP.
    pub fn above(base: SocketAddr, kind: MediaKind) -> Self {
        let rtp = base.port().saturating_add(if kind == MediaKind::Audio { 2 } else { 0 });
        Self { address: base.ip(), rtp, rtcp: rtp.saturating_add(1) }
    }
}

/// What a WebRTC peer has agreed to. It is a browser, another WHEP player or a WHIP server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WebRtc {
    /// It reports each packet's arrival, by transport-wide congestion control (TWCC).
    pub has_feedback: bool,
    pub profile: H264Profile,
    /// It takes only one whole NAL unit in each packet: packetization mode 0 (RFC 6184 section 6.2).
    pub single_nal_units: bool,
    /// It hands the stream on to viewers who join at any time.
    pub is_server: bool,
    /// It is our own page, and new enough for the data modes `all` and `reliable`.
    pub has_data_modes: bool,
    /// How many video tracks it takes.
    pub videos: usize,
}

/// One way to a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    /// The peer's address, or the relay's.
    pub remote: SocketAddr,
    /// The local address that the peer sends to. With `None`, the system chooses.
    pub local: Option<IpAddr>,
    /// Which of our interfaces it uses, counted in the order of `--via`.
    pub via: u8,
    /// The peer's number at the relay, if the path goes through one.
    pub relayed: Option<u32>,
}

/// Numbers the paths of one connection. The first is 0, and no number is used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PathId(pub u32);

/// A path that the peer has proved to receive on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OpenPath {
    pub id: PathId,
    /// It carries the stream only when the others fail.
    pub standby: bool,
}

/// Something has come by one of a bonded connection's paths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heard {
    pub path: PathId,
    /// What its beats have measured.
    pub rtt: Option<Span>,
    /// It was RTP, so the peer has chosen this path for its stream.
    pub is_stream: bool,
}

/// A packet to send.
#[derive(Clone, Debug)]
pub struct Outgoing {
    pub kind: MediaKind,
    /// Which video the packet is of, or reports on.
    pub track: usize,
    /// `None` unless the connection is bonded.
    pub path: Option<PathId>,
    pub bytes: Vec<u8>,
}

impl Path {
    /// The direct path to an address.
    pub fn to(remote: SocketAddr) -> Self {
        Self { remote, local: None, via: 0, relayed: None }
    }

    /// Whether a datagram that came by `arrival` came by this path.
    pub fn carried(self, arrival: Self) -> bool {
        self == Self { local: self.local.and(arrival.local), ..arrival }
    }
}

impl From<(MediaKind, Vec<u8>)> for Outgoing {
    fn from((kind, bytes): (MediaKind, Vec<u8>)) -> Self {
        Self { kind, track: 0, path: None, bytes }
    }
}
