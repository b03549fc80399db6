//! Sets of frames and messages that were captured together on the robot.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use nowcam_app::{Failure, Message, Peer, PictureOutlet, Shown};
use nowcam_common::cameras::CameraName;
use nowcam_common::data::{self, Channel};
use nowcam_common::matching::{Matched, Matcher};
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Mailbox, lock};

use crate::Frame;

/// The most frames of each camera, and messages of each channel, that wait for their match.
const KEPT: (usize, usize) = (16, 2048);

/// One frame of each camera and the nearest message of each channel.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Observation {
    /// The capture time of the part to which the others were matched, which is the first camera's frame.
    pub robot_time: Duration,
    /// The time from its earliest part to its latest.
    pub skew: Duration,
    /// By their cameras.
    pub frames: BTreeMap<String, Frame>,
    /// By their channels.
    pub messages: BTreeMap<String, Message>,
    /// The cameras and channels that had nothing within the tolerance.
    pub missing: Vec<String>,
}

/// Says what an [`Observation`] holds, and collects its parts until it is dropped.
/// [`Receiver::observe`](crate::Receiver::observe) makes one.
pub struct Observer(pub(crate) Arc<Collector>);

pub struct Collector {
    pub cameras: Vec<CameraName>,
    channels: Vec<Channel>,
    /// With the time at which a set stops waiting for a part.
    matcher: Mutex<(Matcher<Part>, Time)>,
    /// It has an item whenever a set may be ready.
    bell: Mailbox<()>,
}

/// All of a receiver's. Its clones share them.
#[derive(Clone, Debug, Default)]
pub struct Observers {
    all: Arc<Mutex<Vec<Weak<Collector>>>>,
    /// It is closed when the receiver has ended.
    end: Mailbox<()>,
}

#[derive(Clone)]
enum Part {
    Frame(Box<Shown>),
    Message(Message),
}

impl Observers {
    pub fn add(
        &self,
        cameras: Vec<CameraName>,
        channels: Vec<Channel>,
        tolerance: Span,
    ) -> Observer {
        let limits = cameras.iter().map(|_| KEPT.0).chain(channels.iter().map(|_| KEPT.1));
        let matcher = Mutex::new((Matcher::new(limits, tolerance), Time::NEVER));
        let collector =
            Arc::new(Collector { cameras, channels, matcher, bell: Mailbox::default() });
        lock(&self.all).push(Arc::downgrade(&collector));
        Observer(collector)
    }

    pub fn on_message(&self, message: &data::Message, peer: impl Fn() -> Option<Peer>) {
        self.each(|it| {
            let index = it.channels.iter().position(|it| *it == message.channel);
            if let Some((index, time)) = index.zip(message.robot_time) {
                it.push(
                    it.cameras.len() + index,
                    time,
                    Part::Message(Message::of(message, peer(), false)),
                );
            }
        });
    }

    pub fn restart(&self) {
        self.each(|it| lock(&it.matcher).0.restart());
    }

    /// Wakes the callers whose sets have waited long enough, and returns when that is next due.
    pub fn wake(&self, now: Time) -> Time {
        let mut next = Time::NEVER;
        self.each(|it| match &mut lock(&it.matcher).1 {
            due if now >= *due => {
                *due = Time::NEVER;
                it.bell.put(());
            }
            due => next = next.min(*due),
        });
        next
    }

    /// Wakes all callers, as the connection has changed.
    pub fn wake_all(&self) {
        self.each(|it| it.bell.put(()));
    }

    pub fn channels(&self) -> Vec<Channel> {
        let mut channels = Vec::new();
        self.each(|it| channels.extend(it.channels.iter().cloned()));
        channels
    }

    pub fn close(&self) {
        self.end.close();
    }

    /// Gives `None` once the receiver has ended. `check` fails if no set can come.
    pub async fn next(
        &self,
        Observer(it): &Observer,
        check: impl Fn() -> Result<(), Failure>,
    ) -> Option<Result<Observation, Failure>> {
        loop {
            if let Some(outcome) = check().map(|()| it.poll()).transpose() {
                return Some(outcome);
            }
            tokio::select! {
                _ = it.bell.next() => {}
                _ = self.end.next() => return None,
            }
        }
    }

    fn each(&self, mut act: impl FnMut(&Collector)) {
        lock(&self.all).retain(|it| it.upgrade().map(|it| act(&it)).is_some());
    }
}

impl PictureOutlet for Observers {
    fn show(&self, shown: &Shown) {
        self.each(|it| {
            let index = it.cameras.iter().position(|it| *it == shown.camera);
            if let Some((index, time)) = index.zip(shown.note.robot_time) {
                it.push(index, time, Part::Frame(shown.clone().into()));
            }
        });
    }
}

impl Collector {
    fn push(&self, source: usize, time: Time, part: Part) {
        lock(&self.matcher).0.push(Time::now(), source, time, part);
        self.bell.put(());
    }

    fn poll(&self) -> Option<Observation> {
        let (matcher, due) = &mut *lock(&self.matcher);
        let Matched { time, skew, parts } =
            matcher.poll(Time::now()).map_err(|it| *due = it).ok()?;
        let (robot_time, skew) = ((time - Time::ZERO).duration(), skew.duration());
        let (frames, messages, missing) = Default::default();
        let mut set = Observation { robot_time, skew, frames, messages, missing };
        let names = self
            .cameras
            .iter()
            .map(ToString::to_string)
            .chain(self.channels.iter().map(ToString::to_string));
        for (name, part) in names.zip(parts) {
            match part {
                Some(Part::Frame(it)) => _ = set.frames.insert(name, Frame(*it)),
                Some(Part::Message(it)) => _ = set.messages.insert(name, it),
                None => set.missing.push(name),
            }
        }
        Some(set)
    }
}

impl std::fmt::Debug for Observer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Observer")
            .field("cameras", &self.0.cameras)
            .field("channels", &self.0.channels)
            .finish()
    }
}
