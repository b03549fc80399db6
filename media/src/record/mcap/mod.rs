//! Recording to MCAP: all cameras, the sound, the messages and the link's figures in one file, on the
//! robot's clock. `docs/recording.md` lists the topics.

mod clock;
mod file;
mod files;
mod json_schema;
mod tracks;

use std::path::Path;
use std::sync::Arc;

use nowcam_common::cameras::CameraName;
use nowcam_common::connection::Connection;
use nowcam_common::data::Message;
use nowcam_common::robot_clock::RobotClock;
use nowcam_common::secure::Capabilities;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, to_wall_clock};

pub(super) use files::McapFiles;
pub(super) use tracks::Tracks;

use super::disk::Disk;
use super::names::Names;
use super::{Fault, Writer, has_extension};
use clock::{FileClock, Moment};

pub const CAMERA_PREFIX: &str = "/camera/";
pub const META_SUFFIX: &str = "/meta";
const SOUND_TOPIC: &str = "/sound";
const LINK_TOPIC: &str = "/link";

/// Feeds the file from any thread, and never waits.
#[derive(Clone)]
pub struct Journal {
    disk: Disk<McapFiles>,
    clock: FileClock,
    pub(super) fault: Fault,
}

pub enum Step {
    /// Every file names the cameras at its start, in the order of these steps.
    Camera(String),
    Write(Entry),
}

pub struct Entry {
    topic: String,
    kind: Kind,
    at: Moment,
    /// The robot time of the picture that a command answers.
    answers: Option<Time>,
    data: Arc<[u8]>,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Video {
        key: bool,
    },
    Sound,
    /// A user's bytes, which may be JSON.
    Data,
}

pub fn is_named(path: &Path) -> bool {
    has_extension(path, "mcap")
}

impl Journal {
    pub(super) fn start(names: Names) -> (Self, Writer<McapFiles>) {
        let (clock, fault) = (FileClock::new(names.destination.segment), Fault::default());
        let (disk, thread) = Disk::start(McapFiles::new(names, clock.clone()), fault.clone());
        (Self { disk: disk.clone(), clock, fault }, Writer(disk, Some(thread)))
    }

    /// A new connection has begun, perhaps with another robot. Nothing is written until its clock is set.
    pub fn restart(&self, now: Time) {
        self.clock.restart(now);
    }

    /// This host is the robot. Call it often, as the file's times may not run far ahead of the last call.
    pub fn follow_own_clock(&self, now: Time) {
        self.clock.set(now, own_clock(Span::ZERO));
    }

    /// The same for a robot at the other end. If that gives no robot times, this host's clock stands in.
    pub fn follow(&self, now: Time, robot: &Connection) {
        let skew = || robot.incoming.as_ref().and_then(|it| it.skew()).unwrap_or_default();
        let stand_in = (!robot.supports(Capabilities::ROBOT_TIME)).then(|| own_clock(skew()));
        stand_in.or(robot.robot_clock()).into_iter().for_each(|it| self.clock.set(now, it));
    }

    /// The same at a hub, whose capture times are on its own clock.
    pub fn follow_retimed(&self, now: Time, robot: &Connection) {
        let stand_in = (!robot.supports(Capabilities::ROBOT_TIME)).then(|| own_clock(Span::ZERO));
        let retimed =
            robot.robot_clock().map(|it| RobotClock { from_captured: Some(it.from_local), ..it });
        stand_in.or(retimed).into_iter().for_each(|it| self.clock.set(now, it));
    }

    pub fn on_message_from_robot(&self, message: &Message) {
        let at = message.robot_time.map_or(Moment::Local(Time::now()), Moment::Robot);
        self.write(
            format!("/from_robot/{}", message.channel),
            Kind::Data,
            at,
            None,
            Arc::clone(&message.data),
        );
    }

    pub fn on_message_to_robot(&self, message: &Message) {
        let (topic, at) = (format!("/to_robot/{}", message.channel), Moment::Local(Time::now()));
        self.write(topic, Kind::Data, at, message.robot_time, Arc::clone(&message.data));
    }

    pub fn on_figures(&self, json: &str) {
        self.write(
            LINK_TOPIC.into(),
            Kind::Data,
            Moment::Local(Time::now()),
            None,
            json.as_bytes().into(),
        );
    }

    /// The file keeps the order in which cameras are first named, and a sender plays them in that order.
    pub fn name_camera(&self, camera: &CameraName) {
        self.disk.send(Step::Camera(format!("{CAMERA_PREFIX}{camera}")));
    }

    fn write(&self, topic: String, kind: Kind, at: Moment, answers: Option<Time>, data: Arc<[u8]>) {
        self.disk.send(Step::Write(Entry { topic, kind, at, answers, data }));
    }
}

fn own_clock(from_captured: Span) -> RobotClock {
    RobotClock {
        from_local: Span::ZERO,
        from_captured: Some(from_captured),
        to_wall: to_wall_clock(),
    }
}
