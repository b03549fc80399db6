//! The sender's figures for one second. The field names are a promise; `docs/flags.md` lists them.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use nowcam_app::{ChannelStats, PathStats, channel_stats};
use nowcam_common::secure::PeerId;
use nowcam_common::send::Totals;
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
    /// The paths to it. Plain RTP and WebRTC have none.
    pub paths: Vec<PathStats>,
}

/// A viewer's running totals.
#[derive(Clone, Default)]
struct Reading {
    video: Totals,
    wire_bytes: u64,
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
                video: viewer.video().map(|it| it.totals).unwrap_or_default(),
                wire_bytes: outgoing.wire_bytes,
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
            (viewers.encoders().count(), viewers.encoder_load().lowers_effort());
        let viewers: Vec<_> = viewers.iter_mut().map(read_viewer).collect();
        let (video, audio) = (feed.video_health.as_ref(), feed.audio_health.as_ref());
        let captured = video.map_or(0, |it| it.captured.swap(0, Relaxed));
        Stats {
            name: self.name.clone(),
            source_fps: rounded(captured as f64 / elapsed.as_secs(), 1),
            damaged_frames: video.map_or(0, |it| it.damaged.load(Relaxed)),
            camera_lost: video.is_some_and(|it| it.failed.load(Relaxed)),
            microphone_lost: audio.is_some_and(|it| it.failed.load(Relaxed)),
            recording_failed: false,
            rejected_datagrams: 0,
            encoders,
            processor_limited,
            channels,
            first: viewers.first().cloned(),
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

impl ViewerStats {
    fn new(now: Time, viewer: &mut Viewer, [before, after]: [&Reading; 2], elapsed: Span) -> Self {
        let since = |count: fn(&Reading) -> u64| count(after) - count(before);
        let kbps = |bytes: u64| rounded(Bitrate::of(bytes as f64, elapsed).as_kbps(), 1);
        let ms = |span: Span| rounded(span.as_ms(), 1);
        let (peer, outgoing) = (&viewer.connection.peer, &mut viewer.connection.outgoing);
        let (budget, rtt) = (outgoing.transport.budget(now), outgoing.transport.rtt.smoothed);
        let target =
            if outgoing.videos.is_empty() { Bitrate::ZERO } else { outgoing.video_rate(now, 0) };
        let planner = outgoing.videos.first().map(|it| &it.planner);
        Self {
            address: peer.address,
            key: peer.key.as_deref().map(String::from),
            driving: false,
            wire_kbps: kbps(since(|it| it.wire_bytes)),
            video_kbps: kbps(since(|it| it.video.video_bytes)),
            target_kbps: target.as_kbps().round(),
            parity_kbps: kbps(since(|it| it.video.parity_bytes)),
            fps: rounded(since(|it| it.video.frames) as f64 / elapsed.as_secs(), 1),
            width: planner.map(|it| it.size().width),
            height: planner.map(|it| it.size().height),
            rtt_ms: rtt.map(ms),
            loss_pct: percent(since(|it| it.lost_packets), since(|it| it.reported_packets)),
            // The way back is taken to be the empty path's half.
            delay_ms: rtt
                .zip(budget.min_rtt)
                .map(|(rtt, least)| ms(viewer.encoding_delay + rtt - least * 0.5)),
            queue_ms: budget.queue.map(ms),
            capacity_kbps: budget.capacity.map(|capacity| capacity.as_kbps().round()),
            resent_packets: after.video.resent_packets,
            key_frames: planner.map_or(0, |it| it.keys.sent),
            forced_key_frames: planner.map_or(0, |it| it.keys.forced),
            paths: Vec::new(),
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
        PathStats::lines(&first.paths).try_for_each(|line| write!(f, "  [{line}]"))?;
        if self.viewers.len() > 1 {
            write!(f, "  (first of {} viewers)", self.viewers.len())?;
        }
        Ok(())
    }
}
