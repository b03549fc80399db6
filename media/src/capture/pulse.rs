//! The sources of a PulseAudio or PipeWire server.

use gstreamer::prelude::*;
use gstreamer::{Device, DeviceProviderFactory};

pub struct PulseSource {
    pub name: String,
    pub title: String,
    /// It gives what a speaker plays, and is no microphone.
    pub is_monitor: bool,
    is_default: bool,
}

/// The default comes first. `None` if no server answers.
pub fn sources() -> Option<Vec<PulseSource>> {
    gstreamer::init().ok()?;
    let provider = DeviceProviderFactory::by_name("pulsedeviceprovider")?;
    let devices: Vec<Device> = provider.devices().into_iter().collect();
    let mut sources: Vec<_> = devices.iter().filter_map(describe).collect();
    sources.sort_by_key(|source| !source.is_default);
    (!devices.is_empty()).then_some(sources)
}

/// Both servers name monitors so.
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
