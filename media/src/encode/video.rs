//! Makes the software encoders meet each [`Plan`], by choosing each frame's quantizer.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use nowcam_common::codec::{EncoderSettings, VideoFormat};
use nowcam_common::send::planner::quantizer::{Content, Quantizer};
use nowcam_common::send::planner::{Effort, Plan};
use nowcam_common::send::{Encoded, Slice};
use nowcam_common::units::Time;

use super::{Abilities, Encoder};
use crate::{Converter, Error, Picture, VideoEncoder};

/// A frame that comes out too large is encoded again, if the encoder can do without the first try.
const MAX_TRIES: usize = 3;
/// A picture's detail and motion are measured on one row in this many.
const SAMPLED_ROWS: usize = 8;

type Opener = fn(EncoderSettings, Effort) -> Result<VideoEncoder, Error>;

pub struct SoftwareEncoder {
    settings: EncoderSettings,
    open: Opener,
    encoder: VideoEncoder,
    quantizer: Quantizer,
    converter: Converter,
    /// The last picture, and its capture time.
    previous: Option<(Arc<Picture>, Time)>,
    on_slice: Option<Box<dyn Fn(Slice) + Send + Sync>>,
}

impl SoftwareEncoder {
    pub fn new(settings: EncoderSettings) -> Result<Self, Error> {
        Self::with(VideoEncoder::with_effort, settings)
    }

    /// See [`VideoEncoder::on_own_thread`].
    pub fn on_own_thread(settings: EncoderSettings) -> Result<Self, Error> {
        Self::with(VideoEncoder::on_own_thread, settings)
    }

    /// Has it hand on each slice that is done before its frame is, where the plan allows several. That happens
    /// on other threads, during [`Encoder::encode`].
    pub fn giving_slices_to(self, on_slice: impl Fn(Slice) + Send + Sync + 'static) -> Self {
        Self { on_slice: Some(Box::new(on_slice)), ..self }
    }

    fn with(open: Opener, settings: EncoderSettings) -> Result<Self, Error> {
        Ok(Self {
            settings,
            open,
            encoder: open(settings, Effort::default())?,
            quantizer: Quantizer::new(settings.format.codec),
            converter: Converter::default(),
            previous: None,
            on_slice: None,
        })
    }
}

impl Encoder for SoftwareEncoder {
    fn abilities(&self) -> Abilities {
        Abilities::SOFTWARE
    }

    fn encode(
        &mut self,
        picture: &Arc<Picture>,
        captured: Time,
        plan: Plan,
    ) -> Result<Option<Encoded>, Error> {
        let resizes = plan.size != self.encoder.size();
        // It is 1 for a frame that follows the last.
        let bridged = plan.repair_from.map_or(Some(1), |newest| self.encoder.forget_after(newest));
        let plan =
            if plan.key || resizes || bridged.is_none() { plan.as_key_frame() } else { plan };
        if resizes || plan.key && !self.encoder.can_change_to(plan.effort) {
            let format = VideoFormat { size: plan.size, ..self.settings.format };
            self.encoder = (self.open)(EncoderSettings { format, ..self.settings }, plan.effort)?;
        }
        let picture = self.converter.resize(picture, plan.size)?;
        let previous = self.previous.replace((Arc::clone(&picture), captured));
        let mut content = content_of(&picture, previous.as_ref().map(|(it, _)| &**it));
        // Motion adds up like a random walk.
        content.change *= (bridged.unwrap_or(1) as f64).sqrt();
        self.encoder
            .set_search(plan.effort.search, self.on_slice.as_ref().map_or(1, |_| plan.slices));
        let plan = if self.encoder.fits_filter() { plan.with_filter() } else { plan };
        let before = previous.map(|(_, it)| it).filter(|_| self.settings.repairs_by_reference);
        // A frame of which a slice has left cannot be encoded again. So a slice that is over its share waits.
        let (mut tries, has_left) = (0, AtomicBool::new(false));
        let give = |data: &[u8], share: f64| {
            if let Some(on_slice) = &self.on_slice
                && data.len() as f64 <= plan.most_bytes * share
            {
                has_left.store(true, Relaxed);
                on_slice(Slice { captured, data: data.into() });
                // The encoder keeps every core busy, and the thread that sends might wait for the kernel's next tick.
                std::thread::yield_now();
            }
        };
        loop {
            let tight = plan.quick_bytes < plan.bytes || tries > 0;
            let quantizer =
                plan.quantizer(|bytes| self.quantizer.choose(content, plan.key, bytes, tight));
            let frame =
                self.encoder.encode_by_slices(&picture, captured, quantizer, plan.key, &give)?;
            self.quantizer.learn(content, frame.key, quantizer, frame.data.len());
            let coarseness = self.quantizer.coarseness(quantizer);
            tries += 1;
            let is_final = frame.data.len() as f64 <= plan.most_bytes
                || has_left.load(Relaxed)
                || coarseness >= 1.0
                || tries == MAX_TRIES;
            if is_final
                || !(plan.key || before.is_some_and(|it| self.encoder.forget_after(it).is_some()))
            {
                return Ok(Some(Encoded { frame, coarseness, repairs_from: plan.repair_from }));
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
