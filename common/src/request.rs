//! What a viewer asks of a camera: its controls, a change to them, or a snapshot. Requests and replies are
//! JSON on two reliable channels of our own, so that a snapshot holds up no other reply.

use serde::{Deserialize, Serialize};

use crate::cameras::CameraName;
use crate::control::{Control, ControlSetting};
use crate::data::Channel;

pub const MAX_REQUEST_BYTES: usize = 4096;
/// The limits of a reply, apart from its file.
pub const MAX_CONTROLS: usize = 256;
pub const MAX_CHOICES: usize = 64;
const MAX_JSON_BYTES: usize = 1 << 19;
const MAX_WORD_CHARACTERS: usize = 48;
const MAX_ERROR_CHARACTERS: usize = 4000;

pub const NEEDS_NEWER_SENDER: &str =
    "camera controls and snapshots need a sender of version 0.3 or later; update it";

/// The format of a snapshot's file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ImageFormat {
    /// With too little loss to see.
    #[default]
    Jpeg,
    /// With no loss, at about five times the size.
    Png,
}

/// One that names no setting and no snapshot only asks for the controls.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Request {
    /// The reply repeats it.
    pub id: u32,
    /// The default is the one that the viewer steers by.
    pub camera: Option<String>,
    /// Controls and their values.
    pub set: Vec<(String, String)>,
    pub snapshot: Option<ImageFormat>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Reply {
    pub id: u32,
    /// Why the request has failed, and the cure.
    pub error: Option<String>,
    pub camera: String,
    pub controls: Vec<Control>,
    /// A snapshot's capture time, on the robot's monotonic clock and since 1970 on its wall clock.
    pub robot_time_us: u64,
    pub wall_time_us: u64,
    #[serde(skip)]
    pub file: Vec<u8>,
}

impl Request {
    pub fn to_set(setting: &ControlSetting) -> Self {
        let set = vec![(setting.control.clone(), setting.value.clone())];
        Self { camera: setting.camera.clone(), set, ..Self::default() }
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice(bytes).ok()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("it has only text and numbers")
    }

    /// The limit leaves room within [`MAX_REQUEST_BYTES`] for the id that a hub puts in.
    pub fn check(&self) -> Result<(), String> {
        let fits = self.to_bytes().len() <= MAX_REQUEST_BYTES / 2;
        fits.then_some(()).ok_or("the controls' names and values are too long; check them".into())
    }

    pub fn refused(&self, why: impl ToString) -> Reply {
        Reply { id: self.id, error: Some(why.to_string()), ..Reply::default() }
    }
}

impl Reply {
    /// Its texts are cut to lengths that can be shown, and its camera's name is fit for a file's.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let end = bytes.iter().take(MAX_JSON_BYTES).position(|it| *it == b'\n')?;
        let mut reply: Self = serde_json::from_slice(&bytes[..end]).ok()?;
        (reply.error.is_some() || reply.camera.parse::<CameraName>().is_ok()).then_some(())?;
        let cut = |text: &mut String, most| *text = text.chars().take(most).collect();
        reply.error.iter_mut().for_each(|it| cut(it, MAX_ERROR_CHARACTERS));
        reply.controls.truncate(MAX_CONTROLS);
        for Control { name, value, unit, choices, .. } in &mut reply.controls {
            choices.truncate(MAX_CHOICES);
            [name, value, unit]
                .into_iter()
                .chain(choices)
                .for_each(|it| cut(it, MAX_WORD_CHARACTERS));
        }
        Some(Self { file: bytes[end + 1..].into(), ..reply })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let json = serde_json::to_vec(self).expect("it has only text and numbers");
        [&json, &b"\n"[..], &self.file].concat()
    }

    pub fn channel(&self) -> Channel {
        if self.file.is_empty() { Channel::of_requests() } else { Channel::of_snapshots() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_keeps_its_file_and_cannot_name_a_path_or_fill_the_screen() {
        let reply = Reply { camera: "rear".into(), file: b"a\nb".into(), ..Reply::default() };
        assert_eq!(Reply::parse(&reply.to_bytes()), Some(reply.clone()));
        assert_eq!(
            Reply::parse(&Reply { camera: "../a".into(), ..reply.clone() }.to_bytes()),
            None
        );
        let controls = vec![Control::new(&"é".repeat(500)); 300];
        let cut = Reply::parse(&Reply { controls, ..reply }.to_bytes()).unwrap().controls;
        assert_eq!(cut, vec![Control::new(&"é".repeat(MAX_WORD_CHARACTERS)); MAX_CONTROLS]);
    }
}
