//! Live streams: an IP camera's URL, or a pipe. Each picture is handed on as soon as it is decoded.

use std::fmt;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use ffmpeg_next::format::context::Input;
use ffmpeg_next::media::Type;
use ffmpeg_next::{Dictionary, Packet, format, frame};
use nowcam_common::codec::SOUND_RATE;
use nowcam_common::units::{Span, Time};
use nowcam_host::Clock;
use nowcam_host::{Mailbox, Queue};
use tracing::warn;

use super::demux::TrackDecoder;
use super::stream_clock::{Kind, StreamClock};
use super::{Capture, Error, LONG_PATIENCE, Samples, Source, Url, WAIT};
use crate::{Picture, Resampler};

/// Without `file`, so that a server cannot make us read anything on this host.
const NETWORK_PROTOCOLS: &str =
    "rtsp,rtsps,rtp,udp,tcp,tls,srt,http,https,httpproxy,crypto,rtmp,rtmps";
/// So much of a stream is read to learn what it holds. It is then decoded at once, and so adds no
/// lasting delay.
const PROBE_TIME: Span = Span::ms(500);
/// A recording whose timestamps leave the clock by more than this has jumped.
const MAX_PACING_GAP: Span = Span::secs(5);

pub type SoundOutlet = Queue<(Time, Samples)>;

#[derive(Clone)]
pub enum Address {
    Url(Url),
    Pipe(PathBuf),
}

pub struct LiveStream {
    address: Address,
    input: Input,
    /// FFmpeg reads this by its descriptor.
    _pipe: Option<File>,
    /// When FFmpeg is to give up a read.
    deadline: Mailbox<Time>,
    video: TrackDecoder,
    sound: Option<(TrackDecoder, Resampler, SoundOutlet)>,
    clock: StreamClock,
    /// For a recording, which would come too fast: when it began, and its first timestamp.
    pacing: Option<(Time, Option<Span>)>,
    /// A packet that is not yet due.
    held: Option<Packet>,
    /// Its end is the source's end, and no fault.
    ends: bool,
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Url(url) => write!(f, "{url:?}"),
            Self::Pipe(path) => path.display().fmt(f),
        }
    }
}

impl Address {
    fn fault(&self, error: ffmpeg_next::Error) -> Error {
        use ffmpeg_next::Error::*;
        let cure = match (self, error) {
            (Self::Pipe(_), _) => {
                "write a stream that can be read without seeking, such as MPEG-TS"
            }
            (Self::Url(url), _) if url.is_ambiguous() => {
                "check the address. If the password has a / or a ? in it, write those as %2F and %3F"
            }
            (_, HttpUnauthorized | HttpForbidden) => {
                "check the user and password, which go in the URL as USER:PASSWORD@HOST, with a % written as %25"
            }
            (_, HttpNotFound | HttpBadRequest) => "check the URL's path in the camera's manual",
            (Self::Url(_), ProtocolNotFound) if self.to_string().starts_with("srt:") => {
                "this FFmpeg was built without libsrt; use the program nowcam-sender, or install the Python package from its source"
            }
            (_, ProtocolNotFound) => "give an rtsp, rtsps, srt, http or https URL",
            (_, InvalidData | StreamNotFound) => "give the URL of the camera's video stream",
            _ => "check the address and the port, and that the camera is on and connected",
        };
        let cause = if error == Exit { "it does not answer".into() } else { error.to_string() };
        Error::Stream(self.to_string(), cause, cure)
    }
}

impl LiveStream {
    /// A pipe is waited for until it has a writer.
    pub fn open(
        address: &Address,
        sounds: Option<SoundOutlet>,
        repeat: bool,
    ) -> Result<Self, Error> {
        crate::init();
        let mut options = Dictionary::new();
        options.set("analyzeduration", &PROBE_TIME.ticks(1_000_000).to_string());
        let (url, pipe, give_up) = match address {
            Address::Url(url) => {
                options.set("protocol_whitelist", NETWORK_PROTOCOLS);
                // Over UDP, a lost packet would damage the picture until the camera's next key frame.
                options.set("rtsp_flags", "prefer_tcp");
                (url.with_secrets().to_owned(), None, Time::now() + LONG_PATIENCE)
            }
            Address::Pipe(path) => {
                options.set("protocol_whitelist", "pipe");
                let failed = |error: std::io::Error| Error::File(path.clone(), error.to_string());
                let pipe = File::open(path).map_err(failed)?;
                (format!("pipe:{}", pipe.as_raw_fd()), Some(pipe), Time::NEVER)
            }
        };
        let (began, deadline) = (Time::now(), Mailbox::default());
        deadline.put(give_up);
        let its_deadline = deadline.clone();
        let is_late = move || its_deadline.peek().is_some_and(|deadline| Time::now() >= deadline);
        let input = format::input_with_interrupt_and_dictionary(&url, is_late, options)
            .map_err(|error| address.fault(error))?;
        let open = |kind| {
            let first = || input.streams().find(|stream| stream.parameters().medium() == kind);
            input.streams().best(kind).or_else(first).map(|stream| TrackDecoder::open(&stream))
        };
        let video = open(Type::Video)
            .ok_or_else(|| Error::NoTrack(address.to_string().into(), "video"))?
            .map_err(|error| address.fault(error))?;
        let sound = sounds.and_then(|outlet| {
            let failed = |error: &_| warn!("going on without the sound of {address}: {error}");
            Some((open(Type::Audio)?.inspect_err(failed).ok()?, Resampler::to(SOUND_RATE), outlet))
        });
        let (has_length, format) = (input.duration() > 0, input.format().name().to_owned());
        let comes_too_fast = has_length && format != "rtsp" || matches!(&*format, "hls" | "dash");
        // A pipe without a name, such as a shell's `<(...)`, never gets another writer.
        let unnamed = matches!(address, Address::Pipe(path) if path.canonicalize().is_err());
        Ok(Self {
            address: address.clone(),
            input,
            deadline,
            video,
            sound,
            clock: StreamClock::default(),
            pacing: comes_too_fast
                .then(|| (if pipe.is_some() { began } else { Time::now() }, None)),
            _pipe: pipe,
            held: None,
            ends: has_length && !repeat || unnamed,
        })
    }

    pub fn has_sound(&self) -> bool {
        self.sound.is_some()
    }

    /// Waits a moment for a recording's packet. Returns whether it is due.
    fn pace(&mut self, packet: &Packet) -> bool {
        let ticks = packet.dts().filter(|_| packet.stream() == self.video.index);
        let Some(((began, first), ticks)) = self.pacing.as_mut().zip(ticks) else { return true };
        let (now, stamp) = (Time::now(), self.video.time_of(ticks));
        let due = *began + (stamp - *first.get_or_insert(stamp));
        if (due - now).abs() > MAX_PACING_GAP {
            (*began, *first) = (now, Some(stamp));
            return true;
        }
        due.min(now + WAIT).sleep();
        due <= now + WAIT
    }

    /// Packets that do not decode are skipped.
    fn decode(&mut self, packet: &Packet) {
        if packet.stream() == self.video.index {
            let _ = self.video.decoder.send_packet(packet);
        }
        let Some((track, resampler, outlet)) =
            self.sound.as_mut().filter(|(track, ..)| track.index == packet.stream())
        else {
            return;
        };
        let (_, mut frame) = (track.decoder.send_packet(packet), frame::Audio::empty());
        while track.decoder.receive_frame(&mut frame).is_ok() {
            let stamp = frame.timestamp().map(|ticks| track.time_of(ticks));
            let samples = resampler.frame(&mut frame).unwrap_or_default();
            let length = Span::from_ticks(samples.len() as i64, SOUND_RATE);
            let captured = self.clock.captured(Time::now(), Kind::Sound, stamp, length);
            outlet.push((captured, samples));
        }
    }
}

impl Source<Picture> for LiveStream {
    fn next(&mut self) -> Result<Capture<Picture>, Error> {
        let mut frame = frame::Video::empty();
        match self.video.decoder.receive_frame(&mut frame) {
            Ok(()) => {
                let stamp = frame.timestamp().map(|ticks| self.video.time_of(ticks));
                let captured = self.clock.captured(Time::now(), Kind::Video, stamp, Span::ZERO);
                return Ok(Capture::Got(captured, self.video.picture(&frame)?));
            }
            Err(ffmpeg_next::Error::Eof) if self.ends => return Ok(Capture::End),
            Err(ffmpeg_next::Error::Eof) => return Err(Error::Ended),
            Err(_) => {}
        }
        let mut read = || {
            let mut packet = Packet::empty();
            packet.read(&mut self.input).map(|()| packet)
        };
        match self.held.take().map_or_else(&mut read, Ok) {
            Ok(packet) if !self.pace(&packet) => self.held = Some(packet),
            Ok(packet) if packet.size() > 0 => self.decode(&packet),
            Err(ffmpeg_next::Error::Eof) => {
                self.video.decoder.send_eof().map_err(|_| Error::Ended)?
            }
            Ok(_) | Err(ffmpeg_next::Error::Other { errno: nix::libc::EAGAIN }) => {}
            Err(error) => return Err(self.address.fault(error)),
        }
        Ok(Capture::Nothing)
    }

    fn fps(&self) -> Option<f64> {
        self.video.fps
    }

    /// Closing a pipe would kill its writer.
    fn patience(&self) -> Option<Span> {
        matches!(self.address, Address::Url(_)).then_some(LONG_PATIENCE)
    }

    fn set_deadline(&mut self, deadline: Time) {
        self.deadline.put(deadline);
    }
}
