//! The recording's pictures, in one codec and one size.
//!
//! Frames are kept as they came for as long as they are whole and fit the track. From the first
//! that is not, the pictures are encoded again until a key frame that is. So the file shows what
//! the viewer saw, and decodes without an error.

use std::sync::Arc;

use nowcam_common::codec::{Matrix, VideoCodec, VideoFormat, VideoFrame};
use nowcam_common::payload;
use nowcam_common::units::{Span, Time};

use super::RecordCodec;
use crate::{Converter, EncoderSettings, Error, MuxerPacket, Picture, VideoEncoder};

const FINEST_QUANTIZER: f64 = 2.0;
/// H.264's QP 22, which looks as good as the stream and keeps a file small enough to share.
const SHARING_QUANTIZER: f64 = 4.0;
/// Keeps seeking quick.
const KEY_INTERVAL: Span = Span::secs(2);

pub struct VideoTrack {
    pub format: VideoFormat,
    /// Browsers cannot change between two encoders' H.264 within a file, so all is encoded afresh.
    for_sharing: bool,
    encoder: Option<VideoEncoder>,
    converter: Converter,
    passing: bool,
    last_key: Span,
    /// A frame waits for the next, which gives its length.
    held: Option<(MuxerPacket, bool)>,
}

impl VideoTrack {
    pub fn new(source: VideoFormat, wish: RecordCodec) -> Self {
        let codec = match (wish, source.codec) {
            (RecordCodec::H264, _) => VideoCodec::H264,
            // FFmpeg's MP4 muxer refuses H.263.
            (RecordCodec::Same, VideoCodec::H263) => VideoCodec::Mpeg4,
            (RecordCodec::Same, codec) => codec,
        };
        let for_sharing = wish == RecordCodec::H264;
        // Browsers take HD video that names no matrix for BT.709, where we have shown it as BT.601.
        let matrix = source.matrix.or(for_sharing.then_some(Matrix::Bt601));
        Self {
            // The rate is only for the encoder's headers. Every frame has its own time.
            format: VideoFormat { codec, size: codec.fit(source.size), matrix, ..source },
            for_sharing,
            encoder: None,
            converter: Converter::default(),
            passing: false,
            last_key: Span::ZERO,
            held: None,
        }
    }

    /// Returns the frame before this one, and whether that one opens a file. A frame that opens
    /// a file is made a key frame.
    pub fn add(
        &mut self,
        at: Span,
        picture: &Arc<Picture>,
        intact: Option<(VideoCodec, VideoFrame)>,
        opens_file: bool,
    ) -> Result<Option<(MuxerPacket, bool)>, Error> {
        let fits = |(codec, frame): &(VideoCodec, VideoFrame)| {
            let follows = self.passing && !opens_file;
            !self.for_sharing
                && (*codec, picture.size()) == (self.format.codec, self.format.size)
                && (follows || frame.key && payload::stands_alone(*codec, &frame.data))
        };
        let kept = intact.filter(fits).map(|(_, frame)| frame);
        let was_passing = std::mem::replace(&mut self.passing, kept.is_some());
        let frame = match kept {
            Some(frame) => frame,
            None => self
                .encode(picture, opens_file || was_passing || at - self.last_key >= KEY_INTERVAL)?,
        };
        if frame.key {
            self.last_key = at;
        }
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

    /// Where a file begins whose first frame is still held.
    pub fn coming_cut(&self) -> Option<Span> {
        self.held.as_ref().filter(|(_, opens_file)| *opens_file).map(|(packet, _)| packet.at)
    }

    pub fn finish(&mut self) -> Option<(MuxerPacket, bool)> {
        self.held.take()
    }

    fn encode(&mut self, picture: &Arc<Picture>, key: bool) -> Result<VideoFrame, Error> {
        let encoder = match &mut self.encoder {
            Some(encoder) => encoder,
            none => none.insert(VideoEncoder::new(EncoderSettings::new(self.format))?),
        };
        let mut picture = self.converter.fit(picture, self.format.size)?;
        // A sender that starts again may have another camera.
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
