//! This end's cameras: their settings, their threads and their encoders. A sender has up to eight, and a
//! receiver has one in a call.

mod encoder;
mod feed;
mod pace;
mod shaper;

pub use encoder::EncoderThreads;
pub use feed::{CameraFeed, CameraHandle, News};

use nowcam_common::cameras::{CameraName, CameraState};
use nowcam_common::codec::{Prefer, USUAL_FPS, VideoCodec, VideoFormat};
use nowcam_common::send::{Camera, VideoSettings};
use nowcam_common::units::{Bitrate, Size, check_size};
use nowcam_host::{Mailbox, spawn};
use nowcam_media::capture::{
    AudioSource, CaptureOptions, Pushed, Samples, Sources, Start, Supervised, VideoSource,
};
use nowcam_media::{Picture, Turn};

use crate::{Cause, Failure, require};

/// The default `max_bitrate`, in bits a pixel: about 42 dB on a busy scene. It is kept within
/// rates that small pictures need and that Wi-Fi carries.
const BITS_A_PIXEL: f64 = 0.36;
const DEFAULT_MAX_RANGE: (Bitrate, Bitrate) = (Bitrate::kbps(1000.0), Bitrate::kbps(10_000.0));
const DEFAULT_MIN: Bitrate = Bitrate::kbps(16.0);
/// It stands in for the size of a camera that has given no picture yet.
const GUESSED_SIZE: Size = Size::new(640, 480);

/// One camera's share of the settings.
#[derive(Clone, Debug)]
pub struct CameraSettings {
    pub name: CameraName,
    pub source: VideoSource,
    pub capture: CaptureOptions,
    pub turn: Turn,
    pub codec: VideoCodec,
    pub weight: f64,
    pub prefer: Prefer,
    pub min_bitrate: Option<Bitrate>,
    pub max_bitrate: Option<Bitrate>,
}

/// The cameras' sources in their order, and the sound's.
pub struct OpenSources {
    pub videos: Vec<Supervised<Picture>>,
    pub audio: Option<Supervised<Samples>>,
}

impl CameraSettings {
    pub fn check(&self) -> Result<(), Failure> {
        let fps_fits = self.capture.fps.is_none_or(|fps| (0.2..=240.0).contains(&fps));
        require(fps_fits, "--fps must be from 0.2 to 240")?;
        let Some(size) = self.capture.size else { return Ok(()) };
        check_size(size).map_err(|error| Failure::new(Cause::InvalidConfig, error))?;
        let (codec, fit, takes) = (self.codec, self.codec.fit(size), self.codec.properties());
        let needs = format!("multiples of {}, up to {}", takes.size_step, takes.largest);
        require(
            size == fit,
            format!("{codec} cannot take the size {size}: it needs {needs}; try --size {fit}"),
        )
    }

    /// A camera that is turned on its side is asked for a wide picture, whichever way round the size was given.
    fn before_turning(&self) -> CaptureOptions {
        let wide = |it: Size| {
            if self.turn.transposes() && it.height > it.width {
                Size::new(it.height, it.width)
            } else {
                it
            }
        };
        CaptureOptions { size: self.capture.size.map(wide), ..self.capture }
    }

    /// The camera as it is until its first picture tells its format.
    pub fn waiting(&self) -> Camera {
        let (size, fps) =
            (self.capture.size.unwrap_or(GUESSED_SIZE), self.capture.fps.unwrap_or(USUAL_FPS));
        let settings = self.video_settings(VideoFormat::new(self.codec, size, fps));
        Camera { name: self.name.clone(), settings, state: CameraState::Waiting }
    }

    pub fn video_settings(&self, format: VideoFormat) -> VideoSettings {
        let by_size = Bitrate::bps(format.size.pixels() as f64 * format.fps * BITS_A_PIXEL);
        let default_max = by_size.max(DEFAULT_MAX_RANGE.0).min(DEFAULT_MAX_RANGE.1);
        let max_bitrate =
            self.max_bitrate.unwrap_or(default_max.max(self.min_bitrate.unwrap_or_default()));
        let min_bitrate = self.min_bitrate.unwrap_or(DEFAULT_MIN).min(max_bitrate);
        VideoSettings { format, min_bitrate, max_bitrate, weight: self.weight, prefer: self.prefer }
    }
}

impl OpenSources {
    /// Opens all sources at once, since a pipe or an IP camera may take a while. The sound goes with the
    /// first camera. `pushed` is by camera, and the first also has the pushed sound.
    pub async fn open(
        cameras: &[CameraSettings],
        audio: &AudioSource,
        repeat: bool,
        pushed: &[Pushed],
    ) -> Result<Self, Failure> {
        let (start, no_camera) =
            (Start::default(), CaptureOptions { repeat, ..Default::default() });
        let open = |track: usize| {
            let (video, options) =
                cameras.get(track).map_or((VideoSource::None, no_camera), |it| {
                    (it.source.clone(), it.before_turning())
                });
            let audio = if track == 0 { audio.clone() } else { AudioSource::None };
            let (pushed, start) = (pushed.get(track).cloned().unwrap_or_default(), start.clone());
            let name = cameras.get(track).map(|it| it.name.clone()).unwrap_or_default();
            aside(move || Sources::open((&name, &video), &audio, pushed, (options, start)))
        };
        let mut all = Self { videos: Vec::new(), audio: None };
        for (track, opening) in
            Vec::from_iter((0..cameras.len().max(1)).map(open)).into_iter().enumerate()
        {
            let name = cameras.get(track).map(|it| it.name.as_str()).filter(|_| cameras.len() > 1);
            let Sources { video, audio } =
                opening.await.map_err(Failure::from).map_err(|failure| {
                    name.map_or(failure.clone(), |name| {
                        Failure::new(failure.cause(), format!("the camera {name}: {failure}"))
                    })
                })?;
            all.videos
                .extend(video.map(|it| if let Some(name) = name { it.named(name) } else { it }));
            all.audio = all.audio.or(audio);
        }
        Ok(all)
    }
}

/// Starts a job on a thread of its own, so that a stop is obeyed while a pipe or a device keeps us waiting.
pub fn aside<T: Send + 'static>(
    job: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = T> {
    let done = Mailbox::default();
    let outlet = done.clone();
    spawn("open", move || outlet.put(job()));
    async move { done.next().await.expect("the mailbox is never closed") }
}
