//! The control messages that keep a connection alive, move it, change its key and close it.

use std::fmt;
use std::net::SocketAddr;

use super::handshake::HelloId;
use super::introduction::{Answer, Introduction};
use crate::relay::wire::{Reader, address_bytes};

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
#[derive(Clone, Debug, PartialEq, Eq)]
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
    Beat(Beat),
    /// The addresses at which this end may be reached directly, each with the number of its interface.
    Addresses(Vec<(u8, SocketAddr)>),
    /// Only a listener's has an answer that means anything.
    Introduction(Answer, Introduction),
    /// The length of the longest packet that was sent on this path since the last check.
    MtuCheck(u16),
    /// That length again, and that of the longest packet that came.
    MtuAnswer(u16, u16),
    /// It is sent with our DSCP, to learn whether the path lets that through.
    MarkCheck,
    MarkAnswer,
}

/// The heartbeat of one path of several. It opens the path, keeps it open and measures its round trip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Beat {
    /// The path is metered at this end.
    pub backup: bool,
    /// This end has yet to see its nonce come back, and wants an answer at once.
    pub asks: bool,
    /// The number of this end's interface.
    pub via: u8,
    pub nonce: u64,
    /// The last nonce that came on this path, and the milliseconds since then.
    pub echo: (u64, u16),
}

pub(super) const MAX_ADDRESSES: usize = 8;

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
            ([6, body @ ..], _) => Beat::parse(Reader(body)).map_or(Self::Ping, Self::Beat),
            ([7, body @ ..], _) => {
                let mut body = Reader(body);
                let addresses = std::iter::from_fn(|| Some((body.byte()?, body.address()?)));
                Self::Addresses(addresses.take(MAX_ADDRESSES).collect())
            }
            ([8, answer, body @ ..], _) => {
                let answer = [Answer::Welcome, Answer::Wait].get(usize::from(*answer)).copied();
                let introduce = |it| Self::Introduction(answer.unwrap_or(Answer::No), it);
                Introduction::parse(Reader(body)).map_or(Self::Ping, introduce)
            }
            (&[9, a, b, ..], _) => Self::MtuCheck(u16::from_be_bytes([a, b])),
            (&[10, a, b, c, d, ..], _) => {
                Self::MtuAnswer(u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]))
            }
            ([11, ..], _) => Self::MarkCheck,
            ([12, ..], _) => Self::MarkAnswer,
            _ => Self::Ping,
        })
    }

    pub fn into_bytes(self) -> Vec<u8> {
        match self {
            Self::Ping => vec![0],
            Self::Challenge(nonce) => [&[1][..], &nonce.to_be_bytes()].concat(),
            Self::Response(nonce) => [&[2][..], &nonce.to_be_bytes()].concat(),
            Self::ChangeKey => vec![3],
            Self::MarkCheck => vec![11],
            Self::MarkAnswer => vec![12],
            Self::Close(CloseReason::Full) => vec![4, 1],
            Self::Close(CloseReason::KeyRemoved) => vec![4, 2],
            Self::Close(CloseReason::Expired) => vec![4, 3],
            Self::Close(_) => vec![4, 0],
            Self::Handover(hello) => [&[5][..], &hello].concat(),
            Self::Beat(Beat { backup, asks, via, nonce, echo }) => {
                let head = [6, u8::from(backup) | u8::from(asks) << 1, via];
                [&head[..], &nonce.to_be_bytes(), &echo.0.to_be_bytes(), &echo.1.to_be_bytes()]
                    .concat()
            }
            Self::Addresses(all) => {
                let entries = all
                    .into_iter()
                    .flat_map(|(via, address)| [via].into_iter().chain(address_bytes(address)));
                [7].into_iter().chain(entries).collect()
            }
            Self::Introduction(answer, it) => [vec![8, answer as u8], it.to_bytes()].concat(),
            Self::MtuCheck(sent) => [&[9][..], &sent.to_be_bytes()].concat(),
            Self::MtuAnswer(sent, came) => {
                [&[10][..], &sent.to_be_bytes(), &came.to_be_bytes()].concat()
            }
        }
    }
}

impl Beat {
    fn parse(mut body: Reader<'_>) -> Option<Self> {
        let ([flags, via], nonce) = (body.array()?, u64::from_be_bytes(body.array()?));
        let echo = (u64::from_be_bytes(body.array()?), u16::from_be_bytes(body.array()?));
        Some(Self { backup: flags & 1 != 0, asks: flags & 2 != 0, via, nonce, echo })
    }
}

impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stopped => "it stopped",
            Self::Full => "there is no room; keys with +drive come first, and then every key gets a fair share of --max-viewers",
            Self::KeyRemoved => {
                "the key was removed from a key file; both ends need a key in common"
            }
            Self::Silent => "it fell silent",
            Self::Restarted => "it started again",
            Self::Expired => "the session keys were not renewed in time",
        })
    }
}
