//! What both command lines share: their common flags, and the frame of `main`.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::str::FromStr;
use std::time::Duration;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::error::ErrorKind;
use clap::{Args, Parser};
use nowcam_common::cameras::CameraName;
use nowcam_common::data::Mode;
use nowcam_common::named::Named;
use nowcam_common::secure::Rights;
use nowcam_common::transport::DEFAULT_MTU;
use nowcam_common::units::Span;
use nowcam_media::record::RecordCodec;
use nowcam_net::{HostPort, ListenAddress, Via};

use crate::config::{Connect, Files, LinkConfig, Recording};
use crate::console;
use crate::data_config::DataConfig;
use crate::failure::{Cause, Failure};
use crate::help::{Group, grouped};
use crate::stop::{self, Stop};

#[derive(Args, Clone, Debug)]
pub struct Flags {
    /// Dial the other end. The port is 5004 unless given. Several addresses of it are used at once
    #[arg(value_name = "HOST[:PORT]")]
    pub target: Vec<HostPort>,

    /// Wait for the other end to dial
    #[arg(long, value_name = "[ADDR:]PORT", conflicts_with = "target")]
    pub listen: Option<ListenAddress>,

    /// Use this interface, at the same time as the others that are named. A backup is used only when they fail; repeats
    #[arg(long, value_name = "INTERFACE[:backup]")]
    pub via: Vec<String>,

    /// Meet the other end at this nowcam-relay, when neither can reach the other; repeats
    #[arg(long, value_name = "HOST[:PORT]")]
    pub relay: Vec<HostPort>,

    /// A file that holds the relay's token, if it has one
    #[arg(long, value_name = "FILE", requires = "relay")]
    pub relay_token_file: Option<PathBuf>,

    /// The keys that both ends share [default: $XDG_CONFIG_HOME/nowcam/key]
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,

    /// Record to an .mp4 or .mkv file, or with the messages and figures too to an .mcap file
    #[arg(long, value_name = "FILE")]
    pub record: Option<PathBuf>,

    /// The recording's codecs
    #[arg(
        long,
        value_name = "CODEC",
        default_value = "same",
        ignore_case = true,
        value_parser = choice::<RecordCodec>(),
        requires = "record"
    )]
    pub record_codec: RecordCodec,

    /// Cut the recording into numbered files of this length, such as 600 or 10m
    #[arg(long, value_name = "DURATION", requires = "record")]
    pub segment: Option<Span>,

    /// Let a recording or a snapshot replace a file that exists
    #[arg(long)]
    pub overwrite: bool,

    /// Write one JSON object of figures a second; - is standard output
    #[arg(long, value_name = "FILE")]
    pub stats: Option<PathBuf>,

    /// Write one HTML page about the run: the delay by stage, the rate, each path and the outages. It holds no secret
    #[arg(long, value_name = "FILE.html")]
    pub report: Option<PathBuf>,

    /// Write the RTP and RTCP of both directions, unencrypted, for Wireshark
    #[arg(long, value_name = "FILE")]
    pub dump_pcap: Option<PathBuf>,

    /// Stop cleanly after this long
    #[arg(long, value_name = "SECONDS")]
    pub duration: Option<Span>,

    /// The largest datagram that this end sends
    #[arg(long, value_name = "BYTES", default_value_t = DEFAULT_MTU)]
    pub mtu: u16,

    /// Mark packets as interactive video, so that Wi-Fi and routers put them ahead of a download
    #[arg(long, value_name = "on|off", default_value = "on", hide_possible_values = true, action = clap::ArgAction::Set, value_parser = clap::builder::BoolishValueParser::new())]
    pub dscp: bool,

    /// Send datagrams that come to this local port on the channel NAME, and give the peer's to every program that has lately sent here; repeats
    #[arg(long, value_name = "NAME=[ADDR:]PORT", value_parser = parse_data_port)]
    pub data_port: Vec<(String, SocketAddr)>,

    /// Give the peer's messages on the channel NAME to this address, and send its replies back; repeats
    #[arg(long, value_name = "NAME=HOST:PORT", value_parser = parse_data_target)]
    pub data_to: Vec<(String, String)>,

    /// Drop a message from this end that the link holds up for longer than this; repeats [default: 250]
    #[arg(long, value_name = "[NAME=]MS", value_parser = parse_expiry)]
    pub data_expiry: Vec<(Option<String>, Duration)>,

    /// Which of this end's messages on the channel NAME are delivered: latest (never after a newer one), all (overtaken ones too, until their expiry) or reliable (every one, in order); repeats [default: latest]
    #[arg(long, value_name = "NAME=MODE", value_parser = parse_mode)]
    pub data_mode: Vec<(String, Mode)>,

    /// Do not remove the speaker's echo from the microphone's sound
    #[arg(long)]
    pub no_echo_cancel: bool,
}

impl Flags {
    /// `otherwise` applies if the flags say neither to dial nor to listen.
    pub fn link(&self, otherwise: Connect) -> LinkConfig {
        let mut targets = self.target.iter().map(ToString::to_string);
        let connect = targets
            .next()
            .map(Connect::Dial)
            .or(self.listen.map(|address| Connect::Listen(address.0)));
        let via = |text: &String| {
            text.strip_suffix(":backup").map_or_else(|| Via::new(text), Via::backup)
        };
        LinkConfig {
            connect: connect.unwrap_or(otherwise),
            key_file: self.key_file.clone(),
            mtu: self.mtu,
            dscp: self.dscp,
            more_addresses: targets.collect(),
            via: self.via.iter().map(via).collect(),
            relays: self.relay.iter().map(ToString::to_string).collect(),
            relay_token_file: self.relay_token_file.clone(),
        }
    }

    pub fn files(&self) -> Files {
        let record = self.record.clone().map(|path| Recording {
            path,
            codec: self.record_codec,
            segment: self.segment.map(Span::duration),
            overwrite: self.overwrite,
        });
        Files {
            record,
            stats: self.stats.clone(),
            report: self.report.clone(),
            dump_pcap: self.dump_pcap.clone(),
        }
    }

    pub fn data(&self) -> DataConfig {
        let (ports, targets) = (self.data_port.clone(), self.data_to.clone());
        let modes = self.data_mode.iter().cloned().collect();
        let mut config = DataConfig { ports, targets, modes, ..DataConfig::default() };
        for (channel, expiry) in self.data_expiry.iter().cloned() {
            match channel {
                Some(channel) => _ = config.expiries.insert(channel, expiry),
                None => config.expiry = expiry,
            }
        }
        config
    }

    pub fn duration(&self) -> Option<Duration> {
        self.duration.map(Span::duration)
    }
}

/// Parses a flag whose value is one of a few names, and lists those in the help.
pub fn choice<T: Named + Send + Sync>() -> impl TypedValueParser<Value = T> {
    let values = T::NAMES.iter().map(|(_, name, help)| {
        let value = PossibleValue::new(name);
        if help.is_empty() { value } else { value.help(help) }
    });
    PossibleValuesParser::new(values).try_map(|text| {
        let found = T::NAMES.iter().find(|(_, name, _)| name.eq_ignore_ascii_case(&text));
        found.map(|(value, ..)| *value).ok_or("there is no such choice")
    })
}

/// Parses `[NAME=]VALUE`, where the name is a camera's.
pub fn for_camera<T: FromStr<Err: Display>>(text: &str) -> Result<(Option<String>, T), String> {
    let (name, value) =
        text.split_once('=').map_or((None, text), |(name, it)| (Some(name.into()), it));
    Ok((name, value.parse().map_err(|error: T::Err| error.to_string())?))
}

/// Splits `[NAME=]FILE`. What comes before the sign counts as a name only if a camera could have it.
pub fn file_for_camera(path: &Path) -> (Option<CameraName>, &Path) {
    let bytes = path.as_os_str().as_bytes();
    let split = bytes.iter().position(|it| *it == b'=').and_then(|sign| {
        let name = std::str::from_utf8(&bytes[..sign]).ok()?.parse().ok()?;
        Some((Some(name), Path::new(OsStr::from_bytes(&bytes[sign + 1..]))))
    });
    split.unwrap_or((None, path))
}

/// Parses `[ADDR:]PORT`, where a port by itself is on the loopback address.
pub fn local_address(text: &str) -> Result<SocketAddr, String> {
    let ListenAddress(address) = text.parse()?;
    let is_port = text.trim_start_matches(':').bytes().all(|byte| byte.is_ascii_digit());
    Ok(if is_port { (Ipv4Addr::LOCALHOST, address.port()).into() } else { address })
}

/// The rights that the values of `--allow` name.
pub fn rights(allow: &[String]) -> Rights {
    let has = |right| allow.iter().any(|it| it.eq_ignore_ascii_case(right));
    Rights { drive: has("drive"), talk: has("talk"), ..Rights::default() }
}

/// Reads a program's flags as a library is given them: without the program's name.
pub fn parse_flags<A: Parser>(
    flags: impl IntoIterator<Item = impl Into<OsString>>,
) -> Result<A, Failure> {
    let name = OsString::from(A::command().get_name());
    A::try_parse_from([name].into_iter().chain(flags.into_iter().map(Into::into)))
        .map_err(|error| Failure::new(Cause::InvalidConfig, error))
}

/// Parses the command line and runs a program until it ends or gets a signal to.
pub fn main<A: Parser>(
    groups: &[Group],
    run: impl AsyncFnOnce(A, Stop) -> Result<(), Failure>,
) -> ExitCode {
    let command = grouped(A::command(), groups);
    if let Some(kind) = std::env::var_os("NOWCAM_GENERATE") {
        return generate(command, &kind.to_string_lossy());
    }
    let args = A::from_arg_matches(&command.get_matches()).unwrap_or_else(|it| it.exit());
    let stop = Stop::default();
    stop.request_on_panic();
    console::install(A::command().get_name());
    stop::on_signals(&stop);
    let outcome = stop.run(run(args, stop.clone()));
    if let Err(failure) = &outcome {
        if failure.cause() == Cause::InvalidConfig {
            console::finish();
            A::command().error(ErrorKind::ValueValidation, failure).exit();
        }
        console::fatal(failure);
    }
    console::finish();
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Writes to standard output, for a flag that prints and exits. A closed pipe is no fault.
pub fn print(text: &str) {
    drop(io::stdout().write_all(text.as_bytes()));
}

/// Writes the manual page or a shell's completions, for packages.
fn generate(mut command: clap::Command, kind: &str) -> ExitCode {
    let mut text = Vec::new();
    let name = command.get_name().to_owned();
    let made = match kind.parse::<clap_complete::Shell>() {
        Ok(shell) => {
            clap_complete::generate(shell, &mut command, name, &mut text);
            Ok(())
        }
        Err(_) => clap_mangen::Man::new(command).render(&mut text),
    };
    made.and_then(|()| io::stdout().write_all(&text))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn parse_data_port(text: &str) -> Result<(String, SocketAddr), String> {
    let (name, address) = text.split_once('=').ok_or("expected NAME=PORT, such as motors=9000")?;
    Ok((name.into(), local_address(address)?))
}

fn parse_data_target(text: &str) -> Result<(String, String), String> {
    let has_port =
        |target: &str| target.rsplit_once(':').is_some_and(|(_, it)| it.parse::<u16>().is_ok());
    let (name, target) = (text.split_once('=').filter(|(_, target)| has_port(target)))
        .ok_or("expected NAME=HOST:PORT, such as motors=127.0.0.1:9000")?;
    Ok((name.into(), target.into()))
}

fn parse_mode(text: &str) -> Result<(String, Mode), String> {
    let (name, mode) =
        text.split_once('=').ok_or("expected NAME=latest, NAME=all or NAME=reliable")?;
    Ok((name.into(), mode.parse()?))
}

fn parse_expiry(text: &str) -> Result<(Option<String>, Duration), String> {
    let (name, ms) = text.split_once('=').map_or((None, text), |(name, ms)| (Some(name), ms));
    let ms = ms
        .trim_end_matches("ms")
        .parse()
        .map_err(|_| "expected milliseconds, such as 100 or motors=100")?;
    Ok((name.map(String::from), Duration::from_millis(ms)))
}
