//! The window's thread: it waits for pictures and input, and redraws.

use std::sync::atomic::Ordering::Relaxed;

use nowcam_app::{Controls, SenderState};
use nowcam_common::telemetry::Telemetry;
use nowcam_common::units::{Size, Span, Time};
use nowcam_host::Clock;
use sdl2::event::{Event, WindowEvent};
use sdl2::mouse::MouseButton;
use tracing::warn;

use crate::camera_panel::CameraPanel;
use crate::cameras::{Camera, Cameras};
use crate::drive::{Drive, Halt};
use crate::figures::FiguresPanel;
use crate::glass::{Glass, HINT};
use crate::overlay::{Overlay, drive_badges, talk_badge, views};
use crate::redraw::Redraw;
use crate::screen::{self, Screen};
use crate::shortcuts::{Shortcut, shortcut};
use crate::textures::Slot;
use crate::warnings::FROZEN;
use crate::x11_errors;

/// Input and the overlay are seen to this often, when watching and when driving.
const POLL_INTERVALS: (Span, Span) = (Span::ms(30), Span::ms(2));
/// The view of oneself goes when the camera has given nothing for this long.
const OWN_VIEW_TIME: Span = Span::secs(3);

struct Window<'a> {
    controls: &'a Controls,
    screen: Screen<'a>,
    events: sdl2::EventPump,
    drive: Option<Drive>,
    camera_panel: Option<CameraPanel>,
    glass: Option<Glass>,
    figures: FiguresPanel,
    cameras: Cameras,
    sender: Option<SenderState>,
    has_had_sender: bool,
    telemetry: Telemetry,
    /// When this end's own newest picture came, and its size.
    own_picture: Option<(Time, Size)>,
    redraw: Redraw,
    drawn: Option<Overlay>,
    shows_figures: bool,
    as_grid: bool,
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
        camera_panel: controls.requests.clone().map(CameraPanel::new),
        glass: controls.glass_test.clone().map(Glass::new),
        figures: FiguresPanel::default(),
        cameras: Cameras::default(),
        sender: None,
        has_had_sender: false,
        telemetry: Telemetry::default(),
        own_picture: None,
        redraw: Redraw::default(),
        drawn: None,
        shows_figures: false,
        as_grid: false,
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
            let flash = self.glass.as_ref().map_or(Time::NEVER, |it| it.test.next_change());
            let fresh = self.take_news(interval.min(flash - Time::now()).max(Span::ZERO));
            while let Some(event) = self.events.poll_event() {
                if !self.handle(&event) {
                    return Ok(());
                }
            }
            let now = Time::now();
            let (picture, halt) = (&self.cameras.first().shown, self.cause_to_halt(now));
            self.drive.iter_mut().for_each(|drive| drive.update(now, halt, picture.clone()));
            self.camera_panel.iter_mut().for_each(|it| it.update(now, &self.cameras.first().name));
            self.draw(now)?;
            let shown = fresh.and(self.cameras.first().shown.as_ref());
            if self.glass.as_mut().is_some_and(|it| it.on_drawn(Time::now(), shown)) {
                return Ok(());
            }
            if let Some(decoded) = fresh {
                self.presented = (self.presented.0 + 1, self.presented.1 + (Time::now() - decoded));
                self.controls.panel.presented.put(self.presented);
            }
            self.load_lesser_pictures()?;
        }
        Ok(())
    }

    /// Waits for a picture, and takes all that the other threads have left. If the large camera has a
    /// new picture, this gives the time of its decoding.
    fn take_news(&mut self, wait: Span) -> Option<Time> {
        let Controls { frames, panel, answers_calls, .. } = self.controls;
        let first = frames.take_within(wait);
        let asked_again = panel.cameras.peek().and_then(|listed| self.cameras.list(listed));
        asked_again.into_iter().for_each(|name| panel.chosen.put(name));
        let mut fresh = None;
        for shown in first.into_iter().chain(std::iter::from_fn(|| frames.try_take())) {
            if self.cameras.show(&shown) == Some(self.cameras.order()[0]) {
                fresh = Some(shown.at);
                self.redraw.on_large_picture(shown.at);
            }
        }
        self.sender = panel.sender.peek();
        self.has_had_sender |= self.sender.is_some();
        if *answers_calls && self.sender.is_none() {
            self.cameras.drop_pictures();
        }
        panel.figures.try_take().into_iter().for_each(|it| self.figures.add(it));
        panel.status.try_take().into_iter().for_each(|(at, it)| self.telemetry.on_message(at, it));
        fresh
    }

    fn draw(&mut self, now: Time) -> Result<(), String> {
        let overlay = self.overlay(now);
        match &self.drawn {
            Some(drawn) if *drawn == overlay => {}
            Some(drawn) if !drawn.differs_urgently(&overlay) => self.redraw.soon(),
            _ => self.redraw.at_once(),
        }
        if self.redraw.take_if_due(now) {
            load(&mut self.screen, self.cameras.first())?;
            self.screen.present(&overlay)?;
            self.drawn = Some(overlay);
        }
        Ok(())
    }

    /// The tiles and the view of oneself go to the graphics card between the large camera's pictures.
    fn load_lesser_pictures(&mut self) -> Result<(), String> {
        let cameras = self.cameras.all();
        for camera in cameras {
            if load(&mut self.screen, camera)? {
                self.redraw.soon();
            }
        }
        let is_shown = |name: &_| cameras.iter().any(|it| it.name == *name && it.shown.is_some());
        self.screen.textures.keep_cameras(is_shown);
        if let Some(picture) = self.controls.panel.own_picture.try_take() {
            self.screen.textures.load(Slot::OwnView, &picture)?;
            self.own_picture = Some((Time::now(), picture.size()));
            self.redraw.soon();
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
            Event::KeyDown { keycode, scancode, repeat: false, .. } => {
                match shortcut(*keycode, *scancode, self.drive.is_some()) {
                    Some(Shortcut::Quit) => return false,
                    Some(Shortcut::FullScreen) => self.screen.toggle_full_screen(),
                    Some(Shortcut::Figures) => self.shows_figures ^= true,
                    Some(Shortcut::Mute) => self.controls.sound.toggle_mute(),
                    Some(Shortcut::Microphone) => self
                        .controls
                        .microphone_muted
                        .iter()
                        .for_each(|it| _ = it.fetch_xor(true, Relaxed)),
                    Some(Shortcut::NextCamera) => self.choose(Some(self.cameras.next())),
                    Some(Shortcut::Camera(index)) => self.choose(Some(index)),
                    Some(Shortcut::Grid) => self.as_grid ^= true,
                    Some(Shortcut::CameraControls) => self
                        .camera_panel
                        .iter_mut()
                        .for_each(|it| it.toggle(&self.cameras.first().name)),
                    Some(Shortcut::Snapshot) => self
                        .camera_panel
                        .iter_mut()
                        .for_each(|it| it.take_snapshot(&self.cameras.first().name)),
                    None => {}
                }
            }
            Event::MouseButtonDown { mouse_btn: MouseButton::Left, x, y, .. } => {
                match self.screen.setting_at(*x, *y).zip(self.camera_panel.as_mut()) {
                    Some((setting, panel)) => panel.set(Some(setting)),
                    None => self.choose(self.screen.camera_at(*x, *y)),
                }
            }
            _ => {}
        }
        self.drive.iter_mut().for_each(|drive| drive.on_event(Time::now(), event));
        true
    }

    fn choose(&mut self, index: Option<usize>) {
        let chosen = index.and_then(|index| self.cameras.choose(index));
        chosen.into_iter().for_each(|name| self.controls.panel.chosen.put(name));
    }

    fn cause_to_halt(&self, now: Time) -> Option<Halt> {
        let is_ours_to_judge = self.sender.as_ref().is_some_and(|it| !it.sender_judges_pictures);
        let picture = self.cameras.first().shown.as_ref();
        let is_old = is_ours_to_judge && picture.is_none_or(|it| it.age_at(now) > FROZEN);
        (!self.screen.has_focus()).then_some(Halt::NoFocus).or(is_old.then_some(Halt::OldPicture))
    }

    fn overlay(&mut self, now: Time) -> Overlay {
        let Controls { sound, microphone_muted, answers_calls, .. } = self.controls;
        let sender = self.sender.as_ref();
        let notice = if self.has_had_sender { "The call has ended" } else { "Waiting for a call" };
        let notice = (*answers_calls && sender.is_none()).then_some(notice);
        let mut notes = Vec::from_iter(self.glass.as_ref().map(|_| HINT.into()));
        notes.extend(sound.is_muted().then(|| "muted".into()));
        let is_waiting = self.cameras.first().shown.is_none() && notice.is_none();
        notes.extend(is_waiting.then(|| "waiting for a picture".into()));
        let drive = self
            .drive
            .iter()
            .flat_map(|it| drive_badges(sender, it.halt(), it.has_unknown_gamepad));
        let talk = microphone_muted.as_ref().filter(|_| notice.is_none());
        let talk = talk.map(|muted| talk_badge(sender, muted.load(Relaxed)));
        let as_grid = self.as_grid && self.cameras.all().len() > 1;
        let mark = if as_grid && self.drive.is_some() { ": you steer by this" } else { "" };
        Overlay {
            name: sender.and_then(|it| it.name.clone()),
            views: views(now, &self.cameras, sender, mark),
            order: self.cameras.order().into(),
            as_grid,
            flash: self.glass.as_mut().map(|it| it.test.flash(now)),
            figures: self.shows_figures.then(|| self.figures.clone()),
            controls: self.camera_panel.as_ref().map(CameraPanel::rows).unwrap_or_default(),
            notes,
            telemetry: self.telemetry.lines(now),
            telemetry_is_old: self.telemetry.is_old(now),
            badges: drive
                .chain(talk.map(|(text, colour)| (text.into(), colour)))
                .chain(self.camera_panel.iter().flat_map(CameraPanel::badges))
                .collect(),
            notice,
            own_view: self.own_picture.filter(|it| now - it.0 < OWN_VIEW_TIME).map(|it| it.1),
        }
    }
}

/// Returns whether the camera had a new picture.
fn load(screen: &mut Screen<'_>, camera: &Camera) -> Result<bool, String> {
    let Some(shown) = &camera.shown else { return Ok(false) };
    screen.textures.load(Slot::Camera(camera.name.clone()), &shown.picture)
}
