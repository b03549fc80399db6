//! One path's figures, as both ends give them.

use std::fmt;
use std::net::SocketAddr;

use nowcam_common::units::rounded;
use nowcam_net::NamedPath;
use serde::Serialize;

/// The figures of one path to the other end. Rates cover the last second.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PathStats {
    /// The other end's address, or the relay's.
    pub address: SocketAddr,
    /// This end's interface, if `--via` names it.
    pub via: Option<String>,
    /// It goes through a relay.
    pub relayed: bool,
    /// Something has come by it in the last 1.5 s.
    pub up: bool,
    /// It carries the stream only when the others fail.
    pub standby: bool,
    /// What this end sends on it is marked with a DSCP. That stops by itself where marked packets are lost.
    pub marked: bool,
    /// The smoothed round-trip time. It is measured only when there have been several paths.
    pub rtt_ms: Option<f64>,
    /// All that was sent on it, with IP headers and encryption.
    pub sent_kbps: f64,
    /// All that came by it, likewise.
    pub received_kbps: f64,
    /// The queueing delay at its bottleneck. Only a sender knows this and the next two.
    pub queue_ms: Option<f64>,
    /// Its bandwidth estimate.
    pub capacity_kbps: Option<f64>,
    /// The packets lost on it, before repair.
    pub loss_pct: Option<f64>,
}

impl PathStats {
    #[doc(hidden)]
    pub fn of(NamedPath { status, interface }: NamedPath) -> Self {
        Self {
            address: status.path.remote,
            via: interface,
            relayed: status.path.relayed.is_some(),
            up: status.is_up,
            standby: status.standby,
            marked: status.is_marked,
            rtt_ms: status.rtt.map(|rtt| rounded(rtt.as_ms(), 1)),
            sent_kbps: rounded(status.sent.as_kbps(), 1),
            received_kbps: rounded(status.received.as_kbps(), 1),
            queue_ms: None,
            capacity_kbps: None,
            loss_pct: None,
        }
    }

    /// A short line for each path, or none if there is only a direct one.
    #[doc(hidden)]
    pub fn lines(all: &[Self]) -> impl Iterator<Item = String> {
        all.iter().filter(|it| all.len() > 1 || it.relayed).map(ToString::to_string)
    }
}

impl fmt::Display for PathStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.via.iter().try_for_each(|name| write!(f, "{name} to "))?;
        if self.relayed {
            write!(f, "relay: ")?
        } else {
            write!(f, "{}: ", self.address.ip())?
        }
        if !self.up {
            return write!(f, "DOWN");
        }
        write!(
            f,
            "{}{:.0} kbit/s",
            if self.standby { "standby, " } else { "" },
            self.sent_kbps.max(self.received_kbps)
        )?;
        self.rtt_ms.iter().try_for_each(|rtt| write!(f, ", round trip {rtt:.0} ms"))
    }
}
