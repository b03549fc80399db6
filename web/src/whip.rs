//! Publishes to a media server by WHIP (RFC 9725), and again whenever the session ends.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::time::{Duration, Instant};

use hyper::header::HeaderValue;
use hyper::{Method, StatusCode};
use nowcam_common::limits::MAX_TEXT_FILE_BYTES;
use nowcam_common::secure::KeyName;
use nowcam_common::text::{self, excerpt, public_part};
use nowcam_host::{Mailbox, Queue};
use nowcam_net::{Via, addresses_of};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::Error;
use crate::client::{Response, Token, Url, request};
use crate::negotiation::{Offer, OfferedTracks};
use crate::request::Request;
use crate::site::Offering;

/// The wait before another try doubles between these. A session that lasted the longer one resets it.
const BACK_OFF: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(15));
const MAX_RETRY_AFTER: Duration = Duration::from_secs(300);
const DELETING_TIME: Duration = Duration::from_secs(2);

pub struct WhipClient {
    url: Url,
    /// The part of the URL that may be printed.
    name: String,
    token: Option<Token>,
    /// The interfaces in the order in which they are tried. With `None`, the system chooses.
    interfaces: Vec<Option<String>>,
    /// How many of those are passed over, as the media did not get through them.
    skipped: usize,
    robot: Option<KeyName>,
    offered: OfferedTracks,
    requests: Queue<Request>,
    /// The session's URL and its interface, until it is deleted.
    session: Option<(Url, Option<String>)>,
    retry_after: Duration,
}

/// Fails as [`crate::Gateway::publish`] would with these.
pub fn check_whip(url: &str, token_file: Option<&Path>) -> Result<(), Error> {
    Url::parse(url).map_err(Error::Url)?;
    token_file.map(read_token).transpose().map(drop)
}

impl WhipClient {
    pub fn new(
        url: &str,
        token_file: Option<&Path>,
        vias: &[Via],
        Offering { tracks: offered, robot, .. }: Offering,
        requests: Queue<Request>,
    ) -> Result<Self, Error> {
        let (name, url) = (public_part(url), Url::parse(url).map_err(Error::Url)?);
        let token = token_file.map(read_token).transpose()?;
        if token.is_some() && !url.is_https() {
            warn!(
                "the WHIP token crosses the network unencrypted; use an https:// URL if the server has one"
            );
        }
        let mut vias = vias.to_vec();
        vias.sort_by_key(|via| via.backup);
        let interfaces: Vec<_> = vias.into_iter().map(|via| Some(via.interface)).collect();
        Ok(Self {
            token: token.map(|header| Token { header, endpoint: url.clone() }),
            url,
            name,
            interfaces: if interfaces.is_empty() { vec![None] } else { interfaces },
            skipped: 0,
            robot,
            offered,
            requests,
            session: None,
            retry_after: Duration::ZERO,
        })
    }

    /// Runs until `stop` is closed.
    pub async fn run(mut self, stop: Mailbox<()>) {
        tokio::select! {
            () = self.keep_publishing() => {}
            _ = stop.next() => {}
        }
        self.delete_session().await;
    }

    async fn keep_publishing(&mut self) {
        let mut wait = BACK_OFF.0;
        loop {
            let began = Instant::now();
            let (Ok(cause) | Err(cause)) = self.publish().await.map(String::from);
            warn!("cannot publish to {}: {cause}; trying again", self.name);
            if began.elapsed() >= BACK_OFF.1 {
                wait = BACK_OFF.0;
            }
            self.delete_session().await;
            // The random part keeps many senders from coming back all at once.
            sleep(
                wait.mul_f64(rand::random_range(0.75..1.25))
                    .max(std::mem::take(&mut self.retry_after)),
            )
            .await;
            wait = (wait * 2).min(BACK_OFF.1);
        }
    }

    /// Runs one session, and returns why it ended or did not begin.
    async fn publish(&mut self) -> Result<&'static str, String> {
        let any = [SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0)), (Ipv4Addr::UNSPECIFIED, 0).into()];
        let port = UdpSocket::bind(&any[..]).and_then(|it| Ok((it.local_addr()?.port(), it)));
        let (number, port) = port.map_err(|error| format!("cannot open a UDP port: {error}"))?;
        let (index, offer, reply) = self.post_offer(number).await?;
        let interface = self.interfaces[index].clone();
        if !reply.status.is_success() {
            self.retry_after = reply.retry_after.unwrap_or_default().min(MAX_RETRY_AFTER);
            let cure = match reply.status {
                StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                    "check --whip-token-file".into()
                }
                StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED => {
                    "check the URL's path".into()
                }
                _ => format!("it says \"{}\"", excerpt(reply.body.trim())),
            };
            return Err(format!("it answers {}; {cure}", reply.status));
        }
        self.session = reply.location.map(|url| (url, interface.clone()));
        let (ended, has_ended) = oneshot::channel();
        self.requests.push(Request::Publish {
            peer: offer.accept(&reply.body, self.offered)?.into(),
            robot: self.robot.clone(),
            port,
            interface,
            ended,
        });
        if has_ended.await == Ok(true) {
            self.skipped = 0;
            return Ok("the session has ended");
        }
        self.skipped = (index + 1) % self.interfaces.len();
        Ok(
            "its media port does not answer; check that UDP reaches the addresses that the server names",
        )
    }

    /// Sends an offer through the first interface that reaches the server, and returns its index too.
    async fn post_offer(&mut self, port: u16) -> Result<(usize, Offer, Response), String> {
        let mut causes = Vec::new();
        for index in std::mem::take(&mut self.skipped)..self.interfaces.len() {
            let interface = self.interfaces[index].as_deref();
            let offer = Offer::new(candidates(interface, port), self.offered)
                .ok_or("there is nothing to send")?;
            match request(Method::POST, &self.url, self.token.as_ref(), interface, &offer.sdp).await
            {
                Ok(reply) => return Ok((index, offer, reply)),
                Err(cause) => causes.push(
                    interface.map(|name| format!("through {name}, ")).unwrap_or_default() + &cause,
                ),
            }
        }
        Err(causes.join("; "))
    }

    async fn delete_session(&mut self) {
        if let Some((url, interface)) = &self.session {
            let deleted =
                request(Method::DELETE, url, self.token.as_ref(), interface.as_deref(), "");
            drop(timeout(DELETING_TIME, deleted).await);
        }
        self.session = None;
    }
}

/// One candidate for each IP version is enough, since all checks leave from one socket, and the server
/// learns our address behind a NAT from those.
fn candidates(interface: Option<&str>, port: u16) -> Vec<SocketAddr> {
    let loopback = vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
    let all = [addresses_of(interface), loopback].concat();
    let first = |v6| all.iter().find(|ip| ip.is_ipv6() == v6).map(|ip| (*ip, port).into());
    [false, true].into_iter().filter_map(first).collect()
}

fn read_token(path: &Path) -> Result<HeaderValue, Error> {
    let failed = |cause: String| Error::TokenFile(path.into(), cause);
    let text = text::read(path, MAX_TEXT_FILE_BYTES).map_err(|error| failed(error.to_string()))?;
    let token = text.trim().trim_start_matches("Bearer ");
    let is_token = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    let value = HeaderValue::try_from(format!("Bearer {token}")).ok().filter(|_| is_token);
    value.ok_or_else(|| failed("it must hold the token on one line, and nothing else".into()))
}
