//! Gives the packets of an RTP stream their SSRC and sequence numbers.

use rand::{Rng, RngExt};

use crate::rtcp::{Ntp, SenderReport};
use crate::rtp::Packet;
use crate::transport::{Label, MediaKind, Parcel, Priority};
use crate::units::Time;

/// Where the counters on the wire begin.
#[derive(Clone, Copy, Debug)]
pub struct Numbering {
    /// The first video's SSRC. Sound and repair use the next two numbers, and each further video three more.
    pub ssrc: u32,
    pub sequence: u16,
    pub timestamp: u32,
    pub key_number: u32,
    /// The NTP time at [`Time::ZERO`]. It is read once, so the wall clock's jumps change nothing.
    pub ntp: Ntp,
}

pub struct Stream {
    pub ssrc: u32,
    next_sequence: i64,
    packets: u32,
    octets: u32,
}

impl Numbering {
    pub fn random(rng: &mut impl Rng, ntp: Ntp) -> Self {
        // Some receivers misread a sequence number that wraps within the first packets.
        Self {
            ssrc: rng.random(),
            sequence: rng.random_range(0..1 << 15),
            timestamp: rng.random(),
            key_number: 1,
            ntp,
        }
    }
}

/// What the transport holds for a track.
#[derive(Clone)]
pub enum Payload {
    /// It may have yet to be numbered, since the pacer reorders packets.
    Rtp(Packet),
    Bytes(MediaKind, Vec<u8>),
}

impl Payload {
    pub fn parcel(self, label: Label, priority: Priority) -> Parcel<Self> {
        let (Self::Rtp(Packet { payload: bytes, .. }) | Self::Bytes(_, bytes)) = &self;
        Parcel { label, priority, deadline: Time::NEVER, bytes: bytes.len(), payload: self }
    }
}

impl Stream {
    pub fn new(numbering: Numbering, offset: u32) -> Self {
        let (ssrc, next_sequence) =
            (numbering.ssrc.wrapping_add(offset), numbering.sequence.into());
        Self { ssrc, next_sequence, packets: 0, octets: 0 }
    }

    /// Gives a packet this stream's SSRC and next sequence number.
    pub fn number(&mut self, packet: Packet) -> Packet {
        let sequence = self.next_sequence as u16;
        self.next_sequence += 1;
        self.packets = self.packets.wrapping_add(1);
        self.octets = self.octets.wrapping_add(packet.payload.len() as u32);
        Packet { ssrc: self.ssrc, sequence, ..packet }
    }

    pub fn next_sequence(&self) -> i64 {
        self.next_sequence
    }

    pub fn report(&self, ntp: Ntp, timestamp: u32) -> SenderReport {
        SenderReport { ssrc: self.ssrc, ntp, timestamp, packets: self.packets, octets: self.octets }
    }
}
