//! Sets the cameras' controls and takes their snapshots, on a thread of its own, as either may take a while.

use std::sync::atomic::Ordering::Relaxed;

use nowcam_app::cameras::CameraHandle;
use nowcam_app::{Cause, Failure, Snapshot};
use nowcam_common::control::ControlSetting;
use nowcam_common::data::MAX_RELIABLE_BYTES;
use nowcam_common::request::{ImageFormat, MAX_REQUEST_BYTES, Reply, Request};
use nowcam_common::secure::PeerId;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Queue, lower_priority, spawn, to_wall_clock};
use nowcam_media::capture::Controls;
use tracing::info;

/// Each viewer has only a few requests open, but viewers may come and go.
const MAX_WAITING: usize = 256;
/// A new setting takes some frames to show, so a snapshot is of a picture from this long after one.
const SETTLING: Span = Span::ms(400);
/// That picture is waited for this long at most, which is a frame at the lowest `--fps`.
const PATIENCE: Span = Span::secs(6);

/// Dropping it ends the thread.
pub struct RequestThread {
    requests: Queue<(PeerId, Request)>,
    pub replies: Queue<(PeerId, Reply)>,
}

impl RequestThread {
    pub fn start(cameras: Vec<CameraHandle>) -> Self {
        let (requests, replies) = (Queue::<(PeerId, Request)>::new(MAX_WAITING), Queue::new(0));
        let (its_requests, its_replies) = (requests.clone(), replies.clone());
        spawn("requests", move || {
            lower_priority();
            let mut cameras = Vec::from_iter(cameras.into_iter().map(|it| (it, Time::LONG_AGO)));
            while let Some((peer, request)) = its_requests.take() {
                let camera = cameras
                    .iter_mut()
                    .find(|(it, _)| Some(it.name.as_str()) == request.camera.as_deref());
                let reply = camera
                    .ok_or("there is no such camera".into())
                    .and_then(|(it, settled)| answer(it, (peer, &request), settled));
                its_replies
                    .push_weighing((peer, reply.unwrap_or_else(|why| request.refused(why))), 0);
            }
        });
        Self { requests, replies }
    }

    pub fn take(&self, peer: PeerId, request: Request) {
        let busy = request.refused("the camera is busy with other requests; try again");
        if !self.requests.push((peer, request)) {
            self.replies.push_weighing((peer, busy), 0);
        }
    }
}

impl Drop for RequestThread {
    fn drop(&mut self) {
        self.requests.close();
    }
}

/// Carries out `--control`. A setting that names no camera is for all that have controls.
pub fn set_at_start(
    settings: &[ControlSetting],
    cameras: &[(&str, &Controls)],
) -> Result<(), Failure> {
    let has_any = cameras.iter().any(|it| it.1.exist());
    for ControlSetting { camera, control, value, .. } in settings {
        let is_meant = |it: &&(&str, &Controls)| {
            camera.as_ref().map_or(it.1.exist() || !has_any, |name| name == it.0)
        };
        for (name, controls) in cameras.iter().filter(is_meant) {
            let place = if cameras.len() > 1 {
                format!("--control for {name}")
            } else {
                "--control".into()
            };
            controls
                .set(control, value)
                .map_err(|why| Failure::new(Cause::InvalidConfig, format!("{place}: {why}")))?;
        }
    }
    Ok(())
}

fn answer(
    camera: &CameraHandle,
    (peer, request): (PeerId, &Request),
    settled: &mut Time,
) -> Result<Reply, String> {
    if camera.health.failed.load(Relaxed) {
        return Err(format!("the camera {} is lost; try again once it is back", camera.name));
    }
    for (control, value) in &request.set {
        camera.controls.set(control, value)?;
        info!("receiver {} has set {}:{control}={value}", peer.0, camera.name);
        *settled = Time::now() + SETTLING;
    }
    let reply = Reply { id: request.id, camera: camera.name.to_string(), ..Reply::default() };
    let Some(format) = request.snapshot else {
        return Ok(Reply { controls: camera.controls.list(), ..reply });
    };
    while camera.original.peek().is_none_or(|it| it.0 < *settled)
        && Time::now() < *settled + PATIENCE
    {
        (Time::now() + Span::ms(20)).sleep();
    }
    snapshot(camera, format, reply)
}

fn snapshot(camera: &CameraHandle, format: ImageFormat, mut reply: Reply) -> Result<Reply, String> {
    let (captured, picture) = (camera.original.peek()).ok_or(format!(
        "the camera {} has given no picture yet; try again once it has",
        camera.name
    ))?;
    let micros = |time: Time| (time - Time::ZERO).duration().as_micros() as u64;
    (reply.robot_time_us, reply.wall_time_us) =
        (micros(captured), micros(captured + to_wall_clock()));
    let file = nowcam_media::snapshot(&picture, format, &Snapshot::of(reply.clone()).comment());
    let file = file.map_err(|error| format!("cannot encode a snapshot: {error}"))?;
    if file.len() + MAX_REQUEST_BYTES > MAX_RELIABLE_BYTES {
        return Err(
            "the snapshot would have over 16 MB; ask for a JPEG, or use a smaller source".into()
        );
    }
    Ok(Reply { file, ..reply })
}
