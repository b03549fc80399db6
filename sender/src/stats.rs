//! The sender's figures for one second. The field names are a promise; `docs/flags.md` lists them.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use nowcam_app::{ChannelStats, PathStats, channel_stats};
use nowcam_common::advice::advice;
use nowcam_common::cameras::CameraState;
use nowcam_common::secure::PeerId;
use nowcam_common::send::{OutgoingTracks, Totals, WireBytes};
use nowcam_common::stages::{Stage, Stages};
use nowcam_common::transport::PathFigures;
use nowcam_common::units::{Bitrate, Span, Time, rounded};
use nowcam_common::viewers::{Viewer, Viewers};
use nowcam_net::{Link, NamedPath};
use serde::Serialize;

use crate::feed::Feed;

/// A sender's figures. Rates cover the last second. It serialises with the field names of `--stats`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// What viewers know this sender by.
    pub name: String,
    /// The pictures a second that the source gave.
    pub source_fps: f64,
    /// The source's frames that could not be used, since the start.
    pub damaged_frames: u64,
    /// The video source has failed, and is not back yet.
    pub camera_lost: bool,
    /// The microphone has failed, and is not back yet.
    pub microphone_lost: bool,
    /// The recording has stopped with an error.
    pub recording_failed: bool,
    /// Junk, forged, replayed and duplicated datagrams, since the start.
    pub rejected_datagrams: u64,
    /// How many video encoders run. Viewers whose links allow the same picture share one.
    pub encoders: usize,
    /// The processor cannot keep up, so the encoders' effort is lowered, and perhaps the size.
    pub processor_limited: bool,
    /// The cameras, by their names. The figures of a single camera above are the first's.
    pub cameras: BTreeMap<String, CameraStats>,
    /// The data channels, by their names.
    pub channels: BTreeMap<String, ChannelStats>,
    /// The first viewer's figures stand at the top too, since most senders have one.
    #[serde(flatten)]
    first: Option<ViewerStats>,
    /// The viewers, in the order in which they connected.
    pub viewers: Vec<ViewerStats>,
}

/// One viewer's figures. Rates cover the last second, and counts run from when it connected.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ViewerStats {
    /// Where its packets go.
    pub address: SocketAddr,
    /// The name of its key. `None` for plain RTP.
    pub key: Option<String>,
    /// It has the driver's place.
    pub driving: bool,
    /// All that was sent, with IP headers and encryption.
    pub wire_kbps: f64,
    /// What that is made of, in kbit/s: `picture`, `key_frames`, `parity`, `resends`, `copies`, `sound`,
    /// `messages`, `reports`, `probes`, `headers` and `seal`.
    pub wire: BTreeMap<&'static str, f64>,
    /// The encoded video.
    pub video_kbps: f64,
    /// What rate control allows the encoder.
    pub target_kbps: f64,
    /// Forward error correction (FEC).
    pub parity_kbps: f64,
    /// The frames a second that were sent.
    pub fps: f64,
    /// The width that is sent, which falls on a slow link.
    pub width: Option<usize>,
    /// The height that is sent.
    pub height: Option<usize>,
    /// The smoothed round-trip time.
    pub rtt_ms: Option<f64>,
    /// The packets lost on the way, before repair.
    pub loss_pct: f64,
    /// The estimated time from capture to arrival.
    pub delay_ms: Option<f64>,
    /// What that is made of, in milliseconds by stage. The viewer's own stages are 0 here.
    pub stages: Option<BTreeMap<&'static str, f64>>,
    /// The largest avoidable part of that, and its cure.
    pub advice: Option<String>,
    /// The queueing delay at the bottleneck.
    pub queue_ms: Option<f64>,
    /// The bandwidth estimate.
    pub capacity_kbps: Option<f64>,
    /// The retransmissions that were sent.
    pub resent_packets: u64,
    /// All key frames.
    pub key_frames: u64,
    /// The key frames that were sent because of loss.
    pub forced_key_frames: u64,
    /// The losses that were repaired by predicting from an earlier frame, in place of a key frame.
    pub reference_repairs: u64,
    /// The paths to it. Plain RTP and WebRTC have none.
    pub paths: Vec<PathStats>,
    /// What it gets of each camera. The figures of a single camera above are of the one that it steers by.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub cameras: BTreeMap<String, VideoStats>,
}

/// One camera's figures.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CameraStats {
    /// The pictures a second that its source gave.
    pub source_fps: f64,
    /// The source's frames that could not be used, since the start.
    pub damaged_frames: u64,
    /// Its source has failed or ended, and is not back yet.
    pub camera_lost: bool,
    /// What the first viewer gets of it.
    #[serde(flatten)]
    pub sent: Option<VideoStats>,
}

/// What one viewer gets of one camera. The fields are as in [`ViewerStats`].
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct VideoStats {
    /// `live`, `waiting` for its first picture, `lost`, `paused` by a narrow link, or `off` if the viewer does
    /// not take it.
    pub state: &'static str,
    /// The viewer steers by it.
    pub first: bool,
    /// The encoded video.
    pub video_kbps: f64,
    /// What rate control allows the encoder.
    pub target_kbps: f64,
    /// Forward error correction (FEC).
    pub parity_kbps: f64,
    /// The frames a second that were sent.
    pub fps: f64,
    /// The width that is sent.
    pub width: Option<usize>,
    /// The height that is sent.
    pub height: Option<usize>,
    /// The retransmissions that were sent.
    pub resent_packets: u64,
    /// All key frames.
    pub key_frames: u64,
    /// The key frames that were sent because of loss.
    pub forced_key_frames: u64,
    /// The losses that were repaired by predicting from an earlier frame.
    pub reference_repairs: u64,
}

/// A viewer's running totals.
#[derive(Clone, Default)]
struct Reading {
    videos: Vec<Totals>,
    wire: WireBytes,
    reported_packets: u64,
    lost_packets: u64,
    paths: Vec<PathFigures>,
}

/// Turns the connections' running totals into figures for the time since the last reading.
pub(crate) struct Meter {
    name: String,
    last: BTreeMap<PeerId, Reading>,
}

impl Meter {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), last: BTreeMap::new() }
    }

    pub fn read<P: Clone>(
        &mut self,
        now: Time,
        elapsed: Span,
        feed: &Feed,
        viewers: &mut Viewers<P>,
        link: &mut Link,
    ) -> Stats {
        let (mut last, channels) = (std::mem::take(&mut self.last), channel_stats(&viewers.ledger));
        let driver = viewers.driver(now);
        let read_viewer = |(peer, viewer): (PeerId, &mut Viewer)| {
            let (outgoing, before) =
                (&viewer.connection.outgoing, last.remove(&peer).unwrap_or_default());
            let after = Reading {
                videos: outgoing.videos.iter().map(|it| it.totals).collect(),
                wire: outgoing.wire,
                reported_packets: outgoing.reception.packets,
                lost_packets: outgoing.reception.lost,
                paths: outgoing.transport.figures(),
            };
            let paths = link
                .paths(now, peer)
                .into_iter()
                .map(|path| path_stats(path, &before.paths, &after.paths))
                .collect();
            let stats = ViewerStats::new(now, viewer, [&before, &after], elapsed);
            self.last.insert(peer, after);
            ViewerStats { paths, driving: driver == Some(peer), ..stats }
        };
        let (encoders, processor_limited) =
            (viewers.encoders.iter().count(), viewers.encoders.load().lowers_effort());
        let sources = viewers.cameras().to_vec();
        let viewers: Vec<_> = viewers.iter_mut().map(read_viewer).collect();
        let cameras = Vec::from_iter(
            sources.iter().zip(feed.cameras.handles.iter().map(|it| &it.health)).map(
                |(camera, health)| {
                    let stats = CameraStats {
                        source_fps: rounded(
                            health.captured.swap(0, Relaxed) as f64 / elapsed.as_secs(),
                            1,
                        ),
                        damaged_frames: health.damaged.load(Relaxed),
                        camera_lost: health.failed.load(Relaxed)
                            || camera.state == CameraState::Lost,
                        sent: viewers
                            .first()
                            .and_then(|it| it.cameras.get(camera.name.as_str()).cloned()),
                    };
                    (camera.name.to_string(), stats)
                },
            ),
        );
        let (video, audio) = (cameras.first().map(|(_, it)| it), feed.audio_health.as_ref());
        Stats {
            name: self.name.clone(),
            source_fps: video.map_or(0.0, |it| it.source_fps),
            damaged_frames: video.map_or(0, |it| it.damaged_frames),
            camera_lost: video.is_some_and(|it| it.camera_lost),
            microphone_lost: audio.is_some_and(|it| it.failed.load(Relaxed)),
            recording_failed: false,
            rejected_datagrams: 0,
            encoders,
            processor_limited,
            channels,
            cameras: cameras.into_iter().collect(),
            first: viewers.first().map(|it| ViewerStats { cameras: BTreeMap::new(), ..it.clone() }),
            viewers,
        }
    }
}

fn path_stats(path: NamedPath, before: &[PathFigures], after: &[PathFigures]) -> PathStats {
    let [before, after] = [before, after].map(|all| all.iter().find(|it| it.id == path.status.id));
    let (mut stats, (reported, lost)) =
        (PathStats::of(path), before.map_or((0, 0), |it| (it.reported, it.lost)));
    if let Some(after) = after {
        stats.queue_ms = after.queue.map(|queue| rounded(queue.as_ms(), 1));
        stats.capacity_kbps = after.capacity.map(|capacity| capacity.as_kbps().round());
        stats.loss_pct =
            Some(percent(after.lost.saturating_sub(lost), after.reported.saturating_sub(reported)));
    }
    stats
}

fn percent(part: u64, whole: u64) -> f64 {
    rounded(100.0 * part as f64 / whole.max(1) as f64, 2)
}

fn kbps(bytes: u64, elapsed: Span) -> f64 {
    rounded(Bitrate::of(bytes as f64, elapsed).as_kbps(), 1)
}

impl ViewerStats {
    fn new(now: Time, viewer: &mut Viewer, [before, after]: [&Reading; 2], elapsed: Span) -> Self {
        let since = |count: fn(&Reading) -> u64| count(after) - count(before);
        let ms = |span: Span| rounded(span.as_ms(), 1);
        let (peer, outgoing) = (&viewer.connection.peer, &mut viewer.connection.outgoing);
        let (budget, rtt) = (outgoing.transport.budget(now), outgoing.transport.rtt.smoothed);
        let cameras = BTreeMap::from_iter((0..outgoing.videos.len()).map(|track| {
            let earlier = before.videos.get(track).copied().unwrap_or_default();
            let stats = VideoStats::new(now, outgoing, track, earlier, elapsed);
            (outgoing.videos[track].camera.name.to_string(), stats)
        }));
        let first = cameras.values().find(|it| it.first).cloned().unwrap_or_default();
        let stages = rtt.zip(budget.min_rtt).map(|(rtt, least)| {
            let mut stages =
                outgoing.first_video().and_then(|it| it.sent.stages).unwrap_or_default();
            // The way back is taken to be the empty path's half.
            (stages[Stage::Route], stages[Stage::Queue]) = (least * 0.5, rtt - least);
            stages
        });
        Self {
            address: peer.address,
            key: peer.key.as_deref().map(String::from),
            driving: false,
            wire_kbps: kbps(since(|it| it.wire.total()), elapsed),
            wire: after.wire.kbps_since(&before.wire, elapsed),
            video_kbps: first.video_kbps,
            target_kbps: first.target_kbps,
            parity_kbps: first.parity_kbps,
            fps: first.fps,
            width: first.width,
            height: first.height,
            rtt_ms: rtt.map(ms),
            loss_pct: percent(since(|it| it.lost_packets), since(|it| it.reported_packets)),
            delay_ms: stages.map(|it| ms(it.total())),
            stages: stages.map(Stages::to_ms),
            advice: stages
                .map(|it| advice(it, outgoing.first_video().and_then(|it| it.sent.slow_camera))),
            queue_ms: budget.queue.map(ms),
            capacity_kbps: budget.capacity.map(|capacity| capacity.as_kbps().round()),
            resent_packets: first.resent_packets,
            key_frames: first.key_frames,
            forced_key_frames: first.forced_key_frames,
            reference_repairs: first.reference_repairs,
            paths: Vec::new(),
            cameras,
        }
    }
}

impl VideoStats {
    fn new(
        now: Time,
        outgoing: &mut OutgoingTracks,
        track: usize,
        before: Totals,
        elapsed: Span,
    ) -> Self {
        let is_wanted = outgoing.videos[track].is_wanted();
        let target = if is_wanted { outgoing.video_rate(now, track) } else { Bitrate::ZERO };
        let video = &outgoing.videos[track];
        let (after, size) = (video.totals, is_wanted.then(|| video.planner.size()));
        Self {
            state: video.state().as_str(),
            first: video.is_first(),
            video_kbps: kbps(after.video_bytes - before.video_bytes, elapsed),
            target_kbps: target.as_kbps().round(),
            parity_kbps: kbps(after.parity_bytes - before.parity_bytes, elapsed),
            fps: rounded((after.frames - before.frames) as f64 / elapsed.as_secs(), 1),
            width: size.map(|it| it.width),
            height: size.map(|it| it.height),
            resent_packets: after.resent_packets,
            key_frames: video.planner.keys.sent,
            forced_key_frames: video.planner.keys.forced,
            reference_repairs: after.repairs,
        }
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let alarms = [
            (self.camera_lost && self.cameras.len() == 1, "NO CAMERA"),
            (self.microphone_lost, "NO MICROPHONE"),
            (self.recording_failed, "NOT RECORDING"),
        ];
        alarms
            .iter()
            .filter(|(raised, _)| *raised)
            .try_for_each(|(_, text)| write!(f, "{text}  "))?;
        for (name, camera) in self.cameras.iter().filter(|_| self.cameras.len() > 1) {
            let is_paused =
                camera.sent.as_ref().is_some_and(|it| it.state == CameraState::Paused.as_str());
            match () {
                () if camera.camera_lost => write!(f, "NO CAMERA {name}  ")?,
                () if is_paused => write!(f, "{name} paused  ")?,
                () => {}
            }
        }
        let Some(first) = &self.first else {
            return write!(
                f,
                "no viewer yet; the source gives {:.0} pictures a second",
                self.source_fps
            );
        };
        write!(
            f,
            "{:.0} kbit/s  {:.0} pictures a second  {:.1} % lost",
            first.wire_kbps, first.fps, first.loss_pct
        )?;
        if let Some((rtt, delay)) = first.rtt_ms.zip(first.delay_ms) {
            write!(f, "  round trip {rtt:.0} ms  delay {delay:.0} ms")?;
        }
        PathStats::lines(&first.paths).try_for_each(|line| write!(f, "  [{line}]"))?;
        if self.viewers.len() > 1 {
            write!(f, "  (first of {} viewers)", self.viewers.len())?;
        }
        Ok(())
    }
}
