//! The window's thread: it waits for pictures and input, and redraws.

use std::sync::atomic::Ordering::Relaxed;

use nowcam_app::{Controls, Shown};
use nowcam_common::units::{Span, Time};
use nowcam_host::Clock;
use sdl2::event::{Event, WindowEvent};
use sdl2::keyboard::Keycode;
use tracing::warn;

use crate::drive::{Drive, Halt};
use crate::overlay::{FROZEN, Overlay, drive_badges, talk_badge};
use crate::screen::{self, Screen};
use crate::x11_errors;

/// Input and the overlay are seen to this often, when watching and when driving.
const POLL_INTERVALS: (Span, Span) = (Span::ms(30), Span::ms(2));

#[derive(Clone, Copy, Debug, PartialEq)]
enum Shortcut {
    FullScreen,
    Figures,
    Mute,
    Microphone,
    Quit,
}

struct Window<'a> {
    controls: &'a Controls,
    screen: Screen<'a>,
    events: sdl2::EventPump,
    drive: Option<Drive>,
    frame: Option<Shown>,
    drawn: Option<Overlay>,
    shows_figures: bool,
    presented: (u64, Span),
}

/// Opens the window, and runs it until it is closed or the pictures end. SDL must stay on one thread.
pub fn run(controls: Controls) {
    let (stop, vital) = (controls.stop.clone(), controls.vital);
    let on_lost = move |cause: &str| {
        warn!("lost the window: {cause}");
        if vital {
            stop.request();
        }
    };
    let opened = screen::open().and_then(|(sdl, canvas)| Ok((sdl.event_pump()?, sdl, canvas)));
    let (events, sdl, canvas) = match opened {
        Ok(opened) => opened,
        Err(cause) => return controls.opened.put(Err(cause)),
    };
    let textures = canvas.texture_creator();
    let mut window = Window {
        controls: &controls,
        screen: Screen::new(canvas, &textures),
        events,
        drive: controls.drive.clone().map(|outbox| Drive::new(&sdl, outbox)),
        frame: None,
        drawn: None,
        shows_figures: false,
        presented: (0, Span::ZERO),
    };
    x11_errors::catch(on_lost.clone());
    // Shutting SDL's video down would put Xlib's own handlers back while errors are still due.
    std::mem::forget(sdl.video());
    controls.opened.put(Ok(()));
    let outcome = window.serve();
    window.drive.iter_mut().for_each(Drive::let_go);
    outcome.map_or_else(|cause| on_lost(&cause), |()| controls.stop.request());
}

impl Window<'_> {
    fn serve(&mut self) -> Result<(), String> {
        let interval = if self.drive.is_some() { POLL_INTERVALS.1 } else { POLL_INTERVALS.0 };
        while !self.controls.frames.is_closed() && !x11_errors::window_is_gone() {
            let fresh = self.controls.frames.take_within(interval);
            if let Some(frame) = &fresh {
                self.screen.load(frame, self.frame.is_none())?;
                (self.frame, self.drawn) = (fresh.clone(), None);
            }
            while let Some(event) = self.events.poll_event() {
                if !self.handle(&event) {
                    return Ok(());
                }
            }
            let now = Time::now();
            let (halt, picture) =
                (self.cause_to_halt(now), self.frame.as_ref().map(|it| it.captured));
            self.drive.iter_mut().for_each(|drive| drive.update(now, halt, picture));
            let overlay = self.overlay(now);
            if self.drawn.as_ref() != Some(&overlay) {
                self.screen.present(&overlay)?;
                self.drawn = Some(overlay);
            }
            if let Some(frame) = fresh {
                self.presented =
                    (self.presented.0 + 1, self.presented.1 + (Time::now() - frame.at));
                self.controls.panel.presented.put(self.presented);
            }
        }
        Ok(())
    }

    /// Returns `false` if the window is to close.
    fn handle(&mut self, event: &Event) -> bool {
        match event {
            Event::Quit { .. } | Event::Window { win_event: WindowEvent::Close, .. } => {
                return false;
            }
            Event::Window { .. } | Event::RenderTargetsReset { .. } => self.drawn = None,
            Event::KeyDown { keycode: Some(key), repeat: false, .. } => {
                match shortcut(*key, self.drive.is_some()) {
                    Some(Shortcut::Quit) => return false,
                    Some(Shortcut::FullScreen) => self.screen.toggle_full_screen(),
                    Some(Shortcut::Figures) => self.shows_figures ^= true,
                    Some(Shortcut::Mute) => self.controls.sound.toggle_mute(),
                    Some(Shortcut::Microphone) => self
                        .controls
                        .microphone_muted
                        .iter()
                        .for_each(|it| _ = it.fetch_xor(true, Relaxed)),
                    None => {}
                }
            }
            _ => {}
        }
        self.drive.iter_mut().for_each(|drive| drive.on_event(Time::now(), event));
        true
    }

    fn cause_to_halt(&self, now: Time) -> Option<Halt> {
        let is_ours_to_judge =
            self.controls.panel.sender.peek().is_some_and(|it| !it.sender_judges_pictures);
        let is_old =
            is_ours_to_judge && self.frame.as_ref().is_none_or(|it| it.age_at(now) > FROZEN);
        (!self.screen.has_focus()).then_some(Halt::NoFocus).or(is_old.then_some(Halt::OldPicture))
    }

    fn overlay(&self, now: Time) -> Overlay {
        let Controls { panel, sound, microphone_muted, .. } = self.controls;
        let mut notes = panel.figures.peek().filter(|_| self.shows_figures).unwrap_or_default();
        notes.extend(sound.is_muted().then(|| "muted".into()));
        let state = panel.sender.peek();
        let state = state.as_ref();
        let drive =
            self.drive.iter().flat_map(|it| drive_badges(state, it.halt(), it.has_unknown_gamepad));
        let talk = microphone_muted.as_ref().map(|muted| talk_badge(state, muted.load(Relaxed)));
        let badges = drive.chain(talk.map(|(text, colour)| (text.into(), colour))).collect();
        Overlay::new(now, self.frame.as_ref(), state, notes, badges)
    }
}

/// While driving, only the function keys are shortcuts, so that a steering key never quits.
fn shortcut(key: Keycode, driving: bool) -> Option<Shortcut> {
    let keys = [
        (Keycode::F, Keycode::F11, Shortcut::FullScreen),
        (Keycode::S, Keycode::F2, Shortcut::Figures),
        (Keycode::M, Keycode::F3, Shortcut::Mute),
        (Keycode::T, Keycode::F4, Shortcut::Microphone),
        (Keycode::Q, Keycode::F10, Shortcut::Quit),
    ];
    let found = keys
        .into_iter()
        .find(|(letter, function, _)| key == *function || key == *letter && !driving);
    found.map(|(.., shortcut)| shortcut)
}
