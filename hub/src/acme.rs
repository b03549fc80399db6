//! Gets and renews a certificate by ACME (RFC 8555). The authority checks the name by TLS-ALPN-01 (RFC 8737),
//! which needs no port but 443.

use std::future::poll_fn;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;

use futures_core::Stream;
use nowcam_common::text::escape;
use nowcam_web::tls::{self, ServerConfig};
use rustls_acme::acme::ACME_TLS_ALPN_NAME;
use rustls_acme::caches::DirCache;
use rustls_acme::{AcmeConfig, EventError, EventOk};
use tracing::{info, warn};

/// Until there is a certificate, browsers cannot connect. The account and the certificate are kept in `cache`.
pub fn start(domain: &str, directory: &str, cache: PathBuf) -> ServerConfig {
    let config = AcmeConfig::new_with_client_config([domain], Arc::new(tls::client()));
    let mut state = config.directory(directory).cache(DirCache::new(cache)).state();
    let mut server = tls::server(state.resolver());
    server.alpn_protocols = vec![b"http/1.1".to_vec(), ACME_TLS_ALPN_NAME.to_vec()];
    let domain = domain.to_owned();
    nowcam_web::spawn_task("acme", || async move {
        while let Some(event) = poll_fn(|context| Pin::new(&mut state).poll_next(context)).await {
            match event {
                Ok(EventOk::DeployedNewCert) => info!("got a new certificate for {domain}"),
                Ok(_) => {}
                Err(EventError::Order(error)) => warn!(
                    "cannot get a certificate for {domain}: {}; trying again. Check that the name leads to this host, and that TCP port 443 is open",
                    escape(&error.to_string())
                ),
                Err(error) => warn!("cannot keep the certificate for {domain}: {error}"),
            }
        }
    });
    server
}
