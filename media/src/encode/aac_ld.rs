//! A thin wrapper of the FDK encoder for AAC-LD, which FFmpeg only decodes.
//!
//! The `fdk-aac` crate cannot set the bandwidth, and FDK's own choice at 24 kbit/s is 2 kHz.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::{mem, ptr};

use fdk_aac_sys as fdk;
use nowcam_common::codec::{AudioCodec, AudioFormat, SOUND_RATE};
use nowcam_common::units::Bitrate;

use super::Codec;
use crate::{CodedBlock, Error};

/// The maximum size of a mono frame in bytes. AAC allows 6144 bits for each channel.
const MAX_FRAME: usize = 768;
/// Below this bitrate we set the audio bandwidth ourselves, to the bitrate divided by
/// [`BITS_A_HERTZ`]. That is about the ratio that FDK uses at higher bitrates. It gives 6 kHz at
/// 24 kbit/s, and a telephone's 4 kHz at 16 kbit/s.
const OWN_BANDWIDTH_BELOW: Bitrate = Bitrate::kbps(32.0);
const BITS_A_HERTZ: u32 = 4;
/// FDK's numbers for one channel, and for frames with no transport header.
const MONO: u32 = 1;
const RAW: u32 = 0;

pub struct AacLd {
    handle: Handle,
    format: AudioFormat,
    frame_samples: usize,
    position: i64,
}

struct Handle(fdk::HANDLE_AACENCODER);

// SAFETY: an FDK encoder has no thread-local state, and `&mut self` allows only one user at a time.
unsafe impl Send for Handle {}

impl AacLd {
    pub fn new(bitrate: Bitrate) -> Result<Self, Error> {
        let mut handle = Handle(ptr::null_mut());
        // SAFETY: FDK writes the new handle through the pointer.
        check(unsafe { fdk::aacEncOpen(&mut handle.0, 0, MONO) })?;
        let bps = bitrate.as_bps() as u32;
        let bandwidth = if bitrate < OWN_BANDWIDTH_BELOW { bps / BITS_A_HERTZ } else { 0 };
        for (parameter, value) in [
            (fdk::AACENC_PARAM_AACENC_AOT, fdk::AUDIO_OBJECT_TYPE_AOT_ER_AAC_LD as u32),
            (fdk::AACENC_PARAM_AACENC_BITRATE, bps),
            (fdk::AACENC_PARAM_AACENC_BANDWIDTH, bandwidth),
            (fdk::AACENC_PARAM_AACENC_SAMPLERATE, SOUND_RATE),
            (fdk::AACENC_PARAM_AACENC_TRANSMUX, RAW),
            (fdk::AACENC_PARAM_AACENC_CHANNELMODE, MONO),
        ] {
            // SAFETY: the handle is open.
            check(unsafe { fdk::aacEncoder_SetParam(handle.0, parameter, value) })?;
        }
        // SAFETY: a call with null buffers applies the parameters, as FDK's manual says. The info
        // holds only integers, so zeros are valid until FDK fills it.
        let info = unsafe {
            check(fdk::aacEncEncode(
                handle.0,
                ptr::null(),
                ptr::null(),
                ptr::null(),
                ptr::null_mut(),
            ))?;
            let mut info: fdk::AACENC_InfoStruct = mem::zeroed();
            check(fdk::aacEncInfo(handle.0, &mut info))?;
            info
        };
        let config = info.confBuf[..info.confSize as usize].to_vec();
        Ok(Self {
            handle,
            format: AudioFormat { codec: AudioCodec::AacLd, rate: SOUND_RATE, channels: 1, config },
            frame_samples: info.frameLength as usize,
            position: -i64::from(info.nDelay),
        })
    }
}

impl Codec for AacLd {
    fn format(&self) -> &AudioFormat {
        &self.format
    }

    fn frame_samples(&self) -> usize {
        self.frame_samples
    }

    fn encode(&mut self, samples: &[f32]) -> Result<Vec<CodedBlock>, Error> {
        let mut samples: Vec<i16> =
            samples.iter().map(|sample| (sample * 32_767.0) as i16).collect();
        let mut data = vec![0u8; MAX_FRAME];
        let counts = fdk::AACENC_InArgs { numInSamples: samples.len() as i32, numAncBytes: 0 };
        let mut input = Buffer::of(&mut samples, fdk::AACENC_BufferIdentifier_IN_AUDIO_DATA);
        let mut output = Buffer::of(&mut data, fdk::AACENC_BufferIdentifier_OUT_BITSTREAM_DATA);
        // SAFETY: the handle is open, the result holds only integers, and both buffers and their
        // descriptions have the stated sizes and outlive the call.
        let result = unsafe {
            let (mut result, from, to) = (mem::zeroed(), input.describe(), output.describe());
            check(fdk::aacEncEncode(self.handle.0, &from, &to, &counts, &mut result))?;
            result
        };
        data.truncate(result.numOutBytes as usize);
        let position = self.position;
        self.position += samples.len() as i64;
        Ok(vec![CodedBlock { position, data }])
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // SAFETY: the handle is open or null, both of which FDK takes, and is not used again.
        unsafe { fdk::aacEncClose(&mut self.0) };
    }
}

/// The fields that FDK's description of one buffer points to.
struct Buffer {
    start: *mut c_void,
    kind: i32,
    bytes: i32,
    element_bytes: i32,
}

impl Buffer {
    fn of<T>(slice: &mut [T], kind: fdk::AACENC_BufferIdentifier) -> Self {
        let (bytes, element_bytes) = (size_of_val(slice) as i32, size_of::<T>() as i32);
        Self { start: slice.as_mut_ptr().cast(), kind: kind as i32, bytes, element_bytes }
    }

    fn describe(&mut self) -> fdk::AACENC_BufDesc {
        fdk::AACENC_BufDesc {
            numBufs: 1,
            bufs: &mut self.start,
            bufferIdentifiers: &mut self.kind,
            bufSizes: &mut self.bytes,
            bufElSizes: &mut self.element_bytes,
        }
    }
}

fn check(code: fdk::AACENC_ERROR) -> Result<(), Error> {
    match code {
        fdk::AACENC_ERROR_AACENC_OK => Ok(()),
        _ => Err(Error::Other(format!("the AAC-LD encoder failed with FDK's code {code:#x}"))),
    }
}
