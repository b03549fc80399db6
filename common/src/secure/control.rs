//! The control messages that keep a connection alive, move it, change its key and close it.

use std::fmt;

use super::handshake::HelloId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseReason {
    Stopped,
    Full,
    KeyRemoved,
    Silent,
    Restarted,
    /// The session keys were not renewed in time.
    Expired,
}

/// A control message. It is sealed like RTP and RTCP, and differs from them in having a first byte
/// below 0x80.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Control {
    Ping,
    Challenge(u64),
    Response(u64),
    /// The listener has dropped this connection's key, and asks for a handshake with another.
    ChangeKey,
    Close(CloseReason),
    /// Announces that the hello with this ID comes from this connection's dialler, although it is
    /// made with another key.
    Handover(HelloId),
}

impl Control {
    /// Returns `None` for RTP and RTCP. An unknown message from a later version is read as a ping.
    pub fn parse(packet: &[u8]) -> Option<Self> {
        Some(match (packet, packet.get(1..).and_then(<[u8]>::first_chunk).copied()) {
            ([0x80..=0xff, ..], _) => return None,
            ([1, ..], Some(nonce)) => Self::Challenge(u64::from_be_bytes(nonce)),
            ([2, ..], Some(nonce)) => Self::Response(u64::from_be_bytes(nonce)),
            ([3, ..], _) => Self::ChangeKey,
            ([4, 1, ..], _) => Self::Close(CloseReason::Full),
            ([4, 2, ..], _) => Self::Close(CloseReason::KeyRemoved),
            ([4, 3, ..], _) => Self::Close(CloseReason::Expired),
            ([4, ..], _) => Self::Close(CloseReason::Stopped),
            ([5, ..], Some(hello)) => Self::Handover(hello),
            _ => Self::Ping,
        })
    }

    pub fn to_bytes(self) -> Vec<u8> {
        match self {
            Self::Ping => vec![0],
            Self::Challenge(nonce) => [&[1][..], &nonce.to_be_bytes()].concat(),
            Self::Response(nonce) => [&[2][..], &nonce.to_be_bytes()].concat(),
            Self::ChangeKey => vec![3],
            Self::Close(CloseReason::Full) => vec![4, 1],
            Self::Close(CloseReason::KeyRemoved) => vec![4, 2],
            Self::Close(CloseReason::Expired) => vec![4, 3],
            Self::Close(_) => vec![4, 0],
            Self::Handover(hello) => [&[5][..], &hello].concat(),
        }
    }
}

impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stopped => "it stopped",
            Self::Full => "there is no room, and every key gets a fair share of --max-viewers",
            Self::KeyRemoved => {
                "the key was removed from a key file; both ends need a key in common"
            }
            Self::Silent => "it fell silent",
            Self::Restarted => "it started again",
            Self::Expired => "the session keys were not renewed in time",
        })
    }
}
