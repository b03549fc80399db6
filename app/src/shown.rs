//! A decoded picture, on its way to the window, a pipe or the library's user.

use std::sync::Arc;

use nowcam_common::cameras::CameraName;
use nowcam_common::drive::Driver;
use nowcam_common::note::Note;
use nowcam_common::units::{Size, Span, Time};
use nowcam_host::Mailbox;
use nowcam_media::Picture;

/// A picture that is due on the screen.
#[derive(Clone, Debug)]
pub struct Shown {
    pub camera: CameraName,
    pub picture: Arc<Picture>,
    /// The source's size and frame rate, where they are known.
    pub nominal: (Option<Size>, Option<f64>),
    /// When it was due on the screen.
    pub at: Time,
    /// The time from its capture until then, where that is known.
    pub delay: Option<Span>,
    /// On the session's timeline.
    pub captured: Time,
    pub number: u64,
    pub timestamp: Span,
    pub damaged: bool,
    /// Its stages add up to `delay`.
    pub note: Note,
}

/// Takes each picture on its decoder's thread, and must not wait.
pub trait PictureOutlet: Send {
    fn show(&self, shown: &Shown);
}

/// It keeps the newest picture of each camera.
impl PictureOutlet for Mailbox<Shown> {
    fn show(&self, shown: &Shown) {
        self.put_beside_others(shown.clone(), |a, b| a.camera == b.camera);
    }
}

impl Shown {
    /// The same driver, with this picture before it.
    pub fn answered_by(&self, driver: Driver) -> Driver {
        Driver { picture: Some(self.captured), robot_time: self.note.robot_time, ..driver }
    }

    /// Where the capture time is unknown, this counts from decoding.
    pub fn age_at(&self, now: Time) -> Span {
        now - self.at + self.delay.unwrap_or_default()
    }
}
