//! Waits without holding the GIL, and brings errors, messages and times over to Python.

use std::pin::pin;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use nowcam_app::messages::{self, Level};
use nowcam_app::{Failure, Message, Peer};
use nowcam_common::text::escape;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Queue, block_on_within};
use pyo3::prelude::*;

/// A wait looks for Ctrl-C and passes messages on this often.
const SLICE: Span = Span::ms(50);
const MAX_MESSAGES: usize = 256;

/// Our threads never take the GIL, so their messages wait here for a call from Python.
static MESSAGES: LazyLock<Queue<(Level, String)>> = LazyLock::new(|| Queue::new(MAX_MESSAGES));

/// A peer's number, address, key and name.
type PeerFields = (u64, String, String, Option<String>);
/// An event's kind and peer.
pub type EventFields = (&'static str, Option<PeerFields>, Option<String>);
/// A message's channel, bytes and sender, its robot time, and that of the frame that it answers.
pub type MessageFields = (String, Vec<u8>, Option<PeerFields>, Option<f64>, Option<f64>);

pub fn collect_messages() {
    messages::install(|level, text| MESSAGES.push_evicting((level, escape(text))));
}

/// Hands the messages that wait to the logger `nowcam`.
pub fn log_messages(py: Python<'_>) -> PyResult<()> {
    while let Some((level, text)) = MESSAGES.try_take() {
        let method = match level {
            Level::ERROR => "error",
            Level::WARN => "warning",
            _ => "info",
        };
        let logger = py.import("logging")?.call_method1("getLogger", ("nowcam",))?;
        logger.call_method1(method, ("%s", text))?;
    }
    Ok(())
}

/// Gives `None` after `timeout` seconds. An exception from a signal handler cancels the future.
pub fn wait<T: Send>(
    py: Python<'_>,
    timeout: Option<f64>,
    future: impl Future<Output = Result<T, Failure>> + Send,
) -> PyResult<Option<T>> {
    let end = timeout.map_or(Time::NEVER, |seconds| Time::now() + Span::from_secs(seconds));
    let mut future = pin!(future);
    loop {
        let outcome = py.detach(|| block_on_within(future.as_mut(), SLICE.min(end - Time::now())));
        log_messages(py)?;
        if let Some(outcome) = outcome {
            return outcome.map(Some).map_err(|failure| exception(py, &failure));
        }
        py.check_signals()?;
        if Time::now() >= end {
            return Ok(None);
        }
    }
}

pub fn wait_for_ever<T: Send>(
    py: Python<'_>,
    future: impl Future<Output = Result<T, Failure>> + Send,
) -> PyResult<T> {
    wait(py, None, future).map(|output| output.expect("there is no time limit"))
}

pub fn exception(py: Python<'_>, failure: &Failure) -> PyErr {
    let arguments = (format!("{:?}", failure.cause()), failure.to_string());
    let made = py.import("nowcam._errors").and_then(|it| it.call_method1("error_for", arguments));
    made.map_or_else(|error| error, PyErr::from_value)
}

pub fn peer_event(kind: &'static str, peer: Peer) -> EventFields {
    (kind, Some(peer_fields(peer)), None)
}

pub fn message_fields(message: Message) -> MessageFields {
    let [robot_time, answers] = [message.robot_time, message.answers].map(|it| it.map(seconds));
    (message.channel, message.data, message.peer.map(peer_fields), robot_time, answers)
}

fn peer_fields(peer: Peer) -> PeerFields {
    (peer.id, peer.address.to_string(), peer.key, peer.name)
}

/// Python's `time.monotonic` reads the same clock as [`Time`].
pub fn monotonic_seconds(instant: Instant) -> f64 {
    Time::from_instant(instant).as_secs()
}

/// The nearest float, which is what Python's `round(time, 6)` gives too.
pub fn seconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e6
}

pub fn instant(monotonic_seconds: f64) -> Instant {
    (Time::ZERO + Span::from_secs(monotonic_seconds)).to_instant()
}
