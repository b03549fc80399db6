//! The HTTP and HTTPS server, and its limits on connections, sizes and time.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use nowcam_host::Mailbox;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::Error;
use crate::whep::{HttpClient, READING_TIME, WhepServer};

const MAX_CONNECTIONS: usize = 128;
/// A browser opens up to six connections.
const MAX_CONNECTIONS_A_HOST: usize = 32;
const MAX_HEADER_BYTES: usize = 16 << 10;
const MAX_CONNECTION_TIME: Duration = Duration::from_secs(60);
const TOO_SLOW: &[u8] =
    b"HTTP/1.1 408 Request Timeout\r\nserver: nowcam\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";
const TOO_MANY: &[u8] =
    b"HTTP/1.1 429 Too Many Requests\r\nserver: nowcam\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

/// Like the media socket, `[::]` falls back to `0.0.0.0` on a host without IPv6.
pub fn listen(address: SocketAddr) -> Result<std::net::TcpListener, Error> {
    let bound = std::net::TcpListener::bind(address).or_else(|error| {
        if address.ip() == Ipv6Addr::UNSPECIFIED && error.kind() != io::ErrorKind::AddrInUse {
            return std::net::TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port()));
        }
        Err(error)
    });
    bound.and_then(|it| it.set_nonblocking(true).map(|()| it)).map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => Error::PortInUse(address.port()),
        _ => Error::Listen(address, error),
    })
}

pub fn tls(chain_file: &Path, key_file: &Path) -> Result<TlsAcceptor, Error> {
    let failed = |path: &Path, cause: String| Error::Certificate(path.into(), cause);
    let read = |path| {
        nowcam_common::text::read(path, nowcam_common::limits::MAX_TEXT_FILE_BYTES)
            .map_err(|error| failed(path, error.to_string()))
    };
    let chain =
        CertificateDer::pem_slice_iter(read(chain_file)?.as_bytes()).collect::<Result<Vec<_>, _>>();
    let chain = chain
        .ok()
        .filter(|it| !it.is_empty())
        .ok_or_else(|| failed(chain_file, "it holds no certificate".into()))?;
    let key = PrivateKeyDer::from_pem_slice(read(key_file)?.as_bytes())
        .map_err(|_| failed(key_file, "it holds no private key".into()))?;
    let config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions();
    let config = config.and_then(|it| it.with_no_client_auth().with_single_cert(chain, key));
    Ok(Arc::new(config.map_err(|error| failed(key_file, error.to_string()))?).into())
}

/// Serves until `stop` is closed.
pub async fn run(
    listener: std::net::TcpListener,
    tls: Option<TlsAcceptor>,
    site: WhepServer,
    stop: Mailbox<()>,
) {
    let (listener, site) =
        (TcpListener::from_std(listener).expect("there is a runtime"), Arc::new(site));
    // Each connection holds a reference to its host's counter.
    let mut hosts: HashMap<IpAddr, Weak<()>> = HashMap::new();
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            _ = stop.next() => return,
        };
        let Ok((stream, remote)) = accepted else {
            // This happens when the process is out of file descriptors.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        hosts.retain(|_, count| count.strong_count() > 0);
        let count = hosts.get(&remote.ip()).and_then(Weak::upgrade).unwrap_or_default();
        let total: usize = hosts.values().map(Weak::strong_count).sum();
        if total > MAX_CONNECTIONS || Arc::strong_count(&count) > MAX_CONNECTIONS_A_HOST {
            drop(stream.into_std().and_then(|mut it| io::Write::write(&mut it, TOO_MANY)));
            continue;
        }
        hosts.insert(remote.ip(), Arc::downgrade(&count));
        let connection =
            timeout(MAX_CONNECTION_TIME, connect(stream, tls.clone(), Arc::clone(&site)));
        tokio::spawn(async move { drop((connection.await, count)) });
    }
}

async fn connect(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    site: Arc<WhepServer>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let (remote, local) = (stream.peer_addr()?, stream.local_addr()?.ip().to_canonical());
    let remote = SocketAddr::new(remote.ip().to_canonical(), remote.port());
    let caller =
        HttpClient { remote, local, is_private: tls.is_some() || remote.ip().is_loopback() };
    match tls {
        Some(tls) => {
            serve_http(timeout(READING_TIME, tls.accept(stream)).await??, caller, &site).await
        }
        None => serve_http(stream, caller, &site).await,
    }
}

async fn serve_http(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    caller: HttpClient,
    site: &WhepServer,
) -> io::Result<()> {
    let service =
        service_fn(
            |request| async move { Ok::<_, Infallible>(site.respond(request, caller).await) },
        );
    let served = (http1::Builder::new().timer(TokioTimer::new()))
        .header_read_timeout(READING_TIME)
        .max_buf_size(MAX_HEADER_BYTES)
        .serve_connection(TokioIo::new(&mut stream), service)
        .await;
    if served.is_err_and(|error| error.is_timeout()) {
        stream.write_all(TOO_SLOW).await?;
    }
    stream.shutdown().await
}
