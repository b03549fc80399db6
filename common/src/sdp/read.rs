//! Reads the first video and the first sound stream that we can play.
//!
//! People write these files by hand, and often leave out the lines that a strict parser insists
//! on. So only `c=`, `m=` and `a=` are read, in any case and spacing.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};

use data_encoding::{BASE64_NOPAD, HEXUPPER_PERMISSIVE};
use tracing::warn;

use super::{AudioStream, KEY_NUMBER_URI, LEVEL_URI, SessionDescription, VideoStream};
use crate::codec::{AudioCodec, AudioFormat, VideoCodec};
use crate::limits::MAX_TEXT_FILE_BYTES;
use crate::payload::VideoPayload;
use crate::payload::audio::{AacFraming, aac_format, latm_format};
use crate::rtp::{KEY_NUMBER_ID, LEVEL_ID};
use crate::text::{self, excerpt};
use crate::transport::Ports;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {0}: {1}")]
    Read(PathBuf, io::Error),
    #[error("bad SDP file {0}: {1}")]
    InFile(PathBuf, Box<Error>),
    #[error("line {0} should read like \"m=video 5004 RTP/AVP 96\"")]
    MediaLine(usize),
    #[error("it has no m=video or m=audio line with a port; is it an SDP file?")]
    NoStream,
    #[error(
        "its ports are 0, as in an RTSP camera's description, so nothing would arrive. Run `nowcam-sender --video rtsp://CAMERA/PATH` and watch that, or write the port that the camera sends to into the m= line"
    )]
    PortZero,
    #[error("the stream is encrypted or not over UDP ({0}); send it as RTP/AVP")]
    Transport(String),
    #[error(
        "the codec \"{0}\" is not supported; send MPEG-4, H.263 or H.264, and AAC, Opus, GSM, G.723.1 or G.711"
    )]
    Codec(String),
    #[error("payload type {0} has no a=rtpmap line; add one, such as \"a=rtpmap:{0} H264/90000\"")]
    NoRtpmap(u8),
    #[error("{0} is missing or malformed in the a=fmtp line; copy it from the sender")]
    Parameter(&'static str),
}

/// One `m=` line and what follows it.
struct Section<'a> {
    kind: String,
    port: u16,
    transport: String,
    payload_types: Vec<u8>,
    address: IpAddr,
    attributes: Vec<(&'a str, &'a str)>,
}

pub fn load(path: &Path) -> Result<SessionDescription, Error> {
    let text =
        text::read(path, MAX_TEXT_FILE_BYTES).map_err(|error| Error::Read(path.into(), error))?;
    parse(&text).map_err(|error| Error::InFile(path.into(), error.into()))
}

/// Parses an SDP file. A stream that cannot be played is left out with a warning. It is an error
/// only if no stream can be played.
pub fn parse(text: &str) -> Result<SessionDescription, Error> {
    let (mut session, mut faults) = (SessionDescription::default(), Vec::new());
    let sections = sections(text)?;
    for section in sections.iter().filter(|section| section.port != 0) {
        let outcome = match section.kind.as_str() {
            "video" if session.video.is_none() => section
                .playable(Section::video)
                .map(|all| (session.video, session.other_video) = all),
            "audio" if session.audio.is_none() => section
                .playable(Section::audio)
                .map(|all| (session.audio, session.other_audio) = all),
            _ => Ok(()),
        };
        faults.extend(outcome.err());
    }
    if session == SessionDescription::default() {
        let is_media = |section: &Section<'_>| matches!(section.kind.as_str(), "video" | "audio");
        faults.extend(
            sections.iter().any(|it| is_media(it) && it.port == 0).then_some(Error::PortZero),
        );
        return Err(faults.into_iter().next().unwrap_or(Error::NoStream));
    }
    faults.iter().for_each(|fault| warn!("leaving out a stream: {fault}"));
    Ok(session)
}

fn sections(text: &str) -> Result<Vec<Section<'_>>, Error> {
    let mut sections: Vec<Section<'_>> = Vec::new();
    let mut address = IpAddr::from(Ipv4Addr::UNSPECIFIED);
    for (index, line) in text.lines().enumerate() {
        let Some((key, value)) = text::only_cell(line).split_once('=') else { continue };
        let words: Vec<&str> = value.split_whitespace().collect();
        match (key.trim(), sections.last_mut()) {
            ("m" | "M", _) => {
                let [kind, port, transport, formats @ ..] = &words[..] else {
                    return Err(Error::MediaLine(index + 1));
                };
                sections.push(Section {
                    kind: kind.to_lowercase(),
                    port: before_slash(port).parse().map_err(|_| Error::MediaLine(index + 1))?,
                    transport: transport.to_uppercase(),
                    payload_types: formats
                        .iter()
                        .filter_map(|format| format.parse().ok())
                        .take(32)
                        .collect(),
                    address,
                    attributes: Vec::new(),
                });
            }
            ("c" | "C", section) => {
                let named = words
                    .last()
                    .and_then(|word| before_slash(word).parse().ok())
                    .unwrap_or(address);
                *section.map_or(&mut address, |section| &mut section.address) = named;
            }
            ("a" | "A", Some(section)) => {
                let (name, value) = value.split_once(':').unwrap_or((value, ""));
                section.attributes.push((name.trim(), value.trim()));
            }
            _ => {}
        }
    }
    Ok(sections)
}

impl Section<'_> {
    /// Returns the first of the section's payload types that `read` accepts, and all the other
    /// accepted ones.
    fn playable<T>(
        &self,
        read: impl Fn(&Self, u8) -> Result<T, Error>,
    ) -> Result<(Option<T>, Vec<T>), Error> {
        if !matches!(self.transport.as_str(), "RTP/AVP" | "RTP/AVPF" | "RTP/AVP/UDP") {
            return Err(Error::Transport(excerpt(&self.transport)));
        }
        let mut tries: Vec<_> = self.payload_types.iter().map(|kind| read(self, *kind)).collect();
        tries.sort_by_key(Result::is_err);
        let mut tries = tries.into_iter();
        Ok((Some(tries.next().ok_or(Error::NoStream)??), tries.flatten().collect()))
    }

    fn video(&self, payload_type: u8) -> Result<VideoStream, Error> {
        let (payload, headers) = match self.encoding(payload_type)?.as_str() {
            "H263" => (VideoPayload::Rfc2190, Vec::new()),
            "H263-1998" | "H263-2000" => (VideoPayload::Standard(VideoCodec::H263), Vec::new()),
            "MP4V-ES" => (VideoPayload::Standard(VideoCodec::Mpeg4), self.config(payload_type)?),
            "H264" => {
                let mut headers = Vec::new();
                let sets = self.parameter(payload_type, "sprop-parameter-sets").unwrap_or("");
                for set in sets
                    .split(',')
                    .map(|set| set.trim_end_matches(['=', '\\']))
                    .filter(|set| !set.is_empty())
                {
                    // Skip a parameter set that is not valid Base64, as after a change of letter
                    // case. The stream carries the sets too.
                    if let Ok(unit) = BASE64_NOPAD.decode(set.trim().as_bytes()) {
                        headers.extend([&[0, 0, 0, 1], unit.as_slice()].concat());
                    }
                }
                (VideoPayload::Standard(VideoCodec::H264), headers)
            }
            other => return Err(Error::Codec(excerpt(other))),
        };
        let fps = self
            .values("framerate")
            .find_map(|fps| fps.replace(',', ".").parse().ok())
            .filter(|fps| (0.01..=1000.0).contains(fps));
        let tagged = self.extension(KEY_NUMBER_ID).is_some_and(|it| it.starts_with(KEY_NUMBER_URI));
        Ok(VideoStream { ports: self.ports(), payload_type, payload, headers, fps, tagged })
    }

    fn audio(&self, payload_type: u8) -> Result<AudioStream, Error> {
        let plain = |codec| (AudioFormat::plain(codec), AacFraming::HBR);
        let field = |index| {
            self.numbered("rtpmap", payload_type)?.split('/').nth(index)?.trim().parse::<u32>().ok()
        };
        let clock = field(1).map(|rate| rate.clamp(8000, 192_000));
        // FFmpeg sends G.711 at whatever rate its input has.
        let g711 = |codec| {
            let (rate, channels) = (clock.unwrap_or(8000), field(2).unwrap_or(1).clamp(1, 8) as u8);
            (AudioFormat { rate, channels, ..AudioFormat::plain(codec) }, AacFraming::HBR)
        };
        let bad_config = || Error::Parameter("the config of AAC-LC or AAC-LD");
        let (format, framing) = match self.encoding(payload_type)?.as_str() {
            "PCMU" => g711(AudioCodec::Pcmu),
            "PCMA" => g711(AudioCodec::Pcma),
            "GSM" => plain(AudioCodec::Gsm),
            "G723" => plain(AudioCodec::G723),
            "OPUS" => plain(AudioCodec::Opus),
            "MP4A-LATM" => {
                (latm_format(&self.config(payload_type)?).ok_or_else(bad_config)?, AacFraming::Latm)
            }
            "MPEG4-GENERIC" => {
                let bits = |name, usual| match self.parameter(payload_type, name) {
                    Some(text) => {
                        text.parse().ok().filter(|bits| *bits <= 32).ok_or(Error::Parameter(name))
                    }
                    None => Ok(usual),
                };
                let framing = AacFraming::Generic {
                    size_bits: bits("sizelength", 13)?,
                    index_bits: bits("indexlength", 3)?,
                };
                (aac_format(&self.config(payload_type)?).ok_or_else(bad_config)?, framing)
            }
            other => return Err(Error::Codec(excerpt(other))),
        };
        Ok(AudioStream {
            ports: self.ports(),
            payload_type,
            clock: clock.filter(|_| !format.config.is_empty()).unwrap_or(format.rate),
            format,
            framing,
            // With `vad=off` the voice bit, which is what we use, means nothing (RFC 6464 section
            // 4).
            levels: self
                .extension(LEVEL_ID)
                .is_some_and(|it| it.starts_with(LEVEL_URI) && !it.contains("vad=off")),
        })
    }

    fn ports(&self) -> Ports {
        let rtcp =
            self.values("rtcp").find_map(|value| value.split_whitespace().next()?.parse().ok());
        let muxed = self.values("rtcp-mux").next().map(|_| self.port);
        Ports {
            address: self.address,
            rtp: self.port,
            rtcp: muxed.or(rtcp).unwrap_or(self.port.saturating_add(1)),
        }
    }

    /// The codec's name in capitals, from `rtpmap` or RFC 3551's table.
    fn encoding(&self, payload_type: u8) -> Result<String, Error> {
        let fixed = [
            (0, "PCMU"),
            (3, "GSM"),
            (4, "G723"),
            (8, "PCMA"),
            (9, "G722"),
            (14, "MPA"),
            (18, "G729"),
            (26, "JPEG"),
            (31, "H261"),
            (32, "MPV"),
            (33, "MP2T"),
            (34, "H263"),
        ];
        let fixed =
            fixed.into_iter().find(|(number, _)| *number == payload_type).map(|(_, name)| name);
        let name = self.numbered("rtpmap", payload_type).map(before_slash).or(fixed);
        Ok(name.ok_or(Error::NoRtpmap(payload_type))?.trim().to_uppercase())
    }

    fn config(&self, payload_type: u8) -> Result<Vec<u8>, Error> {
        let hex = self.parameter(payload_type, "config").unwrap_or("");
        HEXUPPER_PERMISSIVE.decode(hex.as_bytes()).map_err(|_| Error::Parameter("config"))
    }

    fn parameter(&self, payload_type: u8, name: &str) -> Option<&str> {
        let mut pairs =
            self.numbered("fmtp", payload_type)?.split(';').filter_map(|pair| pair.split_once('='));
        pairs
            .find(|(key, _)| key.trim().eq_ignore_ascii_case(name))
            .map(|(_, value)| value.trim().trim_matches('"'))
    }

    fn extension(&self, id: u8) -> Option<String> {
        self.numbered("extmap", id).map(str::to_lowercase)
    }

    /// Finds the attribute `name` whose value starts with `number`, and returns the rest of the
    /// value.
    fn numbered(&self, name: &'static str, number: u8) -> Option<&str> {
        let mut values =
            self.values(name).filter_map(|value| value.split_once(char::is_whitespace));
        values.find(|(first, _)| first.parse() == Ok(number)).map(|(_, rest)| rest.trim())
    }

    fn values(&self, name: &'static str) -> impl Iterator<Item = &str> {
        self.attributes
            .iter()
            .filter(move |(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| *value)
    }
}

fn before_slash(text: &str) -> &str {
    text.split('/').next().unwrap_or(text)
}
