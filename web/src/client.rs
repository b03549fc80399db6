//! WHIP's requests: its rules for redirects and tokens, over `hyper` and `rustls`, which the server needs too.
//!
//! A ready-made client would replace only `request_once` and `exchange`, since those rules are not the
//! usual ones: `ureq` 3.6 turns a redirected POST into a GET, or gives up. `ureq` also cannot bind to an
//! interface for `--via`, except through a transport of our own in its `unversioned` API, and it blocks, so
//! stopping could not cancel a request. `reqwest` 0.13 can bind, but adds 38 crates to the build.

use std::sync::Arc;
use std::time::Duration;

use fluent_uri::{Uri, UriRef};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Bytes;
use hyper::client::conn::http1;
use hyper::header::{self, HeaderValue};
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::TokioIo;
use nowcam_net::{HostPort, connect_tcp};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use crate::negotiation::MAX_SDP_BYTES;

const MAX_REDIRECTS: usize = 5;
const REQUEST_TIME: Duration = Duration::from_secs(10);

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// An `http` or `https` URL with a host.
#[derive(Clone)]
pub struct Url(Uri<String>);

/// A bearer token, and the URL for which the user gave it.
pub struct Token {
    pub header: HeaderValue,
    pub endpoint: Url,
}

pub struct Response {
    pub status: StatusCode,
    /// The `Location` header, resolved against the URL that answered.
    pub location: Option<Url>,
    pub retry_after: Option<Duration>,
    pub body: String,
}

impl Url {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let uri = Uri::parse(text.to_owned()).map_err(|_| "this is no URL")?.normalize();
        let authority =
            uri.authority().filter(|it| !it.host().is_empty() && it.port_to_u16().is_ok());
        match authority.map(|it| it.has_userinfo()) {
            _ if !["http", "https"].contains(&uri.scheme().as_str()) => {
                Err("this starts with neither http:// nor https://")
            }
            None => Err("this has no valid host and port"),
            Some(true) => {
                Err("this holds a password; give the server's token by --whip-token-file")
            }
            Some(false) => Ok(Self(uri)),
        }
    }

    pub fn is_https(&self) -> bool {
        self.0.scheme().as_str() == "https"
    }

    fn join(&self, reference: &str) -> Option<Self> {
        let joined =
            UriRef::parse(reference).ok()?.resolve_against(&self.0.strip_fragment()).ok()?;
        // The offer holds the session's password, so HTTPS never gives way to HTTP.
        Self::parse(joined.as_str()).ok().filter(|url| url.is_https() || !self.is_https())
    }

    fn server(&self) -> HostPort {
        let authority = self.0.authority();
        let port = authority.and_then(|it| it.port_to_u16().ok()?);
        HostPort {
            host: authority.map_or("", |it| it.host()).trim_matches(['[', ']']).into(),
            port: port.unwrap_or(if self.is_https() { 443 } else { 80 }),
        }
    }

    /// Whether a token for this URL may go to `other`: the same server, or its step up to HTTPS on the
    /// usual ports. Another port may be another owner's.
    fn shares_token_with(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|it| (it.is_https(), it.server().port));
        self.server().host == other.server().host
            && (ours == theirs || (ours, theirs) == ((false, 80), (true, 443)))
    }
}

impl Token {
    fn for_url(&self, url: &Url) -> Option<&HeaderValue> {
        self.endpoint.shares_token_with(url).then_some(&self.header)
    }
}

/// Sends a request, and follows redirects with the same method and body (RFC 9725 section 4.5).
pub async fn request(
    method: Method,
    url: &Url,
    token: Option<&Token>,
    interface: Option<&str>,
    sdp: &str,
) -> Result<Response, String> {
    let mut url = url.clone();
    for _ in 0..=MAX_REDIRECTS {
        let header = token.and_then(|token| token.for_url(&url));
        let reply =
            timeout(REQUEST_TIME, request_once(method.clone(), &url, header, interface, sdp)).await;
        let reply = reply.map_err(|_| "it does not answer")?.map_err(|error| error.to_string())?;
        let is_refused = matches!(reply.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
        if is_refused && token.is_some() && header.is_none() {
            return Err(format!(
                "it redirects to {}, which wants a token, and ours goes only to the server that --whip names; if you trust that one, give its URL to --whip",
                url.server()
            ));
        }
        if !reply.status.is_redirection() {
            return Ok(reply);
        }
        url = reply.location.ok_or("it redirects to no valid URL, or from HTTPS to HTTP")?;
    }
    Err("it redirects too many times".into())
}

async fn request_once(
    method: Method,
    url: &Url,
    token: Option<&HeaderValue>,
    interface: Option<&str>,
    sdp: &str,
) -> Result<Response, Failure> {
    let authority = url.0.authority().ok_or("there is no host")?;
    let query = url.0.query().map_or(String::new(), |query| format!("?{query}"));
    let target = format!("/{}{query}", url.0.path().as_str().strip_prefix('/').unwrap_or_default());
    let mut request =
        Request::builder().method(method).uri(target).header(header::HOST, authority.as_str());
    if !sdp.is_empty() {
        request = request.header(header::CONTENT_TYPE, "application/sdp");
    }
    let mut request = request.body(Full::from(sdp.to_owned()))?;
    request.headers_mut().extend(token.map(|token| (header::AUTHORIZATION, token.clone())));
    let (server, interface) = (url.server(), interface.map(String::from));
    let stream = spawn_blocking(move || connect_tcp(&server, interface.as_deref())).await??;
    let stream = TcpStream::from_std(stream)?;
    if !url.is_https() {
        return exchange(stream, request, url).await;
    }
    let tls = TlsConnector::from(Arc::new(crate::tls::client()));
    exchange(tls.connect(ServerName::try_from(url.server().host)?, stream).await?, request, url)
        .await
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: Request<Full<Bytes>>,
    url: &Url,
) -> Result<Response, Failure> {
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    // The connection ends when `sender` is dropped.
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    let text_of = |name| head.headers.get(name)?.to_str().ok();
    Ok(Response {
        status: head.status,
        location: text_of(header::LOCATION).and_then(|it| url.join(it)),
        retry_after: text_of(header::RETRY_AFTER)
            .and_then(|it| it.parse().ok())
            .map(Duration::from_secs),
        body: String::from_utf8_lossy(
            &Limited::new(body, MAX_SDP_BYTES).collect().await?.to_bytes(),
        )
        .into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_is_resolved_but_never_leads_from_https_to_http() {
        let base = Url::parse("https://a.example/live/whip?key=1").unwrap();
        let join = |location| base.join(location).map(|url| url.0.to_string());
        assert_eq!(join("whip/7").unwrap(), "https://a.example/live/whip/7");
        assert_eq!(join("//b.example:8/x").unwrap(), "https://b.example:8/x");
        assert_eq!([join("http://a.example/"), join("file:///etc/passwd")], [None, None]);
    }

    #[test]
    fn a_token_stays_with_its_server() {
        let shares =
            |from, to| Url::parse(from).unwrap().shares_token_with(&Url::parse(to).unwrap());
        assert!(shares("https://a.example/in", "https://A.example:443/other"));
        assert!(shares("http://a.example/in", "https://a.example/in"));
        for other in ["https://b.a.example/", "https://a.example:8443/", "http://a.example:443/"] {
            assert!(!shares("https://a.example/in", other), "{other}");
        }
    }
}
