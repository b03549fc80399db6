//! An outgoing video track: it plans each frame, cuts it into packets, and repairs what is lost.

mod framing;

use super::allocator::Claim;
use super::planner::{LinkBudget, Plan, Planner};
use super::repair::{Reference, Repair};
use super::reporters::Reporters;
use super::sent_frames::SentFrames;
use super::streams::{Numbering, Payload, Stream};
use super::video_settings::Camera;
use crate::cameras::CameraState;
use crate::codec::{Recovery, VIDEO_CLOCK, VideoFrame};
use crate::profile::Profile;
use crate::repair::{RESEND_WINDOW, retransmission_of};
use crate::rtcp::{Message, SenderReport};
use crate::rtp::Packet;
use crate::token_bucket::TokenBucket;
use crate::transport::{
    Budget, PacketOutcome, Parcel, Priority, Purpose, SCARCE_SHARE, TrackId, Transport,
};
use crate::units::{Bitrate, Span, Time};
use crate::window::RateMeter;
use crate::wrap::unwrap16;
use framing::OpenFrame;
pub use framing::Slice;

/// Pictures are skipped while the pacer's queue is longer than this, as after a frame that takes
/// seconds to send.
const MAX_PACER_DELAY: Span = Span::ms(100);
/// NACKs are ignored while this many bytes wait in the pacer.
const MAX_BACKLOG: usize = 256 << 10;
/// Answers to NACKs get this share of the rate, saved up for this long. On a link that has narrowed they
/// would otherwise cause the loss that asks for more of them.
const NACK_SHARE: f64 = 0.5;
const NACK_BURST: Span = Span::ms(500);
/// The first estimate of the share of the track's wire bytes that is encoded picture.
const FIRST_EFFICIENCY: f64 = 0.9;
/// The weight of each frame in the moving average of that share.
const FRAME_WEIGHT: f64 = 0.07;
/// What a camera uses is measured over this time. Until then, it is taken to use its whole share.
const USE_WINDOW: Span = Span::secs(1);
/// The others leave it this multiple of that, so that one that uses its share keeps it.
const USE_MARGIN: f64 = 1.25;
const MAX_URGENCY: f64 = 3.0;
/// A higher `min_bitrate` holds only for the first camera. The others pause instead.
const LESSER_FLOOR: Bitrate = Bitrate::kbps(16.0);

/// What the encoder made of a [`Plan`].
#[derive(Clone, Debug)]
pub struct Encoded {
    pub frame: VideoFrame,
    /// The frame's quantizer as a share of the codec's coarsest.
    pub coarseness: f64,
    /// It is predicted from no frame that was captured after this, as its plan asked.
    pub repairs_from: Option<Time>,
}

/// Counts since the track began.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub video_bytes: u64,
    pub parity_bytes: u64,
    pub resent_packets: u64,
    pub frames: u64,
    /// The frames that got past a loss by being predicted from an earlier one.
    pub repairs: u64,
}

/// How far a track has got in repairing a loss by reference.
#[derive(Clone, Copy)]
enum Setback {
    Noticed,
    /// The encoder has been asked to predict from this.
    Planned(Reference),
}

pub struct VideoOut {
    pub camera: Camera,
    pub planner: Planner,
    pub totals: Totals,
    pub sent: SentFrames,
    /// Its place in the peer's choice.
    pub rank: Option<usize>,
    /// The camera's own limit, or its share of the limit on all.
    pub max_bitrate: Bitrate,
    /// When the picture of its last frame was captured.
    pub last_captured: Time,
    /// Its frames come from another host's encoder.
    pub(super) is_forwarded: bool,
    pub(super) repairs_by_reference: bool,
    setback: Option<Setback>,
    open: Option<OpenFrame>,
    pub(super) weight: f64,
    pub(super) is_paused: bool,
    /// When it will pause or go on, if its share stays as it is.
    pub(super) change_due: Option<Time>,
    pub(super) stream: Stream,
    pub(super) repair: Repair,
    /// The newest key frame that has been sent whole.
    pub(super) announced_key: Option<u32>,
    id: TrackId,
    recovery: Recovery,
    numbering: Numbering,
    repair_stream: Stream,
    full_intra_requests: Reporters<u8>,
    nack_allowance: TokenBucket,
    /// Decaying sums of the encoded bytes, and of what they cost with headers, encryption and repair.
    picture_bytes: f64,
    wire_bytes: f64,
    sending: RateMeter,
    /// When it began, or its place changed.
    since: Time,
    /// The packets of its frames that wait in the pacer.
    unsent: usize,
}

impl VideoOut {
    pub(super) fn new(
        id: TrackId,
        camera: Camera,
        planner: Planner,
        recovery: Recovery,
        numbering: Numbering,
    ) -> Self {
        Self {
            max_bitrate: camera.settings.max_bitrate,
            weight: camera.settings.weight,
            camera,
            planner,
            totals: Totals::default(),
            sent: SentFrames::default(),
            rank: None,
            last_captured: Time::LONG_AGO,
            is_forwarded: false,
            repairs_by_reference: false,
            setback: None,
            open: None,
            is_paused: false,
            change_due: None,
            stream: Stream::new(numbering, 3 * u32::from(id)),
            repair: Repair::new(),
            announced_key: None,
            id,
            recovery,
            numbering,
            repair_stream: Stream::new(numbering, 3 * u32::from(id) + 2),
            full_intra_requests: Reporters::default(),
            nack_allowance: TokenBucket::new(NACK_BURST),
            picture_bytes: FIRST_EFFICIENCY,
            wire_bytes: 1.0,
            sending: RateMeter::new(USE_WINDOW),
            since: Time::LONG_AGO,
            unsent: 0,
        }
    }

    pub fn is_first(&self) -> bool {
        self.rank == Some(0)
    }

    pub fn state(&self) -> CameraState {
        match self.camera.state {
            _ if self.rank.is_none() => CameraState::Off,
            CameraState::Live if self.is_paused => CameraState::Paused,
            state => state,
        }
    }

    /// Whether its camera's pictures are to be encoded for this peer.
    pub fn is_wanted(&self) -> bool {
        let is_sent = self.rank.is_some() && !self.is_paused;
        is_sent && !self.is_forwarded && self.camera.state != CameraState::Waiting
    }

    pub fn timestamp(&self, at: Time) -> u32 {
        self.numbering.timestamp.wrapping_add((at - Time::ZERO).ticks(VIDEO_CLOCK) as u32)
    }

    /// When the picture with this RTP timestamp was captured. `None` if that would be in the future.
    pub fn capture_time(&self, now: Time, timestamp: u32) -> Option<Time> {
        let ticks = self.timestamp(now).wrapping_sub(timestamp) as i32;
        (ticks >= 0).then(|| now - Span::from_ticks(ticks.into(), VIDEO_CLOCK))
    }

    pub(super) fn set_rank(&mut self, now: Time, rank: Option<usize>) {
        if std::mem::replace(&mut self.rank, rank) != rank {
            (self.since, self.change_due) = (now, None);
            self.is_paused &= rank.is_some_and(|it| it > 0);
        }
    }

    /// `planner` is for the camera's format, in case that was a guess until now.
    pub(super) fn update(&mut self, now: Time, camera: Camera, planner: Planner) {
        let is_new = camera.settings.format != self.camera.settings.format;
        if is_new || self.camera.state == CameraState::Waiting {
            (self.planner, self.max_bitrate) = (planner, camera.settings.max_bitrate);
        }
        (self.camera, self.since) = (camera, now);
    }

    /// The least rate of encoded video.
    pub(super) fn floor(&self) -> Bitrate {
        let least = self.camera.settings.min_bitrate;
        if self.is_first() { least } else { least.min(LESSER_FLOOR) }
    }

    /// The factor on its weight. The other cameras give up most of their shares before the first gives up frames.
    pub(super) fn urgency(&self) -> f64 {
        if self.is_first() { 1.0 + (MAX_URGENCY - 1.0) * self.planner.strain() } else { 1.0 }
    }

    /// What it could use. A camera that is paused still has a demand, so that the rate may rise for it.
    pub(super) fn claim(&self) -> Claim {
        let floor = if self.is_paused { Bitrate::ZERO } else { self.floor() };
        let claim = Claim { weight: self.weight * self.urgency(), floor, demand: self.max_bitrate };
        claim.times(if self.rank.is_some() { self.efficiency().recip() } else { 0.0 })
    }

    /// The part of its claim that it is using.
    pub(super) fn in_use(&mut self, now: Time) -> Claim {
        let claim = self.claim().times(f64::from(self.state() == CameraState::Live));
        let used = self.sending.rate(now) * USE_MARGIN;
        // One that has given up frames or size needs all that it can get, even while it is not using that.
        let is_held_down = !self.planner.is_at_its_best() && used > Bitrate::ZERO;
        let is_known = now - self.since >= USE_WINDOW && !is_held_down;
        Claim { demand: if is_known { claim.demand.min(used) } else { claim.demand }, ..claim }
    }

    /// The encoded video that fits this share of the link.
    pub(super) fn rate_within(&self, share: Bitrate) -> Bitrate {
        (share * self.efficiency()).min(self.max_bitrate).max(self.floor())
    }

    pub(super) fn is_scarce(&self, video_rate: Bitrate) -> bool {
        video_rate < self.max_bitrate * SCARCE_SHARE
    }

    /// Whether the pacer is ready for another frame. A lesser camera's frame leaves bit by bit, and the next
    /// would only grow old behind it.
    pub(super) fn is_next_awaited(&self, transport: &Transport<Payload>) -> bool {
        transport.queued_time() <= MAX_PACER_DELAY && (self.is_first() || self.unsent == 0)
    }

    /// `feedback_wait` is how long the peer holds its reports back.
    pub(super) fn plan(
        &mut self,
        (now, captured): (Time, Time),
        link: Budget,
        video_rate: Bitrate,
        (profile, feedback_wait): (&Profile, Span),
        transport: &Transport<Payload>,
    ) -> Option<Plan> {
        self.is_next_awaited(transport).then_some(())?;
        let room = transport.room(self.planner.gap() + feedback_wait);
        let (room, scarce) = (room.map(|it| it * self.efficiency()), self.is_scarce(video_rate));
        let plan = self.planner.plan(
            now,
            captured,
            LinkBudget {
                video_rate,
                room,
                scarce,
                takes_slices: self.sends_slices(profile),
                whole: link,
            },
        )?;
        let Some(reference) = self.setback.and(self.repair.reference).filter(|_| !plan.key) else {
            return Some(plan);
        };
        self.setback = Some(Setback::Planned(reference));
        Some(plan.repairing_from(reference.captured))
    }

    /// Resends what the peer has not got, or has the encoder do without it if that would come too late.
    pub(super) fn on_outcomes(
        &mut self,
        now: Time,
        outcomes: &[PacketOutcome],
        transport: &mut Transport<Payload>,
    ) {
        if self.recovery != Recovery::Auto {
            return;
        }
        let (ours, rtt) =
            (outcomes.iter().filter(|it| it.label.track == self.id), transport.rtt_or_assumed());
        let actions = self.repair.on_outcomes(now, ours, rtt);
        for (sequence, packet) in actions.resend {
            let parcel = self.parcel(Purpose::Resend(sequence), retransmission_of(&packet));
            transport.push(Parcel { deadline: now + rtt + RESEND_WINDOW, ..parcel });
        }
        match self.repair.reference.filter(|_| self.repairs_by_reference) {
            _ if !actions.has_failed => {}
            Some(_) => _ = self.setback.get_or_insert(Setback::Noticed),
            None => self.want_key_frame(None),
        }
    }

    /// Obeys a request about this track from the receiver with SSRC `from`. Returns the packets resent.
    pub(super) fn on_request(
        &mut self,
        now: Time,
        from: u32,
        request: &Message,
        profile: &Profile,
        transport: &mut Transport<Payload>,
    ) -> u32 {
        let (ours, mut resent) = (self.stream.ssrc, 0);
        match *request {
            // Even with `--recovery none`, a decoder that has lost its place needs a key frame.
            Message::KeyFrameRequest { media, number } if media == ours => {
                self.want_key_frame(Some(number))
            }
            Message::PictureLoss { media } if media == ours => self.want_key_frame(None),
            // A repeat has the same sequence number (RFC 5104 section 4.3.1.1).
            Message::FullIntraRequest { media, sequence }
                if media == ours && self.full_intra_requests.get(from) != Some(sequence) =>
            {
                self.full_intra_requests.set(from, sequence);
                self.want_key_frame(None);
            }
            // Without a retransmission stream in the SDP, the packet is simply sent again.
            Message::Nack { media, ref sequences } if media == ours && !profile.is_native => {
                let rate = transport.budget(now).rate * NACK_SHARE;
                for sequence in sequences {
                    let sequence = unwrap16(*sequence, self.stream.next_sequence());
                    if transport.queued_bytes() < MAX_BACKLOG
                        && self.nack_allowance.ready_at() <= now
                        && let Some(packet) = self.repair.on_nack(now, sequence)
                    {
                        self.nack_allowance.spend(now, rate.time_for(packet.payload.len() as f64));
                        resent += 1;
                        transport.push(self.parcel(Purpose::Resend(sequence), packet));
                    }
                }
            }
            _ => {}
        }
        resent
    }

    /// Numbers a packet that is leaving, if it has no number yet, and counts it.
    pub(super) fn finish(
        &mut self,
        now: Time,
        purpose: Purpose,
        packet: Packet,
        profile: &Profile,
    ) -> Packet {
        match purpose {
            Purpose::Batched(sequence) => {
                self.unsent -= 1;
                if packet.marker {
                    self.sent.on_left(now, packet.timestamp);
                }
                if !self.is_first() {
                    self.repair.on_late_departure(now, sequence);
                }
                let whole_key = packet.tag.filter(|tag| tag.key && packet.marker);
                self.announced_key = whole_key.map(|tag| tag.key_number).or(self.announced_key);
                packet
            }
            _ if profile.is_native => self.repair_stream.number(packet),
            // WebRTC takes an empty video packet for padding.
            Purpose::Probe => self.stream.number(packet),
            _ => packet,
        }
    }

    pub(super) fn count(&mut self, now: Time, purpose: Purpose, wire_bytes: usize) {
        match purpose {
            Purpose::Parity(_) => self.totals.parity_bytes += wire_bytes as u64,
            Purpose::Resend(_) => self.totals.resent_packets += 1,
            // Copies take only room that the encoder has not used.
            Purpose::Copy(_) => return,
            _ => {}
        }
        self.wire_bytes += wire_bytes as f64;
        self.sending.add(now, wire_bytes);
    }

    pub(super) fn report(&self, now: Time) -> SenderReport {
        self.stream.report(self.numbering.ntp.at(now), self.timestamp(now))
    }

    pub(super) fn efficiency(&self) -> f64 {
        (self.picture_bytes / self.wire_bytes).clamp(0.3, 0.95)
    }

    /// Returns the reference if this frame repairs a loss by it.
    fn settle_setback(
        &mut self,
        Encoded { frame, repairs_from, .. }: &Encoded,
    ) -> Option<Reference> {
        // A frame that was planned before the loss was noticed changes nothing.
        let setback = self.setback.take_if(|it| frame.key || matches!(it, Setback::Planned(_)));
        let Some(Setback::Planned(reference)) = setback.filter(|_| !frame.key) else { return None };
        if repairs_from.is_none_or(|it| it > reference.captured) {
            // A hardware encoder cannot do it.
            self.want_key_frame(None);
            return None;
        }
        self.totals.repairs += 1;
        Some(reference)
    }

    /// Resends go first. The lesser cameras' frames take turns.
    fn parcel(&self, purpose: Purpose, packet: Packet) -> Parcel<Payload> {
        let rank = if matches!(purpose, Purpose::Resend(_)) { 0 } else { 1 };
        let priority = if self.is_first() { Priority::Paced(rank) } else { Priority::Spare(rank) };
        Payload::Rtp(packet).parcel(purpose.of(self.id), priority)
    }

    /// Asks for a key frame after the one named, or after the newest.
    fn want_key_frame(&mut self, after: Option<u32>) {
        self.planner.keys.request_after(after.unwrap_or(self.planner.keys.number()));
    }
}
