//! The window's own keys.

use sdl2::keyboard::{Keycode, Scancode};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shortcut {
    FullScreen,
    Figures,
    Mute,
    Microphone,
    NextCamera,
    /// By its index.
    Camera(usize),
    Grid,
    CameraControls,
    Snapshot,
    Quit,
}

/// While driving, only the function keys are shortcuts, so that a steering key never quits.
pub fn shortcut(key: Option<Keycode>, place: Option<Scancode>, driving: bool) -> Option<Shortcut> {
    use Scancode::{Num1, Num2, Num3, Num4, Num5, Num6, Num7, Num8};
    let keys = [
        (Keycode::F, Keycode::F11, Shortcut::FullScreen),
        (Keycode::S, Keycode::F2, Shortcut::Figures),
        (Keycode::M, Keycode::F3, Shortcut::Mute),
        (Keycode::T, Keycode::F4, Shortcut::Microphone),
        (Keycode::C, Keycode::F6, Shortcut::NextCamera),
        (Keycode::G, Keycode::F7, Shortcut::Grid),
        (Keycode::K, Keycode::F8, Shortcut::CameraControls),
        (Keycode::P, Keycode::F9, Shortcut::Snapshot),
        (Keycode::Q, Keycode::F10, Shortcut::Quit),
    ];
    let found = keys
        .into_iter()
        .find(|(letter, function, _)| key == Some(*function) || key == Some(*letter) && !driving);
    // Digits go by their place, since a French keyboard has them only with Shift.
    let digits = [Num1, Num2, Num3, Num4, Num5, Num6, Num7, Num8];
    let digit = digits.into_iter().position(|it| place == Some(it) && !driving);
    found.map(|(.., shortcut)| shortcut).or(digit.map(Shortcut::Camera))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::key_name;

    #[test]
    fn while_driving_a_key_either_steers_or_is_a_shortcut() {
        for (key, place, meaning, steers) in [
            (Keycode::C, Scancode::C, Shortcut::NextCamera, true),
            (Keycode::G, Scancode::G, Shortcut::Grid, true),
            (Keycode::NUM_8, Scancode::Num8, Shortcut::Camera(7), true),
            (Keycode::F6, Scancode::F6, Shortcut::NextCamera, false),
            (Keycode::F7, Scancode::F7, Shortcut::Grid, false),
        ] {
            assert_eq!(shortcut(Some(key), Some(place), false), Some(meaning));
            assert_eq!(shortcut(Some(key), Some(place), true), (!steers).then_some(meaning));
            assert_eq!(key_name(place).is_some(), steers);
        }
    }
}
