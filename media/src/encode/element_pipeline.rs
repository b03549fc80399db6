//! One of GStreamer's H.264 encoders, in a pipeline that takes our pictures.

use std::sync::Arc;

use gstreamer as gst;
use gstreamer::prelude::*;
use gstreamer_app::{AppSink, AppSinkCallbacks, AppSrc};
use gstreamer_video::{DownstreamForceKeyUnitEvent, VideoFrameFlags, VideoMeta};
use nowcam_common::codec::{EncoderSettings, H264Profile, Matrix, VideoFormat};
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Queue, join_within, spawn};

use super::elements::{self, BitrateSetting, BufferSetting, Caps, Element, KeyFrameRequest};
use crate::{Picture, Pipeline, fps_ratio};

/// The range of the Raspberry Pi's bitrate control, which refuses other values.
const V4L2_BITRATES: (f64, f64) = (25_000.0, 25_000_000.0);
/// From H.264's table A-1.
const LEVEL_4_MACROBLOCKS_A_SECOND: f64 = 245_760.0;
const STOPPING_TIME: Span = Span::secs(1);
/// Far more than the pictures that an element is ever given at once.
const MAX_OUTPUTS: usize = 32;

pub struct ElementPipeline {
    /// It is taken only when this is dropped.
    pipeline: Option<Pipeline>,
    pub outputs: Queue<Output>,
    source: AppSrc,
    encoder: gst::Element,
    kind: &'static Element,
    /// It is `None` if the user has set that property.
    buffer: BufferSetting,
    format: VideoFormat,
    /// In bits a second.
    bitrate: f64,
    /// Frames are stamped at a steady rate whatever is skipped, so that a bitrate stands for the bytes
    /// of a frame.
    frame_nanos: u64,
    frames: u64,
}

/// What has come out of the element.
pub struct Output {
    pub at: Time,
    /// Its picture's number, if that has survived.
    pub number: Option<u64>,
    pub data: Vec<u8>,
}

struct Pixels(Arc<Picture>);

impl AsRef<[u8]> for Pixels {
    fn as_ref(&self) -> &[u8] {
        self.0.data()
    }
}

pub fn kind_of(description: &str) -> &'static Element {
    elements::named(description.split_whitespace().next().unwrap_or_default())
}

impl ElementPipeline {
    /// `description` is the element's name, and perhaps properties as in `gst-launch`.
    pub fn open(
        description: &str,
        EncoderSettings { format, profile, .. }: EncoderSettings,
        frame_bytes: f64,
    ) -> Result<Self, String> {
        let (kind, VideoFormat { size, fps, matrix, .. }) = (kind_of(description), format);
        let (frames, seconds) = fps_ratio(fps);
        let colours = if matrix == Some(Matrix::Bt709) { "bt709" } else { "bt601" };
        let pipeline = Pipeline::parse(&format!(
            "appsrc name=in is-live=true format=time caps=video/x-raw,format=I420,width={},height={},\
             framerate={frames}/{seconds},colorimetry={colours},interlace-mode=progressive,pixel-aspect-ratio=1/1 \
             ! {} ! {description} name=encoder \
             ! video/x-h264,stream-format=byte-stream,alignment=au{} \
             ! appsink name=out sync=false",
            size.width,
            size.height,
            kind.converter,
            wanted_caps(kind.caps, format, profile)
        ))?;
        let encoder: gst::Element = pipeline.element("encoder")?;
        let is_given = |name: &str| {
            description.split_whitespace().any(|it| it.split('=').next() == Some(name))
        };
        for (name, value) in kind.settings.iter().filter(|(name, _)| !is_given(name)) {
            let is_set = set(&encoder, name, value);
            // Some of Intel's low-power encoders have only a constant quantizer.
            if !is_set && *name == "rate-control" && encoder.has_property(name) {
                return Err("its driver cannot hold a bitrate".into());
            }
        }
        let is_users = kind.buffer.value(0.0, format).is_some_and(|(name, _)| is_given(name));
        if kind.caps == Caps::Neither && profile != H264Profile::High && !is_given("profile") {
            set(&encoder, "profile", "baseline");
        }
        let frame_nanos = (1e9 / fps) as u64;
        let outputs = Queue::new(MAX_OUTPUTS);
        let outlet = outputs.clone();
        let take = move |sink: &AppSink| {
            let sample = sink.pull_sample().map_err(|_| gst::FlowError::Eos)?;
            let buffer = sample.buffer().ok_or(gst::FlowError::Error)?;
            // Some encoders shift their timestamps, and the segment with them.
            let segment = sample.segment().and_then(|it| it.downcast_ref::<gst::ClockTime>());
            let time = segment.and_then(|segment| segment.to_running_time(buffer.pts()));
            let number = time.map(|time| (time.nseconds() + frame_nanos / 2) / frame_nanos);
            let data = buffer.map_readable().map_err(|_| gst::FlowError::Error)?.to_vec();
            let is_taken = outlet.push(Output { at: Time::now(), number, data });
            is_taken.then_some(gst::FlowSuccess::Ok).ok_or(gst::FlowError::Error)
        };
        pipeline
            .element::<AppSink>("out")?
            .set_callbacks(AppSinkCallbacks::builder().new_sample(take).build());
        let source = pipeline.element("in")?;
        let mut opened = Self {
            pipeline: Some(pipeline),
            outputs,
            source,
            encoder,
            kind,
            buffer: if is_users { BufferSetting::None } else { kind.buffer },
            format,
            bitrate: 0.0,
            frame_nanos,
            frames: 0,
        };
        opened.set_frame_bytes(frame_bytes)?;
        opened.pipeline.iter().try_for_each(Pipeline::play)?;
        Ok(opened)
    }

    pub fn format(&self) -> VideoFormat {
        self.format
    }

    /// The number that the next picture's frame will have.
    pub fn next_number(&self) -> u64 {
        self.frames
    }

    pub fn set_frame_bytes(&mut self, bytes: f64) -> Result<(), String> {
        self.bitrate = bytes * 8.0 * self.format.fps;
        self.set_bitrate()
    }

    fn set_bitrate(&self) -> Result<(), String> {
        let follows = self.frames == 0 || matches!(self.buffer, BufferSetting::Kilobits { .. });
        if let Some((name, value)) =
            self.buffer.value(self.bitrate, self.format).filter(|_| follows)
        {
            set(&self.encoder, name, &value.to_string());
        }
        let is_set = match self.kind.bitrate {
            BitrateSetting::V4l2Control => self.set_controls(""),
            BitrateSetting::Property(names, unit) => {
                let value = (self.bitrate / unit).ceil().to_string();
                names.iter().any(|name| set(&self.encoder, name, &value))
            }
        };
        is_set.then_some(()).ok_or_else(|| "it has no bitrate property that we can set".into())
    }

    pub fn push(&mut self, picture: Arc<Picture>, key: bool) -> Result<(), String> {
        self.check()?;
        if key && self.frames > 0 {
            self.request_key_frame();
        }
        let (size, chroma) = (picture.size(), picture.size().chroma());
        let mut buffer = gst::Buffer::from_slice(Pixels(picture));
        let fields = buffer.make_mut();
        fields.set_pts(gst::ClockTime::from_nseconds(self.frames * self.frame_nanos));
        fields.set_duration(gst::ClockTime::from_nseconds(self.frame_nanos));
        // GStreamer would otherwise take each row to be padded to four bytes.
        VideoMeta::add_full(
            fields,
            VideoFrameFlags::empty(),
            gstreamer_video::VideoFormat::I420,
            size.width as u32,
            size.height as u32,
            &[0, size.pixels(), size.pixels() + chroma.pixels()],
            &[size.width, chroma.width, chroma.width].map(|width| width as i32),
        )
        .map_err(|error| error.to_string())?;
        self.frames += 1;
        self.source.push_buffer(buffer).map(drop).map_err(|error| error.to_string())
    }

    pub fn check(&self) -> Result<(), String> {
        self.pipeline.iter().try_for_each(Pipeline::check)
    }

    fn request_key_frame(&self) {
        self.source.send_event(DownstreamForceKeyUnitEvent::builder().all_headers(true).build());
        match self.kind.key_frame {
            KeyFrameRequest::EventOnly => {}
            KeyFrameRequest::Restart => drop(self.set_bitrate()),
            KeyFrameRequest::V4l2Control => drop(self.set_controls(",force_key_frame=1")),
            KeyFrameRequest::Signal(name) => {
                if gst::glib::subclass::SignalId::lookup(name, self.encoder.type_()).is_some() {
                    self.encoder.emit_by_name_with_values(name, &[]);
                }
            }
        }
    }

    /// The element writes all of `extra-controls` to the driver whenever that property is set.
    fn set_controls(&self, more: &str) -> bool {
        let bitrate = self.bitrate.clamp(V4L2_BITRATES.0, V4L2_BITRATES.1).round();
        let fixed = if self.frames > 0 {
            ""
        } else {
            ",repeat_sequence_header=1,video_b_frames=0,h264_i_frame_period=1000"
        };
        set(
            &self.encoder,
            "extra-controls",
            &format!("controls,video_bitrate={bitrate}{fixed}{more}"),
        )
    }
}

impl Drop for ElementPipeline {
    /// Stopping waits for GStreamer's threads, which may be stuck in a driver.
    fn drop(&mut self) {
        self.outputs.close();
        let pipeline = self.pipeline.take();
        join_within(spawn("stop-encoder", move || drop(pipeline)), STOPPING_TIME);
    }
}

fn wanted_caps(caps: Caps, format: VideoFormat, profile: H264Profile) -> String {
    let profiles = match profile {
        H264Profile::High => ",profile={high,main,constrained-baseline,baseline}",
        H264Profile::Main => ",profile={main,constrained-baseline,baseline}",
        H264Profile::Baseline => ",profile={constrained-baseline,baseline}",
    };
    let macroblocks = format.size.width.div_ceil(16) * format.size.height.div_ceil(16);
    let level =
        if macroblocks as f64 * format.fps > LEVEL_4_MACROBLOCKS_A_SECOND { "4.2" } else { "4" };
    match caps {
        Caps::Profile => profiles.into(),
        Caps::ProfileAndLevel => format!("{profiles},level=(string){level}"),
        Caps::Neither => String::new(),
    }
}

/// Sets a property if the element has it and takes the value. A number is brought into its range.
/// GStreamer's own setters panic otherwise.
fn set(element: &gst::Element, name: &str, text: &str) -> bool {
    use gst::glib::{ParamFlags, ParamSpecInt, ParamSpecUInt, Value};
    let is_writable = |flags: ParamFlags| {
        flags.contains(ParamFlags::WRITABLE) && !flags.contains(ParamFlags::CONSTRUCT_ONLY)
    };
    let Some(property) = element.find_property(name).filter(|it| is_writable(it.flags())) else {
        return false;
    };
    let number = text.parse::<f64>().ok();
    let value = if let Some(range) = property.downcast_ref::<ParamSpecUInt>() {
        number.map(|it| (it as u32).clamp(range.minimum(), range.maximum()).to_value())
    } else if let Some(range) = property.downcast_ref::<ParamSpecInt>() {
        number.map(|it| (it as i32).clamp(range.minimum(), range.maximum()).to_value())
    } else {
        Value::deserialize(text, property.value_type()).ok().filter(|_| number.is_none())
    };
    value.map(|value| element.set_property_from_value(name, &value)).is_some()
}
