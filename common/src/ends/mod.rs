//! All that each end does with its connections' packets. It joins the sessions for video and sound,
//! which are the same in both directions, and the data channels.

mod encoders;
mod page;
mod sharing;
mod viewer;
mod viewers;
mod watcher;
mod way_back;

pub use encoders::{EncoderId, Job};
pub use viewer::Viewer;
pub use viewers::{Task, Viewers};
pub use watcher::{Driver, Talk, Watcher};
pub use way_back::{FromViewer, Robot, WayBack};

use crate::data::{Channel, DataLink, Refusal};
use crate::secure::{Capabilities, Identity, Suite};

/// How an end uses data channels.
#[derive(Clone, Debug)]
pub struct DataSettings {
    pub mtu: usize,
    /// The channels whose messages this end has a use for. `None` is all.
    pub taken: Option<Vec<Channel>>,
}

impl DataSettings {
    /// `None` if the peer has no data channels.
    fn link_to(&self, peer: &Identity) -> Option<DataLink> {
        peer.capabilities.has(Capabilities::DATA).then(|| DataLink::new(self.max_packet(peer)))
    }

    fn max_packet(&self, peer: &Identity) -> usize {
        Suite::default().longest_packet(peer.mtu.map_or(self.mtu, |mtu| mtu.min(self.mtu)))
    }

    fn admit(&self, channel: &Channel) -> Result<(), Refusal> {
        let taken = self.taken.as_ref().is_none_or(|taken| taken.contains(channel));
        taken.then_some(()).ok_or(Refusal::NoTaker)
    }
}
