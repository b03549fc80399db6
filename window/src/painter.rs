//! Draws labels, boxes and lines.

use sdl2::pixels::Color;
use sdl2::rect::{Point, Rect};
use sdl2::render::WindowCanvas;

use crate::colours::Colour;
use crate::textures::Textures;

pub struct Painter<'a, 'b> {
    pub canvas: &'b mut WindowCanvas,
    pub textures: &'b mut Textures<'a>,
    pub text_height: u32,
}

impl Painter<'_, '_> {
    /// Draws labels at the left, from `top` down, and returns where they end.
    pub fn lines(
        &mut self,
        lines: &[String],
        colours: (Colour, Colour),
        room: Rect,
        top: i32,
    ) -> Result<i32, String> {
        lines.iter().try_fold(top, |top, line| {
            Ok(self
                .label(line, self.text_height, colours, room, |it| it.bottom_shifted(top))?
                .bottom())
        })
    }

    pub fn line(
        &mut self,
        points: &[Point],
        [red, green, blue, alpha]: Colour,
    ) -> Result<(), String> {
        self.canvas.set_draw_color(Color::RGBA(red, green, blue, alpha));
        self.canvas.draw_lines(points)
    }

    /// Draws a label where `place` moves it to from the window's top left corner, and returns that
    /// place. A label that is wider than `room` is made smaller.
    pub fn label(
        &mut self,
        text: &str,
        height: u32,
        colours: (Colour, Colour),
        room: Rect,
        place: impl FnOnce(Rect) -> Rect,
    ) -> Result<Rect, String> {
        let texture = self.textures.label(text, height, colours)?;
        let (size, room) = (texture.query(), room.width().saturating_sub(height));
        let zoom = (f64::from(room) / f64::from(size.width)).min(1.0);
        let [across, down] = [size.width, size.height].map(|side| (f64::from(side) * zoom) as u32);
        let area = place(Rect::new(0, 0, across, down));
        self.canvas.copy(texture, None, area)?;
        Ok(area)
    }

    pub fn frame(&mut self, place: Rect, thickness: u32, colour: Colour) -> Result<(), String> {
        let across = Rect::new(place.x, place.y, place.width(), thickness);
        let down = Rect::new(place.x, place.y, thickness, place.height());
        let far = [across.bottom_shifted(place.h - across.h), down.right_shifted(place.w - down.w)];
        self.fill(&[across, down, far[0], far[1]], colour)
    }

    pub fn fill(
        &mut self,
        places: &[Rect],
        [red, green, blue, alpha]: Colour,
    ) -> Result<(), String> {
        self.canvas.set_draw_color(Color::RGBA(red, green, blue, alpha));
        self.canvas.fill_rects(places)
    }
}
