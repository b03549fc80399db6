//! Stands in for `web.rs` in a build without the `web` feature. No value of its `Gateway` can exist.

use nowcam_app::{Cause, Failure};
use nowcam_common::secure::{Endpoint, Key, PeerId};
use nowcam_common::transport::Outgoing;
use nowcam_common::units::Time;
use nowcam_host::Mailbox;
use nowcam_net::Event;

use crate::config::Config;

pub enum Gateway {}

pub fn open(_: &Config, _: Mailbox<Vec<Key>>, _: bool) -> Result<Gateway, Failure> {
    Err(missing())
}

impl Config {
    /// Fails, as this build has no browser viewer.
    pub fn web_link(&self, _key_name: Option<&str>) -> Result<String, Failure> {
        Err(missing())
    }

    pub(crate) fn web_link_and_advice(&self, _: Option<&str>) -> Result<(String, String), Failure> {
        Err(missing())
    }
}

impl Gateway {
    pub async fn ready(&mut self) {
        match *self {}
    }

    pub fn poll(&mut self, _: &mut Endpoint) -> Option<Event> {
        match *self {}
    }

    pub fn follow(&mut self, _: &Event) {
        match *self {}
    }

    pub fn has(&self, _: PeerId) -> bool {
        match *self {}
    }

    pub fn send(&mut self, _: Time, _: PeerId, _: &Outgoing) {
        match *self {}
    }

    pub fn close(self) {}
}

fn missing() -> Failure {
    Failure::new(
        Cause::InvalidConfig,
        "this build has no WebRTC for --web and --whip; build it with the web feature",
    )
}
