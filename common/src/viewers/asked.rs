//! Bounds what one viewer's requests may hold.

use std::collections::VecDeque;

use crate::connection::Connection;
use crate::data::{Channel, Offer, Refusal, Taken};
use crate::request::{MAX_REQUEST_BYTES, Request};
use crate::units::Time;

/// A viewer's further requests wait on its channel while so many are open, or so many bytes of replies are on their way.
const MAX_OPEN: usize = 8;
const MAX_UNCONFIRMED: usize = 2000;

/// One viewer's requests that have no reply yet.
#[derive(Default)]
pub(super) struct Asked {
    pub waiting: VecDeque<Request>,
    /// The ids of those that were handed on, and whether each is for a snapshot.
    pub handed_on: Vec<(u32, bool)>,
    /// The bytes of its replies that it had not confirmed when they were last counted.
    pub unconfirmed: usize,
}

impl Asked {
    /// Call it before [`Self::offer`].
    pub fn follow(&mut self, now: Time, connection: &Connection) {
        if self.unconfirmed > 0 {
            self.unconfirmed = connection.unconfirmed(now, &Channel::of_requests());
        }
    }

    pub fn offer(&self, offer: Offer<'_>) -> Taken {
        if offer.bytes > MAX_REQUEST_BYTES {
            return Err(Refusal::TooLarge { most: MAX_REQUEST_BYTES as u32 });
        }
        Ok(self.waiting.len() + self.handed_on.len() < MAX_OPEN
            && self.unconfirmed < MAX_UNCONFIRMED)
    }
}
