//! What the protocol leaves to its host: the clock, threads, and the channels between threads.
//!
//! This crate is internal, and changes without notice.

mod clock;
mod log_file;
mod mailbox;
mod threads;

pub use clock::Clock;
pub use log_file::{LogFile, LogFileError};
pub use mailbox::{Mailbox, lock};
pub use threads::{join_within, lower_priority, spawn};
