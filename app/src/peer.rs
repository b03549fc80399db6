//! The other end of a connection, as events name it.

use std::net::SocketAddr;

use nowcam_common::secure::{Identity, PeerId};

/// The other end of a connection.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Peer {
    /// Counts the connections from 1. Messages name the peer by this number too.
    pub id: u64,
    /// Where its packets come from.
    pub address: SocketAddr,
    /// The name of its key in this end's key file.
    pub key: String,
    /// A sender's `--name`. `None` for a receiver, and for a sender that is too old to have one.
    pub name: Option<String>,
}

impl Peer {
    /// `None` for plain RTP, which has no connections.
    #[doc(hidden)]
    pub fn of(peer: PeerId, identity: &Identity) -> Option<Self> {
        let key = identity.key.as_deref()?.into();
        Some(Self {
            id: peer.0,
            address: identity.address,
            key,
            name: identity.name.as_deref().map(String::from),
        })
    }
}
