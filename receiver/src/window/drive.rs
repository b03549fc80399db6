//! `--drive`: sends the whole state of the keyboard and the gamepads, with a dead man's switch.

use std::collections::BTreeSet;

use nowcam_app::Outbox;
use nowcam_common::ends::INPUT_CHANNEL;
use nowcam_common::units::{Span, Time, rounded};
use nowcam_host::Clock;
use sdl2::controller::{Axis, Button, GameController};
use sdl2::event::Event;
use sdl2::keyboard::Scancode;
use sdl2::{GameControllerSubsystem, Sdl};
use serde::Serialize;
use tracing::{info, warn};

const INTERVAL: Span = Span::ms(20);
/// Nobody may steer by an older picture.
const MAX_PICTURE_AGE: Span = Span::ms(500);
const AXES: [Axis; 6] =
    [Axis::LeftX, Axis::LeftY, Axis::RightX, Axis::RightY, Axis::TriggerLeft, Axis::TriggerRight];
const BUTTONS: [Button; 15] = {
    use Button::*;
    [
        A,
        B,
        X,
        Y,
        Back,
        Guide,
        Start,
        LeftStick,
        RightStick,
        LeftShoulder,
        RightShoulder,
        DPadUp,
        DPadDown,
        DPadLeft,
        DPadRight,
    ]
};

pub struct Drive {
    outbox: Outbox,
    gamepad_system: Option<GameControllerSubsystem>,
    gamepads: Vec<GameController>,
    keys: BTreeSet<String>,
    halt: Option<Halt>,
    sent: State,
    next: Time,
}

/// Why the state is neutral, whatever is pressed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Halt {
    NoFocus,
    OldPicture,
}

#[derive(Default, PartialEq, Serialize)]
struct State {
    keys: BTreeSet<String>,
    buttons: Vec<String>,
    axes: [f64; 6],
}

impl Drive {
    pub fn new(sdl: &Sdl, outbox: Outbox) -> Self {
        let gamepad_system = sdl
            .game_controller()
            .inspect_err(|error| warn!("going on without gamepads: {error}"))
            .ok();
        Self {
            outbox,
            gamepad_system,
            gamepads: Vec::new(),
            keys: BTreeSet::new(),
            halt: Some(Halt::OldPicture),
            sent: State::default(),
            next: Time::LONG_AGO,
        }
    }

    pub fn halt(&self) -> Option<Halt> {
        self.halt
    }

    pub fn on_event(&mut self, event: &Event) {
        match event {
            Event::KeyDown { scancode: Some(key), .. } => self.keys.extend(key_name(*key)),
            Event::KeyUp { scancode: Some(key), .. } => {
                self.keys.retain(|it| Some(it) != key_name(*key).as_ref())
            }
            Event::ControllerDeviceAdded { which, .. } => {
                match self.gamepad_system.as_ref().map(|system| system.open(*which)) {
                    Some(Ok(gamepad)) => {
                        info!("the gamepad {} is live", gamepad.name());
                        self.gamepads.push(gamepad);
                    }
                    Some(Err(error)) => warn!("cannot use a gamepad: {error}"),
                    None => {}
                }
            }
            Event::JoyDeviceAdded { which, .. }
                if self
                    .gamepad_system
                    .as_ref()
                    .is_some_and(|it| !it.is_game_controller(*which)) =>
            {
                warn!(
                    "ignoring a joystick whose layout is unknown; describe it in SDL_GAMECONTROLLERCONFIG"
                );
            }
            Event::ControllerDeviceRemoved { .. } => self.gamepads.retain(GameController::attached),
            _ => {}
        }
        // A key may go down and up again between two updates.
        if matches!(event, Event::KeyDown { .. } | Event::KeyUp { .. }) {
            self.send_if_due(Time::now());
        }
    }

    pub fn update(&mut self, now: Time, has_focus: bool, picture_age: Option<Span>) {
        self.halt = match picture_age {
            _ if !has_focus => Some(Halt::NoFocus),
            Some(age) if age <= MAX_PICTURE_AGE => None,
            _ => Some(Halt::OldPicture),
        };
        self.send_if_due(now);
    }

    /// Sends a last, neutral state.
    pub fn let_go(&mut self) {
        self.update(Time::now(), false, None);
    }

    fn send_if_due(&mut self, now: Time) {
        let state = if self.halt.is_some() { State::default() } else { self.state() };
        if now >= self.next {
            self.next = (self.next + INTERVAL).max(now + INTERVAL * 0.5);
        } else if state == self.sent {
            return;
        }
        // This fails only for a message that is too large.
        drop(self.outbox.send(INPUT_CHANNEL, &serde_json::to_vec(&state).unwrap_or_default()));
        self.sent = state;
    }

    /// Of several gamepads, each axis takes the one that is pushed furthest.
    fn state(&self) -> State {
        let axis = |axis| {
            let furthest =
                self.gamepads.iter().map(|pad| pad.axis(axis)).max_by_key(|it| it.unsigned_abs());
            rounded(f64::from(furthest.unwrap_or(0)) / f64::from(i16::MAX), 3)
        };
        let pressed =
            BUTTONS.into_iter().filter(|it| self.gamepads.iter().any(|pad| pad.button(*it)));
        State {
            keys: self.keys.clone(),
            buttons: pressed.map(Button::string).collect(),
            axes: AXES.map(axis),
        }
    }
}

/// The name that browsers give a key's place on the keyboard (`KeyboardEvent.code`), so `KeyW` is
/// the same key in every layout. The function keys are the window's own, and have none.
fn key_name(key: Scancode) -> Option<String> {
    let name = format!("{key:?}");
    let digit = |prefix| name.strip_prefix(prefix).filter(|rest| rest.parse::<u8>().is_ok());
    Some(match name.as_str() {
        _ if digit("F").is_some() => return None,
        letter if letter.len() == 1 => format!("Key{letter}"),
        _ if digit("Num").is_some() => name.replace("Num", "Digit"),
        "Up" | "Down" | "Left" | "Right" => format!("Arrow{name}"),
        "LShift" | "LAlt" => format!("{}Left", &name[1..]),
        "RShift" | "RAlt" => format!("{}Right", &name[1..]),
        other => match other {
            "LCtrl" => "ControlLeft",
            "RCtrl" => "ControlRight",
            "LGui" => "MetaLeft",
            "RGui" => "MetaRight",
            "NumLockClear" => "NumLock",
            "Application" => "ContextMenu",
            "NonUsBackslash" => "IntlBackslash",
            "Return" => "Enter",
            "Equals" => "Equal",
            "LeftBracket" => "BracketLeft",
            "RightBracket" => "BracketRight",
            "Apostrophe" => "Quote",
            "Grave" => "Backquote",
            "KpPlus" => "NumpadAdd",
            "KpMinus" => "NumpadSubtract",
            "KpPeriod" => "NumpadDecimal",
            _ => other,
        }
        .replace("Kp", "Numpad"),
    })
}

#[cfg(test)]
#[allow(unsafe_code)]
mod tests {
    use nowcam_app::{DataConfig, Switchboard};
    use nowcam_common::ends::NEUTRAL_INPUT;
    use sdl2::sys;

    use super::*;

    #[test]
    fn keys_have_the_names_that_browsers_give_them() {
        use Scancode::*;
        let names = [W, F, Num1, Up, LShift, RCtrl, Space, Kp8, F10]
            .map(|key| key_name(key).unwrap_or_default());
        assert_eq!(
            names.join(" "),
            "KeyW KeyF Digit1 ArrowUp ShiftLeft ControlRight Space Numpad8 "
        );
    }

    #[test]
    fn a_gamepad_steers_until_the_focus_the_picture_or_the_gamepad_is_lost() {
        sdl2::hint::set("SDL_JOYSTICK_ALLOW_BACKGROUND_EVENTS", "1");
        let (sdl, outbox) = (sdl2::init().unwrap(), Outbox::default());
        let mut switchboard =
            Switchboard::open(&DataConfig::default(), outbox.clone(), None).unwrap();
        let (mut drive, mut events) = (Drive::new(&sdl, outbox), sdl.event_pump().unwrap());
        let mut now = Time::ZERO;
        let mut step = |ms, has_focus, age_ms| {
            now += Span::ms(ms);
            events.poll_iter().for_each(|event| drive.on_event(&event));
            drive.update(now, has_focus, Some(Span::ms(age_ms)));
            let mut sent = Vec::new();
            switchboard
                .read(|message| sent.push(String::from_utf8_lossy(&message.data).to_string()));
            sent
        };
        // SAFETY: SDL's joystick subsystem is open on this thread, and the handle is used only here.
        let (index, pad) = unsafe {
            let kind = sys::SDL_JoystickType::SDL_JOYSTICK_TYPE_GAMECONTROLLER;
            let index = sys::SDL_JoystickAttachVirtual(kind, 6, 15, 0);
            let pad = sys::SDL_JoystickOpen(index);
            (4..6).for_each(|trigger| _ = sys::SDL_JoystickSetVirtualAxis(pad, trigger, i16::MIN));
            (index, pad)
        };
        step(0, true, 10);
        assert_eq!(step(20, true, 10), [NEUTRAL_INPUT]);
        // SAFETY: as above.
        unsafe {
            sys::SDL_JoystickSetVirtualAxis(pad, 1, i16::MIN / 2);
            sys::SDL_JoystickSetVirtualButton(pad, 0, 1);
        }
        let pushed = r#"{"keys":[],"buttons":["a"],"axes":[0.0,-0.5,0.0,0.0,0.0,0.0]}"#;
        assert_eq!(step(1, true, 10), [pushed]);
        assert_eq!((0..1000).map(|_| step(1, true, 500).len()).sum::<usize>(), 50);
        assert_eq!(
            [step(1, true, 501), step(1, true, 10), step(1, false, 10)],
            [[NEUTRAL_INPUT], [pushed], [NEUTRAL_INPUT]]
        );
        assert_eq!(step(1, true, 10), [pushed]);
        // SAFETY: as above.
        unsafe { sys::SDL_JoystickDetachVirtual(index) };
        assert_eq!(step(1, true, 10), [NEUTRAL_INPUT]);
    }
}
