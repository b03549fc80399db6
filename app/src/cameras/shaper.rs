//! Brings a camera's pictures to the size and the rate that are sent.

use std::sync::Arc;

use nowcam_common::codec::{Matrix, USUAL_FPS, VideoCodec, VideoFormat};
use nowcam_common::encoders::Shot;
use nowcam_common::note::Note;
use nowcam_common::stages::Stage;
use nowcam_common::units::{Span, Time};
use nowcam_host::Clock;
use nowcam_media::capture::{self, CaptureOptions};
use nowcam_media::{Converter, Picture};
use tracing::info;

/// The least time between two capture times, so that each frame has an RTP timestamp of its own.
const MIN_INTERVAL: Span = Span::micros(100);

/// A picture in the size and at the rate that is sent.
pub struct CapturedFrame {
    pub captured: Time,
    pub picture: Arc<Picture>,
    pub format: VideoFormat,
    pub note: Note,
}

impl CapturedFrame {
    pub fn into_shot(self, track: usize) -> Shot<Arc<Picture>> {
        Shot { track, captured: self.captured, picture: self.picture, note: self.note }
    }
}

/// Brings a source's pictures to one size, and to no more than the asked rate. Another shape gets
/// bars, unless the size was asked for.
pub struct Shaper {
    codec: VideoCodec,
    capture: CaptureOptions,
    format: Option<VideoFormat>,
    converter: Converter,
    next_due: Time,
    last_captured: Time,
}

impl Shaper {
    pub fn new(codec: VideoCodec, capture: CaptureOptions) -> Self {
        Self {
            codec,
            capture,
            format: None,
            converter: Converter::default(),
            next_due: Time::LONG_AGO,
            last_captured: Time::LONG_AGO,
        }
    }

    pub fn shape(
        &mut self,
        captured: Time,
        mut picture: Picture,
        fps: Option<f64>,
    ) -> Result<Option<CapturedFrame>, capture::Error> {
        let origin = std::mem::take(&mut picture.origin);
        let mut note = Note { meta: origin.meta, ..Note::at(captured) };
        note.stages[Stage::Camera] = origin.handed.unwrap_or_else(Time::now) - captured;
        let format = *self.format.get_or_insert_with(|| {
            let size = self.capture.size.unwrap_or_else(|| self.codec.fit(picture.size()));
            let fps = fps.into_iter().chain(self.capture.fps).reduce(f64::min).unwrap_or(USUAL_FPS);
            if self.capture.size.is_none() && size != picture.size() {
                info!(
                    "{} cannot take the source's {}, so the size is {size}",
                    self.codec,
                    picture.size()
                );
            }
            VideoFormat { codec: self.codec, size, fps, matrix: picture.matrix }
        });
        if let Some(most) = self.capture.fps {
            // The margin lets through a source at just this rate, with its jitter.
            let interval = Span::from_secs(1.0 / most);
            if captured < self.next_due - interval * 0.4 {
                return Ok(None);
            }
            self.next_due = self.next_due.max(captured - interval * 0.4) + interval;
        }
        // A stream names one matrix. Receivers take BT.601 for none.
        let matrix = format.matrix.unwrap_or(Matrix::Bt601);
        if picture.matrix.is_some_and(|own| own != matrix) {
            picture.convert_to(matrix);
        }
        self.last_captured = captured.max(self.last_captured + MIN_INTERVAL);
        let scale = if self.capture.size.is_some() { Converter::resize } else { Converter::fit };
        let picture = scale(&mut self.converter, &Arc::new(picture), format.size)?;
        Ok(Some(CapturedFrame { captured: self.last_captured, picture, format, note }))
    }
}
