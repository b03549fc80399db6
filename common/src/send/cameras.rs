//! Which of a connection's cameras are sent, and in which order. The peer chooses. The camera that it puts
//! first is sent at once, and the lesser ones in the gaps, or not at all on a link that is too narrow.

use super::planner::{EncoderLoad, KeyFrames, Planner};
use super::{Camera, OutgoingTracks, VideoOut};
use crate::cameras::{CameraState, Choice};
use crate::codec::Recovery;
use crate::secure::Capabilities;
use crate::transport::TrackId;
use crate::units::{Bitrate, Span, Time};

/// A lesser camera pauses when its share, on the wire, has been below this for this long. That is what the
/// smallest picture takes at the lowest frame rate.
const PAUSE: (Bitrate, Span) = (Bitrate::kbps(24.0), Span::secs(1));
/// It goes on when its share has been above this for this long. The margin pays for its key frame.
const RESUME: (Bitrate, Span) = (Bitrate::kbps(36.0), Span::secs(2));
/// A key frame is late and coarse, and a viewer that only watches asks for those that it needs. It gets others
/// only to end any damage that neither end has noticed.
const LIVE_KEY_INTERVAL: Span = Span::secs(60);

impl OutgoingTracks {
    /// The peer learns of all tracks at once, so they are to be added together. It gets the first until it
    /// has chosen. Those beyond the number that it can take are left out.
    pub fn add_video(&mut self, now: Time, camera: Camera) {
        let track = self.videos.len();
        if track < self.profile.videos {
            let (camera, planner) = self.prepare(camera);
            let id = track as TrackId;
            self.videos.push(VideoOut::new(id, camera, planner, self.recovery, self.numbering));
            self.videos[track].repairs_by_reference =
                self.encoder_settings(track).is_some_and(|it| it.repairs_by_reference);
            self.videos[track].is_forwarded = self.forwards;
            self.videos[track].set_rank(now, (track == 0).then_some(0));
            self.reports.send_soon();
            self.tell_wants(now);
        }
    }

    /// A camera has given its first picture, is lost, or is back.
    pub fn update_video(&mut self, now: Time, track: usize, camera: Camera) {
        let (camera, planner) = self.prepare(camera);
        if let Some(video) = self.videos.get_mut(track) {
            video.update(now, camera, planner);
            self.reports.send_soon();
        }
    }

    /// Sends no picture until the peer has asked for one anew.
    pub fn withhold_video(&mut self, now: Time) {
        self.videos.iter_mut().for_each(|it| it.set_rank(now, None));
        self.choices = 0;
    }

    pub fn choose(&mut self, now: Time, Choice { number, mut tracks }: Choice) {
        let may_take_none =
            self.constraints.is_some() || self.profile.capabilities.has(Capabilities::REQUESTS);
        if tracks.is_empty() && may_take_none && number > self.choices {
            self.withhold_video(now);
            self.choices = number;
            return self.reports.send_soon();
        }
        tracks.retain(|it| *it < self.videos.len());
        let Some(&first) = tracks.first().filter(|_| number > self.choices) else { return };
        if let Some(before) = self.first()
            && let Ok([before, first]) = self.videos.get_disjoint_mut([before, first])
        {
            first.planner.change_places_with(&mut before.planner);
            self.reception.forget_counts();
        }
        self.transport.promote(first as TrackId);
        // A viewer's first camera weighs no less than the sender's, which then takes the other's weight.
        let [own, usual] = [first, 0].map(|it| self.videos[it].camera.settings.weight);
        for (track, video) in self.videos.iter_mut().enumerate() {
            video.set_rank(now, tracks.iter().position(|it| *it == track));
            video.weight = match track {
                _ if track == first => own.max(usual),
                0 => own.min(usual),
                _ => video.camera.settings.weight,
            };
        }
        self.choices = number;
        self.reports.send_soon();
        self.tell_wants(now);
    }

    /// The track of the camera that the peer steers by. `None` while it takes none.
    pub fn first(&self) -> Option<usize> {
        self.videos.iter().position(VideoOut::is_first)
    }

    pub fn first_video(&self) -> Option<&VideoOut> {
        self.videos.get(self.first()?)
    }

    /// Notes each picture that a camera gives, whether or not it will be sent.
    pub fn on_picture(&mut self, now: Time, track: usize, captured: Time, load: EncoderLoad) {
        let Some(video) = self.videos.get_mut(track).filter(|it| !it.is_forwarded) else { return };
        video.planner.on_picture(captured, load);
        let (Some(rank), is_paused) = (video.rank, video.is_paused) else { return };
        self.limit_together(now, track);
        if rank == 0 {
            return;
        }
        let share = self.unfloored_share(now, track);
        // The last camera is the first to pause, and the last to go on.
        let mut others = self.videos.iter().filter_map(|it| Some((it.rank?, it.state())));
        let (is_due, patience) = if is_paused {
            let is_next = !others.any(|(its, state)| its < rank && state == CameraState::Paused);
            (is_next && share > RESUME.0, RESUME.1)
        } else {
            let is_last = !others.any(|(its, state)| its > rank && state == CameraState::Live);
            (is_last && share < PAUSE.0, PAUSE.1)
        };
        let video = &mut self.videos[track];
        video.change_due = is_due.then(|| video.change_due.unwrap_or(now + patience));
        if video.change_due.take_if(|due| now >= *due).is_some() {
            video.is_paused = !is_paused;
            self.reports.send_soon();
        }
    }

    /// Gives a camera a codec that the peer takes, and a planner.
    fn prepare(&self, mut camera: Camera) -> (Camera, Planner) {
        let format = &mut camera.settings.format;
        let encoder = self.profile.encoder_settings(*format, self.transport.rate_control());
        *format = encoder.format;
        // In the other modes of recovery, it is the regular key frames that end the damage of a loss.
        let is_live = self.recovery == Recovery::Auto
            && self.profile.capabilities.has(Capabilities::LIVE_ONLY);
        let interval = if is_live { LIVE_KEY_INTERVAL } else { encoder.key_interval };
        let keys = KeyFrames::new(interval, self.numbering.key_number);
        let mut planner = Planner::new(encoder.format, keys, encoder.is_adaptive, self.tuning);
        planner.prefer = camera.settings.prefer;
        (camera, planner)
    }
}
