//! Makes FFmpeg's encoders meet each [`Plan`], by choosing each frame's quantizer.

use std::sync::Arc;

use nowcam_common::codec::{EncoderSettings, VideoFormat};
use nowcam_common::send::Encoded;
use nowcam_common::send::planner::quantizer::{Content, Quantizer};
use nowcam_common::send::planner::{Effort, Plan};
use nowcam_common::units::Time;

use super::{Abilities, Encoder};
use crate::{Converter, Error, Picture, VideoEncoder};

/// A key frame larger than this multiple of its budget is encoded again. That is safe, because no
/// other frame refers to it yet.
const KEY_FRAME_TOLERANCE: f64 = 1.25;
/// A picture's detail and motion are measured on one row in this many.
const SAMPLED_ROWS: usize = 8;

type Opener = fn(EncoderSettings, Effort) -> Result<VideoEncoder, Error>;

pub struct SoftwareEncoder {
    settings: EncoderSettings,
    open: Opener,
    encoder: VideoEncoder,
    quantizer: Quantizer,
    converter: Converter,
    previous: Option<Arc<Picture>>,
}

impl SoftwareEncoder {
    pub fn new(settings: EncoderSettings) -> Result<Self, Error> {
        Self::with(VideoEncoder::with_effort, settings)
    }

    /// See [`VideoEncoder::on_own_thread`].
    pub fn on_own_thread(settings: EncoderSettings) -> Result<Self, Error> {
        Self::with(VideoEncoder::on_own_thread, settings)
    }

    fn with(open: Opener, settings: EncoderSettings) -> Result<Self, Error> {
        Ok(Self {
            settings,
            open,
            encoder: open(settings, Effort::default())?,
            quantizer: Quantizer::new(settings.format.codec),
            converter: Converter::default(),
            previous: None,
        })
    }
}

impl Encoder for SoftwareEncoder {
    fn abilities(&self) -> Abilities {
        self.encoder.abilities()
    }

    fn encode(
        &mut self,
        picture: &Arc<Picture>,
        captured: Time,
        plan: Plan,
    ) -> Result<Option<Encoded>, Error> {
        let resizes = plan.size != self.encoder.size();
        let plan = Plan { key: plan.key || resizes, ..plan };
        if resizes || plan.key && !self.encoder.can_change_to(plan.effort) {
            let format = VideoFormat { size: plan.size, ..self.settings.format };
            self.encoder = (self.open)(EncoderSettings { format, ..self.settings }, plan.effort)?;
        }
        let picture = self.converter.resize(picture, plan.size)?;
        let content = content_of(&picture, self.previous.replace(Arc::clone(&picture)).as_deref());
        self.encoder.set_thorough(plan.effort.thorough);
        let mut tries = 0;
        loop {
            let tight = plan.quick_bytes < plan.bytes;
            let quantizer =
                plan.quantizer(|bytes| self.quantizer.choose(content, plan.key, bytes, tight));
            let frame = self.encoder.encode(&picture, captured, quantizer, plan.key)?;
            self.quantizer.learn(content, frame.key, quantizer, frame.data.len());
            let coarseness = self.quantizer.coarseness(quantizer);
            let too_large = frame.data.len() as f64 > plan.bytes * KEY_FRAME_TOLERANCE;
            tries += 1;
            let may_retry = plan.key && self.abilities().encodes_again && tries < 3;
            if !(may_retry && too_large && coarseness < 1.0) {
                return Ok(Some(Encoded { frame, coarseness }));
            }
        }
    }
}

fn content_of(picture: &Picture, previous: Option<&Picture>) -> Content {
    let (size, luma) = (picture.size(), picture.luma());
    let mean_difference = |other: &[u8]| {
        let rows = luma.chunks(size.width).zip(other.chunks(size.width)).step_by(SAMPLED_ROWS);
        let row_sum = |(a, b): (&[u8], &[u8])| {
            a.iter().zip(b).map(|(a, b)| u32::from(a.abs_diff(*b))).sum::<u32>()
        };
        rows.map(|rows| f64::from(row_sum(rows))).sum::<f64>() * SAMPLED_ROWS as f64
            / size.pixels() as f64
    };
    // Comparing each pixel with its diagonal neighbour detects both horizontal and vertical edges.
    let detail = mean_difference(&luma[size.width + 1..]);
    let previous = previous.filter(|previous| previous.size() == size);
    Content {
        pixels: size.pixels(),
        change: previous.map_or(detail, |previous| mean_difference(previous.luma())),
        detail,
    }
}
