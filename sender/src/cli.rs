//! The command line, and how it becomes a [`Config`].

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use nowcam_app::cli::{self, Flags, choice};
use nowcam_app::{Cause, Failure, Group, Outlets, RunWindow, require};
use nowcam_common::cameras::CameraName;
use nowcam_common::codec::{AudioCodec, Recovery, VideoCodec};
use nowcam_common::transport::congestion::RateControl;
use nowcam_common::units::Bitrate;
use nowcam_media::capture::{self, AudioSource, CAMERA_FORMATS, VideoSource};
use nowcam_media::encode::EncoderChoice as Encoder;
use nowcam_net::{HostPort, ListenAddress};

use crate::camera_flags::CameraFlags;
use crate::config::{Config, PlainRtp};
use crate::driving::{Driving, parse_idle, parse_idle_after};
use crate::web_config::{Web, Whip};
use crate::{run, setup};

const EXAMPLES: &str = "\
Examples:
  nowcam-sender                              first camera and microphone; waits on UDP 5004
  nowcam-sender home.example:5004            dials a receiver, from behind a NAT
  nowcam-sender home.example --via wlan0 --via wwan0      uses both links at once
  nowcam-sender --relay relay.example        meets a receiver that is behind a NAT too
  nowcam-sender --web 8080                   prints a link that any browser opens
  nowcam-sender --video rtsp://camera/main   an IP camera, with its sound
  nowcam-sender --camera front=/dev/video0 --camera rear=/dev/video2
  nowcam-sender --window                     a call: also shows the other end's picture
  nowcam-sender --video test --audio test    a test pattern and a tone
  nowcam-sender --size 1280x720 --max-bitrate 2.5M --record run.mp4
  nowcam-sender --data-to motors=127.0.0.1:9000      commands from the receiver
  nowcam-sender --rtp 10.0.0.2:5004 --sdp cam.sdp    unencrypted RTP for other players";

const GROUPS: &[Group] = &[
    (
        "Most used",
        "target listen video camera audio size fps codec max_bitrate web record list_devices",
    ),
    ("The camera", "control rotate flip camera_format repeat"),
    ("Keys and viewers", "key_file new_key allow name max_viewers"),
    ("Networks", "via relay relay_token_file"),
    ("Browsers", "web_link web_cert web_key whip whip_token_file"),
    (
        "Driving and messages",
        "data_to data_port data_mode data_expiry drive_limit data_idle data_idle_after",
    ),
    ("Talk-back and calls", "speaker window video_out no_echo_cancel"),
    ("Recording", "segment record_codec overwrite duration"),
    ("Measuring", "stats report dump_pcap"),
    (
        "Picture and sound",
        "encoder prefer priority min_bitrate audio_codec audio_bitrate send_silence",
    ),
    ("Other players", "rtp sdp rtcp_port"),
    ("Seldom needed", "rate_control recovery mtu dscp aes short_tag"),
];

/// Sends live camera video and sound across bad networks, with little delay
#[derive(Clone, Debug, Parser)]
#[command(name = "nowcam-sender", version, args_override_self = true, before_help = EXAMPLES)]
struct Args {
    #[command(flatten)]
    flags: Flags,

    /// What viewers know this sender by [default: the host's name]
    #[arg(long, value_name = "NAME")]
    name: Option<String>,

    #[command(flatten)]
    cameras: CameraFlags,

    /// alsa:DEVICE, pulse:SOURCE, a media file, test or none [default: the video's own sound, else the microphone]
    #[arg(long, value_name = "SOURCE")]
    audio: Option<AudioSource>,

    /// Repeat media files
    #[arg(long = "loop")]
    repeat: bool,

    /// Use only this of the camera's formats, such as MJPG. --list-devices shows them
    #[arg(long, value_name = "FORMAT", ignore_case = true,
          hide_possible_values = true, value_parser = CAMERA_FORMATS.map(|(name, _)| name))]
    camera_format: Option<String>,

    /// Show the cameras with their modes and controls, and the microphones
    #[arg(long)]
    list_devices: bool,

    /// The video codec
    #[arg(long, default_value = "mpeg4", value_parser = choice::<VideoCodec>())]
    codec: VideoCodec,

    /// software, hardware, or gst:ELEMENT for one of GStreamer's encoders. The last two send H.264
    #[arg(long, default_value = "software")]
    encoder: Encoder,

    /// The sound codec
    #[arg(long, value_name = "CODEC", value_parser = choice::<AudioCodec>(),
          default_value = if cfg!(feature = "aac-ld") { "aac-ld" } else { "opus" })]
    audio_codec: AudioCodec,

    /// The rate of AAC and Opus sound, from 12k to 256k. A narrow link gets less
    #[arg(long, value_name = "RATE", default_value = "48k")]
    audio_bitrate: Bitrate,

    /// Keep sending through pauses in the sound, so that no quiet sound is left out
    #[arg(long)]
    send_silence: bool,

    /// The lowest rate of the encoded video [default: 16k]
    #[arg(long, value_name = "RATE")]
    min_bitrate: Option<Bitrate>,

    /// How the rate follows the link
    #[arg(long, value_name = "MODE", default_value = "auto", value_parser = choice::<RateControl>())]
    rate_control: RateControl,

    /// How lost video is repaired
    #[arg(long, value_name = "MODE", default_value = "auto", value_parser = choice::<Recovery>())]
    recovery: Recovery,

    /// How many receivers may watch at once, each at the rate of its own link
    #[arg(long, value_name = "N", default_value_t = 4)]
    max_viewers: u8,

    /// Add a key to the key file, show how to hand it over, and exit
    #[arg(long, value_name = "NAME")]
    new_key: Option<String>,

    /// What the new key's holder may do besides watching
    #[arg(long, value_name = "RIGHTS", requires = "new_key", value_delimiter = ',', ignore_case = true,
          value_parser = ["drive", "talk"])]
    allow: Vec<String>,

    /// Play the viewers' talk-back here: default, alsa:DEVICE, pulse:SINK or none
    #[arg(long, value_name = "DEVICE", default_value = "default", default_missing_value = "default",
          num_args = 0..=1)]
    speaker: String,

    /// Show the picture of a viewer that calls with --talk --video
    #[arg(long)]
    window: bool,

    /// Write that picture as Y4M; - is standard output
    #[arg(long, value_name = "FILE")]
    video_out: Option<PathBuf>,

    /// Obey a steering command only if the picture that the driver saw is younger than this when the command arrives
    #[arg(long, value_name = "MS", default_value_t = 750)]
    drive_limit: u64,

    /// Give out TEXT, or the bytes of @FILE, once when the channel NAME falls silent or its driver leaves; repeats
    #[arg(long, value_name = "NAME=TEXT", value_parser = parse_idle)]
    data_idle: Vec<(String, Vec<u8>)>,

    /// The time after which the channel NAME counts as silent; repeats [default: 250]
    #[arg(long, value_name = "NAME=MS", value_parser = parse_idle_after)]
    data_idle_after: Vec<(String, Duration)>,

    /// The AES key length
    #[arg(long, value_name = "BITS", default_value = "128",
          value_parser = PossibleValuesParser::new(["128", "192", "256"]).try_map(|bits| bits.parse::<u16>()))]
    aes: u16,

    /// Cut each packet's authentication tag from 20 bytes to 10, for slow links
    #[arg(long)]
    short_tag: bool,

    /// Serve a page that shows the stream in any browser, and WHEP at /whep, on this TCP and UDP port
    #[arg(long, value_name = "[ADDR:]PORT")]
    web: Option<ListenAddress>,

    /// Print the page's link for this key, and exit [default: the first key]
    #[arg(long, value_name = "KEY-NAME", requires = "web", num_args = 0..=1)]
    web_link: Option<Option<String>>,

    /// Serve HTTPS with this certificate chain, in PEM. Driving and talking from another host need it
    #[arg(long, value_name = "FILE", requires_all = ["web", "web_key"])]
    web_cert: Option<PathBuf>,

    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "web_cert")]
    web_key: Option<PathBuf>,

    /// Publish to a media server by WHIP, for large audiences
    #[arg(long, value_name = "URL")]
    whip: Option<String>,

    /// A file that holds that server's bearer token
    #[arg(long, value_name = "FILE", requires = "whip")]
    whip_token_file: Option<PathBuf>,

    /// Send plain, UNENCRYPTED RTP: video to this port, sound two above, and RTCP one above each
    #[arg(long, value_name = "HOST:PORT", conflicts_with_all = ["target", "listen"])]
    rtp: Option<HostPort>,

    /// Write the description that other players open
    #[arg(long, value_name = "FILE", requires = "rtp")]
    sdp: Option<PathBuf>,

    /// Send from this port, and take RTCP feedback on it [default: any]
    #[arg(long, value_name = "PORT", requires = "rtp")]
    rtcp_port: Option<u16>,
}

/// Runs `nowcam-sender`.
pub fn main(window: Option<RunWindow>) -> ExitCode {
    cli::main(GROUPS, async |args: Args, stop| {
        let config = args.config(VideoSource::FirstCamera, AudioSource::Auto, window)?;
        if args.list_devices {
            cli::print(&(capture::list_devices() + "\n"));
            Ok(())
        } else if let Some(name) = args.web_link.as_ref().filter(|_| args.new_key.is_none()) {
            // Scripts take all of standard output as the link.
            let (link, advice) = config.web_link_and_advice(name.as_deref())?;
            cli::print(&(link + "\n"));
            nowcam_app::announce(&advice);
            Ok(())
        } else if let Some(name) = &args.new_key {
            setup::add_key(&config.link.key_path()?, name, cli::rights(&args.allow))
        } else {
            let taken = config.data.channels()?;
            for name in config.driving.idle.keys() {
                let mistake = format!(
                    "nothing would get --data-idle's message; add --data-to {name}=HOST:PORT"
                );
                require(taken.iter().any(|it| it.as_str() == name), mistake)?;
            }
            run::run(config, Vec::new(), Outlets::new(stop)).await
        }
    })
}

impl Config {
    /// Reads the flags of `nowcam-sender`, without the program's name. Without `--video` and
    /// `--audio`, the pictures are pushed and there is no sound.
    ///
    /// ```
    /// let config = nowcam_sender::Config::from_flags(["--max-bitrate", "2.5M"])?;
    /// assert_eq!(config.max_bitrate, Some(2_500_000));
    /// # Ok::<(), nowcam_sender::Failure>(())
    /// ```
    pub fn from_flags(
        flags: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Result<Self, Failure> {
        let args: Args = cli::parse_flags(flags)?;
        require(
            !args.list_devices && args.new_key.is_none() && args.web_link.is_none(),
            "--list-devices, --new-key and --web-link start no sender; run nowcam-sender for them",
        )?;
        args.config(VideoSource::Pushed, AudioSource::None, None)
    }
}

impl Args {
    /// `video` and `audio` are the sources for flags that name none.
    fn config(
        &self,
        video: VideoSource,
        audio: AudioSource,
        window: Option<RunWindow>,
    ) -> Result<Config, Failure> {
        require(
            !self.window || window.is_some(),
            "this build has no window; use --video-out, or the program of the package nowcam, or build it with --features window",
        )?;
        let video_out = self.video_out.as_deref().map(cli::file_for_camera);
        if let Some((Some(name), _)) =
            video_out.clone().filter(|it| it.0 != Some(CameraName::default()))
        {
            return Err(Failure::new(
                Cause::InvalidConfig,
                CameraName::unknown(name.as_str(), [&CameraName::default()]),
            ));
        }
        let bps = |rate: Bitrate| rate.as_bps().round() as u32;
        let mut config = Config {
            name: self.name.clone(),
            link: self.flags.link(Config::default().link.connect),
            files: self.flags.files(),
            duration: self.flags.duration(),
            video,
            audio: self.audio.clone().unwrap_or(audio),
            repeat: self.repeat,
            camera_format: self.camera_format.clone(),
            codec: self.codec,
            encoder: self.encoder.clone(),
            audio_codec: self.audio_codec,
            audio_bitrate: bps(self.audio_bitrate),
            send_silence: self.send_silence,
            min_bitrate: self.min_bitrate.map(bps),
            rate_control: self.rate_control,
            recovery: self.recovery,
            max_viewers: self.max_viewers,
            aes: self.aes,
            short_tag: self.short_tag,
            data: self.flags.data(),
            driving: Driving {
                limit: Duration::from_millis(self.drive_limit),
                idle: self.data_idle.iter().cloned().collect(),
                idle_after: self.data_idle_after.iter().cloned().collect(),
            },
            speaker: self.speaker.clone(),
            echo_cancel: !self.flags.no_echo_cancel,
            video_out: video_out.map(|(_, path)| path.into()),
            window: window.filter(|_| self.window),
            rtp: self.rtp.as_ref().map(|to| PlainRtp {
                to: to.to_string(),
                sdp: self.sdp.clone(),
                rtcp_port: self.rtcp_port,
            }),
            web: self.web.map(|ListenAddress(listen)| Web {
                listen,
                tls: self.web_cert.clone().zip(self.web_key.clone()),
            }),
            whip: self
                .whip
                .clone()
                .map(|url| Whip { url, token_file: self.whip_token_file.clone() }),
            ..Config::default()
        };
        self.cameras.apply(&mut config)?;
        config.check().map(|()| config)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_flags_give_the_default_config() {
        let config = Config::from_flags([""; 0]).unwrap();
        assert_eq!(format!("{config:?}"), format!("{:?}", Config::default()));
    }
}
