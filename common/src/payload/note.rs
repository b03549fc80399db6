//! A frame's note on the wire. It follows the frame's last bytes, so that it is repaired with them and seldom
//! needs a packet of its own.

use crate::note::{FilterWeights, MAX_META_BYTES, Note, SlowCamera};
use crate::rtp::{NOTE_BYTES, NoteTag, Packet};
use crate::stages::Stage;
use crate::units::{Span, Time};

/// The stages that the sender tells, in 0.1 ms.
const TOLD: [Stage; 4] = [Stage::Camera, Stage::Convert, Stage::Encode, Stage::SendWait];
const STAGE_CLOCK: u32 = 10_000;
/// In the first stage this bit says that the note has a slow camera's two rates, and in the second that it has
/// a filter's weights.
const HAS_MORE: u16 = 0x8000;

impl Note {
    /// The room that each packet of the frame must leave for the note's header extension.
    pub fn header_bytes(&self) -> usize {
        if self.meta.is_some() { NOTE_BYTES } else { 0 }
    }

    /// What it adds to the frame's last packet, if it fits there.
    pub fn wire_bytes(&self) -> usize {
        self.robot_time.map_or(0, |_| NOTE_BYTES + self.to_bytes().len())
    }

    /// Adds the note to a frame's payloads. `room` is that of a packet without the note's extension.
    pub fn append_to(
        &self,
        payloads: Vec<Vec<u8>>,
        room: usize,
    ) -> Vec<(Vec<u8>, Option<NoteTag>)> {
        let (bytes, room, has_meta) = (self.to_bytes(), room - NOTE_BYTES, self.meta.is_some());
        let tag = |bytes: usize| {
            (has_meta || bytes > 0).then_some(NoteTag { has_meta, bytes: bytes as u16 })
        };
        let mut all = Vec::from_iter(payloads.into_iter().map(|it| (it, tag(0))));
        let mut rest = &bytes[..];
        if let Some((payload, its_tag)) = all.last_mut() {
            let part;
            (part, rest) = rest.split_at(room.saturating_sub(payload.len()).min(rest.len()));
            payload.extend(part);
            *its_tag = tag(part.len());
        }
        all.extend(rest.chunks(room).map(|it| (it.into(), tag(it.len()))));
        all
    }

    /// Takes the note off a frame's packets, with `None` where some are missing. Returns the picture's payloads too.
    pub fn split_from(packets: &[Option<Packet>]) -> (Self, Vec<Option<&[u8]>>) {
        let (mut bytes, mut payloads, mut has_meta) = (Vec::new(), Vec::new(), false);
        for packet in packets {
            let Some(Packet { payload, note, .. }) = packet else {
                bytes.clear();
                payloads.push(None);
                continue;
            };
            let length = note.map_or(0, |it| it.bytes.into());
            let (picture, part) = payload.split_at(payload.len().saturating_sub(length));
            bytes.extend(part);
            payloads.extend((length == 0 || !picture.is_empty()).then_some(Some(picture)));
            has_meta |= note.is_some_and(|it| it.has_meta);
        }
        let lost = Self { lacks_meta: has_meta, ..Self::default() };
        (Self::parse(&bytes, has_meta).unwrap_or(lost), payloads)
    }

    fn to_bytes(&self) -> Vec<u8> {
        let Some(robot_time) = self.robot_time else { return Vec::new() };
        let ticks = |stage| self.stages[stage].ticks(STAGE_CLOCK).clamp(0, 0x7fff) as u16;
        let mut bytes = Vec::new();
        if let Some(meta) = &self.meta {
            bytes.extend(meta.iter().copied().chain((meta.len() as u16).to_be_bytes()));
        }
        let mut told = TOLD.map(ticks);
        if let Some(FilterWeights(weights)) = self.filter {
            bytes.extend(weights.map(i8::cast_unsigned));
            told[1] |= HAS_MORE;
        }
        if let Some(SlowCamera { given, promised }) = self.slow_camera {
            bytes.extend([given, promised]);
            told[0] |= HAS_MORE;
        }
        bytes.extend(told.map(u16::to_be_bytes).as_flattened());
        bytes.extend(robot_time.to_bytes());
        bytes
    }

    /// It is read from its end, which shows whether its start is missing.
    fn parse(bytes: &[u8], has_meta: bool) -> Option<Self> {
        let (rest, time) = bytes.split_last_chunk()?;
        let (mut rest, told) = rest.split_last_chunk::<{ 2 * TOLD.len() }>()?;
        let mut note = Self::at(Time::from_bytes(*time));
        let told = |index: usize| u16::from_be_bytes(told.as_chunks().0[index]);
        for (index, stage) in TOLD.into_iter().enumerate() {
            note.stages[stage] = Span::from_ticks((told(index) & !HAS_MORE).into(), STAGE_CLOCK);
        }
        if told(0) & HAS_MORE != 0 {
            let (before, &[given, promised]) = rest.split_last_chunk()?;
            (rest, note.slow_camera) = (before, Some(SlowCamera { given, promised }));
        }
        if told(1) & HAS_MORE != 0 {
            let (before, weights) = rest.split_last_chunk()?;
            (rest, note.filter) = (before, Some(FilterWeights(weights.map(u8::cast_signed))));
        }
        if has_meta {
            let (meta, length) = rest.split_last_chunk()?;
            let is_whole = meta.len() == usize::from(u16::from_be_bytes(*length));
            note.meta = Some((is_whole && meta.len() <= MAX_META_BYTES).then(|| meta.into())?);
        }
        Some(note)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packets(note: &Note, last: usize) -> Vec<Option<Packet>> {
        let sent = |(payload, note)| {
            let bytes = Packet { payload, note, ..Packet::default() }.to_bytes();
            assert!(bytes.len() <= 12 + 4 + 1000);
            Packet::parse(&bytes)
        };
        note.append_to(vec![vec![1; 900], vec![2; last]], 1000).into_iter().map(sent).collect()
    }

    #[test]
    fn a_note_of_any_length_comes_off_its_frame_unchanged() {
        for meta in [None, Some(0), Some(1), Some(980), Some(MAX_META_BYTES)] {
            let mut note = Note::at(Time::ZERO + Span::micros(123_456_789_012));
            (note.meta, note.stages[Stage::Encode]) =
                (meta.map(|it| vec![7; it].into()), Span::ms(4));
            note.slow_camera = (meta != Some(1)).then_some(SlowCamera { given: 15, promised: 30 });
            note.filter = (meta != Some(0)).then_some(FilterWeights([-3; 12]));
            for last in [1, 979, 980, 981, 995, 996] {
                let packets = packets(&note, last);
                let picture = vec![Some(&[1; 900][..]), Some(&[2; 996][..last])];
                assert_eq!(Note::split_from(&packets), (note.clone(), picture));
            }
        }
    }

    #[test]
    fn a_frame_knows_that_it_lacks_its_meta_whichever_packet_of_that_is_lost() {
        let note = Note { meta: Some(vec![7; 3000].into()), ..Note::at(Time::ZERO) };
        for lost in 0..5 {
            let mut packets = packets(&note, 500);
            assert_eq!(packets.len(), 5);
            packets[lost] = None;
            let (found, _) = Note::split_from(&packets);
            assert_eq!((found.lacks_meta, found.meta.is_some()), (lost > 0, lost == 0));
        }
    }
}
