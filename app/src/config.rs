//! The settings that both ends have.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nowcam_common::relay::wire::DATA_HEADER_BYTES;
use nowcam_common::transport::DEFAULT_MTU;
use nowcam_host::STANDARD_OUTPUT;
use nowcam_media::record::{self, Destination, RecordCodec};
use nowcam_net::key_file;
use nowcam_net::{
    DEFAULT_PORT, HostPort, LinkMode, LinkSettings, ListenAddress, Via, read_relay_token,
};

use crate::failure::{Cause, Failure};

/// The most interfaces, addresses of the peer, and relays.
const MAX_VIAS: usize = 8;
const MAX_ADDRESSES: usize = 8;
const MAX_RELAYS: usize = 4;

/// How this end meets the other. Either end may dial, and either may start first.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Connect {
    /// Dials `HOST` or `HOST:PORT`. The port is 5004 unless given.
    Dial(String),
    /// Waits to be dialled at this address.
    Listen(SocketAddr),
    /// Dials the end that waits at one of [`LinkConfig::relays`].
    ThroughRelay,
}

/// The connection's settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LinkConfig {
    /// By default this end listens on port 5004.
    pub connect: Connect,
    /// The keys that both ends share. The default is `$XDG_CONFIG_HOME/nowcam/key`. A sender creates
    /// the file if it is missing.
    pub key_file: Option<PathBuf>,
    /// The largest datagram that this end sends, from 300 to 9000 bytes. The default is 1200.
    pub mtu: u16,
    /// More addresses of the peer that is dialled, as `HOST` or `HOST:PORT`. Each is one more path.
    pub more_addresses: Vec<String>,
    /// The interfaces to use at once. With none, which is the default, the system chooses one.
    pub via: Vec<Via>,
    /// The relays at which to meet the other end, as `HOST` or `HOST:PORT`. One end listens there, and the
    /// other dials, as [`connect`](Self::connect) says.
    pub relays: Vec<String>,
    /// A file that holds the token of relays that are closed to strangers.
    pub relay_token_file: Option<PathBuf>,
    /// Marks what this end sends as interactive video (DSCP AF41), on each path that lets such packets
    /// through. It is on by default.
    pub dscp: bool,
}

/// The files that an end writes. By default there are none.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Files {
    /// A recording of the stream.
    pub record: Option<Recording>,
    /// The stats, as one JSON object a second. `-` is standard output.
    pub stats: Option<PathBuf>,
    /// One HTML page about the run, which holds no key, token or address.
    pub report: Option<PathBuf>,
    /// The RTP and RTCP of both directions, unencrypted, for Wireshark.
    pub dump_pcap: Option<PathBuf>,
}

/// Where and how to record.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Recording {
    /// It must end in `.mp4`, `.mkv` or `.mcap`.
    pub path: PathBuf,
    /// By default the recording has the stream's own codecs.
    pub codec: RecordCodec,
    /// Cuts the recording into numbered files of this length, which is at least 0.5 s.
    pub segment: Option<Duration>,
    /// Lets the recording replace a file that exists.
    pub overwrite: bool,
}

impl Connect {
    /// Dials `HOST` or `HOST:PORT`.
    pub fn dial(host: impl Into<String>) -> Self {
        Self::Dial(host.into())
    }

    /// Listens on this port of every IPv4 and IPv6 address.
    pub fn listen(port: u16) -> Self {
        Self::Listen(ListenAddress::any(port).0)
    }
}

impl Default for LinkConfig {
    fn default() -> Self {
        Self {
            connect: Connect::listen(DEFAULT_PORT),
            key_file: None,
            mtu: DEFAULT_MTU,
            more_addresses: Vec::new(),
            via: Vec::new(),
            relays: Vec::new(),
            relay_token_file: None,
            dscp: true,
        }
    }
}

#[doc(hidden)]
impl LinkConfig {
    pub fn check(&self, is_plain_rtp: bool) -> Result<(), Failure> {
        require((300..=9000).contains(&self.mtu), "--mtu must be from 300 to 9000")?;
        require(
            !is_plain_rtp || self.via.is_empty() && self.relays.is_empty(),
            "plain RTP has one path; leave out --via and --relay",
        )?;
        require(
            self.via.len() <= MAX_VIAS,
            format!("--via may be given at most {MAX_VIAS} times"),
        )?;
        require(
            self.relays.len() <= MAX_RELAYS,
            format!("--relay may be given at most {MAX_RELAYS} times"),
        )?;
        require(
            self.more_addresses.len() < MAX_ADDRESSES,
            format!("give at most {MAX_ADDRESSES} addresses of the peer"),
        )?;
        require(
            self.more_addresses.is_empty() || matches!(self.connect, Connect::Dial(_)),
            "more addresses are only for an end that dials",
        )?;
        require(
            self.connect != Connect::ThroughRelay || !self.relays.is_empty(),
            "name the relay to dial through, with --relay",
        )?;
        for (index, Via { interface, .. }) in self.via.iter().enumerate() {
            let is_name = (1..16).contains(&interface.len())
                && !interface.contains([':', '/', ' ', '\0'])
                && interface.parse::<IpAddr>().is_err();
            require(
                is_name,
                format!(
                    "--via takes an interface's name, such as wlan0 or wwan0:backup, and not {interface:?}"
                ),
            )?;
            require(
                self.via[..index].iter().all(|it| it.interface != *interface),
                format!("--via names {interface} twice"),
            )?;
        }
        require(
            self.via.is_empty() || self.via.iter().any(|it| !it.backup),
            "a backup needs an interface to stand in for; name that with --via too",
        )?;
        parse_hosts(&self.relays).and(self.mode(1)).map(drop)
    }

    /// A listener takes up to `capacity` peers.
    pub fn settings(&self, capacity: usize) -> Result<LinkSettings, Failure> {
        let relay_token = self.relay_token_file.as_deref().map(read_relay_token).transpose()?;
        Ok(LinkSettings {
            mode: self.mode(capacity)?,
            vias: self.via.clone(),
            relays: parse_hosts(&self.relays)?,
            relay_token,
            marks: self.dscp,
        })
    }

    /// The largest sealed packet, which leaves room for a relay's header.
    pub fn packet_bytes(&self) -> u16 {
        self.mtu - if self.relays.is_empty() { 0 } else { DATA_HEADER_BYTES as u16 }
    }

    pub fn key_path(&self) -> Result<PathBuf, Failure> {
        Ok(self.key_file.clone().map_or_else(key_file::default_path, Ok)?)
    }

    fn mode(&self, capacity: usize) -> Result<LinkMode, Failure> {
        Ok(match &self.connect {
            Connect::Dial(host) => {
                LinkMode::Dial(parse_hosts([host].into_iter().chain(&self.more_addresses))?)
            }
            Connect::ThroughRelay => LinkMode::Dial(Vec::new()),
            Connect::Listen(address) => {
                LinkMode::Listen { address: ListenAddress(*address), capacity }
            }
        })
    }
}

impl Recording {
    /// A recording in one file, which must not exist yet.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), codec: RecordCodec::Same, segment: None, overwrite: false }
    }

    /// Claims the first file, and starts the recorder's threads.
    #[doc(hidden)]
    pub fn start(&self) -> Result<record::Recorder, Failure> {
        let Self { path, codec, segment, overwrite } = self.clone();
        let segment = segment.map(Into::into);
        Ok(record::Recorder::start(Destination { path, segment, overwrite, codec })?)
    }

    fn check(&self) -> Result<(), Failure> {
        let (known, path) = (record::has_known_extension(&self.path), self.path.display());
        require(
            known,
            format!("cannot record to {path}: the name must end in .mp4, .mkv or .mcap"),
        )?;
        let long_enough = self.segment.is_none_or(|length| length >= Duration::from_millis(500));
        require(long_enough, "--segment must be at least 0.5 s")
    }
}

/// Fails with [`Cause::InvalidConfig`] unless a condition holds.
pub fn require(holds: bool, mistake: impl Display) -> Result<(), Failure> {
    if holds { Ok(()) } else { Err(Failure::new(Cause::InvalidConfig, mistake)) }
}

/// The address listened on, or else the first that other hosts may reach.
pub fn own_name(listening: SocketAddr) -> String {
    let ip = Some(listening.ip()).filter(|ip| !ip.is_unspecified());
    ip.or_else(|| nowcam_net::own_addresses().first().copied())
        .map_or("localhost".into(), |ip| ip.to_string())
}

pub fn parse_host(text: &str) -> Result<HostPort, Failure> {
    text.parse().map_err(|error| {
        Failure::new(Cause::InvalidConfig, format!("bad address {text:?}: {error}"))
    })
}

fn parse_hosts<'a>(all: impl IntoIterator<Item = &'a String>) -> Result<Vec<HostPort>, Failure> {
    all.into_iter().map(|text| parse_host(text)).collect()
}

/// Checks the recording's settings, and that no output would replace another, an input or the keys.
pub fn check_files(
    link: &LinkConfig,
    files: &Files,
    outputs: &[Option<&Path>],
    inputs: &[Option<&Path>],
) -> Result<(), Failure> {
    files.record.as_ref().map(Recording::check).transpose()?;
    let key = link.key_path().ok();
    let mut taken: Vec<_> = inputs
        .iter()
        .copied()
        .chain([key.as_deref(), link.relay_token_file.as_deref()])
        .flatten()
        .map(resolved)
        .collect();
    let record = files.record.as_ref().map(|recording| recording.path.as_path());
    let ours =
        [record, files.stats.as_deref(), files.report.as_deref(), files.dump_pcap.as_deref()];
    let all = ours.iter().chain(outputs).flatten().filter(|it| **it != Path::new("/dev/null"));
    require(
        all.clone().filter(|path| is_standard_output(path)).count() <= 1,
        "standard output is named twice, and the two would be mixed; give one of the flags a file",
    )?;
    for path in all {
        let mistake = "is named twice, and would be overwritten; give each flag its own file";
        require(!taken.contains(&resolved(path)), format!("{} {mistake}", path.display()))?;
        taken.push(resolved(path));
    }
    Ok(())
}

/// It has other names than `-`, such as `/dev/stdout` and the file that it is redirected to.
fn is_standard_output(path: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
    path == Path::new(STANDARD_OUTPUT)
        || identity(path).is_some_and(|it| Some(it) == identity(Path::new("/dev/stdout")))
}

/// One spelling for each file, whether or not it exists yet. Streams keep their own.
fn resolved(path: &Path) -> PathBuf {
    let in_its_folder = || {
        let folder = std::path::absolute(path).ok()?.parent()?.canonicalize().ok()?;
        Some(folder.join(path.file_name()?))
    };
    let found = path.canonicalize().ok().filter(|found| found.is_file());
    found.or_else(in_its_folder).unwrap_or_else(|| path.into())
}
