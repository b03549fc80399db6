//! RTP packets (RFC 3550) with our header extensions (RFC 8285, one-byte form).

use rtp_types::{RtpPacket, RtpPacketBuilder};

use crate::codec::{AudioCodec, Level};

pub const HEADER_BYTES: usize = 12;
/// The header of a video packet, with its extensions.
pub const VIDEO_HEADER_BYTES: usize = HEADER_BYTES + 12;

pub const VIDEO_PAYLOAD_TYPE: u8 = 96;
pub const PARITY_PAYLOAD_TYPE: u8 = 98;
pub const RETRANSMISSION_PAYLOAD_TYPE: u8 = 99;
pub const PROBE_PAYLOAD_TYPE: u8 = 100;

pub const KEY_NUMBER_ID: u8 = 1;
pub const POSITION_ID: u8 = 2;
pub const LEVEL_ID: u8 = 3;
pub const RESUMES_ID: u8 = 4;
pub const NOTE_ID: u8 = 5;
/// What each of the last two extensions adds to a video packet's header.
pub const RESUMES_BYTES: usize = 4;
pub const NOTE_BYTES: usize = 4;

const ONE_BYTE_PROFILE: u16 = 0xbede;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Packet {
    pub payload_type: u8,
    pub marker: bool,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
    pub tag: Option<FrameTag>,
    /// Its frame is predicted only from frames that ended before this sequence number.
    pub resumes: Option<u16>,
    pub note: Option<NoteTag>,
    pub level: Option<Level>,
    pub payload: Vec<u8>,
}

/// What every video packet from our sender says about its frame, in header extensions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameTag {
    /// The number of the key frame that this frame is, or depends on.
    pub key_number: u32,
    pub key: bool,
    /// The packet's place in its frame, from 0; 15 bits.
    pub index: u16,
}

/// Marks a packet of a frame that has a [`Note`](crate::note::Note).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoteTag {
    /// Every packet of such a frame says this, so that the loss of the note is noticed.
    pub has_meta: bool,
    /// So many bytes at the payload's end are of the note; 15 bits.
    pub bytes: u16,
}

/// RFC 3551's static payload type, or our dynamic one.
pub fn audio_payload_type(codec: AudioCodec) -> u8 {
    match codec {
        AudioCodec::Pcmu => 0,
        AudioCodec::Gsm => 3,
        AudioCodec::G723 => 4,
        AudioCodec::Pcma => 8,
        AudioCodec::AacLd | AudioCodec::Aac | AudioCodec::Opus => 97,
    }
}

/// Tells RTCP from RTP on one port (RFC 5761 section 4).
pub fn is_rtcp(packet: &[u8]) -> bool {
    matches!(packet, [_, 192..=223, ..])
}

/// Whether one of our own RTP packets is of a video or of its repair stream.
pub fn is_video(bytes: &[u8]) -> bool {
    let types =
        [VIDEO_PAYLOAD_TYPE, PARITY_PAYLOAD_TYPE, RETRANSMISSION_PAYLOAD_TYPE, PROBE_PAYLOAD_TYPE];
    bytes.get(1).is_some_and(|byte| types.contains(&(byte & 0x7f)))
}

impl Packet {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let rtp = RtpPacket::parse(bytes).ok()?;
        let mut packet = Self {
            payload_type: rtp.payload_type(),
            marker: rtp.marker_bit(),
            sequence: rtp.sequence_number(),
            timestamp: rtp.timestamp(),
            ssrc: rtp.ssrc(),
            tag: None,
            resumes: None,
            note: None,
            level: None,
            payload: rtp.payload().to_vec(),
        };
        if let Some((ONE_BYTE_PROFILE, elements)) = rtp.extension() {
            packet.read_extensions(elements);
        }
        Some(packet)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let elements = self.extensions();
        let mut builder = RtpPacketBuilder::<&[u8], &[u8]>::new()
            .payload_type(self.payload_type)
            .marker_bit(self.marker)
            .sequence_number(self.sequence)
            .timestamp(self.timestamp)
            .ssrc(self.ssrc)
            .payload(&self.payload);
        if !elements.is_empty() {
            builder = builder.extension(ONE_BYTE_PROFILE, &elements);
        }
        builder.write_vec_unchecked()
    }

    fn extensions(&self) -> Vec<u8> {
        let mut elements = Vec::new();
        if let Some(tag) = self.tag {
            elements.push(KEY_NUMBER_ID << 4 | 3);
            elements.extend(tag.key_number.to_be_bytes());
            elements.push(POSITION_ID << 4 | 1);
            elements.extend((u16::from(tag.key) << 15 | tag.index & 0x7fff).to_be_bytes());
        }
        if let Some(sequence) = self.resumes {
            elements.push(RESUMES_ID << 4 | 1);
            elements.extend(sequence.to_be_bytes());
        }
        if let Some(note) = self.note {
            elements.push(NOTE_ID << 4 | 1);
            elements.extend((u16::from(note.has_meta) << 15 | note.bytes & 0x7fff).to_be_bytes());
        }
        if let Some(level) = self.level {
            elements.extend([LEVEL_ID << 4, u8::from(level.voice) << 7 | level.attenuation]);
        }
        elements.resize(elements.len().next_multiple_of(4), 0);
        elements
    }

    fn read_extensions(&mut self, mut elements: &[u8]) {
        let (mut key_number, mut position) = (None, None);
        while let [head, rest @ ..] = elements {
            let id = head >> 4;
            let length = if *head == 0 { 0 } else { usize::from(head & 15) + 1 };
            // Id 15 ends the list (RFC 8285 section 4.2).
            let Some((value, rest)) = rest.split_at_checked(length).filter(|_| id != 15) else {
                break;
            };
            match (id, value) {
                (KEY_NUMBER_ID, &[a, b, c, d]) => {
                    key_number = Some(u32::from_be_bytes([a, b, c, d]));
                }
                (POSITION_ID, &[a, b]) => position = Some(u16::from_be_bytes([a, b])),
                (RESUMES_ID, &[a, b]) => self.resumes = Some(u16::from_be_bytes([a, b])),
                (NOTE_ID, &[a, b]) => {
                    let bytes = u16::from_be_bytes([a & 0x7f, b]);
                    self.note = Some(NoteTag { has_meta: a >= 128, bytes });
                }
                (LEVEL_ID, &[byte]) => {
                    self.level = Some(Level { attenuation: byte & 127, voice: byte >= 128 });
                }
                _ => {}
            }
            elements = rest;
        }
        self.tag = key_number.zip(position).map(|(key_number, position)| FrameTag {
            key_number,
            key: position >> 15 == 1,
            index: position & 0x7fff,
        });
    }
}
