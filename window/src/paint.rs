//! Draws the pictures and the overlay.

use nowcam_common::units::Size;
use sdl2::pixels::Color;
use sdl2::rect::Rect;
use sdl2::render::WindowCanvas;

use crate::colours::{AMBER, BLUE, Colour, DARK, GREY, RED, WHITE};
use crate::layout;
use crate::overlay::{Overlay, View};
use crate::painter::Painter;
use crate::textures::{Slot, Textures};

/// The height of the overlay's text, as a share of the window's, and its minimum in pixels.
const TEXT_HEIGHT: (f32, f32) = (1.0 / 32.0, 15.0);
/// Telemetry that would not fit gets smaller text, down to this many pixels.
const LEAST_TEXT_HEIGHT: u32 = 8;

/// Where a button is, and the control and value that it sets.
pub type Button = (Rect, (String, String));

/// `places` has one rectangle for each of the overlay's views. Returns the buttons that were drawn.
pub fn paint(
    canvas: &mut WindowCanvas,
    textures: &mut Textures<'_>,
    overlay: &Overlay,
    places: &[Rect],
) -> Result<Vec<Button>, String> {
    let (width, height) = canvas.output_size()?;
    let text_height = (height as f32 * TEXT_HEIGHT.0).max(TEXT_HEIGHT.1) as u32;
    canvas.set_draw_color(if overlay.flash == Some(true) { Color::WHITE } else { Color::BLACK });
    canvas.clear();
    let mut painter = Painter { canvas, textures, text_height };
    let (first, whole) = (overlay.order[0], Rect::new(0, 0, width, height));
    let room = if overlay.as_grid { whole } else { places[first] };
    if overlay.flash.is_some() {
        let view = &overlay.views[first];
        painter
            .picture(view, layout::own_view(view.shape.unwrap_or(Size::new(16, 9)), whole, 0))?;
        painter.lines(&overlay.notes, (WHITE, DARK), whole, 0)?;
        return Ok(Vec::new());
    }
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
    let buttons = painter.controls(overlay, room)?;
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
    Ok(buttons)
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
        let (gap, mut bottom) = (height as i32 / 2, room.bottom());
        let top = overlay.figures.as_ref().map_or(Ok(0), |it| it.paint(self, room))?;
        let mut top = self.lines(&overlay.notes, (WHITE, DARK), room, top)?;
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

    /// The rows of the camera's controls, at the right under the sender's name.
    fn controls(&mut self, overlay: &Overlay, room: Rect) -> Result<Vec<Button>, String> {
        let (height, mut buttons) = (self.text_height, Vec::new());
        let mut top = 2 * height as i32;
        for row in &overlay.controls {
            let mut last = Rect::new(room.right(), top, 1, 1);
            for (text, ground, setting) in row.iter().rev() {
                let place = |it: Rect| it.right_shifted(last.x - 2 - it.w).bottom_shifted(top);
                last = self.label(text, height, (WHITE, *ground), room, place)?;
                buttons.extend(setting.clone().map(|it| (last, it)));
            }
            top = last.bottom() + 2;
        }
        Ok(buttons)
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
}
