//! A video encoder with no frame delay, whose quantizer the caller sets for each frame.

use std::ffi::{CStr, c_void};
use std::sync::Arc;

use ffmpeg_next::codec::{self, threading};
use ffmpeg_next::format::Pixel;
use ffmpeg_next::{Dictionary, Packet, encoder, ffi, frame, picture};
use nowcam_common::codec::{EncoderSettings, H264Profile, VideoFormat, VideoFrame};
use nowcam_common::send::planner::Effort;
use nowcam_common::units::{Size, Span, Time};

use super::cores;
use super::support::{Abilities, Library, Support, support};
use crate::{Error, Picture, fps_ratio};

/// The bytes to subtract from the slice size limit. The MPEG-4 and H.263 encoders end a slice at
/// the first macroblock past the limit, so the limit must leave room for one large macroblock.
const MACROBLOCK_ALLOWANCE: usize = 110;
/// The minimum number of pixels for each encoder thread. With fewer, a thread costs more time than
/// it saves.
const PIXELS_A_THREAD: usize = 100_000;
const MAX_THREADS: usize = 4;

pub struct VideoEncoder {
    encoder: encoder::video::Encoder,
    settings: EncoderSettings,
    support: Support,
    effort: Effort,
    frames: i64,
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
    }
}

impl VideoEncoder {
    pub fn new(settings: EncoderSettings) -> Result<Self, Error> {
        Self::with_effort(settings, Effort::default())
    }

    /// Trellis quantization gains 0.4 dB at the same frame size, and encoding takes nearly twice as
    /// long. A light effort leaves the stream's headers as they are. Both are fixed from here on.
    pub fn with_effort(settings: EncoderSettings, effort: Effort) -> Result<Self, Error> {
        crate::init();
        let VideoFormat { codec, size, fps, matrix } = settings.format;
        let support = support(codec);
        let name = support.encoder;
        let found = encoder::find_by_name(name).ok_or_else(|| Error::MissingCodec(name.into()))?;
        let mut encoder = codec::Context::new_with_codec(found).encoder().video()?;
        encoder.set_width(size.width as u32);
        encoder.set_height(size.height as u32);
        encoder.set_format(Pixel::YUV420P);
        if let Some(matrix) = matrix {
            encoder.set_colorspace(crate::raw::matrix::space(matrix));
        }
        // The time base is one frame, since RTP carries the real timestamps and `mpeg4` refuses
        // RTP's 90 kHz time base.
        let (frames, seconds) = Some(fps_ratio(fps))
            .filter(|(frames, _)| support.abilities.names_frame_rate && *frames > 0)
            .unwrap_or((fps.round().clamp(1.0, 1000.0) as u32, 1));
        encoder.set_time_base((seconds as i32, frames as i32));
        encoder.set_frame_rate(Some((frames as i32, seconds as i32)));
        encoder.set_max_b_frames(0);
        encoder.set_gop(1 << 30);
        let mut threads = threading::Config::kind(threading::Type::Slice);
        threads.count = threads_for(size);
        encoder.set_threading(threads);
        let options = match support.library {
            Library::MpegVideo(own) => {
                // These encoders ignore a change of bit rate once open, but obey each frame's quality.
                encoder.set_flags(codec::Flags::QSCALE);
                mpeg_video_options(&settings, effort, own)
            }
            Library::X264 => x264_options(&settings, effort),
        };
        let (encoder, effort) = (encoder.open_with(options)?, Effort { thorough: false, ..effort });
        Ok(Self { encoder, settings, support, effort, frames: 0 })
    }

    /// Opens an encoder for a thread that only encodes, and whose latency matters. It pins the
    /// calling thread and the encoder's slice threads to different cores. Otherwise the kernel
    /// often wakes the slice threads on the caller's core, where they wait until the caller has
    /// encoded its own slice.
    pub fn on_own_thread(settings: EncoderSettings, effort: Effort) -> Result<Self, Error> {
        cores::apart(threads_for(settings.format.size), || Self::with_effort(settings, effort))
    }

    pub fn abilities(&self) -> Abilities {
        self.support.abilities
    }

    pub fn size(&self) -> Size {
        self.settings.format.size
    }

    /// Whether it can work with this effort without being opened again.
    pub fn can_change_to(&self, effort: Effort) -> bool {
        (effort.trellis, effort.light) == (self.effort.trellis, self.effort.light)
    }

    /// Makes the MPEG-4 and H.263 encoders use SATD instead of SAD for sub-pixel motion search and
    /// macroblock comparison. It gains 0.35 dB at the same frame size, and encoding takes 50 %
    /// longer. From FFmpeg 7 on, the comparison is fixed when the encoder opens, and goes with
    /// [`Effort::trellis`].
    pub fn set_thorough(&mut self, thorough: bool) {
        let changed = std::mem::replace(&mut self.effort.thorough, thorough) != thorough;
        if changed && self.abilities().searches_thoroughly && can_change_comparison() {
            let comparison = if thorough { ffi::FF_CMP_SATD } else { ffi::FF_CMP_SAD };
            self.set_option(c"subcmp", comparison.into());
            self.set_option(c"mbcmp", comparison.into());
        }
    }

    /// The picture must have the encoder's size.
    pub fn encode(
        &mut self,
        picture: &Arc<Picture>,
        captured: Time,
        quantizer: f64,
        key: bool,
    ) -> Result<VideoFrame, Error> {
        if picture.size() != self.size() {
            return Err(ffmpeg_next::Error::InputChanged.into());
        }
        let mut frame = lend(picture);
        frame.set_pts(Some(self.frames));
        frame.set_kind(if key { picture::Type::I } else { picture::Type::None });
        self.frames += 1;
        match self.support.library {
            Library::MpegVideo(_) => set_quality(&mut frame, quantizer),
            // Converts the MPEG-4 quantizer to an H.264 QP. QP 16 has the same step size as
            // quantizer 2, and the step size doubles with every 6 QP.
            Library::X264 => self.set_option(c"crf", 10.0 + 6.0 * quantizer.log2()),
        }
        self.encoder.send_frame(&frame)?;
        let mut packet = Packet::empty();
        self.encoder.receive_packet(&mut packet)?;
        Ok(VideoFrame {
            captured,
            key: packet.is_key(),
            data: packet.data().unwrap_or_default().to_vec(),
        })
    }

    #[allow(unsafe_code)]
    fn set_option(&mut self, name: &CStr, value: f64) {
        // SAFETY: an open codec context is an AVOptions object, and the name is a C string.
        unsafe {
            let context = self.encoder.as_mut_ptr().cast();
            ffi::av_opt_set_double(context, name.as_ptr(), value, ffi::AV_OPT_SEARCH_CHILDREN);
        }
    }
}

/// FFmpeg 7 picks its comparison functions once. A later change then reaches only part of the motion
/// search, which makes the picture worse.
fn can_change_comparison() -> bool {
    const LIBAVCODEC_OF_FFMPEG_7: u32 = 61;
    codec::version() >> 16 < LIBAVCODEC_OF_FFMPEG_7
}

/// How many threads encode a picture of this size, the calling thread included.
fn threads_for(size: Size) -> usize {
    (size.pixels() / PIXELS_A_THREAD).clamp(1, cores::count().min(MAX_THREADS))
}

/// Wraps the picture in an FFmpeg frame without copying it. The encoders copy the pixels into their
/// own buffers.
#[allow(unsafe_code)]
fn lend(picture: &Arc<Picture>) -> frame::Video {
    unsafe extern "C" fn release(owner: *mut c_void, _: *mut u8) {
        // SAFETY: FFmpeg calls this once, with the pointer from `Arc::into_raw` below.
        drop(unsafe { Arc::from_raw(owner.cast::<Picture>()) });
    }
    let mut frame = frame::Video::empty();
    frame.set_format(Pixel::YUV420P);
    frame.set_width(picture.size().width as u32);
    frame.set_height(picture.size().height as u32);
    let (owner, data) = (Arc::into_raw(Arc::clone(picture)), picture.data());
    // SAFETY: nothing else refers to the frame. Its buffer is marked read-only and holds an `Arc`
    // of the picture, so the picture stays alive and unchanged while any reference to the planes
    // exists.
    unsafe {
        let fields = &mut *frame.as_mut_ptr();
        fields.buf[0] = ffi::av_buffer_create(
            data.as_ptr().cast_mut(),
            // This is an `int` in FFmpeg 4.
            data.len() as _,
            Some(release),
            owner.cast_mut().cast(),
            ffi::AV_BUFFER_FLAG_READONLY,
        );
        assert!(!fields.buf[0].is_null(), "out of memory");
        for (index, (plane, size)) in picture.planes().into_iter().enumerate() {
            fields.data[index] = plane.as_ptr().cast_mut();
            fields.linesize[index] = size.width as i32;
        }
    }
    frame
}

#[allow(unsafe_code)]
fn set_quality(frame: &mut frame::Video, quantizer: f64) {
    // SAFETY: the frame is live and ours alone; `quality` has no safe setter.
    unsafe { (*frame.as_mut_ptr()).quality = (quantizer * f64::from(ffi::FF_QP2LAMBDA)) as i32 };
}

fn x264_options(settings: &EncoderSettings, effort: Effort) -> Dictionary<'static> {
    let mut options = Dictionary::new();
    options.set("preset", "superfast");
    options.set("tune", "zerolatency");
    let profile = match settings.profile {
        H264Profile::Baseline => "baseline",
        H264Profile::Main => "main",
        H264Profile::High => "high",
    };
    options.set("profile", profile);
    options.set("forced-idr", "1");
    options.set("crf", "23");
    // With these parameters the rate factor (CRF) equals the QP. x264 lets us change the CRF on
    // any frame.
    let slice = settings.slice_bytes.unwrap_or(0);
    let fixed = "qcomp=1:ipratio=1:aq-mode=0:psy=0:keyint=infinite:scenecut=0";
    let light = if effort.light { ":subme=0:partitions=none:no-deblock=1" } else { "" };
    options.set("x264-params", &format!("{fixed}{light}:slice-max-size={slice}"));
    options
}

fn mpeg_video_options(
    settings: &EncoderSettings,
    effort: Effort,
    own: &[(&str, &str)],
) -> Dictionary<'static> {
    let mut options = Dictionary::new();
    // Without these two options the encoder inserts its own key frames: every 600 frames, and at
    // each scene cut.
    options.set("strict", "experimental");
    options.set("sc_threshold", "1000000000");
    options.set("trellis", if effort.trellis { "1" } else { "0" });
    if effort.trellis && !can_change_comparison() {
        options.set("subcmp", "satd");
        options.set("mbcmp", "satd");
    }
    if let Some(bytes) = settings.slice_bytes {
        options.set("ps", &bytes.saturating_sub(MACROBLOCK_ALLOWANCE).max(bytes / 2).to_string());
    }
    for (name, value) in own {
        options.set(name, value);
    }
    options
}
