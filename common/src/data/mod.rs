//! Data channels: named streams of messages in both directions, for commands and telemetry.
//!
//! A late command is worse than a lost one. So by default a message is delivered at once, at most once,
//! never after a newer one of its channel, and never after its expiry. A channel's [`Mode`] can ask for more.

mod acks;
mod incoming;
mod ledger;
mod link;
mod message;
mod outgoing;
mod reliable;
mod undelivered;
mod verdicts;
mod wire;

pub use ledger::{Counts, Ledger};
pub use link::{Arrival, DataLink, MAX_RATE, Received};
pub use message::{
    Channel, DEFAULT_EXPIRY, INPUT_CHANNEL, MAX_CHANNELS, MAX_EXPIRY, MAX_MESSAGE_BYTES,
    MAX_RELIABLE_BYTES, Message, Mode, STATUS_CHANNEL, TIME_BYTES,
};
pub use reliable::{Backlog, MAX_BACKLOG, Offer, Taken, cost_of};
pub use undelivered::{Undelivered, Why};
pub use wire::{Refusal, STATUS, Verdict, is_data, sequence_of, timestamp};
