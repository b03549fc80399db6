//! What a sender and a receiver have in common.

use std::sync::Arc;

use nowcam_app::Cause;
use pyo3::prelude::*;

use crate::frame::Frame;
use crate::waiting::{
    MessageFields, exception, instant, log_messages, message_fields, wait, wait_for_ever,
};

/// The base class of both.
#[pyclass(frozen, subclass, module = "nowcam._native")]
pub struct End(pub Running);

pub enum Running {
    Sender(Arc<nowcam_sender::Sender>),
    Receiver(Arc<nowcam_receiver::Receiver>),
}

/// The two Rust types have these methods under the same names, but share no trait.
macro_rules! either {
    ($running:expr, |$end:ident| $call:expr) => {
        match &$running {
            Running::Sender($end) => $call,
            Running::Receiver($end) => $call,
        }
    };
}

#[pymethods]
impl End {
    fn send(
        &self,
        py: Python<'_>,
        channel: &str,
        data: &[u8],
        timeout: Option<f64>,
        about: (Option<f64>, Option<Frame>),
    ) -> PyResult<()> {
        let (captured, answers) = (about.0.map(instant), about.1.map(|it| it.0));
        let try_once = || match (&self.0, captured, &answers) {
            (Running::Sender(it), Some(at), _) => it.send_captured(channel, data, at),
            (Running::Receiver(it), _, Some(frame)) => it.answer(frame, channel, data),
            _ => either!(self.0, |end| end.send_message(channel, data)),
        };
        let send_when_ready = async {
            match (&self.0, captured, &answers) {
                (Running::Sender(it), Some(at), _) => {
                    it.send_captured_async(channel, data, at).await
                }
                (Running::Receiver(it), _, Some(frame)) => {
                    it.answer_async(frame, channel, data).await
                }
                _ => either!(self.0, |end| end.send_message_async(channel, data).await),
            }
        };
        let mut sent = try_once();
        if sent.as_ref().is_err_and(|failure| failure.cause() == Cause::ChannelFull) {
            sent = wait(py, timeout, send_when_ready)?.map_or_else(try_once, Ok);
        }
        sent.map_err(|failure| exception(py, &failure))?;
        log_messages(py)
    }

    fn flush(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<bool> {
        Ok(either!(self.0, |end| wait(py, timeout, end.flush_async()))?.is_some())
    }

    fn message(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<Option<MessageFields>> {
        Ok(either!(self.0, |end| wait(py, timeout, end.message_async()))?.map(message_fields))
    }

    /// As JSON.
    fn stats(&self) -> Option<String> {
        either!(self.0, |end| serde_json::to_string(&end.stats()?).ok())
    }

    fn close(&self, py: Python<'_>) -> PyResult<()> {
        either!(self.0, |end| wait_for_ever(py, end.close_async()))
    }
}
