//! A thin wrapper of V4L2's mmap streaming, over the `v4l` crate's system calls.
//!
//! That crate's own stream handles neither multi-planar devices nor taking the newest buffer, and
//! panics when it is dropped on a device that has failed.
#![allow(unsafe_code)]

use std::path::Path;
use std::{io, mem, ptr, slice};

use nix::libc;
use nowcam_common::codec::Matrix;
use nowcam_common::units::{Size, Span, Time};
use nowcam_host::Clock;
use v4l::v4l_sys::*;
use v4l::v4l2::{self, vidioc};
use v4l::{Device, FourCC};

use super::kind::Kind;

/// One buffer is being read, one is being filled, and two are spare.
/// Only the newest is used, so they add no delay.
const BUFFERS: u32 = 4;
const MAX_PLANES: usize = VIDEO_MAX_PLANES as usize;
const SINGLE: u32 = v4l2_buf_type_V4L2_BUF_TYPE_VIDEO_CAPTURE;
const MULTI: u32 = v4l2_buf_type_V4L2_BUF_TYPE_VIDEO_CAPTURE_MPLANE;
/// A timestamp older than this is from some other clock.
const OLDEST_STAMP: Span = Span::secs(2);

pub struct Driver {
    pub device: Device,
    pub identity: Identity,
    /// It is one end of a media graph, which something such as libcamera must set up.
    pub needs_graph: bool,
    buffer_type: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    pub card: String,
    pub bus: String,
    /// Which of the device's nodes this is, such as its colour or its infrared sensor.
    pub node: String,
}

/// What the driver granted, which need not be what was asked.
pub struct Format {
    pub fourcc: FourCC,
    pub size: Size,
    pub strides: Vec<usize>,
    pub full_range: bool,
    pub matrix: Option<Matrix>,
}

/// Closing the device, when this is dropped, stops the stream.
pub struct Stream {
    buffers: Vec<Vec<Mapping>>,
    driver: Driver,
}

pub struct Frame<'a> {
    pub planes: Vec<&'a [u8]>,
    pub captured: Time,
    pub corrupt: bool,
}

struct Mapping {
    start: *mut libc::c_void,
    length: usize,
}

/// A buffer's description, the same for both kinds of device.
struct Slot {
    buffer: v4l2_buffer,
    planes: Vec<v4l2_plane>,
}

/// One of the kernel's plain structs.
///
/// # Safety
///
/// All zeros must be a valid value of the type.
unsafe trait Plain: Sized {
    fn zeroed() -> Self {
        // SAFETY: the trait's contract allows it.
        unsafe { mem::zeroed() }
    }
}

// SAFETY: this struct holds only integers, pointers, and unions of those.
unsafe impl Plain for v4l2_buffer {}
// SAFETY: the same holds for this one.
unsafe impl Plain for v4l2_plane {}

/// The argument of one ioctl. Tying the two together keeps safe code from mismatching them.
///
/// # Safety
///
/// `REQUEST` must take exactly this type, and the kernel must follow no pointer in it.
unsafe trait Argument: Plain {
    const REQUEST: vidioc::_IOC_TYPE;
}

macro_rules! arguments {
    ($($type:ty => $request:ident,)*) => {$(
        // SAFETY: each type holds only integers, pointers, and unions of those.
        unsafe impl Plain for $type {}
        // SAFETY: these are the pairs of `videodev2.h`. Only the overlay variant of `v4l2_format`
        // holds pointers, and the driver's buffer type is always a capture type.
        unsafe impl Argument for $type {
            const REQUEST: vidioc::_IOC_TYPE = vidioc::$request;
        }
    )*};
}

arguments! {
    v4l2_capability => VIDIOC_QUERYCAP,
    v4l2_fmtdesc => VIDIOC_ENUM_FMT,
    v4l2_format => VIDIOC_S_FMT,
    v4l2_streamparm => VIDIOC_S_PARM,
    v4l2_requestbuffers => VIDIOC_REQBUFS,
    u32 => VIDIOC_STREAMON,
    v4l2_queryctrl => VIDIOC_QUERYCTRL,
    v4l2_querymenu => VIDIOC_QUERYMENU,
    v4l2_control => VIDIOC_G_CTRL,
    NewValue => VIDIOC_S_CTRL,
}

#[repr(transparent)]
struct NewValue(v4l2_control);

/// The ioctls that take a `v4l2_buffer`.
#[derive(Clone, Copy)]
enum BufferRequest {
    Query,
    Enqueue,
    Dequeue,
}

// SAFETY: a mapping belongs to the process, not to a thread.
unsafe impl Send for Mapping {}

impl Driver {
    /// Fails with `ENOTTY` for what is not a camera.
    pub fn open(path: &Path) -> io::Result<Self> {
        let identity = Identity::default();
        let mut driver = Self {
            device: Device::with_path(path)?,
            identity,
            needs_graph: false,
            buffer_type: SINGLE,
        };
        let found = driver.call(v4l2_capability::zeroed())?;
        let can = if found.capabilities & V4L2_CAP_DEVICE_CAPS != 0 {
            found.device_caps
        } else {
            found.capabilities
        };
        let text = |bytes: &[u8]| {
            String::from_utf8_lossy(bytes).split('\0').next().unwrap_or("").to_owned()
        };
        let kind = Kind::of(&text(&found.driver), can);
        if kind == Kind::Other {
            return Err(io::Error::from_raw_os_error(libc::ENOTTY));
        }
        driver.needs_graph = kind == Kind::GraphEnd;
        let name = path.canonicalize()?.file_name().unwrap_or_default().to_owned();
        let node =
            std::fs::read_to_string(Path::new("/sys/class/video4linux").join(name).join("index"))
                .unwrap_or_default();
        driver.identity = Identity { card: text(&found.card), bus: text(&found.bus_info), node };
        driver.buffer_type = if can & V4L2_CAP_VIDEO_CAPTURE != 0 { SINGLE } else { MULTI };
        Ok(driver)
    }

    pub fn formats(&self) -> Vec<FourCC> {
        let describe =
            |index| self.call(v4l2_fmtdesc { index, type_: self.buffer_type, ..Plain::zeroed() });
        (0..256)
            .map_while(|index| describe(index).ok())
            .map(|found| found.pixelformat.into())
            .collect()
    }

    pub fn set_format(&self, fourcc: FourCC, size: Size) -> io::Result<Format> {
        let (width, height, pixelformat) = (size.width as u32, size.height as u32, fourcc.into());
        let mut format = v4l2_format { type_: self.buffer_type, ..Plain::zeroed() };
        // Both variants begin with these four fields.
        (format.fmt.pix.width, format.fmt.pix.height) = (width, height);
        (format.fmt.pix.pixelformat, format.fmt.pix.field) =
            (pixelformat, v4l2_field_V4L2_FIELD_NONE);
        let granted = self.call(format)?.fmt;
        // SAFETY: both variants are plain integers, and each is used only for its buffer type.
        let (single, multi) = unsafe { (granted.pix, granted.pix_mp) };
        let (strides, colorspace, quantization) = if self.buffer_type == SINGLE {
            (vec![single.bytesperline as usize], single.colorspace, single.quantization)
        } else {
            let planes = multi.plane_fmt.into_iter().take(multi.num_planes.into());
            (
                planes.map(|plane| plane.bytesperline as usize).collect(),
                multi.colorspace,
                multi.quantization.into(),
            )
        };
        // V4L2_MAP_QUANTIZATION_DEFAULT: YUV is limited unless its colour space is JPEG's.
        let full_range = quantization == v4l2_quantization_V4L2_QUANTIZATION_FULL_RANGE
            || quantization == v4l2_quantization_V4L2_QUANTIZATION_DEFAULT
                && colorspace == v4l2_colorspace_V4L2_COLORSPACE_JPEG;
        // SAFETY: each union holds two names for one integer.
        let encodings =
            unsafe { (single.__bindgen_anon_1.ycbcr_enc, multi.__bindgen_anon_1.ycbcr_enc) };
        let matrix = matrix_of(
            colorspace,
            if self.buffer_type == SINGLE { encodings.0 } else { encodings.1.into() },
        );
        let size = Size::new(single.width as usize, single.height as usize);
        Ok(Format { fourcc: single.pixelformat.into(), size, strides, full_range, matrix })
    }

    /// Returns the rate granted, if the driver has a say in it.
    pub fn set_fps(&self, fps: f64) -> Option<f64> {
        let mut parameters = v4l2_streamparm { type_: self.buffer_type, ..Plain::zeroed() };
        parameters.parm.capture.timeperframe =
            v4l2_fract { numerator: 1000, denominator: (fps * 1000.0).round() as u32 };
        let granted = self.call(parameters).ok()?;
        // SAFETY: a capture device fills the capture variant, which is plain integers.
        let interval = unsafe { granted.parm.capture.timeperframe };
        Some(f64::from(interval.denominator) / f64::from(interval.numerator))
            .filter(|fps| crate::capture::FRAME_RATES.contains(fps))
    }

    pub fn query_control(&self, id: u32) -> Option<v4l2_queryctrl> {
        self.call(v4l2_queryctrl { id, ..Plain::zeroed() }).ok()
    }

    /// A menu's item, read as a name and as a number. The kind of menu says which it is.
    pub fn menu_item(&self, id: u32, index: u32) -> Option<([u8; 32], i64)> {
        let item =
            self.call(v4l2_querymenu { id, index, ..Plain::zeroed() }).ok()?.__bindgen_anon_1;
        // SAFETY: both variants are plain integers, and all of the union was zeroed.
        Some(unsafe { (item.name, item.value) })
    }

    pub fn control(&self, id: u32) -> Option<i32> {
        self.call(v4l2_control { id, value: 0 }).ok().map(|it| it.value)
    }

    pub fn set_control(&self, id: u32, value: i32) -> io::Result<()> {
        self.call(NewValue(v4l2_control { id, value })).map(drop)
    }

    pub fn stream(self) -> io::Result<Stream> {
        let (type_, memory) = (self.buffer_type, v4l2_memory_V4L2_MEMORY_MMAP);
        let request = v4l2_requestbuffers { count: BUFFERS, type_, memory, ..Plain::zeroed() };
        let mut buffers = Vec::new();
        for index in 0..self.call(request)?.count {
            let planes = self.slot(BufferRequest::Query, index)?.planes;
            buffers.push(planes.iter().map(|plane| self.map(plane)).collect::<io::Result<_>>()?);
            self.slot(BufferRequest::Enqueue, index)?;
        }
        self.call(type_)?;
        Ok(Stream { buffers, driver: self })
    }

    fn map(&self, plane: &v4l2_plane) -> io::Result<Mapping> {
        let (fd, length) = (self.device.handle().fd(), plane.length as usize);
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel chooses the address, and the offset is the variant for mmap streaming.
        let start = unsafe {
            v4l2::mmap(
                ptr::null_mut(),
                length,
                access,
                libc::MAP_SHARED,
                fd,
                plane.m.mem_offset as _,
            )?
        };
        Ok(Mapping { start, length })
    }

    fn slot(&self, request: BufferRequest, index: u32) -> io::Result<Slot> {
        let mut planes = [v4l2_plane::zeroed(); MAX_PLANES];
        let mut buffer = v4l2_buffer {
            index,
            type_: self.buffer_type,
            memory: v4l2_memory_V4L2_MEMORY_MMAP,
            ..Plain::zeroed()
        };
        if self.buffer_type == MULTI {
            (buffer.length, buffer.m.planes) = (MAX_PLANES as u32, planes.as_mut_ptr());
        }
        let request = match request {
            BufferRequest::Query => vidioc::VIDIOC_QUERYBUF,
            BufferRequest::Enqueue => vidioc::VIDIOC_QBUF,
            BufferRequest::Dequeue => vidioc::VIDIOC_DQBUF,
        };
        // SAFETY: all three requests take a `v4l2_buffer`. Its only pointer is to `planes`, which
        // outlives the call and is as long as `length` says.
        unsafe { v4l2::ioctl(self.device.handle().fd(), request, (&raw mut buffer).cast())? };
        if self.buffer_type == MULTI {
            return Ok(Slot {
                buffer,
                planes: planes.into_iter().take(buffer.length as usize).collect(),
            });
        }
        let mut plane =
            v4l2_plane { bytesused: buffer.bytesused, length: buffer.length, ..Plain::zeroed() };
        // SAFETY: the offset is the variant for single-planar mmap streaming.
        plane.m.mem_offset = unsafe { buffer.m.offset };
        Ok(Slot { buffer, planes: vec![plane] })
    }

    fn call<T: Argument>(&self, mut argument: T) -> io::Result<T> {
        // SAFETY: `Argument` guarantees that the request takes this type and follows no pointer.
        unsafe { v4l2::ioctl(self.device.handle().fd(), T::REQUEST, (&raw mut argument).cast())? };
        Ok(argument)
    }
}

impl Stream {
    /// Waits for a frame and reads it. If `may_skip`, that is the newest, and any that came before it
    /// go back to the driver unread.
    pub fn with_frame<T>(
        &mut self,
        limit: Span,
        may_skip: bool,
        read: impl FnOnce(Frame<'_>) -> T,
    ) -> io::Result<Option<T>> {
        match self.driver.device.handle().poll(libc::POLLIN, limit.as_ms() as i32) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        let mut newest: Option<Slot> = None;
        for _ in 0..if may_skip { self.buffers.len() } else { 1 } {
            // The device is non-blocking. One that has failed says why here.
            let slot = match self.driver.slot(BufferRequest::Dequeue, 0) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                other => other?,
            };
            if let Some(older) = newest.replace(slot) {
                self.driver.slot(BufferRequest::Enqueue, older.buffer.index)?;
            }
        }
        let Some(Slot { buffer, planes }) = newest else { return Ok(None) };
        let mappings = self.buffers.get(buffer.index as usize).ok_or(io::ErrorKind::InvalidData)?;
        let filled = |(mapping, plane): (&Mapping, &v4l2_plane)| {
            // SAFETY: the mapping is live, and the driver leaves a dequeued buffer alone.
            let bytes =
                unsafe { slice::from_raw_parts(mapping.start.cast::<u8>(), mapping.length) };
            bytes
                .get(plane.data_offset as usize..(plane.bytesused as usize).min(bytes.len()))
                .unwrap_or_default()
        };
        let planes = mappings.iter().zip(&planes).map(filled).collect();
        let outcome = read(Frame {
            planes,
            captured: captured(&buffer),
            corrupt: buffer.flags & V4L2_BUF_FLAG_ERROR != 0,
        });
        self.driver.slot(BufferRequest::Enqueue, buffer.index)?;
        Ok(Some(outcome))
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole of a mapping that we made, and no slice of it outlives a read.
        drop(unsafe { v4l2::munmap(self.start, self.length) });
    }
}

/// The default encoding follows the colour space, as in V4L2_MAP_YCBCR_ENC_DEFAULT.
#[allow(non_upper_case_globals)]
fn matrix_of(colorspace: u32, encoding: u32) -> Option<Matrix> {
    match encoding {
        v4l2_ycbcr_encoding_V4L2_YCBCR_ENC_DEFAULT => match colorspace {
            v4l2_colorspace_V4L2_COLORSPACE_REC709 | v4l2_colorspace_V4L2_COLORSPACE_DCI_P3 => {
                Some(Matrix::Bt709)
            }
            v4l2_colorspace_V4L2_COLORSPACE_BT2020 | v4l2_colorspace_V4L2_COLORSPACE_SMPTE240M => {
                None
            }
            _ => Some(Matrix::Bt601),
        },
        v4l2_ycbcr_encoding_V4L2_YCBCR_ENC_601 | v4l2_ycbcr_encoding_V4L2_YCBCR_ENC_XV601 => {
            Some(Matrix::Bt601)
        }
        v4l2_ycbcr_encoding_V4L2_YCBCR_ENC_709 | v4l2_ycbcr_encoding_V4L2_YCBCR_ENC_XV709 => {
            Some(Matrix::Bt709)
        }
        _ => None,
    }
}

fn captured(buffer: &v4l2_buffer) -> Time {
    let now = Time::now();
    let stamp = Time::ZERO
        + Span::from_secs(buffer.timestamp.tv_sec as f64 + buffer.timestamp.tv_usec as f64 / 1e6);
    let monotonic =
        buffer.flags & V4L2_BUF_FLAG_TIMESTAMP_MASK == V4L2_BUF_FLAG_TIMESTAMP_MONOTONIC;
    if monotonic && now - stamp < OLDEST_STAMP { stamp.min(now) } else { now }
}
