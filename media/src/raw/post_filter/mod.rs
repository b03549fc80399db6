//! Filters that take some of the coding error out of a decoded picture.

mod deblock;
mod wiener;

pub use deblock::deblock;
pub use wiener::{FilterFit, restore};
