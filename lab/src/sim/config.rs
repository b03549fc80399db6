//! The settings of a simulated sender, as its flags would give them.

use nowcam_common::codec::{AudioFormat, EncoderSettings, Recovery, VideoFormat};
use nowcam_common::connection;
use nowcam_common::profile::Profile;
use nowcam_common::secure::Suite;
use nowcam_common::send::VideoSettings;
use nowcam_common::transport::Tuning;
use nowcam_common::transport::congestion::RateControl;
use nowcam_common::units::Bitrate;
use nowcam_common::viewers::Source;

#[derive(Clone, Debug)]
pub struct Config {
    pub video: Option<VideoFormat>,
    pub audio: Option<AudioFormat>,
    pub rate_control: RateControl,
    pub recovery: Recovery,
    pub min_bitrate: Bitrate,
    pub max_bitrate: Bitrate,
    pub mtu: usize,
    pub suite: Suite,
    pub send_silence: bool,
    pub tuning: Tuning,
}

impl Config {
    pub fn connection(&self) -> connection::Settings {
        let Self { rate_control, recovery, suite, mtu, tuning, .. } = *self;
        connection::Settings { rate_control, recovery, suite, mtu, tuning, ..Default::default() }
    }

    pub fn source(&self) -> Source {
        let Self { min_bitrate, max_bitrate, .. } = *self;
        let weight = VideoSettings::FIRST_WEIGHT;
        let video =
            self.video.map(|format| VideoSettings { format, min_bitrate, max_bitrate, weight });
        Source { video, audio: self.audio.clone(), sends_silence: self.send_silence }
    }

    /// Those for a native viewer.
    pub fn encoder_settings(&self) -> Option<EncoderSettings> {
        Some(Profile::native(self.suite, self.mtu).encoder_settings(self.video?, self.rate_control))
    }
}
