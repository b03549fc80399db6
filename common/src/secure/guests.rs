//! Guests are the viewers that come by WebRTC. They have no sealed connection, but they take places
//! as other peers do, and their keys' names and rights apply to them.

use std::net::SocketAddr;

use super::control::CloseReason;
use super::token::Access;
use super::tunnel::{Event, Identity, Outbox, PeerId};
use super::{Capabilities, Key, KeyName, Rights};
use crate::transport::WebRtc;
use crate::units::Time;

#[derive(Clone, Debug)]
pub struct Guest {
    pub key: Key,
    pub access: Access,
    pub address: SocketAddr,
    pub webrtc: WebRtc,
    /// At a hub, the robot that it has come to watch.
    pub robot: Option<KeyName>,
}

/// The guests that have places.
#[derive(Default)]
pub(super) struct Guests(pub Vec<Seated>);

pub(super) struct Seated {
    pub peer: PeerId,
    pub guest: Guest,
    pub since: Time,
}

impl Guest {
    pub(super) fn may_drive(&self) -> bool {
        self.access == Access::Control && self.key.rights.drive
    }

    fn identity(&self) -> Identity {
        let Self { key, access, address, webrtc, robot } = self.clone();
        let rights = match access {
            Access::Control => key.rights,
            Access::Watch => Rights { drive: false, talk: false, ..key.rights },
        };
        Identity {
            key: Some(key.name),
            name: robot,
            rights,
            key_rights: key.rights,
            capabilities: if webrtc.has_data_modes {
                Capabilities::PAGE
            } else {
                Capabilities::OLD_PAGE
            },
            webrtc: Some(webrtc),
            ..Identity::keyless(address)
        }
    }
}

impl Guests {
    pub fn add(&mut self, now: Time, guest: Guest, out: &mut Outbox) -> PeerId {
        let peer = out.new_peer_id();
        out.events.push_back(Event::Connected(peer, guest.identity()));
        self.0.push(Seated { peer, guest, since: now });
        peer
    }

    pub fn remove(&mut self, peer: PeerId, reason: CloseReason, out: &mut Outbox) {
        for seated in self.0.extract_if(.., |it| it.peer == peer) {
            out.events.push_back(Event::Closed(peer, seated.guest.identity(), reason));
        }
    }

    pub fn keys_changed(&mut self, keys: &[Key], out: &mut Outbox) {
        self.0.retain_mut(|Seated { peer, guest, .. }| {
            let (before, stays) = (guest.identity(), guest.key.refresh(keys));
            if !stays {
                out.events.push_back(Event::Closed(*peer, before, CloseReason::KeyRemoved));
            } else if guest.identity() != before {
                out.events.push_back(Event::KeyChanged(*peer, guest.identity()));
            }
            stays
        });
    }
}
