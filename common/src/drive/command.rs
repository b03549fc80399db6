//! Works out, at the robot, what is known of the driver who sent an `input` state.

use super::input::{Hands, Stamp};
use crate::connection::Connection;
use crate::data::{Arrival, Message};
use crate::secure::Capabilities;
use crate::units::Time;

pub struct Command {
    pub message: Message,
    /// When the picture that it answers was captured, on our clock. `None` if there was no picture.
    pub picture: Option<Time>,
    pub hands: Hands,
    /// `false` for an older viewer, which also sends the neutral state when only its picture is old.
    pub is_stamped: bool,
}

impl Command {
    /// `camera` is when the camera's newest picture was captured: `None` if there is no camera, and
    /// `Some(None)` before its first picture. Returns `None` for a message with no stamp where one is due.
    pub fn read(
        now: Time,
        Arrival { mut message, spacing }: Arrival,
        viewer: &mut Connection,
        camera: Option<Option<Time>>,
    ) -> Option<Self> {
        let is_stamped = viewer.supports(Capabilities::STAMPED_INPUT);
        let has_paused = spacing.is_none_or(|spacing| spacing >= Hands::PAUSE);
        let mut stamp = Stamp {
            picture: None,
            hands: if has_paused { Hands::AfterPause } else { Hands::Steering },
        };
        if is_stamped {
            let state;
            (stamp, state) = Stamp::parse(&message.data)?;
            message.data = state.into();
            let mut videos =
                viewer.outgoing.first_video().into_iter().chain(&viewer.outgoing.videos);
            message.robot_time = videos.find_map(|it| it.sent.robot_time_of(stamp.picture?));
        }
        let picture = if is_stamped && camera.is_some() {
            viewer
                .outgoing
                .videos
                .first()
                .zip(stamp.picture)
                .and_then(|(it, at)| it.capture_time(now, at))
        } else {
            // The viewer has at best the picture that was the newest a round trip ago.
            viewer.data.as_mut()?.last_timed = now;
            let newest = now - viewer.outgoing.transport.present_rtt(now);
            camera.map_or(Some(newest), |last| Some(last?.min(newest)))
        };
        Some(Self { message, picture, hands: stamp.hands, is_stamped })
    }
}
