//! The camera formats that we read, and which of them give the best picture.

use nowcam_common::codec::VideoCodec;
use v4l::FourCC;

use crate::Layout;
use Encoding::{Deep, Jpeg, Raw, Video};
use Layout::{Bggr, Gbrg, Grbg, Grey, Rggb};
use Samples::{Packed, Words};

/// By their V4L2 codes. `NM12` and `YM12` have a buffer for each plane.
pub const CAMERA_FORMATS: [(&str, Encoding); 40] = [
    ("YUYV", Raw(Layout::Yuyv)),
    ("UYVY", Raw(Layout::Uyvy)),
    ("NV12", Raw(Layout::Nv12)),
    ("NM12", Raw(Layout::Nv12)),
    ("YU12", Raw(Layout::I420)),
    ("YM12", Raw(Layout::I420)),
    ("MJPG", Jpeg),
    ("JPEG", Jpeg),
    ("RGB3", Raw(Layout::Rgb)),
    ("BGR3", Raw(Layout::Bgr)),
    ("H264", Video(VideoCodec::H264)),
    ("BA81", Raw(Bggr)),
    ("GBRG", Raw(Gbrg)),
    ("GRBG", Raw(Grbg)),
    ("RGGB", Raw(Rggb)),
    ("BG10", Deep(Bggr, Words(10))),
    ("GB10", Deep(Gbrg, Words(10))),
    ("BA10", Deep(Grbg, Words(10))),
    ("RG10", Deep(Rggb, Words(10))),
    ("BG12", Deep(Bggr, Words(12))),
    ("GB12", Deep(Gbrg, Words(12))),
    ("BA12", Deep(Grbg, Words(12))),
    ("RG12", Deep(Rggb, Words(12))),
    ("BYR2", Deep(Bggr, Words(16))),
    ("GB16", Deep(Gbrg, Words(16))),
    ("GR16", Deep(Grbg, Words(16))),
    ("RG16", Deep(Rggb, Words(16))),
    ("pBAA", Deep(Bggr, Packed(4))),
    ("pGAA", Deep(Gbrg, Packed(4))),
    ("pgAA", Deep(Grbg, Packed(4))),
    ("pRAA", Deep(Rggb, Packed(4))),
    ("pBCC", Deep(Bggr, Packed(2))),
    ("pGCC", Deep(Gbrg, Packed(2))),
    ("pgCC", Deep(Grbg, Packed(2))),
    ("pRCC", Deep(Rggb, Packed(2))),
    ("GREY", Raw(Grey)),
    ("Y10", Deep(Grey, Words(10))),
    ("Y12", Deep(Grey, Words(12))),
    ("Y16", Deep(Grey, Words(16))),
    ("Y10P", Deep(Grey, Packed(4))),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Raw(Layout),
    /// A layout whose samples have more than 8 bits.
    Deep(Layout, Samples),
    Jpeg,
    /// Frames that refer to earlier ones.
    Video(VideoCodec),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Samples {
    /// This many low bits of a little-endian 16-bit word.
    Words(u8),
    /// As in MIPI: the high bytes of this many samples, and then one byte with all their low bits.
    Packed(usize),
}

/// How good a picture to expect, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    Colour,
    Rgb,
    /// The camera's own encoder adds delay.
    Compressed,
    /// It has had no white balance, gamma or exposure control.
    Mosaic,
    Grey,
}

/// The V4L2 code for a name. Some names differ only in case, so an exact match comes first.
pub fn camera_format(name: &str) -> Option<[u8; 4]> {
    let names = || CAMERA_FORMATS.iter().map(|(known, _)| *known);
    let found = names()
        .find(|known| *known == name)
        .or_else(|| names().find(|it| it.eq_ignore_ascii_case(name)));
    format!("{:4}", found?).as_bytes().try_into().ok()
}

/// The rank of a device with these formats, or `None` if we read none of them. A depth camera's
/// infrared sensor offers UYVY and RGB beside its grey formats, but none of a webcam's usual ones.
pub fn rank_of_device(formats: &[FourCC]) -> Option<Rank> {
    let has_any = |codes: &[&[u8; 4]]| formats.iter().any(|format| codes.contains(&&format.repr));
    let is_infrared = has_any(&[b"GREY", b"Y8I ", b"Y12I", b"Z16 "])
        && has_any(&[b"UYVY"])
        && !has_any(&[b"YUYV", b"MJPG", b"NV12", b"NM12", b"YU12"]);
    let best = formats.iter().filter_map(|format| Encoding::of(*format)).map(Encoding::rank).min();
    best.map(|rank| if is_infrared { Rank::Grey } else { rank })
}

impl Encoding {
    pub fn of(fourcc: FourCC) -> Option<Self> {
        let found =
            CAMERA_FORMATS.iter().find(|(name, _)| name.as_bytes() == fourcc.repr.trim_ascii_end());
        found.map(|(_, encoding)| *encoding)
    }

    pub fn rank(self) -> Rank {
        match self {
            Video(_) => Rank::Compressed,
            Raw(Grey) | Deep(Grey, _) => Rank::Grey,
            Raw(Layout::Rgb | Layout::Bgr) => Rank::Rgb,
            Raw(Bggr | Gbrg | Grbg | Rggb) | Deep(..) => Rank::Mosaic,
            Raw(_) | Jpeg => Rank::Colour,
        }
    }
}

impl Samples {
    /// The high 8 bits of a row's samples.
    pub fn narrow(self, row: &[u8]) -> Vec<u8> {
        match self {
            Words(bits) => {
                let words = || row.as_chunks().0.iter().map(|word| u16::from_le_bytes(*word));
                // Jetsons put the sample in the word's high bits, against V4L2's rule.
                let is_high = u32::from(words().take(64).max().unwrap_or(0)) >> bits != 0;
                words()
                    .map(|word| (word >> if is_high { 8 } else { bits - 8 }).min(255) as u8)
                    .collect()
            }
            Packed(count) => {
                row.chunks(count + 1).flat_map(|group| group.iter().take(count)).copied().collect()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_depth_cameras_colour_node_comes_before_its_infrared_one() {
        let rank = |codes: &str| {
            let code = |name: &str| FourCC::new(format!("{name:4}").as_bytes().try_into().unwrap());
            rank_of_device(&codes.split(' ').map(code).collect::<Vec<_>>())
        };
        // The three nodes of a RealSense D435, and a laptop's camera for face recognition.
        assert_eq!(rank("Z16"), None);
        assert_eq!(rank("GREY UYVY Y8I Y12I"), Some(Rank::Grey));
        assert_eq!(rank("YUYV BYR2"), Some(Rank::Colour));
        assert_eq!(rank("GREY"), Some(Rank::Grey));
        assert_eq!(
            [rank("UYVY"), rank("H264"), rank("pRAA RG10")],
            [Rank::Colour, Rank::Compressed, Rank::Mosaic].map(Some)
        );
    }

    #[test]
    fn a_formats_name_is_padded_and_its_case_matters_only_where_it_must() {
        let codes = ["y16", "pgAA", "pGAA", "mjpg", "Z16"].map(camera_format);
        assert_eq!(codes, [Some(*b"Y16 "), Some(*b"pgAA"), Some(*b"pGAA"), Some(*b"MJPG"), None]);
    }
}
