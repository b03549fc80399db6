//! What a sender tells the program around it.

use nowcam_app::Peer;

/// Something that has happened to a running sender.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A receiver has connected.
    ViewerJoined(Peer),
    /// A receiver has stopped, has fallen silent, or has had its key removed.
    ViewerLeft(Peer),
    /// A camera, stream or microphone has failed. The sender keeps trying to open it again.
    SourceLost(SourceKind),
    /// A source that was lost works again.
    SourceBack(SourceKind),
    /// The one of [`Config::cameras`](crate::Config::cameras) that has this name has failed or ended. For
    /// those cameras this comes in place of [`Self::SourceLost`].
    CameraLost(String),
    /// The camera of this name works again.
    CameraBack(String),
}

/// Which of a sender's two sources an [`Event`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SourceKind {
    /// The source of the pictures.
    Video,
    /// The source of the sound.
    Audio,
}

impl SourceKind {
    pub(crate) fn event(self, is_present: bool) -> Event {
        if is_present { Event::SourceBack(self) } else { Event::SourceLost(self) }
    }
}
