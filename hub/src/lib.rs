//! The hub: robots dial it as they would a receiver, and browsers watch and drive them through it.
//! [`nowcam_common::hub::Room`] joins the connections. This crate has the sockets, threads and files around that.
//!
//! This library is internal, and changes without notice.

mod acme;
mod cli;
mod commands;
mod drive_log;
mod flags;
pub mod links;
mod media;
mod metrics;
mod robot;
mod run;
mod setup;
mod site;
mod state;
mod stats;
mod stills;

pub use cli::main;
