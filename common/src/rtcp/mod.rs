//! The RTCP messages that we send or obey.

mod arrivals;
mod camera;
mod description;

use rtcp_types::prelude::*;
use rtcp_types::{
    App, Bye, Compound, Fir, Nack, Packet, PayloadFeedback, Pli, ReceiverReport, ReportBlock, Sdes,
    SdesChunk, SdesItem, TransportFeedback, Unknown,
};

pub use arrivals::{Arrivals, StreamArrivals};
pub use camera::CameraDescription;
pub use description::Description;

use crate::units::{Bitrate, Span, Time};

const PADDED: u8 = 0x20;
const TRANSPORT_FEEDBACK: u8 = 205;
const PAYLOAD_FEEDBACK: u8 = 206;
/// The feedback message type (FMT) of the thesis's key-frame request. RFC 9627 assigned the same
/// number to Layer Refresh Request, which we tell apart by its longer FCI field.
const KEY_FRAME_REQUEST: u8 = 10;
/// The FMT of congestion control feedback (RFC 8888).
const CONGESTION_FEEDBACK: u8 = 11;
const APP_NAME: &str = "NOWC";
/// The subtype of a camera's description. The stream's is 0.
const CAMERA: u8 = 1;

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    SenderReport(SenderReport),
    /// A receiver report. The blocks of a sender report are read as one too.
    Reception(Vec<Reception>),
    /// The SDES CNAME of these sources. We send it, and ignore it when we receive it.
    Name {
        ssrcs: Vec<u32>,
        name: String,
    },
    Bye,
    Description(Description),
    Camera(CameraDescription),
    /// The thesis's request: key frame `number`, or a frame that depends on it, was lost.
    KeyFrameRequest {
        media: u32,
        number: u32,
    },
    /// Picture Loss Indication (PLI, RFC 4585).
    PictureLoss {
        media: u32,
    },
    /// Full Intra Request (FIR, RFC 5104). We receive it but never send it.
    FullIntraRequest {
        media: u32,
        sequence: u8,
    },
    /// Generic NACK (RFC 4585). Only other programs send it to us.
    Nack {
        media: u32,
        sequences: Vec<u16>,
    },
    Arrivals(Arrivals),
    /// The most that the receiver thinks the link carries (REMB, draft-alvestrand-rmcat-remb).
    Estimate(Bitrate),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SenderReport {
    pub ssrc: u32,
    pub ntp: Ntp,
    pub timestamp: u32,
    pub packets: u32,
    pub octets: u32,
}

/// A report block (RFC 3550 section 6.4.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reception {
    pub ssrc: u32,
    pub fraction_lost: u8,
    /// The number of packets lost since the stream began. Only the low 24 bits are sent.
    pub cumulative_lost: u32,
    pub highest_sequence: u32,
    pub jitter: u32,
    pub last_report: u32,
    pub delay_since_report: u32,
}

/// An NTP timestamp: a 32.32 fixed-point number of seconds, which wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ntp(pub u64);

/// The rate of the middle 32 bits of an [`Ntp`], in Hz.
pub const SHORT_NTP_CLOCK: u32 = 65_536;

impl Ntp {
    /// The reading at `time` of a clock that read `self` at [`Time::ZERO`].
    pub fn at(self, time: Time) -> Self {
        Self(self.0.wrapping_add((time.as_secs() * 2f64.powi(32)) as i128 as u64))
    }

    pub fn since(self, earlier: Self) -> Span {
        Span::from_secs(self.0.wrapping_sub(earlier.0) as i64 as f64 / 2f64.powi(32))
    }

    pub fn short(self) -> u32 {
        (self.0 >> 16) as u32
    }
}

/// Parses a compound packet. Unknown and malformed messages are skipped, and parsing stops at a
/// length field that overruns the packet.
pub fn parse(bytes: &[u8]) -> Vec<Message> {
    let mut messages = Vec::new();
    let mut rest = bytes;
    while let [_, _, high, low, ..] = *rest
        && let Some((one, later)) =
            rest.split_at_checked(4 * (usize::from(u16::from_be_bytes([high, low])) + 1))
    {
        match one[0] & PADDED {
            0 => read_one(one, &mut messages),
            _ => without_padding(one).and_then(|one| read_one(&one, &mut messages)),
        };
        rest = later;
    }
    messages
}

/// Whether a compound packet is from an end that has streams of its own.
pub fn is_sender_report(bytes: &[u8]) -> bool {
    bytes.get(1) == Some(&200)
}

/// The SSRC of a compound packet's sender.
pub fn source_of(bytes: &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(*bytes.get(4..)?.first_chunk()?))
}

/// Writes a compound packet from the source `ssrc`.
pub fn write(ssrc: u32, messages: &[Message]) -> Vec<u8> {
    messages.iter().flat_map(|message| write_one(ssrc, message)).collect()
}

fn read_one(bytes: &[u8], messages: &mut Vec<Message>) -> Option<()> {
    let word = |index: usize| Some(u32::from_be_bytes(*bytes.get(4 * index..)?.first_chunk()?));
    // `rtcp-types` knows none of these three.
    match (bytes[0].checked_sub(0x80)?, bytes[1]) {
        (KEY_FRAME_REQUEST, PAYLOAD_FEEDBACK) if bytes.len() == 16 => {
            messages.push(Message::KeyFrameRequest { media: word(2)?, number: word(3)? });
            return Some(());
        }
        (CONGESTION_FEEDBACK, TRANSPORT_FEEDBACK) => {
            messages.push(Message::Arrivals(Arrivals::parse(bytes.get(8..)?)?));
            return Some(());
        }
        // Only the types that we act on reach the parser.
        (_, 200 | 201 | 203..=206) => {}
        _ => return None,
    }
    match Compound::parse(bytes).ok()?.next()?.ok()? {
        Packet::Sr(report) => {
            messages.push(Message::SenderReport(SenderReport {
                ssrc: report.ssrc(),
                ntp: Ntp(report.ntp_timestamp()),
                timestamp: report.rtp_timestamp(),
                packets: report.packet_count(),
                octets: report.octet_count(),
            }));
            if report.n_reports() > 0 {
                messages.push(Message::Reception(report.report_blocks().map(reception).collect()));
            }
        }
        Packet::Rr(report) => {
            messages.push(Message::Reception(report.report_blocks().map(reception).collect()));
        }
        Packet::Bye(_) => messages.push(Message::Bye),
        Packet::App(app) if app.name() == APP_NAME.as_bytes() && app.subtype() == 0 => {
            messages.push(Message::Description(Description::parse(app.data())?));
        }
        Packet::App(app) if app.name() == APP_NAME.as_bytes() && app.subtype() == CAMERA => {
            messages.push(Message::Camera(CameraDescription::parse(app.data())?));
        }
        Packet::TransportFeedback(feedback) => {
            let sequences = feedback.parse_fci::<Nack>().ok()?.entries().collect();
            messages.push(Message::Nack { media: feedback.media_ssrc(), sequences });
        }
        Packet::PayloadFeedback(feedback) if feedback.parse_fci::<Pli>().is_ok() => {
            messages.push(Message::PictureLoss { media: feedback.media_ssrc() });
        }
        Packet::PayloadFeedback(feedback) => {
            messages.extend(feedback.parse_fci::<Fir>().ok()?.entries().map(|entry| {
                Message::FullIntraRequest { media: entry.ssrc(), sequence: entry.sequence() }
            }));
        }
        _ => {}
    }
    Some(())
}

/// Strips a packet's padding. `rtcp-types` would read the padding as feedback, or slice out of
/// range if the padding count is wrong.
fn without_padding(bytes: &[u8]) -> Option<Vec<u8>> {
    let words = (bytes.len().checked_sub((*bytes.last()?).into())? / 4).checked_sub(1)?;
    let [high, low] = (words as u16).to_be_bytes();
    Some([&[bytes[0] & !PADDED, bytes[1], high, low], &bytes[4..4 + 4 * words]].concat())
}

fn reception(block: ReportBlock<'_>) -> Reception {
    Reception {
        ssrc: block.ssrc(),
        fraction_lost: block.fraction_lost(),
        cumulative_lost: block.cumulative_lost(),
        highest_sequence: block.extended_sequence_number(),
        jitter: block.interarrival_jitter(),
        last_report: block.last_sender_report_timestamp(),
        delay_since_report: block.delay_since_last_sender_report_timestamp(),
    }
}

fn write_one(ssrc: u32, message: &Message) -> Vec<u8> {
    let feedback = |kind: u8, format: u8, body: &[u8]| {
        let body = [&ssrc.to_be_bytes(), body].concat();
        bytes_of(Unknown::builder(kind, &body).count(format))
    };
    match message {
        Message::SenderReport(report) => bytes_of(
            rtcp_types::SenderReport::builder(report.ssrc)
                .ntp_timestamp(report.ntp.0)
                .rtp_timestamp(report.timestamp)
                .packet_count(report.packets)
                .octet_count(report.octets),
        ),
        Message::Reception(blocks) => {
            bytes_of(blocks.iter().fold(ReceiverReport::builder(ssrc), |report, block| {
                report.add_report_block(
                    ReportBlock::builder(block.ssrc)
                        .fraction_lost(block.fraction_lost)
                        .cumulative_lost(block.cumulative_lost & 0xff_ffff)
                        .extended_sequence_number(block.highest_sequence)
                        .interarrival_jitter(block.jitter)
                        .last_sender_report_timestamp(block.last_report)
                        .delay_since_last_sender_report_timestamp(block.delay_since_report),
                )
            }))
        }
        Message::Name { ssrcs, name } => {
            bytes_of(ssrcs.iter().fold(Sdes::builder(), |sdes, ssrc| {
                let item = SdesItem::builder(SdesItem::CNAME, name.as_str());
                sdes.add_chunk(SdesChunk::builder(*ssrc).add_item(item))
            }))
        }
        Message::Bye => bytes_of(Bye::builder().add_source(ssrc)),
        Message::Description(description) => {
            bytes_of(App::builder(ssrc, APP_NAME).data(&description.to_bytes()))
        }
        Message::Camera(camera) => {
            bytes_of(App::builder(ssrc, APP_NAME).subtype(CAMERA).data(&camera.to_bytes()))
        }
        Message::KeyFrameRequest { media, number } => {
            let body = [media.to_be_bytes(), number.to_be_bytes()];
            feedback(PAYLOAD_FEEDBACK, KEY_FRAME_REQUEST, body.as_flattened())
        }
        Message::PictureLoss { media } => bytes_of(
            PayloadFeedback::builder_owned(Pli::builder()).sender_ssrc(ssrc).media_ssrc(*media),
        ),
        Message::Arrivals(arrivals) => {
            feedback(TRANSPORT_FEEDBACK, CONGESTION_FEEDBACK, &arrivals.to_bytes())
        }
        Message::Nack { media, sequences } => {
            let nack =
                sequences.iter().fold(Nack::builder(), |nack, it| nack.add_rtp_sequence(*it));
            bytes_of(TransportFeedback::builder_owned(nack).sender_ssrc(ssrc).media_ssrc(*media))
        }
        Message::Estimate(_) | Message::FullIntraRequest { .. } => Vec::new(),
    }
}

fn bytes_of(builder: impl RtcpPacketWriter) -> Vec<u8> {
    let mut bytes = vec![0; builder.calculate_size().expect("our messages fit RTCP's fields")];
    builder.write_into_unchecked(&mut bytes);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_frame_request_is_pt_206_fmt_10_with_four_bytes() {
        let request = Message::KeyFrameRequest { media: 2, number: 0x0102_0304 };
        let bytes = write(1, std::slice::from_ref(&request));
        assert_eq!(bytes, [0x8a, 206, 0, 3, 0, 0, 0, 1, 0, 0, 0, 2, 1, 2, 3, 4]);
        assert_eq!(parse(&bytes), [request]);
    }

    #[test]
    fn a_layer_refresh_request_is_not_taken_for_ours() {
        let mut bytes = vec![0x8a, 206, 0, 5];
        bytes.resize(24, 1);
        assert_eq!(parse(&bytes), []);
    }

    #[test]
    fn a_padded_pli_is_read() {
        let bytes = [0xa1, 206, 0, 3, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0, 4];
        assert_eq!(parse(&bytes), [Message::PictureLoss { media: 2 }]);
    }

    #[test]
    fn ntp_differences_cross_the_wrap() {
        let before = Ntp(u64::MAX - (1 << 31));
        let after = before.at(Time::ZERO + Span::secs(2));
        assert!(after.0 < before.0);
        assert_eq!(after.since(before), Span::secs(2));
    }
}
