//! A GStreamer pipeline that reports its errors as text, and shuts down when dropped.

use std::env;
use std::path::Path;

use gstreamer as gst;
use gstreamer::prelude::*;
use nowcam_common::text::hide_secrets;

pub struct Pipeline(gst::Pipeline);

/// The prefix of the GStreamer element names for this host's default sound devices: `pulse` (which
/// PipeWire also serves) or `alsa`. `None` on a host without sound.
pub fn sound_system() -> Option<&'static str> {
    let exists_in = |variable, name| {
        env::var_os(variable).is_some_and(|folder| Path::new(&folder).join(name).exists())
    };
    if env::var_os("PULSE_SERVER").is_some() || exists_in("XDG_RUNTIME_DIR", "pulse/native") {
        return Some("pulse");
    }
    let configured = exists_in("HOME", ".asoundrc") || Path::new("/etc/asound.conf").exists();
    let cards = std::fs::read_to_string("/proc/asound/pcm").is_ok_and(|list| !list.is_empty());
    (configured || cards).then_some("alsa")
}

/// Initializes GStreamer. That is left until its first use, so that a stream that does not need it saves
/// the time and memory.
pub fn start() -> Result<(), String> {
    // On a host with no GStreamer, the Python wheel loads a stand-in of this version.
    if gst::version().0 == 0 {
        return Err("GStreamer is not installed; on Debian or Ubuntu, install gstreamer1.0-plugins-base, gstreamer1.0-plugins-good and gstreamer1.0-alsa".into());
    }
    gst::init().map_err(|error| format!("GStreamer does not start: {error}"))
}

pub fn has_element(name: &str) -> bool {
    start().is_ok() && gst::ElementFactory::find(name).is_some()
}

pub fn has_property(element: &str, property: &str) -> bool {
    start().is_ok()
        && gst::ElementFactory::make(element).build().is_ok_and(|it| it.has_property(property))
}

/// Quotes a property's value for a pipeline's description.
pub fn quoted(value: &str) -> String {
    format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))
}

impl Pipeline {
    /// Builds a pipeline from a description in `gst-launch` syntax.
    pub fn parse(description: &str) -> Result<Self, String> {
        start()?;
        let element = gst::parse::launch_full(description, None, gst::ParseFlags::FATAL_ERRORS);
        let element = element.map_err(|error| hide_secrets(error.message()))?;
        element.downcast().map(Self).map_err(|_| "it is not a pipeline".into())
    }

    pub fn element<T: IsA<gst::Element>>(&self, name: &str) -> Result<T, String> {
        let element = self.0.by_name(name).and_then(|element| element.downcast().ok());
        element.ok_or_else(|| format!("it has no element {name}"))
    }

    /// The first element of this kind.
    pub fn made_by(&self, factory: &str) -> Option<gst::Element> {
        let mut all = self.0.iterate_recurse().into_iter().flatten();
        all.find(|it| it.factory().is_some_and(|it| it.name() == factory))
    }

    pub fn play(&self) -> Result<(), String> {
        match self.0.set_state(gst::State::Playing) {
            Ok(_) => Ok(()),
            Err(error) => self.check().and(Err(error.to_string())),
        }
    }

    /// Whether the pipeline plays something that has an end, such as a file or a count of frames.
    pub fn is_finite(&self) -> bool {
        const READERS: [&str; 4] = ["filesrc", "fdsrc", "imagesequencesrc", "splitmuxsrc"];
        let ends = |element: gst::Element| {
            let name = element.factory().map(|factory| factory.name()).unwrap_or_default();
            READERS.iter().any(|reader| name.ends_with(reader))
                || element.has_property("num-buffers")
                    && element
                        .property_value("num-buffers")
                        .get::<i32>()
                        .is_ok_and(|count| count >= 0)
        };
        self.0.query_duration::<gst::ClockTime>().is_some_and(|length| !length.is_zero())
            || self.0.iterate_recurse().into_iter().flatten().any(ends)
    }

    /// Returns the first error posted on the bus since the last call. It also discards the other
    /// bus messages, which would pile up, so call it regularly.
    pub fn check(&self) -> Result<(), String> {
        let message = self.0.bus().and_then(|bus| bus.pop_filtered(&[gst::MessageType::Error]));
        match message.as_ref().map(|message| message.view()) {
            Some(gst::MessageView::Error(error)) => {
                Err(describe(error.error().message(), &error.debug().unwrap_or_default()))
            }
            _ => Ok(()),
        }
    }
}

/// Formats a GStreamer error for the user. The first line of `debug` names a place in GStreamer's
/// source and ends with the element's name. The later lines usually hold the cause.
fn describe(message: &str, debug: &str) -> String {
    let (place, cause) = debug.split_once('\n').unwrap_or((debug, ""));
    let element = place.trim_end_matches(':').rsplit([':', '/']).next().unwrap_or_default();
    let cause = cause.split_whitespace().collect::<Vec<_>>().join(" ");
    let message = message.trim_end_matches('.');
    hide_secrets(&match cause.trim_end_matches('.') {
        "" => message.into(),
        cause => format!("{message} ({element}: {cause})"),
    })
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        let _ = self.0.set_state(gst::State::Null);
    }
}
