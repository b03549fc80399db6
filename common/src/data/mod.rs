//! Data channels: named streams of messages in both directions, for commands and telemetry.
//!
//! A late command is worse than a lost one. So a message is delivered at once, at most once, never
//! after a newer one of its channel, and never after its expiry.

mod acks;
mod incoming;
mod link;
mod message;
mod outgoing;
mod verdicts;
mod wire;

pub use link::{Arrival, DataLink, MAX_RATE, Received};
pub use message::{
    Channel, Counts, DEFAULT_EXPIRY, Ledger, MAX_CHANNELS, MAX_EXPIRY, MAX_MESSAGE_BYTES, Message,
};
pub use wire::{Refusal, STATUS, Verdict, is_data, sequence_of, timestamp};
