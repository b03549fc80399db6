//! A decoded picture.

use std::collections::BTreeMap;

use nowcam_receiver::Matrix;
use numpy::{IntoPyArray, PyArray1, PyArray3, PyArrayDyn, PyArrayMethods};
use pyo3::prelude::*;

use crate::waiting::{monotonic_seconds, seconds};

/// A decoded picture. On a slow link it may be smaller than the one before.
#[pyclass(frozen, from_py_object, module = "nowcam")]
#[derive(Clone)]
pub struct Frame(pub nowcam_receiver::Frame);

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

    /// The capture time by the robot's own `time.monotonic()`, exact to the microsecond. It is None from an
    /// older sender.
    #[getter]
    fn robot_time(&self) -> Option<f64> {
        self.0.robot_time().map(seconds)
    }

    /// The bytes that were pushed with exactly this picture, or None.
    #[getter]
    fn meta(&self) -> Option<&[u8]> {
        self.0.meta()
    }

    /// Where its time went until it was decoded and due, in milliseconds by stage, or None if that is unknown.
    #[getter]
    fn stages(&self) -> Option<BTreeMap<&'static str, f64>> {
        self.0.stages()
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
