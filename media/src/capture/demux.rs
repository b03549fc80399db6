//! The decoder for one demuxed track, with the container's metadata for it. Both files and live
//! streams use it.

use ffmpeg_next::format::stream::Stream;
use ffmpeg_next::{Rational, codec, decoder, frame, packet};
use nowcam_common::units::Span;

use super::FRAME_RATES;
use crate::{Converter, Geometry, Picture, Straightener, Turn};

pub struct TrackDecoder {
    pub index: usize,
    pub decoder: decoder::Opened,
    pub fps: Option<f64>,
    seconds_a_tick: f64,
    geometry: Geometry,
    converter: Converter,
    straightener: Straightener,
}

impl TrackDecoder {
    pub fn open(stream: &Stream<'_>) -> Result<Self, ffmpeg_next::Error> {
        let context = codec::Context::from_parameters(stream.parameters())?;
        let found = decoder::find(context.id()).ok_or(ffmpeg_next::Error::DecoderNotFound)?;
        let mut decoder = context.decoder();
        decoder.set_packet_time_base(stream.time_base());
        let rates = [stream.avg_frame_rate(), stream.rate()].map(f64::from);
        let matrix =
            stream.side_data().find(|data| data.kind() == packet::side_data::Type::DisplayMatrix);
        Ok(Self {
            index: stream.index(),
            decoder: decoder.open_as(found)?,
            fps: rates.into_iter().find(|fps| FRAME_RATES.contains(fps)),
            seconds_a_tick: stream.time_base().into(),
            geometry: Geometry {
                pixel_shape: Some(pixel_shape(stream).into()),
                turn: matrix.map(|it| Turn::of_display_matrix(it.data())).unwrap_or_default(),
            },
            converter: Converter::default(),
            straightener: Straightener::default(),
        })
    }

    pub fn time_of(&self, ticks: i64) -> Span {
        Span::from_secs(ticks as f64 * self.seconds_a_tick)
    }

    /// Converts a decoded frame to a picture, with its rotation and sample aspect ratio applied.
    pub fn picture(&mut self, frame: &frame::Video) -> Result<Picture, crate::Error> {
        let geometry = Geometry::of(frame, self.geometry);
        // A rotation may be signalled in one frame only, and then also applies to later frames.
        self.geometry.turn = geometry.turn;
        self.straightener.apply(self.converter.frame(frame)?, geometry)
    }
}

#[allow(unsafe_code)]
fn pixel_shape(stream: &Stream<'_>) -> Rational {
    // SAFETY: the stream is live for as long as it is borrowed. The field has no safe getter.
    unsafe { (*stream.as_ptr()).sample_aspect_ratio.into() }
}
