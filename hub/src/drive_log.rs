//! The log of who drove which robot, and when. It has one JSON object a line.

use nowcam_app::Failure;
use nowcam_common::secure::PeerId;
use nowcam_common::units::{Span, Time, rounded};
use nowcam_host::LogFile;
use serde_json::{Value, json};
use tracing::info;

use crate::state::{State, date, unix_time};

const FILE: &str = "driving.log";
/// A spell of driving ends after a pause of this length.
const PAUSE: Span = Span::secs(10);

pub struct DriveLog(LogFile);

pub struct Driver {
    pub person: String,
    pub link: String,
    pub address: String,
}

/// One person's driving of one robot, with no long pause.
pub struct Spell {
    pub peer: PeerId,
    pub driver: Driver,
    pub last: Time,
    robot: String,
    began: Time,
}

impl DriveLog {
    pub fn open(state: &State) -> Result<Self, Failure> {
        Ok(Self(LogFile::over(state.path(FILE).display().to_string(), state.append_to(FILE)?)))
    }

    /// The start is written at once, so that a crash cannot hide it.
    pub fn begin(&self, now: Time, robot: &str, peer: PeerId, driver: Driver) -> Spell {
        info!("{} drives \"{robot}\"", driver.person);
        let spell = Spell { peer, driver, last: now, robot: robot.into(), began: now };
        self.0.write(format!("{}\n", spell.entry("start", unix_time())).into());
        spell
    }

    pub fn end(&self, now: Time, spell: &Spell) {
        let mut entry =
            spell.entry("stop", unix_time().saturating_sub((now - spell.last).as_secs() as u64));
        entry["seconds"] = rounded((spell.last - spell.began).as_secs(), 1).into();
        self.0.write(format!("{entry}\n").into());
    }
}

impl Spell {
    pub fn has_lapsed(&self, now: Time) -> bool {
        now - self.last > PAUSE
    }

    fn entry(&self, event: &str, time: u64) -> Value {
        let Driver { person, link, address } = &self.driver;
        json!({"time": date(time), "event": event, "robot": self.robot, "person": person, "link": link, "address": address})
    }
}
