//! The overlay's colours.

pub const WHITE: Colour = [255; 4];
pub const GREY: Colour = [135, 135, 135, 255];
pub const RED: Colour = [200, 30, 30, 255];
pub const DARK: Colour = [12, 12, 12, 225];
pub const AMBER: Colour = [170, 95, 0, 255];
pub const BLUE: Colour = [20, 105, 225, 255];
pub const GREEN: Colour = [20, 125, 60, 255];

/// Red, green, blue and alpha.
pub type Colour = [u8; 4];
/// A text and its ground.
pub type Badge = (String, Colour);
