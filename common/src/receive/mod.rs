//! A connection's incoming video and sound tracks. The caller owns the sockets, clock, threads and codecs.
//!
//! "Parity" is forward error correction (FEC), and the playout buffer is the jitter buffer.
//! "Sealed" packets are the encrypted ones of our own sender. "Plain" RTP is unencrypted and
//! described by an SDP file.

mod arrival_log;
mod boundaries;
mod cameras;
mod clock;
mod inbound;
mod key_watch;
mod plain;
mod reassembly;
mod sealed;
mod sound;
mod timestamps;
mod video;

use std::collections::VecDeque;

pub use sound::{ScheduledSound, SoundTotals};

use crate::cameras::CameraName;
use crate::codec::{AudioFormat, Streams};
use crate::playout::quality::Impairment;
use crate::playout::schedule::Frame;
use crate::playout::{Mode, Target, Tuning};
use crate::rtcp::{self, Description, Message, Ntp, SenderReport};
use crate::rtp::Packet;
use crate::sdp;
use crate::stages::Stage;
use crate::transport::MediaKind;
use crate::units::{Bitrate, Span, Time};
use arrival_log::ArrivalLog;
use cameras::Cameras;
use clock::SenderClock;
use sound::SoundIn;
use timestamps::Timestamps;
use video::VideoIn;

/// Frequent receiver reports are sent once per RTT, within these minimum and maximum intervals. The
/// thesis's appendix C shows that SQRT rate control oscillates when they are much rarer.
const REPORT_INTERVALS: (Span, Span) = (Span::ms(20), Span::ms(200));
/// The RTT that is assumed until the sender tells us its measurement. A third-party sender never
/// does.
const ASSUMED_RTT: Span = Span::ms(300);

#[derive(Clone, Debug)]
pub struct Config {
    pub ssrc: u32,
    pub playout: Mode,
    pub mtu: usize,
    /// The description of plain RTP streams. `None` for our own sender, which describes its streams
    /// in RTCP.
    pub sdp: Option<sdp::SessionDescription>,
    /// Overrides the interval between receiver reports, for experiments.
    pub report_interval: Option<Span>,
    pub tuning: Tuning,
}

impl Config {
    pub fn new(ssrc: u32, playout: Mode, mtu: usize, sdp: Option<sdp::SessionDescription>) -> Self {
        let (report_interval, tuning) = Default::default();
        Self { ssrc, playout, mtu, sdp, report_interval, tuning }
    }

    fn target(&self, codec: Impairment) -> Target {
        Target::new(self.playout, codec, self.tuning)
    }
}

#[derive(Clone, Debug)]
pub enum Event {
    /// Announces the sound's format and the cameras, by track. Capture times from before this event are no
    /// longer valid.
    Begin(Option<AudioFormat>, Vec<CameraName>),
    /// Announces a track's format and frame rate, before its first frame.
    Video(usize, Streams, Option<f64>),
    Frame(Frame),
    Sound(ScheduledSound),
    /// The audio's stream positions or capture times have jumped.
    SoundRestarted,
}

/// Counts since the streams began. Those of repair are one camera's, and the others cover all streams.
#[derive(Clone, Copy, Debug, Default)]
pub struct Status {
    pub bytes: u64,
    pub packets: i64,
    pub lost: i64,
    pub sound: SoundTotals,
    /// The encoded video.
    pub video_bytes: u64,
    pub recovered: u64,
    pub resent: u64,
    pub damaged_frames: u64,
    pub key_frame_requests: u64,
    pub waiting_packets: usize,
    pub rtt: Option<Span>,
}

pub struct IncomingTracks {
    config: Config,
    description: Option<Description>,
    /// Packets that came before the description.
    early: Vec<(Time, Vec<u8>)>,
    /// For each `MediaKind`, the last sender report from an SSRC that is not being played, and its
    /// arrival time.
    early_reports: [Option<(Time, SenderReport)>; 2],
    clock: SenderClock,
    videos: Vec<VideoIn>,
    cameras: Cameras,
    sound: Option<SoundIn>,
    /// The playout target for video when there is no audio to synchronise with.
    picture_target: Target,
    arrivals: ArrivalLog,
    events: VecDeque<Event>,
    rtcp: VecDeque<(MediaKind, Vec<u8>)>,
    next_report: Time,
    last_heard: Time,
    /// The first picture's capture time, and when the last was put together.
    first_picture: Option<Time>,
    last_picture: Option<Time>,
    bytes: u64,
}

impl IncomingTracks {
    pub fn new(config: Config) -> Self {
        let mut tracks = Self {
            description: None,
            early: Vec::new(),
            early_reports: [None; 2],
            clock: SenderClock::new(),
            videos: Vec::new(),
            cameras: Cameras::new(),
            sound: None,
            picture_target: config.target(Impairment::HUANG),
            arrivals: ArrivalLog::new(config.mtu, 1),
            events: VecDeque::new(),
            rtcp: VecDeque::new(),
            next_report: Time::LONG_AGO,
            last_heard: Time::LONG_AGO,
            first_picture: None,
            last_picture: None,
            bytes: 0,
            config,
        };
        tracks.announce_plain();
        tracks
    }

    /// Handles a received packet. For plain RTP, `kind` is given by the port that it arrived on. It
    /// is `None` on a sealed connection.
    pub fn receive(&mut self, now: Time, kind: Option<MediaKind>, packet: &[u8]) {
        (self.last_heard, self.bytes) = (now, self.bytes + packet.len() as u64);
        match kind {
            Some(kind) => self.receive_plain(now, kind, packet),
            None => self.receive_sealed(now, packet),
        }
    }

    pub fn poll_event(&mut self, now: Time) -> Option<Event> {
        // The caller chooses its cameras on `Event::Begin`, so they are announced only after that.
        if let Some(codec) =
            self.videos.first().map(VideoIn::codec).filter(|_| self.events.is_empty())
        {
            self.events.extend(self.cameras.announce(codec));
        }
        self.release_frames(now);
        self.events.pop_front()
    }

    /// The next packet of feedback to send, or our choice of cameras.
    pub fn poll_rtcp(&mut self, now: Time) -> Option<(MediaKind, Vec<u8>)> {
        let rtt = self.rtt();
        if let Some(choice) = self.cameras.poll(now) {
            return Some((MediaKind::Video, choice));
        }
        if let Some(arrivals) = self.arrivals.poll(now, self.frame_waits()) {
            let report = rtcp::write(self.config.ssrc, &[Message::Arrivals(arrivals)]);
            return Some((MediaKind::Video, report));
        }
        let mut sent = self.videos.iter_mut().filter(|it| self.cameras.is_sent(it.track));
        let request = sent.find_map(|video| {
            let (number, media) = (video.keys.poll(now, rtt)?, video.inbound.ssrc);
            Some(if self.config.sdp.is_some() {
                Message::PictureLoss { media }
            } else {
                Message::KeyFrameRequest { media, number }
            })
        });
        if request.is_some() || now >= self.report_deadline() {
            self.queue_reports(now, request);
        }
        self.rtcp.pop_front()
    }

    pub fn deadline(&self) -> Time {
        let (videos, cameras) = (self.videos.iter(), &self.cameras);
        let frames = videos.clone().filter(|it| cameras.is_announced(it.track));
        let keys = videos.filter(|it| cameras.is_sent(it.track)).map(|it| it.keys.deadline());
        let own = [self.arrivals.deadline(), self.report_deadline(), cameras.deadline()];
        frames.map(|it| it.deadline(self.rtt())).chain(keys).chain(own).fold(Time::NEVER, Time::min)
    }

    pub fn want_key_frame(&mut self, now: Time, track: usize) {
        self.videos.get_mut(track).into_iter().for_each(|video| video.want_key_frame(now));
    }

    /// Whether pictures are to be shown in step with the sound, while there is any.
    pub fn pictures_follow_sound(&self) -> bool {
        self.config.playout.holds_pictures()
    }

    /// How long after capture to show pictures when there is no sound. `None` is at once.
    pub fn picture_offset(&self, now: Time) -> Option<Span> {
        self.picture_target.get(now)
    }

    /// The offset to add to a sender's capture time to get our own clock's time.
    pub fn skew(&self) -> Option<Span> {
        self.clock.skew()
    }

    /// The last sender report's NTP time, and the same instant as a capture time.
    pub fn reported(&self) -> Option<(Ntp, Time)> {
        self.clock.reported()
    }

    /// The RTP timestamp of the picture with this capture time, if it is of this connection.
    pub fn timestamp_of(&self, captured: Time) -> Option<u32> {
        self.first_picture.filter(|first| captured >= *first)?;
        self.videos.first()?.inbound.clock.timestamp_of(captured)
    }

    /// When the newest thing to steer by came: a picture, or anything if the sender has no camera.
    pub fn last_news(&self) -> Option<Time> {
        let is_blind = self.description.is_some() && self.videos.is_empty();
        if is_blind { Some(self.last_heard) } else { self.last_picture }
    }

    /// The inputs of the quality models: the one-way delay of audio that is played `offset` after
    /// capture, and the codec's impairment.
    pub fn playout_delay(&self, offset: Span) -> Option<(Span, Impairment)> {
        let sound = self.sound.as_ref()?;
        Some((sound.target.one_way(offset)?, Impairment::of(sound.format.codec)))
    }

    /// The sender's bandwidth estimate.
    pub fn capacity(&self) -> Option<Bitrate> {
        self.description.as_ref()?.capacity
    }

    /// With the counts of the camera that this end steers by.
    pub fn status(&self) -> Status {
        self.status_of(self.cameras.first())
    }

    pub fn status_of(&self, track: usize) -> Status {
        let (video, sound) = (self.videos.get(track), self.sound.as_ref());
        let streams = self.videos.iter().map(|it| &it.inbound).chain(sound.map(|it| &it.inbound));
        let counts = streams.map(|it| it.counts());
        let (packets, lost) = counts.fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        Status {
            bytes: self.bytes,
            packets,
            lost,
            video_bytes: video.map_or(0, |video| video.bytes),
            sound: sound.map(|sound| sound.totals).unwrap_or_default(),
            recovered: video.map_or(0, |video| video.reassembly.recovered),
            resent: video.map_or(0, |video| video.resent),
            damaged_frames: video.map_or(0, |video| video.damaged),
            key_frame_requests: video.map_or(0, |video| video.keys.requests),
            waiting_packets: video.map_or(0, |video| video.reassembly.waiting_packets()),
            rtt: self.told_rtt(),
        }
    }

    fn release_frames(&mut self, now: Time) {
        let (rtt, min_rtt, follows) = (self.rtt(), self.min_rtt(), self.pictures_follow_sound());
        let mut poll =
            |it: &mut VideoIn| self.cameras.is_announced(it.track).then(|| it.poll(now, rtt))?;
        while let Some(mut frame) = self.videos.iter_mut().find_map(&mut poll) {
            let (captured, is_first) = (frame.frame.captured, frame.track == self.cameras.first());
            self.first_picture = Some(self.first_picture.map_or(captured, |it| it.min(captured)));
            let note = &mut frame.frame.note;
            let rest = if note.robot_time.is_some() { Stage::Queue } else { Stage::Unsplit };
            note.stages[Stage::Route] = min_rtt * 0.5;
            self.clock
                .skew()
                .into_iter()
                .for_each(|it| note.stages.fill(rest, now - captured - it));
            if is_first {
                self.last_picture = Some(now);
            }
            if follows && is_first {
                self.sound.iter_mut().for_each(|it| it.target.observe_picture(now, now - captured));
                self.picture_target.observe(now, captured, Span::ZERO, min_rtt);
            }
            self.events.push_back(Event::Frame(frame));
        }
    }

    fn on_sound_packet(&mut self, now: Time, packet: &Packet) {
        let min_rtt = self.min_rtt();
        if let Some(sound) = &mut self.sound {
            self.events.extend(sound.on_packet(now, packet, min_rtt).into_iter().map(Event::Sound));
        }
    }

    fn on_sender_report(&mut self, now: Time, kind: Option<MediaKind>, report: &SenderReport) {
        let ours = |ssrc, own_kind| ssrc == report.ssrc && kind.is_none_or(|kind| kind == own_kind);
        // The cameras' timestamps have one origin, so the first's report serves for all.
        let is_of_video =
            self.videos.first().is_some_and(|it| ours(it.inbound.ssrc, MediaKind::Video));
        for video in self.videos.iter_mut().filter(|_| is_of_video) {
            if video.inbound.on_report(now, report, &mut self.clock) {
                video.timestamps.iter_mut().for_each(Timestamps::on_report);
                self.picture_target = self.config.target(Impairment::HUANG);
            }
        }
        if let Some(sound) =
            self.sound.as_mut().filter(|sound| ours(sound.inbound.ssrc, MediaKind::Audio))
            && sound.inbound.on_report(now, report, &mut self.clock)
        {
            sound.restart_playout(&self.config);
            self.events.push_back(Event::SoundRestarted);
        }
    }

    /// When the next receiver report is due. Reports stop once nothing has arrived for a second.
    fn report_deadline(&self) -> Time {
        let active = (!self.videos.is_empty() || self.sound.is_some())
            && self.next_report - self.last_heard < Span::secs(1);
        if active { self.next_report } else { Time::NEVER }
    }

    /// Queues receiver reports. Our own sender gets one report for both streams, and a plain RTP
    /// sender gets one on each stream's port.
    fn queue_reports(&mut self, now: Time, mut request: Option<Message>) {
        let frequent =
            self.description.as_ref().is_some_and(|description| description.wants_frequent_reports);
        let interval = if frequent {
            self.rtt().clamp(REPORT_INTERVALS.0, REPORT_INTERVALS.1)
        } else {
            REPORT_INTERVALS.1
        };
        self.next_report = now + self.config.report_interval.unwrap_or(interval);
        let first = self.videos.get_mut(self.cameras.first());
        let video = Vec::from_iter(first.and_then(|it| it.inbound.report(now)));
        let sound = self.sound.as_mut().and_then(|sound| sound.inbound.report(now));
        let kinds = match self.config.sdp {
            Some(_) => {
                vec![(MediaKind::Video, video), (MediaKind::Audio, Vec::from_iter(sound))]
            }
            None => vec![(MediaKind::Video, video.into_iter().chain(sound).collect())],
        };
        for (kind, blocks) in kinds {
            if !blocks.is_empty() || request.is_some() {
                let ssrc = self.config.ssrc;
                let mut messages = vec![
                    Message::Reception(blocks),
                    Message::Name { ssrcs: vec![ssrc], name: format!("{ssrc:08x}") },
                ];
                messages.extend(request.take());
                self.rtcp.push_back((kind, rtcp::write(ssrc, &messages)));
            }
        }
    }

    fn frame_waits(&self) -> bool {
        // A lesser camera's repair is not worth more reports.
        self.videos.get(self.cameras.first()).is_some_and(|video| video.reassembly.has_gap())
    }

    fn told_rtt(&self) -> Option<Span> {
        Some(self.description.as_ref()?.rtt).filter(|rtt| *rtt > Span::ZERO)
    }

    fn rtt(&self) -> Span {
        self.told_rtt().unwrap_or(ASSUMED_RTT)
    }

    fn min_rtt(&self) -> Span {
        self.description.as_ref().map_or(Span::ZERO, |description| description.min_rtt)
    }
}
