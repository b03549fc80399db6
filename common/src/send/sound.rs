//! An outgoing sound track.

use super::sound_packer::SoundPacker;
use super::sound_rate::{SoundAllowance, SoundPlan, SoundRate};
use super::streams::{Numbering, Stream};
use crate::codec::{AudioFormat, SoundFrame};
use crate::profile::Profile;
use crate::rtcp::SenderReport;
use crate::rtp;
use crate::units::{Bitrate, Span, Time};

/// If a frame was captured more than this after the end of the previous one, there was a gap, and the RTP
/// timestamp jumps over it.
const SOUND_BREAK: Span = Span::ms(15);

/// One frame of sound, encoded at each of a few bitrates, the highest first. Every peer gets the version
/// that its link has room for.
pub type SoundVersions = Vec<(Bitrate, SoundFrame)>;

pub struct SoundOut {
    pub format: AudioFormat,
    pub stream: Stream,
    pub packer: SoundPacker,
    /// Its frames have crossed a network, so some may be missing or out of order. Their capture times are exact.
    pub(super) is_forwarded: bool,
    /// `None` for a peer that may never answer. It gets the plainest stream: one frame in each packet, at
    /// one bitrate.
    rate: Option<SoundRate>,
    numbering: Numbering,
    /// The timestamp of the next sample, and when it is captured.
    next_sample: Option<(u32, Time)>,
}

impl SoundOut {
    /// With `sends_silence`, pauses are sent whole, and not cut down to five frames a second.
    pub fn new(
        format: AudioFormat,
        sends_silence: bool,
        profile: &Profile,
        numbering: Numbering,
    ) -> Self {
        let sends_pauses = sends_silence || !profile.is_native;
        Self {
            stream: Stream::new(numbering, 1),
            packer: SoundPacker::new(format.clone(), profile.payload_bytes(), sends_pauses),
            rate: (!profile.may_be_silent)
                .then(|| SoundRate::new(profile.wire_bytes(rtp::VIDEO_HEADER_BYTES))),
            is_forwarded: false,
            format,
            numbering,
            next_sample: None,
        }
    }

    /// On a link that is `stalled` the frame is only counted, since it would pile up in the link's queue.
    pub fn push(
        &mut self,
        now: Time,
        versions: &SoundVersions,
        allowance: SoundAllowance,
        stalled: bool,
    ) {
        let Some((_, best)) = versions.first() else { return };
        let bitrates: Vec<_> = versions.iter().map(|(bitrate, _)| *bitrate).collect();
        let plan = self
            .rate
            .as_mut()
            .map_or_else(SoundPlan::default, |it| it.plan(&bitrates, best.duration, allowance));
        let (mut timestamp, expected) =
            self.next_sample.unwrap_or((self.numbering.timestamp, best.captured));
        if self.is_forwarded || best.captured - expected > SOUND_BREAK {
            timestamp = self.later(timestamp, best.captured - expected);
        }
        self.next_sample =
            Some((self.later(timestamp, best.duration), best.captured + best.duration));
        if !stalled {
            self.packer.push(now, timestamp, &versions[plan.version].1, plan);
        }
    }

    /// It ties the sound card's sample count to our clock, which the receiver needs for lip sync.
    pub fn report(&self, now: Time) -> Option<SenderReport> {
        let (timestamp, captured) = self.next_sample?;
        Some(self.stream.report(self.numbering.ntp.at(now), self.later(timestamp, now - captured)))
    }

    fn later(&self, timestamp: u32, by: Span) -> u32 {
        timestamp.wrapping_add(by.ticks(self.format.rate) as u32)
    }
}
