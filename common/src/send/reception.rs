//! Reads loss and round-trip time out of receiver reports.

use super::reporters::Reporters;
use crate::rtcp::{Ntp, Reception, SHORT_NTP_CLOCK};
use crate::units::Span;

/// A longer RTT sample comes from a faulty report, and is ignored.
const MAX_RTT: Span = Span::secs(30);

#[derive(Default)]
pub struct ReceptionLog {
    /// For each receiver, the highest sequence number and the cumulative loss in its last report.
    last: Reporters<(u32, u32)>,
    pub packets: u64,
    pub lost: u64,
    /// Packets resent on a NACK since the last report.
    pub resent: u32,
}

impl ReceptionLog {
    /// The reports will be on another stream from now on.
    pub fn forget_counts(&mut self) {
        self.last = Reporters::default();
    }

    /// Reads a report block from the receiver with SSRC `from`. Returns a round trip if it gives one, and
    /// the packets that were lost since the last unless the report was overtaken.
    pub fn read(&mut self, ntp: Ntp, from: u32, block: &Reception) -> (Option<Span>, Option<u32>) {
        // The RTT is the arrival time minus LSR minus DLSR (RFC 3550 section 6.4.1).
        let ticks =
            ntp.short().wrapping_sub(block.last_report).wrapping_sub(block.delay_since_report);
        let rtt = Span::from_ticks((ticks as i32).into(), SHORT_NTP_CLOCK);
        let rtt = (block.last_report != 0 && rtt.abs() < MAX_RTT).then_some(rtt);
        let (highest, lost) =
            self.last.get(from).unwrap_or((block.highest_sequence, block.cumulative_lost));
        let packets = block.highest_sequence.wrapping_sub(highest) as i32;
        // A highest sequence number slightly behind the last one means a reordered report. One that
        // is far behind means that the receiver has restarted.
        if (-1000..0).contains(&packets) {
            return (rtt, None);
        }
        self.last.set(from, (block.highest_sequence, block.cumulative_lost));
        // The cumulative loss is a signed 24-bit number, and duplicates lower it.
        let lost = ((block.cumulative_lost.wrapping_sub(lost) << 8) as i32 >> 8)
            .clamp(0, packets.max(0)) as u32;
        // A packet that is resent on the original SSRC counts as received, which hides its loss
        // from the report. So count at least as many losses as retransmissions.
        let lost = lost.max(std::mem::take(&mut self.resent));
        self.packets += packets.max(0) as u64;
        self.lost += u64::from(lost);
        (rtt, Some(lost))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_receivers_counts_are_not_mixed_up() {
        let mut log = ReceptionLog::default();
        let lost = [(1, 100, 0), (2, 150, 40), (1, 200, 0), (2, 250, 43)].map(
            |(from, highest_sequence, cumulative_lost)| {
                let block = Reception { highest_sequence, cumulative_lost, ..Reception::default() };
                log.read(Ntp::default(), from, &block).1.unwrap()
            },
        );
        assert_eq!(lost, [0, 0, 0, 3]);
    }
}
