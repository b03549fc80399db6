//! A camera's controls, such as its exposure, as viewers and users know them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::cameras::CameraName;
use crate::units::rounded;

/// The value that leaves a control to the camera.
pub const AUTO: &str = "auto";
/// A press of a button moves a control by this share of its range.
const STEP_SHARE: f64 = 0.05;
/// An exposure spans several powers of ten, so a press multiplies it.
const EXPOSURE_FACTOR: f64 = 1.4;

/// One of a camera's controls, with its present value.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Control {
    /// Its name, as `--control` takes it.
    pub name: String,
    /// Its value, as `--control` takes it, such as `auto` or `10ms`. It is empty if the camera does not say.
    pub value: String,
    /// Its value as a number, in its unit. While it is `auto`, some cameras give the last manual value.
    pub number: Option<f64>,
    /// The least number that it takes, the greatest, and the step between two.
    pub range: Option<[f64; 3]>,
    /// Such as `ms`, or empty for the camera's own scale.
    pub unit: String,
    /// The words that it takes, such as `auto`. With no words and no range, it cannot be set.
    pub choices: Vec<String>,
    /// The window and the page offer it.
    pub common: bool,
}

/// A wish for a control. It parses from `[CAMERA:]CONTROL=VALUE`, the value of `--control`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ControlSetting {
    /// Without it, a sender sets all of its cameras, and a receiver the first.
    pub camera: Option<String>,
    /// Such as `exposure`.
    pub control: String,
    /// Such as `10ms` or `auto`.
    pub value: String,
}

#[doc(hidden)]
impl Control {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    pub fn text_of(&self, number: f64) -> String {
        format!("{}{}", rounded(number, 3), self.unit)
    }

    /// What it takes, such as "auto, or 0.3ms to 200ms".
    pub fn takes(&self) -> String {
        let numbers =
            self.range.map(|it| format!("{} to {}", self.text_of(it[0]), self.text_of(it[1])));
        match (self.choices.join(", "), numbers) {
            (words, None) if words.is_empty() => "cannot be set".into(),
            (words, None) => words,
            (words, Some(numbers)) if words.is_empty() => numbers,
            (words, Some(numbers)) => format!("{words}, or {numbers}"),
        }
    }

    /// The value after a press of plus or minus.
    pub fn stepped(&self, is_up: bool) -> Option<String> {
        let Some([least, most, step]) = self.range else {
            let place = self.choices.iter().position(|it| *it == self.value).unwrap_or(0);
            let next = place + if is_up { 1 } else { self.choices.len().checked_sub(1)? };
            return Some(self.choices[next.checked_rem(self.choices.len())?].clone());
        };
        let number = self.number.unwrap_or(least);
        let change = match (self.unit.as_str(), is_up) {
            ("ms", true) => number * (EXPOSURE_FACTOR - 1.0),
            ("ms", false) => number * (1.0 - 1.0 / EXPOSURE_FACTOR),
            _ => (most - least) * STEP_SHARE,
        };
        let next = number + change.max(step) * if is_up { 1.0 } else { -1.0 };
        Some(self.text_of(next.min(most).max(least)))
    }
}

impl fmt::Display for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.value.is_empty() { "" } else { "=" };
        write!(f, "{}{sign}{}  ({})", self.name, self.value, self.takes())
    }
}

impl FromStr for ControlSetting {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, value) =
            (text.split_once('=').filter(|it| !it.0.is_empty() && !it.1.is_empty()))
                .ok_or("expected CONTROL=VALUE, such as exposure=10ms or rear:focus=auto")?;
        let (camera, control) = name.split_once(':').map_or((None, name), |it| (Some(it.0), it.1));
        camera.map(str::parse::<CameraName>).transpose()?;
        Ok(Self { camera: camera.map(Into::into), control: control.into(), value: value.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn presses_move_a_control_within_its_range_and_round_its_words() {
        let gain =
            Control { number: Some(250.0), range: Some([0.0, 255.0, 1.0]), ..Control::new("gain") };
        assert_eq!([true, false].map(|it| gain.stepped(it).unwrap()), ["255", "237.25"]);
        let exposure = Control { number: Some(10.0), unit: "ms".into(), ..gain };
        assert_eq!([true, false].map(|it| exposure.stepped(it).unwrap()), ["14ms", "7.143ms"]);
        let choices = ["off", "50", "60"].map(String::from).into();
        let mains = Control { value: "off".into(), choices, ..Control::new("mains") };
        assert_eq!([true, false].map(|it| mains.stepped(it).unwrap()), ["50", "60"]);
        assert_eq!([true, false].map(|it| Control::new("fixed").stepped(it)), [None, None]);
    }
}
