//! Joins the reliable channels to the link: its packet numbers, its congestion window and the pacer.

use super::{DataLink, LOSS_MEMORY, OVERDRAFT};
use crate::data::ledger::Ledger;
use crate::data::message::{Channel, Message};
use crate::data::reliable::{Backlog, Lane, Offer, Taken};
use crate::transport::Purpose;
use crate::units::{Bitrate, Time};

#[derive(Clone, Copy, PartialEq)]
pub enum BulkWait {
    Window,
    Turn,
}

impl DataLink {
    /// The next whole message of a reliable channel that `offer` takes.
    pub fn take_reliable(
        &mut self,
        ledger: &mut Ledger,
        offer: impl FnMut(Offer<'_>) -> Taken,
    ) -> Option<Message> {
        self.reliable.take(ledger, offer)
    }

    /// What a reliable channel has yet to deliver on these links. It is `None` if there is no link,
    /// and a link is `None` if its peer is too old for reliable channels.
    pub fn backlog<'a>(
        now: Time,
        channel: &Channel,
        links: impl Iterator<Item = Option<&'a Self>>,
    ) -> Option<Backlog> {
        Backlog::of(now, channel, links.map(|it| Some(&it?.reliable)))
    }

    /// The connection is ending.
    pub fn close(&mut self, ledger: &mut Ledger) {
        self.reliable.close(ledger);
    }

    /// Whether a reliable channel has more to send than a trickle, now or when its rate allows.
    pub fn has_bulk(&self) -> bool {
        self.reliable.has_bulk()
    }

    /// Whether a packet of bulk data is to queue in the transport now. `budget` gives the rate for such
    /// data, and the room in its congestion window.
    pub fn queues_bulk(&mut self, now: Time, budget: impl FnOnce() -> (Bitrate, f64)) -> bool {
        if now < self.bulk_deadline() {
            return false;
        }
        let (rate, room) = budget();
        self.reliable.bulk_rate = rate;
        self.bulk_waits = Some(if room > 0.0 { BulkWait::Turn } else { BulkWait::Window });
        room > 0.0
    }

    /// The packet of bulk data whose turn has come. It is only made now, since the packets' numbers and
    /// times must be in the order of sending.
    pub fn bulk(&mut self, now: Time, ledger: &mut Ledger) -> Option<(Purpose, Vec<u8>)> {
        self.bulk_waits = None;
        (now >= self.bulk_deadline()).then(|| self.reliable_packet(now, Lane::Bulk, ledger))?
    }

    pub(super) fn reliable_packet(
        &mut self,
        now: Time,
        lane: Lane,
        ledger: &mut Ledger,
    ) -> Option<(Purpose, Vec<u8>)> {
        let header = self.header(now, true);
        let link = (self.max_packet, now - self.last_loss < LOSS_MEMORY);
        let packet = self.reliable.packet((now, lane), (self.last_number, header), link, ledger)?;
        Some((Purpose::Acked(self.last_number), packet))
    }

    /// A reliable channel leaves half of the overdraft to commands.
    pub(super) fn quick_deadline(&self) -> Time {
        let may_send = self.is_acknowledged && self.room + OVERDRAFT / 2.0 > 0.0;
        if may_send { self.reliable.due(Lane::Quick) } else { Time::NEVER }
    }

    pub(super) fn bulk_deadline(&self) -> Time {
        let may_send = self.is_acknowledged && self.bulk_waits.is_none();
        if may_send { self.reliable.due(Lane::Bulk) } else { Time::NEVER }
    }
}
