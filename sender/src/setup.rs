//! Opens the link, and tells the user how the other end gets to it.

use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use nowcam_app::cameras::aside;
use nowcam_app::{Cause, Connect, Failure, OwnIdentity, announce, own_name, parse_host};
use nowcam_common::codec::{AudioFormat, EncoderSettings};
use nowcam_common::payload::{self, VideoPayload};
use nowcam_common::secure::{Rights, Role};
use nowcam_common::transport::{MediaKind, Ports};
use nowcam_common::units::{Span, Time};
use nowcam_common::{rtp, sdp};
use nowcam_host::{Clock, create_output};
use nowcam_media::encode::{self, ChosenElement, TRIAL_FORMAT};
use nowcam_media::{Picture, VideoEncoder};
use nowcam_net::key_file;
use nowcam_net::{self as net, DEFAULT_PORT, HostPort, Link, LinkMode, PlainLink, SealedLink};
use tracing::{info, warn};

use crate::config::Config;

/// The GStreamer element to encode with, or `None` for software.
pub async fn find_element(config: &Config) -> Option<ChosenElement> {
    let encoder = config.encoder.clone();
    let settings = config.encoder_settings(TRIAL_FORMAT);
    aside(move || encode::find_element(&encoder, settings)).await
}

/// Returns the link, and where plain RTP goes.
pub async fn open_link(config: &Config) -> Result<(Link, Option<SocketAddr>), Failure> {
    Ok(match &config.rtp {
        Some(rtp) => {
            let to = wait_for_address(&parse_host(&rtp.to)?).await?;
            warn!(
                "sending unencrypted RTP to {to}: anyone on the way can watch, listen and interfere"
            );
            (Link::from(PlainLink::sender(to, rtp.rtcp_port.unwrap_or(0))?), Some(to))
        }
        None => (open_sealed(config)?.into(), None),
    })
}

/// A sender that listens is known by its port. One that dials has none, and is known by where its
/// commands go.
pub fn identify(config: &Config) -> OwnIdentity {
    let station = match &config.link.connect {
        Connect::Listen(address) => address.port().to_string(),
        _ => {
            let ports = config.data.ports.iter().map(|(_, address)| address.to_string());
            let mut all: Vec<_> =
                ports.chain(config.data.targets.iter().map(|(_, to)| to.clone())).collect();
            all.sort();
            all.join(" ")
        }
    };
    OwnIdentity::of_sender(
        config.name.as_deref(),
        &config.link.key_path().unwrap_or_default(),
        &station,
    )
}

/// Adds a key, and shows a command that copies it, so that the key itself is never shown.
pub fn add_key(path: &Path, name: &str, rights: Rights) -> Result<(), Failure> {
    let line = key_file::add(path, name, rights)?;
    let quoted = path.display().to_string().replace('\'', r"'\''");
    announce(&format!(
        "Added the key \"{name}\" to {}. To hand it over to the other host:\n  \
         sed -n {line}p '{quoted}' | ssh HOST 'umask 077; mkdir -p .config/nowcam; cat >> .config/nowcam/key'",
        path.display()
    ));
    Ok(())
}

pub fn write_sdp(
    path: &Path,
    to: SocketAddr,
    video: Option<EncoderSettings>,
    audio: Option<AudioFormat>,
) -> Result<(), Failure> {
    let mut session = audio.map(|it| sdp::SessionDescription::of_sound(to, it)).unwrap_or_default();
    if let Some(settings) = video {
        let (format, mut encoder) = (settings.format, VideoEncoder::new(settings)?);
        let frame = encoder.encode(&Picture::black(format.size).into(), Time::ZERO, 8.0, true)?;
        session.video = Some(sdp::VideoStream {
            ports: Ports::above(to, MediaKind::Video),
            payload_type: rtp::VIDEO_PAYLOAD_TYPE,
            payload: VideoPayload::Standard(format.codec),
            headers: payload::headers(format.codec, &frame.data),
            fps: Some(format.fps),
            tagged: true,
        });
    }
    create_output(path).and_then(|mut file| write!(file, "{session}")).map_err(|error| {
        let cure = "check that the folder exists and is writable";
        Failure::new(Cause::Output, format!("cannot write {}: {error}; {cure}", path.display()))
    })?;
    info!("wrote {}; play it with: ffplay -protocol_whitelist file,udp,rtp {0}", path.display());
    Ok(())
}

/// The key file's path. The file is created, with one key, if it is missing.
pub fn ensure_key_file(config: &Config) -> Result<PathBuf, Failure> {
    let path = config.link.key_path()?;
    // A named file in a folder that does not exist is more likely a slip than a wish.
    let folder_exists =
        path.parent().is_none_or(|folder| folder.as_os_str().is_empty() || folder.exists());
    if !path.try_exists().unwrap_or(true) && (folder_exists || config.link.key_file.is_none()) {
        add_key(&path, "first", Rights { drive: true, talk: true, ..Rights::default() })?;
    }
    Ok(path)
}

fn open_sealed(config: &Config) -> Result<SealedLink, Failure> {
    let (path, role) = (ensure_key_file(config)?, Role::Sender(config.suite()));
    let settings = config.link.settings(config.max_viewers.into())?;
    let mut link = SealedLink::open(role, settings.clone(), path.clone())?;
    link.endpoint.set_max_viewers(role, config.max_viewers.into());
    let LinkMode::Listen { address, .. } = settings.mode else {
        info!("{settings}");
        return Ok(link);
    };
    let short =
        |name: HostPort| if name.port == DEFAULT_PORT { name.host } else { name.to_string() };
    let target = match settings.relays.first() {
        Some(relay) => format!("--relay {}", short(relay.clone())),
        None => short(HostPort { host: own_name(address.0), port: address.0.port() }),
    };
    info!(
        "listening {settings}. With a key from {}, watch by: nowcam-receiver {target}",
        path.display()
    );
    Ok(link)
}

async fn wait_for_address(target: &HostPort) -> Result<SocketAddr, net::Error> {
    loop {
        if let Some(address) = target.resolve_first()? {
            return Ok(address);
        }
        warn!(
            "unknown host {} so far; still trying. Check the spelling and the network",
            target.host
        );
        (Time::now() + Span::secs(1)).wait().await;
    }
}
