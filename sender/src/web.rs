//! Starts the browser viewer and WHIP, and tells the user the page's link.

use nowcam_app::{Cause, Connect, Failure, own_name, show_on_terminal};
use nowcam_common::secure::Key;
use nowcam_common::secure::token::{Access, token};
use nowcam_common::text::excerpt;
use nowcam_host::Mailbox;
use nowcam_net::HostPort;
use nowcam_net::key_file;
use nowcam_web::{Error, OfferedTracks, Offering, qr_code, tls};
use tracing::{info, warn};

pub use nowcam_web::Gateway;

use crate::config::Config;
use crate::setup::ensure_key_file;
use crate::web_config::Web;

pub fn open(config: &Config, keys: Mailbox<Vec<Key>>, has_sound: bool) -> Result<Gateway, Failure> {
    let tracks = OfferedTracks { video: config.has_video(), sound: has_sound };
    let cameras = config.camera_settings()?.into_iter().map(|it| it.name).collect();
    let (mut gateway, offering) = (Gateway::default(), Offering { tracks, cameras, robot: None });
    if let Some(web) = &config.web {
        let tls = web.tls.as_ref().map(|(chain, key)| tls::from_files(chain, key));
        let tls = tls.transpose().map_err(failure)?;
        gateway.serve(web.listen, tls, keys.clone(), offering.clone()).map_err(failure)?;
        keys.peek().unwrap_or_default().first().into_iter().for_each(|key| web.announce(key));
        config.browser_obstacles(web).for_each(|obstacle| warn!("{obstacle}"));
    }
    if let Some(whip) = &config.whip {
        gateway
            .publish(&whip.url, whip.token_file.as_deref(), &config.link.via, offering)
            .map_err(failure)?;
    }
    Ok(gateway)
}

impl Config {
    /// The link that opens the browser viewer with the key of this name, or with the first key. It is
    /// a secret. Over HTTPS and on loopback it has the key's rights, and otherwise it only watches.
    pub fn web_link(&self, key_name: Option<&str>) -> Result<String, Failure> {
        self.web_link_and_advice(key_name).map(|(link, _)| link)
    }

    /// The advice is lines of text, which may hold a second link.
    pub(crate) fn web_link_and_advice(
        &self,
        key_name: Option<&str>,
    ) -> Result<(String, String), Failure> {
        let mistake = |text: String| Failure::new(Cause::InvalidConfig, text);
        let web = self.web.as_ref().ok_or_else(|| mistake("a link needs --web".into()))?;
        let path = ensure_key_file(self)?;
        let keys = key_file::load(&path)?;
        let key = keys.iter().find(|key| key_name.is_none_or(|name| *key.name == *name));
        let key = key.ok_or_else(|| {
            let names: Vec<_> = keys.iter().map(|key| &*key.name).collect();
            let (name, path) = (excerpt(key_name.unwrap_or_default()), path.display());
            mistake(format!(
                "{path} has no key named \"{name}\"; choose one of {}, or add it with --new-key",
                names.join(", ")
            ))
        })?;
        let advice: Vec<_> =
            web.advice(key).into_iter().chain(self.browser_obstacles(web)).collect();
        Ok((web.link(own_name(web.listen), key), advice.join("\n")))
    }

    /// What the other settings do to keep the link from working, each with its cure.
    fn browser_obstacles(&self, web: &Web) -> impl Iterator<Item = String> {
        let relayed = (!self.link.relays.is_empty()).then(|| {
            format!(
                "browsers cannot use the relay, so the link works only where {} can be reached directly. From \
                 elsewhere, forward TCP and UDP port {} and put the router's address in the link, or publish with --whip",
                own_name(web.listen),
                web.listen.port()
            )
        });
        let dials = !matches!(self.link.connect, Connect::Listen(_));
        let full = (dials && self.max_viewers == 1).then(|| {
            "the only viewer's place is kept for the receiver that this sender dials; raise --max-viewers to let a browser in".into()
        });
        relayed.into_iter().chain(full)
    }
}

impl Web {
    fn address(&self, host: String) -> String {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        format!("{scheme}://{}/", HostPort { host, port: self.listen.port() })
    }

    fn link(&self, host: String, key: &Key) -> String {
        let is_loopback = host == "localhost" || self.listen.ip().is_loopback();
        let controls = (self.tls.is_some() || is_loopback) && (key.rights.drive || key.rights.talk);
        format!(
            "{}#{}",
            self.address(host),
            token(key, if controls { Access::Control } else { Access::Watch })
        )
    }

    /// What the link may do beside watching, or which link may.
    fn advice(&self, key: &Key) -> Option<String> {
        let [link, local] =
            [own_name(self.listen), "localhost".into()].map(|it| self.link(it, key));
        if token_of(&link) != token(key, Access::Watch) {
            Some("The link has the key's rights to drive or talk. Without the last dot and what follows, it only watches.".into())
        } else if token_of(&local) == token_of(&link) {
            None
        } else if self.listen.ip().is_unspecified() {
            Some(format!(
                "Driving and talking from other hosts need --web-cert. On this host, use:\n  {local}"
            ))
        } else {
            Some("The link only watches. Driving and talking need --web-cert.".into())
        }
    }

    fn announce(&self, key: &Key) {
        let host = own_name(self.listen);
        let link = self.link(host.clone(), key);
        let text = format!(
            "{}\nOpen this link in a browser. Whoever has it can watch:\n  {link}\n{}",
            qr_code(&link),
            self.advice(key).map(|it| it + "\n").unwrap_or_default()
        );
        if !show_on_terminal(&text) {
            info!(
                "serving the browser viewer at {}. For its link, run this command with --web-link",
                self.address(host)
            );
        }
    }
}

fn token_of(link: &str) -> &str {
    link.rsplit('#').next().unwrap_or_default()
}

fn failure(error: Error) -> Failure {
    match error {
        Error::Net(error) => error.into(),
        Error::PortInUse(_) => Failure::new(Cause::PortInUse, error),
        Error::Listen(..) | Error::PortForbidden(_) => Failure::new(Cause::Network, error),
        Error::Certificate(..) | Error::TokenFile(..) => Failure::new(Cause::KeyFile, error),
        Error::Url(_) => Failure::new(Cause::InvalidConfig, error),
    }
}
