//! The window's part of `--glass-test`.

use nowcam_app::{Cause, Failure, Shown};
use nowcam_common::glass::GlassTest;
use nowcam_common::stages::Stage;
use nowcam_common::units::{Span, Time};
use nowcam_host::Mailbox;

pub const HINT: &str = "Point the camera at this window, and hold it still for 15 s";
/// The test gives up this long after the first picture.
const PATIENCE: Span = Span::secs(60);

pub struct Glass {
    pub test: GlassTest,
    result: Mailbox<Result<String, Failure>>,
    gives_up: Time,
}

impl Glass {
    pub fn new(result: Mailbox<Result<String, Failure>>) -> Self {
        Self { test: GlassTest::new(rand::random()), result, gives_up: Time::NEVER }
    }

    /// The window has been drawn, perhaps with a new picture. Returns whether the test has ended.
    pub fn on_drawn(&mut self, now: Time, fresh: Option<&Shown>) -> bool {
        self.test.on_drawn(now);
        let reading = fresh.and_then(|it| {
            self.gives_up = self.gives_up.min(now + PATIENCE);
            let origin = (now - it.age_at(now), it.note.stages[Stage::Camera]);
            self.test.on_picture(now, origin, it.picture.luma(), it.picture.size())
        });
        let unseen = "the camera does not see the window's flashes; point it at the window from nearer, hold it still, and give it at least 5 pictures a second";
        let failure = (now > self.gives_up).then(|| Err(Failure::new(Cause::Source, unseen)));
        reading.map(|it| Ok(it.to_string())).or(failure).map(|it| self.result.put(it)).is_some()
    }
}
