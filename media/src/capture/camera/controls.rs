//! A V4L2 device's controls. The `v4l` crate's own list of them panics on a kind that it does not know.
#![allow(non_upper_case_globals)]

use nowcam_common::request::{MAX_CHOICES, MAX_CONTROLS};
use v4l::v4l_sys::*;

use super::driver::Driver;
use crate::capture::controls::{Device, Raw, Takes, normalised};

/// Kernels before 6.0 give these other names.
const NAMES: [(u32, &str); 5] = [
    (V4L2_CID_EXPOSURE_AUTO, "auto_exposure"),
    (V4L2_CID_EXPOSURE_ABSOLUTE, "exposure_time_absolute"),
    (V4L2_CID_EXPOSURE_AUTO_PRIORITY, "exposure_dynamic_framerate"),
    (V4L2_CID_AUTO_WHITE_BALANCE, "white_balance_automatic"),
    (V4L2_CID_FOCUS_AUTO, "focus_automatic_continuous"),
];

impl Device for Driver {
    fn describe(&self) -> Vec<Raw> {
        let after = |id| self.query_control(id | V4L2_CTRL_FLAG_NEXT_CTRL);
        let all = std::iter::successors(after(0), |it| after(it.id)).take(MAX_CONTROLS);
        let is_control = |it: &v4l2_queryctrl| {
            it.flags & V4L2_CTRL_FLAG_DISABLED == 0
                && it.type_ != v4l2_ctrl_type_V4L2_CTRL_TYPE_CTRL_CLASS
        };
        let name = |found: &v4l2_queryctrl| {
            NAMES
                .iter()
                .find(|it| it.0 == found.id)
                .map_or_else(|| word(&found.name), |it| it.1.into())
        };
        all.filter(is_control)
            .map(|it| Raw { id: it.id, name: name(&it), takes: takes(self, &it) })
            .collect()
    }

    fn get(&self, id: u32) -> Option<f64> {
        self.control(id).map(f64::from)
    }

    fn set(&mut self, id: u32, value: f64) -> Result<(), String> {
        self.set_control(id, value as i32).map_err(|error| error.to_string())
    }
}

fn takes(driver: &Driver, found: &v4l2_queryctrl) -> Takes {
    let &v4l2_queryctrl { id, type_, minimum, maximum, step, flags, .. } = found;
    let item = |index: i32| {
        let (name, number) = driver.menu_item(id, index as u32)?;
        let is_named = type_ == v4l2_ctrl_type_V4L2_CTRL_TYPE_MENU;
        Some((index.into(), if is_named { word(&name) } else { number.to_string() }))
    };
    match type_ {
        _ if flags & V4L2_CTRL_FLAG_READ_ONLY != 0 || minimum > maximum => Takes::Nothing,
        v4l2_ctrl_type_V4L2_CTRL_TYPE_INTEGER => {
            Takes::Number([minimum, maximum, step.max(1)].map(f64::from))
        }
        v4l2_ctrl_type_V4L2_CTRL_TYPE_BOOLEAN => Takes::switch(),
        v4l2_ctrl_type_V4L2_CTRL_TYPE_MENU | v4l2_ctrl_type_V4L2_CTRL_TYPE_INTEGER_MENU => {
            Takes::Choice((minimum..=maximum).take(MAX_CHOICES).filter_map(item).collect())
        }
        v4l2_ctrl_type_V4L2_CTRL_TYPE_BUTTON => Takes::Press,
        _ => Takes::Nothing,
    }
}

fn word(name: &[u8]) -> String {
    normalised(&String::from_utf8_lossy(name.split(|it| *it == 0).next().unwrap_or_default()))
}
