//! Turns sound frames into an unbroken stream of samples, with no clock or codec of its own.

mod comfort_noise;
mod player;
mod resync;
mod splice;

pub use player::{Decode, Player, PlayerTotals};
