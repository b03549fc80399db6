//! A connection's outgoing video and sound: any number of video tracks, a sound track, and the allocator
//! that shares the transport's budget among them and the data channels.

mod allocator;
mod bulk;
mod cameras;
mod constraints;
mod departure;
mod forward;
pub mod planner;
mod reception;
mod repair;
mod reporters;
mod reports;
mod sent_frames;
mod sound;
mod sound_packer;
mod sound_rate;
mod streams;
mod video;
mod video_settings;
mod wire_bytes;

pub use constraints::{Constraints, PictureLimit};
pub use sound::{SoundOut, SoundVersions};
pub use streams::{Numbering, Payload};
pub use video::{Encoded, Slice, Totals, VideoOut};
pub use video_settings::{Camera, VideoSettings};
pub use wire_bytes::WireBytes;

use crate::codec::{AudioFormat, EncoderSettings, Recovery};
use crate::profile::Profile;
use crate::robot_clock::ClockReport;
use crate::rtcp::{Arrivals, Message, SHORT_NTP_CLOCK};
use crate::secure::Capabilities;
use crate::transport::congestion::{self, RateControl, START, UNLIMITED};
use crate::transport::{
    Budget, Feedback, Label, MediaKind, Priority, Purpose, Report, TrackId, Transport, Tuning,
};
use crate::units::{Bitrate, Span, Time};
use crate::window::RateMeter;
use crate::wrap::Counter32;
use allocator::Claim;
use planner::Plan;
use reception::ReceptionLog;
use repair::LossModel;
use reports::Reports;
use sound_rate::SoundAllowance;
use streams::Stream;

/// The video tracks are numbered from 0, and these come after them.
const SOUND: TrackId = TrackId::MAX - 2;
/// What the reliable channels send beyond a trickle.
pub const BULK: TrackId = TrackId::MAX - 3;
pub const DATA: TrackId = TrackId::MAX - 1;
const CONTROL: TrackId = TrackId::MAX;
/// With no video, sound may take this share of the link.
const SOUND_ONLY_SHARE: f64 = 0.3;
/// However slow the link seems, it is allowed some small messages, and the rate falls no lower.
const MIN_DATA_RATE: Bitrate = Bitrate::kbps(32.0);
/// What 50 commands a second take, with their repeats. With no video to protect, only the congestion window
/// holds messages below this.
const STEERING_RATE: Bitrate = Bitrate::kbps(128.0);
/// Messages may be in flight for the least round trip and this long, for which an acknowledgement may wait.
const DATA_WINDOW_ALLOWANCE: Span = Span::ms(40);
const MIN_RATE: Bitrate = Bitrate::kbps(16.0);
/// Congestion control may give this multiple of what the tracks want. The margin keeps video at its
/// maximum rate while the overhead varies.
const MARGIN: f64 = 1.1;
/// Loss at a queueing delay above this counts as queue overflow, which FEC would only make worse.
const OVERFLOW_QUEUE: Span = Span::ms(80);
/// Browsers report at least this often. A longer wait is a stall of the link.
const MAX_FEEDBACK_WAIT: Span = Span::ms(250);

pub struct OutgoingTracks {
    pub videos: Vec<VideoOut>,
    pub sound: Option<SoundOut>,
    pub transport: Transport<Payload>,
    pub profile: Profile,
    pub reception: ReceptionLog,
    /// All that has been sent.
    pub wire: WireBytes,
    /// A reliable channel has more to send than a trickle.
    pub has_bulk: bool,
    /// The most encoded video of all cameras together.
    pub max_bitrate: Option<Bitrate>,
    /// `None` unless the peer is a hub.
    pub constraints: Option<Constraints>,
    /// The tracks that are added get their frames from another host's encoders, as a hub's do.
    pub forwards: bool,
    /// The number of the peer's newest choice of cameras.
    choices: u32,
    recovery: Recovery,
    tuning: Tuning,
    numbering: Numbering,
    /// Carries the probes while there is no video, whose repair stream otherwise does.
    probes: Stream,
    loss: LossModel,
    reports: Reports,
    /// What the data channels send, and what sound, RTCP and probes do.
    data_rate: RateMeter,
    fixed_rate: RateMeter,
    rate_without_bulk: RateMeter,
    arrivals_clock: Counter32,
    last_arrivals: Time,
    /// The mean time between the reports of a peer that holds them back, as browsers do.
    feedback_wait: Span,
}

impl OutgoingTracks {
    pub fn new(
        now: Time,
        profile: Profile,
        (rate_control, recovery, tuning): (RateControl, Recovery, Tuning),
        numbering: Numbering,
    ) -> Self {
        let (mode, starts_at_maximum) = (profile.rate_control(rate_control), profile.may_be_silent);
        let control = congestion::Settings { mode, starts_at_maximum, mtu: profile.mtu, tuning };
        Self {
            videos: Vec::new(),
            sound: None,
            transport: Transport::new(now, control),
            constraints: profile.capabilities.has(Capabilities::HUB).then_some(Constraints::FIRST),
            forwards: false,
            profile,
            reception: ReceptionLog::default(),
            wire: WireBytes::default(),
            has_bulk: false,
            max_bitrate: None,
            choices: 0,
            recovery,
            tuning,
            numbering,
            probes: Stream::new(numbering, 2),
            loss: LossModel::new(),
            reports: Reports::default(),
            data_rate: RateMeter::new(Span::secs(1)),
            fixed_rate: RateMeter::new(Span::secs(1)),
            rate_without_bulk: RateMeter::new(Span::ms(500)),
            arrivals_clock: Counter32::default(),
            last_arrivals: now,
            feedback_wait: Span::ZERO,
        }
    }

    pub fn add_sound(&mut self, format: AudioFormat, sends_silence: bool) {
        let format = self.profile.audio_format.clone().unwrap_or(format);
        let sound = SoundOut::new(format, sends_silence, &self.profile, self.numbering);
        self.sound.insert(sound).is_forwarded = self.forwards;
        self.reports.send_soon();
    }

    pub fn encoder_settings(&self, track: usize) -> Option<EncoderSettings> {
        let format = self.videos.get(track)?.camera.settings.format;
        let mut settings = self.profile.encoder_settings(format, self.transport.rate_control());
        settings.profile = self.constraints.map_or(settings.profile, |it| it.profile);
        let by_reference = self.recovery == Recovery::Auto
            && self.profile.capabilities.has(Capabilities::REFERENCES)
            && settings.format.codec.properties().keeps_frames;
        // The peer then decodes no frame of which a part is missing, so short slices would only cost bytes.
        let whole = EncoderSettings { slice_bytes: None, repairs_by_reference: true, ..settings };
        Some(if by_reference { whole } else { settings })
    }

    /// The peer's path has another MTU. If that is smaller, the loss so far came from our packets' size.
    pub fn set_profile(&mut self, profile: Profile) {
        if profile.mtu < self.profile.mtu {
            self.loss = LossModel::new();
            self.transport.restart_rate_control();
        }
        self.sound.iter_mut().for_each(|it| it.packer.max_payload = profile.payload_bytes());
        self.profile = profile;
    }

    /// What the encoder of a video track may use.
    pub fn video_rate(&mut self, now: Time, track: usize) -> Bitrate {
        let rate = self.transport.budget(now).rate;
        let share = self.share_of(now, track, rate, |own| own);
        self.videos[track].rate_within(share)
    }

    /// How to encode a track's newest picture, or `None` if the link has no room for it yet. A plan is to be
    /// followed by [`Self::send_frame`] before the next.
    pub fn plan(&mut self, now: Time, track: usize, captured: Time) -> Option<Plan> {
        let (rate, link) = (self.video_rate(now, track), self.transport.budget(now));
        let peer = (&self.profile, self.feedback_wait);
        self.videos[track].plan((now, captured), link, rate, peer, &self.transport)
    }

    pub fn send_slice(&mut self, now: Time, track: usize, slice: &Slice) {
        self.videos[track].send_slice(now, slice, (&self.profile, &self.loss), &mut self.transport);
    }

    pub fn send_frame(&mut self, now: Time, track: usize, encoded: &Encoded) {
        // There are no copies unless the link has room to spare.
        let (rate, capacity) = (self.video_rate(now, track), self.transport.budget(now).capacity);
        let capacity = capacity.filter(|_| !self.videos[track].is_scarce(rate)).unwrap_or_default();
        let steady = capacity * self.tuning.steady_share;
        let spare = self.share_of(now, track, steady, |own| Claim { demand: UNLIMITED, ..own });
        self.reports.after_key_frame |= encoded.frame.key && self.profile.is_native;
        let (video, peer) = (&mut self.videos[track], (&self.profile, &self.loss));
        video.send(now, encoded, peer, spare, &mut self.transport);
    }

    pub fn send_sound(&mut self, now: Time, versions: &SoundVersions) {
        if self.constraints.is_some_and(|it| !it.takes_sound) {
            return;
        }
        let share = if self.first().is_none() { SOUND_ONLY_SHARE } else { self.tuning.sound_share };
        let Budget { available, burstiness, .. } = self.transport.budget(now);
        let (rate, stalls) = (available.unwrap_or(UNLIMITED) * share, burstiness > 0.0);
        // A second path already carries one copy.
        let copies =
            self.loss.sound_copies(now).saturating_sub(self.transport.has_two_paths(now).into());
        let Some(sound) = &mut self.sound else { return };
        if sound.report(now).is_none() {
            self.reports.send_soon();
        }
        sound.push(
            now,
            versions,
            SoundAllowance { rate, copies, stalls },
            self.transport.is_stalled(now),
        );
    }

    /// The rate that the data channels may have, and the bytes that still fit their congestion window. A
    /// burst may fill the link. Video's packets do not count, so that a stalled picture holds up no command.
    pub fn data_budget(&mut self, now: Time, most: Bitrate) -> (Bitrate, f64) {
        let Budget { burst, min_rtt, .. } = self.transport.budget(now);
        let spare = (burst - self.fixed_rate.rate(now)).max(MIN_DATA_RATE);
        let window = spare.bytes_in(min_rtt.unwrap_or_default() + DATA_WINDOW_ALLOWANCE);
        let floor = if self.first().is_none() { STEERING_RATE } else { MIN_DATA_RATE };
        let own = Claim { weight: VideoSettings::FIRST_WEIGHT, floor, demand: most };
        let mut others = self.claims(now);
        others.pop();
        let room = window - self.transport.unacknowledged_bytes() as f64;
        (allocator::share(burst, own, &others), room)
    }

    /// Takes feedback or a request from the receiver with SSRC `from`.
    pub fn on_feedback(&mut self, now: Time, from: u32, message: &Message) {
        self.tell_wants(now);
        match message {
            Message::Reception(blocks) => {
                let video = self.first_video().map(|it| it.stream.ssrc);
                let ours = video.or(self.sound.as_ref().map(|it| it.stream.ssrc));
                let Some(block) = blocks.iter().find(|block| Some(block.ssrc) == ours) else {
                    return;
                };
                let (rtt, lost) = self.reception.read(self.numbering.ntp.at(now), from, block);
                rtt.into_iter().for_each(|rtt| self.transport.rtt.add(now, rtt));
                self.reports.is_answered |= rtt.is_some();
                lost.into_iter().for_each(|lost| self.transport.on_loss_report(now, lost));
            }
            Message::Arrivals(arrivals) => self.on_arrivals(now, arrivals),
            Message::Estimate(rate) => self.transport.on_estimate(now, *rate),
            request => {
                for video in &mut self.videos {
                    let resent =
                        video.on_request(now, from, request, &self.profile, &mut self.transport);
                    self.reception.resent = self.reception.resent.saturating_add(resent);
                }
            }
        }
    }

    /// Hands the transport the reports and the sound that are due.
    pub fn queue_due(&mut self, now: Time) {
        self.queue_reports(now);
        while let Some(packet) = self.sound.as_mut().and_then(|it| it.packer.pop(now)) {
            self.queue_urgent(Purpose::Urgent.of(SOUND), Payload::Rtp(packet));
        }
    }

    /// `to_wall` leads from this host's clock to its wall clock.
    pub fn report_clock(&mut self, now: Time, to_wall: Span) {
        let report = ClockReport { sent: now, to_wall, origin: self.numbering.ntp };
        self.queue_control(MediaKind::Video, report.to_bytes());
    }

    pub fn queue_control(&mut self, kind: MediaKind, packet: Vec<u8>) {
        self.queue_urgent(Purpose::Control.of(CONTROL), Payload::Bytes(kind, packet));
    }

    pub fn queue_urgent(&mut self, label: Label, payload: Payload) {
        self.transport.push(payload.parcel(label, Priority::Urgent));
    }

    /// Tells congestion control the least and the most that the tracks can use.
    pub fn tell_wants(&mut self, now: Time) {
        let add = |(floor, demand), it: &Claim| (floor + it.floor, demand + it.demand);
        let (floor, demand) = self.claims(now).iter().fold((Bitrate::ZERO, Bitrate::ZERO), add);
        self.transport.wanted = match self.first().is_none() {
            true => (floor + MIN_RATE, (demand * MARGIN).max(START)),
            false => (floor, demand * MARGIN),
        };
    }

    pub fn deadline(&self) -> Time {
        let sound = self.sound.as_ref().map_or(Time::NEVER, |it| it.packer.deadline());
        self.reports.deadline().min(sound).min(self.transport.deadline())
    }

    /// Packets held in memory, for any reason.
    pub fn held_packets(&self) -> usize {
        self.transport.held_packets()
            + self.videos.iter().map(|it| it.repair.kept_packets()).sum::<usize>()
    }

    fn on_arrivals(&mut self, now: Time, Arrivals { timestamp, streams }: &Arrivals) {
        let wait = now - std::mem::replace(&mut self.last_arrivals, now);
        if !self.profile.is_native {
            self.feedback_wait += (wait.min(MAX_FEEDBACK_WAIT) - self.feedback_wait) * 0.1;
        }
        let written =
            Time::ZERO + Span::from_ticks(self.arrivals_clock.unwrap(*timestamp), SHORT_NTP_CLOCK);
        let report = Report { feedback: Feedback::Arrivals, written, streams: streams.clone() };
        let outcomes = self.transport.on_report(now, report);
        self.reports.is_answered |= !outcomes.is_empty();
        if self.recovery == Recovery::Auto {
            let queue = self.transport.budget(now).queue;
            self.loss.learn(&outcomes, queue.is_some_and(|queue| queue > OVERFLOW_QUEUE));
        }
        // Other peers ask for what they lack.
        for video in self.videos.iter_mut().filter(|_| self.profile.is_native) {
            video.on_outcomes(now, &outcomes, &mut self.transport);
        }
    }

    fn wants_arrivals(&self) -> bool {
        let repairs = self.profile.is_native && self.recovery == Recovery::Auto;
        self.profile.reports_arrivals
            && (self.transport.rate_control() == RateControl::Auto || repairs)
    }

    /// Each video track's, then that of sound and RTCP, that of bulk data, and last the data channels'.
    fn claims(&mut self, now: Time) -> Vec<Claim> {
        let (demand, weight) = (self.data_rate.rate(now), VideoSettings::FIRST_WEIGHT);
        let data = Claim { weight, floor: demand.min(MIN_DATA_RATE), demand };
        let fixed = Claim::fixed(self.fixed_rate.rate(now));
        self.videos.iter().map(VideoOut::claim).chain([fixed, self.bulk_claim(), data]).collect()
    }

    /// A video track's share of `total`, with its claim as `adjust` leaves it. The other cameras claim only what
    /// they are using, so one that needs less than its share leaves the rest to this one.
    fn share_of(
        &mut self,
        now: Time,
        track: usize,
        total: Bitrate,
        adjust: impl FnOnce(Claim) -> Claim,
    ) -> Bitrate {
        let mut others = self.claims(now);
        let own = adjust(others[track]);
        others.iter_mut().zip(&mut self.videos).for_each(|(claim, it)| *claim = it.in_use(now));
        others.remove(track);
        allocator::share(total, own, &others)
    }

    /// What a camera's weight gives it of what the link is known to carry, however little that is. While the
    /// frames are too small to measure the link by, the rate itself probes far above that.
    fn unfloored_share(&mut self, now: Time, track: usize) -> Bitrate {
        let Budget { rate, capacity, .. } = self.transport.budget(now);
        let rate = capacity.map_or(rate, |it| it.min(rate));
        // The first camera's urgency squeezes the others, but does not pause them.
        let urgency = self.first_video().map_or(1.0, VideoOut::urgency);
        let unbounded = |own: Claim| Claim {
            weight: own.weight * urgency,
            floor: Bitrate::ZERO,
            demand: UNLIMITED,
        };
        self.share_of(now, track, rate, unbounded)
    }

    /// Gives a camera its share of the limit on all cameras together, by the same rule.
    fn limit_together(&mut self, now: Time, track: usize) {
        let limits = self.max_bitrate.into_iter().chain(self.constraints.map(|it| it.max_bitrate));
        let Some(total) = limits.reduce(Bitrate::min) else { return };
        let encoded = |it: &mut VideoOut| it.in_use(now).times(it.efficiency());
        let mut others = Vec::from_iter(self.videos.iter_mut().map(encoded));
        let video = &mut self.videos[track];
        let own = Claim { demand: video.camera.settings.max_bitrate, ..others.remove(track) };
        video.max_bitrate = allocator::share(total, Claim { floor: video.floor(), ..own }, &others);
    }
}
