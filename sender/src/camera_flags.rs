//! The flags that name cameras or apply to one of them.

use clap::Args;
use nowcam_app::cli::for_camera;
use nowcam_app::{Cause, Failure, require};
use nowcam_common::cameras::CameraName;
use nowcam_common::codec::Prefer;
use nowcam_common::control::ControlSetting;
use nowcam_common::units::{Bitrate, Size};
use nowcam_media::Flip;
use nowcam_media::capture::VideoSource;

use crate::cameras::{self, Camera};
use crate::config::Config;

/// A flag's value, with the name of its camera if it has one. Clap repeats only a field that is written as a `Vec`.
type ForCamera<T> = (Option<String>, T);

#[derive(Args, Clone, Debug)]
pub struct CameraFlags {
    /// A device, a URL (rtsp, rtsps, srt, http), a media file, an .mcap recording with all its cameras, a pipe, - (live Y4M), test, gst:PIPELINE or none [default: the first camera]
    #[arg(long, value_name = "SOURCE")]
    video: Option<VideoSource>,

    /// One of up to eight cameras, with any source that --video takes. Viewers steer by the first; repeats
    #[arg(long, value_name = "NAME=SOURCE")]
    camera: Vec<String>,

    /// The picture size; repeats [default: the source's; a camera's nearest to 1280x720]
    #[arg(long, value_name = "[NAME=]WxH", value_parser = for_camera::<Size>)]
    size: Vec<ForCamera<Size>>,

    /// The most pictures a second; repeats [default: the source's; a camera's nearest to 30]
    #[arg(long, value_name = "[NAME=]N", value_parser = for_camera::<f64>)]
    fps: Vec<ForCamera<f64>>,

    /// Turn the picture clockwise by 90, 180 or 270 degrees, for a camera that is mounted another way up; repeats
    #[arg(long, value_name = "[NAME=]DEGREES", value_parser = for_camera::<i32>, allow_negative_numbers = true)]
    rotate: Vec<ForCamera<i32>>,

    /// Mirror the picture, after turning it; repeats
    #[arg(long, value_name = "[NAME=]horizontal|vertical|both", value_parser = for_camera::<Flip>)]
    flip: Vec<ForCamera<Flip>>,

    /// Set a camera's exposure, gain, white-balance, focus, zoom or mains, such as exposure=10ms, or any control that --list-devices shows; repeats
    #[arg(long, value_name = "[NAME:]CONTROL=VALUE")]
    control: Vec<ControlSetting>,

    /// A camera's weight when the link is shared; repeats [default: 4 for the first, and 1 for each other]
    #[arg(long, value_name = "[NAME=]WEIGHT", value_parser = for_camera::<f64>)]
    priority: Vec<ForCamera<f64>>,

    /// What the link's spare capacity is used for. With picture, a camera takes all that the link carries without a standing queue; repeats [default: delay]
    #[arg(long, value_name = "[NAME=]delay|picture", value_parser = for_camera::<Prefer>)]
    prefer: Vec<ForCamera<Prefer>>,

    /// The highest rate of the encoded video: 2500000, 2500k or 2.5M. Without a name, of all cameras together; repeats [default: 1M to 10M for each, by size and frame rate]
    #[arg(long, value_name = "[NAME=]RATE", value_parser = for_camera::<Bitrate>)]
    max_bitrate: Vec<ForCamera<Bitrate>>,
}

impl CameraFlags {
    /// Fills in a config, whose `video` is the source to use if the flags name none. If that is pushed, as
    /// in a library, a `--camera` may be so too.
    pub fn apply(&self, config: &mut Config) -> Result<(), Failure> {
        let may_push = matches!(config.video, VideoSource::Pushed);
        config.video = self.video.clone().unwrap_or(config.video.clone());
        let has_main = self.video.is_some() || self.camera.is_empty();
        let mut cameras = if has_main { cameras::of_video(&config.video)? } else { Vec::new() };
        for text in &self.camera {
            let (name, source) =
                text.split_once('=').unwrap_or((text, if may_push { "pushed" } else { "" }));
            let mistake = format!(
                "--camera takes NAME=SOURCE, such as rear=/dev/video2, and {name:?} has no source"
            );
            require(!source.is_empty(), mistake)?;
            let Ok(parsed) = source.parse();
            cameras.push(Camera::new(
                name,
                if may_push && source == "pushed" { VideoSource::Pushed } else { parsed },
            ));
        }
        let (sides, bps) =
            (|it: Size| (it.width, it.height), |it: Bitrate| it.as_bps().round() as u32);
        config.size =
            share_out(&self.size, &mut cameras, |it, size| it.size = Some(sides(size)))?.map(sides);
        config.fps = share_out(&self.fps, &mut cameras, |it, fps| it.fps = Some(fps))?;
        let limit = |it: &mut Camera, rate| it.max_bitrate = Some(bps(rate));
        config.max_bitrate = share_out(&self.max_bitrate, &mut cameras, limit)?.map(bps);
        let priority =
            share_out(&self.priority, &mut cameras, |it, weight| it.priority = Some(weight))?;
        cameras.iter_mut().for_each(|it| it.priority = it.priority.or(priority));
        config.prefer =
            share_out(&self.prefer, &mut cameras, |it, prefer| it.prefer = Some(prefer))?
                .unwrap_or_default();
        config.rotate = share_out(&self.rotate, &mut cameras, |it, angle| it.rotate = Some(angle))?
            .unwrap_or(0);
        config.flip = share_out(&self.flip, &mut cameras, |it, flip| it.flip = Some(flip))?
            .unwrap_or_default();
        config.controls = self.control.clone();
        let is_plain = |it: &Camera| {
            it.size.is_none()
                && it.fps.or(it.priority).is_none()
                && it.max_bitrate.is_none()
                && it.rotate.is_none()
                && it.flip.is_none()
                && it.prefer.is_none()
        };
        if !self.camera.is_empty() || !cameras.iter().all(is_plain) {
            config.cameras = cameras;
        }
        Ok(())
    }
}

/// Gives each named value to its camera, and returns the last one that has no name.
fn share_out<T: Copy>(
    values: &[ForCamera<T>],
    cameras: &mut [Camera],
    set: impl Fn(&mut Camera, T),
) -> Result<Option<T>, Failure> {
    for (name, value) in values.iter().filter_map(|(name, it)| Some((name.as_ref()?, *it))) {
        let Some(camera) = cameras.iter_mut().find(|it| it.name == *name) else {
            let names = Vec::from_iter(cameras.iter().filter_map(|it| it.name.parse().ok()));
            return Err(Failure::new(Cause::InvalidConfig, CameraName::unknown(name, &names)));
        };
        set(camera, value);
    }
    Ok(values.iter().rfind(|(name, _)| name.is_none()).map(|(_, value)| *value))
}
