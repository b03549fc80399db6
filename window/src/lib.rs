//! The window, through SDL: each camera's newest picture, the overlay, the shortcuts, and driving.
//!
//! This crate is internal, and changes without notice.

mod camera_panel;
mod cameras;
mod colours;
mod drive;
mod events;
mod figures;
mod glass;
mod keys;
mod layout;
mod overlay;
mod paint;
mod painter;
mod redraw;
mod screen;
mod shortcuts;
mod text;
mod textures;
mod warnings;
mod x11_errors;

pub use events::run;
