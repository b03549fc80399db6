//! What the HTTP threads ask of the network's thread.

use nowcam_common::secure::{CloseReason, Guest};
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
    /// The reply says whether there was such a session.
    Leave { id: SessionId, reply: oneshot::Sender<bool> },
    /// A WHIP server has answered. When the session ends, `ended` is told whether it had connected.
    Publish {
        peer: Box<NegotiatedSession>,
        port: u16,
        interface: Option<String>,
        ended: oneshot::Sender<bool>,
    },
}
