//! The flags that both programs take.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{Args, Parser};
use nowcam_common::secure::key_file;
use nowcam_common::transport::DEFAULT_MTU;
use nowcam_common::units::Span;
use nowcam_media::record::{self, Destination, RecordCodec};
use nowcam_net::{HostPort, LinkMode, ListenAddress};

#[derive(Args, Clone, Debug)]
pub struct Flags {
    /// Dial the other end. The port is 5004 unless given
    #[arg(value_name = "HOST[:PORT]")]
    pub target: Option<HostPort>,

    /// Wait for the other end to dial
    #[arg(long, value_name = "[ADDR:]PORT", conflicts_with = "target")]
    pub listen: Option<ListenAddress>,

    /// The keys that both ends share [default: $XDG_CONFIG_HOME/nowcam/key]
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,

    /// Record to an .mp4 or .mkv file
    #[arg(long, value_name = "FILE", value_parser = record::parse_path)]
    pub record: Option<PathBuf>,

    /// The recording's codecs
    #[arg(
        long,
        value_name = "CODEC",
        default_value = "same",
        ignore_case = true,
        requires = "record"
    )]
    pub record_codec: RecordCodec,

    /// Cut the recording into numbered files of this length, such as 600 or 10m
    #[arg(long, value_name = "DURATION", requires = "record", value_parser = parse_segment)]
    pub segment: Option<Span>,

    /// Let the recording replace a file that exists
    #[arg(long)]
    pub overwrite: bool,

    /// Write one JSON object of figures a second
    #[arg(long, value_name = "FILE")]
    pub stats: Option<PathBuf>,

    /// Write the RTP and RTCP of both directions, unsealed, for Wireshark
    #[arg(long, value_name = "FILE")]
    pub dump_pcap: Option<PathBuf>,

    /// Stop cleanly after this long
    #[arg(long, value_name = "SECONDS")]
    pub duration: Option<Span>,

    /// The largest datagram that this end sends
    #[arg(long, value_name = "BYTES", default_value_t = DEFAULT_MTU,
          value_parser = clap::value_parser!(u16).range(300..=9000))]
    pub mtu: u16,
}

impl Flags {
    pub fn key_path(&self) -> Result<PathBuf, key_file::Error> {
        self.key_file.clone().map_or_else(key_file::default_path, Ok)
    }

    /// A listener takes up to `capacity` peers.
    pub fn link_mode(&self, capacity: usize) -> LinkMode {
        let address = self.listen.unwrap_or(ListenAddress::any(nowcam_net::DEFAULT_PORT));
        self.target.clone().map_or(LinkMode::Listen { address, capacity }, LinkMode::Dial)
    }

    /// Names the mistake if an output, of ours or of `outputs`, would replace another or an input.
    pub fn clash(&self, outputs: &[&Option<PathBuf>], inputs: &[Option<&Path>]) -> Option<String> {
        let key = self.key_path().ok();
        let mut taken: Vec<_> =
            inputs.iter().copied().chain([key.as_deref()]).flatten().map(resolved).collect();
        let ours = [&self.record, &self.stats, &self.dump_pcap];
        for path in ours
            .iter()
            .chain(outputs)
            .copied()
            .flatten()
            .filter(|path| *path != Path::new("/dev/null"))
        {
            if taken.contains(&resolved(path)) {
                return Some(format!(
                    "{} is named twice, and would be overwritten; give each flag its own file",
                    path.display()
                ));
            }
            taken.push(resolved(path));
        }
        None
    }

    pub fn recording(&self) -> Option<Destination> {
        Some(Destination {
            path: self.record.clone()?,
            segment: self.segment,
            overwrite: self.overwrite,
            codec: self.record_codec,
        })
    }
}

/// Reads a program's flags as a library is given them: without the program's name.
pub fn parse_flags<A: Parser>(
    flags: impl IntoIterator<Item = impl Into<OsString>>,
) -> Result<A, clap::Error> {
    let name = OsString::from(A::command().get_name());
    A::try_parse_from([name].into_iter().chain(flags.into_iter().map(Into::into)))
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

fn parse_segment(text: &str) -> Result<Span, String> {
    let length: Span = text.parse()?;
    if length < Span::ms(500) { Err("a segment lasts at least 0.5 s".into()) } else { Ok(length) }
}
