//! Authentication of peers, and encryption of every packet. To "seal" a packet is to encrypt and
//! authenticate it, and to "open" it is the reverse.

mod accepted;
mod calls;
mod capabilities;
mod control;
mod dialler;
mod endpoint;
mod guests;
mod handshake;
mod introduction;
mod key;
mod listener;
mod marking;
mod mtu;
mod network;
mod paths;
mod places;
mod relay_client;
mod seal;
pub mod token;
mod tunnel;

pub use capabilities::Capabilities;
pub use control::CloseReason;
pub use endpoint::{Endpoint, Mode};
pub use guests::Guest;
pub use handshake::Role;
pub use introduction::{Introduction, MAX_NAME_BYTES, PassedOver};
pub use key::{Key, KeyName, Rights};
pub use marking::DSCP;
pub use network::{Network, RelayState};
pub use paths::PathStatus;
pub use seal::Suite;
pub use tunnel::{Event, Identity, PeerId};

pub use crate::transport::Path;
