//! What a peer keeps for each RTP stream that it sends: one for each camera, and one for the sound.

use std::collections::VecDeque;

use nowcam_common::transport::Path;
use nowcam_common::units::{Span, Time};
use nowcam_common::wrap::unwrap16;

use crate::negotiation::Track;

/// How many datagrams of a video are kept, to be sent again.
const RESEND_CACHE_DATAGRAMS: usize = 1024;

pub struct Stream {
    pub track: Track,
    /// A capture time and its RTP timestamp, from the connection's last sender report.
    pub clock: Option<(Time, u32)>,
    /// The rate of the timestamps, in Hz.
    rate: u32,
    highest_sequence: Option<i64>,
    /// The newest datagrams, each with its RTP sequence number.
    resend_cache: VecDeque<(u16, Path, Vec<u8>)>,
}

impl Stream {
    pub fn new(track: Track, rate: u32) -> Self {
        Self { track, clock: None, rate, highest_sequence: None, resend_cache: VecDeque::new() }
    }

    /// The unwrapped sequence number of a new packet, or `None` for one that has been sent before.
    pub fn advance(&mut self, sequence: u16) -> Option<i64> {
        let sequence = self.highest_sequence.map_or(sequence.into(), |it| unwrap16(sequence, it));
        (Some(sequence) > self.highest_sequence).then(|| *self.highest_sequence.insert(sequence))
    }

    pub fn capture_time(&self, now: Time, timestamp: u32) -> Time {
        let captured = self.clock.map(|(at, stamp)| {
            at + Span::from_ticks((timestamp.wrapping_sub(stamp) as i32).into(), self.rate)
        });
        captured.filter(|at| (now - *at).abs() < Span::secs(1)).map_or(now, |at| at.min(now))
    }

    pub fn keep(&mut self, sequence: u16, (path, datagram): (Path, Vec<u8>)) {
        if self.resend_cache.len() == RESEND_CACHE_DATAGRAMS {
            self.resend_cache.pop_front();
        }
        self.resend_cache.push_back((sequence, path, datagram));
    }

    pub fn kept(&self, sequence: u16) -> Option<(Path, Vec<u8>)> {
        let kept = self.resend_cache.iter().rfind(|(kept, ..)| *kept == sequence);
        kept.map(|(_, path, datagram)| (*path, datagram.clone()))
    }
}
