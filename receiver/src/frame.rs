//! The decoded pictures and sound that the outputs and the library's user get.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use nowcam_app::Shown;
use nowcam_common::codec::{Matrix, SOUND_RATE};
use nowcam_common::units::Time;
use nowcam_host::Clock;
use nowcam_media::ChannelOrder;

/// A decoded picture. On a slow link it may be smaller than the one before. Cloning it is cheap.
///
/// ```no_run
/// # let receiver = nowcam_receiver::Receiver::open(Default::default())?;
/// use std::time::Duration;
///
/// let is_fresh = |age| age < Duration::from_millis(200);
/// if let Some(frame) = receiver.frame(Duration::from_millis(100))?
///     && !frame.is_damaged()
///     && frame.known_age().is_some_and(is_fresh)
/// {
///     assert_eq!(frame.bgr().len(), 3 * frame.width() * frame.height());
/// }
/// # Ok::<(), nowcam_receiver::Failure>(())
/// ```
#[derive(Clone, Debug)]
pub struct Frame(pub(crate) Shown);

/// Sound as it would come out of the speaker: lost packets are concealed, and pauses are filled.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sound {
    /// Mono samples from -1 to 1, at [`Self::RATE`].
    pub samples: Vec<f32>,
    /// When the first sample was captured, if that is known. See [`Frame::captured`].
    pub captured: Option<Instant>,
    /// The same on the robot's clock, to within a sample. See [`Frame::robot_time`].
    pub robot_time: Option<Duration>,
}

impl Sound {
    /// Samples a second.
    pub const RATE: u32 = SOUND_RATE;
}

impl Frame {
    /// The name of its camera. A sender's only camera is `main`, unless it has been given another name.
    pub fn camera(&self) -> &str {
        self.0.camera.as_str()
    }

    /// In pixels.
    pub fn width(&self) -> usize {
        self.0.picture.size().width
    }

    /// In pixels.
    pub fn height(&self) -> usize {
        self.0.picture.size().height
    }

    /// Planar YUV 4:2:0 with limited range and no padding.
    pub fn i420(&self) -> &[u8] {
        self.0.picture.data()
    }

    /// The colour matrix of [`Self::i420`]. It is BT.601 if the source names none.
    pub fn matrix(&self) -> Matrix {
        self.0.picture.matrix.unwrap_or(Matrix::Bt601)
    }

    /// Converts the picture to three bytes a pixel, red first, with no padding.
    pub fn rgb(&self) -> Vec<u8> {
        self.0.picture.to_packed(ChannelOrder::Rgb)
    }

    /// Like [`Self::rgb`], but blue first, as OpenCV wants it.
    pub fn bgr(&self) -> Vec<u8> {
        self.0.picture.to_packed(ChannelOrder::Bgr)
    }

    /// Counts this camera's decoded pictures from 0. A gap shows pictures that you did not take in time.
    pub fn number(&self) -> u64 {
        self.0.number
    }

    /// Whether packets of this frame, or of one that it is predicted from, were lost for good. Parts
    /// of the picture are then guessed, and may be old.
    pub fn is_damaged(&self) -> bool {
        self.0.damaged
    }

    /// The capture time by the sender's clock, counted from the first picture of this connection.
    /// The differences between timestamps are exact, whatever the network does.
    pub fn timestamp(&self) -> Duration {
        self.0.timestamp.duration()
    }

    /// When the picture was captured, on the robot's clock and exact to the microsecond. That is the
    /// sender's monotonic clock, which counts from its host's start. It is `None` from an older sender
    /// and from plain RTP. [`Receiver::wall_time`](crate::Receiver::wall_time) turns it into a date.
    pub fn robot_time(&self) -> Option<Duration> {
        self.0.note.robot_time.map(|it| (it - Time::ZERO).duration())
    }

    /// The bytes that were pushed with exactly this picture.
    pub fn meta(&self) -> Option<&[u8]> {
        self.0.note.meta.as_deref()
    }

    /// Where its time went until it was given out, in milliseconds, with the names of [`Stats::stages`](crate::Stats::stages).
    pub fn stages(&self) -> Option<BTreeMap<&'static str, f64>> {
        self.0.delay.map(|_| self.0.note.stages.to_ms())
    }

    /// When the picture was captured, by this host's clock. This is an estimate, which takes the two
    /// directions of the link to be equally long. It is `None` until the sender has reported its
    /// clock, which some other programs never do.
    pub fn captured(&self) -> Option<Instant> {
        self.0.delay.map(|delay| (self.0.at - delay).to_instant())
    }

    /// The time since [`Self::captured`].
    pub fn known_age(&self) -> Option<Duration> {
        self.0.delay.map(|_| self.age())
    }

    /// Like [`Self::known_age`], but where the capture time is unknown it counts from decoding.
    pub fn age(&self) -> Duration {
        self.0.age_at(Time::now()).duration()
    }
}
