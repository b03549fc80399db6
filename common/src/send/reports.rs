//! The RTCP that goes with the outgoing tracks.

use super::{OutgoingTracks, VideoOut};
use crate::rtcp::{self, Description, Message, SenderReport};
use crate::transport::MediaKind;
use crate::transport::congestion::RateControl;
use crate::units::{Span, Time};

/// The report interval until the receiver has answered one. It can play nothing without the stream
/// description that the reports carry.
const FIRST_INTERVAL: Span = Span::ms(50);
/// Reports take about this share of the rate, within these intervals.
const RATE_SHARE: f64 = 0.02;
const INTERVALS: (Span, Span) = (Span::ms(250), Span::secs(1));
const REPORT_WIRE_BYTES: f64 = 220.0;

#[derive(Default)]
pub(super) struct Reports {
    /// `None` while there is no track.
    next: Option<Time>,
    /// A report follows each key frame, so the receiver notices at once if it lost the frame.
    pub after_key_frame: bool,
    pub is_answered: bool,
}

impl Reports {
    pub fn send_soon(&mut self) {
        self.next = Some(Time::LONG_AGO);
    }

    pub fn deadline(&self) -> Time {
        self.next.unwrap_or(Time::NEVER)
    }
}

impl OutgoingTracks {
    /// Ends the streams. Our own receiver is told by its tunnel too.
    pub fn say_goodbye(&mut self, now: Time) {
        self.queue_each_report(now, &[Message::Bye]);
    }

    pub(super) fn queue_reports(&mut self, now: Time) {
        let key_frame_has_left = self.reports.after_key_frame && self.transport.queued_bytes() == 0;
        if now < self.reports.deadline() && !key_frame_has_left {
            return;
        }
        let interval = (self.transport.budget(now).rate * RATE_SHARE).time_for(REPORT_WIRE_BYTES);
        let wait = match () {
            () if self.transport.is_stalled(now) => INTERVALS.1,
            () if self.profile.is_native && !self.reports.is_answered => FIRST_INTERVAL,
            () => interval.clamp(INTERVALS.0, INTERVALS.1),
        };
        self.reports.next = Some(now + wait);
        self.reports.after_key_frame &= !key_frame_has_left;
        if !self.profile.is_native {
            return self.queue_each_report(now, &[]);
        }
        let reports = self.sender_reports(now);
        let mut messages: Vec<_> =
            reports.iter().map(|(_, it)| Message::SenderReport(*it)).collect();
        if messages.is_empty() {
            messages.push(Message::Reception(Vec::new()));
        }
        messages.push(self.name(reports.iter().map(|(_, report)| report.ssrc).collect()));
        let described =
            (0..self.videos.len().max(1)).map(|track| self.describe(self.videos.get(track)));
        messages.extend(described.map(Message::Description));
        self.queue_control(MediaKind::Video, rtcp::write(self.numbering.ssrc, &messages));
    }

    fn describe(&self, video: Option<&VideoOut>) -> Description {
        let mode = self.transport.rate_control();
        Description {
            video: video.map(|it| it.settings.format),
            audio: self.sound.as_ref().map(|it| it.format.clone()),
            video_ssrc: video.map_or(self.numbering.ssrc, |it| it.stream.ssrc),
            audio_ssrc: self.numbering.ssrc.wrapping_add(1),
            recovery: self.recovery,
            wants_arrivals: self.wants_arrivals(),
            wants_frequent_reports: matches!(mode, RateControl::Sqrt | RateControl::Aimd),
            is_bonded: self.transport.is_bonded() && mode == RateControl::Auto,
            key_number: video.and_then(|it| it.announced_key),
            rtt: self.transport.rtt.smoothed.unwrap_or_default(),
            min_rtt: self.transport.rtt.least().unwrap_or_default(),
        }
    }

    /// Gives each stream a packet of its own, which ends with `last`.
    fn queue_each_report(&mut self, now: Time, last: &[Message]) {
        for (kind, report) in self.sender_reports(now) {
            let first = [Message::SenderReport(report), self.name(vec![report.ssrc])];
            self.queue_control(kind, rtcp::write(report.ssrc, &[&first, last].concat()));
        }
    }

    fn sender_reports(&self, now: Time) -> Vec<(MediaKind, SenderReport)> {
        let sound = self.sound.as_ref().and_then(|it| Some((MediaKind::Audio, it.report(now)?)));
        self.videos.iter().map(|it| (MediaKind::Video, it.report(now))).chain(sound).collect()
    }

    /// The streams share a name, which tells other players to keep them in step.
    fn name(&self, ssrcs: Vec<u32>) -> Message {
        Message::Name { ssrcs, name: format!("{:08x}", self.numbering.ssrc) }
    }
}
