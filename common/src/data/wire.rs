//! The packets of the data channels. `docs/protocol.md` gives their layout.

use super::message::{Channel, MAX_MESSAGE_BYTES};

/// The first bytes. They would be RTP version 3, which does not exist.
const MESSAGES: u8 = 0xc0;
const NOTICE: u8 = 0xc1;
/// The rate of the timestamps' clock, in Hz.
pub const CLOCK: u32 = 10_000;
/// The bytes of a [`Packet::Messages`] before the channel's name.
pub const HEADER_BYTES: usize = 24;
pub const PIECE_HEADER_BYTES: usize = 12;
/// The most pieces of one message. It allows for the largest message in the smallest packets.
pub const MAX_PIECES: u16 = 512;

#[derive(Clone, Debug, PartialEq)]
pub enum Packet<'a> {
    /// With no channel, it only carries its header.
    Messages {
        header: Header,
        channel: Option<Channel>,
        pieces: Vec<Piece<'a>>,
    },
    Notice(Notice),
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

/// Tells the peer why its messages or its sound are not taken.
#[derive(Clone, Debug, PartialEq)]
pub struct Notice {
    pub refusal: Refusal,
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
}

/// Whether an opened packet belongs to the data channels, and not to RTP or RTCP.
pub fn is_data(packet: &[u8]) -> bool {
    matches!(packet, [0xc0..=0xff, ..])
}

impl<'a> Packet<'a> {
    /// `None` for a malformed packet, or a kind from a later version.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        match reader.array()? {
            [MESSAGES] => reader.messages(),
            [NOTICE] => reader.notice().map(Self::Notice),
            _ => None,
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let name = |channel: Option<&Channel>| {
            let name = channel.map_or("", Channel::as_str);
            [&[name.len() as u8], name.as_bytes()].concat()
        };
        let mut out = Vec::new();
        match self {
            Self::Messages { header: Header { number, sent, ack }, channel, pieces } => {
                out.push(MESSAGES);
                out.extend([number, sent, &ack.highest].map(|it| it.to_be_bytes()).as_flattened());
                out.extend(ack.arrived.to_be_bytes());
                out.extend(ack.held.to_be_bytes());
                out.extend(name(channel.as_ref()));
                for Piece { sequence, life_ms, index, count, bytes } in pieces {
                    let fields = [*life_ms, *index, *count, bytes.len() as u16];
                    out.extend(sequence.to_be_bytes());
                    out.extend(fields.map(u16::to_be_bytes).as_flattened());
                    out.extend(*bytes);
                }
            }
            Self::Notice(Notice { refusal, channel }) => {
                let (reason, line) = match refusal {
                    Refusal::NoRight { line } => (1, *line),
                    Refusal::Busy => (2, 0),
                    Refusal::NoTaker => (3, 0),
                };
                let count = channel.as_ref().map_or(0, |(_, count)| *count);
                out.extend([NOTICE, reason]);
                out.extend([line, count].map(u32::to_be_bytes).as_flattened());
                out.extend(name(channel.as_ref().map(|(channel, _)| channel)));
            }
        }
        out
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn messages(&mut self) -> Option<Packet<'a>> {
        let (number, sent, highest) = (self.u32()?, self.u32()?, self.u32()?);
        let ack = Ack { highest, arrived: u64::from_be_bytes(self.array()?), held: self.u16()? };
        let (channel, mut pieces) = (self.channel()?, Vec::new());
        while channel.is_some() && !self.0.is_empty() {
            let (sequence, life_ms) = (self.u32()?, self.u16()?);
            let (index, count, length) = (self.u16()?, self.u16()?, self.u16()?.into());
            if index >= count || count > MAX_PIECES || length > MAX_MESSAGE_BYTES {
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
        Some(Packet::Messages { header: Header { number, sent, ack }, channel, pieces })
    }

    fn notice(&mut self) -> Option<Notice> {
        let ([reason], line, count) = (self.array()?, self.u32()?, self.u32()?);
        let refusal = match reason {
            1 => Refusal::NoRight { line },
            2 => Refusal::Busy,
            3 => Refusal::NoTaker,
            _ => return None,
        };
        Some(Notice { refusal, channel: self.channel()?.map(|channel| (channel, count)) })
    }

    /// The inner `None` is an empty name.
    fn channel(&mut self) -> Option<Option<Channel>> {
        let [length] = self.array()?;
        let name = str::from_utf8(self.0.split_off(..length.into())?).ok()?;
        if name.is_empty() { Some(None) } else { name.parse().ok().map(Some) }
    }

    fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }
}
