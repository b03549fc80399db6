//! The status that the browser viewer's page gets. It has what a native viewer learns from the
//! handshake, the stream description and the sender reports, which a page's script cannot read.

use serde_json::json;

use crate::connection::Connection;
use crate::data::{STATUS, timestamp};
use crate::secure::{Identity, Introduction};
use crate::units::{Span, Time};

pub const STATUS_INTERVAL: Span = Span::ms(250);

pub struct PageStatus<'a> {
    pub sender: &'a Introduction,
    pub viewer: &'a Connection,
    /// `false` until the camera has given its first picture.
    pub has_source: bool,
    pub last_picture: Option<Time>,
    pub takes_input: bool,
    pub plays_sound: bool,
}

impl PageStatus<'_> {
    pub fn to_bytes(&self, now: Time) -> Vec<u8> {
        let Identity { rights, key_rights, .. } = &self.viewer.peer;
        let word = |link_may: bool, key_may: bool, has_taker: bool| match (link_may, key_may) {
            (true, _) if has_taker => "ok",
            (true, _) => "no-taker",
            (false, true) => "watch-link",
            (false, false) => "no-right",
        };
        let video = self.viewer.outgoing.videos.first();
        let status = json!({
            "name": &*self.sender.name,
            "id": format!("{:016x}", self.sender.id),
            "drive": word(rights.drive, key_rights.drive, self.takes_input),
            "talk": word(rights.talk, key_rights.talk, self.plays_sound),
            "line": rights.line,
            "video": video.is_some() || !self.has_source,
            "sound": self.viewer.outgoing.sound.is_some(),
            "frame_ms": video.map_or(0.0, |it| it.planner.gap().as_ms().round()),
            "camera_ms": self.last_picture.map(|captured| (now - captured).as_ms().round()),
            "clock": timestamp(now),
            "rtp": video.map(|it| it.timestamp(now)),
        });
        [&[STATUS], status.to_string().as_bytes()].concat()
    }
}
