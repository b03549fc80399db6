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
}

/// Which of a sender's two sources an [`Event`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SourceKind {
    /// The source of the pictures.
    Video,
    /// The source of the sound.
    Audio,
}
