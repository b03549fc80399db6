//! The incoming sound: from packets to frames, each with the delay chosen for it.

use std::collections::VecDeque;

use super::Config;
use super::inbound::Inbound;
use super::timestamps::Timestamps;
use crate::codec::{AudioFormat, SoundFrame};
use crate::payload::audio::{AacFraming, duration, frames};
use crate::playout::Target;
use crate::playout::quality::Impairment;
use crate::rtp::Packet;
use crate::units::{Span, Time};

/// The maximum size of an audio frame in bytes. No codec's frame is larger, and a G.711 packet of
/// this size lasts a second.
const MAX_FRAME: usize = 8192;

/// This many recent packets are remembered, to detect duplicates and redundant copies.
const REMEMBERED_PACKETS: usize = 32;

/// A frame for the player.
#[derive(Clone, Debug)]
pub struct ScheduledSound {
    pub place: Span,
    pub frame: SoundFrame,
    /// The frame is to be played this long after its capture time.
    pub target: Span,
}

pub struct SoundIn {
    pub inbound: Inbound,
    pub target: Target,
    pub format: AudioFormat,
    framing: AacFraming,
    /// Checks a third-party sender's timestamps. `None` for our own sender.
    timestamps: Option<Timestamps>,
    seen: VecDeque<u32>,
    /// The stream position at which the next packet should start. `None` during a pause, when the
    /// sender may leave frames out (discontinuous transmission, DTX).
    expected: Option<Span>,
    pub totals: SoundTotals,
}

/// Total durations of audio since the stream began.
#[derive(Clone, Copy, Debug, Default)]
pub struct SoundTotals {
    pub received: Span,
    /// Audio that never arrived, not even as a redundant copy.
    pub missing: Span,
    /// Audio that arrived too late for the playout delay that had been chosen.
    pub late: Span,
}

impl SoundIn {
    pub fn new(
        ssrc: u32,
        clock: u32,
        format: AudioFormat,
        framing: AacFraming,
        config: &Config,
    ) -> Self {
        Self {
            inbound: Inbound::new(ssrc, clock),
            target: config.target(Impairment::of(format.codec)),
            format,
            framing,
            timestamps: config.sdp.is_some().then(|| Timestamps::new("sound")),
            seen: VecDeque::new(),
            expected: None,
            totals: SoundTotals::default(),
        }
    }

    /// Resets the playout target after the capture times have jumped, which invalidates the
    /// measured transit times.
    pub fn restart_playout(&mut self, config: &Config) {
        self.target = config.target(Impairment::of(self.format.codec));
        self.timestamps.iter_mut().for_each(Timestamps::on_report);
    }

    pub fn on_packet(&mut self, now: Time, packet: &Packet, min_rtt: Span) -> Vec<ScheduledSound> {
        let lead = self.inbound.lead(packet.sequence);
        self.inbound.count(now, packet);
        // Our sender's redundant copies are recognised by their repeated timestamp. A camera's
        // timestamp may just be stuck, so there duplicates are recognised by sequence number.
        let name =
            if self.timestamps.is_some() { packet.sequence.into() } else { packet.timestamp };
        if self.seen.contains(&name) {
            return Vec::new();
        }
        self.seen.truncate(REMEMBERED_PACKETS - 1);
        self.seen.push_front(name);
        let (mut place, mut captured) = self.inbound.clock.read(now, packet.timestamp);
        let mut frames = frames(self.format.codec, self.framing, &packet.payload);
        frames.retain(|data| data.len() <= MAX_FRAME);
        let length = frames.iter().fold(Span::ZERO, |sum, data| sum + duration(&self.format, data));
        if let Some(timestamps) = &mut self.timestamps {
            let correction = timestamps.correct(now, captured, length) - captured;
            (place, captured) = (place + correction, captured + correction);
        }
        let pause = packet.level.is_some_and(|level| !level.voice);
        self.count(place, length, lead, pause);
        if !pause || frames.len() > 1 || self.target.get(now).is_none() {
            self.target.set_packet_time(now, length);
        }
        if !self.target.observe(now, captured, length, min_rtt) {
            self.totals.late += length;
        }
        let target = self.target.get(now).unwrap_or(now - captured);
        let timed = frames.into_iter().map(|data| {
            let duration = duration(&self.format, data);
            let timed = ScheduledSound {
                place,
                frame: SoundFrame { captured, duration, level: packet.level, data: data.into() },
                target,
            };
            place += duration;
            captured += duration;
            timed
        });
        timed.collect()
    }

    /// `lead` is how far the packet's sequence number was ahead of the highest before it.
    fn count(&mut self, place: Span, length: Span, lead: i64, pause: bool) {
        self.totals.received += length;
        if lead < 0 {
            // The packet was reordered, and its audio has already been counted as missing.
            self.totals.missing = (self.totals.missing - length).max(Span::ZERO);
            return;
        }
        let gap = self.expected.map_or(Span::ZERO, |expected| place - expected);
        self.totals.missing += gap.clamp(Span::ZERO, length * (lead - 1).max(0) as f64);
        self.expected = (!pause).then_some(place + length);
    }
}
