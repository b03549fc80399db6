//! What the HTTP server answers: the page's files, WHEP, and the pages of its site.

use std::net::{SocketAddr, TcpStream};
use std::time::Instant;

use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::{Method, StatusCode};
use nowcam_common::cameras::CameraName;
use nowcam_common::secure::token::{Access, recognise};
use nowcam_common::secure::{CloseReason, Guest, Key};
use nowcam_host::{Mailbox, Queue};
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::candidates::RequestedHost;
use crate::negotiation::{MAX_SDP_BYTES, answer};
use crate::page::{File, files};
use crate::request::{Request, SessionId};
use crate::server::{HttpClient, READING_TIME, Response, Service, response};
use crate::site::{Offering, Refusal, Site, query_field};

/// Every response has these. Any origin may call WHEP, since access rests on the token and on no cookie.
const HEADERS: [(HeaderName, &str); 9] = [
    // The page tells our refusals from a proxy's by this.
    (header::SERVER, "nowcam"),
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data: blob:; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-cache"),
    (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
    (header::ACCESS_CONTROL_ALLOW_METHODS, "OPTIONS, GET, POST, DELETE"),
    (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, content-type"),
    (header::ACCESS_CONTROL_EXPOSE_HEADERS, "location, etag, server, nowcam-cameras"),
    (HeaderName::from_static("accept-post"), "application/sdp"),
];

/// The answer to an offer lists the cameras' names in this header.
const CAMERAS: HeaderName = HeaderName::from_static("nowcam-cameras");

pub struct WhepServer {
    address: SocketAddr,
    keys: Mailbox<Vec<Key>>,
    site: Box<dyn Site>,
    files: Vec<File>,
    requests: Queue<Request>,
}

impl Service for WhepServer {
    fn take_media(&self, stream: TcpStream, remote: SocketAddr) {
        self.requests.push(Request::Stream(stream, remote));
    }

    async fn respond(&self, request: hyper::Request<Incoming>, caller: HttpClient) -> Response {
        let mut response = self.route(request, caller).await.unwrap_or_else(|(status, text)| {
            let mut response = response(status, "text/plain; charset=utf-8", text + "\n");
            let extra = match status {
                StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
                StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "2")),
                _ => None,
            };
            response
                .headers_mut()
                .extend(extra.map(|(name, value)| (name, HeaderValue::from_static(value))));
            response
        });
        response
            .headers_mut()
            .extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}

impl WhepServer {
    pub fn new(
        address: SocketAddr,
        keys: Mailbox<Vec<Key>>,
        site: Box<dyn Site>,
        requests: Queue<Request>,
    ) -> Self {
        Self { address, keys, files: files(site.cameras()), site, requests }
    }

    async fn route(
        &self,
        request: hyper::Request<Incoming>,
        caller: HttpClient,
    ) -> Result<Response, Refusal> {
        let (path, robot) = (request.uri().path(), query_field(request.uri().query(), "robot"));
        let file = self.files.iter().find(|it| it.path == path);
        let session =
            path.strip_prefix("/whep/").and_then(|id| SessionId::from_str_radix(id, 16).ok());
        let has_token = request.headers().contains_key(header::AUTHORIZATION);
        match (request.method(), file, session) {
            (&Method::GET | &Method::HEAD, Some(file), _) => Ok(file_response(&request, file)),
            (_, None, None) if path != "/whep" => {
                let key = self.authorise(&request).map(|(key, _)| key);
                let page = self.site.page(path, key, robot.as_deref());
                let (kind, body) = page.ok_or((StatusCode::NOT_FOUND, "there is no such page".into()))??;
                Ok(response(StatusCode::OK, kind, body))
            }
            (&Method::OPTIONS, ..) => Ok(response(StatusCode::OK, "text/plain", "")),
            (&Method::POST, None, None) => self.watch(request, robot, caller).await,
            // The page asks these two, which cost less than an offer, to learn soon of a restart.
            (&Method::GET, None, None) if has_token => {
                self.site.offering(&self.authorise(&request)?.0, robot.as_deref())?;
                Ok(response(StatusCode::NO_CONTENT, "text/plain", ""))
            }
            (method @ (&Method::GET | &Method::DELETE), _, Some(id)) => {
                self.authorise(&request)?;
                let ends = method == Method::DELETE;
                let exists = self.ask(|reply| Request::Session { id, ends, reply }).await?;
                let status = if ends { StatusCode::OK } else { StatusCode::NO_CONTENT };
                exists.then(|| response(status, "text/plain", "")).ok_or((StatusCode::NOT_FOUND, "there is no such session".into()))
            }
            _ => Err((StatusCode::METHOD_NOT_ALLOWED, "POST an offer to /whep, and DELETE the session that it gives; there is no trickle ICE".into())),
        }
    }

    fn noun(&self) -> &'static str {
        if self.site.cameras().is_some() { "sender" } else { "hub" }
    }

    async fn watch(
        &self,
        request: hyper::Request<Incoming>,
        robot: Option<String>,
        caller: HttpClient,
    ) -> Result<Response, Refusal> {
        let (key, access) = self.authorise(&request)?;
        let Offering { tracks, cameras, robot } = self.site.offering(&key, robot.as_deref())?;
        if !text_of(&request, header::CONTENT_TYPE)
            .to_ascii_lowercase()
            .starts_with("application/sdp")
        {
            return Err((
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "the offer's content type must be application/sdp".into(),
            ));
        }
        let asked = RequestedHost::new(text_of(&request, header::HOST), self.address);
        let is_browser = request.headers().contains_key(header::ORIGIN);
        let has_data_modes = query_field(request.uri().query(), "modes").is_some();
        let offer = read_offer(request.into_body()).await?;
        let addresses = asked.candidates(caller.local).await;
        let (mut peer, mut answer) =
            answer(Instant::now(), &offer, (addresses, is_browser), tracks)
                .map_err(|cause| (StatusCode::BAD_REQUEST, cause))?;
        peer.webrtc.has_data_modes = has_data_modes;
        if is_browser {
            asked.add_name(&mut answer);
        }
        let access = if caller.is_private { access } else { Access::Watch };
        let (id, guest) = (
            rand::random(),
            Guest { key, access, address: caller.remote, webrtc: peer.webrtc, robot },
        );
        let admitted =
            self.ask(|reply| Request::Watch { id, guest, peer: peer.into(), reply }).await?;
        admitted.map_err(|reason| match reason {
            CloseReason::Full => (
                StatusCode::SERVICE_UNAVAILABLE,
                format!(
                    "the {} has too many viewers; its --max-viewers raises the limit",
                    self.noun()
                ),
            ),
            _ => wrong_token(),
        })?;
        let mut created = response(StatusCode::CREATED, "application/sdp", answer);
        // The location is relative, so that it also holds behind a proxy that adds a path.
        let location = (header::LOCATION, format!("whep/{id:032x}"));
        // The tag names the ICE session (RFC 9725 section 4.3.1). MediaMTX gives up without one.
        let tag = (header::ETAG, format!("\"{:x}\"", rand::random::<u64>()));
        for (name, value) in [location, tag, (CAMERAS, CameraName::list(&cameras))] {
            created.headers_mut().extend(value.parse().ok().map(|value| (name, value)));
        }
        Ok(created)
    }

    fn authorise(&self, request: &hyper::Request<Incoming>) -> Result<(Key, Access), Refusal> {
        let (scheme, token) =
            text_of(request, header::AUTHORIZATION).split_once(' ').unwrap_or_default();
        let keys = self.keys.peek().unwrap_or_default();
        let found =
            recognise(token.trim(), &keys).filter(|_| scheme.eq_ignore_ascii_case("bearer"));
        found.map(|(key, access)| (key.clone(), access)).ok_or_else(wrong_token)
    }

    async fn ask<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> Request,
    ) -> Result<T, Refusal> {
        let (reply, replied) = oneshot::channel();
        self.requests.push(request(reply));
        replied.await.map_err(|_| {
            (StatusCode::TOO_MANY_REQUESTS, format!("the {} is busy; try again", self.noun()))
        })
    }
}

async fn read_offer(body: Incoming) -> Result<String, Refusal> {
    match timeout(READING_TIME, Limited::new(body, MAX_SDP_BYTES).collect()).await {
        Ok(Ok(body)) => Ok(String::from_utf8_lossy(&body.to_bytes()).into()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            Err((StatusCode::PAYLOAD_TOO_LARGE, format!("an offer may have {MAX_SDP_BYTES} bytes")))
        }
        Ok(Err(_)) => Err((StatusCode::BAD_REQUEST, "the request's body is malformed".into())),
        Err(_) => Err((StatusCode::REQUEST_TIMEOUT, "the offer came too slowly".into())),
    }
}

fn text_of(request: &hyper::Request<Incoming>, name: HeaderName) -> &str {
    request.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

fn file_response(request: &hyper::Request<Incoming>, file: &File) -> Response {
    let mut codings = text_of(request, header::ACCEPT_ENCODING).split(',');
    let deflates = codings.any(|it| it.trim() == "deflate");
    let body = if deflates { &file.deflated } else { &file.body };
    let mut response = response(StatusCode::OK, file.kind, body.clone());
    let coding = deflates.then_some((header::CONTENT_ENCODING, "deflate"));
    let headers = coding.into_iter().chain([(header::VARY, "accept-encoding")]);
    response.headers_mut().extend(headers.map(|(name, it)| (name, HeaderValue::from_static(it))));
    response
}

fn wrong_token() -> Refusal {
    (StatusCode::UNAUTHORIZED, "the bearer token is missing or wrong; it is what follows the # in the link from --web-link".into())
}
