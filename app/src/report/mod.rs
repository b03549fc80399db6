//! `--report`: one page about the run, made from the lines of `--stats` on a thread of its own.

mod chart;
mod history;
mod page;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::thread::JoinHandle;

use nowcam_common::units::Span;
use nowcam_host::{Queue, join_within, lower_priority, spawn};
use tracing::warn;

use crate::{Cause, Failure};
use history::History;

/// The page is written anew after so many lines, so that a run that is killed leaves one too.
const LINES_A_WRITE: u64 = 30;
const MAX_WAITING_LINES: usize = 64;
const FINISHING_TIME: Span = Span::secs(3);

/// Dropping it writes the page for the last time.
pub struct Report {
    lines: Queue<String>,
    thread: Option<JoinHandle<()>>,
}

impl Report {
    pub fn start(path: &Path, program: &'static str) -> Result<Self, Failure> {
        let (path, mut history) = (path.to_owned(), History::new(program));
        let write = move |history: &History| {
            replace(&path, &page::of(history)).map_err(|error| {
                let cure = "check that the folder exists and is writable";
                Failure::new(
                    Cause::Output,
                    format!("cannot write {}: {error}; {cure}", path.display()),
                )
            })
        };
        write(&history)?;
        let lines = Queue::<String>::new(MAX_WAITING_LINES);
        let its_lines = lines.clone();
        let thread = spawn("report", move || {
            lower_priority();
            for count in 1_u64.. {
                let line = its_lines.take();
                line.iter().flat_map(|it| serde_json::from_str(it)).for_each(|it| history.add(&it));
                if line.is_none() || count % LINES_A_WRITE == 0 {
                    write(&history).unwrap_or_else(|failure| warn!("{failure}"));
                }
                if line.is_none() {
                    break;
                }
            }
        });
        Ok(Self { lines, thread: Some(thread) })
    }

    pub fn add(&self, line: String) {
        self.lines.push_evicting(line);
    }
}

impl Drop for Report {
    fn drop(&mut self) {
        self.lines.close();
        self.thread.take().map(|it| join_within(it, FINISHING_TIME));
    }
}

/// A reader sees the old page or the new one, and a full disk keeps the old one.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    let path = path.canonicalize().unwrap_or(path.into());
    if path.metadata().is_ok_and(|it| !it.is_file()) {
        return Err(io::Error::other("it is not a plain file"));
    }
    let draft = path.with_added_extension(format!("{}.part", std::process::id()));
    let written = File::create_new(&draft)?
        .write_all(text.as_bytes())
        .and_then(|()| fs::rename(&draft, path));
    written.inspect_err(|_| drop(fs::remove_file(&draft)))
}
