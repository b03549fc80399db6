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
    /// Its motion search can be made more thorough between two frames.
    pub searches_thoroughly: bool,
    /// It writes the exact frame rate into headers from which players read it.
    pub names_frame_rate: bool,
}

impl Abilities {
    const FFMPEG: Self = Self {
        limits_slices: true,
        encodes_again: true,
        searches_thoroughly: true,
        names_frame_rate: false,
    };
    const X264: Self = Self { searches_thoroughly: false, names_frame_rate: true, ..Self::FFMPEG };
    /// Any of GStreamer's encoders.
    pub const ELEMENT: Self = Self { limits_slices: false, encodes_again: false, ..Self::X264 };

    pub fn suit(self, settings: &EncoderSettings) -> bool {
        self.limits_slices || !settings.needs_small_slices
    }
}

/// The code behind one of FFmpeg's encoders, which decides its options and how it is told a
/// quantizer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Library {
    /// FFmpeg's own, with the options that this codec needs besides the shared ones.
    MpegVideo(&'static [(&'static str, &'static str)]),
    X264,
}

pub struct Support {
    pub id: Id,
    pub encoder: &'static str,
    pub library: Library,
    pub abilities: Abilities,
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
        encoder: "mpeg4",
        library: Library::MpegVideo(&[]),
        abilities: Abilities::FFMPEG,
        deblocks: false,
        names_pixel_shape: true,
        in_mp4: codec,
    };
    match codec {
        VideoCodec::Mpeg4 => mpeg4,
        VideoCodec::H263 => Support {
            id: Id::H263,
            encoder: "h263p",
            // Without unrestricted motion vectors (Annex D), a vector is limited to 16 pixels, and
            // a quick pan costs four times the bits.
            library: Library::MpegVideo(&[("structured_slices", "1"), ("umv", "1")]),
            // It signals non-square pixels for its standard sizes, whatever the source had.
            names_pixel_shape: false,
            // FFmpeg's MP4 muxer refuses H.263.
            in_mp4: VideoCodec::Mpeg4,
            ..mpeg4
        },
        VideoCodec::H264 => Support {
            id: Id::H264,
            encoder: "libx264",
            library: Library::X264,
            abilities: Abilities::X264,
            deblocks: true,
            ..mpeg4
        },
    }
}
