//! The settings of a simulated sender, as its flags would give them.

use nowcam_common::codec::{AudioFormat, EncoderSettings, Prefer, Recovery, VideoFormat};
use nowcam_common::connection;
use nowcam_common::profile::Profile;
use nowcam_common::secure::Suite;
use nowcam_common::send::{Camera, VideoSettings};
use nowcam_common::transport::Tuning;
use nowcam_common::transport::congestion::RateControl;
use nowcam_common::units::Bitrate;
use nowcam_common::viewers::Source;

#[derive(Clone, Debug)]
pub struct Config {
    pub video: Option<VideoFormat>,
    /// How many cameras there are, which all have that format.
    pub cameras: usize,
    /// The limit on all cameras together.
    pub max_together: Option<Bitrate>,
    pub audio: Option<AudioFormat>,
    pub rate_control: RateControl,
    pub recovery: Recovery,
    pub min_bitrate: Bitrate,
    pub max_bitrate: Bitrate,
    pub prefer: Prefer,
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
        let camera = |(track, format)| {
            let weight = VideoSettings::usual_weight(track);
            let camera = Camera::from(VideoSettings {
                format,
                min_bitrate,
                max_bitrate,
                weight,
                prefer: self.prefer,
            });
            let name = format!("camera-{track}").parse().ok().filter(|_| self.cameras > 1);
            Camera { name: name.unwrap_or_default(), ..camera }
        };
        Source {
            cameras: (0..self.cameras).zip(self.video.into_iter().cycle()).map(camera).collect(),
            max_bitrate: self.max_together,
            audio: self.audio.clone(),
            sends_silence: self.send_silence,
        }
    }

    /// Those for a native viewer.
    pub fn encoder_settings(&self) -> Option<EncoderSettings> {
        Some(Profile::native(self.suite, self.mtu).encoder_settings(self.video?, self.rate_control))
    }
}
