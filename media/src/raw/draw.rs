//! Boxes and text on a picture.

use font8x8::legacy::BASIC_LEGACY;
use nowcam_common::units::Size;

use crate::Picture;

const GLYPH: usize = 8;
const WHITE: [u8; 3] = [235, 128, 128];

impl Picture {
    /// Fills a box with a Y, U and V value. What lies outside the picture is left out.
    pub fn fill(&mut self, left: usize, top: usize, area: Size, colour: [u8; 3]) {
        for (index, (plane, size)) in self.planes_mut().into_iter().enumerate() {
            let shrink = if index == 0 { 1 } else { 2 };
            let column = |x: usize| (x / shrink).min(size.width);
            let rows =
                plane.chunks_mut(size.width).take((top + area.height) / shrink).skip(top / shrink);
            for row in rows {
                row[column(left)..column(left + area.width)].fill(colour[index]);
            }
        }
    }

    /// Draws a line of white ASCII text on a box of the colour `ground`. Each dot of the font is
    /// `scale` pixels wide. Returns the box's size.
    pub fn label(
        &mut self,
        left: usize,
        top: usize,
        scale: usize,
        text: &str,
        ground: [u8; 3],
    ) -> Size {
        let area = Self::label_size(scale, text);
        self.fill(left, top, area, ground);
        for (place, byte) in text.bytes().enumerate() {
            for (y, bits) in BASIC_LEGACY[usize::from(byte & 127)].into_iter().enumerate() {
                for x in (0..GLYPH).filter(|x| bits >> x & 1 == 1) {
                    let (x, y) = (left + (place * GLYPH + x + 2) * scale, top + (y + 2) * scale);
                    self.fill(x, y, Size::new(scale, scale), WHITE);
                }
            }
        }
        area
    }

    pub fn label_size(scale: usize, text: &str) -> Size {
        Size::new((text.len() * GLYPH + 4) * scale, (GLYPH + 4) * scale)
    }

    /// Copies `other` into the middle of this picture, which must be at least as large.
    pub fn centre(&mut self, other: &Picture) {
        let left = (self.size().width - other.size().width) / 4 * 2;
        let top = (self.size().height - other.size().height) / 4 * 2;
        for (index, ((to, outer), (from, inner))) in
            self.planes_mut().into_iter().zip(other.planes()).enumerate()
        {
            let shrink = if index == 0 { 1 } else { 2 };
            for (to, from) in
                to.chunks_mut(outer.width).skip(top / shrink).zip(from.chunks(inner.width))
            {
                to[left / shrink..][..inner.width].copy_from_slice(from);
            }
        }
    }
}
