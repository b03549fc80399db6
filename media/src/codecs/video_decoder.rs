//! A video decoder that conceals damage, and gives each picture as soon as it can.

use std::mem::offset_of;

use ffmpeg_next::codec::{self, Id, threading};
use ffmpeg_next::{Dictionary, Packet, decoder, frame};
use nowcam_common::codec::VideoCodec;
use nowcam_common::limits::MAX_SIDE;
use nowcam_common::units::{Span, Time};

use super::parameters;
use crate::raw::deblock::deblock;
use crate::{Converter, Error, Geometry, Picture, Straightener};

const MICROS: u32 = 1_000_000;
/// An MPEG-4 header may give the rate of its clock, which is no frame rate.
const FRAME_RATES: std::ops::RangeInclusive<f64> = 0.1..=240.0;

pub struct VideoDecoder {
    decoder: decoder::Video,
    converter: Converter,
    /// For another program's stream, with the turn that it last named.
    straightener: Option<(Straightener, Geometry)>,
    faithful: bool,
}

/// The start of `AVVideoEncParams`, which the bindings leave out.
#[repr(C)]
struct EncodingParameters {
    blocks: u32,
    blocks_offset: usize,
}

/// `AVVideoBlockParams`.
#[repr(C)]
struct BlockParameters {
    area: [i32; 4],
    twice_quantizer: i32,
}

impl VideoDecoder {
    pub fn new(codec: VideoCodec) -> Result<Self, Error> {
        Self::open(parameters::video_id(codec), false)
    }

    /// The same, but it smooths the blocks of the codecs that do not do so themselves.
    pub fn deblocking(codec: VideoCodec) -> Result<Self, Error> {
        Self::open(parameters::video_id(codec), codec != VideoCodec::H264)
    }

    /// For another program's stream, which may say that its pictures are turned or have oblong
    /// pixels. H.263 is left as it is: it claims oblong pixels for its standard sizes, whatever the
    /// source had.
    pub fn foreign(codec: VideoCodec) -> Result<Self, Error> {
        let straightener = (codec != VideoCodec::H263).then(Default::default);
        Ok(Self { straightener, ..Self::new(codec)? })
    }

    /// Whether the last frame decoded without a fault, and a player would show just what we gave.
    pub fn was_faithful(&self) -> bool {
        self.faithful
    }

    /// The frame rate that the stream's headers name.
    pub fn fps(&self) -> Option<f64> {
        self.decoder.frame_rate().map(f64::from).filter(|fps| FRAME_RATES.contains(fps))
    }

    /// For cameras. FFmpeg supplies the standard Huffman tables, which many of them leave out.
    pub fn mjpeg() -> Result<Self, Error> {
        Self::open(Id::MJPEG, false)
    }

    /// Returns the pictures that are now complete, each with the time that its frame was given.
    /// That is this frame's picture, unless another program's stream has B-frames.
    pub fn decode(&mut self, data: &[u8], captured: Time) -> Result<Vec<(Time, Picture)>, Error> {
        if data.is_empty() {
            // FFmpeg would take it for the end of the stream.
            return Err(ffmpeg_next::Error::InvalidData.into());
        }
        let mut packet = Packet::copy(data);
        packet.set_pts(Some((captured - Time::ZERO).ticks(MICROS)));
        let sent = self.decoder.send_packet(&packet);
        let (mut frame, mut pictures) = (frame::Video::empty(), Vec::new());
        self.faithful = sent.is_ok();
        while self.decoder.receive_frame(&mut frame).is_ok() {
            let captured =
                frame.pts().map_or(captured, |pts| Time::ZERO + Span::from_ticks(pts, MICROS));
            let mut picture = self.converter.frame(&frame)?;
            self.faithful &= !frame.has_decode_errors();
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

    fn open(id: Id, deblocks: bool) -> Result<Self, Error> {
        crate::init();
        let found = decoder::find(id).ok_or_else(|| Error::MissingCodec(id.name().into()))?;
        let mut context = codec::Context::new_with_codec(found);
        // Frame threads would hold frames back, and slice threads turn concealment off.
        context.set_threading(threading::Config::count(1));
        let mut options = Dictionary::new();
        options.set("max_pixels", &(MAX_SIDE * (MAX_SIDE + 64)).to_string());
        options.set("flags", "+output_corrupt");
        if deblocks {
            options.set("export_side_data", "venc_params");
        }
        let decoder = context.decoder().open_as_with(found, options)?.video()?;
        Ok(Self { decoder, converter: Converter::default(), straightener: None, faithful: false })
    }
}

/// The first macroblock's, where the decoder was asked for it. Our encoder uses one for all.
fn quantizer_of(frame: &frame::Video) -> Option<f64> {
    let side_data = frame.side_data(frame::side_data::Type::VIDEO_ENC_PARAMS)?;
    let from = |offset: usize| side_data.data().get(offset..);
    let first =
        usize::from_ne_bytes(*from(offset_of!(EncodingParameters, blocks_offset))?.first_chunk()?);
    let twice = from(first + offset_of!(BlockParameters, twice_quantizer))?.first_chunk()?;
    Some(f64::from(i32::from_ne_bytes(*twice)) / 2.0)
}
