//! Uncompressed pictures and sound, and their conversion.

mod channels;
mod colour;
mod convert;
mod draw;
mod geometry;
mod layout;
pub(crate) mod matrix;
mod picture;
pub(crate) mod post_filter;
mod repack;
pub(crate) mod resample;
mod rgb;

pub use channels::Mixer;
pub use convert::Converter;
pub use geometry::{Flip, Geometry, Straightener, Turn};
pub use layout::{Layout, RawImage};
pub use picture::Picture;
pub(crate) use picture::copy_rows;
pub use resample::Resampler;
pub use rgb::ChannelOrder;
