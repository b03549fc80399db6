//! The hub's figures. `--stats`, the metrics and the front page all show these.

use std::fmt;

use nowcam_common::secure::KeyName;
use nowcam_common::units::{Bitrate, Span, Time, rounded};
use serde::Serialize;

use crate::media::Room;

/// A robot of which nothing has been heard for this long has a link that has stalled.
const STALL: Span = Span::secs(3);
/// A link is fair from the first round trip in ms or loss in percent, and poor from the second.
const FAIR: (f64, f64) = (150.0, 2.0);
const POOR: (f64, f64) = (400.0, 10.0);

#[derive(Clone, Default, Serialize)]
pub struct Stats {
    /// All robots of the key file.
    pub robots: Vec<RobotStats>,
    pub viewers: usize,
    pub reencodes: usize,
    pub rejected_datagrams: u64,
}

#[derive(Clone, Default, Serialize)]
pub struct RobotStats {
    pub name: String,
    pub online: bool,
    /// For one that is offline, how long ago it was last connected.
    pub last_seen_s: Option<u64>,
    pub quality: Option<&'static str>,
    pub rtt_ms: Option<f64>,
    pub loss_pct: f64,
    pub paths: usize,
    /// What comes from it, before the seal and the headers of UDP and IP.
    pub kbps: f64,
    /// The cameras that it sends.
    pub cameras_sent: usize,
    pub viewers: usize,
    /// The person who drives it.
    pub driver: Option<String>,
    pub recording_failed: bool,
}

/// Turns a robot's running totals into figures for the time since the last reading.
#[derive(Default)]
pub struct Meter {
    /// Bytes, packets and lost packets.
    last: (u64, i64, i64),
}

impl Meter {
    pub fn read(
        &mut self,
        (now, elapsed): (Time, Span),
        name: &KeyName,
        heard: Time,
        room: &Room,
    ) -> RobotStats {
        let incoming = room.robot.incoming.as_ref();
        let status = incoming.map(|it| it.status()).unwrap_or_default();
        let (bytes, packets, lost) =
            std::mem::replace(&mut self.last, (status.bytes, status.packets, status.lost));
        let loss_pct = (100.0 * (status.lost - lost) as f64
            / (status.packets - packets).max(1) as f64)
            .clamp(0.0, 100.0);
        let rtt_ms = status
            .rtt
            .or(room.robot.outgoing.transport.rtt.smoothed)
            .map(|it| rounded(it.as_ms(), 1));
        let reaches = |(rtt, loss)| rtt_ms >= Some(rtt) || loss_pct >= loss;
        let quality = match () {
            () if now - heard > STALL => "silent",
            () if reaches(POOR) => "poor",
            () if reaches(FAIR) => "fair",
            () => "good",
        };
        RobotStats {
            name: name.to_string(),
            online: true,
            quality: Some(quality),
            rtt_ms,
            loss_pct: rounded(loss_pct, 1),
            paths: room.robot.peer.paths.len().max(1),
            kbps: Bitrate::of((status.bytes - bytes) as f64, elapsed).as_kbps().round(),
            cameras_sent: incoming
                .map_or(0, |it| it.chosen().len().min(room.viewers.cameras().len())),
            viewers: room.viewers.iter().len(),
            ..RobotStats::default()
        }
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let online = self.robots.iter().filter(|it| it.online).count();
        let kbps: f64 = self.robots.iter().map(|it| it.kbps).sum();
        let Self { robots, viewers, reencodes, .. } = self;
        write!(
            f,
            "robots {online} of {}  viewers {viewers}  re-encoded {reencodes}  {:.0} kbit/s in",
            robots.len(),
            kbps.abs()
        )
    }
}
