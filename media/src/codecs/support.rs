//! What FFmpeg has for each video codec, and what each encoder can do.

use ffmpeg_next::codec::Id;
use nowcam_common::codec::{EncoderSettings, VideoCodec};

/// What an encoder can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Abilities {
    /// It can end each slice before that outgrows a packet.
    pub limits_slices: bool,
    /// It gives each picture's frame at once, so a key frame that is too large can be made again.
    pub encodes_again: bool,
}

impl Abilities {
    pub const SOFTWARE: Self = Self { limits_slices: true, encodes_again: true };
    /// Any of GStreamer's encoders.
    pub const ELEMENT: Self = Self { limits_slices: false, encodes_again: false };

    pub fn suit(self, settings: &EncoderSettings) -> bool {
        self.limits_slices || !settings.needs_small_slices
    }
}

/// The code that encodes a codec.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Library {
    /// FFmpeg's encoder of this name, with the options that this codec needs besides the shared ones.
    MpegVideo(&'static str, &'static [(&'static str, &'static str)]),
    X264,
}

pub struct Support {
    pub id: Id,
    pub library: Library,
    /// The codec has an in-loop deblocking filter.
    pub deblocks: bool,
    /// The pixels' shape in its headers can be believed.
    pub names_pixel_shape: bool,
    /// The codec in which an MP4 file keeps it.
    pub in_mp4: VideoCodec,
}

pub fn support(codec: VideoCodec) -> Support {
    let mpeg4 = Support {
        id: Id::MPEG4,
        library: Library::MpegVideo("mpeg4", &[]),
        deblocks: false,
        names_pixel_shape: true,
        in_mp4: codec,
    };
    match codec {
        VideoCodec::Mpeg4 => mpeg4,
        VideoCodec::H263 => Support {
            id: Id::H263,
            // Without unrestricted motion vectors (Annex D), a vector is limited to 16 pixels, and
            // a quick pan costs four times the bits.
            library: Library::MpegVideo("h263p", &[("structured_slices", "1"), ("umv", "1")]),
            // It signals non-square pixels for its standard sizes, whatever the source had.
            names_pixel_shape: false,
            // FFmpeg's MP4 muxer refuses H.263.
            in_mp4: VideoCodec::Mpeg4,
            ..mpeg4
        },
        VideoCodec::H264 => {
            Support { id: Id::H264, library: Library::X264, deblocks: true, ..mpeg4 }
        }
    }
}
