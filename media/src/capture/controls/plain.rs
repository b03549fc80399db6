//! The plain names and units of the usual controls, and how a value's text becomes a camera's numbers.

use nowcam_common::control::{AUTO, Control};
use nowcam_common::text::excerpt;

use super::raw::{Device, Raw, Takes, normalised};

pub struct Plain {
    pub name: &'static str,
    /// The first of these controls that the camera has holds the value.
    values: &'static [&'static str],
    unit: &'static str,
    /// The control that switches it, and its values for automatic and for manual, the preferred first.
    switch: (&'static str, &'static [f64], &'static [f64]),
}

const fn plain(
    name: &'static str,
    values: &'static [&'static str],
    unit: &'static str,
    switch: &'static str,
) -> Plain {
    Plain { name, values, unit, switch: (switch, &[1.0], &[0.0]) }
}

pub const PLAIN: [Plain; 6] = [
    Plain {
        switch: ("auto_exposure", &[3.0, 0.0], &[1.0, 2.0]),
        ..plain("exposure", &["exposure_time_absolute"], "ms", "")
    },
    plain("gain", &["gain", "analogue_gain"], "", "gain_automatic"),
    plain("white-balance", &["white_balance_temperature"], "K", "white_balance_automatic"),
    plain("focus", &["focus_absolute"], "", "focus_automatic_continuous"),
    plain("zoom", &["zoom_absolute"], "x", ""),
    plain("mains", &["power_line_frequency"], "Hz", ""),
];
/// The window and the page offer these too.
const COMMON: [&str; 3] = ["brightness", "contrast", "saturation"];
const MAINS: [&str; 4] = ["off", "50Hz", "60Hz", AUTO];

/// A control under the name and in the unit that users know it by.
pub struct View<'a> {
    pub name: &'a str,
    pub raw: &'a Raw,
    unit: &'static str,
    /// How many of the unit one of the camera's steps is.
    scale: f64,
    /// The switch's id, and its values for automatic and for manual.
    switch: Option<(u32, f64, f64)>,
}

impl Plain {
    pub fn view<'a>(&self, all: &'a [Raw]) -> Option<View<'a>> {
        let find = |name: &str| all.iter().find(|it| it.name == name);
        let raw = self.values.iter().find_map(|it| find(it))?;
        let (unit, scale) = match (self.unit, &raw.takes) {
            ("ms", _) => ("ms", 0.1),
            ("x", Takes::Number([least, ..])) if *least > 0.0 => ("x", 1.0 / least),
            ("x", _) => ("", 1.0),
            (unit, _) => (unit, 1.0),
        };
        let switch = find(self.switch.0).and_then(|switch| {
            let Takes::Choice(choices) = &switch.takes else { return None };
            let first = |wanted: &[f64]| {
                wanted.iter().copied().find(|it| choices.iter().any(|has| has.0 == *it))
            };
            Some((switch.id, first(self.switch.1)?, first(self.switch.2)?))
        });
        Some(View { name: self.name, raw, unit, scale, switch })
    }
}

impl<'a> View<'a> {
    pub fn of(raw: &'a Raw) -> Self {
        Self { name: &raw.name, raw, unit: "", scale: 1.0, switch: None }
    }

    pub fn read(&self, device: &dyn Device) -> Control {
        let (mut control, value) = (self.blank(), device.get(self.raw.id));
        let word = self.words().into_iter().find(|it| Some(it.0) == value).map(|it| it.1);
        let is_auto = self
            .switch
            .is_some_and(|(id, _, manual)| device.get(id).is_some_and(|it| it != manual));
        control.number = value.filter(|_| word.is_none()).map(|it| it * self.scale);
        let text =
            is_auto.then(|| AUTO.into()).or(word).or(control.number.map(|it| control.text_of(it)));
        control.value = text.unwrap_or_default();
        control
    }

    /// The controls to set, in order, and their values.
    pub fn steps_to(&self, text: &str) -> Result<Vec<(u32, f64)>, String> {
        if let Some((id, auto, _)) = self.switch.filter(|_| normalised(text) == AUTO) {
            return Ok(vec![(id, auto)]);
        }
        let value = match self.raw.takes {
            Takes::Number(range) => self.number(&text.trim().to_ascii_lowercase(), range),
            Takes::Choice(_) | Takes::Press => self.choice(text),
            Takes::Nothing => {
                return Err(format!(
                    "{} is read-only, or of a kind that only v4l2-ctl sets",
                    self.name
                ));
            }
        };
        let value = value.ok_or_else(|| {
            format!("{} takes {}, and not \"{}\"", self.name, self.blank().takes(), excerpt(text))
        })?;
        Ok(self
            .switch
            .map(|(id, _, manual)| (id, manual))
            .into_iter()
            .chain([(self.raw.id, value)])
            .collect())
    }

    fn blank(&self) -> Control {
        let mut control = Control::new(self.name);
        control.common = PLAIN.iter().map(|it| it.name).chain(COMMON).any(|it| it == self.name);
        control.choices = self
            .words()
            .into_iter()
            .map(|it| it.1)
            .chain(self.switch.map(|_| AUTO.into()))
            .collect();
        if let Takes::Number(range) = self.raw.takes {
            (control.range, control.unit) =
                (Some(range.map(|it| it * self.scale)), self.unit.into());
        }
        control
    }

    fn words(&self) -> Vec<(f64, String)> {
        let in_hertz = |value: f64| {
            MAINS.get(value as usize).filter(|_| self.unit == "Hz").map(|it| it.to_string())
        };
        match &self.raw.takes {
            Takes::Choice(all) => all
                .iter()
                .map(|(value, word)| (*value, in_hertz(*value).unwrap_or(word.clone())))
                .collect(),
            Takes::Press => vec![(1.0, "press".into())],
            Takes::Number(_) | Takes::Nothing => Vec::new(),
        }
    }

    /// A word comes before a number, since a menu may have the word 2 in its place 0.
    fn choice(&self, text: &str) -> Option<f64> {
        let (words, word) = (self.words(), normalised(text));
        let number = match word.as_str() {
            "true" => Some(1.0),
            "false" => Some(0.0),
            _ => text.parse().ok(),
        };
        let is_named = |it: &str| {
            [text.into(), word.clone(), format!("{word}{}", self.unit)]
                .iter()
                .any(|name| name.eq_ignore_ascii_case(it))
        };
        let found = words
            .iter()
            .find(|it| is_named(&it.1))
            .or(words.iter().find(|it| Some(it.0) == number));
        found.map(|it| it.0)
    }

    fn number(&self, text: &str, [least, most, step]: [f64; 3]) -> Option<f64> {
        let digits = text.trim_end_matches(|it: char| it.is_alphabetic() || it == '%');
        let number: f64 = digits.trim().parse().ok()?;
        let value = match (&text[digits.len()..], self.unit) {
            ("%", _) => least + (most - least) * number / 100.0,
            ("us" | "µs", "ms") => number / 1000.0 / self.scale,
            ("s", "ms") => number * 1000.0 / self.scale,
            (given, unit) if given.is_empty() || given.eq_ignore_ascii_case(unit) => {
                number / self.scale
            }
            _ => return None,
        };
        let rounded = least + ((value - least) / step).round() * step;
        (least - step / 2.0..=most + step / 2.0)
            .contains(&value)
            .then_some(rounded.min(most).max(least))
    }
}
