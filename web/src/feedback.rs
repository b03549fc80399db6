//! Turns a WebRTC peer's RTCP into the messages that a connection takes from our own receiver.

use std::collections::VecDeque;
use std::time::Instant;

use nowcam_common::rtcp::{Arrivals, Message, Ntp, Reception, StreamArrivals};
use nowcam_common::units::{Bitrate, Span, Time};
use nowcam_common::wrap::unwrap16;
use str0m::rtp::rtcp::{Nack, ReceptionReport, Rtcp, Twcc};

/// How many sent packets are remembered, which is seconds of the fastest stream.
const MAX_SENT: usize = 8192;
/// The most packets that one NACK message may ask for.
const MAX_NACKED: usize = 256;

#[derive(Default)]
pub struct FeedbackTranslator {
    /// The SSRC of the connection's video, and the one that it has on the wire.
    pub ssrcs: Option<(u32, u32)>,
    /// The transport-wide sequence number and the RTP sequence number of each video packet.
    sent: VecDeque<(i64, u16)>,
}

impl FeedbackTranslator {
    pub fn on_sent(&mut self, transport_sequence: u16, sequence: u16) {
        let last = self.sent.back().map_or(0, |(last, _)| *last);
        self.sent.push_back((unwrap16(transport_sequence, last), sequence));
        if self.sent.len() > MAX_SENT {
            self.sent.pop_front();
        }
    }

    /// `str0m` counts a report's times from `origin`, which may be any instant.
    pub fn translate(&self, rtcp: Rtcp, origin: Instant) -> Option<Message> {
        let (media, on_wire) = self.ssrcs?;
        match rtcp {
            Rtcp::Twcc(report) => self.arrivals(report, media, origin).map(Message::Arrivals),
            Rtcp::Nack(nack) if *nack.ssrc == on_wire => {
                Some(Message::Nack { media, sequences: nacked(&nack) })
                    .filter(|_| !nack.reports.is_empty())
            }
            Rtcp::Pli(_) | Rtcp::Fir(_) => Some(Message::PictureLoss { media }),
            Rtcp::Remb(remb) => Some(Message::Estimate(Bitrate::bps(remb.bitrate.into()))),
            Rtcp::ReceiverReport(report) => self.reception(report.reports.iter()),
            Rtcp::SenderReport(report) => self.reception(report.reports.iter()),
            _ => None,
        }
    }

    fn reception<'a>(
        &self,
        mut blocks: impl Iterator<Item = &'a ReceptionReport>,
    ) -> Option<Message> {
        let (ssrc, on_wire) = self.ssrcs?;
        let block = blocks.find(|block| *block.ssrc == on_wire)?;
        Some(Message::Reception(vec![Reception {
            ssrc,
            fraction_lost: block.fraction_lost,
            cumulative_lost: block.packets_lost,
            highest_sequence: block.max_seq,
            jitter: block.jitter,
            // The sender reports are those of `str0m`, which reads the wall clock by itself. So they give the
            // round trip only where there is no better source.
            last_report: if self.sent.is_empty() { block.last_sr_time } else { 0 },
            delay_since_report: block.last_sr_delay,
        }]))
    }

    /// A TWCC report does not say when it was written, so the time of its last arrival stands in for that.
    fn arrivals(&self, report: Twcc, ssrc: u32, origin: Instant) -> Option<Arrivals> {
        let first = unwrap16(report.base_seq, self.sent.back()?.0);
        let times: Vec<_> = (report.into_iter(origin, 0.into()).take(MAX_SENT))
            .map(|(_, _, arrived)| arrived.map(|arrived| Time::ZERO + Span::from(arrived - origin)))
            .collect();
        let written = times.iter().flatten().copied().max()?;
        let start = self.sent.partition_point(|(number, _)| *number < first);
        let reported =
            self.sent.range(start..).map_while(|(number, _)| times.get((number - first) as usize));
        let mut ago: Vec<_> =
            reported.map(|arrived| arrived.map(|arrived| written - arrived)).collect();
        // A packet that came after a later one was lost, and what came was its copy.
        let mut earliest = Span::ZERO;
        for packet in ago.iter_mut().rev() {
            packet.take_if(|ago| *ago < earliest);
            earliest = packet.unwrap_or(earliest);
        }
        let first_sequence =
            self.sent.get(start).map_or(self.sent.back()?.1.wrapping_add(1), |it| it.1);
        let streams = vec![StreamArrivals { ssrc, first_sequence, ago }];
        Some(Arrivals { timestamp: Ntp::default().at(written).short(), streams })
    }
}

fn nacked(nack: &Nack) -> Vec<u16> {
    let sequences = nack.reports.iter().flat_map(|entry| {
        let wanted = u32::from(entry.blp) << 1 | 1;
        (0..=16).filter(move |bit| wanted >> bit & 1 == 1).map(|bit| entry.pid.wrapping_add(bit))
    });
    sequences.take(MAX_NACKED).collect()
}
