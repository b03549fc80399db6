//! The pcap format, for `--dump-pcap`.
//!
//! The packets are written unencrypted, with made-up IP and UDP headers: this end is 127.0.0.1 and
//! peer N is 127.1.0.N, both on port 5004.

use std::time::SystemTime;

use nowcam_common::secure::PeerId;
use nowcam_common::transport::IP_UDP_BYTES;
use nowcam_common::units::Time;
use nowcam_host::Clock;

use crate::DEFAULT_PORT;

const LINKTYPE_RAW: u32 = 101;

pub fn file_header() -> Vec<u8> {
    let version = 4 << 16 | 2;
    [0xa1b2_c3d4, version, 0, 0, 65_535, LINKTYPE_RAW].map(u32::to_le_bytes).concat()
}

pub fn record(peer: PeerId, incoming: bool, at: Time, packet: &[u8]) -> Vec<u8> {
    let packet = &packet[..packet.len().min(65_535 - IP_UDP_BYTES)];
    let length = (IP_UDP_BYTES + packet.len()) as u16;
    let (ours, theirs) = ([0x7f00, 1], [0x7f01, peer.0 as u16]);
    let (from, to) = if incoming { (theirs, ours) } else { (ours, theirs) };
    let mut ip = [0x4500, length, 0, 0x4000, 0x4011, 0, from[0], from[1], to[0], to[1]];
    ip[5] = !((ip.iter().map(|word| u32::from(*word)).sum::<u32>() % 0xffff) as u16);
    let udp = [DEFAULT_PORT, DEFAULT_PORT, length - 20, 0];

    let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let wall = wall.saturating_sub((Time::now() - at).duration());
    let header = [wall.as_secs() as u32, wall.subsec_micros(), length.into(), length.into()];
    let mut record = header.map(u32::to_le_bytes).concat();
    record.extend(ip.iter().chain(&udp).flat_map(|word| word.to_be_bytes()));
    record.extend(packet);
    record
}
