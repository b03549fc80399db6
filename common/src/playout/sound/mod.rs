//! Turns audio frames into a continuous stream of samples. The caller supplies clock and decoder.

mod comfort_noise;
mod player;
mod resync;
mod splice;

pub use player::{Decode, Player, PlayerTotals};
