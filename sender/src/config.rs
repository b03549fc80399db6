//! The sender's settings, their checks, and each part's share of them.

use std::path::PathBuf;
use std::time::Duration;

use nowcam_app::cameras::CameraSettings;
use nowcam_app::{
    Cause, DataConfig, Failure, Files, LinkConfig, RunWindow, check_files, check_name, parse_host,
    require,
};
use nowcam_common::cameras::CameraName;
use nowcam_common::codec::{
    AudioCodec, EncoderSettings, Prefer, Recovery, VideoCodec, VideoFormat,
};
use nowcam_common::connection;
use nowcam_common::control::ControlSetting;
use nowcam_common::data::Channel;
use nowcam_common::profile::Profile;
use nowcam_common::secure::Suite;
use nowcam_common::send::VideoSettings;
use nowcam_common::transport::congestion::RateControl;
use nowcam_common::units::{Bitrate, Size};
use nowcam_media::capture::{self, AudioSource, CAMERA_FORMATS, CaptureOptions, VideoSource};
use nowcam_media::encode::{ELEMENT_CODEC, EncoderChoice as Encoder};
use nowcam_media::{Flip, Turn, record};

use crate::cameras::{self, Camera};
use crate::driving::Driving;
use crate::web_config::{Web, Whip};

/// A sender's settings. Each field has the name and meaning of a flag of `nowcam-sender`.
///
/// The default listens on UDP port 5004, and sends pushed pictures with no sound.
///
/// ```
/// use nowcam_sender::{AudioSource, Config, Connect, Recording, VideoSource};
///
/// let mut config = Config::default();
/// config.link.connect = Connect::dial("home.example");
/// config.video = VideoSource::FirstCamera;
/// config.audio = AudioSource::Auto;
/// config.files.record = Some(Recording::new("run.mp4"));
/// assert!(config.check().is_ok());
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// What viewers know this sender by. The default is the host's name.
    pub name: Option<String>,
    /// How to reach the receivers.
    pub link: LinkConfig,
    /// The recording and other files to write.
    pub files: Files,
    /// Stops the sender after this long.
    pub duration: Option<Duration>,
    /// Where the pictures come from, unless there are `cameras`. This camera's name is `main`. An MCAP
    /// recording gives all of its cameras.
    pub video: VideoSource,
    /// Up to eight cameras, in place of `video`. The first is the one that viewers steer by, unless they
    /// choose another. The flag is `--camera`.
    pub cameras: Vec<Camera>,
    /// Where the sound comes from.
    pub audio: AudioSource,
    /// Repeats media files. The flag is `--loop`.
    pub repeat: bool,
    /// The width and height to send. The default is the first picture's, or a camera's mode nearest
    /// to 1280x720.
    pub size: Option<(usize, usize)>,
    /// The most pictures a second, from 0.2 to 240. The default is the source's rate.
    pub fps: Option<f64>,
    /// Turns the pictures clockwise by 0, 90, 180 or 270 degrees. A quarter turn also turns `size`, so that the
    /// picture keeps its shape.
    pub rotate: i32,
    /// Mirrors the pictures, after turning them.
    pub flip: Flip,
    /// The cameras' controls, such as `"exposure=10ms".parse()`. The flag is `--control`.
    pub controls: Vec<ControlSetting>,
    /// The only camera format to use, such as `"MJPG"`.
    pub camera_format: Option<String>,
    /// The default is MPEG-4.
    pub codec: VideoCodec,
    /// The default is software. With any other, the codec is H.264 whatever `codec` says.
    pub encoder: Encoder,
    /// The default is AAC-LD, or Opus without the `aac-ld` feature.
    pub audio_codec: AudioCodec,
    /// In bits a second, from 12,000 to 256,000. The default is 48,000, and a narrow link gets less.
    pub audio_bitrate: u32,
    /// Keeps sending through pauses in the sound.
    pub send_silence: bool,
    /// The encoded video's highest rate, in bits a second, for all cameras together. By default each
    /// camera has its own, which follows its size and frame rate, and is 1 to 10 Mbit/s.
    pub max_bitrate: Option<u32>,
    /// The encoded video's lowest rate, in bits a second. The default is 16,000.
    pub min_bitrate: Option<u32>,
    /// What the link's spare capacity is used for. The default is to keep the delay low.
    pub prefer: Prefer,
    /// How the rate follows the link.
    pub rate_control: RateControl,
    /// How lost video is repaired.
    pub recovery: Recovery,
    /// How many receivers may watch at once, from 1 to 64. The default is 4.
    pub max_viewers: u8,
    /// The AES key length: 128 (the default), 192 or 256 bits.
    pub aes: u16,
    /// Cuts each packet's authentication tag from 20 bytes to 10.
    pub short_tag: bool,
    /// The data channels' ports, modes and expiries.
    pub data: DataConfig,
    /// When commands are obeyed, and what is given out when they stop.
    pub driving: Driving,
    /// Where the viewers' talk-back is played: `"default"`, `"alsa:DEVICE"`, `"pulse:SINK"` or
    /// `"none"`. The speaker is opened only when a viewer whose key has `+talk` talks.
    pub speaker: String,
    /// Removes that sound's echo from the microphone, which is the default. The flag is
    /// `--no-echo-cancel`.
    pub echo_cancel: bool,
    /// Writes a caller's pictures to this file as Y4M.
    pub video_out: Option<PathBuf>,
    /// Shows a caller's pictures. Only the program has a window.
    pub(crate) window: Option<RunWindow>,
    /// Sends plain, unencrypted RTP to another program, in place of a connection.
    pub rtp: Option<PlainRtp>,
    /// Serves the browser viewer. [`Config::web_link`] gives the link that opens it.
    pub web: Option<Web>,
    /// Publishes to a media server.
    pub whip: Option<Whip>,
}

/// Where plain RTP goes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PlainRtp {
    /// `HOST:PORT`. Video goes to this port, sound two above, and RTCP one above each.
    pub to: String,
    /// Writes the SDP file that the other program opens.
    pub sdp: Option<PathBuf>,
    /// The port to send from, at which RTCP feedback arrives. The default is any free one.
    pub rtcp_port: Option<u16>,
}

impl PlainRtp {
    /// Sends to `HOST:PORT`, and writes no SDP file.
    pub fn new(to: impl Into<String>) -> Self {
        Self { to: to.into(), sdp: None, rtcp_port: None }
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            name: None,
            link: LinkConfig::default(),
            files: Files::default(),
            duration: None,
            video: VideoSource::Pushed,
            cameras: Vec::new(),
            audio: AudioSource::None,
            repeat: false,
            size: None,
            fps: None,
            rotate: 0,
            flip: Flip::None,
            controls: Vec::new(),
            camera_format: None,
            codec: VideoCodec::Mpeg4,
            encoder: Encoder::Software,
            audio_codec: if cfg!(feature = "aac-ld") {
                AudioCodec::AacLd
            } else {
                AudioCodec::Opus
            },
            audio_bitrate: 48_000,
            send_silence: false,
            max_bitrate: None,
            min_bitrate: None,
            prefer: Prefer::Delay,
            rate_control: RateControl::Auto,
            recovery: Recovery::Auto,
            max_viewers: 4,
            aes: 128,
            short_tag: false,
            data: DataConfig::default(),
            driving: Driving::default(),
            speaker: "default".into(),
            echo_cancel: true,
            video_out: None,
            window: None,
            rtp: None,
            web: None,
            whip: None,
        }
    }
}

impl Config {
    /// Finds a setting that is out of range or contradicts another, and fails with
    /// [`Cause::InvalidConfig`]. [`Sender::open`](crate::Sender::open) does this too.
    pub fn check(&self) -> Result<(), Failure> {
        self.link.check(self.rtp.is_some())?;
        let sdp = self.rtp.as_ref().and_then(|rtp| rtp.sdp.as_deref());
        let (cert, key) = self
            .web
            .as_ref()
            .and_then(|web| web.tls.as_ref())
            .map(|(cert, key)| (&**cert, &**key))
            .unzip();
        let token = self.whip.as_ref().and_then(|whip| whip.token_file.as_deref());
        let cameras = self.camera_settings()?;
        cameras::check(&cameras)?;
        for name in self.controls.iter().map(|it| it.camera.as_deref()) {
            let is_known =
                cameras.iter().any(|it| name.is_none_or(|name| it.name.as_str() == name));
            require(
                is_known,
                CameraName::unknown(name.unwrap_or("main"), cameras.iter().map(|it| &it.name)),
            )?;
        }
        let recording = self.files.record.as_ref().map(|it| &it.path);
        let recordings =
            cameras.iter().skip(1).filter_map(|it| Some(record::path_for(recording?, &it.name)));
        let recordings = Vec::from_iter(recordings);
        let outputs =
            recordings.iter().map(|it| Some(&**it)).chain([sdp, self.video_out.as_deref()]);
        let inputs =
            cameras.iter().map(|it| it.source.path()).chain([self.audio.path(), cert, key, token]);
        check_files(&self.link, &self.files, &Vec::from_iter(outputs), &Vec::from_iter(inputs))?;
        require(
            !self.has_screen() || self.rtp.is_none(),
            "plain RTP has no way back for a caller's picture; leave out --window and --video-out",
        )?;
        require(
            !self.uses_webrtc() || self.rtp.is_none(),
            "--web and --whip cannot be used with --rtp",
        )?;
        self.data.check(self.rtp.is_some())?;
        self.driving.rules()?;
        check_name(self.name.as_deref())?;
        let kind = self.speaker.split_once(':').map_or(self.speaker.as_str(), |(kind, _)| kind);
        require(
            ["default", "none", "alsa", "pulse"].contains(&kind),
            format!(
                "--speaker takes default, none, alsa:DEVICE or pulse:SINK, not {}",
                self.speaker
            ),
        )?;
        self.check_sources()?;
        self.check_encoding()?;
        require((1..=64).contains(&self.max_viewers), "--max-viewers must be from 1 to 64")?;
        require([128, 192, 256].contains(&self.aes), "--aes must be 128, 192 or 256")?;
        let Some(rtp) = &self.rtp else { return Ok(()) };
        let fits = parse_host(&rtp.to)?.port <= u16::MAX - 3;
        require(fits, "--rtp needs four ports in a row; choose a lower one")
    }

    fn check_sources(&self) -> Result<(), Failure> {
        require(
            self.camera_format.as_ref().is_none_or(|name| capture::camera_format(name).is_some()),
            format!(
                "--camera-format must be one of {}",
                CAMERA_FORMATS.map(|(name, _)| name).join(", ")
            ),
        )?;
        require(
            !self.audio.is_url(),
            "--audio takes no URL; give it to --video, and its sound comes with it",
        )?;
        require(
            self.has_video() || self.audio != AudioSource::None,
            "with --video none and --audio none there is nothing to send",
        )
    }

    fn check_encoding(&self) -> Result<(), Failure> {
        let cameras = self.cameras.iter().filter_map(|it| it.max_bitrate.as_ref());
        let mut limits = self.min_bitrate.iter().chain(&self.max_bitrate).chain(cameras);
        require(
            limits.all(|rate| (1000..=1_000_000_000).contains(rate)),
            "--min-bitrate and --max-bitrate must be from 1k to 1000M",
        )?;
        require(
            self.min_bitrate.zip(self.max_bitrate).is_none_or(|(min, max)| min <= max),
            "--min-bitrate is above --max-bitrate; lower it",
        )?;
        let audio_fits = (12_000..=256_000).contains(&self.audio_bitrate);
        require(audio_fits, "--audio-bitrate must be from 12k to 256k")?;
        require(
            !matches!(self.audio_codec, AudioCodec::Pcma | AudioCodec::Pcmu),
            "G.711 can only be received; choose another --audio-codec",
        )?;
        require(
            self.audio_codec != AudioCodec::AacLd || cfg!(feature = "aac-ld"),
            "this build has no AAC-LD encoder; use --audio-codec opus, or build with the aac-ld feature",
        )
    }

    pub(crate) fn video_codec(&self) -> VideoCodec {
        if self.encoder == Encoder::Software { self.codec } else { ELEMENT_CODEC }
    }

    /// Each camera's settings, in order. `video` is the only camera unless there are `cameras`.
    pub(crate) fn camera_settings(&self) -> Result<Vec<CameraSettings>, Failure> {
        let cameras = match self.cameras[..] {
            [] => cameras::of_video(&self.video)?,
            _ => self.cameras.clone(),
        };
        let rate = |bps: Option<u32>| Some(Bitrate::bps(bps?.into()));
        let settings = |(track, camera): (usize, &Camera)| {
            Ok(CameraSettings {
                name: camera.name.parse().map_err(|it| Failure::new(Cause::InvalidConfig, it))?,
                source: camera.source.clone(),
                capture: CaptureOptions {
                    size: camera.size.or(self.size).map(|(width, height)| Size::new(width, height)),
                    fps: camera.fps.or(self.fps),
                    repeat: self.repeat,
                    format: self.camera_format.as_deref().and_then(capture::camera_format),
                },
                turn: Turn::new(
                    camera.rotate.unwrap_or(self.rotate),
                    camera.flip.unwrap_or(self.flip),
                )
                .ok_or(Failure::new(Cause::InvalidConfig, "--rotate takes 0, 90, 180 or 270"))?,
                codec: self.video_codec(),
                weight: camera.priority.unwrap_or(VideoSettings::usual_weight(track)),
                prefer: camera.prefer.unwrap_or(self.prefer),
                min_bitrate: rate(self.min_bitrate),
                max_bitrate: rate(camera.max_bitrate.into_iter().chain(self.max_bitrate).min()),
            })
        };
        cameras.iter().enumerate().map(settings).collect()
    }

    pub(crate) fn has_video(&self) -> bool {
        !self.cameras.is_empty() || !matches!(self.video, VideoSource::None)
    }

    pub(crate) fn has_screen(&self) -> bool {
        self.window.is_some() || self.video_out.is_some()
    }

    pub(crate) fn uses_webrtc(&self) -> bool {
        self.web.is_some() || self.whip.is_some()
    }

    pub(crate) fn suite(&self) -> Suite {
        Suite::new((self.aes / 8) as u8, if self.short_tag { 10 } else { 20 }).unwrap_or_default()
    }

    pub(crate) fn connection(&self, channels: Option<Vec<Channel>>) -> connection::Settings {
        let Self { rate_control, recovery, .. } = *self;
        let (suite, mtu) = (self.suite(), self.link.packet_bytes().into());
        let modes = self.data.channel_modes().unwrap_or_default();
        connection::Settings {
            rate_control,
            recovery,
            suite,
            mtu,
            channels,
            modes,
            ..Default::default()
        }
    }

    /// Those for the peer that the flags name: our own receiver, or a player of plain RTP.
    pub(crate) fn encoder_settings(&self, format: VideoFormat) -> EncoderSettings {
        let mtu = self.link.packet_bytes().into();
        let profile = if self.rtp.is_some() {
            Profile::plain(mtu)
        } else {
            Profile::native(self.suite(), mtu)
        };
        profile.encoder_settings(format, self.rate_control)
    }
}
