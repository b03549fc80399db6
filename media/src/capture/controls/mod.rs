//! Sets and reads a camera's controls, and sets them again when the camera comes back.

mod plain;
mod raw;
#[cfg(test)]
mod tests;

use std::sync::{Arc, Mutex};

use nowcam_common::control::Control;
use nowcam_common::text::excerpt;
use nowcam_host::lock;
use tracing::warn;

pub use raw::{Device, Raw, Takes, normalised};

use plain::{PLAIN, View};

/// While this is on, a camera lowers its frame rate to lengthen its exposure.
const DYNAMIC_RATE: &str = "exposure_dynamic_framerate";

/// Its clones share it. A call may wait for the camera, so the network's thread makes none.
#[derive(Clone, Default)]
pub struct Controls(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// `None` while the camera is away, or if it has no controls.
    device: Option<Box<dyn Device>>,
    /// What has been set, by the controls' names, the newest last.
    wanted: Vec<(String, String)>,
}

impl Controls {
    /// The camera has been opened, or with `None` is gone.
    pub fn attach(&self, device: Option<Box<dyn Device>>) {
        let State { device: slot, wanted } = &mut *lock(&self.0);
        *slot = device;
        let Some(device) = slot.as_deref_mut() else { return };
        drop(set(device, DYNAMIC_RATE, "off"));
        for (name, value) in wanted {
            if let Err(error) = set(device, name, value) {
                warn!("cannot set the camera's {name} again: {error}");
            }
        }
    }

    pub fn exist(&self) -> bool {
        lock(&self.0).device.is_some()
    }

    pub fn list(&self) -> Vec<Control> {
        lock(&self.0).device.as_deref().map(list).unwrap_or_default()
    }

    /// The error names the cause and the cure.
    pub fn set(&self, name: &str, value: &str) -> Result<(), String> {
        let State { device, wanted } = &mut *lock(&self.0);
        let device = device.as_deref_mut().ok_or(
            "this source has no controls, which only V4L2 and libcamera cameras have; set an IP camera on its own page",
        )?;
        if let Some(name) = set(device, name, value)? {
            wanted.retain(|it| it.0 != name);
            wanted.push((name, value.into()));
        }
        Ok(())
    }
}

/// The controls with plain names come first.
pub fn list(device: &dyn Device) -> Vec<Control> {
    views(&device.describe()).map(|it| it.read(device)).collect()
}

/// Returns the control's own name, unless it is a button, which keeps no value.
fn set(device: &mut dyn Device, name: &str, value: &str) -> Result<Option<String>, String> {
    let all = device.describe();
    let view = views(&all).find(|it| normalised(it.name) == normalised(name)).ok_or_else(|| {
        let names = Vec::from_iter(
            views(&all).filter(|it| it.raw.takes != Takes::Nothing).map(|it| it.name),
        );
        format!(
            "the camera has no control named \"{}\"; it has {}",
            excerpt(name),
            names.join(", ")
        )
    })?;
    for (id, number) in view.steps_to(value)? {
        device.set(id, number).map_err(|error| {
            format!("the camera refuses {}={}: {error}; if an automatic mode sets it, turn that off first", view.name, excerpt(value))
        })?;
    }
    Ok((view.raw.takes != Takes::Press).then(|| view.name.into()))
}

fn views(all: &[Raw]) -> impl Iterator<Item = View<'_>> {
    let own = all.iter().filter(|raw| PLAIN.iter().all(|it| it.name != raw.name));
    PLAIN.iter().filter_map(|it| it.view(all)).chain(own.map(View::of))
}
