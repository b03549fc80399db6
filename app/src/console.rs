//! Standard error: messages, and under them a status line if it is a terminal.
//!
//! A thread of its own does the writing, so a stopped terminal cannot hold up the stream.

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::io::{self, IsTerminal, Write};
use std::sync::Mutex;

use nowcam_common::text::escape;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, LogFile, lock};
use tracing::callsite::Identifier;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

/// The same warning from the same place is not repeated sooner than this, unless there was news.
const REPEAT_INTERVAL: Span = Span::secs(10);
/// One place in the code may say this much at once, and then one thing a second.
const BURST: Span = Span::secs(10);
const ERASE_LINE: &str = "\r\x1b[K";

static CONSOLE: Mutex<Option<Console>> = Mutex::new(None);

struct Console {
    name: String,
    output: LogFile,
    terminal: bool,
    status: String,
    said: HashMap<Identifier, Said>,
    /// The last message that was no warning. It may have said that a trouble is over.
    last_news: Time,
}

struct Said {
    text: String,
    at: Time,
    /// When the messages so far will have been paid for, at one a second.
    paid: Time,
}

struct ConsoleLayer;

struct MessageText(String);

pub fn install(name: &str) {
    *lock(&CONSOLE) = Some(Console {
        name: name.into(),
        output: LogFile::over("standard error".into(), io::stderr()),
        terminal: io::stderr().is_terminal(),
        status: String::new(),
        said: HashMap::new(),
        last_news: Time::LONG_AGO,
    });
    drop(tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(ConsoleLayer),
    ));
}

/// Replaces the status line. Does nothing unless standard error is a terminal.
pub fn show_status(status: &str) {
    if let Some(console) = lock(&CONSOLE).as_mut().filter(|console| console.terminal) {
        // With wrapping off, a narrow terminal cuts the line and does not scroll.
        console.status = format!("\x1b[?7l{status}\x1b[?7h");
        console.output.write(format!("{ERASE_LINE}{}", console.status).into());
    }
}

/// Writes lines as they are, without the program's name.
pub fn announce(text: &str) {
    if let Some(console) = lock(&CONSOLE).as_ref() {
        text.lines().for_each(|line| console.line(line));
    }
}

pub fn fatal(error: &dyn Display) {
    if let Some(console) = lock(&CONSOLE).as_ref() {
        console.line(&format!("{}: error: {error}", console.name));
    }
}

/// Writes what is left, and takes the status line away.
pub fn finish() {
    let console = lock(&CONSOLE).take();
    if console.is_some_and(|console| !console.status.is_empty()) {
        drop(io::stderr().write_all(ERASE_LINE.as_bytes()));
    }
}

impl Console {
    /// Every message is escaped here, since any may hold text from a peer or a file.
    fn line(&self, text: &str) {
        let erase = if self.status.is_empty() { "" } else { ERASE_LINE };
        self.output.write(format!("{erase}{}\n{}", escape(text), self.status).into());
    }
}

impl<S: Subscriber> Layer<S> for ConsoleLayer {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let prefix = match *event.metadata().level() {
            Level::ERROR => "error: ",
            Level::WARN => "warning: ",
            Level::INFO => "",
            _ => return,
        };
        let mut message = MessageText(String::new());
        event.record(&mut message);
        let (now, MessageText(text)) = (Time::now(), message);
        let Some(console) = &mut *lock(&CONSOLE) else { return };
        let fresh = Said { text: String::new(), at: Time::LONG_AGO, paid: Time::LONG_AGO };
        let said = console.said.entry(event.metadata().callsite()).or_insert(fresh);
        let standing = said.at > console.last_news && now - said.at < REPEAT_INTERVAL;
        let repeat = !prefix.is_empty() && said.text == text && standing;
        if repeat || said.paid > now {
            return;
        }
        *said =
            Said { text: text.clone(), at: now, paid: said.paid.max(now - BURST) + Span::secs(1) };
        if prefix.is_empty() {
            console.last_news = now;
        }
        console.line(&format!("{}: {prefix}{text}", console.name));
    }
}

impl Visit for MessageText {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        if field.name() == "message" {
            self.0 = format!("{value:?}");
        }
    }
}
