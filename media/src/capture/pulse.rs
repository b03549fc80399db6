//! The sources of a PulseAudio or PipeWire server.

use gstreamer::prelude::*;
use gstreamer::{Device, DeviceProviderFactory};

pub struct PulseSource {
    pub name: String,
    pub title: String,
    /// Whether this is a monitor source, which captures a speaker's output and is not a microphone.
    pub is_monitor: bool,
    is_default: bool,
}

/// Lists the server's sources, with the default first. `None` if no server answers or it has no
/// devices.
pub fn sources() -> Option<Vec<PulseSource>> {
    crate::pipeline::start().ok()?;
    let provider = DeviceProviderFactory::by_name("pulsedeviceprovider")?;
    let devices: Vec<Device> = provider.devices().into_iter().collect();
    let mut sources: Vec<_> = devices.iter().filter_map(describe).collect();
    sources.sort_by_key(|source| !source.is_default);
    (!devices.is_empty()).then_some(sources)
}

/// PulseAudio and PipeWire both give monitor sources this suffix.
pub fn is_monitor_name(name: &str) -> bool {
    name.ends_with(".monitor")
}

fn describe(device: &Device) -> Option<PulseSource> {
    let properties = device.properties().filter(|_| device.has_classes("Audio/Source"))?;
    let name: String = device.property_value("internal-name").get().ok()?;
    Some(PulseSource {
        is_monitor: properties.get("device.class") == Ok("monitor") || is_monitor_name(&name),
        is_default: properties.get("is-default") == Ok(true),
        title: device.display_name().into(),
        name,
    })
}
