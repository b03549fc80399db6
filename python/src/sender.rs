//! The sender.

use std::ffi::OsString;
use std::sync::Arc;

use nowcam_sender::{AudioSource, Config, Event, Image, Matrix, PixelFormat, Sound, SourceKind};
use numpy::PyReadonlyArrayDyn;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::end::{End, Running};
use crate::waiting::{
    EventFields, exception, instant, log_messages, peer_event, wait, wait_for_ever,
};

#[pyclass(frozen, extends = End, module = "nowcam._native")]
pub struct Sender(Arc<nowcam_sender::Sender>);

#[pymethods]
impl Sender {
    #[new]
    fn new(
        py: Python<'_>,
        flags: Vec<OsString>,
        pushed_sound: bool,
    ) -> PyResult<PyClassInitializer<Self>> {
        let open = async {
            // To the flags' parser, `--audio=pushed` is the name of a file.
            let mut config = Config::from_flags(flags)?;
            if pushed_sound {
                config.audio = AudioSource::Pushed;
            }
            nowcam_sender::Sender::open_async(config).await
        };
        let sender = Arc::new(wait_for_ever(py, open)?);
        let end = End(Running::Sender(Arc::clone(&sender)));
        Ok(PyClassInitializer::from(end).add_subclass(Self(sender)))
    }

    fn push(
        &self,
        py: Python<'_>,
        pixels: PyReadonlyArrayDyn<'_, u8>,
        format: &str,
        size: (usize, usize),
        bt709: bool,
        origin: (Option<String>, Option<f64>, Option<Vec<u8>>),
    ) -> PyResult<()> {
        let (camera, captured, meta) = origin;
        let format = match format {
            "bgr" => PixelFormat::Bgr,
            "rgb" => PixelFormat::Rgb,
            "i420" => PixelFormat::I420,
            "nv12" => PixelFormat::Nv12,
            "gray" => PixelFormat::Gray,
            "yuyv" => PixelFormat::Yuyv,
            "uyvy" => PixelFormat::Uyvy,
            _ => return Err(PyValueError::new_err("unknown pixel format")),
        };
        let matrix = if bt709 { Matrix::Bt709 } else { Matrix::Bt601 };
        let image = Image::new(format, size.0, size.1, pixels.as_slice()?).matrix(matrix);
        let image = captured.map_or(image, |at| image.captured(instant(at)));
        let image = camera.as_deref().map_or(image, |name| image.camera(name));
        let image = meta.as_deref().map_or(image, |it| image.meta(it));
        py.detach(|| self.0.push_image(image)).map_err(|failure| exception(py, &failure))?;
        log_messages(py)
    }

    fn push_sound(
        &self,
        py: Python<'_>,
        samples: PyReadonlyArrayDyn<'_, f32>,
        rate: u32,
        captured: Option<f64>,
    ) -> PyResult<()> {
        let sound = Sound::new(samples.as_slice()?, rate);
        let sound = captured.map_or(sound, |at| sound.captured(instant(at)));
        self.0.push_sound(sound).map_err(|failure| exception(py, &failure))?;
        log_messages(py)
    }

    fn event(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<Option<EventFields>> {
        Ok(wait(py, timeout, self.0.event_async())?.map(|event| match event {
            Event::ViewerJoined(peer) => peer_event("viewer_joined", peer),
            Event::ViewerLeft(peer) => peer_event("viewer_left", peer),
            Event::SourceLost(SourceKind::Video) => ("video_lost", None, None),
            Event::SourceLost(SourceKind::Audio) => ("audio_lost", None, None),
            Event::SourceBack(SourceKind::Video) => ("video_back", None, None),
            Event::SourceBack(SourceKind::Audio) => ("audio_back", None, None),
            Event::CameraLost(name) => ("video_lost", None, Some(name)),
            Event::CameraBack(name) => ("video_back", None, Some(name)),
            _ => ("other", None, None),
        }))
    }
}
