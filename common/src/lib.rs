//! nowcam's protocol, with no socket, clock, thread or C library. Callers hand it the time and
//! its input, and get back packets, events and its next deadline.
//!
//! This crate is internal, and changes without notice.

mod allowance;
pub mod codec;
pub mod data;
pub mod drive;
pub mod ends;
pub mod limits;
pub mod named;
pub mod payload;
pub mod playout;
pub mod receive;
pub mod relay;
pub mod repair;
pub mod rtcp;
pub mod rtp;
pub mod sdp;
pub mod secure;
pub mod send;
pub mod text;
pub mod transport;
pub mod tuning;
pub mod units;
pub mod window;
pub mod wrap;
