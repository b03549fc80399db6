//! nowcam's protocol, with no socket, clock, thread or C library. Callers hand it the time and
//! its input, and get back packets, events and its next deadline.
//!
//! This crate is internal, and changes without notice.

pub mod advice;
pub mod cameras;
pub mod codec;
pub mod connection;
pub mod control;
pub mod data;
pub mod drive;
pub mod encoders;
pub mod glass;
pub mod hub;
pub mod limits;
pub mod matching;
pub mod named;
pub mod note;
pub mod payload;
pub mod playout;
pub mod profile;
pub mod receive;
pub mod relay;
pub mod repair;
pub mod request;
pub mod robot_clock;
mod round_trip;
pub mod rtcp;
pub mod rtp;
pub mod sdp;
pub mod secure;
pub mod send;
pub mod stages;
pub mod telemetry;
pub mod text;
mod token_bucket;
pub mod transport;
pub mod tuning;
pub mod units;
pub mod viewers;
pub mod window;
pub mod wrap;
