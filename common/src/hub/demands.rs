//! What the hub asks of a robot: which cameras, at what rate and in which profile, and whether sound.
//!
//! The robot encodes each camera once, so one viewer's link must set the rate. That viewer is the lead: the
//! last to have driven, or else the one with the best link, and one that may drive before one that may not.

use super::Room;
use crate::receive::IncomingTracks;
use crate::secure::{Capabilities, PeerId};
use crate::send::Constraints;
use crate::transport::MediaKind;
use crate::units::{Bitrate, Span, Time};

/// Another viewer's link must be this many times better for it to take the lead.
const LEAD_MARGIN: f64 = 1.5;
/// A camera is taken for this long after its last viewer has left, as a page that reloads is soon back.
const CAMERA_LINGER: Span = Span::secs(3);
/// Constraints are repeated this often, since one may be lost, and sooner if the rate has changed by this share.
const REPEAT: (Span, f64) = (Span::ms(250), 0.1);
/// With no viewer they are repeated only this often.
const IDLE_REPEAT: Span = Span::secs(2);
/// A still is renewed no more often than this.
const STILL_INTERVAL: Span = Span::secs(30);
/// The first camera is taken for at most this long to get one.
const STILL_PATIENCE: Span = Span::secs(5);

pub struct Demands {
    pub lead: Option<PeerId>,
    pub lead_may_drive: bool,
    pub constraints: Constraints,
    /// The robot has told its limit on a picture's age.
    pub knows_limit: bool,
    last_driver: Option<PeerId>,
    last_sent: Time,
    last_still: Time,
    /// When the first camera was last taken only for a still.
    still_wanted: Time,
}

impl Demands {
    pub fn new(now: Time) -> Self {
        Self {
            lead: None,
            lead_may_drive: false,
            constraints: Constraints::FIRST,
            knows_limit: false,
            last_driver: None,
            last_sent: Time::LONG_AGO,
            last_still: Time::LONG_AGO,
            still_wanted: now,
        }
    }

    /// Whether a key frame of this track is to be the robot's still.
    pub fn takes_still(&mut self, now: Time, track: usize, robot: Option<&IncomingTracks>) -> bool {
        let is_first = robot.is_some_and(|it| it.chosen().first() == Some(&track));
        let takes = is_first && now - self.last_still >= STILL_INTERVAL;
        self.last_still = if takes { now } else { self.last_still };
        takes
    }
}

impl<P: Clone> Room<P> {
    /// Someone looks at the robot's still. If that is old, a camera that nobody watches is taken for one frame.
    pub fn want_still(&mut self, now: Time) {
        if now - self.demands.last_still.max(self.demands.still_wanted) >= STILL_INTERVAL {
            self.demands.still_wanted = now;
        }
    }

    pub(super) fn review_demands(&mut self, now: Time) {
        let rate = self.choose_lead(now);
        if self.robot.supports(Capabilities::CAMERAS) && self.is_open() {
            self.choose_cameras(now);
        }
        if self.is_obeyed() {
            self.constrain(now, rate);
        }
    }

    /// Returns the rate of video that the lead's link carries.
    fn choose_lead(&mut self, now: Time) -> Option<Bitrate> {
        let demands = &mut self.demands;
        demands.last_driver = self.viewers.driver(now).or(demands.last_driver);
        let takes_video =
            self.viewers.iter_mut().filter(|(_, it)| it.connection.outgoing.first().is_some());
        let candidates = takes_video.map(|(peer, viewer)| {
            let (may_drive, rate) =
                (viewer.connection.peer.rights.drive, viewer.connection.outgoing.video_budget(now));
            let margin = if demands.lead == Some(peer) { LEAD_MARGIN } else { 1.0 };
            (
                (may_drive, demands.last_driver == Some(peer), (rate.as_bps() * margin) as u64),
                peer,
                rate,
            )
        });
        let best = candidates.max_by_key(|(rank, ..)| *rank);
        demands.lead = best.map(|(_, peer, _)| peer);
        demands.lead_may_drive = best.is_some_and(|((may_drive, ..), ..)| may_drive);
        best.map(|(.., rate)| rate)
    }

    /// The lead's cameras come first, in its own order.
    fn choose_cameras(&mut self, now: Time) {
        let is_obeyed = self.is_obeyed();
        let Some(incoming) = &mut self.robot.incoming else { return };
        let mut ranked = Vec::new();
        for (peer, viewer) in self.viewers.iter() {
            for (track, video) in viewer.connection.outgoing.videos.iter().enumerate() {
                ranked
                    .extend(video.rank.map(|rank| (self.demands.lead != Some(peer), rank, track)));
            }
        }
        ranked.sort_unstable();
        let mut wanted = Vec::from_iter(ranked.into_iter().map(|(.., track)| track));
        wanted.iter().for_each(|it| self.feeds[*it].wanted_until = now + CAMERA_LINGER);
        let lingers = |it: &usize| self.records || now < self.feeds[*it].wanted_until;
        wanted.extend(
            incoming
                .chosen()
                .iter()
                .copied()
                .chain(0..self.feeds.len())
                .filter(|it| *it < self.feeds.len())
                .filter(lingers),
        );
        let Demands { still_wanted, last_still, .. } = self.demands;
        let awaits_still = last_still < still_wanted && now - still_wanted < STILL_PATIENCE;
        if wanted.is_empty() && (awaits_still || !is_obeyed) {
            wanted.push(0);
        }
        let mut tracks = Vec::new();
        for track in wanted {
            tracks.extend((!tracks.contains(&track)).then_some(track));
        }
        if tracks == incoming.chosen() || self.feeds.is_empty() {
            return;
        }
        let dropped = self.feeds.iter_mut().enumerate().filter(|(it, _)| !tracks.contains(it));
        dropped.for_each(|(_, feed)| feed.forget());
        if tracks.is_empty() { incoming.choose_none(now) } else { incoming.choose(now, tracks) }
    }

    fn constrain(&mut self, now: Time, rate: Option<Bitrate>) {
        let Demands { constraints: old, lead, last_sent, knows_limit, .. } = &mut self.demands;
        // A media server's viewers must all decode the stream, and it stays for long.
        let counted = self.viewers.iter().filter(|(peer, it)| {
            Some(*peer) == *lead || it.connection.peer.webrtc.is_some_and(|it| it.is_server)
        });
        let profile = counted.map(|(_, it)| it.connection.outgoing.profile.h264_profile).min();
        let is_watched = self.viewers.iter().len() > 0;
        let new = Constraints {
            number: old.number + 1,
            max_bitrate: rate.unwrap_or(Constraints::FIRST.max_bitrate),
            profile: profile.unwrap_or(old.profile),
            takes_sound: is_watched || self.records,
            asks_limit: !*knows_limit,
        };
        let has_changed = (new.profile, new.takes_sound) != (old.profile, old.takes_sound)
            || (new.max_bitrate / old.max_bitrate - 1.0).abs() > REPEAT.1;
        if has_changed || now - *last_sent >= if is_watched { REPEAT.0 } else { IDLE_REPEAT } {
            (*old, *last_sent) = (new, now);
            self.robot.outgoing.queue_control(MediaKind::Video, new.to_bytes());
        }
    }
}
