//! The status that the browser viewer's page gets. It has what a native viewer learns from the
//! handshake, the stream description and the sender reports, which a page's script cannot read.

use serde_json::json;

use crate::connection::Connection;
use crate::data::{Refusal, STATUS, timestamp};
use crate::secure::{Identity, Introduction};
use crate::send::VideoOut;
use crate::stages::Stages;
use crate::units::{Span, Time};

pub const STATUS_INTERVAL: Span = Span::ms(250);
/// A refusal of the viewer's voice is shown for this long.
const UNHEARD_TIME: Span = Span::secs(1);

pub struct PageStatus<'a> {
    pub sender: &'a Introduction,
    pub viewer: &'a Connection,
    pub has_camera: bool,
    /// When a camera's newest picture was captured.
    pub last_picture: &'a dyn Fn(usize) -> Option<Time>,
    /// How a hub sends the picture. `None` on the sender's own page.
    pub hub: Option<&'static str>,
    pub unheard: Option<(Time, Refusal)>,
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
        let (talk, robot_line) = match self.unheard.filter(|(at, _)| now - *at < UNHEARD_TIME) {
            Some((_, Refusal::NoRight { line })) => ("hub-no-right", Some(line)),
            Some((_, Refusal::Busy)) => ("busy", None),
            Some(_) => ("no-taker", None),
            None => (word(rights.talk, key_rights.talk, self.plays_sound), None),
        };
        let outgoing = &self.viewer.outgoing;
        let (videos, video) = (&outgoing.videos, outgoing.first_video());
        let frame_ms = |video: &VideoOut| video.planner.gap().as_ms().round();
        let camera_ms = |track| (self.last_picture)(track).map(|it| (now - it).as_ms().round());
        let describe = |(track, it): (usize, &VideoOut)| {
            json!({
                "name": it.camera.name.as_str(),
                "state": it.state().as_str(),
                "frame_ms": frame_ms(it),
                "camera_ms": camera_ms(track),
            })
        };
        let track_at = |rank| videos.iter().position(|it| it.rank == Some(rank));
        let status = json!({
            "name": &*self.sender.name,
            "id": format!("{:016x}", self.sender.id),
            "drive": word(rights.drive, key_rights.drive, self.takes_input),
            "talk": talk,
            "line": rights.line,
            "video": self.has_camera,
            "sound": self.viewer.outgoing.sound.is_some(),
            "frame_ms": video.map_or(0.0, frame_ms),
            "camera_ms": camera_ms(outgoing.first().unwrap_or(0)),
            "cameras": Vec::from_iter(videos.iter().enumerate().map(describe)),
            "order": Vec::from_iter((0..).map_while(track_at)),
            "hub": self.hub,
            "robot_line": robot_line,
            "stages": video.and_then(|it| it.sent.stages).map(Stages::to_ms),
            "slow_camera": video.and_then(|it| it.sent.slow_camera).map(|it| [it.given, it.promised]),
            "clock": timestamp(now),
            "rtp": video.map(|it| it.timestamp(now)),
        });
        [&[STATUS], status.to_string().as_bytes()].concat()
    }
}
