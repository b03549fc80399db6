//! Runs nowcam's real sender and receiver over a seeded network on virtual time, and evaluates them.

pub mod capacity_trace;
pub mod delay_trace;
pub mod fuzz;
pub mod links;
mod numbers;
pub mod playout;
pub mod plot;
pub mod score;
pub mod sim;
pub mod sweep;
pub mod thesis;

use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {0}: {1}")]
    Read(PathBuf, String),
    #[error("{0}: {1}")]
    Trace(PathBuf, delay_trace::Fault),
    #[error("cannot write {0}: {1}")]
    Write(PathBuf, String),
}
