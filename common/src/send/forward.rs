//! Sends frames that another host has encoded. Nothing here can make them smaller, so the caller asks what
//! the link has room for, and stops or changes its source when that is too little.

use super::{Encoded, OutgoingTracks};
use crate::codec::VideoFrame;
use crate::units::{Bitrate, Time};

impl OutgoingTracks {
    /// Switches a track between forwarded frames and an encoder of this host.
    pub fn set_forwarded(&mut self, track: usize, is_forwarded: bool) {
        let video = &mut self.videos[track];
        if std::mem::replace(&mut video.is_forwarded, is_forwarded) != is_forwarded {
            video.planner.start_at_its_best();
            (video.is_paused, video.change_due) = (false, None);
        }
    }

    pub fn forward(&mut self, now: Time, track: usize, frame: VideoFrame) {
        self.send_frame(now, track, &Encoded { frame, coarseness: 0.0, repairs_from: None });
    }

    /// Whether an encoder of this host would be given the track's next picture.
    pub fn has_room(&self, track: usize) -> bool {
        let video = &self.videos[track];
        let room = self.transport.room(video.planner.gap() + self.feedback_wait);
        video.is_next_awaited(&self.transport) && room.is_none_or(|it| it >= 0.0)
    }

    /// The encoded video of all cameras together that the link carries.
    pub fn video_budget(&mut self, now: Time) -> Bitrate {
        let others = self.fixed_rate.rate(now) + self.data_rate.rate(now);
        let spare = (self.transport.budget(now).rate - others).max(Bitrate::ZERO);
        spare * self.first_video().map_or(1.0, |it| it.efficiency())
    }
}
