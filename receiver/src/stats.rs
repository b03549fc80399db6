//! The receiver's figures for one second. The field names are a promise; `docs/flags.md` lists them.

use std::fmt;

use nowcam_common::codec::SOUND_RATE;
use nowcam_common::playout::quality::{mos, rating};
use nowcam_common::receive::{Session, Status};
use nowcam_common::units::{Bitrate, Span, Time, rounded};
use nowcam_host::lock;
use serde::Serialize;

use crate::output::Outputs;

#[derive(Default, Serialize)]
pub struct Stats {
    connected: bool,
    pub key: Option<String>,
    kbps: f64,
    fps: f64,
    width: Option<usize>,
    height: Option<usize>,
    rtt_ms: Option<f64>,
    loss_pct: f64,
    delay_ms: Option<f64>,
    picture_age_ms: Option<f64>,
    playout_delay_ms: Option<f64>,
    late_loss_pct: Option<f64>,
    mos: Option<f64>,
    r: Option<f64>,
    recovered_packets: u64,
    resent_packets: u64,
    damaged_frames: u64,
    key_frame_requests: u64,
    pub rejected_datagrams: u64,
    pub recording_failed: bool,
}

impl Stats {
    /// `before` is the session's status at the last report, and is brought up to date.
    pub fn take(
        now: Time,
        elapsed: Span,
        session: Option<&Session>,
        before: &mut Status,
        outputs: &Outputs,
    ) -> Self {
        let status = session.map_or(*before, Session::status);
        let before = std::mem::replace(before, status);
        let (tally, ms) = (outputs.video.take_tally(), |span: Span| rounded(span.as_ms(), 1));
        let percent =
            |part: i64, whole: i64| (100.0 * part as f64 / whole.max(1) as f64).clamp(0.0, 100.0);
        let size = tally.last.as_ref().map(|shown| shown.picture.size());
        let mut stats = Self {
            connected: session.is_some(),
            kbps: rounded(Bitrate::of((status.bytes - before.bytes) as f64, elapsed).as_kbps(), 1),
            fps: rounded(f64::from(tally.pictures) / elapsed.as_secs(), 1),
            width: size.map(|size| size.width),
            height: size.map(|size| size.height),
            rtt_ms: status.rtt.filter(|_| session.is_some()).map(ms),
            loss_pct: rounded(
                percent(status.lost - before.lost, status.packets - before.packets),
                2,
            ),
            delay_ms: (tally.pictures > 0 && tally.delays != Span::ZERO)
                .then(|| ms(tally.delays * f64::from(tally.pictures).recip())),
            picture_age_ms: tally
                .last
                .as_ref()
                .map(|shown| ms(now - shown.at + shown.delay.unwrap_or_default())),
            recovered_packets: status.recovered,
            resent_packets: status.resent,
            damaged_frames: status.damaged_frames,
            key_frame_requests: status.key_frame_requests,
            ..Self::default()
        };
        if let Some((delay, codec)) =
            session.zip(outputs.shared.sound_offset(now)).and_then(|(it, at)| it.playout_delay(at))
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
        *lock(&outputs.shared.figures) = stats.lines();
        stats
    }

    fn lines(&self) -> Vec<String> {
        if !self.connected {
            return vec!["no sender".into()];
        }
        let mut lines = vec![format!(
            "{:.0} kbit/s  {:.0} fps  loss {:.1} %",
            self.kbps, self.fps, self.loss_pct
        )];
        let times = [("RTT", self.rtt_ms), ("delay", self.delay_ms)];
        let times: Vec<_> = times
            .into_iter()
            .filter_map(|(name, ms)| Some(format!("{name} {:.0} ms", ms?)))
            .collect();
        lines.extend((!times.is_empty()).then(|| times.join("  ")));
        if let (Some(delay), Some(late), Some(mos), Some(r)) =
            (self.playout_delay_ms, self.late_loss_pct, self.mos, self.r)
        {
            lines.push(format!("playout {delay:.0} ms  late {late:.1} %  MOS {mos:.1}  R {r:.0}"));
        }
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
