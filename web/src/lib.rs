//! WebRTC for the sender and the hub: the browser viewer's page, WHEP, and publishing by WHIP.
//!
//! A WebRTC peer gets the same connection as any other viewer, with our own rate control. A
//! [`WebRtcPeer`] translates between that connection and the WebRTC stack, `str0m`. The [`Gateway`] has
//! the peers' sockets and reads the clock for them.
//!
//! This crate is internal, and changes without notice.

mod bundle;
mod candidates;
mod client;
mod feedback;
mod gateway;
mod negotiation;
mod page;
mod peer;
mod qr;
mod request;
mod server;
mod site;
mod stream;
mod tcp;
pub mod tls;
mod whep;
mod whip;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

pub use gateway::Gateway;
pub use negotiation::{OfferedTracks, answer};
pub use peer::{Epoch, PeerEvent, WebRtcPeer};
pub use qr::qr_code;
pub use site::{Content, Offering, Refusal, Site, StatusCode, url_part};
pub use tcp::Deframer;
pub use whip::check_whip;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("TCP port {0} is in use; stop the program that has it, or give --web another port")]
    PortInUse(u16),
    #[error(
        "no permission to serve on TCP port {0}; choose a port from 1024 up, or allow it with: sudo setcap cap_net_bind_service+ep PROGRAM"
    )]
    PortForbidden(u16),
    #[error("cannot serve the page on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    #[error("cannot use {} for HTTPS: {}; --web-cert takes a certificate in PEM, and --web-key its private key, unencrypted", .0.display(), .1)]
    Certificate(PathBuf, String),
    #[error("cannot use the token file {}: {}", .0.display(), .1)]
    TokenFile(PathBuf, String),
    #[error("--whip takes a URL such as https://media.example/robot/whip, but {0}")]
    Url(&'static str),
    #[error(transparent)]
    Net(#[from] nowcam_net::Error),
}

/// Runs a future on a thread and a runtime of its own, so that TLS and HTTP never hold up a stream.
pub fn spawn_task<F: Future<Output = ()>>(
    name: &str,
    task: impl FnOnce() -> F + Send + 'static,
) -> std::thread::JoinHandle<()> {
    nowcam_host::spawn(name, move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.expect("the system can start a runtime");
        runtime.block_on(async { task().await });
        // A name lookup may still be running, and is not waited for.
        runtime.shutdown_background();
    })
}
