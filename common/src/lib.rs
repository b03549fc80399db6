//! What nowcam's sender and receiver share. This crate is internal, and changes without notice.

pub mod codec;
pub mod limits;
pub mod media;
pub mod net;
pub mod payload;
pub mod program;
pub mod record;
pub mod repair;
pub mod rtcp;
pub mod rtp;
pub mod sdp;
pub mod secure;
pub mod text;
pub mod tuning;
pub mod units;
pub mod window;
pub mod wrap;
