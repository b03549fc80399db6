//! The bounds on everything that comes from outside. `docs/limits.md` lists them for users.

pub use crate::units::{MAX_SIDE, MIN_SIDE, SizeError, check_size};

/// The bytes of one encoded frame.
pub const MAX_FRAME_BYTES: usize = 8 << 20;
/// Video packets that wait for a missing one.
pub const MAX_BUFFERED_PACKETS: usize = 16_384;
/// Handshakes that were answered and not yet confirmed.
pub const MAX_PENDING_HANDSHAKES: usize = 64;
/// Keys in a key file.
pub const MAX_KEYS: usize = 256;
/// The bytes of a key file or an SDP file.
pub const MAX_TEXT_FILE_BYTES: u64 = 1 << 20;
