//! A video encoder with no frame delay, whose quantizer the caller sets for each frame.

use std::sync::Arc;

use nowcam_common::codec::{EncoderSettings, H264Profile, VideoFormat, VideoFrame};
use nowcam_common::send::planner::{Effort, Search};
use nowcam_common::units::{Size, Span, Time};

use super::cores;
use super::mpeg_encoder::MpegEncoder;
use super::support::{Library, support};
use super::x264::{OnSlice, X264};
use crate::{Error, Picture};

/// The minimum number of pixels for each encoder thread. With fewer, a thread costs more time than
/// it saves.
const PIXELS_A_THREAD: usize = 100_000;
const MAX_THREADS: usize = 4;

pub struct VideoEncoder {
    inner: Inner,
    size: Size,
    effort: Effort,
}

enum Inner {
    Mpeg(MpegEncoder),
    X264(X264),
}

/// The settings for video that goes into a file, and not into packets.
pub fn unsliced(format: VideoFormat) -> EncoderSettings {
    EncoderSettings {
        format,
        slice_bytes: None,
        needs_small_slices: false,
        profile: H264Profile::High,
        // A short interval keeps seeking quick.
        key_interval: Span::secs(2),
        is_adaptive: false,
        repairs_by_reference: false,
    }
}

impl VideoEncoder {
    pub fn new(settings: EncoderSettings) -> Result<Self, Error> {
        Self::with_effort(settings, Effort::default())
    }

    /// [`Effort::trellis`] and [`Effort::light`] are fixed from here on.
    pub fn with_effort(settings: EncoderSettings, effort: Effort) -> Result<Self, Error> {
        let VideoFormat { codec, size, .. } = settings.format;
        let inner = match support(codec).library {
            Library::MpegVideo(name, own) => {
                Inner::Mpeg(MpegEncoder::new((name, own), settings, effort, threads_for(size))?)
            }
            Library::X264 => Inner::X264(X264::new(settings, effort, threads_for(size))?),
        };
        Ok(Self { inner, size, effort })
    }

    /// Opens an encoder for a thread that only encodes, and whose latency matters. It pins the
    /// calling thread and the encoder's slice threads to different cores. Otherwise the kernel
    /// often wakes the slice threads on the caller's core, where they wait until the caller has
    /// encoded its own slice.
    pub fn on_own_thread(settings: EncoderSettings, effort: Effort) -> Result<Self, Error> {
        cores::apart(threads_for(settings.format.size), || Self::with_effort(settings, effort))
    }

    pub fn size(&self) -> Size {
        self.size
    }

    /// Whether it can work with this effort without being opened again.
    pub fn can_change_to(&self, effort: Effort) -> bool {
        (effort.trellis, effort.light) == (self.effort.trellis, self.effort.light)
    }

    /// Only x264 heeds `slices`, which is that of a [`Plan`](nowcam_common::send::planner::Plan).
    pub fn set_search(&mut self, search: Search, slices: usize) {
        match &mut self.inner {
            Inner::Mpeg(it) => it.set_thorough(search == Search::Thorough),
            Inner::X264(it) => it.set_search(search, slices),
        }
    }

    /// Whether its frames' notes get a filter for the decoded picture, where one helps.
    pub fn fits_filter(&self) -> bool {
        matches!(&self.inner, Inner::X264(it) if it.fits_filter())
    }

    /// See [`X264::forget_after`]. The other encoders keep only their last frame.
    pub fn forget_after(&mut self, newest: Time) -> Option<i64> {
        if let Inner::X264(it) = &mut self.inner { it.forget_after(newest) } else { None }
    }

    /// The picture must have the encoder's size.
    pub fn encode(
        &mut self,
        picture: &Arc<Picture>,
        captured: Time,
        quantizer: f64,
        key: bool,
    ) -> Result<VideoFrame, Error> {
        self.encode_by_slices(picture, captured, quantizer, key, &|_, _| {})
    }

    /// The same, but `on_slice` also gets the slices that are done well before the frame is.
    pub fn encode_by_slices(
        &mut self,
        picture: &Arc<Picture>,
        captured: Time,
        quantizer: f64,
        key: bool,
        on_slice: OnSlice,
    ) -> Result<VideoFrame, Error> {
        if picture.size() != self.size() {
            return Err(ffmpeg_next::Error::InputChanged.into());
        }
        match &mut self.inner {
            Inner::Mpeg(it) => it.encode(picture, captured, quantizer, key),
            Inner::X264(it) => it.encode(picture, captured, quantizer, key, on_slice),
        }
    }
}

/// How many threads work on a picture of this size at once.
pub(super) fn threads_for(size: Size) -> usize {
    (size.pixels() / PIXELS_A_THREAD).clamp(1, cores::count().min(MAX_THREADS))
}
