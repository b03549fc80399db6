//! The command line.

use std::path::{Path, PathBuf};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};
use nowcam_app::Flags;
use nowcam_common::codec::{AudioCodec, AudioFormat, Recovery, VideoCodec, VideoFormat};
use nowcam_common::secure::Suite;
use nowcam_common::send::rate::RateControl;
use nowcam_common::send::session::Config;
use nowcam_common::send::tuning::Tuning;
use nowcam_common::units::{Bitrate, Size, Span};
use nowcam_media::capture::{AudioSpec, CaptureOptions, VideoSpec};
use nowcam_net::HostPort;

const EXAMPLES: &str = "\
Examples:
  nowcam-sender                              first camera and microphone; waits on UDP 5004
  nowcam-sender home.example:5004            dials a receiver, from behind a NAT
  nowcam-sender --video rtsp://camera/main   an IP camera, with its sound
  nowcam-sender --video test --audio test    a test pattern and a tone
  nowcam-sender --size 1280x720 --max-bitrate 2.5M --record run.mp4
  nowcam-sender --rtp 10.0.0.2:5004 --sdp cam.sdp    unsealed RTP for other players";

/// The default `--max-bitrate`, in bits a pixel: about 42 dB on a busy scene. It is kept within
/// rates that small pictures need and that Wi-Fi carries.
const BITS_A_PIXEL: f64 = 0.36;
const DEFAULT_MAX_RANGE: (Bitrate, Bitrate) = (Bitrate::kbps(1000.0), Bitrate::kbps(10_000.0));
const DEFAULT_MIN: Bitrate = Bitrate::kbps(16.0);

/// Sends live camera video and sound across bad networks, with little delay
#[derive(Clone, Debug, Parser)]
#[command(name = "nowcam-sender", version, args_override_self = true, before_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    pub flags: Flags,

    /// A device, a URL (rtsp, rtsps, srt, http), a media file, a pipe, - (live Y4M), test, gst:PIPELINE or none [default: the first camera]
    #[arg(long, value_name = "SOURCE", help_heading = "Sources")]
    pub video: Option<VideoSpec>,

    /// alsa:DEVICE, pulse:SOURCE, a media file, test or none [default: the video's own sound, else the microphone]
    #[arg(long, value_name = "SOURCE", help_heading = "Sources")]
    pub audio: Option<AudioSpec>,

    /// Repeat media files
    #[arg(long = "loop", help_heading = "Sources")]
    pub repeat: bool,

    /// The picture size [default: the source's; a camera's nearest to 1280x720]
    #[arg(long, value_name = "WxH", help_heading = "Sources")]
    pub size: Option<Size>,

    /// The most pictures a second [default: the source's; a camera's nearest to 30]
    #[arg(long, value_name = "N", value_parser = parse_fps, help_heading = "Sources")]
    pub fps: Option<f64>,

    /// Use only this of the camera's formats
    #[arg(long, value_name = "FORMAT", ignore_case = true, help_heading = "Sources",
          value_parser = ["YUYV", "UYVY", "NV12", "NM12", "YU12", "YM12", "MJPG", "JPEG"])]
    pub camera_format: Option<String>,

    /// Show cameras, their modes, and microphones
    #[arg(long, help_heading = "Sources")]
    pub list_devices: bool,

    /// The video codec
    #[arg(long, default_value = "mpeg4", help_heading = "Encoding")]
    pub codec: VideoCodec,

    /// The sound codec
    #[arg(long, value_name = "CODEC", help_heading = "Encoding",
          default_value = if cfg!(feature = "aac-ld") { "aac-ld" } else { "opus" })]
    pub audio_codec: AudioCodec,

    /// For AAC and Opus, from 12k to 256k. A narrow link gets less
    #[arg(long, value_name = "RATE", default_value = "48k", help_heading = "Encoding")]
    pub audio_bitrate: Bitrate,

    /// Keep sending through pauses in the sound, so that no quiet sound is left out
    #[arg(long, help_heading = "Encoding")]
    pub send_silence: bool,

    /// Of the encoded video: 2500000, 2500k or 2.5M [default: 1M to 10M, by size and frame rate]
    #[arg(long, value_name = "RATE", help_heading = "Encoding")]
    pub max_bitrate: Option<Bitrate>,

    /// Of the encoded video [default: 16k]
    #[arg(long, value_name = "RATE", help_heading = "Encoding")]
    pub min_bitrate: Option<Bitrate>,

    /// How the rate follows the link
    #[arg(long, value_name = "MODE", default_value = "auto", help_heading = "Link")]
    pub rate_control: RateControl,

    /// How lost video is repaired
    #[arg(long, value_name = "MODE", default_value = "auto", help_heading = "Link")]
    pub recovery: Recovery,

    /// How many receivers may watch at once, each with its own encoder
    #[arg(long, value_name = "N", default_value_t = 4, help_heading = "Link",
          value_parser = clap::value_parser!(u8).range(1..=64))]
    pub max_viewers: u8,

    /// Add a key to the key file, show how to hand it over, and exit
    #[arg(long, value_name = "NAME", help_heading = "Link")]
    pub new_key: Option<String>,

    /// The seal's key length
    #[arg(long, value_name = "BITS", default_value = "128", help_heading = "Link",
          value_parser = PossibleValuesParser::new(["128", "192", "256"]).try_map(|bits| bits.parse::<u16>()))]
    pub aes: u16,

    /// Cut the seal's tag from 20 bytes to 10, for slow links
    #[arg(long, help_heading = "Link")]
    pub short_tag: bool,

    /// Send plain, UNSEALED RTP: video to this port, sound two above, and RTCP one above each
    #[arg(long, value_name = "HOST:PORT", conflicts_with_all = ["target", "listen"], help_heading = "Other players")]
    pub rtp: Option<HostPort>,

    /// Write the description that other players open
    #[arg(long, value_name = "FILE", requires = "rtp", help_heading = "Other players")]
    pub sdp: Option<PathBuf>,

    /// Send from this port, and take RTCP feedback on it [default: any]
    #[arg(long, value_name = "PORT", requires = "rtp", help_heading = "Other players")]
    pub rtcp_port: Option<u16>,
}

impl Args {
    /// Finds the mistakes that involve more than one flag.
    pub fn checked(self) -> Result<Self, clap::Error> {
        let fitted =
            self.size.map(|size| (size, self.codec.fit(size))).filter(|(size, fit)| size != fit);
        let mistake = if let Some((size, fit)) = fitted {
            let (codec, step, largest) = (self.codec, self.codec.size_step(), self.codec.largest());
            format!(
                "{codec} cannot take the size {size}: it needs multiples of {step}, up to {largest}; try --size {fit}"
            )
        } else if let Some(clash) = self.flags.clash(&[&self.sdp], &self.source_paths()) {
            clash
        } else if self.audio.as_ref().is_some_and(AudioSpec::is_url) {
            "--audio takes no URL; give it to --video, and its sound comes with it".into()
        } else if self.min_bitrate.zip(self.max_bitrate).is_some_and(|(min, max)| min > max) {
            "--min-bitrate is above --max-bitrate; lower it".into()
        } else if !(12.0..=256.0).contains(&self.audio_bitrate.as_kbps()) {
            "--audio-bitrate must be from 12k to 256k".into()
        } else if self.audio_codec == AudioCodec::AacLd && !cfg!(feature = "aac-ld") {
            "this build has no AAC-LD encoder; use --audio-codec opus, or build with the aac-ld feature".into()
        } else if matches!(self.video, Some(VideoSpec::None)) && self.audio == Some(AudioSpec::None)
        {
            "with --video none and --audio none there is nothing to send".into()
        } else if self.rtp.as_ref().is_some_and(|to| to.port > u16::MAX - 3) {
            "--rtp needs four ports in a row; choose a lower one".into()
        } else {
            return Ok(self);
        };
        Err(Self::command().error(ErrorKind::ValueValidation, mistake))
    }

    fn source_paths(&self) -> [Option<&Path>; 2] {
        [
            self.video.as_ref().and_then(VideoSpec::path),
            self.audio.as_ref().and_then(AudioSpec::path),
        ]
    }

    pub fn capture(&self) -> CaptureOptions {
        let format = self
            .camera_format
            .as_ref()
            .and_then(|name| name.to_uppercase().as_bytes().try_into().ok());
        CaptureOptions { size: self.size, fps: self.fps, repeat: self.repeat, format }
    }

    pub fn suite(&self) -> Suite {
        Suite::new((self.aes / 8) as u8, if self.short_tag { 10 } else { 20 }).unwrap_or_default()
    }

    pub fn session_config(&self, video: Option<VideoFormat>, audio: Option<AudioFormat>) -> Config {
        let by_size = Bitrate::bps(
            video.map_or(0.0, |video| video.size.pixels() as f64 * video.fps * BITS_A_PIXEL),
        );
        let default_max = by_size.max(DEFAULT_MAX_RANGE.0).min(DEFAULT_MAX_RANGE.1);
        let max_bitrate =
            self.max_bitrate.unwrap_or(default_max.max(self.min_bitrate.unwrap_or_default()));
        Config {
            video,
            audio,
            rate_control: self.rate_control,
            recovery: self.recovery,
            min_bitrate: self.min_bitrate.unwrap_or(DEFAULT_MIN.min(max_bitrate)),
            max_bitrate,
            // Other players join at any time, and cannot all ask for a key frame.
            key_interval: Span::secs(if self.rtp.is_some() { 1 } else { 10 }),
            mtu: self.flags.mtu.into(),
            seal: self.rtp.is_none().then(|| self.suite()),
            send_silence: self.send_silence,
            tuning: Tuning::default(),
        }
    }
}

fn parse_fps(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|fps| (0.2..=240.0).contains(fps))
        .ok_or_else(|| "expected 0.2 to 240".into())
}
