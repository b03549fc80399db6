//! The command line, and how it becomes a [`Config`].

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{ArgGroup, Parser};
use nowcam_app::cli::{self, Flags};
use nowcam_app::{Connect, Failure, Group, Outlets, Requests, RunWindow, require};
use nowcam_common::control::ControlSetting;
use nowcam_common::playout::Mode;
use nowcam_common::units::Size;
use nowcam_media::capture::{AudioSource, VideoSource};
use nowcam_net::HostPort;

use crate::config::{Config, PlainRtp};
use crate::run::run;
use crate::snapshot;

const EXAMPLES: &str = "\
Examples:
  nowcam-receiver robot.local                     window and sound
  nowcam-receiver --listen 5004                   waits for a sender behind a NAT
  nowcam-receiver robot.lan robot.vpn.example     uses two addresses of one sender at once
  nowcam-receiver --relay relay.example           meets a sender when both are behind NATs
  nowcam-receiver robot.local --playout lip-sync  pictures wait for their sound
  nowcam-receiver robot.local --drive --talk      steers, and talks back
  nowcam-receiver robot.local --camera rear       takes only one of several cameras
  nowcam-receiver friend.example --talk --video /dev/video0      a call
  nowcam-receiver robot.local --data-port motors=9000
  nowcam-receiver robot.local --record run.mp4
  nowcam-receiver robot.local --snapshot now.jpg  saves one picture at the camera's full size
  nowcam-receiver robot.local --no-window --video-out - | ffplay -
  nowcam-receiver --sdp stream.sdp                plays another program's RTP

Keys in the window: f full screen, s delay and figures, m mute, t microphone, c next camera, g grid,
k camera controls, p snapshot, q quit.
With --drive the letters steer, so use F11, F2, F3, F4, F6, F7, F8, F9 and F10 for these.";

const GROUPS: &[Group] = &[
    ("Most used", "target listen drive talk camera record playout mute no_window"),
    ("The camera", "control snapshot"),
    ("Keys and networks", "key_file name via relay relay_token_file"),
    ("Messages", "data_port data_to data_mode data_expiry"),
    ("Talk-back and calls", "audio video size fps no_echo_cancel"),
    ("Recording", "segment record_codec overwrite duration once"),
    ("Measuring", "stats report glass_test dump_pcap"),
    ("Picture and sound", "video_out audio_out speaker speaker_buffer no_deblock"),
    ("Other senders", "sdp rtcp_to"),
    ("Seldom needed", "mtu dscp"),
];

/// Shows, plays and records what nowcam-sender sends
#[derive(Clone, Debug, Parser)]
#[command(name = "nowcam-receiver", version, args_override_self = true, before_help = EXAMPLES, arg_required_else_help = true)]
#[command(group(ArgGroup::new("source").required(true).multiple(true).args(["target", "listen", "relay", "sdp"])))]
struct Args {
    #[command(flatten)]
    flags: Flags,

    /// Take only the sender of this name, where several have the key
    #[arg(long, value_name = "NAME", conflicts_with = "sdp")]
    name: Option<String>,

    /// Take only this of the sender's cameras, and steer by the first that is named; repeats [default: all]
    #[arg(long, value_name = "NAME", conflicts_with = "sdp")]
    camera: Vec<String>,

    /// Stop when the sender does, and do not wait for it to return
    #[arg(long, conflicts_with = "sdp")]
    once: bool,

    /// Set a control of the sender's camera, such as exposure=10ms. The key needs +drive; repeats [default name: the first camera's]
    #[arg(long, value_name = "[NAME:]CONTROL=VALUE", conflicts_with = "sdp")]
    control: Vec<ControlSetting>,

    /// Save one picture at its source's full size, as .jpg or .png, and exit [default name: the first camera's]
    #[arg(long, value_name = "[NAME=]FILE", conflicts_with_all = ["sdp", "drive", "talk", "record", "video_out"])]
    snapshot: Option<PathBuf>,

    /// Measure the delay from glass to glass, print it, and exit. The window flashes; point the sender's camera at it
    #[arg(long, conflicts_with_all = ["no_window", "drive", "snapshot"])]
    glass_test: bool,

    /// When pictures are shown: auto (at once, for driving), lip-sync (with their sound, for calls) or fixed:MS (evenly, this much later). The manual lists more modes, for experiments
    #[arg(long, value_name = "MODE", default_value = "auto")]
    playout: Mode,

    /// Open no window
    #[arg(long)]
    no_window: bool,

    /// Show pictures exactly as decoded, without the filters that smooth blocks and restore detail
    #[arg(long)]
    no_deblock: bool,

    /// Play no sound. The recording keeps it
    #[arg(long)]
    mute: bool,

    /// Write each picture of a camera as Y4M when it is due; - is standard output; repeats [default name: the first camera's]
    #[arg(long, value_name = "[NAME=]FILE")]
    video_out: Vec<PathBuf>,

    /// Write what the speaker would play as WAV, in its place; - is standard output
    #[arg(long, value_name = "FILE")]
    audio_out: Option<PathBuf>,

    /// Play through alsa:DEVICE or pulse:SINK [default: the system's]
    #[arg(long, value_name = "DEVICE", conflicts_with = "audio_out")]
    speaker: Option<String>,

    /// The sound card's buffer [default: small, and larger if the card runs dry]
    #[arg(long, value_name = "MS")]
    speaker_buffer: Option<u16>,

    /// Send the keyboard's and any gamepad's state as JSON on the channel `input`
    #[arg(long)]
    drive: bool,

    /// Send the microphone to the sender's speaker
    #[arg(long)]
    talk: bool,

    /// The sound for --talk: alsa:DEVICE, pulse:SOURCE, a media file or test [default: the microphone]
    #[arg(long, value_name = "SOURCE", requires = "talk")]
    audio: Option<AudioSource>,

    /// Send a picture too, from any source that nowcam-sender's --video takes, such as /dev/video0
    #[arg(long, value_name = "SOURCE", requires = "talk")]
    video: Option<VideoSource>,

    /// That picture's size [default: the source's; a camera's nearest to 1280x720]
    #[arg(long, value_name = "WxH", requires = "video")]
    size: Option<Size>,

    /// Its most pictures a second [default: the source's; a camera's nearest to 30]
    #[arg(long, value_name = "N", requires = "video")]
    fps: Option<f64>,

    /// Play the plain, unencrypted RTP that this file describes
    #[arg(long, value_name = "FILE", conflicts_with_all = ["target", "listen"])]
    sdp: Option<PathBuf>,

    /// Send the first stream's RTCP here, and the second's two ports above [default: back to its source]
    #[arg(long, value_name = "HOST:PORT", requires = "sdp")]
    rtcp_to: Option<HostPort>,
}

/// Runs `nowcam-receiver`.
pub fn main(window: RunWindow) -> ExitCode {
    cli::main(GROUPS, async |args: Args, stop| {
        let (snapshot, overwrite) = (args.snapshot.clone(), args.flags.overwrite);
        let config = args.config(Some(window))?;
        match snapshot {
            Some(file) => snapshot::save(config, (&file, overwrite), stop).await,
            None => run(config, None, Requests::default(), Outlets::new(stop)).await,
        }
    })
}

impl Config {
    /// Reads the flags of `nowcam-receiver`, without the program's name. As in the program, sound is
    /// played unless `--mute` is given.
    ///
    /// ```
    /// let config = nowcam_receiver::Config::from_flags(["robot.local", "--once"])?;
    /// assert!(config.once && !config.mute);
    /// # Ok::<(), nowcam_receiver::Failure>(())
    /// ```
    pub fn from_flags(
        flags: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Result<Self, Failure> {
        let args = cli::parse_flags::<Args>(flags)?;
        require(
            args.snapshot.is_none() && !args.glass_test,
            "--snapshot and --glass-test are for the program; a library's receiver has snapshot()",
        )?;
        args.config(None)
    }
}

impl Args {
    fn config(self, window: Option<RunWindow>) -> Result<Config, Failure> {
        let rtcp_to = self.rtcp_to.map(|to| to.to_string());
        let video_out = self.video_out.iter().map(|it| cli::file_for_camera(it));
        let config = Config {
            name: self.name,
            link: self.flags.link(if self.flags.relay.is_empty() {
                Config::default().link.connect
            } else {
                Connect::ThroughRelay
            }),
            files: self.flags.files(),
            duration: self.flags.duration(),
            once: self.once,
            playout: self.playout,
            window: window.filter(|_| !self.no_window),
            glass_test: self.glass_test,
            takes_video: self.snapshot.is_none(),
            controls: self.control,
            deblock: !self.no_deblock,
            mute: self.mute,
            cameras: self.camera,
            video_out: video_out.clone().rfind(|(name, _)| name.is_none()).map(|(_, it)| it.into()),
            video_out_of: video_out
                .filter_map(|(name, it)| Some((name?.to_string(), it.into())))
                .collect(),
            audio_out: self.audio_out,
            speaker: self.speaker,
            speaker_buffer: self.speaker_buffer.map(|ms| Duration::from_millis(ms.into())),
            data: self.flags.data(),
            drive: self.drive,
            talk: self.talk.then(|| self.audio.unwrap_or(AudioSource::Auto)),
            video: self.video,
            size: self.size.map(|size| (size.width, size.height)),
            fps: self.fps,
            echo_cancel: !self.flags.no_echo_cancel,
            rtp: self.sdp.map(|sdp| PlainRtp { sdp, rtcp_to }),
        };
        config.check().map(|()| config)
    }
}
