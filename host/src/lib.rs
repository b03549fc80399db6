//! What the protocol leaves to its host: the clock, threads, and the channels between threads.
//!
//! This crate is internal, and changes without notice.

mod channels;
mod clock;
mod log_file;
mod panics;
mod threads;

pub use channels::{Mailbox, Queue, lock};
pub use clock::{Clock, ntp_origin, to_wall_clock};
pub use log_file::{LogFile, LogFileError, STANDARD_OUTPUT, create_output};
pub use panics::{Panic, catch_panic, on_panic};
pub use threads::{block_on, block_on_within, join_within, lower_priority, spawn};
