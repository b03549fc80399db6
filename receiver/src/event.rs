//! What a receiver tells the program around it.

use nowcam_app::Peer;

/// Something that has happened to a running receiver. Plain RTP has no connection, and so no events.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A sender has connected.
    Connected(Peer),
    /// The sender has stopped, or has been silent for so long that it counts as gone. The receiver
    /// waits for it to return. To notice a short break, watch the time between frames.
    Lost(Peer),
}
