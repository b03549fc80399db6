//! Remembers the packets that were sent, and learns each one's `PacketStatus` from the peer's feedback.
//! A packet is "settled" once it has a status. The rest are the bytes in flight, which the congestion
//! window limits.

use std::collections::VecDeque;

use crate::rtcp::{Arrivals, StreamArrivals};
use crate::units::{Span, Time};
use crate::window::RecentMax;
use crate::wrap::unwrap16;

/// A settled packet is kept until this long after it was sent, in case it was counted as lost and
/// arrives after all.
const KEPT: Span = Span::secs(1);
/// The maximum number of packets that are remembered. It keeps 16-bit sequence numbers unambiguous.
const MAX_PACKETS: usize = 16_384;
/// How long a measured reordering delay is remembered. `MAX_REORDERING` is the maximum wait for a
/// reordered packet before it counts as lost.
const REORDERING_MEMORY: Span = Span::secs(10);
const MAX_REORDERING: Span = Span::ms(60);

/// The connection numbers its tracks as it likes.
pub type TrackId = u8;

/// Says whose a packet is, when its outcome comes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub track: TrackId,
    pub purpose: Purpose,
}

impl Purpose {
    pub fn of(self, track: TrackId) -> Label {
        Label { track, purpose: self }
    }
}

/// Why a packet was sent. The numbers are the track's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A packet that stands alone, and whose arrival is reported.
    Urgent,
    /// The same, but it is acknowledged.
    Acked(i64),
    /// A packet that gets no feedback.
    Control,
    /// One of a batch, which is of use only when whole. It is copied to another path if it is overdue.
    Batched(i64),
    /// FEC for the block that starts at this packet.
    Parity(i64),
    Resend(i64),
    /// A second copy of a packet, sent before the first is known to be lost.
    Copy(i64),
    Probe,
}

/// The two kinds of feedback on the wire. Each covers packets of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feedback {
    /// Each packet's time of arrival (RFC 8888).
    Arrivals,
    /// Which packets have come, and when the newest did.
    Acks,
}

/// A packet that has left.
#[derive(Clone, Copy, Debug)]
pub struct Sent {
    pub label: Label,
    /// On the wire.
    pub bytes: usize,
    /// The feedback that covers it, and the stream and sequence number by which that knows it.
    pub tracking: Option<(Feedback, u32, u16)>,
    /// Its place in its batch.
    pub index: u16,
}

/// Feedback of either kind. A packet that has come at an unknown time has [`Arrivals::MAX_AGO`].
#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    pub feedback: Feedback,
    /// On the peer's clock.
    pub written: Time,
    pub streams: Vec<StreamArrivals>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PacketStatus {
    /// The packet arrived at this time on the receiver's clock.
    Arrived(Time),
    /// It had arrived by this time.
    Delivered(Time),
    Lost,
    /// It was given up as lost, and came after all.
    Found,
    /// The feedback about it was lost.
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub struct PacketOutcome {
    pub label: Label,
    pub feedback: Feedback,
    pub sent: Time,
    /// The packet's size on the wire.
    pub bytes: usize,
    pub status: PacketStatus,
}

impl PacketOutcome {
    pub fn has_come(&self) -> bool {
        matches!(self.status, PacketStatus::Arrived(_) | PacketStatus::Delivered(_))
    }
}

pub struct History {
    packets: VecDeque<Record>,
    /// The number of `packets[0]`, counting all packets ever sent.
    first: usize,
    /// Every packet before this number is settled.
    open: usize,
    newest_arrived: Option<(usize, Time)>,
    streams: Vec<Stream>,
    in_flight: usize,
    last_report: Time,
    reordering: RecentMax,
}

struct Record {
    label: Label,
    stream: usize,
    sequence: i64,
    sent: Time,
    bytes: usize,
    status: Option<PacketStatus>,
}

/// Finds an SSRC's packets by sequence number.
struct Stream {
    ssrc: u32,
    /// The sequence number after that of the newest packet.
    end: i64,
    /// Each packet's sequence number and its number here. Those that took another path are missing.
    numbers: VecDeque<(i64, usize)>,
}

impl History {
    pub fn new() -> Self {
        Self {
            packets: VecDeque::new(),
            first: 0,
            open: 0,
            newest_arrived: None,
            streams: Vec::new(),
            in_flight: 0,
            last_report: Time::LONG_AGO,
            reordering: RecentMax::new(REORDERING_MEMORY),
        }
    }

    /// Records a sent packet. Each SSRC's packets must be recorded in order.
    pub fn record(&mut self, now: Time, ssrc: u32, sequence: u16, label: Label, bytes: usize) {
        let index =
            self.streams.iter().position(|stream| stream.ssrc == ssrc).unwrap_or_else(|| {
                self.streams.push(Stream { ssrc, end: sequence.into(), numbers: VecDeque::new() });
                self.streams.len() - 1
            });
        let stream = &mut self.streams[index];
        let sequence = stream.end + i64::from(sequence.wrapping_sub(stream.end as u16));
        stream.end = sequence + 1;
        stream.numbers.push_back((sequence, self.first + self.packets.len()));
        let record = Record { label, stream: index, sequence, sent: now, bytes, status: None };
        self.packets.push_back(record);
        self.in_flight += bytes;
        if self.packets.len() > MAX_PACKETS {
            self.forget_oldest();
        }
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// The packets that were sent after the newest that is known to have arrived, each with its purpose, its
    /// time and its size.
    pub fn unanswered(&self) -> impl Iterator<Item = (Purpose, Time, usize)> {
        let from = self.newest_arrived.map_or(0, |(number, _)| number + 1).max(self.open);
        self.packets
            .range(from - self.first..)
            .filter(|it| it.status.is_none())
            .map(|it| (it.label.purpose, it.sent, it.bytes))
    }

    /// The purposes of the packets in flight.
    pub fn unsettled(&self) -> impl Iterator<Item = Purpose> {
        let open = self.packets.range(self.open - self.first..);
        open.filter(|it| it.status.is_none()).map(|it| it.label.purpose)
    }

    pub fn len(&self) -> usize {
        self.packets.len()
    }

    /// Applies a feedback report. Returns the newly known outcomes in the order of sending, and an
    /// RTT sample if the report gives one.
    pub fn learn(&mut self, now: Time, report: &Report) -> (Vec<PacketOutcome>, Option<Span>) {
        let written = report.written;
        let (mut settled, mut rtt) = (Vec::new(), None);
        let mut reported_from = vec![i64::MIN; self.streams.len()];
        for block in &report.streams {
            let Some(index) = self.streams.iter().position(|stream| stream.ssrc == block.ssrc)
            else {
                continue;
            };
            reported_from[index] = unwrap16(block.first_sequence, self.streams[index].end);
            for (sequence, ago) in (reported_from[index]..).zip(&block.ago) {
                let Some((number, ago)) = self.streams[index].number_of(sequence).zip(*ago) else {
                    continue;
                };
                let Record { sent, status, .. } = self.packets[number - self.first];
                let is_timed = ago < Arrivals::MAX_AGO;
                let ago = if is_timed { ago } else { Span::ZERO };
                let status = match status {
                    None if is_timed => PacketStatus::Arrived(written - ago),
                    None => PacketStatus::Delivered(written),
                    Some(PacketStatus::Lost) => PacketStatus::Found,
                    Some(_) => continue,
                };
                match self.newest_arrived {
                    Some((newest, arrived)) if newest > number => {
                        let overtaken = written - ago - arrived;
                        self.reordering
                            .push(now, (overtaken * 1.25).clamp(Span::ZERO, MAX_REORDERING));
                    }
                    _ => {
                        self.newest_arrived = Some((number, written - ago));
                        rtt = is_timed.then_some((now - sent - ago).max(Span::ZERO));
                    }
                }
                settled.push(self.settle(number, status));
            }
        }
        // A report that was overtaken by a later one proves no loss.
        if written >= self.last_report {
            self.last_report = written;
            self.find_losses(now, written, &reported_from, &mut settled);
        }
        settled.sort_unstable();
        let outcomes = self.outcomes(settled, report.feedback);
        while self.first < self.open
            && self.packets.front().is_some_and(|oldest| now - oldest.sent > KEPT)
        {
            self.forget_oldest();
        }
        (outcomes, rtt)
    }

    /// Counts all that is in flight from before `time` as lost, when no feedback on it is to be expected.
    pub fn give_up(&mut self, time: Time, feedback: Feedback) -> Vec<PacketOutcome> {
        let end = self.first + self.packets.partition_point(|it| it.sent < time);
        let mut lost = Vec::from_iter(self.open..end);
        lost.retain(|number| self.packets[number - self.first].status.is_none());
        self.open = self.open.max(end);
        let lost = lost.into_iter().map(|it| self.settle(it, PacketStatus::Lost)).collect();
        self.outcomes(lost, feedback)
    }

    fn outcomes(&self, numbers: Vec<usize>, feedback: Feedback) -> Vec<PacketOutcome> {
        let outcome = |number: usize| {
            let Record { label, sent, bytes, status, .. } = self.packets[number - self.first];
            Some(PacketOutcome { label, feedback, sent, bytes, status: status? })
        };
        numbers.into_iter().filter_map(outcome).collect()
    }

    /// Declares a packet lost once a later packet, of any stream, has been at the receiver for
    /// longer than the recent reordering delay. So the loss of a frame's last packet is detected
    /// without a timer.
    fn find_losses(
        &mut self,
        now: Time,
        written: Time,
        reported_from: &[i64],
        settled: &mut Vec<usize>,
    ) {
        let patience = self.reordering.push(now, Span::ZERO);
        let has_waited = |packet: &Record| match packet.status {
            Some(PacketStatus::Arrived(arrived) | PacketStatus::Delivered(arrived)) => {
                written - arrived >= patience
            }
            status => status.is_some(),
        };
        let mut open = self.packets.range(self.open - self.first..);
        let Some(last) = open.rposition(has_waited) else { return };
        let end = self.open + last + 1;
        for number in std::mem::replace(&mut self.open, end)..end {
            if let Record { status: None, stream, sequence, .. } = self.packets[number - self.first]
            {
                let status = if sequence < reported_from[stream] {
                    PacketStatus::Unknown
                } else {
                    PacketStatus::Lost
                };
                settled.push(self.settle(number, status));
            }
        }
    }

    fn settle(&mut self, number: usize, status: PacketStatus) -> usize {
        let packet = &mut self.packets[number - self.first];
        if packet.status.replace(status).is_none() {
            self.in_flight -= packet.bytes;
        }
        number
    }

    fn forget_oldest(&mut self) {
        let Some(oldest) = self.packets.pop_front() else { return };
        if oldest.status.is_none() {
            self.in_flight -= oldest.bytes;
        }
        self.streams[oldest.stream].numbers.pop_front();
        self.first += 1;
        self.open = self.open.max(self.first);
    }
}

impl Stream {
    fn number_of(&self, sequence: i64) -> Option<usize> {
        let index = self.numbers.binary_search_by_key(&sequence, |it| it.0).ok()?;
        Some(self.numbers[index].1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fates(history: &mut History, blocks: &[(u32, u16, &[bool])]) -> Vec<&'static str> {
        let block = |&(ssrc, first_sequence, came): &(u32, u16, &[bool])| StreamArrivals {
            ssrc,
            first_sequence,
            ago: came.iter().map(|came| came.then_some(Span::ZERO)).collect(),
        };
        let report = Report {
            feedback: Feedback::Arrivals,
            written: Time::ZERO,
            streams: blocks.iter().map(block).collect(),
        };
        let name = |outcome: &PacketOutcome| match outcome.status {
            PacketStatus::Arrived(_) | PacketStatus::Delivered(_) => "arrived",
            PacketStatus::Lost => "lost",
            PacketStatus::Found => "found",
            PacketStatus::Unknown => "unknown",
        };
        history.learn(Time::ZERO, &report).0.iter().map(name).collect()
    }

    #[test]
    fn a_lost_tail_shows_when_another_stream_gets_through() {
        let mut history = History::new();
        for (ssrc, sequence) in [(1, 65_534), (1, 65_535), (1, 0), (2, 7), (1, 1)] {
            history.record(
                Time::ZERO,
                ssrc,
                sequence,
                Label { track: 0, purpose: Purpose::Probe },
                100,
            );
        }
        let first = fates(&mut history, &[(1, 65_535, &[true]), (2, 7, &[true])]);
        assert_eq!(first, ["unknown", "arrived", "lost", "arrived"]);
        assert_eq!(history.in_flight(), 100);
        assert_eq!(fates(&mut history, &[(1, 65_535, &[true, true, true])]), ["found", "arrived"]);
        assert_eq!(history.in_flight(), 0);
    }
}
