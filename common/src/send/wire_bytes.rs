//! Accounts for every byte that a connection's tracks put on the wire.

use std::collections::BTreeMap;

use crate::units::{Bitrate, Span, rounded};

/// What a byte is for. The first nine are payload.
#[derive(Clone, Copy, Debug)]
pub(super) enum Part {
    Picture,
    KeyFrames,
    Parity,
    Resends,
    /// Packets sent twice before they are known to be lost, on another path or to a browser.
    Copies,
    Sound,
    Messages,
    /// RTCP and acknowledgements.
    Reports,
    /// With their headers and seal, since they hold nothing else.
    Probes,
    /// IP, UDP and RTP.
    Headers,
    /// What encryption and authentication add.
    Seal,
}

/// In the order of [`Part`].
const NAMES: [&str; 11] = [
    "picture",
    "key_frames",
    "parity",
    "resends",
    "copies",
    "sound",
    "messages",
    "reports",
    "probes",
    "headers",
    "seal",
];

#[derive(Clone, Copy, Debug, Default)]
pub struct WireBytes([u64; NAMES.len()]);

impl WireBytes {
    pub(super) fn add(&mut self, part: Part, bytes: usize) {
        self.0[part as usize] += bytes as u64;
    }

    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    /// Each part's kbit/s since an earlier reading, by its name.
    pub fn kbps_since(&self, earlier: &Self, elapsed: Span) -> BTreeMap<&'static str, f64> {
        let kbps = |(after, before): (&u64, u64)| {
            rounded(Bitrate::of((after - before) as f64, elapsed).as_kbps(), 1)
        };
        NAMES.into_iter().zip(self.0.iter().zip(earlier.0).map(kbps)).collect()
    }
}
