//! The receiver's settings, their checks, and each part's share of them.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use nowcam_app::cameras::CameraSettings;
use nowcam_app::{
    Cause, Connect, DataConfig, Failure, Files, LinkConfig, RunWindow, check_files, check_name,
    parse_host, require,
};
use nowcam_common::cameras::CameraName;
use nowcam_common::codec::VideoCodec;
use nowcam_common::control::ControlSetting;
use nowcam_common::playout::Mode;
use nowcam_common::send::VideoSettings;
use nowcam_common::units::Size;
use nowcam_media::capture::{AudioSource, CaptureOptions, VideoSource};
use nowcam_media::speaker;

use crate::choice::parse_names;

/// A receiver's settings. Each field has the name and meaning of a flag of `nowcam-receiver`.
///
/// The default listens on UDP port 5004. Unlike the program, it plays no sound. The library has no window.
///
/// ```
/// use nowcam_receiver::{Config, Playout, Recording};
///
/// let mut config = Config::dial("robot.local");
/// config.playout = Playout::EMos;
/// config.mute = false;
/// config.files.record = Some(Recording::new("seen.mp4"));
/// assert!(config.check().is_ok());
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Takes only the sender of this name. Without it, a choice among several senders is an error.
    pub name: Option<String>,
    /// How to reach the sender.
    pub link: LinkConfig,
    /// The recording and other files to write.
    pub files: Files,
    /// Stops the receiver after this long.
    pub duration: Option<Duration>,
    /// Stops the receiver when the sender stops.
    pub once: bool,
    /// How the jitter buffer's delay is chosen, and whether pictures wait for their sound.
    pub playout: Mode,
    /// Only the program has a window.
    pub(crate) window: Option<RunWindow>,
    pub(crate) glass_test: bool,
    /// `--snapshot` takes none, so that its picture has the link to itself.
    pub(crate) takes_video: bool,
    /// The controls of the sender's cameras to set at each connection, such as `"exposure=10ms".parse()`. The
    /// key needs `+drive`. The flag is `--control`.
    pub controls: Vec<ControlSetting>,
    /// Filters the decoded pictures, which is the default. The flag is `--no-deblock`.
    pub deblock: bool,
    /// Silences the speaker and `audio_out`, which is the default. The recording and [`Receiver::sound`](crate::Receiver::sound) still get it.
    pub mute: bool,
    /// Takes only these of the sender's cameras, and steers by the first. The default is all, in the
    /// sender's order. The flag is `--camera`.
    pub cameras: Vec<String>,
    /// Writes each picture of the first camera to this file as Y4M.
    pub video_out: Option<PathBuf>,
    /// The same for cameras by their names. The flag is `--video-out NAME=FILE`.
    pub video_out_of: BTreeMap<String, PathBuf>,
    /// Writes what the speaker would play to this file as WAV, in its place.
    pub audio_out: Option<PathBuf>,
    /// The device to play through: `alsa:DEVICE` or `pulse:SINK`. The default is the system's.
    pub speaker: Option<String>,
    /// The sound card's buffer, from 10 to 400 ms. By default it starts small, and grows as needed.
    pub speaker_buffer: Option<Duration>,
    /// The data channels' ports, modes and expiries.
    pub data: DataConfig,
    /// Sends the state of the window's keyboard and of any gamepad on the channel `input`.
    pub(crate) drive: bool,
    /// Sends this sound to the sender's speaker. The flags are `--talk` and `--audio`.
    pub talk: Option<AudioSource>,
    /// Sends this picture too, which makes a call. It needs `talk`, which may then be [`AudioSource::None`].
    pub video: Option<VideoSource>,
    /// That picture's width and height. The default is its source's, or a camera's mode nearest to 1280x720.
    pub size: Option<(usize, usize)>,
    /// Its most pictures a second, from 0.2 to 240. The default is its source's rate.
    pub fps: Option<f64>,
    /// Removes the speaker's echo from that sound, which is the default. The flag is
    /// `--no-echo-cancel`.
    pub echo_cancel: bool,
    /// Plays another program's plain, unencrypted RTP, in place of a connection.
    pub rtp: Option<PlainRtp>,
}

/// Where plain RTP comes from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PlainRtp {
    /// The SDP file that describes the streams.
    pub sdp: PathBuf,
    /// The `HOST:PORT` for the first stream's RTCP. The second's goes two ports above. By default
    /// RTCP goes back to where the stream comes from.
    pub rtcp_to: Option<String>,
}

impl PlainRtp {
    /// Plays what this SDP file describes.
    pub fn new(sdp: impl Into<PathBuf>) -> Self {
        Self { sdp: sdp.into(), rtcp_to: None }
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            name: None,
            link: LinkConfig::default(),
            files: Files::default(),
            duration: None,
            once: false,
            playout: Mode::Auto,
            window: None,
            glass_test: false,
            takes_video: true,
            controls: Vec::new(),
            deblock: true,
            mute: true,
            cameras: Vec::new(),
            video_out: None,
            video_out_of: BTreeMap::new(),
            audio_out: None,
            speaker: None,
            speaker_buffer: None,
            data: DataConfig::default(),
            drive: false,
            talk: None,
            video: None,
            size: None,
            fps: None,
            echo_cancel: true,
            rtp: None,
        }
    }
}

impl Config {
    /// The default settings, but dialling the sender at `HOST` or `HOST:PORT`.
    pub fn dial(host: impl Into<String>) -> Self {
        let mut config = Self::default();
        config.link.connect = Connect::dial(host);
        config
    }

    /// Finds a setting that is out of range or contradicts another, and fails with
    /// [`Cause::InvalidConfig`]. [`Receiver::open`](crate::Receiver::open) does this too.
    pub fn check(&self) -> Result<(), Failure> {
        self.link.check(self.rtp.is_some())?;
        let cameras = parse_names(&self.cameras, Cause::InvalidConfig)?;
        for name in parse_names(&Vec::from_iter(self.video_out_of.keys()), Cause::InvalidConfig)? {
            let taken = CameraName::list(&cameras);
            require(
                cameras.is_empty() || cameras.contains(&name),
                format!(
                    "--video-out names the camera {name}, but --camera takes only {taken}; add it there"
                ),
            )?;
        }
        let outputs = self.video_out_of.values().chain(&self.video_out).chain(&self.audio_out);
        let outputs = Vec::from_iter(outputs.map(|it| Some(&**it)));
        let sdp = self.rtp.as_ref().map(|rtp| rtp.sdp.as_path());
        check_files(
            &self.link,
            &self.files,
            &outputs,
            &[
                sdp,
                self.talk.as_ref().and_then(AudioSource::path),
                self.video.as_ref().and_then(VideoSource::path),
            ],
        )?;
        self.rtp.as_ref().and_then(|rtp| rtp.rtcp_to.as_deref()).map(parse_host).transpose()?;
        self.playout.checked().map_err(|mistake| Failure::new(Cause::InvalidConfig, mistake))?;
        self.data.check(self.rtp.is_some())?;
        check_name(self.name.as_deref())?;
        require(
            self.window.is_some() || !self.drive,
            "--drive takes its keys from the window; use the program, without --no-window",
        )?;
        require(
            self.rtp.is_none() || !self.drive && self.talk.is_none(),
            "plain RTP has no way back; leave out --drive and --talk",
        )?;
        require(
            self.video.is_none() || self.talk.is_some(),
            "--video sends a picture to the sender, and needs --talk",
        )?;
        require(
            !matches!(self.video, Some(VideoSource::Pushed)),
            "a receiver takes no pushed pictures; give --video a camera, a file or a pipe",
        )?;
        self.own_camera().as_ref().map(CameraSettings::check).transpose()?;
        require(
            self.talk != Some(AudioSource::Pushed)
                && (self.talk != Some(AudioSource::None) || self.own_camera().is_some()),
            "--talk needs a microphone, a media file or the test tone; name one with --audio",
        )?;
        require(
            self.speaker_buffer.is_none_or(|buffer| (10..=400).contains(&buffer.as_millis())),
            "--speaker-buffer must be from 10 to 400 ms",
        )
    }

    pub(crate) fn own_camera(&self) -> Option<CameraSettings> {
        let size = self.size.map(|(width, height)| Size::new(width, height));
        Some(CameraSettings {
            name: CameraName::default(),
            source: self.video.clone().filter(|it| !matches!(it, VideoSource::None))?,
            capture: CaptureOptions { size, fps: self.fps, ..Default::default() },
            turn: Default::default(),
            codec: VideoCodec::Mpeg4,
            weight: VideoSettings::FIRST_WEIGHT,
            prefer: Default::default(),
            min_bitrate: None,
            max_bitrate: None,
        })
    }

    pub(crate) fn speaker_settings(&self) -> speaker::Settings {
        let device = self.speaker.clone();
        speaker::Settings { device, buffer: self.speaker_buffer.map(Into::into) }
    }
}
