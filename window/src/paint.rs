//! Draws the pictures and the overlay.

use nowcam_common::units::Size;
use sdl2::pixels::Color;
use sdl2::rect::Rect;
use sdl2::render::WindowCanvas;

use crate::layout;
use crate::overlay::{AMBER, BLUE, Colour, DARK, GREY, Overlay, RED, View, WHITE};
use crate::textures::{Slot, Textures};

/// The height of the overlay's text, as a share of the window's, and its minimum in pixels.
const TEXT_HEIGHT: (f32, f32) = (1.0 / 32.0, 15.0);
/// Telemetry that would not fit gets smaller text, down to this many pixels.
const LEAST_TEXT_HEIGHT: u32 = 8;

struct Painter<'a, 'b> {
    canvas: &'b mut WindowCanvas,
    textures: &'b mut Textures<'a>,
    text_height: u32,
}

/// `places` has one rectangle for each of the overlay's views.
pub fn paint(
    canvas: &mut WindowCanvas,
    textures: &mut Textures<'_>,
    overlay: &Overlay,
    places: &[Rect],
) -> Result<(), String> {
    let (width, height) = canvas.output_size()?;
    let text_height = (height as f32 * TEXT_HEIGHT.0).max(TEXT_HEIGHT.1) as u32;
    canvas.set_draw_color(Color::BLACK);
    canvas.clear();
    let mut painter = Painter { canvas, textures, text_height };
    let (first, whole) = (overlay.order[0], Rect::new(0, 0, width, height));
    let room = if overlay.as_grid { whole } else { places[first] };
    for (view, place) in overlay.views.iter().zip(places) {
        painter.picture(view, *place)?;
    }
    if overlay.as_grid {
        painter.frame(places[first], text_height / 4, BLUE)?;
    }
    if let Some(shape) = overlay.own_view {
        painter.own_view(shape, room, overlay.views.len() > 1)?;
    }
    painter.corners(overlay, room)?;
    if let Some(notice) = overlay.notice {
        let place = |it: Rect| it.centered_on(room.center());
        painter.label(notice, 2 * text_height, (WHITE, DARK), room, place)?;
    }
    // Nothing may hide which camera this is, or that it is not live.
    for (index, (view, place)) in overlay.views.iter().zip(places).enumerate() {
        let ground = if index == first && overlay.as_grid { BLUE } else { DARK };
        painter.caption(view, *place, ground, index == first)?;
    }
    painter.textures.drop_unused_labels();
    Ok(())
}

impl Painter<'_, '_> {
    fn picture(&mut self, view: &View, place: Rect) -> Result<(), String> {
        if let Some(shape) = view.shape {
            let slot = Slot::Camera(view.camera.clone());
            self.textures.draw(self.canvas, &slot, layout::fitted(shape, place))?;
        }
        if view.warning.frozen {
            self.fill(&[place], [0, 0, 0, 128])?;
        }
        if view.name.is_some() {
            self.frame(place, 1, [60, 60, 60, 255])?;
        }
        Ok(())
    }

    /// With several cameras it leaves room for the large one's name.
    fn own_view(&mut self, shape: Size, mut room: Rect, is_named: bool) -> Result<(), String> {
        room.set_height(
            room.height().saturating_sub(u32::from(is_named) * 3 * self.text_height / 2),
        );
        let place = layout::own_view(shape, room, self.text_height as i32 / 2);
        self.textures.draw(self.canvas, &Slot::OwnView, place)?;
        self.frame(place, 1, WHITE)
    }

    /// The sender's name at the top right, and the notes, the telemetry and the badges at the left.
    fn corners(&mut self, overlay: &Overlay, room: Rect) -> Result<(), String> {
        let height = self.text_height;
        let (gap, mut top, mut bottom) = (height as i32 / 2, 0, room.bottom());
        for note in &overlay.notes {
            top = self
                .label(note, height, (WHITE, DARK), room, |it| it.bottom_shifted(top))?
                .bottom();
        }
        if let Some(name) = &overlay.name {
            self.label(name, height, (WHITE, DARK), room, |it| it.right_shifted(room.w - it.w))?;
        }
        for (badge, colour) in &overlay.badges {
            let place = |it: Rect| it.right_shifted(gap).bottom_shifted(bottom - gap - it.h);
            bottom = self.label(badge, height, (WHITE, *colour), room, place)?.top();
        }
        top += if top > 0 { gap } else { 0 };
        let pitch = (bottom - top).max(0) as f32 / overlay.telemetry.len().max(1) as f32;
        let height = crate::text::height_within(pitch).clamp(LEAST_TEXT_HEIGHT, height);
        let ink = if overlay.telemetry_is_old { GREY } else { WHITE };
        for line in overlay.telemetry.iter() {
            top =
                self.label(line, height, (ink, DARK), room, |it| it.bottom_shifted(top))?.bottom();
        }
        Ok(())
    }

    /// A camera's name in its lower right corner, and its warning in its middle.
    fn caption(
        &mut self,
        view: &View,
        room: Rect,
        ground: Colour,
        is_first: bool,
    ) -> Result<(), String> {
        let height = self.text_height;
        if let Some(name) = &view.name {
            let place = |it: Rect| {
                it.right_shifted(room.right() - it.w).bottom_shifted(room.bottom() - it.h)
            };
            self.label(name, height, (WHITE, ground), room, place)?;
        }
        let middle = |it: Rect| it.centered_on(room.center());
        let mut above = None;
        if let Some(alarm) = &view.warning.alarm {
            let height = if is_first { 2 * height } else { height };
            above = Some(self.label(alarm, height, (WHITE, RED), room, middle)?);
        }
        if let Some(cause) = view.warning.cause {
            // A small tile has its name under the alarm, and room only over it.
            let place = |it: Rect| {
                above.map_or(middle(it), |alarm| middle(it).top_shifted((alarm.h + it.h) / 2))
            };
            self.label(cause, height, (WHITE, AMBER), room, place)?;
        }
        Ok(())
    }

    /// Draws a label where `place` moves it to from the window's top left corner, and returns that
    /// place. A label that is wider than `room` is made smaller.
    fn label(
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

    fn frame(&mut self, place: Rect, thickness: u32, colour: Colour) -> Result<(), String> {
        let across = Rect::new(place.x, place.y, place.width(), thickness);
        let down = Rect::new(place.x, place.y, thickness, place.height());
        let far = [across.bottom_shifted(place.h - across.h), down.right_shifted(place.w - down.w)];
        self.fill(&[across, down, far[0], far[1]], colour)
    }

    fn fill(&mut self, places: &[Rect], [red, green, blue, alpha]: Colour) -> Result<(), String> {
        self.canvas.set_draw_color(Color::RGBA(red, green, blue, alpha));
        self.canvas.fill_rects(places)
    }
}
