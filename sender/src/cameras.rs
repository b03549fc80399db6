//! The settings of a sender's cameras, and their checks.

use nowcam_app::cameras::CameraSettings;
use nowcam_app::{Failure, require};
use nowcam_common::cameras::{CameraName, MAX_CAMERAS};
use nowcam_common::codec::Prefer;
use nowcam_media::Flip;
use nowcam_media::capture::{Survey, VideoSource};
use nowcam_media::record::mcap;

/// One of several cameras. What is not set here comes from the [`Config`](crate::Config)'s field of the same name.
///
/// ```
/// use nowcam_sender::{Camera, Config, VideoSource};
///
/// let mut rear = Camera::new("rear", VideoSource::Pushed);
/// rear.fps = Some(15.0);
/// let mut config = Config::default();
/// config.cameras = vec![Camera::new("front", VideoSource::FirstCamera), rear];
/// assert!(config.check().is_ok());
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Camera {
    /// 1 to 32 letters, digits and the signs `_` and `-`.
    pub name: String,
    /// Where its pictures come from.
    pub source: VideoSource,
    /// The width and height to send.
    pub size: Option<(usize, usize)>,
    /// The most pictures a second.
    pub fps: Option<f64>,
    /// The degrees by which its pictures are turned clockwise.
    pub rotate: Option<i32>,
    /// How they are then mirrored.
    pub flip: Option<Flip>,
    /// Its weight when the link is shared, from 0.01 to 1000. The default is 4 for the first camera, and 1
    /// for each other.
    pub priority: Option<f64>,
    /// Its encoded video's highest rate, in bits a second.
    pub max_bitrate: Option<u32>,
    /// What its share of the link's spare capacity is used for.
    pub prefer: Option<Prefer>,
}

impl Camera {
    /// A camera with no settings of its own.
    pub fn new(name: impl Into<String>, source: VideoSource) -> Self {
        Self {
            name: name.into(),
            source,
            size: None,
            fps: None,
            rotate: None,
            flip: None,
            priority: None,
            max_bitrate: None,
            prefer: None,
        }
    }
}

/// The cameras that `--video` stands for: all those of an MCAP recording, or else one named `main`.
pub fn of_video(source: &VideoSource) -> Result<Vec<Camera>, Failure> {
    let survey = source.path().filter(|it| mcap::is_named(it)).map(Survey::of_file).transpose()?;
    let mut names = Vec::from_iter(survey.into_iter().flat_map(|it| it.cameras).map(|it| it.name));
    names.extend(
        (names.is_empty() && !matches!(source, VideoSource::None)).then(CameraName::default),
    );
    Ok(names.iter().map(|it| Camera::new(it.as_str(), source.clone())).collect())
}

pub fn check(cameras: &[CameraSettings]) -> Result<(), Failure> {
    let names = CameraName::list(cameras.iter().map(|it| &it.name));
    require(
        cameras.len() <= MAX_CAMERAS,
        format!(
            "a sender takes {MAX_CAMERAS} cameras, and these are {}: {names}; leave some out, or start a second sender",
            cameras.len()
        ),
    )?;
    for (track, CameraSettings { name, source, weight, .. }) in cameras.iter().enumerate() {
        let mut earlier = cameras[..track].iter();
        require(
            earlier.clone().all(|it| it.name != *name),
            format!("two cameras are named {name}, among {names}; give each a name of its own"),
        )?;
        require(
            !matches!(source, VideoSource::Stdin)
                || earlier.all(|it| !matches!(it.source, VideoSource::Stdin)),
            "only one camera can read standard input; give the others named pipes",
        )?;
        require(
            !matches!(source, VideoSource::None),
            format!("the camera {name} has no source; give it one, or leave it out"),
        )?;
        require((0.01..=1000.0).contains(weight), "--priority must be from 0.01 to 1000")?;
    }
    cameras.iter().try_for_each(CameraSettings::check)
}
