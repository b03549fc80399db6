//! x264, driven directly. FFmpeg's wrapper can neither change its effort while it runs, nor make it forget a
//! frame that the viewer has lost.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::ffi::{CString, c_char, c_int, c_void};
use std::ptr::{self, NonNull};
use std::sync::{Mutex, PoisonError};

use nowcam_common::codec::{
    EncoderSettings, H264Profile, KEPT_FRAMES, Matrix, VideoFormat, VideoFrame,
};
use nowcam_common::payload::in_order;
use nowcam_common::send::planner::{Effort, SMALL_PIXELS, Search};
use nowcam_common::units::{Size, Time};

use crate::raw::post_filter::FilterFit;
use crate::{Error, Picture, fps_ratio};

/// We set each frame's QP, and x264's own rate control would only spend time on looking ahead. In this mode
/// it allows the QPs between those of its I and B frames, and the two ratios put those at 13 and 49.
const FIXED: &str =
    "qp=31 ipratio=8 pbratio=8 aq-mode=0 psy=0 weightp=0 keyint=infinite scenecut=0";
/// Lookahead threads would stay idle. Searching the chroma for motion, like 4x4 blocks in predicted frames, would
/// take a tenth more time and gain nothing. A loop filter that is one step stronger gains a little.
const SEARCH: &str = "me=dia chroma-me=0 deblock=1:1 lookahead-threads=1";
/// For a processor that cannot keep up. From this there is no way back without a new encoder.
const LIGHT: &str = "subme=0 ref=1 trellis=0 partitions=none no-deblock=1";

/// With the most effort, a frame is predicted from this many of those that are kept for repairs anyway. That gives
/// up to 0.2 dB for a third more time, which is worth it only for a small picture.
const MOST_REFERENCES: usize = 3;

/// The first is about x264's preset `superfast`. On real clips, each of the others gives about 0.5 dB more than the
/// one before at the same rate, and takes 1.5 to 2.5 times as long.
fn options_of(search: Search, most_references: usize) -> String {
    match search {
        Search::Quick => "subme=1 trellis=0 partitions=i8x8,i4x4 ref=1".into(),
        Search::Usual => "subme=2 trellis=1 partitions=p8x8,i8x8 ref=1".into(),
        Search::Thorough => {
            format!("subme=6 trellis=1 partitions=p8x8,i8x8 mixed-refs=1 ref={most_references}")
        }
    }
}

/// Takes a slice as soon as it is done, with its share of the picture. x264's threads call it at once.
pub type OnSlice<'a> = &'a (dyn Fn(&[u8], f64) + Sync);

/// Gathers a frame's units.
struct Units<'a> {
    frame: Mutex<Vec<u8>>,
    /// A slice of this many macroblocks is followed by another in its thread.
    early_macroblocks: Option<usize>,
    all_macroblocks: usize,
    on_slice: OnSlice<'a>,
}

#[repr(C)]
struct Sink<'a> {
    take: unsafe extern "C" fn(&Units, *const u8, usize, c_int),
    context: &'a Units<'a>,
}

/// # Safety
/// `unit` must point to `length` bytes.
unsafe extern "C" fn take(units: &Units, unit: *const u8, length: usize, macroblocks: c_int) {
    // SAFETY: the caller promises it.
    let unit = unsafe { std::slice::from_raw_parts(unit, length) };
    if units.early_macroblocks == Some(macroblocks as usize) {
        (units.on_slice)(unit, f64::from(macroblocks) / units.all_macroblocks as f64);
    }
    units.frame.lock().unwrap_or_else(PoisonError::into_inner).extend(unit);
}

// The C code only passes the sink's context on.
#[allow(improper_ctypes)]
unsafe extern "C" {
    fn nowcam_x264_open(
        width: c_int,
        height: c_int,
        decodes: c_int,
        profile: *const c_char,
        options: *const *const c_char,
    ) -> *mut c_void;
    fn nowcam_x264_change(encoder: *mut c_void, options: *const *const c_char) -> c_int;
    fn nowcam_x264_encode(
        encoder: *mut c_void,
        planes: *const *const u8,
        strides: *const c_int,
        number: i64,
        qp: c_int,
        key: *mut c_int,
        sink: Sink,
        decoded: *mut *const u8,
        stride: *mut c_int,
    ) -> c_int;
    fn x264_encoder_invalidate_reference(encoder: *mut c_void, number: i64) -> c_int;
    fn x264_encoder_close(encoder: *mut c_void);
}

pub struct X264 {
    encoder: NonNull<c_void>,
    /// `None` with a light effort, which cannot be changed.
    search: Option<Search>,
    most_references: usize,
    threads: usize,
    /// The picture's size in macroblocks, and the most of them in a slice if that is limited.
    macroblocks: Size,
    slice_macroblocks: Option<usize>,
    /// `None` unless the viewers take a filter.
    fit: Option<Box<FilterFit>>,
    frames: i64,
    /// The number and capture time of each frame that the next may be predicted from, oldest first.
    references: VecDeque<(i64, Time)>,
}

// SAFETY: x264 keeps nothing in the calling thread, and `&mut self` lets only one thread call it at a time.
unsafe impl Send for X264 {}

impl X264 {
    pub fn new(settings: EncoderSettings, effort: Effort, threads: usize) -> Result<Self, Error> {
        let VideoFormat { size, fps, matrix, .. } = settings.format;
        let (frames, seconds) = Some(fps_ratio(fps)).filter(|it| it.0 > 0).unwrap_or((1, 1));
        // It opens with the most effort, since x264 can later do only what it has made room for.
        let search = (!effort.light).then_some(Search::Thorough);
        let most_references = if settings.repairs_by_reference && size.pixels() <= SMALL_PIXELS {
            MOST_REFERENCES
        } else {
            1
        };
        let mut options = format!(
            "{FIXED} {SEARCH} {} threads={threads} fps={frames}/{seconds} slice-max-size={} dpb-size={}",
            search.map_or(LIGHT.into(), |it| options_of(it, most_references)),
            settings.slice_bytes.unwrap_or(0),
            if settings.repairs_by_reference { KEPT_FRAMES } else { 1 },
        );
        options.extend(matrix.map(|it| match it {
            Matrix::Bt601 => " colormatrix=smpte170m",
            Matrix::Bt709 => " colormatrix=bt709",
        }));
        let profile = match settings.profile {
            H264Profile::Baseline => c"baseline",
            H264Profile::Main => c"main",
            H264Profile::High => c"high",
        };
        let [width, height] = [size.width, size.height].map(|it| it as c_int);
        // Only our own receiver takes whole frames alone, and only then is its picture the same as ours.
        let fit = (settings.repairs_by_reference && !effort.light).then(Box::default);
        let decodes = fit.is_some().into();
        // SAFETY: the profile is a C string, and the list is as the function wants it.
        let open =
            |list| unsafe { nowcam_x264_open(width, height, decodes, profile.as_ptr(), list) };
        let encoder = NonNull::new(with_list(&options, open));
        let encoder =
            encoder.ok_or_else(|| Error::Other(format!("x264 refuses the size {size}")))?;
        let mut x264 = Self {
            encoder,
            search,
            most_references,
            threads,
            macroblocks: Size::new(size.width.div_ceil(16), size.height.div_ceil(16)),
            slice_macroblocks: None,
            fit,
            frames: 0,
            references: VecDeque::new(),
        };
        x264.set_search(effort.search, 1);
        Ok(x264)
    }

    /// Each thread takes a band of the picture, and cuts it into its share of up to `slices` slices.
    pub fn set_search(&mut self, search: Search, slices: usize) {
        let Size { width, height } = self.macroblocks;
        let (band, pieces) = (width * height.div_ceil(self.threads), slices / self.threads);
        // With one more, a band's last slice is shorter than the others, and so can be told from them.
        let new = (self.search.and(Some(search)), (pieces > 1).then(|| band / pieces + 1));
        if new != (self.search, self.slice_macroblocks) {
            (self.search, self.slice_macroblocks) = new;
            // x264 forgets a change if another follows before the next frame, so each has all options.
            let effort = new.0.map_or(LIGHT.into(), |it| options_of(it, self.most_references));
            let options = format!("{effort} slice-max-mbs={}", new.1.unwrap_or(0));
            // SAFETY: the encoder is open, and the list is as the function wants it.
            with_list(&options, |list| unsafe { nowcam_x264_change(self.encoder.as_ptr(), list) });
        }
    }

    /// Where coding time is most of the delay, the filter's time would be too.
    pub fn fits_filter(&self) -> bool {
        self.fit.is_some() && self.search != Some(Search::Quick)
    }

    /// Has the next frame be predicted from none that was captured after `newest`. Returns how many frames
    /// it then has to bridge, or `None` if no such frame is kept, so that only a key frame will do.
    pub fn forget_after(&mut self, newest: Time) -> Option<i64> {
        self.references.retain(|(_, captured)| *captured <= newest);
        let (number, _) = *self.references.back()?;
        // SAFETY: the encoder is open, and no other call is under way.
        let code = unsafe { x264_encoder_invalidate_reference(self.encoder.as_ptr(), number + 1) };
        (code == 0).then_some(self.frames - number)
    }

    /// The picture must have the encoder's size. `on_slice` gets all slices but each thread's last.
    pub fn encode(
        &mut self,
        picture: &Picture,
        captured: Time,
        quantizer: f64,
        key: bool,
        on_slice: OnSlice,
    ) -> Result<VideoFrame, Error> {
        // QP 16 has the same step as MPEG-4's quantizer 2, and the step doubles with every 6.
        let qp = (10.0 + 6.0 * quantizer.log2()).round() as c_int;
        let planes = picture.planes().map(|(plane, _)| plane.as_ptr());
        let strides = picture.planes().map(|(_, size)| size.width as c_int);
        let mut key = c_int::from(key || self.frames == 0);
        let (encoder, mut decoded, mut stride) = (self.encoder.as_ptr(), ptr::null(), 0);
        let units = Units {
            frame: Mutex::default(),
            early_macroblocks: self.slice_macroblocks,
            all_macroblocks: self.macroblocks.pixels(),
            on_slice,
        };
        // SAFETY: the encoder is open, and it only reads the planes, which have its size. Its threads have
        // given the sink all units when it returns.
        let length = unsafe {
            nowcam_x264_encode(
                encoder,
                planes.as_ptr(),
                strides.as_ptr(),
                self.frames,
                qp,
                &raw mut key,
                Sink { take, context: &units },
                &raw mut decoded,
                &raw mut stride,
            )
        };
        if length <= 0 {
            return Err(Error::Other("x264 gave no frame".into()));
        }
        let data = in_order(&units.frame.into_inner().unwrap_or_else(PoisonError::into_inner));
        let key = key != 0;
        self.references.retain(|(number, _)| !key && self.frames - number < KEPT_FRAMES as i64);
        self.references.push_back((self.frames, captured));
        self.frames += 1;
        let mut frame = VideoFrame::new(captured, key, data);
        if self.fits_filter()
            && let Some(fit) = &mut self.fit
        {
            let (size, stride) = (picture.size(), stride as usize);
            // SAFETY: x264 has given a frame, and so this plane, which has the picture's size. It has finished
            // the pixels in it. Its threads may still be filling the margins, which are not read.
            let row =
                |y| unsafe { std::slice::from_raw_parts(decoded.add(y * stride), size.width) };
            frame.note.filter =
                fit.weights_for(picture, &Vec::from_iter((0..size.height).map(row)));
        }
        Ok(frame)
    }
}

impl Drop for X264 {
    fn drop(&mut self) {
        // SAFETY: the encoder is open, and is not used again.
        unsafe { x264_encoder_close(self.encoder.as_ptr()) }
    }
}

/// Turns `name=value name=value` into a list of C strings that ends in a null pointer.
fn with_list<T>(options: &str, call: impl FnOnce(*const *const c_char) -> T) -> T {
    let words = Vec::from_iter(options.split([' ', '=']).flat_map(CString::new));
    let list = Vec::from_iter(words.iter().map(|it| it.as_ptr()).chain([ptr::null()]));
    call(list.as_ptr())
}
