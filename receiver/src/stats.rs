//! The receiver's figures for one second. The field names are a promise; `docs/flags.md` lists them.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::{Mul, Sub};

use nowcam_app::playback::Totals;
use nowcam_app::{ChannelStats, Figures, PathStats};
use nowcam_common::advice::advice;
use nowcam_common::cameras::{CameraName, CameraState};
use nowcam_common::codec::SOUND_RATE;
use nowcam_common::note::SlowCamera;
use nowcam_common::playout::quality::{mos, rating};
use nowcam_common::receive::{IncomingTracks, Status};
use nowcam_common::stages::{Stage, Stages};
use nowcam_common::units::{Bitrate, Span, Time, rounded};
use serde::Serialize;

use crate::choice::Choice;
use crate::output::Outputs;

/// A receiver's figures. Rates and percentages cover the last second, and counts run from the start
/// of the connection. It serialises with the field names of `--stats`.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// There is a sender.
    pub connected: bool,
    /// The sender's `--name`.
    pub name: Option<String>,
    /// The robot has confirmed that it obeys this end's `input`.
    pub driving: bool,
    /// Why it does not, and the cure, while `input` is being sent.
    pub not_driving: Option<String>,
    /// The name of the sender's key.
    pub key: Option<String>,
    /// The RTP and RTCP received, without IP headers and encryption.
    pub kbps: f64,
    /// The pictures a second that were decoded.
    pub fps: f64,
    /// The last picture's width.
    pub width: Option<usize>,
    /// The last picture's height.
    pub height: Option<usize>,
    /// The smoothed round-trip time.
    pub rtt_ms: Option<f64>,
    /// The packets lost on the way, before repair.
    pub loss_pct: f64,
    /// The pictures' mean estimated time from capture to screen.
    pub delay_ms: Option<f64>,
    /// What that is made of, in milliseconds: `camera`, `convert`, `encode`, `send_wait`, `route`, `queue`,
    /// `repair_wait`, `buffer`, `decode` and `present`. What a sender before 0.3 does not tell is in `unsplit`.
    pub stages: Option<BTreeMap<&'static str, f64>>,
    /// The largest avoidable part of that, and its cure.
    pub advice: Option<String>,
    /// The sender's bandwidth estimate.
    pub capacity_kbps: Option<f64>,
    /// For how long the picture has stood still since the last figures. Only gaps of over 400 ms count.
    pub frozen_ms: f64,
    /// The part of the delay that the window takes to present a decoded picture.
    pub present_ms: Option<f64>,
    /// The age of the last picture.
    pub picture_age_ms: Option<f64>,
    /// The sound's one-way delay, with the jitter buffer and the sound card.
    pub playout_delay_ms: Option<f64>,
    /// The sound that came too late to be played.
    pub late_loss_pct: Option<f64>,
    /// The sound's estimated mean opinion score, from 1 to 5.
    pub mos: Option<f64>,
    /// The sound's E-model rating, from 0 to 100.
    pub r: Option<f64>,
    /// The packets that were rebuilt by forward error correction (FEC).
    pub recovered_packets: u64,
    /// The retransmissions that were of use.
    pub resent_packets: u64,
    /// The frames that were decoded with packets missing.
    pub damaged_frames: u64,
    /// The key-frame requests that were sent, repeats included.
    pub key_frame_requests: u64,
    /// Junk, forged, replayed and duplicated datagrams, since the receiver started.
    pub rejected_datagrams: u64,
    /// The recording has stopped with an error.
    pub recording_failed: bool,
    /// The sender's cameras, by their names. The figures of a single camera above are the first's.
    pub cameras: BTreeMap<String, CameraStats>,
    /// The data channels, by their names.
    pub channels: BTreeMap<String, ChannelStats>,
    /// The paths to the sender. Plain RTP has none.
    pub paths: Vec<PathStats>,
    #[serde(skip)]
    mean: Option<Stages>,
}

/// One camera's figures. The fields are as in [`Stats`].
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct CameraStats {
    /// `live`, `waiting` for its first picture, `lost`, `paused` by a narrow link, or `off` if this end does
    /// not take it.
    pub state: &'static str,
    /// This end steers by it.
    pub first: bool,
    /// The encoded video.
    pub video_kbps: f64,
    /// The pictures a second that were decoded.
    pub fps: f64,
    /// The last picture's width.
    pub width: Option<usize>,
    /// The last picture's height.
    pub height: Option<usize>,
    /// The pictures' mean estimated time from capture until they were decoded and due.
    pub delay_ms: Option<f64>,
    /// What that is made of.
    pub stages: Option<BTreeMap<&'static str, f64>>,
    /// The age of the last picture.
    pub picture_age_ms: Option<f64>,
    /// The frames that were decoded with packets missing.
    pub damaged_frames: u64,
    /// For how long the picture has stood still since the last figures.
    pub frozen_ms: f64,
    #[serde(skip)]
    mean: Option<Stages>,
    #[serde(skip)]
    slow_camera: Option<SlowCamera>,
}

/// Turns running totals into figures for the time since the last reading.
#[derive(Default)]
pub(crate) struct Meter {
    session: Status,
    /// By track: the bytes of video, and what has been shown.
    cameras: BTreeMap<usize, (u64, Totals)>,
    presented: (u64, Span),
}

impl Meter {
    pub fn on_new_session(&mut self) {
        self.session = Status::default();
        self.cameras.values_mut().for_each(|(bytes, _)| *bytes = 0);
    }

    pub fn read(
        &mut self,
        now: Time,
        elapsed: Span,
        session: Option<&IncomingTracks>,
        (choice, outputs): (&Choice, &Outputs<'_>),
    ) -> Stats {
        let status = session.map_or(self.session, IncomingTracks::status);
        let before = std::mem::replace(&mut self.session, status);
        let read_camera = |(track, name): (usize, &CameraName)| {
            let stats =
                self.read_camera((now, elapsed), track, session, outputs.pictures.totals(track));
            (name.to_string(), CameraStats { first: choice.taken.first() == Some(name), ..stats })
        };
        let cameras =
            BTreeMap::from_iter(choice.offered.iter().flatten().enumerate().map(read_camera));
        let first = cameras.values().find(|it| it.first).cloned().unwrap_or_default();
        let presented = outputs.panel.presented.peek().unwrap_or_default();
        let present = mean_since(std::mem::replace(&mut self.presented, presented), presented);
        let stages = first.mean.map(|mut stages| {
            stages[Stage::Present] = present.unwrap_or_default();
            stages
        });
        let percent =
            |part: i64, whole: i64| (100.0 * part as f64 / whole.max(1) as f64).clamp(0.0, 100.0);
        let mut stats = Stats {
            connected: session.is_some(),
            kbps: rounded(Bitrate::of((status.bytes - before.bytes) as f64, elapsed).as_kbps(), 1),
            fps: first.fps,
            width: first.width,
            height: first.height,
            rtt_ms: status.rtt.filter(|_| session.is_some()).map(ms),
            loss_pct: rounded(
                percent(status.lost - before.lost, status.packets - before.packets),
                2,
            ),
            delay_ms: stages.map(|it| ms(it.total())),
            stages: stages.map(Stages::to_ms),
            mean: stages,
            advice: stages.map(|it| advice(it, first.slow_camera)),
            capacity_kbps: session.and_then(IncomingTracks::capacity).map(Bitrate::as_kbps),
            frozen_ms: first.frozen_ms,
            present_ms: present.map(ms),
            picture_age_ms: first.picture_age_ms,
            cameras,
            recovered_packets: status.recovered,
            resent_packets: status.resent,
            damaged_frames: status.damaged_frames,
            key_frame_requests: status.key_frame_requests,
            ..Stats::default()
        };
        if let Some((delay, codec)) =
            session.zip(outputs.sound.offset(now)).and_then(|(it, at)| it.playout_delay(at))
        {
            let (sound, earlier) = (status.sound, before.sound);
            let missing = sound.missing - earlier.missing;
            let whole = (sound.received - earlier.received + missing).ticks(SOUND_RATE);
            let late = percent((sound.late - earlier.late).ticks(SOUND_RATE), whole);
            let loss = late + percent(missing.ticks(SOUND_RATE), whole);
            stats.playout_delay_ms = Some(ms(delay));
            stats.late_loss_pct = Some(rounded(late, 2));
            stats.mos = Some(rounded(mos(loss, delay.as_ms()).max(1.0), 2));
            stats.r = Some(rounded(rating(codec, loss, delay.as_ms()).max(0.0), 1));
        }
        stats
    }

    fn read_camera(
        &mut self,
        (now, elapsed): (Time, Span),
        track: usize,
        session: Option<&IncomingTracks>,
        shown: Totals,
    ) -> CameraStats {
        let (bytes_before, earlier) = self.cameras.remove(&track).unwrap_or_default();
        let status = session.map(|it| it.status_of(track));
        let bytes = status.map_or(bytes_before, |it| it.video_bytes);
        let state = session.map_or(CameraState::Lost, |it| {
            it.cameras().nth(track).map_or(CameraState::Live, |it| it.1)
        });
        let size = shown.last.as_ref().map(|frame| frame.picture.size());
        let mean = mean_since((earlier.timed, earlier.stages), (shown.timed, shown.stages));
        let stats = CameraStats {
            state: state.as_str(),
            first: false,
            video_kbps: rounded(
                Bitrate::of(bytes.saturating_sub(bytes_before) as f64, elapsed).as_kbps(),
                1,
            ),
            fps: rounded((shown.pictures - earlier.pictures) as f64 / elapsed.as_secs(), 1),
            width: size.map(|size| size.width),
            height: size.map(|size| size.height),
            delay_ms: mean.map(|it| ms(it.total())),
            stages: mean.map(Stages::to_ms),
            mean,
            slow_camera: shown.last.as_ref().and_then(|it| it.note.slow_camera),
            frozen_ms: ms(shown.frozen(now) - earlier.frozen(now - elapsed)),
            picture_age_ms: shown.last.as_ref().map(|frame| ms(frame.age_at(now))),
            damaged_frames: status.map_or(0, |it| it.damaged_frames),
        };
        self.cameras.insert(track, (bytes, shown));
        stats
    }
}

fn ms(span: Span) -> f64 {
    rounded(span.as_ms(), 1)
}

/// The mean of what was added between two readings of a count and a sum.
fn mean_since<T: Sub<Output = T> + Mul<f64, Output = T>>(
    before: (u64, T),
    after: (u64, T),
) -> Option<T> {
    (after.0 > before.0).then(|| (after.1 - before.1) * ((after.0 - before.0) as f64).recip())
}

impl Stats {
    pub(crate) fn figures(&self) -> Figures {
        Figures {
            lines: self.lines(),
            stages: self.mean.map(Stages::settled),
            kbps: self.kbps,
            advice: self.advice.clone(),
        }
    }

    /// The figures in short lines, for the window and the status line.
    fn lines(&self) -> Vec<String> {
        if !self.connected {
            return vec!["no sender".into()];
        }
        let time = |name: &str, ms: Option<f64>| {
            ms.map(|ms| format!("{name} {ms:.0} ms  ")).unwrap_or_default()
        };
        let mut lines = vec![
            format!("{}{:.0} pictures a second", time("delay", self.delay_ms), self.fps),
            format!(
                "{}{:.0} kbit/s  {:.1} % lost",
                time("round trip", self.rtt_ms),
                self.kbps,
                self.loss_pct
            ),
        ];
        let late = self
            .late_loss_pct
            .map(|it| format!("{}{it:.1} % too late", time("sound delay", self.playout_delay_ms)));
        lines.extend(late);
        let paused = self.cameras.iter().filter(|(_, it)| it.state == CameraState::Paused.as_str());
        lines.extend(paused.map(|(name, _)| format!("{name} paused")));
        lines.extend(PathStats::lines(&self.paths));
        lines
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}{}",
            if self.recording_failed { "NOT RECORDING  " } else { "" },
            self.lines().join("  ")
        )
    }
}
