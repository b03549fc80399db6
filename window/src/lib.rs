//! The window, through SDL: the newest picture, the overlay, the shortcuts, and driving.
//!
//! This crate is internal, and changes without notice.

mod drive;
mod events;
mod keys;
mod overlay;
mod screen;
mod text;
mod x11_errors;

pub use events::run;
