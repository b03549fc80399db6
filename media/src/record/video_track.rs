//! The recording's video track, which has one codec and one picture size.
//!
//! Received frames are remuxed unchanged as long as they are intact and match the track's codec and
//! size. From the first frame that does not qualify, the decoded pictures are transcoded, until a
//! key frame that qualifies arrives. So the file shows what the viewer saw, and decodes without
//! errors.

use std::sync::Arc;

use nowcam_common::codec::{Matrix, VideoCodec, VideoFormat, VideoFrame};
use nowcam_common::payload;
use nowcam_common::units::{Span, Time};

use super::RecordCodec;
use crate::codecs::support;
use crate::{Converter, Error, MuxerPacket, Picture, VideoEncoder, unsliced};

const FINEST_QUANTIZER: f64 = 2.0;
/// The quantizer for `--record-codec h264`. It equals H.264's QP 22, which looks as good as the
/// stream and keeps the file small enough to share.
const SHARING_QUANTIZER: f64 = 4.0;

pub struct VideoTrack {
    pub format: VideoFormat,
    /// Set for `--record-codec h264`. Every frame is then transcoded, because browsers cannot play
    /// a file that switches between two encoders' H.264.
    for_sharing: bool,
    /// The file's format lets the size change at a key frame.
    may_resize: bool,
    encoder: Option<VideoEncoder>,
    converter: Converter,
    passing: bool,
    last_key: Span,
    /// The newest packet, and whether it starts a new file. It is held until the next frame
    /// arrives, which determines its duration.
    held: Option<(MuxerPacket, bool)>,
}

impl VideoTrack {
    pub fn new(source: VideoFormat, wanted: RecordCodec) -> Self {
        let (forced, kept) = (wanted.forced(), support(source.codec).in_mp4);
        let (codec, for_sharing) = (forced.unwrap_or(kept), forced.is_some());
        // Browsers assume BT.709 for HD video that signals no matrix, but we displayed it as
        // BT.601.
        let matrix = source.matrix.or(for_sharing.then_some(Matrix::Bt601));
        Self {
            // The frame rate is only nominal. Every frame has its own timestamp.
            format: VideoFormat { codec, size: codec.fit(source.size), matrix, ..source },
            for_sharing,
            may_resize: false,
            encoder: None,
            converter: Converter::default(),
            passing: false,
            last_key: Span::ZERO,
            held: None,
        }
    }

    /// A track of H.264 that keeps received frames of any size.
    pub fn annex_b(source: VideoFormat, wanted: RecordCodec) -> Self {
        Self {
            may_resize: true,
            ..Self::new(VideoFormat { codec: VideoCodec::H264, ..source }, wanted)
        }
    }

    /// Adds a picture. `intact` is the received frame, if it is undamaged. Returns the previous
    /// frame's packet, and whether that packet starts a new file. A frame that starts a file is
    /// always written as a key frame.
    pub fn add(
        &mut self,
        at: Span,
        picture: &Arc<Picture>,
        intact: Option<(VideoCodec, VideoFrame)>,
        opens_file: bool,
    ) -> Result<Option<(MuxerPacket, bool)>, Error> {
        let frame = self.frame(at, picture, intact, opens_file)?;
        let mut packet = MuxerPacket {
            video: true,
            at,
            duration: Span::from_secs(1.0 / self.format.fps).min(Span::secs(1)),
            key: frame.key,
            data: frame.data,
        };
        if let Some((before, _)) = &mut self.held {
            packet.at = at.max(before.at + Span::ms(1));
            before.duration = packet.at - before.at;
            packet.duration = before.duration.min(Span::secs(1));
        }
        Ok(self.held.replace((packet, opens_file)))
    }

    /// The frame that the file gets for a picture. The arguments are those of [`Self::add`].
    pub fn frame(
        &mut self,
        at: Span,
        picture: &Arc<Picture>,
        intact: Option<(VideoCodec, VideoFrame)>,
        opens_file: bool,
    ) -> Result<VideoFrame, Error> {
        let fits = |(codec, frame): &(VideoCodec, VideoFrame)| {
            let follows = self.passing && !opens_file;
            !self.for_sharing
                && *codec == self.format.codec
                && (self.may_resize || picture.size() == self.format.size)
                && (follows || frame.key && payload::stands_alone(*codec, &frame.data))
        };
        let kept = intact.filter(fits).map(|(_, frame)| frame);
        let was_passing = std::mem::replace(&mut self.passing, kept.is_some());
        let frame = match kept {
            Some(frame) => frame,
            None => {
                let is_due = at - self.last_key >= unsliced(self.format).key_interval;
                self.encode(picture, opens_file || was_passing || is_due)?
            }
        };
        if frame.key {
            self.last_key = at;
        }
        Ok(frame)
    }

    /// The start time of the next file, if that file's first frame is the one being held.
    pub fn coming_cut(&self) -> Option<Span> {
        self.held.as_ref().filter(|(_, opens_file)| *opens_file).map(|(packet, _)| packet.at)
    }

    pub fn finish(&mut self) -> Option<(MuxerPacket, bool)> {
        self.held.take()
    }

    fn encode(&mut self, picture: &Arc<Picture>, key: bool) -> Result<VideoFrame, Error> {
        let encoder = match &mut self.encoder {
            Some(encoder) => encoder,
            none => none.insert(VideoEncoder::new(unsliced(self.format))?),
        };
        let mut picture = self.converter.fit(picture, self.format.size)?;
        // The matrix can change, because a sender that restarts may use another camera.
        if let Some((ours, _)) = self.format.matrix.zip(picture.matrix).filter(|(a, b)| a != b) {
            Arc::make_mut(&mut picture).convert_to(ours);
        }
        encoder.encode(
            &picture,
            Time::ZERO,
            if self.for_sharing { SHARING_QUANTIZER } else { FINEST_QUANTIZER },
            key,
        )
    }
}
