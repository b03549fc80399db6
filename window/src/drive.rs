//! `--drive`: sends the whole state of the keyboard and the gamepads. The robot judges it. The window adds
//! only what the robot cannot know: the focus, and input that has waited in a queue.

use std::collections::BTreeSet;

use nowcam_app::{Outbox, Shown};
use nowcam_common::drive::Hands;
use nowcam_common::units::{Span, Time, rounded};
use nowcam_host::Clock;
use sdl2::controller::{Axis, Button, GameController};
use sdl2::event::Event;
use sdl2::{GameControllerSubsystem, Sdl};
use serde::Serialize;
use tracing::{info, warn};

use crate::keys::key_name;

const INTERVAL: Span = Span::ms(20);
/// With no update for this long, the window has hung, and its events may be old.
const HANG: Span = Span::ms(250);
/// Presses count again this long after a hang or a return of the focus. By then the queue has drained,
/// and a key that was held all along has shown itself by repeating.
const SETTLING_TIME: Span = Span::ms(100);
/// A stick within this of its centre is at rest. Real sticks never rest at exactly 0.
const REST: f64 = 0.15;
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
    /// A joystick is plugged in that we cannot read.
    pub has_unknown_gamepad: bool,
    halt: Option<Halt>,
    /// The picture on the screen.
    picture: Option<Shown>,
    last_update: Time,
    settled: Time,
    sent: (State, Hands),
    next: Time,
}

/// Why the state is neutral, whatever is pressed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Halt {
    NoFocus,
    /// Something was pressed while the window could not see it, and has not been let go.
    StillHeld,
    /// The sender is too old to judge the picture's age, and we find it too high.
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
            has_unknown_gamepad: false,
            halt: Some(Halt::NoFocus),
            picture: None,
            last_update: Time::LONG_AGO,
            settled: Time::LONG_AGO,
            sent: (State::default(), Hands::Withheld),
            next: Time::LONG_AGO,
        }
    }

    pub fn halt(&self) -> Option<Halt> {
        self.halt
    }

    pub fn on_event(&mut self, now: Time, event: &Event) {
        self.notice_hang(now);
        let is_press = matches!(
            event,
            Event::KeyDown { repeat: false, .. } | Event::ControllerButtonDown { .. }
        );
        if is_press && now < self.settled {
            self.halt.get_or_insert(Halt::StillHeld);
        }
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
            Event::JoyDeviceAdded { .. } | Event::JoyDeviceRemoved { .. } => {
                let has_unknown = |it: &GameControllerSubsystem| {
                    (0..it.num_joysticks().unwrap_or(0)).any(|index| !it.is_game_controller(index))
                };
                self.has_unknown_gamepad = self.gamepad_system.as_ref().is_some_and(has_unknown);
                if self.has_unknown_gamepad {
                    warn!(
                        "ignoring a joystick whose layout is unknown; describe it in SDL_GAMECONTROLLERCONFIG"
                    );
                }
            }
            Event::ControllerDeviceRemoved { .. } => self.gamepads.retain(GameController::attached),
            _ => {}
        }
        // A key may go down and up again between two updates.
        if matches!(event, Event::KeyDown { .. } | Event::KeyUp { .. }) && now >= self.settled {
            self.send_if_due(now);
        }
    }

    /// `cause` is why the controls must be withheld now, if they must. `picture` is the one on the screen.
    pub fn update(&mut self, now: Time, cause: Option<Halt>, picture: Option<Shown>) {
        self.notice_hang(now);
        if cause.is_some() {
            self.settled = now + SETTLING_TIME;
        }
        let is_over = now >= self.settled && self.state().is_at_rest();
        self.halt = cause.or(self.halt.filter(|_| !is_over).map(|_| Halt::StillHeld));
        self.picture = picture;
        self.send_if_due(now);
    }

    /// Sends a last, neutral state.
    pub fn let_go(&mut self) {
        self.update(Time::now(), Some(Halt::NoFocus), self.picture.clone());
    }

    fn notice_hang(&mut self, now: Time) {
        if now - std::mem::replace(&mut self.last_update, now) >= HANG {
            self.settled = now + SETTLING_TIME;
        }
    }

    fn send_if_due(&mut self, now: Time) {
        let message = match self.state() {
            _ if self.halt.is_some() => (State::default(), Hands::Withheld),
            state if state.is_at_rest() => (state, Hands::Resting),
            state => (state, Hands::Steering),
        };
        if now >= self.next {
            self.next = (self.next + INTERVAL).max(now + INTERVAL * 0.5);
        } else if message == self.sent {
            return;
        }
        self.outbox.steer(
            &serde_json::to_vec(&message.0).unwrap_or_default(),
            self.picture.as_ref(),
            message.1,
        );
        self.sent = message;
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

impl State {
    fn is_at_rest(&self) -> bool {
        self.keys.is_empty()
            && self.buttons.is_empty()
            && self.axes.iter().all(|it| it.abs() < REST)
    }
}

#[cfg(test)]
#[allow(unsafe_code)]
mod tests {
    use nowcam_app::{DataConfig, Switchboard};
    use nowcam_common::drive::NEUTRAL_INPUT;
    use sdl2::sys;

    use super::*;

    #[test]
    fn a_gamepad_steers_until_it_or_the_focus_is_lost_and_must_then_be_let_go() {
        sdl2::hint::set("SDL_JOYSTICK_ALLOW_BACKGROUND_EVENTS", "1");
        let (sdl, outbox) = (sdl2::init().unwrap(), Outbox::default());
        let mut switchboard =
            Switchboard::open(&DataConfig::default(), false, outbox.clone(), None).unwrap();
        let (mut drive, mut events) = (Drive::new(&sdl, outbox), sdl.event_pump().unwrap());
        let mut now = Time::ZERO;
        let mut step = |ms, has_focus: bool| {
            now += Span::ms(ms);
            events.poll_iter().for_each(|event| drive.on_event(now, &event));
            drive.update(now, (!has_focus).then_some(Halt::NoFocus), None);
            let mut sent = Vec::new();
            switchboard
                .read(|message, _| sent.push(String::from_utf8_lossy(&message.data).to_string()));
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
        step(0, true);
        step(100, true);
        assert_eq!(step(20, true), [NEUTRAL_INPUT]);
        // SAFETY: as above.
        unsafe {
            sys::SDL_JoystickSetVirtualAxis(pad, 1, i16::MIN / 2);
            sys::SDL_JoystickSetVirtualButton(pad, 0, 1);
        }
        let pushed = r#"{"keys":[],"buttons":["a"],"axes":[0.0,-0.5,0.0,0.0,0.0,0.0]}"#;
        assert_eq!(step(1, true), [pushed]);
        assert_eq!((0..1000).map(|_| step(1, true).len()).sum::<usize>(), 50);
        assert_eq!([step(1, false), step(200, true)], [[NEUTRAL_INPUT]; 2]);
        // SAFETY: as above.
        let push = |axis, button| unsafe {
            sys::SDL_JoystickSetVirtualAxis(pad, 1, axis);
            sys::SDL_JoystickSetVirtualButton(pad, 0, button);
        };
        push(0, 0);
        assert_eq!(step(20, true), [NEUTRAL_INPUT]);
        push(i16::MIN / 2, 1);
        assert_eq!(step(1, true), [pushed]);
        // SAFETY: as above.
        unsafe { sys::SDL_JoystickDetachVirtual(index) };
        assert_eq!(step(1, true), [NEUTRAL_INPUT]);
    }
}
