//! All the ways to the viewers, as one: our own protocol or plain RTP, and WebRTC.

use std::path::Path;

use nowcam_app::Failure;
use nowcam_common::secure::PeerId;
use nowcam_common::transport::Outgoing;
use nowcam_common::units::Time;
use nowcam_net::{Event, Link};

use crate::config::Config;
use crate::web::{self, Gateway};

pub struct Links {
    pub native: Link,
    gateway: Option<Gateway>,
}

impl Links {
    pub fn open(config: &Config, mut native: Link, has_sound: bool) -> Result<Self, Failure> {
        let sealed = native.sealed().filter(|_| config.uses_webrtc());
        let gateway =
            sealed.map(|link| web::open(config, link.keys.clone(), has_sound)).transpose()?;
        Ok(Self { native, gateway })
    }

    /// See [`Link::dump_to`]. WebRTC's packets are left out.
    pub fn dump_to(self, path: Option<&Path>) -> Result<Self, Failure> {
        Ok(Self { native: self.native.dump_to(path)?, ..self })
    }

    /// Waits until [`Self::poll`] may have something. Safe to cancel.
    pub async fn ready(&mut self) {
        let Some(gateway) = &mut self.gateway else { return self.native.ready().await };
        tokio::select! {
            () = self.native.ready() => {}
            () = gateway.ready() => {}
        }
    }

    pub fn poll(&mut self) -> Option<Event> {
        let Some(gateway) = &mut self.gateway else { return self.native.poll() };
        // The endpoint keeps the browsers' places, so its events tell of them too.
        let event = gateway.poll(&mut self.native.sealed()?.endpoint);
        event.or_else(|| self.native.poll().inspect(|event| gateway.follow(event)))
    }

    pub fn send(&mut self, now: Time, peer: PeerId, packet: &Outgoing) {
        match self.gateway.as_mut().filter(|gateway| gateway.has(peer)) {
            Some(gateway) => gateway.send(now, peer, packet),
            None => self.native.send(now, peer, packet),
        }
    }

    /// Tells the viewers that this end is stopping.
    pub fn close(self) {
        self.native.close();
        self.gateway.into_iter().for_each(Gateway::close);
    }
}
