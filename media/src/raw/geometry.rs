//! Applies the rotation and sample aspect ratio that a source signals. All later stages can then
//! assume upright pictures with square pixels.

use ffmpeg_next::frame;
use nowcam_common::limits::{MAX_SIDE, MIN_SIDE};
use nowcam_common::units::Size;

use crate::{Converter, Error, Picture};

/// The plausible sample aspect ratios. A value outside this range is an error in the source, and is
/// ignored.
const PIXEL_SHAPES: std::ops::RangeInclusive<f64> = 0.2..=5.0;
/// A sample aspect ratio this close to 1 counts as square, because rescaling costs sharpness.
const SQUARE_TOLERANCE: f64 = 0.01;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Geometry {
    /// The sample aspect ratio: a pixel's width divided by its height.
    pub pixel_shape: Option<f64>,
    pub turn: Turn,
}

/// A rotation by a multiple of 90 degrees, a mirroring, or both. The transpose is applied first,
/// and then the flips.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Turn {
    transposes: bool,
    flips_across: bool,
    flips_down: bool,
}

/// How a picture is mirrored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flip {
    /// It is not.
    #[default]
    None,
    /// Left and right change places.
    Horizontal,
    /// Top and bottom change places.
    Vertical,
    /// The same as half a turn.
    Both,
}

nowcam_common::named!(Flip {
    Horizontal = "horizontal": "",
    Vertical = "vertical": "",
    Both = "both": "",
    None = "none": "",
});

/// Makes pictures upright, with square pixels.
#[derive(Default)]
pub struct Straightener(Converter);

impl Geometry {
    /// The geometry of a decoded frame. Values that the container signals take precedence over the
    /// frame's own.
    pub fn of(frame: &frame::Video, container: Self) -> Self {
        let matrix = frame.side_data(frame::side_data::Type::DisplayMatrix);
        let own_turn = matrix.map(|it| Turn::of_display_matrix(it.data())).unwrap_or_default();
        Self {
            pixel_shape: container.shape().or(Some(frame.aspect_ratio().into())),
            turn: if container.turn == Turn::default() { own_turn } else { container.turn },
        }
    }

    pub fn with_pixel_shape(shape: f64) -> Self {
        Self { pixel_shape: Some(shape), ..Self::default() }
    }

    pub fn changes_nothing(self) -> bool {
        self.stretch().is_none() && self.turn == Turn::default()
    }

    fn shape(self) -> Option<f64> {
        self.pixel_shape.filter(|shape| PIXEL_SHAPES.contains(shape))
    }

    fn stretch(self) -> Option<f64> {
        self.shape().filter(|shape| (shape - 1.0).abs() > SQUARE_TOLERANCE)
    }
}

impl Turn {
    /// The turn that is closest to FFmpeg's 3x3 display matrix, which maps (x, y) to (ax + cy, bx +
    /// dy).
    pub fn of_display_matrix(bytes: &[u8]) -> Self {
        let &[a, b, _, c, d, ..] = bytes.as_chunks().0 else { return Self::default() };
        let [a, b, c, d] = [a, b, c, d].map(i32::from_ne_bytes);
        let transposes = b.unsigned_abs() > a.unsigned_abs();
        let (across, down) = if transposes { (c, b) } else { (a, d) };
        Self { transposes, flips_across: across < 0, flips_down: down < 0 }
    }

    /// Turns clockwise, and then mirrors. `None` unless the angle is a multiple of 90 degrees.
    pub fn new(degrees: i32, flip: Flip) -> Option<Self> {
        let quarters = (degrees / 90).rem_euclid(4);
        (degrees % 90 == 0).then_some(Self {
            transposes: quarters % 2 == 1,
            flips_across: matches!(quarters, 1 | 2) ^ matches!(flip, Flip::Horizontal | Flip::Both),
            flips_down: (quarters >= 2) ^ matches!(flip, Flip::Vertical | Flip::Both),
        })
    }

    /// Whether width and height change places.
    pub fn transposes(self) -> bool {
        self.transposes
    }

    pub fn apply(self, picture: Picture) -> Picture {
        if self == Self::default() {
            return picture;
        }
        let Size { width, height } = picture.size();
        let mut turned =
            Picture::black(if self.transposes { Size::new(height, width) } else { picture.size() });
        for ((from, old), (to, new)) in picture.planes().into_iter().zip(turned.planes_mut()) {
            for (y, row) in to.chunks_mut(new.width).enumerate() {
                let y = if self.flips_down { new.height - 1 - y } else { y };
                if self.transposes {
                    row.iter_mut()
                        .zip(from[y..].iter().step_by(old.width))
                        .for_each(|(a, b)| *a = *b);
                } else {
                    row.copy_from_slice(&from[y * old.width..][..old.width]);
                }
                if self.flips_across {
                    row.reverse();
                }
            }
        }
        turned.matrix = picture.matrix;
        turned
    }
}

impl Straightener {
    /// Makes the pixels square, and then rotates the picture. Like most players, it corrects the
    /// aspect ratio by changing the width and keeping the height.
    pub fn apply(&mut self, mut picture: Picture, geometry: Geometry) -> Result<Picture, Error> {
        if let Some(stretch) = geometry.stretch() {
            let (Size { width, height }, matrix) = (picture.size(), picture.matrix);
            let wide = Size::new((width as f64 * stretch / 2.0).round() as usize * 2, height);
            let fitted = wide.scaled(wide.zoom_to_fit(Size::new(MAX_SIDE, MAX_SIDE)).min(1.0), 2);
            let size = Size::new(fitted.width.max(MIN_SIDE), fitted.height.max(MIN_SIDE));
            picture = self.0.scale(&picture.to_frame(), size)?;
            picture.matrix = matrix;
        }
        Ok(geometry.turn.apply(picture))
    }
}
