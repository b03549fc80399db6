//! A camera that needs libcamera, such as a Raspberry Pi's camera module. We reach it through GStreamer.

use std::path::Path;

use nowcam_common::codec::USUAL_FPS;
use tracing::info;

use super::modes::USUAL_SIZE;
use crate::capture::gst::GstCamera;
use crate::capture::{CaptureOptions, Error, await_first};
use crate::pipeline::has_element;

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
    let wishes = [
        sized(&format!(",format=NV12,framerate={frames}/{seconds}")),
        sized(""),
        "video/x-raw".into(),
    ];
    let mut failure = Error::Silent;
    for wish in wishes {
        let opened = GstCamera::live(&format!("{ELEMENT} ! {wish}"));
        match opened.and_then(|mut camera| await_first(&mut camera).map(|()| camera)) {
            Ok(camera) => {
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
