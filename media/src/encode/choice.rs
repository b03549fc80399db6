//! Reads `--encoder`, and finds a GStreamer element that works.

use std::str::FromStr;
use std::sync::Arc;

use nowcam_common::codec::{EncoderSettings, VideoFormat, VideoFrame};
use nowcam_common::send::planner::Plan;
use nowcam_common::text::escape;
use nowcam_common::units::{Size, Span, Time};
use tracing::{info, warn};

use super::{ChosenElement, ELEMENT_CODEC, ElementEncoder, Encoder, elements};
use crate::Picture;

/// An element is tried on a few pictures of a size that all take. From the second half on, it is asked
/// for another key frame.
pub const TRIAL_FORMAT: VideoFormat =
    VideoFormat { codec: ELEMENT_CODEC, size: Size::new(640, 480), fps: 30.0, matrix: None };
const TRIAL_FRAMES: i64 = 16;
const TRIAL_PATIENCE: Span = Span::ms(300);

/// What encodes the video. It parses from the values of `--encoder`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum EncoderChoice {
    /// FFmpeg's encoder for the codec.
    #[default]
    Software,
    /// The first hardware H.264 encoder that works, through GStreamer.
    Hardware,
    /// A GStreamer element that encodes H.264. Properties may follow its name, as in `gst-launch`.
    Gst(String),
}

/// Returns the element to use, or `None` for software. A fall back on software is
/// logged with its cause. `settings` are those for [`TRIAL_FORMAT`].
pub fn find_element(encoder: &EncoderChoice, settings: EncoderSettings) -> Option<ChosenElement> {
    let candidates: Vec<&str> = match encoder {
        EncoderChoice::Software => return None,
        EncoderChoice::Gst(description) => vec![description],
        EncoderChoice::Hardware => {
            elements::KNOWN.iter().filter(|it| it.is_hardware).map(|it| it.name).collect()
        }
    };
    let mut causes = Vec::new();
    for description in &candidates {
        match try_out(description, settings) {
            Ok(element) => {
                info!("encoding H.264 with {}", escape(description));
                return Some(element);
            }
            Err(_)
                if *encoder == EncoderChoice::Hardware
                    && !crate::pipeline::has_element(description) => {}
            Err(cause) => causes.push(format!("{} does not work: {cause}", escape(description))),
        }
    }
    if causes.is_empty() {
        causes.extend(crate::pipeline::start().err());
    }
    if causes.is_empty() {
        causes.push(format!(
            "no hardware encoder found, as GStreamer has none of {}",
            candidates.join(", ")
        ));
    }
    warn!(
        "{}; encoding in software instead. `gst-inspect-1.0 | grep 264enc` lists this host's encoders",
        causes.join("; ")
    );
    None
}

fn try_out(description: &str, settings: EncoderSettings) -> Result<ChosenElement, String> {
    let size = settings.format.size;
    let mut encoder = ElementEncoder::new(description.into(), settings, TRIAL_PATIENCE);
    let (picture, mut frames) = (Arc::new(Picture::black(size)), Vec::new());
    let keys = |frames: &[VideoFrame]| frames.iter().filter(|frame| frame.key).count();
    for number in 0..TRIAL_FRAMES {
        let key = number == 0 || number >= TRIAL_FRAMES / 2 && keys(&frames) < 2;
        let (captured, plan) = (Time::ZERO + Span::ms(33 * number), trial_plan(size, key));
        let encoded = encoder.encode(&picture, captured, plan);
        frames.extend(encoded.map_err(|error| error.to_string())?.map(|it| it.frame));
    }
    if frames.is_empty() {
        Err("it gives no frames, or holds too many back".into())
    } else if !frames.is_sorted_by_key(|frame| frame.captured) {
        Err("it reorders frames".into())
    } else if keys(&frames) < 2 {
        Err("it makes no key frame on request".into())
    } else {
        Ok(encoder.element)
    }
}

pub(super) fn trial_plan(size: Size, key: bool) -> Plan {
    Plan::new(size, 5000.0, key)
}

impl FromStr for EncoderChoice {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (text, text.strip_prefix("gst:").map(str::trim)) {
            ("software", _) => Ok(Self::Software),
            ("hardware", _) => Ok(Self::Hardware),
            (_, Some(description)) if !description.is_empty() => Ok(Self::Gst(description.into())),
            _ => Err("give software, hardware, or gst: and an element's name, such as gst:x264enc"),
        }
    }
}
