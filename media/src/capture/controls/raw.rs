//! Controls as a camera has them, in V4L2's names and scales.

pub trait Device: Send {
    fn describe(&self) -> Vec<Raw>;

    fn get(&self, id: u32) -> Option<f64>;

    fn set(&mut self, id: u32, value: f64) -> Result<(), String>;
}

#[derive(Clone, Debug)]
pub struct Raw {
    pub id: u32,
    /// It is [`normalised`].
    pub name: String,
    pub takes: Takes,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Takes {
    /// The least, the greatest, and the step.
    Number([f64; 3]),
    Choice(Vec<(f64, String)>),
    Press,
    /// It is read-only, or of a kind that we cannot set, such as text.
    Nothing,
}

impl Takes {
    pub fn switch() -> Self {
        Self::Choice(vec![(0.0, "off".into()), (1.0, "on".into())])
    }
}

/// A name as `v4l2-ctl` writes it: small letters and digits, with `_` between its words.
pub fn normalised(name: &str) -> String {
    let words = name.split(|it: char| !it.is_ascii_alphanumeric()).filter(|it| !it.is_empty());
    Vec::from_iter(words).join("_").to_ascii_lowercase()
}
