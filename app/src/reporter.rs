//! The once-a-second report: the status line, `--stats` and `--report`.

use std::fmt::Display;
use std::path::Path;

use nowcam_common::units::{Span, Time, rounded};
use nowcam_host::{Clock, LogFile};
use nowcam_media::record::mcap::Journal;
use serde::Serialize;

use crate::Failure;
use crate::console::show_status;
use crate::report::Report;

const INTERVAL: Span = Span::secs(1);

pub struct Reporter {
    file: Option<LogFile>,
    page: Option<Report>,
    /// The recording gets the figures too, if its format can hold them.
    pub journal: Option<Journal>,
    started: Time,
    last: Time,
    next: Time,
}

#[derive(Serialize)]
struct Line<'a, S> {
    time_s: f64,
    #[serde(flatten)]
    stats: &'a S,
}

impl Reporter {
    /// `report` has the program's name too.
    pub fn new(
        stats: Option<&Path>,
        report: Option<(&Path, &'static str)>,
    ) -> Result<Self, Failure> {
        let now = Time::now();
        let file = stats.map(LogFile::create).transpose()?;
        let page = report.map(|(path, program)| Report::start(path, program)).transpose()?;
        Ok(Self { file, page, journal: None, started: now, last: now, next: now + INTERVAL })
    }

    pub fn deadline(&self) -> Time {
        self.next
    }

    /// If a report is due, makes it from what `gather` says of the span since the last.
    pub fn report<S: Serialize + Display>(
        &mut self,
        now: Time,
        gather: impl FnOnce(Span) -> S,
    ) -> Option<S> {
        if now < self.next {
            return None;
        }
        let stats = gather(now - self.last);
        self.last = now;
        self.next = (self.next + INTERVAL).max(now + INTERVAL * 0.5);
        show_status(&stats.to_string());
        let line = Line { time_s: rounded((now - self.started).as_secs(), 2), stats: &stats };
        if let Ok(json) = serde_json::to_string(&line) {
            self.journal.iter().for_each(|it| it.on_figures(&json));
            self.file.iter().for_each(|it| it.write(format!("{json}\n").into()));
            self.page.iter().for_each(|it| it.add(json.clone()));
        }
        Some(stats)
    }
}
