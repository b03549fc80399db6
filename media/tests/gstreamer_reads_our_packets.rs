//! GStreamer's RTP library as the independent reader and writer.

use gstreamer::Buffer;
use gstreamer_rtp::prelude::*;
use gstreamer_rtp::{RTPBuffer, rtp_buffer};
use nowcam_common::codec::Level;
use nowcam_common::rtp::{self, FrameTag, Packet};

fn packet() -> Packet {
    Packet {
        payload_type: 96,
        marker: true,
        sequence: 65_535,
        timestamp: 0xdead_beef,
        ssrc: 7,
        tag: Some(FrameTag { key_number: 0x0102_0304, key: true, index: 5 }),
        resumes: None,
        note: None,
        level: Some(Level { attenuation: 30, voice: true }),
        payload: vec![9; 3],
    }
}

const EXTENSIONS: [(u8, &[u8]); 3] = [
    (rtp::KEY_NUMBER_ID, &[1, 2, 3, 4]),
    (rtp::POSITION_ID, &[0x80, 5]),
    (rtp::LEVEL_ID, &[0x80 | 30]),
];

#[test]
fn it_reads_what_we_write() {
    gstreamer::init().unwrap();
    let buffer = Buffer::from_slice(packet().to_bytes());
    let read = RTPBuffer::from_buffer_readable(&buffer).unwrap();
    assert_eq!(
        (read.payload_type(), read.is_marker(), read.seq(), read.timestamp(), read.ssrc()),
        (96, true, 65_535, 0xdead_beef, 7)
    );
    assert_eq!(read.payload().unwrap(), [9; 3]);
    for (id, value) in EXTENSIONS {
        assert_eq!(read.extension_onebyte_header(id, 0), Some(value));
    }
}

#[test]
fn we_read_what_it_writes_with_padding_sources_and_an_unknown_extension() {
    gstreamer::init().unwrap();
    let mut buffer = Buffer::new_rtp_with_sizes(3, 4, 2).unwrap();
    {
        let mut written: RTPBuffer<'_, rtp_buffer::Writable> =
            RTPBuffer::from_buffer_writable(buffer.get_mut().unwrap()).unwrap();
        written.set_payload_type(96);
        written.set_marker(true);
        written.set_seq(65_535);
        written.set_timestamp(0xdead_beef);
        written.set_ssrc(7);
        written.payload_mut().unwrap().fill(9);
        for (id, value) in [(9, &[0xff; 7][..])].into_iter().chain(EXTENSIONS) {
            written.add_extension_onebyte_header(id, value).unwrap();
        }
    }
    assert_eq!(Packet::parse(&buffer.map_readable().unwrap()), Some(packet()));
}
