//! The packets of the data channels. `docs/protocol.md` gives their layout.

use super::message::{Channel, MAX_STAMPED_BYTES, Mode};
use crate::units::{Span, Time};

/// The first bytes. They would be RTP version 3, which does not exist.
const MESSAGES: u8 = 0xc0;
const NOTICE: u8 = 0xc1;
const MESSAGES_OF_ALL: u8 = 0xc5;
const STREAM: u8 = 0xc6;
const RECEIPT: u8 = 0xc7;
/// Only a browser's page gets this one.
pub const STATUS: u8 = 0xc2;
/// The rate of the timestamps' clock, in Hz.
pub const CLOCK: u32 = 10_000;
/// The bytes of a [`Packet::Messages`] before the channel's name.
pub const HEADER_BYTES: usize = 24;
pub const PIECE_HEADER_BYTES: usize = 12;
pub const OFFSET_BYTES: usize = 8;
/// What encryption, UDP and IP add to a packet, on average.
pub const PACKET_OVERHEAD: usize = 80;
/// The most pieces of one message. It allows for the largest message in the smallest packets.
pub const MAX_PIECES: u16 = 512;
/// Stands in a notice for the age of a picture that there is not.
const NO_PICTURE: u32 = 0xffff;

#[derive(Clone, Debug, PartialEq)]
pub enum Packet<'a> {
    /// With no channel, it only carries its header.
    Messages {
        header: Header,
        channel: Option<Channel>,
        /// `Latest` or `All`.
        mode: Mode,
        pieces: Vec<Piece<'a>>,
    },
    Notice(Notice),
    Stream {
        header: Header,
        channel: Channel,
        segment: Segment<'a>,
    },
    Receipt(Receipt),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Header {
    /// Counts the packets that are to be acknowledged, from 1. The others have 0.
    pub number: u32,
    pub sent: u32,
    pub ack: Ack,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Ack {
    pub highest: u32,
    /// Bit n is set if packet `highest - n` has arrived.
    pub arrived: u64,
    /// The ticks since `highest` arrived.
    pub held: u16,
}

/// A message, or a part of a large one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Piece<'a> {
    pub sequence: u32,
    /// The milliseconds that were left until the message's expiry when the packet was sent.
    pub life_ms: u16,
    pub index: u16,
    pub count: u16,
    pub bytes: &'a [u8],
}

/// A part of a reliable channel's stream.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Segment<'a> {
    pub offset: u64,
    pub bytes: &'a [u8],
}

/// Tells the peer how far its reliable channel has come. No field ever goes back.
#[derive(Clone, Debug, PartialEq)]
pub struct Receipt {
    pub channel: Channel,
    /// How many messages have been refused so far, and why the last of them.
    pub refused: u32,
    pub verdict: Verdict,
    /// The messages that end by this offset have been given out or refused.
    pub done: u64,
    /// The bytes below this offset have come, or are not wanted.
    pub received: u64,
    /// The bytes below this offset may be sent.
    pub limit: u64,
}

/// Tells the peer whether its messages or its sound are taken.
#[derive(Clone, Debug, PartialEq)]
pub struct Notice {
    pub verdict: Verdict,
    /// The channel, and how many of its messages have been refused so far. `None` for sound.
    pub channel: Option<(Channel, u32)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The key on this line of the sender's key file lacks `+drive`, or `+talk`.
    NoRight { line: u32 },
    /// Another viewer is driving.
    Busy,
    /// Nothing takes this channel's messages, or plays sound.
    NoTaker,
    /// The messages arrive after their expiry.
    Expired,
    /// The picture that a command answers had this age when the command arrived. `None` is no picture.
    LatePicture { age: Option<Span>, limit: Span },
    /// The driver has not let go since a long stop, or since another viewer drove.
    StillHeld,
    /// What takes this reliable channel takes no message of more bytes than this.
    TooLarge { most: u32 },
}

pub type Verdict = Result<(), Refusal>;

/// A time as the packets give it.
pub fn timestamp(at: Time) -> u32 {
    (at - Time::ZERO).ticks(CLOCK) as u32
}

/// Whether an opened packet belongs to the data channels, and not to RTP or RTCP.
pub fn is_data(packet: &[u8]) -> bool {
    matches!(packet, [0xc0..=0xff, ..])
}

/// The number of a packet of messages, as far as the transport needs it.
pub fn sequence_of(packet: &[u8]) -> u16 {
    packet.get(3..5).map_or(0, |low| u16::from_be_bytes([low[0], low[1]]))
}

impl<'a> Packet<'a> {
    /// `None` for a malformed packet, or a kind from a later version.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        match reader.array()? {
            [MESSAGES] => reader.messages(Mode::Latest),
            [MESSAGES_OF_ALL] => reader.messages(Mode::All),
            [STREAM] => reader.stream(),
            [RECEIPT] => reader.receipt().map(Self::Receipt),
            [NOTICE] => reader.notice().map(Self::Notice),
            _ => None,
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        match self {
            Self::Messages { header, channel, mode, pieces } => {
                let kind = if *mode == Mode::All { MESSAGES_OF_ALL } else { MESSAGES };
                let mut out = header.to_bytes(kind, channel.as_ref());
                for Piece { sequence, life_ms, index, count, bytes } in pieces {
                    let fields = [*life_ms, *index, *count, bytes.len() as u16];
                    out.extend(sequence.to_be_bytes());
                    out.extend(fields.map(u16::to_be_bytes).as_flattened());
                    out.extend(*bytes);
                }
                out
            }
            Self::Notice(notice) => notice.to_bytes(NOTICE),
            Self::Stream { header, channel, segment: Segment { offset, bytes } } => {
                [&header.to_bytes(STREAM, Some(channel))[..], &offset.to_be_bytes(), bytes].concat()
            }
            Self::Receipt(Receipt { channel, refused, verdict, done, received, limit }) => {
                let notice =
                    Notice { verdict: *verdict, channel: Some((channel.clone(), *refused)) };
                let mut out = notice.to_bytes(RECEIPT);
                out.extend([done, received, limit].map(|it| it.to_be_bytes()).as_flattened());
                out
            }
        }
    }
}

impl Header {
    fn to_bytes(self, kind: u8, channel: Option<&Channel>) -> Vec<u8> {
        let (Self { number, sent, ack }, mut out) = (self, vec![kind]);
        out.extend([number, sent, ack.highest].map(u32::to_be_bytes).as_flattened());
        out.extend(ack.arrived.to_be_bytes());
        out.extend(ack.held.to_be_bytes());
        out.extend(name(channel));
        out
    }
}

impl Notice {
    fn to_bytes(&self, kind: u8) -> Vec<u8> {
        let ms = |span: Span| span.as_ms().clamp(0.0, (NO_PICTURE - 1).into()) as u32;
        let (reason, value) = match self.verdict {
            Ok(()) => (0, 0),
            Err(Refusal::NoRight { line }) => (1, line),
            Err(Refusal::Busy) => (2, 0),
            Err(Refusal::NoTaker) => (3, 0),
            Err(Refusal::Expired) => (4, 0),
            Err(Refusal::LatePicture { age, limit }) => {
                (5, age.map_or(NO_PICTURE, ms) << 16 | ms(limit))
            }
            Err(Refusal::StillHeld) => (6, 0),
            Err(Refusal::TooLarge { most }) => (7, most),
        };
        let count = self.channel.as_ref().map_or(0, |(_, count)| *count);
        let mut out = vec![kind, reason];
        out.extend([value, count].map(u32::to_be_bytes).as_flattened());
        out.extend(name(self.channel.as_ref().map(|(channel, _)| channel)));
        out
    }
}

fn name(channel: Option<&Channel>) -> Vec<u8> {
    let name = channel.map_or("", Channel::as_str);
    [&[name.len() as u8], name.as_bytes()].concat()
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn header(&mut self) -> Option<Header> {
        let (number, sent, highest) = (self.u32()?, self.u32()?, self.u32()?);
        Some(Header { number, sent, ack: Ack { highest, arrived: self.u64()?, held: self.u16()? } })
    }

    fn stream(&mut self) -> Option<Packet<'a>> {
        let (header, channel, offset) = (self.header()?, self.channel()??, self.u64()?);
        Some(Packet::Stream { header, channel, segment: Segment { offset, bytes: self.0 } })
    }

    fn receipt(&mut self) -> Option<Receipt> {
        let Notice { verdict, channel } = self.notice()?;
        let ((channel, refused), done) = (channel?, self.u64()?);
        // A refusal with no reason could not be told to the user.
        (refused == 0 || verdict.is_err()).then_some(())?;
        Some(Receipt { channel, refused, verdict, done, received: self.u64()?, limit: self.u64()? })
    }

    fn messages(&mut self, mode: Mode) -> Option<Packet<'a>> {
        let (header, channel, mut pieces) = (self.header()?, self.channel()?, Vec::new());
        while channel.is_some() && !self.0.is_empty() {
            let (sequence, life_ms) = (self.u32()?, self.u16()?);
            let (index, count, length) = (self.u16()?, self.u16()?, self.u16()?.into());
            if index >= count || count > MAX_PIECES || length > MAX_STAMPED_BYTES {
                return None;
            }
            pieces.push(Piece {
                sequence,
                life_ms,
                index,
                count,
                bytes: self.0.split_off(..length)?,
            });
        }
        Some(Packet::Messages { header, channel, mode, pieces })
    }

    fn notice(&mut self) -> Option<Notice> {
        let ([reason], value, count) = (self.array()?, self.u32()?, self.u32()?);
        let verdict = match reason {
            0 => Ok(()),
            1 => Err(Refusal::NoRight { line: value }),
            2 => Err(Refusal::Busy),
            3 => Err(Refusal::NoTaker),
            4 => Err(Refusal::Expired),
            5 => Err(Refusal::LatePicture {
                age: (value >> 16 != NO_PICTURE).then(|| Span::ms((value >> 16).into())),
                limit: Span::ms((value & 0xffff).into()),
            }),
            6 => Err(Refusal::StillHeld),
            7 => Err(Refusal::TooLarge { most: value }),
            _ => return None,
        };
        Some(Notice { verdict, channel: self.channel()?.map(|channel| (channel, count)) })
    }

    /// The inner `None` is an empty name.
    fn channel(&mut self) -> Option<Option<Channel>> {
        let [length] = self.array()?;
        let name = str::from_utf8(self.0.split_off(..length.into())?).ok()?;
        if name.is_empty() { Some(None) } else { Channel::from_wire(name).map(Some) }
    }

    fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }
}
