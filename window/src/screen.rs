//! SDL's window and renderer.

use std::env;

use nowcam_common::units::Size;
use sdl2::rect::{Point, Rect};
use sdl2::render::{BlendMode, TextureCreator, WindowCanvas};
use sdl2::sys::SDL_WindowFlags::SDL_WINDOW_HIDDEN;
use sdl2::video::{FullscreenType, WindowContext, WindowPos};
use sdl2::{Sdl, hint};

use crate::layout;
use crate::overlay::Overlay;
use crate::paint::{Button, paint};
use crate::textures::Textures;

const EMPTY_SIZE: Size = Size::new(640, 360);

pub struct Screen<'a> {
    canvas: WindowCanvas,
    pub textures: Textures<'a>,
    /// Where each camera was last drawn.
    places: Vec<Rect>,
    buttons: Vec<Button>,
    /// What the window's size was set for: whether there has been a picture, and the number of cameras.
    sized_for: (bool, usize),
    /// The window's place before it went to full screen.
    windowed: Option<Rect>,
}

pub fn open() -> Result<(Sdl, WindowCanvas), String> {
    // Without this, SDL would fall back on a window that nobody can see.
    let drivers = [("WAYLAND_DISPLAY", "wayland"), ("DISPLAY", "x11")];
    let is_set = |name| env::var_os(name).is_some_and(|value| !value.is_empty());
    let drivers: Vec<_> =
        drivers.into_iter().filter(|(name, _)| is_set(*name)).map(|(_, it)| it).collect();
    if drivers.is_empty() && !is_set("SDL_VIDEODRIVER") {
        return Err("there is no display".into());
    }
    hint::set("SDL_VIDEODRIVER", &drivers.join(","));
    hint::set("SDL_NO_SIGNAL_HANDLERS", "1");
    hint::set("SDL_RENDER_SCALE_QUALITY", "linear");
    let sdl = sdl2::init()?;
    let video = sdl.video().map_err(|error| format!("the display does not answer: {error}"))?;
    video.disable_screen_saver();
    // An input method would swallow the steering keys.
    video.text_input().stop();
    let mut builder = video.window("nowcam", EMPTY_SIZE.width as u32, EMPTY_SIZE.height as u32);
    let window = builder.resizable().allow_highdpi().build().map_err(|error| error.to_string())?;
    // There is no vsync, which would hold each picture for up to one refresh of the screen.
    let mut canvas = window.into_canvas().build().map_err(|error| error.to_string())?;
    canvas.set_blend_mode(BlendMode::Blend);
    Ok((sdl, canvas))
}

impl<'a> Screen<'a> {
    pub fn new(canvas: WindowCanvas, textures: &'a TextureCreator<WindowContext>) -> Self {
        let textures = Textures::new(textures);
        Self {
            canvas,
            textures,
            places: Vec::new(),
            buttons: Vec::new(),
            sized_for: (false, 1),
            windowed: None,
        }
    }

    pub fn has_focus(&self) -> bool {
        self.canvas.window().has_input_focus()
    }

    /// The first picture sets the window's size, and so does a change in the number of cameras.
    pub fn present(&mut self, overlay: &Overlay) -> Result<(), String> {
        let title = overlay.name.as_ref().map_or("nowcam".into(), |name| format!("nowcam: {name}"));
        // A window that another program has destroyed looks hidden, and Mesa's software renderer crashes when it
        // draws into one. Setting its title brings the X11 error that tells the two apart.
        let is_hidden = self.canvas.window().window_flags() & SDL_WINDOW_HIDDEN as u32 != 0;
        if is_hidden || self.canvas.window().title() != title {
            drop(self.canvas.window_mut().set_title(&title));
        }
        if is_hidden {
            return Ok(());
        }
        let shape = overlay.order.iter().find_map(|index| overlay.views[*index].shape);
        let has_picture = overlay.views[overlay.order[0]].shape.is_some();
        let size_for = (self.sized_for.0 || has_picture, overlay.views.len());
        let shape = shape.unwrap_or(EMPTY_SIZE);
        if std::mem::replace(&mut self.sized_for, size_for) != size_for && self.windowed.is_none() {
            self.resize(layout::window_for(shape, overlay.views.len()));
        }
        let (width, height) = self.canvas.output_size()?;
        let size = Size::new(width as usize, height as usize);
        self.places = layout::places(size, shape, &overlay.order, overlay.as_grid);
        self.buttons = paint(&mut self.canvas, &mut self.textures, overlay, &self.places)?;
        self.canvas.present();
        Ok(())
    }

    /// The index of the camera under the mouse.
    pub fn camera_at(&self, x: i32, y: i32) -> Option<usize> {
        let point = self.pixel_at(x, y)?;
        self.places.iter().position(|place| place.contains_point(point))
    }

    /// The control and value of the button under the mouse.
    pub fn setting_at(&self, x: i32, y: i32) -> Option<(String, String)> {
        let point = self.pixel_at(x, y)?;
        self.buttons.iter().find(|it| it.0.contains_point(point)).map(|it| it.1.clone())
    }

    /// A dense screen has several pixels for each of the mouse's steps.
    fn pixel_at(&self, x: i32, y: i32) -> Option<Point> {
        let (pixels, steps) = (self.canvas.output_size().ok()?.0, self.canvas.window().size().0);
        let [x, y] = [x, y].map(|it| (f64::from(it) * f64::from(pixels) / f64::from(steps)) as i32);
        Some(Point::new(x, y))
    }

    /// The window is also moved and sized by hand, for a display that has no window manager.
    pub fn toggle_full_screen(&mut self) {
        let (display, window) = (self.display(), self.canvas.window_mut());
        let ((x, y), (width, height)) = (window.position(), window.size());
        let back = self.windowed.take();
        drop(window.set_fullscreen(FullscreenType::Off));
        if let Some(place) = back.or(display) {
            window.set_position(WindowPos::Positioned(place.x), WindowPos::Positioned(place.y));
            drop(window.set_size(place.width(), place.height()));
        }
        if back.is_none() {
            self.windowed = Some(Rect::new(x, y, width, height));
            drop(window.set_fullscreen(FullscreenType::Desktop));
        }
    }

    fn resize(&mut self, size: Size) {
        let room = self.display().map_or(size, |it| Size::new(it.w as usize, it.h as usize));
        let fitted = size.scaled(size.zoom_to_fit(room).min(1.0), 1);
        drop(self.canvas.window_mut().set_size(fitted.width as u32, fitted.height as u32));
    }

    fn display(&self) -> Option<Rect> {
        let window = self.canvas.window();
        window.subsystem().display_bounds(window.display_index().ok()?).ok()
    }
}
