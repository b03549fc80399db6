//! A video decoder with error concealment, which returns each picture as early as possible.

use std::mem::offset_of;

use ffmpeg_next::codec::{self, Id, threading};
use ffmpeg_next::{Dictionary, Packet, decoder, frame};
use nowcam_common::codec::{VideoCodec, VideoFrame};
use nowcam_common::limits::MAX_SIDE;
use nowcam_common::payload::GapFiller;
use nowcam_common::units::{Size, Span, Time};

use super::video_encoder::threads_for;
use super::{cores, support};
use crate::raw::post_filter::{deblock, restore};
use crate::{Converter, Error, Geometry, Picture, Straightener};

const MICROS: u32 = 1_000_000;
/// The plausible frame rates. An MPEG-4 header may give its clock's tick rate instead of a frame
/// rate.
const FRAME_RATES: std::ops::RangeInclusive<f64> = 0.1..=240.0;

pub struct VideoDecoder {
    decoder: decoder::Video,
    converter: Converter,
    /// Set only for another program's stream. The `Geometry` keeps the rotation that the stream
    /// last signalled.
    straightener: Option<(Straightener, Geometry)>,
    /// Set only for our own H.264, which leaves out frames.
    gaps: Option<GapFiller>,
    /// It applies the filter that a frame's note has.
    restores: bool,
    faithful: bool,
}

/// The first fields of FFmpeg's `AVVideoEncParams`, which the Rust bindings leave out.
#[repr(C)]
struct EncodingParameters {
    blocks: u32,
    blocks_offset: usize,
}

/// The layout of FFmpeg's `AVVideoBlockParams`.
#[repr(C)]
struct BlockParameters {
    area: [i32; 4],
    twice_quantizer: i32,
}

impl VideoDecoder {
    pub fn new(codec: VideoCodec) -> Result<Self, Error> {
        Self::open(support(codec).id, false, 1)
    }

    /// Like [`Self::new`], but with post-filters: deblocking for a codec that has no in-loop filter, and
    /// whatever filter the sender has fitted to a frame.
    pub fn filtering(codec: VideoCodec) -> Result<Self, Error> {
        Ok(Self { restores: true, ..Self::open(support(codec).id, !support(codec).deblocks, 1)? })
    }

    /// Has a new decoder work on a picture's slices on several cores, and pins the calling thread to the
    /// rest. It then conceals no damage.
    pub fn in_parallel(self, size: Size) -> Result<Self, Error> {
        let threads = threads_for(size);
        let id = self.decoder.id();
        Ok(Self {
            restores: self.restores,
            ..cores::apart(threads, || Self::open(id, false, threads))?
        })
    }

    /// Opens a decoder for another program's stream, and applies the rotation and sample aspect
    /// ratio that the stream signals.
    pub fn foreign(codec: VideoCodec) -> Result<Self, Error> {
        let straightener = support(codec).names_pixel_shape.then(Default::default);
        Ok(Self { straightener, gaps: None, ..Self::new(codec)? })
    }

    /// Whether the last frame decoded without errors, followed the one before, and needed no rotation or aspect ratio
    /// correction. If so, a recording can keep the frame without transcoding it.
    pub fn was_faithful(&self) -> bool {
        self.faithful
    }

    /// The frame rate that the stream's headers name.
    pub fn fps(&self) -> Option<f64> {
        self.decoder.frame_rate().map(f64::from).filter(|fps| FRAME_RATES.contains(fps))
    }

    /// Opens a Motion JPEG decoder, for cameras. Many cameras omit the Huffman tables, and FFmpeg
    /// then uses the standard ones.
    pub fn mjpeg() -> Result<Self, Error> {
        Self::open(Id::MJPEG, false, 1)
    }

    /// Like [`Self::decode`], for a frame that may have a filter in its note.
    pub fn decode_frame(&mut self, frame: &VideoFrame) -> Result<Vec<(Time, Picture)>, Error> {
        let mut pictures = self.decode(&frame.data, frame.captured)?;
        if let Some(weights) = frame.note.filter.filter(|_| self.restores) {
            pictures.iter_mut().for_each(|(_, picture)| restore(picture, weights));
        }
        Ok(pictures)
    }

    /// Decodes one frame. Returns the pictures that are now ready, each with the capture time that
    /// was passed with its frame. Normally that is just this frame's picture, but B-frames in
    /// another program's stream delay the output.
    pub fn decode(&mut self, data: &[u8], captured: Time) -> Result<Vec<(Time, Picture)>, Error> {
        if data.is_empty() {
            // FFmpeg would treat an empty packet as the end of the stream.
            return Err(ffmpeg_next::Error::InvalidData.into());
        }
        let (mut frame, mut pictures) = (frame::Video::empty(), Vec::new());
        let fillers = self.gaps.as_mut().map_or(Vec::new(), |it| it.before(data));
        for filler in &fillers {
            _ = self.decoder.send_packet(&Packet::copy(filler));
            while self.decoder.receive_frame(&mut frame).is_ok() {}
        }
        let mut packet = Packet::copy(data);
        packet.set_pts(Some((captured - Time::ZERO).ticks(MICROS)));
        let sent = self.decoder.send_packet(&packet);
        self.faithful = sent.is_ok() && fillers.is_empty();
        while self.decoder.receive_frame(&mut frame).is_ok() {
            let captured =
                frame.pts().map_or(captured, |pts| Time::ZERO + Span::from_ticks(pts, MICROS));
            let mut picture = self.converter.frame(&frame)?;
            let converted = crate::raw::matrix::rare(frame.color_space()).is_some();
            self.faithful &= !frame.has_decode_errors() && !converted;
            if let Some((straightener, geometry)) = &mut self.straightener {
                *geometry = Geometry::of(&frame, Geometry { pixel_shape: None, ..*geometry });
                self.faithful &= geometry.changes_nothing();
                picture = straightener.apply(picture, *geometry)?;
            }
            let smooth = quantizer_of(&frame).map(|quantizer| deblock(&picture, quantizer));
            pictures.push((captured, smooth.unwrap_or(picture)));
        }
        if pictures.is_empty() {
            sent?;
        }
        Ok(pictures)
    }

    fn open(id: Id, deblocks: bool, threads: usize) -> Result<Self, Error> {
        crate::init();
        let found = decoder::find(id).ok_or_else(|| Error::MissingCodec(id.name().into()))?;
        let mut context = codec::Context::new_with_codec(found);
        // Frame threads would hold frames back, and slice threads turn concealment off.
        context.set_threading(threading::Config {
            kind: threading::Type::Slice,
            ..threading::Config::count(threads)
        });
        let mut options = Dictionary::new();
        options.set("max_pixels", &(MAX_SIDE * (MAX_SIDE + 64)).to_string());
        options.set("flags", "+output_corrupt");
        if deblocks {
            options.set("export_side_data", "venc_params");
        }
        let decoder = context.decoder().open_as_with(found, options)?.video()?;
        Ok(Self {
            decoder,
            converter: Converter::default(),
            straightener: None,
            gaps: (id == Id::H264).then(GapFiller::default),
            restores: false,
            faithful: false,
        })
    }
}

/// The first macroblock's quantizer, or `None` if the decoder was not asked to export it. Our
/// encoder uses one quantizer for the whole frame.
fn quantizer_of(frame: &frame::Video) -> Option<f64> {
    let side_data = frame.side_data(frame::side_data::Type::VIDEO_ENC_PARAMS)?;
    let from = |offset: usize| side_data.data().get(offset..);
    let first =
        usize::from_ne_bytes(*from(offset_of!(EncodingParameters, blocks_offset))?.first_chunk()?);
    let twice = from(first + offset_of!(BlockParameters, twice_quantizer))?.first_chunk()?;
    Some(f64::from(i32::from_ne_bytes(*twice)) / 2.0)
}
