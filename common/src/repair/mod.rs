//! The repair stream's payloads: Reed-Solomon parity, which is forward error correction (FEC), and
//! retransmission (RFC 4588).

mod small_blocks;

use reed_solomon_simd::rate::{DefaultRateDecoder, RateDecoder};
use rtp_types::RtpPacket;

use crate::rtp::{self, Packet};
use crate::units::Span;
use small_blocks::SmallBlocks;

/// The sender retransmits a packet, and the receiver waits for it, until one RTT plus this time
/// after its frame. This is three frames at 30 fps.
pub const RESEND_WINDOW: Span = Span::ms(100);
/// The maximum number of video packets in one FEC block. A longer frame uses several blocks.
pub const MAX_BLOCK_PACKETS: usize = 64;
/// How much longer a repair packet may be than the longest packet that it protects.
pub const OVERHEAD: usize = rtp::HEADER_BYTES + PARITY_HEADER_BYTES + LENGTH_BYTES + 1;

const PARITY_HEADER_BYTES: usize = 6;
const LENGTH_BYTES: usize = 2;

/// One parity shard of a block of consecutive video packets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parity {
    pub first_sequence: u16,
    pub packets: u8,
    pub shards: u8,
    pub index: u8,
    pub shard: Vec<u8>,
}

impl Parity {
    /// Computes `shards` parity shards over whole RTP packets. Any `packets.len()` of the packets
    /// and shards together are enough to recover all the packets.
    pub fn protect(first_sequence: u16, packets: &[Vec<u8>], shards: usize) -> Vec<Self> {
        let longest = packets.iter().map(Vec::len).max().unwrap_or(0);
        let length = (LENGTH_BYTES + longest).next_multiple_of(2);
        let originals = packets.iter().map(|packet| shard_of(packet, length));
        let parity = reed_solomon_simd::encode(packets.len(), shards, originals);
        let describe = |(index, shard)| Self {
            first_sequence,
            packets: packets.len() as u8,
            shards: shards as u8,
            index: index as u8,
            shard,
        };
        parity.unwrap_or_default().into_iter().enumerate().map(describe).collect()
    }

    /// Rebuilds the missing packets of a block. `present` holds the packets that arrived, each with
    /// its index in the block. `None` if there are too few, or they do not belong together.
    pub fn recover(parity: &[Self], present: &[(usize, Vec<u8>)]) -> Option<Vec<Vec<u8>>> {
        let Self { packets, shards, ref shard, .. } = *parity.first()?;
        let (engine, length) = (SmallBlocks::default(), shard.len());
        let mut decoder =
            DefaultRateDecoder::new(packets.into(), shards.into(), length, engine, None).ok()?;
        for (place, packet) in present {
            decoder.add_original_shard(*place, shard_of(packet, length)).ok()?;
        }
        for it in parity {
            decoder.add_recovery_shard(it.index.into(), &it.shard).ok()?;
        }
        let packet_in = |(_, shard): (usize, &[u8])| {
            let (length, rest) = shard.split_first_chunk()?;
            Some(rest.get(..usize::from(u16::from_be_bytes(*length)))?.to_vec())
        };
        Some(decoder.decode().ok()?.restored_original_iter().filter_map(packet_in).collect())
    }

    pub fn parse(payload: &[u8]) -> Option<Self> {
        let (&[high, low, packets, shards, index, _], shard) = payload.split_first_chunk()?;
        let counts = 1..=MAX_BLOCK_PACKETS as u8;
        let valid = counts.contains(&packets) && counts.contains(&shards) && index < shards;
        (valid && !shard.is_empty() && shard.len().is_multiple_of(2)).then(|| Self {
            first_sequence: u16::from_be_bytes([high, low]),
            packets,
            shards,
            index,
            shard: shard.to_vec(),
        })
    }

    pub fn to_payload(&self) -> Vec<u8> {
        let [high, low] = self.first_sequence.to_be_bytes();
        [&[high, low, self.packets, self.shards, self.index, 0], self.shard.as_slice()].concat()
    }
}

/// Wraps a video packet for the repair stream, which gives it its SSRC and sequence number.
pub fn retransmission_of(original: &Packet) -> Packet {
    Packet {
        payload_type: rtp::RETRANSMISSION_PAYLOAD_TYPE,
        payload: [&original.sequence.to_be_bytes(), original.payload.as_slice()].concat(),
        ..*original
    }
}

/// Extracts the video packet from a retransmission. The result is byte for byte what was first
/// sent, which FEC decoding needs.
pub fn original_of(retransmission: &[u8], video_ssrc: u32) -> Option<Vec<u8>> {
    let parsed = RtpPacket::parse(retransmission).ok()?;
    let sequence = parsed.payload().first_chunk::<2>()?;
    let (header, rest) = retransmission.split_at(parsed.payload_offset());
    let mut original = [header, &rest[sequence.len()..]].concat();
    original[1] = u8::from(parsed.marker_bit()) << 7 | rtp::VIDEO_PAYLOAD_TYPE;
    original[2..4].copy_from_slice(sequence);
    original[8..12].copy_from_slice(&video_ssrc.to_be_bytes());
    Some(original)
}

fn shard_of(packet: &[u8], length: usize) -> Vec<u8> {
    let mut shard = [&(packet.len() as u16).to_be_bytes(), packet].concat();
    shard.resize(length, 0);
    shard
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn parity_rebuilds_as_many_packets_as_it_has_shards_and_no_more() {
        let packets: Vec<Vec<u8>> = (1..=7u8).map(|n| vec![n; 100 * usize::from(n) + 1]).collect();
        let parity: Vec<Parity> = Parity::protect(9, &packets, 3)
            .iter()
            .map(|parity| Parity::parse(&parity.to_payload()).unwrap())
            .collect();
        let from =
            |first: usize| packets.iter().cloned().enumerate().skip(first).collect::<Vec<_>>();
        assert_eq!(Parity::recover(&parity, &from(3)).unwrap(), packets[..3]);
        assert_eq!(Parity::recover(&parity[2..], &from(1)).unwrap(), packets[..1]);
        assert_eq!(Parity::recover(&parity, &from(4)), None);
    }

    #[test]
    fn a_block_of_any_shape_is_rebuilt_from_any_of_its_parts() {
        let mut rng = StdRng::seed_from_u64(1);
        let counts = || 1..=MAX_BLOCK_PACKETS;
        for (count, shards) in counts().flat_map(|it| counts().map(move |shards| (it, shards))) {
            let packets = Vec::from_iter((0..count).map(|_| rng.random::<[u8; 9]>().to_vec()));
            let mut parity = Parity::protect(0, &packets, shards);
            let mut present = Vec::from_iter(packets.into_iter().enumerate());
            parity.shuffle(&mut rng);
            present.shuffle(&mut rng);
            let mut lost = present.split_off(count - rng.random_range(1..=count.min(shards)));
            lost.sort();
            let rebuilt = Parity::recover(&parity[..lost.len()], &present);
            let lost = Vec::from_iter(lost.into_iter().map(|(_, packet)| packet));
            assert_eq!(rebuilt, Some(lost), "{count} packets, {shards} shards");
        }
    }
}
