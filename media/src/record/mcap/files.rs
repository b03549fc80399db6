//! Gives each entry to the file of its segment.

use std::collections::BTreeMap;

use nowcam_common::units::{Span, Time};
use tracing::info;

use super::Step;
use super::clock::FileClock;
use super::file::McapFile;
use crate::record::Error;
use crate::record::disk::Files;
use crate::record::names::Names;

/// A crash loses this much, and what the encoders and the disk still have.
const COMMIT_INTERVAL: Span = Span::ms(400);
/// A file stays open for this long after the next has begun, as pictures come later than messages.
const OVERLAP: Span = Span::secs(4);

pub struct McapFiles {
    names: Names,
    clock: FileClock,
    /// The cameras' topics.
    cameras: Vec<String>,
    /// By segment, each with the time at which it was opened.
    open: BTreeMap<i64, (McapFile, Time)>,
    committed: Time,
}

impl McapFiles {
    pub(super) fn new(names: Names, clock: FileClock) -> Self {
        Self { names, clock, cameras: Vec::new(), open: BTreeMap::new(), committed: Time::LONG_AGO }
    }
}

impl Files for McapFiles {
    type Step = Step;

    fn bytes(step: &Step) -> usize {
        if let Step::Write(entry) = step { entry.data.len() } else { 0 }
    }

    fn apply(&mut self, step: Step) -> Result<(), Error> {
        let entry = match step {
            Step::Camera(topic) if self.cameras.contains(&topic) => return Ok(()),
            Step::Camera(topic) => {
                self.cameras.push(topic.clone());
                return self.open.values_mut().try_for_each(|(file, _)| file.name_camera(&topic));
            }
            Step::Write(entry) => entry,
        };
        let Some(place) = self.clock.place(entry.at) else { return Ok(()) };
        if self.open.last_key_value().is_none_or(|(newest, _)| place.segment > *newest) {
            let path = self.names.take()?;
            info!("recording to {}", path.display());
            let mut file = McapFile::create(path)?;
            self.cameras.iter().try_for_each(|it| file.name_camera(it))?;
            self.open.insert(place.segment, (file, self.committed));
        }
        let file = self.open.range_mut(place.segment..).next();
        file.map_or(Ok(()), |(_, (file, _))| file.write(&entry, place))
    }

    fn tick(&mut self, now: Time) -> Result<(), Error> {
        if now - self.committed < COMMIT_INTERVAL {
            return Ok(());
        }
        self.committed = now;
        while self.open.values().nth(1).is_some_and(|(_, opened)| now - *opened > OVERLAP) {
            self.open.pop_first().map_or(Ok(()), |(_, (file, _))| file.finish())?;
        }
        self.open.values_mut().try_for_each(|(file, _)| file.commit())
    }

    fn finish(self) -> Result<(), Error> {
        self.names.finish();
        self.open.into_values().try_for_each(|(file, _)| file.finish())
    }
}
