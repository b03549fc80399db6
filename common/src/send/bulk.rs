//! The part of the link that the reliable channels' bulk data gets: what the pictures leave.

use super::allocator::{self, Claim};
use super::{BULK, DATA_WINDOW_ALLOWANCE, MIN_DATA_RATE, OutgoingTracks, Payload, VideoSettings};
use crate::data::MAX_RATE;
use crate::transport::{Budget, MediaKind, Priority, Purpose};
use crate::units::{Bitrate, Time};

/// Where the link is too narrow for both, bulk data weighs as much as a lesser camera.
const WEIGHT: f64 = VideoSettings::FIRST_WEIGHT / 4.0;
/// It goes after every camera.
const PRIORITY: Priority = Priority::Spare(8);
/// With what the other tracks leave unused, it fills the budget up to this share.
const FILLED_SHARE: f64 = 0.95;
/// It leaves this share of the congestion window to the other messages.
const RESERVED_WINDOW: f64 = 0.25;
/// On a link that stalls, pictures wait behind the bulk data that went in before the stall. So its rate and its
/// window are cut by up to these shares. On the `lte` and `3g` traces, beside a stream that leaves much of the link
/// free, that takes the rise of the picture's 95th percentile from about 22 % to 9 %.
const BURSTY_CUTS: [f64; 2] = [0.3, 0.75];

impl OutgoingTracks {
    /// The rate that bulk data may have, and the bytes of it that still fit the congestion window.
    pub fn bulk_budget(&mut self, now: Time) -> (Bitrate, f64) {
        let Budget { rate, burst, min_rtt, burstiness, .. } = self.transport.budget(now);
        let window = burst.bytes_in(min_rtt.unwrap_or_default() + DATA_WINDOW_ALLOWANCE);
        let [rate_share, window_share] = BURSTY_CUTS.map(|it| 1.0 - it * burstiness);
        let room = window * (1.0 - RESERVED_WINDOW) * window_share
            - self.transport.unacknowledged_bytes() as f64;
        let mut others = self.claims(now);
        others.remove(others.len() - 2);
        // An encoder often takes less than it is given.
        let unused = (rate * FILLED_SHARE - self.rate_without_bulk.rate(now)).min(MAX_RATE);
        (allocator::share(rate, claim(), &others).max(unused) * rate_share, room)
    }

    /// Queues a stand-in for a packet of bulk data, which is made when its turn has come.
    pub fn queue_bulk(&mut self) {
        let mut parcel = Payload::Bytes(MediaKind::Video, Vec::new())
            .parcel(Purpose::Acked(0).of(BULK), PRIORITY);
        parcel.bytes = self.profile.packet_bytes();
        self.transport.push(parcel);
    }

    pub(super) fn bulk_claim(&self) -> Claim {
        if self.has_bulk { claim() } else { Claim::fixed(Bitrate::ZERO) }
    }
}

fn claim() -> Claim {
    Claim { weight: WEIGHT, floor: MIN_DATA_RATE, demand: MAX_RATE }
}
