//! What the HTTP threads ask of the network's thread.

use std::net::{SocketAddr, TcpStream, UdpSocket};

use nowcam_common::secure::{CloseReason, Guest, KeyName};
use tokio::sync::oneshot;

use crate::negotiation::NegotiatedSession;

/// The secret last part of a WHEP session's URL.
pub type SessionId = u128;

pub enum Request {
    /// A WHEP player wants a place. The reply says whether there is one, which it takes when it connects.
    Watch {
        id: SessionId,
        guest: Guest,
        peer: Box<NegotiatedSession>,
        reply: oneshot::Sender<Result<(), CloseReason>>,
    },
    /// The reply says whether there is such a session. It may be asked to end.
    Session { id: SessionId, ends: bool, reply: oneshot::Sender<bool> },
    /// A connection to the page's port that carries media, and where it comes from.
    Stream(TcpStream, SocketAddr),
    /// A WHIP server has answered. When the session ends, `ended` is told whether it had connected.
    Publish {
        peer: Box<NegotiatedSession>,
        robot: Option<KeyName>,
        /// It keeps the port of our candidates free.
        port: UdpSocket,
        interface: Option<String>,
        ended: oneshot::Sender<bool>,
    },
}
