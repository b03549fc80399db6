//! Pictures from a GStreamer pipeline, for cameras that are not plain V4L2.

use ffmpeg_next::color::Space;
use gstreamer::{ClockTime, Fraction, Sample};
use gstreamer_app::AppSink;
use gstreamer_video::prelude::*;
use gstreamer_video::{VideoColorMatrix, VideoColorRange, VideoFrameRef, VideoInfo};
use nowcam_common::units::{Size, Span, Time};
use nowcam_host::Clock;

use super::controls::Device;
use super::{Capture, Error, FRAME_RATES, LONG_PATIENCE, Source, WAIT};
use crate::{Converter, Geometry, Layout, Picture, Pipeline, RawImage, Straightener};

/// A stamp that is older than this is wrong.
const MAX_AGE: Span = Span::secs(5);

/// Finds the controls of the camera element in a pipeline.
pub type FindControls = fn(&Pipeline) -> Option<Box<dyn Device>>;

pub struct GstCamera {
    find_controls: FindControls,
    tap: Tap,
    /// `None` until the pipeline has said.
    is_live: Option<bool>,
    converter: Converter,
    straightener: Straightener,
}

/// A running pipeline that ends in an `appsink`.
pub(super) struct Tap {
    pub pipeline: Pipeline,
    sink: AppSink,
}

impl Tap {
    pub fn open(description: &str, sink_settings: &str) -> Result<Self, String> {
        let pipeline = Pipeline::parse(&format!(
            "{description} ! appsink name=nowcam drop=true {sink_settings}"
        ))?;
        let sink = pipeline.element("nowcam")?;
        pipeline.play()?;
        Ok(Self { pipeline, sink })
    }

    pub fn pull(&self) -> Result<Capture<Sample>, String> {
        let sample = self.sink.try_pull_sample(ClockTime::from_mseconds(WAIT.as_ms() as u64));
        self.pipeline.check()?;
        Ok(match sample {
            Some(sample) => Capture::Got(Time::now(), sample),
            None if self.sink.is_eos() => Capture::End,
            None => Capture::Nothing,
        })
    }
}

impl GstCamera {
    /// The pictures come at the times of their stamps, so that a file plays at its own speed.
    pub fn open(description: &str, find_controls: FindControls) -> Result<Self, Error> {
        Self::with(description, "max-buffers=1 processing-deadline=0", find_controls)
    }

    /// For a source that sets its own pace.
    pub fn live(description: &str, find_controls: FindControls) -> Result<Self, Error> {
        Self::with(description, "max-buffers=1 sync=false", find_controls)
    }

    fn with(
        description: &str,
        sink_settings: &str,
        find_controls: FindControls,
    ) -> Result<Self, Error> {
        let description = format!(
            "{description} ! videoconvert ! video/x-raw,format=I420 ! videoflip video-direction=auto"
        );
        let tap = Tap::open(&description, sink_settings).map_err(Error::Pipeline)?;
        Ok(Self {
            find_controls,
            tap,
            is_live: None,
            converter: Converter::default(),
            straightener: Straightener::default(),
        })
    }

    /// The time since a live source stamped the picture. Any other source's stamps are not capture times.
    fn age(&mut self, sample: &Sample) -> Option<Span> {
        let sink = &self.tap.sink;
        if self.is_live.is_none() {
            let mut query = gstreamer::query::Latency::new();
            self.is_live =
                sink.static_pad("sink")?.peer_query(&mut query).then(|| query.result().0);
            // The sink would hold each picture for the pipeline's declared latency, which is often a whole frame.
            if self.is_live == Some(true) {
                sink.set_property("sync", false);
            }
        }
        let segment =
            sample.segment().filter(|_| self.is_live == Some(true))?.downcast_ref::<ClockTime>()?;
        let stamped = segment.to_running_time(sample.buffer()?.pts()?)?;
        let age = Span::micros(
            sink.current_running_time()?.checked_sub(stamped)?.useconds().try_into().ok()?,
        );
        (age < MAX_AGE).then_some(age)
    }

    fn picture(&mut self, sample: &Sample) -> Option<Result<Picture, Error>> {
        let info = VideoInfo::from_caps(sample.caps()?).ok()?;
        let frame = VideoFrameRef::from_buffer_ref_readable(sample.buffer()?, &info).ok()?;
        let plane = |index: u32| {
            Some((frame.plane_data(index).ok()?, frame.plane_stride()[index as usize] as usize))
        };
        let image = RawImage {
            layout: Layout::I420,
            size: Size::new(info.width() as usize, info.height() as usize),
            planes: (0..3).map(plane).collect::<Option<_>>()?,
            full_range: info.colorimetry().range() == VideoColorRange::Range0_255,
        };
        let space = match info.colorimetry().matrix() {
            VideoColorMatrix::Bt601 => Space::SMPTE170M,
            VideoColorMatrix::Bt709 => Space::BT709,
            VideoColorMatrix::Bt2020 => Space::BT2020NCL,
            VideoColorMatrix::Smpte240m => Space::SMPTE240M,
            VideoColorMatrix::Fcc => Space::FCC,
            _ => Space::Unspecified,
        };
        let geometry = Geometry::with_pixel_shape(ratio(info.par()));
        let picture = self.converter.image_in(&image, space);
        Some(picture.and_then(|it| self.straightener.apply(it, geometry)).map_err(Error::from))
    }
}

impl Source<Picture> for GstCamera {
    fn next(&mut self) -> Result<Capture<Picture>, Error> {
        Ok(match self.tap.pull().map_err(Error::Pipeline)? {
            Capture::Got(handed, sample) => {
                let captured = handed - self.age(&sample).unwrap_or_default();
                let picture = self.picture(&sample).transpose()?;
                picture.map_or(Capture::Damaged, |it| Capture::Got(captured, it.handed_at(handed)))
            }
            Capture::End if self.tap.pipeline.is_finite() => Capture::End,
            Capture::End => return Err(Error::Ended),
            _ => Capture::Nothing,
        })
    }

    /// The frame rate from the negotiated caps, which are known before the first picture arrives.
    fn fps(&self) -> Option<f64> {
        let caps = self.tap.sink.static_pad("sink")?.current_caps()?;
        Some(ratio(caps.structure(0)?.get("framerate").ok()?)).filter(|it| FRAME_RATES.contains(it))
    }

    fn patience(&self) -> Option<Span> {
        Some(LONG_PATIENCE)
    }

    fn controls(&self) -> Option<Box<dyn Device>> {
        (self.find_controls)(&self.tap.pipeline)
    }
}

fn ratio(fraction: Fraction) -> f64 {
    f64::from(fraction.numer()) / f64::from(fraction.denom())
}
