//! A camera that needs libcamera, such as a Raspberry Pi's camera module. We reach it through GStreamer.

use std::path::Path;

use gstreamer::prelude::ObjectExt;
use nowcam_common::codec::USUAL_FPS;
use nowcam_common::control::Control;
use nowcam_common::units::Size;
use tracing::{info, warn};

use super::driver::Driver;
use super::libcamera_controls::{Properties, Sensor};
use super::modes::USUAL_SIZE;
use crate::capture::gst::GstCamera;
use crate::capture::{CaptureOptions, Error, await_first, controls};
use crate::pipeline::{Pipeline, has_element, has_property, start};

const ELEMENT: &str = "libcamerasrc";
const SIZE_SLACK: usize = 32;

/// Opens libcamera's first camera. `node` is named in errors.
pub fn open(node: &Path, options: CaptureOptions, announce: bool) -> Result<GstCamera, Error> {
    if !has_element(ELEMENT) {
        return Err(Error::NeedsLibcamera(node.into()));
    }
    let (size, (frames, seconds)) =
        (options.size.unwrap_or(USUAL_SIZE), crate::fps_ratio(options.fps.unwrap_or(USUAL_FPS)));
    // A camera may round the size down.
    let near = |side: usize| format!("[{},{side}]", side.saturating_sub(SIZE_SLACK).max(1));
    let sized = |more: &str| {
        let (width, height) = (size.width, size.height);
        format!(
            "video/x-raw{more},width={width},height={height};video/x-raw{more},width={},height={}",
            near(width),
            near(height)
        )
    };
    // Left to itself, the element may choose the sensor's raw format or its largest size.
    let best = sized(&format!(",format=NV12,framerate={frames}/{seconds}"));
    let defaults = defaults(size, options.fps.unwrap_or(USUAL_FPS), announce);
    let with_defaults = (!defaults.is_empty()).then(|| format!("{defaults} ! {best}"));
    let wishes = with_defaults
        .into_iter()
        .chain([best, sized(""), "video/x-raw".into()].map(|it| format!("! {it}")));
    let mut failure = Error::Silent;
    for (tries, wish) in wishes.enumerate() {
        let opened = GstCamera::live(&format!("{ELEMENT} {wish}"), controls_in);
        match opened.and_then(|mut camera| await_first(&mut camera).map(|()| camera)) {
            Ok(camera) => {
                if announce && tries > 0 && !defaults.is_empty() {
                    warn!(
                        "going on without the camera's autofocus and full field of view, since {failure}"
                    );
                }
                if announce {
                    info!(
                        "{} needs libcamera, so the pictures come from libcamera's first camera",
                        node.display()
                    );
                }
                return Ok(camera);
            }
            Err(error) => failure = error,
        }
    }
    let cause = if let Error::Pipeline(cause) = failure { cause } else { failure.to_string() };
    Err(Error::Libcamera(node.into(), cause))
}

/// The controls of the camera element in any pipeline.
pub fn controls_in(pipeline: &Pipeline) -> Option<Box<dyn controls::Device>> {
    if let Some(element) = pipeline.made_by(ELEMENT) {
        return Some(Box::new(Properties::new(element)));
    }
    let path: Option<String> = pipeline.made_by("v4l2src")?.property("device");
    Some(Box::new(Driver::open(Path::new(&path?)).ok()?))
}

/// The controls that the installed libcamera has.
pub fn controls() -> Vec<Control> {
    let element = start().ok().and_then(|()| gstreamer::ElementFactory::make(ELEMENT).build().ok());
    element.map(|it| controls::list(&Properties::new(it))).unwrap_or_default()
}

/// The element's properties that turn the autofocus on, and choose the sensor's mode that sees all of it. For a
/// small picture libcamera would take a mode that crops.
fn defaults(size: Size, fps: f64, announce: bool) -> String {
    let focus = ["af-mode", "auto-focus-mode"].into_iter().find(|it| has_property(ELEMENT, it));
    let mut all = Vec::from_iter(focus.map(|it| format!("{it}=2")));
    match Sensor::of_this_host().and_then(|it| it.full_view(size, fps)) {
        Some(config) if has_property(ELEMENT, "sensor-config") => {
            all.push(format!("sensor-config=\"{config}\""))
        }
        Some(_) if announce => warn!(
            "this libcamera cannot be told the sensor's mode, and may crop the picture; update it for the full field of view"
        ),
        _ => {}
    }
    all.join(" ")
}
