//! What the sender keeps for one viewer.

use super::sharing::Allowed;
use crate::secure::Identity;
use crate::send::session::{Encoded, Session};
use crate::units::{Span, Time};

pub struct Viewer {
    pub session: Session,
    pub identity: Identity,
    /// The time from capture to the end of encoding, for the last frame.
    pub encoding_delay: Span,
    pub(super) allowed: Allowed,
    /// It has moved to another encoder, whose predicted frames it cannot decode yet.
    awaits_key_frame: bool,
    last_captured: Time,
}

impl Viewer {
    pub(super) fn new(now: Time, session: Session, identity: Identity) -> Self {
        Self {
            session,
            identity,
            encoding_delay: Span::ZERO,
            allowed: Allowed::new(now),
            awaits_key_frame: false,
            last_captured: Time::LONG_AGO,
        }
    }

    /// It has moved to another encoder.
    pub(super) fn restart_video(&mut self) {
        self.awaits_key_frame = true;
        self.session.restart_video();
    }

    pub(super) fn send_frame(&mut self, now: Time, encoded: &Encoded) {
        let (captured, key) = (encoded.frame.captured, encoded.frame.key);
        if self.awaits_key_frame && !(key && captured > self.last_captured) {
            return;
        }
        (self.awaits_key_frame, self.last_captured) = (false, captured);
        self.encoding_delay = now - captured;
        self.allowed.on_frame(encoded.frame.data.len());
        self.session.send_frame(now, encoded);
    }
}
