//! A sender's cameras: their names, their states, and a viewer's choice among them.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

pub const MAX_CAMERAS: usize = 8;
pub const MAX_NAME_BYTES: usize = 32;
/// The first byte of a [`Choice`].
const CHOICE: u8 = 0xc4;

/// A camera's name. It is safe to print, and to use in a file's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CameraName(Arc<str>);

/// Whether a viewer gets a camera's pictures, or why not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CameraState {
    #[default]
    Live,
    /// The source has not given its first picture.
    Waiting,
    /// The source has failed, and the sender is trying to open it again.
    Lost,
    /// The link is too narrow for it, beside the cameras that come before it.
    Paused,
    /// The viewer has not chosen it.
    Off,
}

/// The cameras that a viewer takes, by their places in the sender's list. It steers by the first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice {
    /// Counts the viewer's choices from 1, so that one that has been overtaken changes nothing.
    pub number: u32,
    /// No place comes twice. A hub may choose none, and so may a viewer that only makes requests.
    pub tracks: Vec<usize>,
}

impl CameraName {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The error for a name that is none of `all`.
    pub fn unknown<'a>(name: &str, all: impl IntoIterator<Item = &'a Self>) -> String {
        match Self::list(all) {
            none if none.is_empty() => format!("there is no camera named {name:?}, nor any other"),
            all => format!("there is no camera named {name:?}; the cameras are {all}"),
        }
    }

    pub fn list<'a>(all: impl IntoIterator<Item = &'a Self>) -> String {
        Vec::from_iter(all.into_iter().map(Self::as_str)).join(", ")
    }
}

/// The name of a sender's only camera, unless it has been given one.
impl Default for CameraName {
    fn default() -> Self {
        Self("main".into())
    }
}

impl FromStr for CameraName {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) || !name.bytes().all(allowed) {
            return Err(format!(
                "a camera's name is 1 to {MAX_NAME_BYTES} letters, digits and the signs _ and -, and {name:?} is not"
            ));
        }
        Ok(Self(name.into()))
    }
}

impl fmt::Display for CameraName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl CameraState {
    /// A state's number on the wire is its index here, so only append to this list.
    pub const ALL: [Self; 5] = [Self::Live, Self::Waiting, Self::Lost, Self::Paused, Self::Off];

    /// The word for it in the stats and in the page's status.
    pub fn as_str(self) -> &'static str {
        ["live", "waiting", "lost", "paused", "off"][self as usize]
    }
}

impl Choice {
    /// Places beyond [`MAX_CAMERAS`] and repeats are left out.
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let (number, places) = packet.strip_prefix(&[CHOICE])?.split_first_chunk()?;
        let mut tracks = Vec::new();
        for track in places.iter().map(|it| usize::from(*it)) {
            tracks.extend((track < MAX_CAMERAS && !tracks.contains(&track)).then_some(track));
        }
        let is_valid = places.is_empty() || !tracks.is_empty();
        is_valid.then(|| Self { number: u32::from_be_bytes(*number), tracks })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let places = self.tracks.iter().map(|it| *it as u8);
        [CHOICE].into_iter().chain(self.number.to_be_bytes()).chain(places).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_leave_its_folder_or_hold_markup() {
        for name in ["", "../up", "a.b", "<b>", "a b", "a=b", &"x".repeat(33)] {
            assert!(name.parse::<CameraName>().is_err(), "{name}");
        }
        assert!("Arm_2-left".parse::<CameraName>().is_ok());
    }

    #[test]
    fn a_choice_names_each_camera_once() {
        let choice = Choice { number: 7, tracks: vec![2, 0] };
        let padded = [choice.to_bytes(), vec![2, 8, 255]].concat();
        assert_eq!(Choice::parse(&padded), Some(choice));
        assert_eq!(Choice::parse(&[CHOICE, 0, 0, 0, 1, 9]), None);
    }
}
