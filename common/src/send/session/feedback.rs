//! Handles the RTCP from the receiver: reports, per-packet feedback, REMB, NACK, PLI and FIR.

use super::Session;
use crate::repair::retransmission_of;
use crate::rtcp::{self, Arrivals, Message, Reception};
use crate::send::history::Purpose;
use crate::units::{Span, Time};
use crate::wrap::unwrap16;

/// Loss at a queueing delay above this counts as queue overflow, which FEC would only make worse.
const OVERFLOW_QUEUE: Span = Span::ms(80);
/// NACKs are ignored while this many bytes wait in the pacer.
const MAX_BACKLOG: usize = 256 << 10;
/// Browsers report at least this often. A longer wait is a stall of the link.
const MAX_FEEDBACK_WAIT: Span = Span::ms(250);

impl Session {
    pub fn receive(&mut self, now: Time, packet: &[u8]) {
        let (video, from) = (self.streams.video.ssrc, rtcp::source_of(packet).unwrap_or(0));
        for message in rtcp::parse(packet) {
            match message {
                Message::Reception(blocks) => self.on_reception(now, from, &blocks),
                Message::Arrivals(arrivals) => self.on_arrivals(now, &arrivals),
                Message::Estimate(rate) if self.config.webrtc.is_some() => {
                    self.rate.on_estimate(now, rate)
                }
                // Even with `--recovery none`, a decoder that has lost its place needs a key frame.
                Message::KeyFrameRequest { media, number } if media == video => {
                    self.want_key_frame(Some(number))
                }
                Message::PictureLoss { media } if media == video => self.want_key_frame(None),
                // A repeat has the same sequence number (RFC 5104 section 4.3.1.1).
                Message::FullIntraRequest { media, sequence }
                    if media == video && self.full_intra_requests.get(from) != Some(sequence) =>
                {
                    self.full_intra_requests.set(from, sequence);
                    self.want_key_frame(None);
                }
                Message::Nack { media, sequences }
                    if media == video && self.config.seal.is_none() =>
                {
                    sequences.into_iter().for_each(|sequence| self.on_nack(now, sequence));
                }
                _ => {}
            }
        }
    }

    fn on_reception(&mut self, now: Time, from: u32, blocks: &[Reception]) {
        let stream = if self.planner.is_some() { &self.streams.video } else { &self.streams.sound };
        if let Some(block) = blocks.iter().find(|block| block.ssrc == stream.ssrc)
            && let Some(report) = self.reception.read(now, self.streams.ntp(now), from, block)
        {
            self.rate.on_report(now, report);
        }
    }

    fn on_arrivals(&mut self, now: Time, arrivals: &Arrivals) {
        let wait = now - std::mem::replace(&mut self.last_feedback, now);
        if self.config.webrtc.is_some() {
            self.feedback_wait += (wait.min(MAX_FEEDBACK_WAIT) - self.feedback_wait) * 0.1;
        }
        let (outcomes, rtt) = self.bond.learn(now, arrivals, &mut self.rate);
        if let Some(rtt) = rtt {
            self.reception.add_rtt(now, rtt);
        }
        if self.config.protects() {
            self.repair.measure_loss(
                &outcomes,
                self.rate.queue().is_some_and(|queue| queue > OVERFLOW_QUEUE),
            );
        }
        if !self.config.repairs() {
            return;
        }
        let actions = self.repair.on_outcomes(now, &outcomes, self.reception.rtt_or_assumed());
        for (sequence, packet) in actions.resend {
            self.pacer.push(Purpose::Resend(sequence), retransmission_of(&packet));
        }
        if actions.key_frame {
            self.want_key_frame(None);
        }
    }

    /// Without a retransmission stream in the SDP, the packet is simply sent again.
    fn on_nack(&mut self, now: Time, sequence: u16) {
        let sequence = unwrap16(sequence, self.streams.video.next_sequence());
        if self.pacer.queued_bytes() < MAX_BACKLOG
            && let Some(packet) = self.repair.on_nack(now, sequence)
        {
            self.reception.resent = self.reception.resent.saturating_add(1);
            self.pacer.push(Purpose::Resend(sequence), packet);
        }
    }

    /// Asks for a key frame after the one named, or after the newest.
    fn want_key_frame(&mut self, after: Option<u32>) {
        if let Some(planner) = &mut self.planner {
            planner.keys.request_after(after.unwrap_or(planner.keys.number()));
        }
    }
}
