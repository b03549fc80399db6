//! The RTCP that goes with the outgoing tracks.

use super::{OutgoingTracks, Payload, SOUND, VideoOut};
use crate::rtcp::{self, CameraDescription, Description, Message};
use crate::secure::Capabilities;
use crate::transport::congestion::RateControl;
use crate::transport::{MediaKind, Purpose, TrackId};
use crate::units::{Span, Time};

/// The report interval until the receiver has answered one. It can play nothing without the stream
/// description that the reports carry.
const FIRST_INTERVAL: Span = Span::ms(50);
/// Reports take about this share of the rate, within these intervals.
const RATE_SHARE: f64 = 0.02;
const INTERVALS: (Span, Span) = (Span::ms(250), Span::secs(1));
const REPORT_WIRE_BYTES: f64 = 220.0;
/// What each further camera adds to that.
const CAMERA_BYTES: f64 = 40.0;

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
        let bytes = REPORT_WIRE_BYTES + CAMERA_BYTES * self.videos.len().saturating_sub(1) as f64;
        let interval = (self.transport.budget(now).rate * RATE_SHARE).time_for(bytes);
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
        // The cameras' timestamps have one origin, so the first's report serves for all.
        let sound = self.sound.as_ref().and_then(|it| it.report(now));
        let reports =
            Vec::from_iter(self.videos.first().map(|it| it.report(now)).into_iter().chain(sound));
        let mut messages = Vec::from_iter(reports.iter().copied().map(Message::SenderReport));
        if messages.is_empty() {
            messages.push(Message::Reception(Vec::new()));
        }
        let cameras = self.describe_cameras();
        messages.push(self.name(reports.iter().map(|report| report.ssrc).collect()));
        messages.push(Message::Description(self.describe(!cameras.is_empty())));
        let mut packet = rtcp::write(self.numbering.ssrc, &messages);
        for camera in cameras {
            let bytes = rtcp::write(self.numbering.ssrc, &[Message::Camera(camera)]);
            if packet.len() + bytes.len() > self.profile.packet_bytes() {
                self.queue_control(MediaKind::Video, std::mem::take(&mut packet));
            }
            packet.extend(bytes);
        }
        self.queue_control(MediaKind::Video, packet);
    }

    /// There are none where the stream's description says it all.
    fn describe_cameras(&self) -> Vec<CameraDescription> {
        let implied =
            |it: &VideoOut| CameraDescription::only(it.camera.settings.format, it.announced_key);
        let describe = |(track, it): (usize, &VideoOut)| CameraDescription {
            track,
            count: self.videos.len(),
            name: it.camera.name.clone(),
            state: it.state(),
            rank: it.rank,
            ..implied(it)
        };
        let all = Vec::from_iter(self.videos.iter().enumerate().map(describe));
        let is_implied = all.first() == self.videos.first().map(implied).as_ref();
        if is_implied || !self.profile.capabilities.has(Capabilities::CAMERAS) {
            Vec::new()
        } else {
            all
        }
    }

    fn describe(&self, lists_cameras: bool) -> Description {
        let video = self.videos.first();
        let mode = self.transport.rate_control();
        Description {
            video: video.map(|it| it.camera.settings.format),
            audio: self.sound.as_ref().map(|it| it.format.clone()),
            video_ssrc: video.map_or(self.numbering.ssrc, |it| it.stream.ssrc),
            audio_ssrc: self.numbering.ssrc.wrapping_add(1),
            recovery: self.recovery,
            wants_arrivals: self.wants_arrivals(),
            wants_frequent_reports: matches!(mode, RateControl::Sqrt | RateControl::Aimd),
            is_bonded: self.transport.is_bonded() && mode == RateControl::Auto,
            lists_cameras,
            repairs_by_reference: self
                .encoder_settings(0)
                .is_some_and(|it| it.repairs_by_reference),
            key_number: video.and_then(|it| it.announced_key),
            rtt: self.transport.rtt.smoothed.unwrap_or_default(),
            min_rtt: self.transport.rtt.least().unwrap_or_default(),
            capacity: self.transport.capacity(),
        }
    }

    /// Gives each stream a packet of its own, which ends with `last`.
    fn queue_each_report(&mut self, now: Time, last: &[Message]) {
        let taken = self.videos.iter().enumerate().filter(|(_, it)| it.rank.is_some());
        let videos = taken.map(|(track, it)| (MediaKind::Video, track as TrackId, it.report(now)));
        let sound =
            self.sound.as_ref().and_then(|it| Some((MediaKind::Audio, SOUND, it.report(now)?)));
        for (kind, track, report) in Vec::from_iter(videos.chain(sound)) {
            let first = [Message::SenderReport(report), self.name(vec![report.ssrc])];
            let packet = rtcp::write(report.ssrc, &[&first, last].concat());
            self.queue_urgent(Purpose::Control.of(track), Payload::Bytes(kind, packet));
        }
    }

    /// The streams share a name, which tells other players to keep them in step.
    fn name(&self, ssrcs: Vec<u32>) -> Message {
        Message::Name { ssrcs, name: format!("{:08x}", self.numbering.ssrc) }
    }
}
