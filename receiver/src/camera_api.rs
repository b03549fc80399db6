//! What a running receiver can ask of the sender's cameras. A request waits for a connection.

use std::pin::pin;
use std::time::Duration;

use nowcam_common::request::{Reply, Request};
use nowcam_host::block_on_within;

use crate::{Cause, Control, Failure, ImageFormat, Receiver, Snapshot};

impl Receiver {
    /// A camera's controls with their present values, or `None` if the sender has not replied in time. Without a
    /// name the camera is the first. What the sender cannot do fails with [`Cause::Refused`].
    pub fn controls(
        &self,
        camera: Option<&str>,
        timeout: Duration,
    ) -> Result<Option<Vec<Control>>, Failure> {
        self.set_controls(camera, &[], timeout)
    }

    /// Sets controls in this order, as `--control` does, and then gives all of them. The key needs `+drive`.
    ///
    /// ```no_run
    /// # let receiver = nowcam_receiver::Receiver::open(Default::default())?;
    /// receiver.set_controls(None, &[("exposure", "10ms")], std::time::Duration::from_secs(5))?;
    /// # Ok::<(), nowcam_receiver::Failure>(())
    /// ```
    pub fn set_controls(
        &self,
        camera: Option<&str>,
        values: &[(&str, &str)],
        timeout: Duration,
    ) -> Result<Option<Vec<Control>>, Failure> {
        block_on_within(pin!(self.set_controls_async(camera, values)), timeout.into()).transpose()
    }

    /// [`Self::set_controls`] for async code, with no time limit. With no values, it only reads.
    pub async fn set_controls_async(
        &self,
        camera: Option<&str>,
        values: &[(&str, &str)],
    ) -> Result<Vec<Control>, Failure> {
        let set =
            values.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
        Ok(self
            .ask(Request { camera: camera.map(Into::into), set, ..Request::default() })
            .await?
            .controls)
    }

    /// One picture at its source's full size, or `None` if it has not come in time. It uses only what the video
    /// leaves of the link, so it may take many seconds.
    pub fn snapshot(
        &self,
        camera: Option<&str>,
        format: ImageFormat,
        timeout: Duration,
    ) -> Result<Option<Snapshot>, Failure> {
        block_on_within(pin!(self.snapshot_async(camera, format)), timeout.into()).transpose()
    }

    /// [`Self::snapshot`] for async code, with no time limit.
    pub async fn snapshot_async(
        &self,
        camera: Option<&str>,
        format: ImageFormat,
    ) -> Result<Snapshot, Failure> {
        let request = Request {
            camera: camera.map(Into::into),
            snapshot: Some(format),
            ..Request::default()
        };
        self.ask(request).await.map(Snapshot::of)
    }

    async fn ask(&self, request: Request) -> Result<Reply, Failure> {
        let reply = self.requests.ask(request).wait().await;
        reply.map_err(|it| if it.cause() == Cause::Stopped { self.running.why_ended() } else { it })
    }
}
