//! What we know of GStreamer's H.264 encoders: how each is told its bitrate, and how it is kept from
//! holding frames back. The names and units are those in each element's source.

use nowcam_common::codec::VideoFormat;
use nowcam_common::units::Span;

/// About how many ordinary frames a key frame's budget is worth. The rate control's buffer holds that.
pub const KEY_FRAME_UNITS: f64 = 3.0;
/// A buffer of a fixed size holds about two good frames of a busy scene.
const BUFFER_BITS_A_PIXEL: f64 = 0.5;

/// One GStreamer element.
pub struct Element {
    pub name: &'static str,
    pub is_hardware: bool,
    /// The elements that bring an I420 picture into a form that it takes.
    pub converter: &'static str,
    /// Properties for low delay. Their names vary between versions, so each is set only if it exists.
    pub settings: &'static [(&'static str, &'static str)],
    pub bitrate: BitrateSetting,
    pub buffer: BufferSetting,
    /// Each change of bitrate costs a key frame, so it is changed seldom.
    pub change_costs_key_frame: bool,
    /// What it needs for a key frame besides the standard event.
    pub key_frame: KeyFrameRequest,
    pub caps: Caps,
}

/// What the caps after the element ask of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caps {
    Profile,
    ProfileAndLevel,
    /// It takes its profile from a property, and spells it in its own way in the caps.
    Neither,
}

#[derive(Clone, Copy)]
pub enum BitrateSetting {
    /// The first of these properties that exists, and the bits a second in its unit.
    Property(&'static [&'static str], f64),
    /// The V4L2 control `video_bitrate` in `extra-controls`, in bits a second.
    V4l2Control,
}

/// The property that sizes the rate control's buffer (the VBV or CPB). A frame may be as large as the
/// buffer, and the usual default lasts seconds.
#[derive(Clone, Copy)]
pub enum BufferSetting {
    /// It has none, or `settings` has it.
    None,
    Milliseconds(&'static str),
    /// It follows the bitrate. The element refuses a buffer that is shorter than `least`.
    Kilobits {
        name: &'static str,
        least: Span,
    },
    /// It is read only at the start, so it goes by the picture's size and not by the bitrate.
    FixedBits(&'static str),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyFrameRequest {
    EventOnly,
    /// The V4L2 control `force_key_frame`. GStreamer 1.22 does not pass the event on to the driver.
    V4l2Control,
    Signal(&'static str),
    /// The bitrate is set again, which restarts the encoder. The event gives only an I frame that is
    /// no IDR picture, and a new viewer cannot start with that.
    Restart,
}

/// An element that we do not know. Most take kilobits.
const OTHER: Element = Element {
    name: "",
    is_hardware: false,
    converter: "videoconvert",
    settings: &[("bframes", "0"), ("b-frames", "0"), ("max-bframes", "0"), ("rc-lookahead", "0")],
    bitrate: BitrateSetting::Property(&["bitrate"], 1000.0),
    buffer: BufferSetting::None,
    change_costs_key_frame: false,
    key_frame: KeyFrameRequest::EventOnly,
    caps: Caps::Profile,
};

/// Intel and AMD, through VA-API.
const VA: Element = Element {
    name: "vah264enc",
    is_hardware: true,
    settings: &[
        ("rate-control", "cbr"),
        ("b-frames", "0"),
        ("target-usage", "7"),
        ("key-int-max", "1000"),
    ],
    // It replaces a buffer of under half a second by its default of 2 s.
    buffer: BufferSetting::Kilobits { name: "cpb-size", least: Span::ms(500) },
    change_costs_key_frame: true,
    key_frame: KeyFrameRequest::Restart,
    ..OTHER
};

/// In the order in which `--encoder hardware` tries them. A board's own element comes before the
/// generic ones.
pub const KNOWN: [Element; 9] = [
    // NVIDIA Jetson.
    Element {
        name: "nvv4l2h264enc",
        is_hardware: true,
        converter: "nvvidconv",
        settings: &[
            ("control-rate", "constant_bitrate"),
            ("preset-level", "UltraFastPreset"),
            ("maxperf-enable", "true"),
            ("num-B-Frames", "0"),
            // With this picture order, a decoder knows that it need not hold frames back.
            ("poc-type", "2"),
            ("insert-sps-pps", "true"),
            ("iframeinterval", "1000"),
            ("idrinterval", "1000"),
        ],
        bitrate: BitrateSetting::Property(&["bitrate"], 1.0),
        buffer: BufferSetting::FixedBits("vbv-size"),
        key_frame: KeyFrameRequest::Signal("force-IDR"),
        ..OTHER
    },
    // Rockchip. It has no B-frames.
    Element {
        name: "mpph264enc",
        is_hardware: true,
        settings: &[("rc-mode", "cbr"), ("gop", "1000"), ("header-mode", "each-idr")],
        bitrate: BitrateSetting::Property(&["bps", "bitrate"], 1.0),
        caps: Caps::Neither,
        ..OTHER
    },
    // Raspberry Pi up to the 4, and other V4L2 memory-to-memory encoders. The Pi's driver refuses
    // level 1, which GStreamer would otherwise pick.
    Element {
        name: "v4l2h264enc",
        is_hardware: true,
        settings: &[],
        bitrate: BitrateSetting::V4l2Control,
        key_frame: KeyFrameRequest::V4l2Control,
        caps: Caps::ProfileAndLevel,
        ..OTHER
    },
    // NVIDIA's graphics cards.
    Element {
        name: "nvh264enc",
        is_hardware: true,
        settings: &[
            ("preset", "low-latency-hq"),
            ("rc-mode", "cbr"),
            ("rate-control", "cbr"),
            ("zerolatency", "true"),
            ("zero-reorder-delay", "true"),
            ("rc-lookahead", "0"),
            ("bframes", "0"),
            ("b-frames", "0"),
            ("gop-size", "-1"),
        ],
        buffer: BufferSetting::Kilobits { name: "vbv-buffer-size", least: Span::ZERO },
        change_costs_key_frame: true,
        ..OTHER
    },
    VA,
    // Intel's low-power encoder, which is the only one in some of its processors.
    Element { name: "vah264lpenc", ..VA },
    // VA-API in GStreamer's older plugin.
    Element {
        name: "vaapih264enc",
        is_hardware: true,
        settings: &[("rate-control", "cbr"), ("max-bframes", "0"), ("keyframe-period", "1000")],
        buffer: BufferSetting::Milliseconds("cpb-length"),
        change_costs_key_frame: true,
        ..OTHER
    },
    Element {
        name: "x264enc",
        settings: &[
            ("pass", "cbr"),
            ("speed-preset", "superfast"),
            ("tune", "zerolatency"),
            ("bframes", "0"),
            ("rc-lookahead", "0"),
            ("key-int-max", "1000"),
            // In milliseconds. It bounds the size of a frame.
            ("vbv-buf-capacity", "70"),
        ],
        ..OTHER
    },
    Element {
        name: "openh264enc",
        settings: &[
            ("rate-control", "bitrate"),
            ("complexity", "low"),
            ("scene-change-detection", "false"),
            ("enable-frame-skip", "false"),
            ("gop-size", "1000"),
        ],
        bitrate: BitrateSetting::Property(&["bitrate"], 1.0),
        ..OTHER
    },
];

/// GStreamer puts the device's name into the names of a second device's elements, as in
/// `v4l2video11h264enc` and `varenderD129h264enc`.
pub fn named(name: &str) -> &'static Element {
    let family = |(start, end): (&str, &str)| {
        (name.starts_with(start) && name.ends_with(end)).then(|| start.replace("render", "") + end)
    };
    let families = [("v4l2", "h264enc"), ("varender", "h264enc"), ("varender", "h264lpenc")];
    let name = families.into_iter().find_map(family).unwrap_or(name.into());
    KNOWN.iter().find(|element| element.name == name).unwrap_or(&OTHER)
}

impl BufferSetting {
    /// The property and its value, for a bitrate in bits a second.
    pub fn value(self, bitrate: f64, format: VideoFormat) -> Option<(&'static str, f64)> {
        let seconds = KEY_FRAME_UNITS / format.fps;
        match self {
            Self::None => None,
            Self::Milliseconds(name) => Some((name, (seconds * 1000.0).round())),
            Self::Kilobits { name, least } => {
                Some((name, ((bitrate / 1000.0).ceil() * seconds.max(least.as_secs())).ceil()))
            }
            Self::FixedBits(name) => {
                Some((name, format.size.pixels() as f64 * BUFFER_BITS_A_PIXEL))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use nowcam_common::units::Size;

    use super::*;

    #[test]
    fn each_element_gets_a_short_buffer_in_its_own_unit_also_on_a_second_device() {
        let format = VideoFormat::new(super::super::ELEMENT_CODEC, Size::new(1280, 720), 30.0);
        for (name, wanted) in [
            ("nvv4l2h264enc", ("vbv-size", 460_800.0)),
            ("nvh264enc", ("vbv-buffer-size", 301.0)),
            ("vah264enc", ("cpb-size", 1501.0)),
            ("vah264lpenc", ("cpb-size", 1501.0)),
            ("varenderD129h264lpenc", ("cpb-size", 1501.0)),
            ("vaapih264enc", ("cpb-length", 100.0)),
        ] {
            assert_eq!(named(name).buffer.value(3_000_500.0, format), Some(wanted), "{name}");
        }
        assert_eq!(named("v4l2video11h264enc").name, "v4l2h264enc");
    }
}
