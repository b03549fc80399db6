//! Builds FFmpeg's `AVCodecParameters` for a stream. Its fields have no safe setters.
#![allow(unsafe_code)]

use ffmpeg_next::codec::{Context, Id, Parameters};
use ffmpeg_next::ffi;
use nowcam_common::codec::{AudioCodec, AudioFormat, VideoFormat};

use super::support;

pub fn video(VideoFormat { codec, size, matrix, .. }: VideoFormat, headers: &[u8]) -> Parameters {
    with(Parameters::new(), headers, |fields| {
        fields.codec_type = ffi::AVMediaType::AVMEDIA_TYPE_VIDEO;
        fields.codec_id = support(codec).id.into();
        (fields.width, fields.height) = (size.width as i32, size.height as i32);
        if let Some(matrix) = matrix {
            crate::raw::matrix::describe(matrix, fields);
        }
    })
}

pub fn audio(format: &AudioFormat) -> Parameters {
    let id = match format.codec {
        AudioCodec::AacLd | AudioCodec::Aac => Id::AAC,
        AudioCodec::Opus => Id::OPUS,
        AudioCodec::Gsm => Id::GSM,
        AudioCodec::G723 => Id::G723_1,
        AudioCodec::Pcma => Id::PCM_ALAW,
        AudioCodec::Pcmu => Id::PCM_MULAW,
    };
    // The Opus identification header (RFC 7845 section 5.1). Its pre-skip is zero, because the
    // capture times already allow for the codec's delay.
    let opus_head =
        [&b"OpusHead\x01"[..], &[format.channels.min(2), 0, 0], &48_000u32.to_le_bytes(), &[0; 3]];
    let config =
        if format.codec == AudioCodec::Opus { opus_head.concat() } else { format.config.clone() };
    with(of_channels(format.channels), &config, |fields| {
        fields.codec_type = ffi::AVMediaType::AVMEDIA_TYPE_AUDIO;
        fields.codec_id = id.into();
        fields.sample_rate = format.rate as i32;
    })
}

/// The field for the channels differs between FFmpeg 4 and 7. Setting both by their options' names
/// compiles against any version, and an unknown name is ignored.
fn of_channels(channels: u8) -> Parameters {
    let (mut context, layout) = (Context::new(), format!("{channels}c\0"));
    // SAFETY: a codec context is an AVOptions object, and the names and the layout are C strings.
    unsafe {
        (*context.as_mut_ptr()).codec_type = ffi::AVMediaType::AVMEDIA_TYPE_AUDIO;
        ffi::av_opt_set_int(context.as_mut_ptr().cast(), c"ac".as_ptr(), channels.into(), 0);
        ffi::av_opt_set(
            context.as_mut_ptr().cast(),
            c"ch_layout".as_ptr(),
            layout.as_ptr().cast(),
            0,
        );
    }
    let mut parameters = Parameters::new();
    // SAFETY: both structs are fresh and ours alone.
    unsafe {
        ffi::avcodec_parameters_from_context(parameters.as_mut_ptr(), context.as_ptr());
        // A new context has an encoder's default.
        (*parameters.as_mut_ptr()).bit_rate = 0;
    }
    parameters
}

fn with(
    mut parameters: Parameters,
    extradata: &[u8],
    fill: impl FnOnce(&mut ffi::AVCodecParameters),
) -> Parameters {
    // SAFETY: `parameters` owns this fresh struct, and nothing else refers to it.
    let fields = unsafe { &mut *parameters.as_mut_ptr() };
    fill(fields);
    if !extradata.is_empty() {
        // SAFETY: the block comes from FFmpeg's allocator, with the zeroed padding that it asks
        // for, is longer than the copy, and is freed with the struct.
        unsafe {
            let block =
                ffi::av_mallocz(extradata.len() + ffi::AV_INPUT_BUFFER_PADDING_SIZE as usize);
            assert!(!block.is_null(), "out of memory");
            fields.extradata = block.cast();
            fields.extradata.copy_from_nonoverlapping(extradata.as_ptr(), extradata.len());
        }
        fields.extradata_size = extradata.len() as i32;
    }
    parameters
}
