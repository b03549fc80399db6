//! What the window shows over and around the pictures.

use std::sync::Arc;

use nowcam_app::SenderState;
use nowcam_common::cameras::CameraName;
use nowcam_common::data::Refusal;
use nowcam_common::drive::DriveState;
use nowcam_common::units::{Size, Time};

use crate::camera_panel::Cell;
use crate::cameras::{Camera, Cameras};
use crate::colours::{AMBER, Badge, Colour, DARK, GREEN, RED};
use crate::drive::Halt;
use crate::figures::FiguresPanel;
use crate::warnings::Warning;

#[derive(PartialEq)]
pub struct Overlay {
    /// The sender's, for the title bar and the top right corner.
    pub name: Option<Arc<str>>,
    /// By the cameras' indices.
    pub views: Vec<View>,
    /// Those indices, with the large camera's first.
    pub order: Vec<usize>,
    pub as_grid: bool,
    /// In the glass test, whether the window is white. The large camera is then small.
    pub flash: Option<bool>,
    pub figures: Option<FiguresPanel>,
    /// The camera's controls, at the right.
    pub controls: Vec<Vec<Cell>>,
    /// Under the figures, from the top down.
    pub notes: Vec<String>,
    /// Under the notes.
    pub telemetry: Arc<[String]>,
    pub telemetry_is_old: bool,
    /// From the bottom up.
    pub badges: Vec<Badge>,
    /// In the middle, where it is no fault that there is no picture.
    pub notice: Option<&'static str>,
    /// The size of this end's own picture, while there is one.
    pub own_view: Option<Size>,
}

/// One camera's part of the window.
#[derive(PartialEq)]
pub struct View {
    pub camera: CameraName,
    /// With its key. An only camera has none.
    pub name: Option<String>,
    /// The source's size, which gives the picture's shape on the screen.
    pub shape: Option<Size>,
    pub warning: Warning,
}

impl Overlay {
    /// Whether the two differ in something that must not wait for the large camera's next picture.
    pub fn differs_urgently(&self, other: &Self) -> bool {
        let first = self.order[0];
        (&self.order, self.as_grid, &self.badges) != (&other.order, other.as_grid, &other.badges)
            || self.flash != other.flash
            || self.views[first] != other.views[first]
    }
}

/// `mark` follows the first camera's name.
pub fn views(now: Time, cameras: &Cameras, sender: Option<&SenderState>, mark: &str) -> Vec<View> {
    let are_several = cameras.all().len() > 1;
    let view = |(index, camera): (usize, &Camera)| {
        let is_first = index == cameras.order()[0];
        let (warning, mark) =
            (Warning::of(now, camera, is_first, sender), if is_first { mark } else { "" });
        View {
            camera: camera.name.clone(),
            name: are_several.then(|| format!("{}  {}{mark}", index + 1, camera.name)),
            shape: camera.shown.as_ref().map(|it| it.nominal.0.unwrap_or(it.picture.size())),
            warning: Warning { cause: warning.cause.filter(|_| are_several), ..warning },
        }
    };
    cameras.all().iter().enumerate().map(view).collect()
}

/// From the bottom up, so a cure comes before what it cures.
pub fn drive_badges(
    sender: Option<&SenderState>,
    halt: Option<Halt>,
    has_unknown_gamepad: bool,
) -> Vec<Badge> {
    let state = sender.map(|it| it.drive.unwrap_or(DriveState::Asking));
    let (text, cure) = match (state, halt) {
        (None, _) => {
            ("Not driving: no sender".into(), Some("Check that it runs, and the link.".into()))
        }
        (Some(state @ DriveState::Refused(_)), _) | (Some(state), None) => {
            (state.to_string(), state.cure())
        }
        (_, Some(Halt::NoFocus)) => ("Stopped: click here to drive".into(), None),
        (_, Some(Halt::StillHeld)) => ("Stopped: let go, and press again".into(), None),
        (_, Some(Halt::OldPicture)) => ("Stopped: the picture is not live".into(), None),
    };
    let colour = if state == Some(DriveState::Driving) && halt.is_none() { GREEN } else { AMBER };
    let gamepad = "Unknown gamepad: describe it in SDL_GAMECONTROLLERCONFIG";
    let gamepad = has_unknown_gamepad.then(|| (gamepad.into(), AMBER));
    cure.map(|cure| (cure, DARK)).into_iter().chain([(text, colour)]).chain(gamepad).collect()
}

pub fn talk_badge(state: Option<&SenderState>, muted: bool) -> (&'static str, Colour) {
    match state {
        _ if muted => ("Microphone muted", DARK),
        None => ("Microphone on, but there is no sender", AMBER),
        Some(SenderState { microphone_works: false, .. }) => ("No microphone", AMBER),
        Some(SenderState { talk: Some(Refusal::NoRight { .. }), .. }) => {
            ("Not heard: this key lacks +talk", AMBER)
        }
        Some(SenderState { talk: Some(_), .. }) => ("Not heard: the sender plays no sound", AMBER),
        Some(_) => ("● Microphone live", RED),
    }
}
