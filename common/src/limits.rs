//! The bounds on everything that comes from outside. `docs/limits.md` lists them for users.

pub use crate::units::{MAX_SIDE, MIN_SIDE, SizeError, check_size};

/// The maximum size of one encoded frame, in bytes.
pub const MAX_FRAME_BYTES: usize = 8 << 20;
/// The maximum number of video packets that are buffered while an earlier one is missing.
pub const MAX_BUFFERED_PACKETS: usize = 16_384;
/// The maximum number of handshakes that have been answered but not yet confirmed.
pub const MAX_PENDING_HANDSHAKES: usize = 64;
/// The maximum number of keys in a key file.
pub const MAX_KEYS: usize = 256;
/// The maximum size of a key file or an SDP file, in bytes.
pub const MAX_TEXT_FILE_BYTES: u64 = 1 << 20;
