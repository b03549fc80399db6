//! SDL's window and renderer. The graphics card converts the colours and scales the picture.

use std::env;

use nowcam_app::Shown;
use nowcam_common::codec::Matrix;
use nowcam_common::units::Size;
use sdl2::pixels::{Color, PixelFormatEnum};
use sdl2::rect::Rect;
use sdl2::render::{BlendMode, Texture, TextureCreator, WindowCanvas};
use sdl2::sys::{SDL_SetYUVConversionMode, SDL_YUV_CONVERSION_MODE};
use sdl2::video::{FullscreenType, WindowContext, WindowPos};
use sdl2::{Sdl, hint};

use crate::overlay::{Colour, DARK, Overlay, RED};
use crate::text;

const EMPTY_SIZE: Size = Size::new(640, 360);
/// The height of the overlay's text, as a share of the window's, and its minimum in pixels.
const TEXT_HEIGHT: (f32, f32) = (1.0 / 32.0, 15.0);
/// The labels that are kept as textures.
const MAX_LABELS: usize = 16;

pub struct Screen<'a> {
    canvas: WindowCanvas,
    textures: &'a TextureCreator<WindowContext>,
    /// The newest picture, with its size and matrix.
    picture: Option<(Texture<'a>, Size, Matrix)>,
    /// The source's size, which gives the picture's shape on the screen.
    shape: Size,
    /// Each with its text, height and colour. The newest is last.
    labels: Vec<((String, u32, Colour), Texture<'a>)>,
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
        Self {
            canvas,
            textures,
            picture: None,
            shape: EMPTY_SIZE,
            labels: Vec::new(),
            windowed: None,
        }
    }

    pub fn has_focus(&self) -> bool {
        self.canvas.window().has_input_focus()
    }

    /// Takes the picture that [`Self::present`] will draw. The first one sets the window's size.
    pub fn load(&mut self, frame: &Shown, first: bool) -> Result<(), String> {
        let (size, matrix) = (frame.picture.size(), frame.picture.matrix.unwrap_or(Matrix::Bt601));
        self.shape = frame.nominal.0.unwrap_or(size);
        if first && self.windowed.is_none() {
            let room =
                self.display().map_or(self.shape, |it| Size::new(it.w as usize, it.h as usize));
            let fitted = self.shape.scaled(self.shape.zoom_to_fit(room).min(1.0), 1);
            drop(self.canvas.window_mut().set_size(fitted.width as u32, fitted.height as u32));
        }
        self.picture.take_if(|it| (it.1, it.2) != (size, matrix));
        let (texture, ..) = match &mut self.picture {
            Some(picture) => picture,
            empty => {
                set_matrix(matrix);
                let (width, height) = (size.width as u32, size.height as u32);
                let texture =
                    self.textures.create_texture_streaming(PixelFormatEnum::IYUV, width, height);
                empty.insert((texture.map_err(|error| error.to_string())?, size, matrix))
            }
        };
        let [(y, _), (u, half), (v, _)] = frame.picture.planes();
        upload(texture, [y, u, v], [size.width, half.width])
    }

    pub fn present(&mut self, overlay: &Overlay) -> Result<(), String> {
        let (width, height) = self.canvas.output_size()?;
        let whole = Rect::new(0, 0, width, height);
        self.canvas.set_draw_color(Color::BLACK);
        self.canvas.clear();
        if let Some((texture, ..)) = &self.picture {
            let zoom = self.shape.zoom_to_fit(Size::new(width as usize, height as usize));
            let [across, down] = [self.shape.width, self.shape.height]
                .map(|side| (side as f64 * zoom).round() as u32);
            self.canvas.copy(texture, None, Rect::from_center(whole.center(), across, down))?;
        }
        if overlay.dimmed {
            self.canvas.set_draw_color(Color::RGBA(0, 0, 0, 128));
            self.canvas.fill_rect(None)?;
        }
        let text_height = (height as f32 * TEXT_HEIGHT.0).max(TEXT_HEIGHT.1) as u32;
        let mut top = 0;
        for note in &overlay.notes {
            top = self.label(note, text_height, DARK, |it| it.bottom_shifted(top))?.bottom();
        }
        let title = overlay.name.as_ref().map_or("nowcam".into(), |name| format!("nowcam: {name}"));
        if self.canvas.window().title() != title {
            drop(self.canvas.window_mut().set_title(&title));
        }
        if let Some(name) = &overlay.name {
            self.label(name, text_height, DARK, |it| it.right_shifted(width as i32 - it.w))?;
        }
        let (gap, mut bottom) = (text_height as i32 / 2, height as i32);
        for (badge, colour) in &overlay.badges {
            let place = |it: Rect| it.right_shifted(gap).bottom_shifted(bottom - gap - it.h);
            bottom = self.label(badge, text_height, *colour, place)?.top();
        }
        if let Some(alarm) = &overlay.alarm {
            self.label(alarm, 2 * text_height, RED, |it| it.centered_on(whole.center()))?;
        }
        self.canvas.present();
        Ok(())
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

    fn display(&self) -> Option<Rect> {
        let window = self.canvas.window();
        window.subsystem().display_bounds(window.display_index().ok()?).ok()
    }

    /// Draws a label where `place` moves it to from the top left corner, and returns that place.
    fn label(
        &mut self,
        text: &str,
        height: u32,
        ground: Colour,
        place: impl Fn(Rect) -> Rect,
    ) -> Result<Rect, String> {
        let key = (text.to_owned(), height, ground);
        let texture = match self.labels.iter().position(|(other, _)| *other == key) {
            Some(index) => self.labels.remove(index).1,
            None => {
                let (size, pixels) = text::label(text, height as f32, ground);
                let made = self.textures.create_texture_static(
                    PixelFormatEnum::RGBA32,
                    size.width as u32,
                    size.height as u32,
                );
                let mut texture = made.map_err(|error| error.to_string())?;
                texture.update(None, &pixels, 4 * size.width).map_err(|error| error.to_string())?;
                texture.set_blend_mode(BlendMode::Blend);
                texture
            }
        };
        // A label that is wider than the window is made smaller.
        let (size, room) = (texture.query(), self.canvas.output_size()?.0.saturating_sub(height));
        let zoom = (f64::from(room) / f64::from(size.width)).min(1.0);
        let [across, down] = [size.width, size.height].map(|side| (f64::from(side) * zoom) as u32);
        let area = place(Rect::new(0, 0, across, down));
        self.canvas.copy(&texture, None, area)?;
        self.labels.push((key, texture));
        if self.labels.len() > MAX_LABELS {
            self.labels.remove(0);
        }
        Ok(area)
    }
}

/// SDL would otherwise guess the matrix from the picture's height.
#[allow(unsafe_code)]
fn set_matrix(matrix: Matrix) {
    let mode = match matrix {
        Matrix::Bt601 => SDL_YUV_CONVERSION_MODE::SDL_YUV_CONVERSION_BT601,
        Matrix::Bt709 => SDL_YUV_CONVERSION_MODE::SDL_YUV_CONVERSION_BT709,
    };
    // SAFETY: this only sets a variable of SDL's, which this thread alone uses.
    unsafe { SDL_SetYUVConversionMode(mode) }
}

/// The safe wrapper of this call refuses pictures with an odd side.
#[allow(unsafe_code)]
fn upload(
    texture: &mut Texture<'_>,
    [y, u, v]: [&[u8]; 3],
    [full, half]: [usize; 2],
) -> Result<(), String> {
    let ([y, u, v], all) = ([y, u, v].map(<[u8]>::as_ptr), std::ptr::null());
    // SAFETY: the texture is live, and has the size of the picture whose planes these are.
    let code = unsafe {
        sdl2::sys::SDL_UpdateYUVTexture(
            texture.raw(),
            all,
            y,
            full as i32,
            u,
            half as i32,
            v,
            half as i32,
        )
    };
    if code == 0 { Ok(()) } else { Err(sdl2::get_error()) }
}
