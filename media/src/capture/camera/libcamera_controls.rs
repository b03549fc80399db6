//! Gives the properties of GStreamer's `libcamerasrc` the names and scales of V4L2's controls.

use std::collections::BTreeMap;
use std::fs;

use gstreamer::prelude::*;
use gstreamer::{Array, Element, glib};
use nowcam_common::units::Size;

use crate::capture::controls::{Device, Raw, Takes};

/// A Raspberry Pi's sensor. Its mode of half the size sees all of it.
#[derive(Clone, Copy)]
pub struct Sensor {
    name: &'static str,
    size: Size,
    /// That mode's bits a pixel, and its highest frame rate.
    depth: u8,
    fps: f64,
}

const SENSORS: [Sensor; 5] = [
    Sensor { name: "ov5647", size: Size::new(2592, 1944), depth: 10, fps: 43.0 },
    Sensor { name: "imx219", size: Size::new(3280, 2464), depth: 10, fps: 41.0 },
    Sensor { name: "imx708", size: Size::new(4608, 2592), depth: 10, fps: 56.0 },
    Sensor { name: "imx477", size: Size::new(4056, 3040), depth: 12, fps: 40.0 },
    Sensor { name: "imx519", size: Size::new(4656, 3496), depth: 10, fps: 30.0 },
];

type Known = (&'static str, &'static [&'static str], Option<[f64; 3]>);

/// Each control, and the properties of which it needs one. The element tells no ranges, so these are the
/// Pi cameras' usual ones. With no range, it is a switch or a menu.
const CONTROLS: [Known; 10] = [
    ("exposure_time_absolute", &["exposure-time"], Some([1.0, 2000.0, 1.0])),
    ("auto_exposure", &["exposure-time-mode", "ae-enable"], None),
    ("gain", &["analogue-gain"], Some([1.0, 16.0, 0.1])),
    ("gain_automatic", &["analogue-gain-mode"], None),
    ("white_balance_temperature", &["colour-temperature"], Some([2500.0, 8000.0, 50.0])),
    ("white_balance_automatic", &["awb-enable"], None),
    ("focus_absolute", &["lens-position"], Some([0.0, 10.0, 0.1])),
    ("focus_automatic_continuous", &["af-mode"], None),
    ("zoom_absolute", &["scaler-crop"], Some([100.0, 400.0, 1.0])),
    ("power_line_frequency", &["ae-flicker-period"], None),
];
const AT_START: [(u32, f64); 6] = [(1, 0.0), (3, 1.0), (5, 1.0), (7, 1.0), (8, 100.0), (9, 0.0)];

pub struct Properties {
    element: Element,
    sensor: Option<Sensor>,
    /// By id. The element does not say what the camera has made of them.
    values: BTreeMap<u32, f64>,
}

impl Sensor {
    pub fn of_this_host() -> Option<Self> {
        let nodes = fs::read_dir("/sys/class/video4linux").ok()?.flatten();
        let mut names = nodes.filter_map(|it| fs::read_to_string(it.path().join("name")).ok());
        names.find_map(|name| SENSORS.into_iter().find(|it| name.starts_with(it.name)))
    }

    /// The value of `sensor-config` for the full field of view, if the sensor has that at this size and rate.
    pub fn full_view(self, size: Size, fps: f64) -> Option<String> {
        let (width, height, depth) = (self.size.width / 2, self.size.height / 2, self.depth);
        (size.width <= width && size.height <= height && fps <= self.fps)
            .then(|| format!("sensor/config,width={width},height={height},depth={depth}"))
    }
}

impl Properties {
    pub fn new(element: Element) -> Self {
        Self { element, sensor: Sensor::of_this_host(), values: AT_START.into() }
    }

    /// The sensor's area for a zoom, in the picture's shape.
    fn crop(&self, zoom: f64) -> Option<String> {
        let (whole, caps) = (self.sensor?.size, self.element.static_pad("src")?.current_caps());
        let side = |name| usize::try_from(caps.as_ref()?.structure(0)?.get::<i32>(name).ok()?).ok();
        let shape = side("width").zip(side("height")).map_or(whole, |it| Size::new(it.0, it.1));
        let Size { width, height } = shape.scaled(shape.zoom_to_fit(whole) / zoom, 2);
        let (left, top) =
            (whole.width.saturating_sub(width) / 2, whole.height.saturating_sub(height) / 2);
        Some(format!("{left},{top},{width},{height}"))
    }
}

/// The crop is the only array, and is one of integers.
fn parse(text: &str, kind: glib::Type) -> Option<glib::Value> {
    if kind != Array::static_type() {
        return glib::Value::deserialize(text, kind).ok();
    }
    Some(Array::new(text.split(',').flat_map(str::parse::<i32>)).to_value())
}

/// The properties that a control's value sets, as far as the element has them.
fn settings(control: &str, value: f64, crop: Option<String>) -> Vec<(&'static str, String)> {
    let one = |name, text: &dyn ToString| (name, text.to_string());
    let is_on = value != 0.0;
    match control {
        "exposure_time_absolute" => vec![one("exposure-time", &((value * 100.0) as i32))],
        "auto_exposure" => {
            vec![one("exposure-time-mode", &u8::from(is_on)), one("ae-enable", &!is_on)]
        }
        "gain" => vec![one("analogue-gain", &value)],
        "gain_automatic" => vec![one("analogue-gain-mode", &u8::from(!is_on))],
        "white_balance_temperature" => vec![one("colour-temperature", &(value as i32))],
        "white_balance_automatic" => vec![one("awb-enable", &is_on)],
        "focus_absolute" => vec![one("lens-position", &value)],
        "focus_automatic_continuous" => vec![one("af-mode", &(2 * u8::from(is_on)))],
        "zoom_absolute" => Vec::from_iter(crop.map(|it| ("scaler-crop", it))),
        _ => vec![
            one("ae-flicker-mode", &u8::from(is_on)),
            one("ae-flicker-period", &if value == 2.0 { 8333 } else { 10_000 }),
        ],
    }
}

impl Device for Properties {
    fn describe(&self) -> Vec<Raw> {
        let menu = |words: &[&str]| {
            Takes::Choice((0..).zip(words).map(|(at, it)| (at.into(), it.to_string())).collect())
        };
        let raw = |(id, (name, needs, range)): (u32, Known)| {
            let takes = match name {
                "zoom_absolute" if self.sensor.is_none() => return None,
                "auto_exposure" => menu(&["auto_mode", "manual_mode"]),
                "power_line_frequency" => menu(&["disabled", "50_hz", "60_hz"]),
                _ => range.map_or_else(Takes::switch, Takes::Number),
            };
            needs.iter().any(|it| self.element.has_property(it)).then(|| Raw {
                id,
                name: name.into(),
                takes,
            })
        };
        (0..).zip(CONTROLS).filter_map(raw).collect()
    }

    fn get(&self, id: u32) -> Option<f64> {
        self.values.get(&id).copied()
    }

    fn set(&mut self, id: u32, value: f64) -> Result<(), String> {
        let control = CONTROLS[id as usize].0;
        let crop = (control == "zoom_absolute").then(|| self.crop(value / 100.0)).flatten();
        // The older switch covers the gain too, so it is used only where there is no newer one.
        let is_replaced =
            |name| name == "ae-enable" && self.element.has_property("exposure-time-mode");
        for (name, text) in
            settings(control, value, crop).into_iter().filter(|it| !is_replaced(it.0))
        {
            let Some(property) = self.element.find_property(name) else { continue };
            let parsed = parse(&text, property.value_type());
            let parsed = parsed.filter(|_| property.flags().contains(glib::ParamFlags::WRITABLE));
            self.element
                .set_property_from_value(name, &parsed.ok_or(format!("{name} cannot be {text}"))?);
        }
        self.values.insert(id, value);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_become_libcamera_s_units() {
        let said = |control, value| {
            format!("{:?}", settings(control, value, None)).replace(['"', '(', ')', ','], "")
        };
        assert_eq!(said("exposure_time_absolute", 100.0), "[exposure-time 10000]");
        assert_eq!(said("auto_exposure", 1.0), "[exposure-time-mode 1 ae-enable false]");
        assert_eq!(said("focus_automatic_continuous", 1.0), "[af-mode 2]");
        assert_eq!(said("power_line_frequency", 2.0), "[ae-flicker-mode 1 ae-flicker-period 8333]");
    }

    #[test]
    fn the_full_view_is_chosen_where_the_sensor_has_it_and_a_zoom_takes_its_middle() {
        let config = SENSORS[2].full_view(Size::new(1280, 720), 30.0);
        assert_eq!(config.unwrap(), "sensor/config,width=2304,height=1296,depth=10");
        assert_eq!(SENSORS[2].full_view(Size::new(1280, 720), 120.0), None);
        crate::pipeline::start().unwrap();
        let element = gstreamer::ElementFactory::make("fakesrc").build().unwrap();
        let properties = Properties { sensor: Some(SENSORS[2]), ..Properties::new(element) };
        assert_eq!(properties.crop(2.0).unwrap(), "1152,648,2304,1296");
        assert!(properties.describe().is_empty());
    }
}
