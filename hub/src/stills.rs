//! The robots' stills for the front page. A thread makes each from one key frame.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use nowcam_common::codec::{VideoFormat, VideoFrame};
use nowcam_common::secure::KeyName;
use nowcam_common::units::Size;
use nowcam_host::{Queue, lock, lower_priority, spawn};
use nowcam_media::{Converter, VideoDecoder, jpeg};

const LARGEST: Size = Size::new(480, 270);
/// The key frames that may wait for the thread, in bytes. A still is left out beyond that.
const MAX_WAITING_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub struct Stills {
    shared: Arc<Mutex<Shared>>,
    jobs: Queue<(KeyName, VideoFormat, VideoFrame)>,
}

#[derive(Default)]
struct Shared {
    /// Each JPEG with a number that no other still has had.
    made: BTreeMap<KeyName, (u32, Arc<[u8]>)>,
    /// The robots that a front page has listed.
    wanted: BTreeSet<KeyName>,
}

impl Stills {
    pub fn start() -> Self {
        let stills = Self { shared: Arc::default(), jobs: Queue::new(MAX_WAITING_BYTES) };
        let Self { shared, jobs } = stills.clone();
        spawn("stills", move || {
            lower_priority();
            while let Some((robot, format, frame)) = jobs.take() {
                let still = make(format, &frame).map(|it| (robot, (rand::random(), it.into())));
                lock(&shared).made.extend(still);
            }
        });
        stills
    }

    pub fn add(&self, robot: KeyName, format: VideoFormat, frame: VideoFrame) {
        let bytes = frame.data.len();
        self.jobs.push_weighing((robot, format, frame), bytes);
    }

    pub fn get(&self, robot: &str) -> Option<(u32, Arc<[u8]>)> {
        lock(&self.shared).made.get(robot).cloned()
    }

    pub fn want(&self, robot: &KeyName) {
        lock(&self.shared).wanted.insert(robot.clone());
    }

    /// Also forgets the stills of robots that `is_known` no longer.
    pub fn take_wanted(&self, is_known: impl Fn(&str) -> bool) -> BTreeSet<KeyName> {
        let mut shared = lock(&self.shared);
        shared.made.retain(|robot, _| is_known(robot));
        std::mem::take(&mut shared.wanted)
    }
}

fn make(format: VideoFormat, frame: &VideoFrame) -> Option<Vec<u8>> {
    let (_, picture) =
        VideoDecoder::new(format.codec).ok()?.decode(&frame.data, frame.captured).ok()?.pop()?;
    let size = format.size.scaled(format.size.zoom_to_fit(LARGEST).min(1.0), 2);
    jpeg(&*Converter::default().resize(&picture.into(), size).ok()?).ok()
}
