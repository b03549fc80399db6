//! Finishes each packet as the transport lets it go: its number, its bytes, and the track that pays for it.

use super::wire_bytes::Part;
use super::{BULK, DATA, OutgoingTracks, Payload, SOUND};
use crate::data::sequence_of;
use crate::repair::retransmission_of;
use crate::rtp::{PROBE_PAYLOAD_TYPE, Packet};
use crate::transport::{
    Departure, Feedback, IP_UDP_BYTES, Label, MediaKind, Outgoing, Purpose, Sent, TrackId,
};
use crate::units::Time;

impl OutgoingTracks {
    /// The next packet to send. `data` makes a packet of the data channels as it leaves: for [`BULK`] one
    /// of bulk data, and for [`DATA`] an empty one that asks for an acknowledgement.
    pub fn poll(
        &mut self,
        now: Time,
        mut data: impl FnMut(TrackId) -> Option<(Purpose, Vec<u8>)>,
    ) -> Option<Outgoing> {
        let (path, is_second, (label, payload)) = loop {
            let (path, departure) = self.transport.poll(now)?;
            let is_second = matches!(departure, Departure::Second(..));
            if let Some(packet) = self.packet_for(now, departure, &mut data) {
                break (path, is_second, packet);
            }
        };
        let (is_key, payload_bytes) = match &payload {
            Payload::Rtp(packet) => (packet.tag.is_some_and(|it| it.key), packet.payload.len()),
            Payload::Bytes(_, bytes) => (false, bytes.len()),
        };
        let (kind, bytes, tracking, index) = match payload {
            Payload::Rtp(packet) => {
                let packet = self.number(now, label, packet);
                // Not every browser reports on sound, and its retransmissions are numbered by the WebRTC stack.
                let is_first = matches!(label.purpose, Purpose::Batched(_) | Purpose::Probe);
                let is_reported = self.wants_arrivals() && (self.profile.is_native || is_first);
                let tracking =
                    is_reported.then_some((Feedback::Arrivals, packet.ssrc, packet.sequence));
                let kind = if label.track == SOUND { MediaKind::Audio } else { MediaKind::Video };
                (kind, packet.to_bytes(), tracking, packet.tag.map_or(0, |tag| tag.index))
            }
            Payload::Bytes(kind, bytes) => {
                // A data packet has the same number on both of its paths, and is awaited on the first.
                let is_acked = label.purpose != Purpose::Control && !is_second;
                let tracking = is_acked.then(|| (Feedback::Acks, 0, sequence_of(&bytes)));
                (kind, bytes, tracking, 0)
            }
        };
        let sent = Sent { label, bytes: self.profile.wire_bytes(bytes.len()), tracking, index };
        self.count(now, sent, is_second);
        self.account(sent, is_key, (payload_bytes, bytes.len()));
        self.transport.on_sent(now, path, sent);
        let track = Some(usize::from(label.track)).filter(|it| *it < self.videos.len());
        let path = self.transport.is_bonded().then_some(path);
        Some(Outgoing { kind, track: track.unwrap_or(0), path, bytes })
    }

    /// `None` for a copy of a packet that is no longer kept.
    fn packet_for(
        &mut self,
        now: Time,
        departure: Departure<Payload>,
        data: impl FnOnce(TrackId) -> Option<(Purpose, Vec<u8>)>,
    ) -> Option<(Label, Payload)> {
        let made = |track| {
            let (purpose, bytes) = data(track)?;
            Some((purpose.of(track), Payload::Bytes(MediaKind::Video, bytes)))
        };
        Some(match departure {
            Departure::Packet(Label { track: BULK, .. }, _) => made(BULK)?,
            Departure::Packet(label, payload) | Departure::Second(label, payload) => {
                (label, payload)
            }
            Departure::Copy(track, sequence) => {
                let Some(kept) = self.videos[usize::from(track)].repair.copy(sequence) else {
                    self.transport.forget(track, sequence..=sequence);
                    return None;
                };
                (Purpose::Copy(sequence).of(track), Payload::Rtp(retransmission_of(kept)))
            }
            Departure::Probe(Feedback::Arrivals) => {
                let timestamp = self.videos.first().map_or(0, |it| it.timestamp(now));
                let empty =
                    Packet { payload_type: PROBE_PAYLOAD_TYPE, timestamp, ..Packet::default() };
                (Purpose::Probe.of(self.first().unwrap_or(0) as TrackId), Payload::Rtp(empty))
            }
            Departure::Probe(Feedback::Acks) => made(DATA)?,
        })
    }

    /// Numbers an RTP packet that is leaving.
    fn number(&mut self, now: Time, label: Label, packet: Packet) -> Packet {
        // Once a key frame or a repair by reference is under way, nothing before it is needed.
        if let Purpose::Batched(sequence) = label.purpose
            && packet.tag.is_some_and(|tag| (tag.key || packet.resumes.is_some()) && tag.index == 0)
        {
            self.transport.forget(label.track, ..sequence);
        }
        match (self.videos.get_mut(usize::from(label.track)), &mut self.sound) {
            (Some(video), _) => video.finish(now, label.purpose, packet, &self.profile),
            (None, Some(sound)) if label.track == SOUND => sound.stream.number(packet),
            (None, _) => self.probes.number(packet),
        }
    }

    /// Splits a packet's bytes on the wire by what they are for. The lengths are its payload's and its own.
    fn account(
        &mut self,
        Sent { label, bytes, .. }: Sent,
        is_key: bool,
        (payload, length): (usize, usize),
    ) {
        let part = match label.purpose {
            Purpose::Probe => return self.wire.add(Part::Probes, bytes),
            Purpose::Batched(_) if is_key => Part::KeyFrames,
            Purpose::Batched(_) => Part::Picture,
            Purpose::Parity(_) => Part::Parity,
            Purpose::Resend(_) => Part::Resends,
            Purpose::Copy(_) => Part::Copies,
            Purpose::Urgent => Part::Sound,
            Purpose::Acked(_) => Part::Messages,
            Purpose::Control => Part::Reports,
        };
        self.wire.add(part, payload);
        self.wire.add(Part::Headers, IP_UDP_BYTES + length - payload);
        self.wire.add(Part::Seal, bytes - IP_UDP_BYTES - length);
    }

    /// Charges a packet to its track. A `second` copy of data or RTCP takes only room on another path.
    fn count(&mut self, now: Time, Sent { label, bytes, .. }: Sent, second: bool) {
        if label.track == BULK {
            return;
        }
        self.rate_without_bulk.add(now, bytes);
        match (self.videos.get_mut(usize::from(label.track)), label.purpose) {
            (_, Purpose::Control | Purpose::Acked(_)) if second => {}
            (_, Purpose::Acked(_)) => self.data_rate.add(now, bytes),
            (None, _) | (_, Purpose::Probe | Purpose::Control) => self.fixed_rate.add(now, bytes),
            (Some(video), purpose) => video.count(now, purpose, bytes),
        }
    }
}
