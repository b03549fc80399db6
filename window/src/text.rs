//! Draws a line of text on a coloured box, in DejaVu Sans.

use ab_glyph::{Font, FontRef, ScaleFont, point};
use nowcam_common::units::Size;

use crate::colours::Colour;

/// The space around the text, as shares of its height.
const PADDING: (f32, f32) = (0.5, 0.2);
/// A longer text is broken into lines of so many letters, and cut after so many lines.
const WRAP: (usize, usize) = (56, 5);

pub fn wrapped(text: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match lines.last_mut().filter(|it| it.len() + word.len() < WRAP.0) {
            Some(line) => *line += &format!(" {word}"),
            None => lines.push(word.chars().take(2 * WRAP.0).collect()),
        }
    }
    lines.truncate(WRAP.1);
    lines
}

/// The greatest height of text whose box is no higher than this.
pub fn height_within(pixels: f32) -> u32 {
    (pixels / (1.0 + 2.0 * PADDING.1)) as u32
}

/// Returns the box's size, and its pixels as red, green, blue and alpha.
pub fn label(text: &str, height: f32, (ink, ground): (Colour, Colour)) -> (Size, Vec<u8>) {
    let font =
        FontRef::try_from_slice(dejavu::sans::regular()).expect("the built-in font is whole");
    let font = font.as_scaled(height);
    let (mut pen, mut glyphs) =
        (point(PADDING.0 * height, PADDING.1 * height + font.ascent()), Vec::new());
    for letter in text.chars() {
        let id = font.glyph_id(letter);
        glyphs.extend(font.outline_glyph(id.with_scale_and_position(height, pen)));
        pen.x += font.h_advance(id);
    }
    let size = Size::new(
        (pen.x + PADDING.0 * height) as usize,
        (height * (1.0 + 2.0 * PADDING.1)) as usize,
    );
    let mut pixels = vec![ground; size.pixels()];
    for glyph in glyphs {
        let corner = glyph.px_bounds().min;
        glyph.draw(|x, y, cover| {
            let index =
                (corner.y as usize + y as usize) * size.width + corner.x as usize + x as usize;
            for (value, ink) in pixels.get_mut(index).into_iter().flatten().zip(ink) {
                *value += (f32::from(ink.saturating_sub(*value)) * cover.min(1.0)) as u8;
            }
        });
    }
    (size, pixels.into_flattened())
}
