//! RTP payload formats: cutting frames into packets, and joining what arrives.

pub mod audio;
mod bits;
mod h263;
pub(crate) mod h264;
mod h264_gaps;
mod h264_whole;
mod mpeg4;
mod note;

pub use h264_gaps::GapFiller;
pub use h264_whole::{WholeFrame, in_order};

use crate::codec::VideoCodec;

/// How a stream's video is laid out in packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VideoPayload {
    /// The format that we send for this codec.
    Standard(VideoCodec),
    /// H.263 in its older form.
    Rfc2190,
}

/// What one payload reveals about frame boundaries. This is used for streams whose RTP marker bits
/// and timestamps may be wrong.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Part {
    /// The payload begins with data that occurs only at the start of a frame.
    pub opens: bool,
    /// The payload holds picture data, and not only headers.
    pub picture: bool,
    /// The payload is known to end in the middle of a unit, as a non-final H.264 FU-A fragment
    /// does.
    pub cut: bool,
}

/// Joins the payloads of each frame into something that a decoder takes.
#[derive(Debug)]
pub struct Depacketizer {
    payload: VideoPayload,
    mpeg4: mpeg4::Joiner,
    h263: h263::Joiner,
}

/// Cuts a frame into payloads of at most `limit` bytes. Where possible, each payload can be decoded
/// without the others.
pub fn packetize(codec: VideoCodec, frame: &[u8], limit: usize) -> Vec<Vec<u8>> {
    match codec {
        VideoCodec::Mpeg4 => mpeg4::packetize(frame, limit),
        VideoCodec::H263 => h263::packetize(frame, limit),
        VideoCodec::H264 => h264::packetize(frame, limit),
    }
}

/// Whether an encoded frame depends on no other.
pub fn is_key(codec: VideoCodec, frame: &[u8]) -> bool {
    match codec {
        VideoCodec::Mpeg4 => mpeg4::is_key(frame),
        VideoCodec::H263 => h263::is_key(frame).unwrap_or(false),
        VideoCodec::H264 => h264::is_key(frame),
    }
}

/// Whether a non-key frame begins a gradual intra refresh, after which the picture is complete.
pub fn starts_refresh(codec: VideoCodec, frame: &[u8]) -> bool {
    !headers(codec, frame).is_empty() || codec == VideoCodec::H264 && h264::is_recovery_point(frame)
}

/// Whether a key frame holds all the headers that a decoder needs to start with it.
pub fn stands_alone(codec: VideoCodec, frame: &[u8]) -> bool {
    match codec {
        VideoCodec::Mpeg4 => !mpeg4::headers(frame).is_empty(),
        VideoCodec::H263 => true,
        VideoCodec::H264 => h264::has_both_sets(frame),
    }
}

/// The codec's headers in a key frame. Empty if it has none.
pub fn headers(codec: VideoCodec, frame: &[u8]) -> Vec<u8> {
    match codec {
        VideoCodec::Mpeg4 => mpeg4::headers(frame).to_vec(),
        VideoCodec::H263 => Vec::new(),
        VideoCodec::H264 => h264::headers(frame),
    }
}

impl VideoPayload {
    pub fn codec(self) -> VideoCodec {
        match self {
            Self::Standard(codec) => codec,
            Self::Rfc2190 => VideoCodec::H263,
        }
    }

    pub fn part(self, payload: &[u8]) -> Part {
        match self {
            Self::Standard(VideoCodec::Mpeg4) => mpeg4::part(payload),
            Self::Standard(VideoCodec::H263) => h263::part(payload),
            Self::Standard(VideoCodec::H264) => h264::part(payload),
            Self::Rfc2190 => h263::part_rfc2190(payload),
        }
    }
}

impl Depacketizer {
    pub fn new(payload: VideoPayload) -> Self {
        Self { payload, mpeg4: mpeg4::Joiner::default(), h263: h263::Joiner::default() }
    }

    /// Joins one frame's payloads, in which `None` marks where packets are missing. `key` is the
    /// key-frame flag from the packets' header extension, or false if they have none.
    pub fn join(&mut self, payloads: &[Option<&[u8]>], key: bool) -> Vec<u8> {
        match self.payload {
            VideoPayload::Standard(VideoCodec::Mpeg4) => self.mpeg4.join(payloads, key),
            VideoPayload::Standard(VideoCodec::H263) => self.h263.join(payloads, key),
            VideoPayload::Standard(VideoCodec::H264) => h264::join(payloads),
            VideoPayload::Rfc2190 => h263::join_rfc2190(payloads),
        }
    }
}

/// The offsets at which two zero bytes are followed by a byte that `third` accepts.
fn start_codes(bytes: &[u8], third: impl Fn(u8) -> bool) -> impl Iterator<Item = usize> {
    let found = move |window: &[u8]| window[0] == 0 && window[1] == 0 && third(window[2]);
    bytes.windows(3).enumerate().filter(move |(_, window)| found(window)).map(|(at, _)| at)
}

/// Cuts `frame` into pieces of at most `limit` bytes, each ending at the last of the ascending
/// `boundaries` that fits. A unit that is too long by itself is split, and the next unit starts a
/// new piece.
fn cut(frame: &[u8], boundaries: impl Iterator<Item = usize>, limit: usize) -> Vec<&[u8]> {
    let mut pieces = Vec::new();
    let (mut start, mut fits) = (0, 0);
    for end in boundaries.chain([frame.len()]) {
        if end - start > limit && fits > start {
            pieces.push(&frame[start..fits]);
            start = fits;
        }
        if end - start > limit {
            let count = (end - start).div_ceil(limit);
            pieces.extend(frame[start..end].chunks((end - start).div_ceil(count)));
            start = end;
        }
        fits = end;
    }
    pieces.extend(Some(&frame[start..]).filter(|rest| !rest.is_empty()));
    pieces
}

/// Leaves out the payloads after a gap, up to one at which decoding can start again.
fn decodable<'a>(
    payloads: &'a [Option<&'a [u8]>],
    restarts: impl Fn(&[u8]) -> bool,
) -> impl Iterator<Item = &'a [u8]> {
    let mut in_step = true;
    payloads.iter().filter_map(move |payload| {
        in_step = payload.is_some_and(|payload| in_step || restarts(payload));
        payload.filter(|_| in_step)
    })
}
