//! Counts the bytes on the wire over time.

use nowcam_common::units::{Bitrate, Span, Time};

/// The bytes in each tenth of a second.
#[derive(Default)]
pub struct Traffic(Vec<u32>);

impl Traffic {
    pub(super) fn add(&mut self, now: Time, bytes: usize) {
        let tenth = (now.as_secs() * 10.0) as usize;
        self.0.resize(tenth + 1, 0);
        self.0[tenth] += bytes as u32;
    }

    /// The mean rate between two seconds.
    pub fn rate(&self, from: f64, to: f64) -> Bitrate {
        let tenths =
            self.0.iter().take((to * 10.0).round() as usize).skip((from * 10.0).round() as usize);
        Bitrate::of(tenths.map(|bytes| f64::from(*bytes)).sum(), Span::from_secs(to - from))
    }
}
