//! Brings a camera's pictures to the size and the rate that are sent.

use std::sync::Arc;

use nowcam_common::codec::{Matrix, USUAL_FPS, VideoCodec, VideoFormat};
use nowcam_common::encoders::Shot;
use nowcam_common::note::Note;
use nowcam_common::stages::Stage;
use nowcam_common::units::{Size, Span, Time};
use nowcam_host::{Clock, Mailbox};
use nowcam_media::capture::{self, CaptureOptions};
use nowcam_media::{Converter, Picture, Turn};
use tracing::info;

use super::pace::Pace;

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

/// Turns a source's pictures, and brings them to one size, and to no more than the asked rate. Another shape gets
/// bars, unless the size was asked for.
pub struct Shaper {
    pub original: Mailbox<(Time, Arc<Picture>)>,
    turn: Turn,
    pace: Pace,
    codec: VideoCodec,
    capture: CaptureOptions,
    format: Option<VideoFormat>,
    converter: Converter,
    next_due: Time,
    last_captured: Time,
}

impl Shaper {
    pub fn new(codec: VideoCodec, capture: CaptureOptions, turn: Turn) -> Self {
        Self {
            original: Mailbox::default(),
            turn,
            pace: Pace::default(),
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
            let own = picture.size();
            let size = match self.capture.size {
                Some(size) if !self.turn.transposes() => size,
                _ if !self.turn.transposes() => self.codec.fit(own),
                asked => self.codec.fit(on_its_side(own, asked.unwrap_or(own))),
            };
            let fps = fps.into_iter().chain(self.capture.fps).reduce(f64::min).unwrap_or(USUAL_FPS);
            if self.capture.size.is_none() && size.pixels() != own.pixels() {
                info!("{} cannot take the source's {own}, so the size is {size}", self.codec);
            }
            VideoFormat { codec: self.codec, size, fps, matrix: picture.matrix }
        });
        note.slow_camera = self.pace.on_picture(captured, fps.map(|_| format.fps));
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
        let original = Arc::new(self.turn.apply(picture));
        let picture = scale(&mut self.converter, &original, format.size)?;
        self.original.put((captured, original));
        Ok(Some(CapturedFrame { captured: self.last_captured, picture, format, note }))
    }
}

/// The asked size, with its longer side where a picture of the size `own` has it after a quarter turn.
fn on_its_side(own: Size, asked: Size) -> Size {
    let (long, short) = (asked.width.max(asked.height), asked.width.min(asked.height));
    if own.width > own.height { Size::new(short, long) } else { Size::new(long, short) }
}
