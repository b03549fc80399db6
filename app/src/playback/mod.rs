//! Decodes the video that comes in, and writes it to a file or a pipe. The receiver does that for
//! each camera, and the sender for a caller.

mod decode;
mod pipe;
mod sink;
pub mod y4m;

pub use decode::{DecodeThread, OpenDecoder, Timing, Totals};
pub use sink::Sink;
