//! The HTTP and HTTPS server, and its limits on connections, sizes and time.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use http_body_util::Full;
use hyper::StatusCode;
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use nowcam_host::Mailbox;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::{Error, tcp};

/// A client has this long for each of its first byte, a TLS handshake, a request's headers and its body.
pub const READING_TIME: Duration = Duration::from_secs(5);
const MAX_CONNECTIONS: usize = 128;
/// A browser opens up to six connections.
const MAX_CONNECTIONS_A_HOST: usize = 32;
const MAX_HEADER_BYTES: usize = 16 << 10;
const MAX_CONNECTION_TIME: Duration = Duration::from_secs(60);
const TOO_SLOW: &[u8] =
    b"HTTP/1.1 408 Request Timeout\r\nserver: nowcam\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";
const TOO_MANY: &[u8] =
    b"HTTP/1.1 429 Too Many Requests\r\nserver: nowcam\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

pub type Response = hyper::Response<Full<Bytes>>;

#[derive(Clone, Copy)]
pub struct HttpClient {
    pub remote: SocketAddr,
    /// Which of our addresses it has reached.
    pub local: IpAddr,
    /// The network cannot read its requests, as they come by HTTPS or on loopback.
    pub is_private: bool,
}

pub trait Service: Send + Sync + 'static {
    fn respond(
        &self,
        request: hyper::Request<Incoming>,
        caller: HttpClient,
    ) -> impl Future<Output = Response> + Send;

    /// Takes a connection that carries media in place of HTTP.
    fn take_media(&self, _stream: std::net::TcpStream, _remote: SocketAddr) {}
}

/// Answers every request with the text that a function has for its path.
pub struct Texts<F>(pub F);

impl<F: Fn(&str) -> (StatusCode, String) + Send + Sync + 'static> Service for Texts<F> {
    async fn respond(&self, request: hyper::Request<Incoming>, _: HttpClient) -> Response {
        let (status, text) = self.0(request.uri().path());
        response(status, "text/plain; charset=utf-8", text)
    }
}

pub fn response(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}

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
        io::ErrorKind::PermissionDenied => Error::PortForbidden(address.port()),
        _ => Error::Listen(address, error),
    })
}

/// Serves until `stop` is closed.
pub async fn run(
    listener: std::net::TcpListener,
    tls: Option<TlsAcceptor>,
    site: impl Service,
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
    site: Arc<impl Service>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let (remote, local) = (stream.peer_addr()?, stream.local_addr()?.ip().to_canonical());
    let remote = SocketAddr::new(remote.ip().to_canonical(), remote.port());
    let mut first = [u8::MAX];
    // A client that says nothing is answered as one that is too slow with its request.
    if timeout(READING_TIME, stream.peek(&mut first)).await.is_err() {
        return stream.try_write(if tls.is_some() { &[] } else { TOO_SLOW }).map(drop);
    }
    if tcp::is_media(first[0]) {
        site.take_media(stream.into_std()?, remote);
        return Ok(());
    }
    let caller =
        HttpClient { remote, local, is_private: tls.is_some() || remote.ip().is_loopback() };
    match tls {
        Some(tls) => {
            serve_http(timeout(READING_TIME, tls.accept(stream)).await??, caller, &*site).await
        }
        None => serve_http(stream, caller, &*site).await,
    }
}

async fn serve_http(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    caller: HttpClient,
    site: &impl Service,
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
