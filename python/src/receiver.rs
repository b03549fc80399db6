//! The receiver and its frames.

use std::ffi::OsString;
use std::sync::Arc;

use nowcam_receiver::{Config, Event, Matrix};
use numpy::{IntoPyArray, PyArray1, PyArray3, PyArrayDyn, PyArrayMethods};
use pyo3::prelude::*;

use crate::end::{End, Running};
use crate::waiting::{EventFields, exception, monotonic_seconds, peer_event, wait, wait_for_ever};

/// Samples, and the capture time of the first.
type SoundFields<'py> = (Bound<'py, PyArray1<f32>>, Option<f64>);

#[pyclass(frozen, extends = End, module = "nowcam._native")]
pub struct Receiver(Arc<nowcam_receiver::Receiver>);

/// A decoded picture. On a slow link it may be smaller than the one before.
#[pyclass(frozen, module = "nowcam")]
pub struct Frame(nowcam_receiver::Frame);

#[pymethods]
impl Receiver {
    #[new]
    fn new(py: Python<'_>, flags: Vec<OsString>) -> PyResult<PyClassInitializer<Self>> {
        let open =
            async { nowcam_receiver::Receiver::open_async(Config::from_flags(flags)?).await };
        let receiver = Arc::new(wait_for_ever(py, open)?);
        let end = End(Running::Receiver(Arc::clone(&receiver)));
        Ok(PyClassInitializer::from(end).add_subclass(Self(receiver)))
    }

    fn frame(
        &self,
        py: Python<'_>,
        timeout: Option<f64>,
        camera: Option<&str>,
    ) -> PyResult<Option<Frame>> {
        let frame = match camera {
            Some(name) => wait(py, timeout, self.0.frame_of_async(name)),
            None => wait(py, timeout, self.0.frame_async()),
        };
        Ok(frame?.map(Frame))
    }

    fn cameras(&self) -> Vec<String> {
        self.0.cameras()
    }

    fn choose_cameras(&self, py: Python<'_>, names: Vec<String>) -> PyResult<()> {
        self.0.choose_cameras(&names).map_err(|failure| exception(py, &failure))
    }

    fn sound<'py>(
        &self,
        py: Python<'py>,
        timeout: Option<f64>,
    ) -> PyResult<Option<SoundFields<'py>>> {
        let sound = wait(py, timeout, self.0.sound_async())?;
        Ok(sound.map(|it| (it.samples.into_pyarray(py), it.captured.map(monotonic_seconds))))
    }

    fn event(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<Option<EventFields>> {
        Ok(wait(py, timeout, self.0.event_async())?.map(|event| match event {
            Event::Connected(peer) => peer_event("connected", peer),
            Event::Lost(peer) => peer_event("lost", peer),
            _ => ("other", None, None),
        }))
    }
}

#[pymethods]
impl Frame {
    /// A new array of height x width x 3 bytes, blue first, as OpenCV wants it.
    fn bgr<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyArray3<u8>>> {
        py.detach(|| self.0.bgr()).into_pyarray(py).reshape([self.height(), self.width(), 3])
    }

    /// A new array of height x width x 3 bytes, red first.
    fn rgb<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyArray3<u8>>> {
        py.detach(|| self.0.rgb()).into_pyarray(py).reshape([self.height(), self.width(), 3])
    }

    /// The Y, U and V planes in limited range, as 1.5 x height rows. The first height rows are the
    /// grey picture. If a side is odd, the array is flat.
    fn i420<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyArrayDyn<u8>>> {
        let (data, width, height) = (self.0.i420(), self.width(), self.height());
        let even = width % 2 == 0 && height % 2 == 0;
        let shape = if even { vec![height * 3 / 2, width] } else { vec![data.len()] };
        PyArray1::from_slice(py, data).reshape(shape)
    }

    /// The name of its camera. A sender's only camera is "main", unless it has been given another name.
    #[getter]
    fn camera(&self) -> &str {
        self.0.camera()
    }

    /// In pixels.
    #[getter]
    fn width(&self) -> usize {
        self.0.width()
    }

    /// In pixels.
    #[getter]
    fn height(&self) -> usize {
        self.0.height()
    }

    /// Counts this camera's decoded pictures from 0. A gap shows pictures that were not taken in time.
    #[getter]
    fn number(&self) -> u64 {
        self.0.number()
    }

    /// The colour matrix of `i420()`: "bt601" or "bt709".
    #[getter]
    fn matrix(&self) -> &'static str {
        if self.0.matrix() == Matrix::Bt709 { "bt709" } else { "bt601" }
    }

    /// Whether packets were lost for good, so that parts of the picture are guessed.
    #[getter]
    fn damaged(&self) -> bool {
        self.0.is_damaged()
    }

    /// The capture time by the sender's clock, in seconds since this connection's first picture.
    #[getter]
    fn timestamp(&self) -> f64 {
        self.0.timestamp().as_secs_f64()
    }

    /// The estimated capture time on the clock of `time.monotonic()`, or None if it is unknown.
    #[getter]
    fn captured(&self) -> Option<f64> {
        self.0.captured().map(monotonic_seconds)
    }

    /// The seconds since `captured`, or None if that is unknown.
    #[getter]
    fn age(&self) -> Option<f64> {
        self.0.known_age().map(|age| age.as_secs_f64())
    }

    fn __repr__(&self) -> String {
        format!("<nowcam.Frame {} of {}x{}>", self.number(), self.width(), self.height())
    }
}
