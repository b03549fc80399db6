//! Cuts a video track's frames into packets, and hands those to the transport with their parity or copies.

use super::{Encoded, FRAME_WEIGHT, VideoOut};
use crate::codec::VideoFrame;
use crate::note::Note;
use crate::payload::{self, WholeFrame};
use crate::profile::Profile;
use crate::rtp::{self, FrameTag, NoteTag, Packet};
use crate::secure::Capabilities;
use crate::send::repair::{LossModel, Reference};
use crate::send::streams::Payload;
use crate::transport::{Purpose, Transport};
use crate::units::{Bitrate, Span, Time};

/// Up to this round trip a browser's NACK repairs a frame quickly enough. Then only the last third of its
/// packets is copied, since a browser cannot notice that those are lost until more come.
const QUICK_NACK_RTT: Span = Span::ms(20);
/// Fewer bytes than this wait for the frame's next slice, since a packet of their own would be mostly headers.
const MIN_EARLY_BYTES: usize = 500;

/// A part of an ordinary predicted frame, which is done while the encoder still works on the rest.
#[derive(Clone, Debug)]
pub struct Slice {
    pub captured: Time,
    pub data: Vec<u8>,
}

/// The frame that is being cut into packets. If its encoder fails or is replaced, it never ends. A key frame
/// follows then, which makes the peer give it up.
pub(super) struct OpenFrame {
    captured: Time,
    key: bool,
    /// What it is predicted from, if it repairs a loss.
    reference: Option<Reference>,
    /// Its first packet's sequence number, and when that was made.
    first: i64,
    began: Option<Time>,
    whole: WholeFrame,
}

type Peer<'a> = (&'a Profile, &'a LossModel);

impl VideoOut {
    /// A lesser camera's packets wait for gaps anyway.
    pub(super) fn sends_slices(&self, profile: &Profile) -> bool {
        self.repairs_by_reference
            && self.is_first()
            && profile.capabilities.has(Capabilities::SLICES)
    }

    /// Sends a slice ahead of the rest of its frame. [`Self::send`] is to follow with the whole frame.
    pub(in crate::send) fn send_slice(
        &mut self,
        now: Time,
        slice: &Slice,
        peer @ (profile, _): Peer,
        transport: &mut Transport<Payload>,
    ) {
        if !self.sends_slices(profile) {
            return;
        }
        let mut open = self.open_frame(slice.captured, false, None);
        open.whole.add(&slice.data);
        let payloads = open.whole.payloads_so_far(MIN_EARLY_BYTES, profile.payload_bytes());
        let packets = self.number(now, &mut open, payloads.into_iter().map(|it| (it, None)), false);
        self.push(now, &open, packets, peer, transport);
        self.open = Some(open);
    }

    /// `spare` is the rate on the wire that the frame and its copies may take together.
    pub(in crate::send) fn send(
        &mut self,
        now: Time,
        encoded @ Encoded { frame, coarseness, .. }: &Encoded,
        peer @ (profile, _): Peer,
        spare: Bitrate,
        transport: &mut Transport<Payload>,
    ) {
        match self.is_forwarded {
            true => self.planner.on_forwarded(frame),
            false => self.planner.on_encoded(frame, *coarseness),
        }
        self.last_captured = frame.captured;
        self.picture_bytes = self.picture_bytes * (1.0 - FRAME_WEIGHT) + frame.data.len() as f64;
        self.wire_bytes *= 1.0 - FRAME_WEIGHT;
        self.totals.video_bytes += frame.data.len() as u64;
        self.totals.frames += 1;
        let reference = self.settle_setback(encoded);
        let mut open = self.open_frame(frame.captured, frame.key, reference);
        if frame.key || reference.is_some() {
            self.repair.start_afresh(open.first, reference);
        }
        let payloads = self.last_payloads(now, frame, &mut open, profile);
        let packets = self.number(now, &mut open, payloads.into_iter(), true);
        let carried = (spare * self.efficiency()).bytes_in(self.planner.gap());
        let spare_bytes = carried - (frame.data.len() + transport.queued_bytes()) as f64;
        let copies = self.copies(now, (open.first, &packets), spare_bytes, peer, transport);
        self.push(now, &open, packets, peer, transport);
        copies.into_iter().for_each(|(purpose, it)| transport.push(self.parcel(purpose, it)));
        if self.is_first() {
            transport.expect_batch(open.began.unwrap_or(now) + self.planner.gap());
        }
    }

    /// Goes on with the frame whose slices have come, or begins another.
    fn open_frame(&mut self, captured: Time, key: bool, reference: Option<Reference>) -> OpenFrame {
        let goes_on = |it: &OpenFrame| it.captured == captured && !key && reference.is_none();
        let (first, whole) = (self.stream.next_sequence(), WholeFrame::default());
        let new = OpenFrame { captured, key, reference, first, began: None, whole };
        self.open.take().filter(goes_on).unwrap_or(new)
    }

    /// The payloads that have not been sent yet, with the frame's note.
    fn last_payloads(
        &mut self,
        now: Time,
        frame: &VideoFrame,
        open: &mut OpenFrame,
        profile: &Profile,
    ) -> Vec<(Vec<u8>, Option<NoteTag>)> {
        let note = self.sent.add(now, self.timestamp(frame.captured), frame.note.clone());
        let note =
            if profile.capabilities.has(Capabilities::ROBOT_TIME) { note } else { Note::default() };
        let room = profile.payload_bytes() - open.reference.map_or(0, |_| rtp::RESUMES_BYTES);
        let limit = room - note.header_bytes();
        let payloads = if profile.needs_small_slices {
            payload::h264::packetize_singly(&frame.data)
        } else if self.repairs_by_reference {
            open.whole.add(&frame.data);
            std::mem::take(&mut open.whole).finish(limit, note.wire_bytes())
        } else {
            payload::packetize(self.camera.settings.format.codec, &frame.data, limit)
        };
        note.append_to(payloads, room)
    }

    /// Makes the frame's next packets.
    fn number(
        &mut self,
        now: Time,
        open: &mut OpenFrame,
        payloads: impl Iterator<Item = (Vec<u8>, Option<NoteTag>)>,
        ends_frame: bool,
    ) -> Vec<Packet> {
        let (timestamp, key_number) = (self.timestamp(open.captured), self.planner.keys.number());
        let mut packets = Vec::from_iter(payloads.map(|(payload, note)| {
            let index = (self.stream.next_sequence() - open.first) as u16;
            open.began.get_or_insert(now);
            self.stream.number(Packet {
                payload_type: rtp::VIDEO_PAYLOAD_TYPE,
                timestamp,
                tag: Some(FrameTag { key_number, key: open.key, index }),
                resumes: open.reference.map(|it| it.end as u16),
                note,
                payload,
                ..Packet::default()
            })
        }));
        packets.last_mut().into_iter().for_each(|last| last.marker = ends_frame);
        packets
    }

    /// Queues the packets that have just been numbered, and the parity of each block that they complete.
    fn push(
        &mut self,
        now: Time,
        open: &OpenFrame,
        packets: Vec<Packet>,
        (profile, loss): Peer,
        transport: &mut Transport<Payload>,
    ) {
        self.unsent += packets.len();
        let (first, wanted) = (
            self.stream.next_sequence() - packets.len() as i64,
            self.parity_rule(now, loss, transport),
        );
        let parity_for = |packets| if profile.is_native { wanted(packets) } else { 0 };
        for (purpose, packet) in
            self.repair.protect(now, (first, open.captured), packets, parity_for)
        {
            transport.push(self.parcel(purpose, packet));
        }
    }

    /// Only our own peers take parity. So where the loss calls for it, another peer's frame is followed by copies
    /// of its packets. The last comes first, since a browser notices its loss only by the next frame.
    fn copies(
        &self,
        now: Time,
        (first, packets): (i64, &[Packet]),
        mut spare_bytes: f64,
        (profile, loss): Peer,
        transport: &Transport<Payload>,
    ) -> Vec<(Purpose, Packet)> {
        if profile.is_native || self.parity_rule(now, loss, transport)(packets.len()) == 0 {
            return Vec::new();
        }
        let copies = packets.iter().enumerate().rev().map_while(|(index, packet)| {
            spare_bytes -= packet.payload.len() as f64;
            (spare_bytes >= 0.0).then(|| (Purpose::Copy(first + index as i64), packet.clone()))
        });
        let is_near = transport.rtt.least().is_some_and(|it| it <= QUICK_NACK_RTT);
        copies.take(packets.len().div_ceil(if is_near { 3 } else { 1 })).collect()
    }

    /// How many parity packets a block of some length needs. A lesser camera can wait for a resend. Its frames
    /// are small, and parity would often double them.
    fn parity_rule<'a>(
        &self,
        now: Time,
        loss: &'a LossModel,
        transport: &Transport<Payload>,
    ) -> impl Fn(usize) -> usize + use<'a> {
        let frames_a_rtt = transport.rtt.least().unwrap_or_default() / self.planner.gap();
        let is_first = self.is_first();
        move |packets| if is_first { loss.parity_for(now, packets, frames_a_rtt) } else { 0 }
    }
}
