//! The sender's figures for one second. The field names are a promise; `docs/flags.md` lists them.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use nowcam_common::units::{Bitrate, Span, Time, rounded};
use serde::Serialize;

use crate::feed::Feed;
use crate::viewer::Viewer;

#[derive(Serialize)]
pub struct Stats {
    source_fps: f64,
    damaged_frames: u64,
    camera_lost: bool,
    microphone_lost: bool,
    recording_failed: bool,
    rejected_datagrams: u64,
    /// The first viewer's figures stand at the top too, since most senders have one.
    #[serde(flatten)]
    first: Option<ViewerStats>,
    viewers: Vec<ViewerStats>,
}

#[derive(Clone, Serialize)]
pub struct ViewerStats {
    address: String,
    key: Option<String>,
    wire_kbps: f64,
    video_kbps: f64,
    target_kbps: f64,
    parity_kbps: f64,
    fps: f64,
    width: Option<usize>,
    height: Option<usize>,
    rtt_ms: Option<f64>,
    loss_pct: f64,
    delay_ms: Option<f64>,
    queue_ms: Option<f64>,
    capacity_kbps: Option<f64>,
    resent_packets: u64,
    key_frames: u64,
    forced_key_frames: u64,
}

impl Stats {
    pub fn new(
        elapsed: Span,
        feed: &Feed,
        viewers: Vec<ViewerStats>,
        recording_failed: bool,
        rejected: u64,
    ) -> Self {
        let (video, audio) = (feed.video_health.as_ref(), feed.audio_health.as_ref());
        Self {
            source_fps: rounded(
                video.map_or(0, |it| it.captured.swap(0, Relaxed)) as f64 / elapsed.as_secs(),
                1,
            ),
            damaged_frames: video.map_or(0, |it| it.damaged.load(Relaxed)),
            camera_lost: video.is_some_and(|it| it.failed.load(Relaxed)),
            microphone_lost: audio.is_some_and(|it| it.failed.load(Relaxed)),
            recording_failed,
            rejected_datagrams: rejected,
            first: viewers.first().cloned(),
            viewers,
        }
    }
}

impl ViewerStats {
    pub fn take(viewer: &mut Viewer, now: Time, elapsed: Span) -> Self {
        let status = viewer.session.status(now);
        let before = std::mem::replace(&mut viewer.reported, status);
        let kbps = |bytes: u64| rounded(Bitrate::of(bytes as f64, elapsed).as_kbps(), 1);
        let ms = |span: Span| rounded(span.as_ms(), 1);
        let reported = (status.reported_packets - before.reported_packets).max(1);
        Self {
            address: viewer.identity.address.to_string(),
            key: viewer.identity.key.as_deref().map(String::from),
            wire_kbps: kbps(status.totals.wire_bytes - before.totals.wire_bytes),
            video_kbps: kbps(status.totals.video_bytes - before.totals.video_bytes),
            target_kbps: status.video_rate.as_kbps().round(),
            parity_kbps: kbps(status.totals.parity_bytes - before.totals.parity_bytes),
            fps: rounded(
                (status.totals.frames - before.totals.frames) as f64 / elapsed.as_secs(),
                1,
            ),
            width: status.size.map(|size| size.width),
            height: status.size.map(|size| size.height),
            rtt_ms: status.rtt.map(ms),
            loss_pct: rounded(
                100.0 * (status.lost_packets - before.lost_packets) as f64 / reported as f64,
                2,
            ),
            // The way back is taken to be the empty path's half.
            delay_ms: status
                .rtt
                .zip(status.min_rtt)
                .map(|(rtt, least)| ms(viewer.encoding_delay + rtt - least * 0.5)),
            queue_ms: status.queue.map(ms),
            capacity_kbps: status.capacity.map(|capacity| capacity.as_kbps().round()),
            resent_packets: status.totals.resent_packets,
            key_frames: status.key_frames,
            forced_key_frames: status.forced_key_frames,
        }
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let alarms = [
            (self.camera_lost, "NO CAMERA"),
            (self.microphone_lost, "NO MICROPHONE"),
            (self.recording_failed, "NOT RECORDING"),
        ];
        alarms
            .iter()
            .filter(|(raised, _)| *raised)
            .try_for_each(|(_, text)| write!(f, "{text}  "))?;
        let Some(first) = &self.first else {
            return write!(f, "no viewer yet; source {:.0} fps", self.source_fps);
        };
        write!(
            f,
            "{:.0} kbit/s  {:.0} fps  loss {:.1} %",
            first.wire_kbps, first.fps, first.loss_pct
        )?;
        if let Some((rtt, delay)) = first.rtt_ms.zip(first.delay_ms) {
            write!(f, "  RTT {rtt:.0} ms  delay {delay:.0} ms")?;
        }
        if self.viewers.len() > 1 {
            write!(f, "  (first of {} viewers)", self.viewers.len())?;
        }
        Ok(())
    }
}
