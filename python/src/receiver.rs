//! The receiver.

use std::ffi::OsString;
use std::sync::Arc;
use std::time::SystemTime;

use nowcam_common::units::Span;
use nowcam_receiver::{Config, Event, ImageFormat};
use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;

use crate::end::{End, Running};
use crate::frame::Frame;
use crate::waiting::{
    EventFields, MessageFields, exception, message_fields, monotonic_seconds, peer_event, seconds,
    wait, wait_for_ever,
};

/// Samples, and the capture time of the first on this host's clock and on the robot's.
type SoundFields<'py> = (Bound<'py, PyArray1<f32>>, Option<f64>, Option<f64>);
/// The robot time, the skew, the frames, the messages, and the names of what is missing.
type ObservationFields = (f64, f64, Vec<Frame>, Vec<MessageFields>, Vec<String>);
/// The camera, the robot time, the wall-clock time, and the file.
type SnapshotFields = (String, f64, f64, Vec<u8>);

#[pyclass(frozen, extends = End, module = "nowcam._native")]
pub struct Receiver(Arc<nowcam_receiver::Receiver>);

#[pyclass(frozen, module = "nowcam._native")]
pub struct Observer(nowcam_receiver::Observer);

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

    fn observe(
        &self,
        py: Python<'_>,
        cameras: Vec<String>,
        channels: Vec<String>,
        tolerance: f64,
    ) -> PyResult<Observer> {
        let [cameras, channels] =
            [&cameras, &channels].map(|it| Vec::from_iter(it.iter().map(String::as_str)));
        let observer = self.0.observe(&cameras, &channels, Span::from_secs(tolerance).duration());
        observer.map(Observer).map_err(|failure| exception(py, &failure))
    }

    fn observation(
        &self,
        py: Python<'_>,
        observer: &Observer,
        timeout: Option<f64>,
    ) -> PyResult<Option<ObservationFields>> {
        Ok(wait(py, timeout, self.0.observation_async(&observer.0))?.map(|it| {
            let (frames, messages) =
                (it.frames.into_values().map(Frame), it.messages.into_values().map(message_fields));
            (
                seconds(it.robot_time),
                seconds(it.skew),
                frames.collect(),
                messages.collect(),
                it.missing,
            )
        }))
    }

    fn wall_time(&self, robot_time: f64) -> Option<f64> {
        let time = Span::from_secs(robot_time).duration();
        self.0.wall_time(time)?.duration_since(SystemTime::UNIX_EPOCH).ok().map(seconds)
    }

    /// As JSON.
    fn controls(
        &self,
        py: Python<'_>,
        camera: Option<&str>,
        values: Vec<(String, String)>,
        timeout: Option<f64>,
    ) -> PyResult<Option<String>> {
        let values =
            Vec::from_iter(values.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        let controls = wait(py, timeout, self.0.set_controls_async(camera, &values))?;
        Ok(controls.and_then(|it| serde_json::to_string(&it).ok()))
    }

    fn snapshot(
        &self,
        py: Python<'_>,
        camera: Option<&str>,
        is_png: bool,
        timeout: Option<f64>,
    ) -> PyResult<Option<SnapshotFields>> {
        let format = if is_png { ImageFormat::Png } else { ImageFormat::Jpeg };
        Ok(wait(py, timeout, self.0.snapshot_async(camera, format))?.map(|it| {
            let wall_time = it.wall_time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
            (it.camera, seconds(it.robot_time), seconds(wall_time), it.data)
        }))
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
        Ok(sound.map(|it| {
            (
                it.samples.into_pyarray(py),
                it.captured.map(monotonic_seconds),
                it.robot_time.map(seconds),
            )
        }))
    }

    fn event(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<Option<EventFields>> {
        Ok(wait(py, timeout, self.0.event_async())?.map(|event| match event {
            Event::Connected(peer) => peer_event("connected", peer),
            Event::Lost(peer) => peer_event("lost", peer),
            _ => ("other", None, None),
        }))
    }
}
