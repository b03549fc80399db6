//! FFmpeg's own encoders of MPEG-4 and H.263.

use std::ffi::{CStr, c_void};
use std::sync::Arc;

use ffmpeg_next::codec::{self, threading};
use ffmpeg_next::format::Pixel;
use ffmpeg_next::{Dictionary, Packet, encoder, ffi, frame, picture};
use nowcam_common::codec::{EncoderSettings, VideoFormat, VideoFrame};
use nowcam_common::send::planner::Effort;
use nowcam_common::units::Time;

use crate::{Error, Picture};

/// The bytes to subtract from the slice size limit. The MPEG-4 and H.263 encoders end a slice at
/// the first macroblock past the limit, so the limit must leave room for one large macroblock.
const MACROBLOCK_ALLOWANCE: usize = 110;

pub struct MpegEncoder {
    encoder: encoder::video::Encoder,
    is_thorough: bool,
    frames: i64,
}

impl MpegEncoder {
    /// `own` has the options that this codec needs besides the shared ones. Trellis quantization gains 0.4 dB
    /// at the same frame size, and encoding takes nearly twice as long. It is fixed from here on.
    pub fn new(
        (name, own): (&str, &[(&str, &str)]),
        settings: EncoderSettings,
        effort: Effort,
        thread_count: usize,
    ) -> Result<Self, Error> {
        crate::init();
        let VideoFormat { size, fps, matrix, .. } = settings.format;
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
        let frames = fps.round().clamp(1.0, 1000.0) as i32;
        encoder.set_time_base((1, frames));
        encoder.set_frame_rate(Some((frames, 1)));
        encoder.set_max_b_frames(0);
        encoder.set_gop(1 << 30);
        let mut threads = threading::Config::kind(threading::Type::Slice);
        threads.count = thread_count;
        encoder.set_threading(threads);
        // These encoders ignore a change of bit rate once open, but obey each frame's quality.
        encoder.set_flags(codec::Flags::QSCALE);
        let encoder = encoder.open_with(mpeg_video_options(&settings, effort, own))?;
        Ok(Self { encoder, is_thorough: false, frames: 0 })
    }

    /// Makes the encoder use SATD instead of SAD for sub-pixel motion search and
    /// macroblock comparison. It gains 0.35 dB at the same frame size, and encoding takes 50 %
    /// longer. From FFmpeg 7 on, the comparison is fixed when the encoder opens, and goes with
    /// [`Effort::trellis`].
    pub fn set_thorough(&mut self, thorough: bool) {
        let changed = std::mem::replace(&mut self.is_thorough, thorough) != thorough;
        if changed && can_change_comparison() {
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
        let mut frame = lend(picture);
        frame.set_pts(Some(self.frames));
        frame.set_kind(if key { picture::Type::I } else { picture::Type::None });
        self.frames += 1;
        set_quality(&mut frame, quantizer);
        self.encoder.send_frame(&frame)?;
        let mut packet = Packet::empty();
        self.encoder.receive_packet(&mut packet)?;
        Ok(VideoFrame::new(captured, packet.is_key(), packet.data().unwrap_or_default().to_vec()))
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
pub(super) fn set_quality(frame: &mut frame::Video, quantizer: f64) {
    // SAFETY: the frame is live and ours alone; `quality` has no safe setter.
    unsafe { (*frame.as_mut_ptr()).quality = (quantizer * f64::from(ffi::FF_QP2LAMBDA)) as i32 };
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
