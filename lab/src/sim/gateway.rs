//! The simulated sender's WebRTC peers. It stands in for the real gateway's sockets, clock and HTTP.

use std::net::SocketAddr;

use nowcam_common::secure::token::Access;
use nowcam_common::secure::{Endpoint, Guest, Path, PeerId};
use nowcam_common::units::Time;
use nowcam_common::viewers::Viewers;
use nowcam_web::{Epoch, OfferedTracks, PeerEvent, WebRtcPeer, answer};

use super::key;

/// Each peer gets its number once it has connected.
#[derive(Default)]
pub(super) struct Gateway(Vec<(WebRtcPeer, Option<PeerId>)>);

impl Gateway {
    /// Answers a browser's offer, with `address` as our candidate.
    pub fn answer(&mut self, epoch: Epoch, offer: &str, address: SocketAddr) -> String {
        let tracks = OfferedTracks { video: true, sound: false };
        let (session, sdp) = answer(epoch.instant, offer, (vec![address], false), tracks)
            .expect("the offer is good");
        self.0.push((WebRtcPeer::new(epoch, session), None));
        sdp
    }

    pub fn receive(&mut self, now: Time, path: Path, datagram: &[u8]) {
        self.0.iter_mut().rev().any(|(peer, _)| peer.receive(now, path, datagram));
    }

    /// Runs the peers' timers, and hands on their events.
    pub fn step(&mut self, now: Time, endpoint: &mut Endpoint, viewers: &mut Viewers<i64>) {
        self.0.retain_mut(|(peer, id)| {
            peer.tick(now);
            while let Some(event) = peer.poll_event() {
                match (event, *id) {
                    (PeerEvent::Connected, _) => {
                        let address = peer.address().expect("a connected peer has an address");
                        let guest = Guest {
                            key: key(1),
                            access: Access::Watch,
                            address,
                            webrtc: peer.negotiated(),
                            robot: None,
                        };
                        *id = endpoint
                            .admit_guest(now, guest)
                            .map_err(|reason| peer.end(reason))
                            .ok();
                    }
                    (PeerEvent::Packet(at, bytes), Some(id)) => {
                        viewers.on_packet((at, now), id, &bytes)
                    }
                    (PeerEvent::Feedback(at, message), Some(id)) => {
                        viewers.on_feedback(at, id, &message)
                    }
                    (_, None) => {}
                }
            }
            if let Some((id, reason)) = id.zip(peer.ended()) {
                endpoint.remove_guest(id, reason);
            }
            peer.ended().is_none()
        });
    }

    pub fn peer(&mut self, id: PeerId) -> Option<&mut WebRtcPeer> {
        self.0.iter_mut().find(|(_, its)| *its == Some(id)).map(|(peer, _)| peer)
    }

    pub fn poll_datagram(&mut self) -> Option<(Path, Vec<u8>)> {
        self.0.iter_mut().find_map(|(peer, _)| peer.poll_datagram())
    }

    pub fn deadline(&self) -> Time {
        self.0.iter().map(|(peer, _)| peer.deadline()).fold(Time::NEVER, Time::min)
    }
}
