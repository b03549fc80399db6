//! Opens the hub's ports, and starts the thread that follows its files.

use std::path::Path;
use std::time::Duration;

use nowcam_app::{Cause, Failure, require};
use nowcam_common::secure::{Key, Role};
use nowcam_common::units::Span;
use nowcam_host::{Mailbox, spawn};
use nowcam_media::record::mcap;
use nowcam_net::{LinkMode, LinkSettings, SealedLink};
use nowcam_web::{Error, Gateway, check_whip, tls};
use tracing::{info, warn};

use crate::acme;
use crate::flags::Flags;
use crate::links::{self, Links};
use crate::site::Board;
use crate::state::{Seen, State, unix_time};

/// A link that has been revoked or has expired ends within this time.
const LINKS_INTERVAL: Duration = Duration::from_millis(200);

/// The network's thread touches no file of the state, since a disk may stall.
#[derive(Clone, Default)]
pub struct Files {
    /// The links, whenever they have changed.
    pub links: Mailbox<Links>,
    /// What is put here is stored.
    pub seen: Mailbox<Seen>,
}

pub fn check(flags: &Flags) -> Result<(), Failure> {
    require(
        flags.segment.is_none_or(|it| it >= Span::ms(500)),
        "--segment must be at least 0.5 s",
    )?;
    for url in flags.whip_urls(None) {
        check_whip(&url, flags.whip_token_file.as_deref()).map_err(failure)?;
    }
    let is_shared = |text: &&String| {
        text.split('=').next().is_some_and(|it| it.contains("://")) && !text.contains("{robot}")
    };
    if flags.whip.iter().any(|it| is_shared(&it)) {
        warn!(
            "--whip publishes every robot to one URL; with several robots, put {{robot}} into it, or write ROBOT=URL"
        );
    }
    let Some(target) = &flags.record else { return Ok(()) };
    let parent = target.parent().filter(|_| mcap::is_named(target));
    let folder = &parent.map_or(target.clone(), |it| Path::new(".").join(it));
    std::fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder)).map(drop).map_err(
        |error| {
            Failure::new(
                Cause::Output,
                format!(
                    "cannot record to {}: {error}; give --record a writable folder",
                    folder.display()
                ),
            )
        },
    )
}

pub fn open_link(flags: &Flags) -> Result<SealedLink, Failure> {
    let mode = LinkMode::Listen { address: flags.listen, capacity: flags.max_robots.into() };
    let settings =
        LinkSettings { mode, vias: Vec::new(), relays: Vec::new(), relay_token: None, marks: true };
    let link = SealedLink::open(Role::Hub, settings.clone(), flags.key_path()?)?;
    info!("listening for robots {settings}");
    if link.keys.peek().is_none_or(|it| it.is_empty()) {
        info!("there is no robot yet; add one with --new-key NAME, while the hub runs");
    }
    Ok(link)
}

pub fn open_gateway(
    flags: &Flags,
    state: &State,
    keys: Mailbox<Vec<Key>>,
    board: &Board,
) -> Result<Gateway, Failure> {
    let files = flags.web_cert.as_ref().zip(flags.web_key.as_ref());
    let from_files =
        files.map(|(chain, key)| tls::from_files(chain, key)).transpose().map_err(failure)?;
    let by_acme =
        flags.domain.as_ref().map(|it| acme::start(it, &flags.acme_directory, state.path("acme")));
    let mut gateway = Gateway::default();
    gateway
        .serve(flags.web_address(), from_files.or(by_acme), keys, board.clone())
        .map_err(failure)?;
    if let Some((address, board)) = flags.metrics.zip(Some(board.clone())) {
        gateway.serve_texts(address, move |path| board.metrics(path)).map_err(|error| {
            Failure::new(Cause::Network, error.to_string().replace("--web", "--metrics"))
        })?;
    }
    state.set_url(&flags.url())?;
    info!("serving browsers at {}. Make a link with --web-link", flags.url());
    Ok(gateway)
}

impl Files {
    /// `first` is the links as they are now.
    pub fn follow(state: State, first: Links) -> Self {
        let files = Self::default();
        let Self { links: changed, seen } = files.clone();
        spawn("state", move || {
            let (mut in_use, mut revision) = (first, None);
            loop {
                let (present, mut all) = (Some(links::revision(&state)), in_use.to_vec());
                if present != revision {
                    revision = present;
                    all = links::load(&state)
                        .inspect_err(|it| warn!("keeping the old links: {it}"))
                        .unwrap_or(all);
                }
                all.retain(|it| it.works_at(unix_time()));
                if *all != *in_use {
                    in_use = all.into();
                    changed.put(in_use.clone());
                }
                if let Some(seen) = seen.take_within(LINKS_INTERVAL.into()) {
                    state.set_seen(&seen).unwrap_or_else(|error| warn!("{error}"));
                }
            }
        });
        files
    }
}

fn failure(error: Error) -> Failure {
    let cause = match error {
        Error::Net(error) => return error.into(),
        Error::Url(_) => Cause::InvalidConfig,
        _ => Cause::Network,
    };
    Failure::new(cause, error)
}
