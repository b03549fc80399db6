//! Turns a WebRTC peer's RTCP into the messages that a connection takes from our own receiver.

use std::collections::{BTreeMap, VecDeque};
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
    /// The videos that have sent a packet, by their track numbers.
    videos: BTreeMap<usize, Video>,
    /// The packets of all videos, which share one transport-wide sequence.
    sent: VecDeque<Sent>,
}

struct Video {
    /// The connection's SSRC, and the one that the stream has on the wire.
    ssrc: u32,
    on_wire: u32,
    next_sequence: u16,
}

struct Sent {
    transport_sequence: i64,
    track: usize,
    sequence: u16,
}

impl FeedbackTranslator {
    pub fn add_video(&mut self, track: usize, ssrc: u32, on_wire: u32) {
        self.videos.entry(track).or_insert(Video { ssrc, on_wire, next_sequence: 0 });
    }

    pub fn track_of(&self, on_wire: u32) -> Option<usize> {
        self.videos.iter().find(|(_, it)| it.on_wire == on_wire).map(|(track, _)| *track)
    }

    pub fn on_sent(&mut self, transport_sequence: u16, track: usize, sequence: u16) {
        let last = self.sent.back().map_or(0, |it| it.transport_sequence);
        let transport_sequence = unwrap16(transport_sequence, last);
        self.sent.push_back(Sent { transport_sequence, track, sequence });
        self.videos.entry(track).and_modify(|it| it.next_sequence = sequence.wrapping_add(1));
        if self.sent.len() > MAX_SENT {
            self.sent.pop_front();
        }
    }

    /// `str0m` counts a report's times from `origin`, which may be any instant.
    pub fn translate(&self, rtcp: Rtcp, origin: Instant) -> Option<Message> {
        let first = self.videos.values().next()?.ssrc;
        // A peer that wants a key frame gets one, even if it names no stream of ours.
        let picture_loss = |named: Option<u32>| {
            let media = named.and_then(|it| self.ssrc_of(it)).unwrap_or(first);
            Some(Message::PictureLoss { media })
        };
        match rtcp {
            Rtcp::Twcc(report) => self.arrivals(report, origin).map(Message::Arrivals),
            Rtcp::Nack(nack) if !nack.reports.is_empty() => {
                Some(Message::Nack { media: self.ssrc_of(*nack.ssrc)?, sequences: nacked(&nack) })
            }
            Rtcp::Pli(pli) => picture_loss(Some(*pli.ssrc)),
            Rtcp::Fir(fir) => picture_loss(fir.reports.iter().next().map(|it| *it.ssrc)),
            Rtcp::Remb(remb) => Some(Message::Estimate(Bitrate::bps(remb.bitrate.into()))),
            Rtcp::ReceiverReport(report) => self.reception(report.reports.iter()),
            Rtcp::SenderReport(report) => self.reception(report.reports.iter()),
            _ => None,
        }
    }

    fn ssrc_of(&self, on_wire: u32) -> Option<u32> {
        self.track_of(on_wire).map(|track| self.videos[&track].ssrc)
    }

    fn reception<'a>(&self, blocks: impl Iterator<Item = &'a ReceptionReport>) -> Option<Message> {
        let translate = |block: &ReceptionReport| {
            Some(Reception {
                ssrc: self.ssrc_of(*block.ssrc)?,
                fraction_lost: block.fraction_lost,
                cumulative_lost: block.packets_lost,
                highest_sequence: block.max_seq,
                jitter: block.jitter,
                // The sender reports are those of `str0m`, which reads the wall clock by itself. So they give
                // the round trip only where there is no better source.
                last_report: if self.sent.is_empty() { block.last_sr_time } else { 0 },
                delay_since_report: block.last_sr_delay,
            })
        };
        let blocks: Vec<_> = blocks.filter_map(translate).collect();
        (!blocks.is_empty()).then_some(Message::Reception(blocks))
    }

    /// A TWCC report does not say when it was written, so the time of its last arrival stands in for that.
    fn arrivals(&self, report: Twcc, origin: Instant) -> Option<Arrivals> {
        let first = unwrap16(report.base_seq, self.sent.back()?.transport_sequence);
        let times: Vec<_> = (report.into_iter(origin, 0.into()).take(MAX_SENT))
            .map(|(_, _, arrived)| arrived.map(|arrived| Time::ZERO + Span::from(arrived - origin)))
            .collect();
        let written = times.iter().flatten().copied().max()?;
        let start = self.sent.partition_point(|it| it.transport_sequence < first);
        let reported = (self.sent.range(start..))
            .map_while(|it| times.get((it.transport_sequence - first) as usize));
        let mut ago: Vec<_> =
            reported.map(|arrived| arrived.map(|arrived| written - arrived)).collect();
        // A packet that came after a later one was lost, and what came was its copy.
        let mut earliest = Span::ZERO;
        for packet in ago.iter_mut().rev() {
            packet.take_if(|ago| *ago < earliest);
            earliest = packet.unwrap_or(earliest);
        }
        // A video with no packet in this report still gets a block. That marks its earlier packets as
        // beyond the report, so that a lost report is not taken for lost packets.
        let block = |(track, video): (&usize, &Video)| {
            let is_its = |sent: &Sent| sent.track == *track;
            let first = self.sent.range(start..).find(|it| is_its(it));
            let its = self.sent.range(start..).zip(&ago).filter(|(it, _)| is_its(it));
            StreamArrivals {
                ssrc: video.ssrc,
                first_sequence: first.map_or(video.next_sequence, |it| it.sequence),
                ago: its.map(|(_, ago)| *ago).collect(),
            }
        };
        let streams = self.videos.iter().map(block).collect();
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
