//! The status that the browser viewer's page gets. It has what a native viewer learns from the
//! handshake, the stream description and the sender reports, which a page's script cannot read.

use serde_json::json;

use crate::data::{STATUS, timestamp};
use crate::secure::{Identity, Introduction};
use crate::send::session::Session;
use crate::units::{Span, Time};

pub const STATUS_INTERVAL: Span = Span::ms(250);

pub struct PageStatus<'a> {
    pub sender: &'a Introduction,
    pub viewer: &'a Identity,
    /// `None` until the camera has given its first picture.
    pub session: Option<&'a Session>,
    pub last_picture: Option<Time>,
    pub takes_input: bool,
    pub plays_sound: bool,
}

impl PageStatus<'_> {
    pub fn to_bytes(&self, now: Time) -> Vec<u8> {
        let Identity { rights, key_rights, .. } = self.viewer;
        let word = |link_may: bool, key_may: bool, has_taker: bool| match (link_may, key_may) {
            (true, _) if has_taker => "ok",
            (true, _) => "no-taker",
            (false, true) => "watch-link",
            (false, false) => "no-right",
        };
        let config = self.session.map(Session::config);
        let video = self.session.filter(|it| it.config().video.is_some());
        let status = json!({
            "name": &*self.sender.name,
            "id": format!("{:016x}", self.sender.id),
            "drive": word(rights.drive, key_rights.drive, self.takes_input),
            "talk": word(rights.talk, key_rights.talk, self.plays_sound),
            "line": rights.line,
            "video": config.is_none_or(|it| it.video.is_some()),
            "sound": config.is_some_and(|it| it.audio.is_some()),
            "frame_ms": video.and_then(Session::frame_gap).unwrap_or_default().as_ms().round(),
            "camera_ms": self.last_picture.map(|captured| (now - captured).as_ms().round()),
            "clock": timestamp(now),
            "rtp": video.map(|it| it.video_timestamp(now)),
        });
        [&[STATUS], status.to_string().as_bytes()].concat()
    }
}
