//! The command line.

use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{ArgGroup, CommandFactory, Parser};
use nowcam_app::Flags;
use nowcam_common::playout::Mode;
use nowcam_common::receive::Config;
use nowcam_common::sdp;
use nowcam_common::units::Span;
use nowcam_net::HostPort;

use crate::output::SpeakerSettings;

const EXAMPLES: &str = "\
Examples:
  nowcam-receiver robot.local                     window and sound
  nowcam-receiver --listen 5004                   waits for a sender behind a NAT
  nowcam-receiver robot.local --playout e-mos     pictures wait for sound, for lip sync
  nowcam-receiver robot.local --record run.mp4
  nowcam-receiver robot.local --no-window --video-out - | ffplay -
  nowcam-receiver --sdp stream.sdp                plays another program's RTP

Keys in the window: f full screen, s figures, m mute, q quit";

/// Shows, plays and records what nowcam-sender sends
#[derive(Clone, Debug, Parser)]
#[command(name = "nowcam-receiver", version, args_override_self = true, before_help = EXAMPLES, arg_required_else_help = true)]
#[command(group(ArgGroup::new("source").required(true).args(["target", "listen", "sdp"])))]
pub struct Args {
    #[command(flatten)]
    pub flags: Flags,

    /// Stop when the sender does, and do not wait for it to return
    #[arg(long, conflicts_with = "sdp")]
    pub once: bool,

    /// auto, none, fixed:MS, e-mos, loss-control:PERCENT, exp-avg, f-exp-avg, spd, window, e-model,
    /// e-model-table or sd
    #[arg(long, value_name = "MODE", default_value = "auto", help_heading = "Output")]
    pub playout: Mode,

    /// Open no window
    #[arg(long, help_heading = "Output")]
    pub no_window: bool,

    /// Show MPEG-4 and H.263 exactly as decoded, without smoothing their blocks
    #[arg(long, help_heading = "Output")]
    pub no_deblock: bool,

    /// Play no sound. The recording keeps it
    #[arg(long, help_heading = "Output")]
    pub mute: bool,

    /// Write each picture as Y4M when it is due; - is standard output
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub video_out: Option<PathBuf>,

    /// Write what the speaker would play as WAV, in its place; - is standard output
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub audio_out: Option<PathBuf>,

    /// Play through this ALSA device [default: the system's]
    #[arg(long, value_name = "alsa:DEVICE", conflicts_with = "audio_out", help_heading = "Output")]
    pub speaker: Option<String>,

    /// The sound card's buffer [default: small, and larger if the card runs dry]
    #[arg(long, value_name = "MS", help_heading = "Output",
          value_parser = clap::value_parser!(u16).range(10..=400))]
    pub speaker_buffer: Option<u16>,

    /// Play the plain, unsealed RTP that this file describes
    #[arg(long, value_name = "FILE", help_heading = "Other senders")]
    pub sdp: Option<PathBuf>,

    /// Send the first stream's RTCP here, and the second's two ports above [default: back to its source]
    #[arg(long, value_name = "HOST:PORT", requires = "sdp", help_heading = "Other senders")]
    pub rtcp_to: Option<HostPort>,
}

impl Args {
    /// Finds the mistakes that involve more than one flag.
    pub fn checked(self) -> Result<Self, clap::Error> {
        let mistake = self.flags.clash(&[&self.video_out, &self.audio_out], &[self.sdp.as_deref()]);
        mistake.map_or(Ok(self), |mistake| {
            Err(Self::command().error(ErrorKind::ArgumentConflict, mistake))
        })
    }

    pub fn session_config(&self, sdp: Option<sdp::Session>) -> Config {
        Config::new(rand::random(), self.playout, self.flags.mtu.into(), sdp)
    }

    pub fn speaker_settings(&self) -> SpeakerSettings {
        let device =
            self.speaker.as_deref().map(|name| name.strip_prefix("alsa:").unwrap_or(name).into());
        SpeakerSettings { device, buffer: self.speaker_buffer.map(|ms| Span::ms(ms.into())) }
    }
}
