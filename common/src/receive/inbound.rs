//! One incoming RTP stream: its sequence numbers, its clock, and the counts for its reports.

use std::collections::VecDeque;

use super::clock::{SenderClock, StreamClock};
use crate::rtcp::{Reception, SHORT_NTP_CLOCK, SenderReport};
use crate::rtp::Packet;
use crate::units::{Span, Time};
use crate::window::RecentMax;
use crate::wrap::unwrap16;

/// The bounds on how long to wait for a packet that may only be reordered. The wait is the minimum
/// plus 1.5 times the longest recent reordering delay.
const MIN_PATIENCE: Span = Span::ms(8);
const MAX_PATIENCE: Span = Span::ms(200);
const REORDERING_MEMORY: Span = Span::secs(20);
const REMEMBERED_GAPS: usize = 64;

pub struct Inbound {
    pub ssrc: u32,
    pub clock: StreamClock,
    pub last_packet: Time,
    rate: u32,
    /// The first and the highest sequence number.
    range: Option<(i64, i64)>,
    received: i64,
    /// The numbers of packets expected and received, as of the last receiver report.
    reported: (i64, i64),
    last_transit: Option<i32>,
    jitter: f64,
    last_report: Option<(u32, Time)>,
    /// The sequence number and arrival time of each recent packet that came right after a gap.
    gaps: VecDeque<(i64, Time)>,
    reordering: RecentMax,
}

impl Inbound {
    pub fn new(ssrc: u32, rate: u32) -> Self {
        Self {
            ssrc,
            clock: StreamClock::new(rate),
            last_packet: Time::LONG_AGO,
            rate,
            range: None,
            received: 0,
            reported: (0, 0),
            last_transit: None,
            jitter: 0.0,
            last_report: None,
            gaps: VecDeque::new(),
            reordering: RecentMax::new(REORDERING_MEMORY),
        }
    }

    /// Unwraps a sequence number.
    pub fn number(&mut self, sequence: u16) -> i64 {
        let (_, highest) = *self.range.get_or_insert((sequence.into(), i64::from(sequence) - 1));
        unwrap16(sequence, highest)
    }

    /// How far a sequence number is ahead of the highest so far.
    pub fn lead(&self, sequence: u16) -> i64 {
        self.range.map_or(1, |(_, highest)| unwrap16(sequence, highest) - highest)
    }

    /// Counts a packet that arrived directly, not by retransmission or FEC. Returns its unwrapped
    /// sequence number.
    pub fn count(&mut self, now: Time, packet: &Packet) -> i64 {
        let (number, lead) = (self.number(packet.sequence), self.lead(packet.sequence));
        self.count_unplayed(packet.sequence);
        self.last_packet = now;
        if lead > 1 {
            self.gaps.truncate(REMEMBERED_GAPS - 1);
            self.gaps.push_front((number, now));
        }
        let overtaken =
            (lead < 0).then(|| self.gaps.iter().rev().find(|(end, _)| *end > number)).flatten();
        self.reordering.push(now, overtaken.map_or(Span::ZERO, |(_, since)| now - *since));
        // Interarrival jitter (RFC 3550 appendix A.8).
        let transit =
            ((now - Time::ZERO).ticks(self.rate) as u32).wrapping_sub(packet.timestamp) as i32;
        let change = transit.wrapping_sub(self.last_transit.replace(transit).unwrap_or(transit));
        self.jitter += (f64::from(change).abs() - self.jitter) / 16.0;
        number
    }

    /// Counts a packet in the receiver reports' loss statistics only.
    pub fn count_unplayed(&mut self, sequence: u16) {
        let number = self.number(sequence);
        self.range = self.range.map(|(first, highest)| (first.min(number), highest.max(number)));
        self.received += 1;
    }

    /// Applies a sender report, and returns whether it made the stream's capture times jump.
    pub fn on_report(
        &mut self,
        now: Time,
        report: &SenderReport,
        sender: &mut SenderClock,
    ) -> bool {
        self.last_report = Some((report.ntp.short(), now));
        self.clock.on_report(now, report, sender)
    }

    pub fn reordering_patience(&self) -> Span {
        (MIN_PATIENCE + self.reordering.get().unwrap_or_default() * 1.5).min(MAX_PATIENCE)
    }

    /// Packets expected and lost since the start.
    pub fn counts(&self) -> (i64, i64) {
        let expected = self.range.map_or(0, |(first, highest)| highest - first + 1);
        (expected, expected - self.received)
    }

    /// Builds the stream's receiver report block (RFC 3550 appendix A.3).
    pub fn report(&mut self, now: Time) -> Option<Reception> {
        let ((_, highest), (expected, lost)) = (self.range?, self.counts());
        let (expected_before, received_before) =
            std::mem::replace(&mut self.reported, (expected, self.received));
        let newly_expected = expected - expected_before;
        let newly_lost = newly_expected - (self.received - received_before);
        Some(Reception {
            ssrc: self.ssrc,
            fraction_lost: (newly_lost * 256 / newly_expected.max(1)).clamp(0, 255) as u8,
            // The count wraps instead of saturating, so that the difference between two reports
            // stays correct in a stream that runs for months.
            cumulative_lost: lost as u32,
            highest_sequence: highest as u32,
            jitter: self.jitter as u32,
            last_report: self.last_report.map_or(0, |(ntp, _)| ntp),
            delay_since_report: self
                .last_report
                .map_or(0, |(_, came)| (now - came).ticks(SHORT_NTP_CLOCK) as u32),
        })
    }
}
