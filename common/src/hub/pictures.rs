//! Passes the robot's frames on to its viewers, and decides what is decoded and when a key frame is due.

use super::route::Situation;
use super::{Event, Room};
use crate::cameras::{CameraName, CameraState};
use crate::codec::{H264Profile, Prefer, VideoCodec};
use crate::encoders::Shot;
use crate::playout::schedule::Frame;
use crate::profile::Profile;
use crate::send::{Camera, VideoSettings};
use crate::units::{Bitrate, Span, Time};

/// The least time between key frames for a viewer other than the lead: while nobody may drive, and else.
const KEY_SPACINGS: (Span, Span) = (Span::secs(1), Span::secs(5));
/// A viewer's link is probed up to this multiple of the stream's rate, or this rate, so that the stream can grow.
const FORWARDED_CEILING: (f64, Bitrate) = (3.0, Bitrate::kbps(3000.0));
/// The same for a picture that the hub encodes. More would only copy the robot's errors exactly.
const REENCODED_CEILING: (f64, Bitrate) = (1.5, Bitrate::kbps(500.0));
const MIN_BITRATE: Bitrate = Bitrate::kbps(32.0);
/// A decoder that is catching up gives older pictures than this. No encoder gets those.
const MAX_PICTURE_LAG: Span = Span::ms(200);
/// Frames are at least this far apart, however the estimate of the robot's clock moves.
const MIN_FRAME_GAP: Span = Span::ms(1);

impl<P: Clone> Room<P> {
    /// Takes a picture from a track's decoder.
    pub fn on_decoded(&mut self, now: Time, shot: impl Into<Shot<P>>) {
        let shot = shot.into();
        if self
            .feeds
            .get(shot.track)
            .is_some_and(|it| it.last_captured - shot.captured < MAX_PICTURE_LAG)
        {
            self.viewers.on_picture(now, shot);
        }
    }

    /// A track's decoder has lost its place.
    pub fn want_key_frame(&mut self, now: Time, track: usize) {
        self.ask_for_key_frame(now, track, self.key_spacing());
    }

    pub(super) fn on_frame(&mut self, now: Time, mut frame: Frame) {
        let (track, robots_time) = (frame.track, frame.frame.captured);
        let (local, incoming) = (self.local_time(now, robots_time), self.robot.incoming.as_ref());
        let Some((format, _)) = incoming.and_then(|it| it.described(track)) else { return };
        let Some(feed) = self.feeds.get_mut(track) else { return };
        feed.last_captured = local.max(feed.last_captured + MIN_FRAME_GAP);
        frame.frame.captured = feed.last_captured;
        let timestamp = incoming.and_then(|it| it.timestamp_of(robots_time));
        if let Some(upstream) = &mut self.viewers.upstream {
            upstream.on_picture(track, frame.frame.captured, timestamp);
        }
        if frame.frame.key && self.demands.takes_still(now, track, incoming) {
            self.events.push_back(Event::Still(format, frame.frame.clone()));
        }
        let spacing = (format.codec == VideoCodec::H264).then(|| self.route(now, &frame)).flatten();
        let is_reencoded =
            self.routes.iter().any(|((_, its), it)| *its == track && it.is_reencoded());
        let (decodes, keeps) = (is_reencoded || self.records, self.demands.lead_may_drive);
        let due = self.feeds[track].on_frame(now, frame, decodes, keeps);
        self.events.extend(due.into_iter().map(|it| Event::Decode(format, it)));
        let for_decoder = (decodes && !self.feeds[track].is_decoded()).then(|| self.key_spacing());
        if let Some(spacing) = spacing.into_iter().chain(for_decoder).min() {
            self.ask_for_key_frame(now, track, spacing);
        }
    }

    /// The robot's cameras, as its viewers are to know them.
    pub(super) fn described_cameras(&self) -> Vec<Camera> {
        let Some(incoming) = &self.robot.incoming else { return Vec::new() };
        let camera = |(track, (name, state)): (usize, (&CameraName, _))| {
            let settings = VideoSettings {
                format: incoming.described(track)?.0,
                min_bitrate: MIN_BITRATE,
                max_bitrate: FORWARDED_CEILING.1,
                weight: VideoSettings::usual_weight(track),
                prefer: Prefer::Delay,
            };
            // One that the hub does not take yet comes as soon as a viewer chooses it.
            let state = if state == CameraState::Off { CameraState::Live } else { state };
            Some(Camera { name: name.clone(), settings, state })
        };
        incoming.cameras().enumerate().filter_map(camera).collect()
    }

    /// Follows the robot's descriptions and the viewers' choices.
    pub(super) fn review_cameras(&mut self, now: Time) {
        for (track, new) in self.described_cameras().into_iter().enumerate().take(self.feeds.len())
        {
            if new.settings.format != self.viewers.cameras()[track].settings.format {
                self.viewers.on_format(now, track, new.settings);
            }
            if new.state != self.viewers.cameras()[track].state {
                self.viewers.set_state(now, track, new.state);
            }
            if self.feeds[track].ends_decoding(now) {
                self.events.push_back(Event::EndDecoding(track));
            }
        }
        let (profile, first) = (self.stream_profile(), self.viewers.cameras().first());
        let has_h264 = first.is_none_or(|it| it.settings.format.codec == VideoCodec::H264);
        for (peer, viewer) in self.viewers.iter_mut() {
            let outgoing = &mut viewer.connection.outgoing;
            for track in 0..outgoing.videos.len() {
                if outgoing.videos[track].rank.is_none()
                    && self.routes.remove(&(peer, track)).is_some()
                {
                    outgoing.set_forwarded(track, true);
                }
            }
            let route = outgoing.first().and_then(|track| self.routes.get(&(peer, track)));
            let is_compatible = is_compatible(&outgoing.profile, profile);
            let notice = route.map_or("forwarded", |it| it.notice(now, is_compatible));
            viewer.notice = Some(if has_h264 { notice } else { "codec" });
        }
    }

    /// Gives a frame to the viewers that get it as it is. If one wants a key frame, returns the least time
    /// since the last that allows one.
    fn route(&mut self, now: Time, Frame { track, frame, .. }: &Frame) -> Option<Span> {
        let (track, stream) = (*track, self.feeds[*track].rate.rate(now));
        let (profile, key_spacing, is_obeyed) =
            (self.stream_profile(), self.key_spacing(), self.is_obeyed());
        let (mut spacings, mut switched) = (Vec::new(), Vec::new());
        for (peer, viewer) in self.viewers.iter_mut() {
            let outgoing = &mut viewer.connection.outgoing;
            let Some(video) = outgoing.videos.get(track).filter(|it| it.rank.is_some()) else {
                continue;
            };
            let is_lead = self.demands.lead == Some(peer);
            let situation = Situation {
                is_key: frame.key,
                sets_rate: is_lead && is_obeyed,
                spares_driver: !is_lead && self.demands.lead_may_drive,
                is_compatible: is_compatible(&outgoing.profile, profile),
                has_room: outgoing.has_room(track),
                has_asked_for_key: video.planner.keys.is_requested(),
                headroom: outgoing.video_rate(now, track) / stream.max(MIN_BITRATE),
            };
            let route = self.routes.entry((peer, track)).or_default();
            let was_reencoded = route.is_reencoded();
            let decision = route.on_frame(now, &situation, &self.slots);
            let (factor, least) =
                if route.is_reencoded() { REENCODED_CEILING } else { FORWARDED_CEILING };
            outgoing.videos[track].max_bitrate = (stream * factor).max(least);
            outgoing.set_forwarded(track, !route.is_reencoded());
            switched.extend((route.is_reencoded() != was_reencoded).then_some(peer));
            if decision.forwards {
                outgoing.forward(now, track, frame.clone());
            }
            // A media server's own viewers join at any time, and wait for a key frame.
            let is_overdue = outgoing.videos[track].planner.keys.is_due(frame.captured, Span::ZERO)
                && outgoing.profile.key_interval <= KEY_SPACINGS.1;
            if decision.wants_key || is_overdue && decision.forwards {
                spacings.push(if is_lead { Span::ZERO } else { key_spacing });
            }
        }
        switched.into_iter().for_each(|peer| self.viewers.follow_encoders(now, peer));
        spacings.into_iter().min()
    }

    fn key_spacing(&self) -> Span {
        if self.demands.lead_may_drive { KEY_SPACINGS.1 } else { KEY_SPACINGS.0 }
    }

    fn ask_for_key_frame(&mut self, now: Time, track: usize, spacing: Span) {
        if let Some(feed) = self.feeds.get_mut(track).filter(|it| now - it.last_key >= spacing) {
            feed.last_key = now;
            self.robot.incoming.iter_mut().for_each(|it| it.want_key_frame(now, track));
        }
    }

    /// An older robot sends the High profile to all. Browsers decode that whatever they have offered.
    fn stream_profile(&self) -> H264Profile {
        if self.is_obeyed() { self.demands.constraints.profile } else { H264Profile::Baseline }
    }
}

fn is_compatible(viewer: &Profile, stream: H264Profile) -> bool {
    viewer.h264_profile >= stream && !viewer.needs_small_slices
}
