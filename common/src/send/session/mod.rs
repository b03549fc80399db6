//! The video and sound for one receiver. The session wires rate control, the planner, repair and the
//! pacer together. It has no socket, clock, thread or codec of its own.

mod config;
mod feedback;
mod reception;
mod reporters;
mod reports;
mod sound;
mod transmit;

use std::collections::VecDeque;

pub use super::bond::PathFigures;
pub use config::Config;
pub use sound::SoundVersions;

use super::bond::Bond;
use super::pacer::Pacer;
use super::planner::{KeyFrames, Plan, Planner, Strain};
use super::rate::{self, RateControl, RateController, Totals};
use super::repair::Repair;
use super::sound_packer::SoundPacker;
use super::sound_rate::SoundRate;
use super::streams::{Numbering, Streams};
use crate::codec::{VIDEO_CLOCK, VideoFrame};
use crate::payload;
use crate::rtp::{self, Packet};
use crate::transport::{MediaKind, OpenPath, PathId};
use crate::units::{Bitrate, Size, Span, Time};
use reception::ReceptionLog;
use reporters::Reporters;

/// The first rate of SQRT and AIMD between our two ends. Another program may never send a report, so
/// plain RTP starts at its maximum rate instead.
const SLOW_START: Bitrate = Bitrate::kbps(500.0);
/// With no feedback for this long the link is down, and sound would only pile up in its queue.
const STALL: Span = Span::secs(1);
/// Pictures are skipped while the pacer's queue is longer than this, as after a frame that takes
/// seconds to send.
const MAX_PACER_DELAY: Span = Span::ms(100);

/// What the encoder made of a [`Plan`].
#[derive(Clone, Debug)]
pub struct Encoded {
    pub frame: VideoFrame,
    /// The frame's quantizer as a share of the codec's coarsest.
    pub coarseness: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Status {
    pub totals: Totals,
    pub key_frames: u64,
    pub forced_key_frames: u64,
    pub reported_packets: u64,
    pub lost_packets: u64,
    pub video_rate: Bitrate,
    pub size: Option<Size>,
    pub rtt: Option<Span>,
    pub min_rtt: Option<Span>,
    pub queue: Option<Span>,
    pub capacity: Option<Bitrate>,
    /// Packets held in memory, for any reason.
    pub held_packets: usize,
}

pub struct Session {
    config: Config,
    streams: Streams,
    planner: Option<Planner>,
    sound: Option<SoundPacker>,
    sound_rate: SoundRate,
    rate: RateController,
    repair: Repair,
    pacer: Pacer,
    bond: Bond,
    /// The second copy of the last packet of sound, until it is sent.
    sound_copy: Option<(PathId, Packet)>,
    reception: ReceptionLog,
    rtcp: VecDeque<(MediaKind, Vec<u8>)>,
    next_report: Time,
    /// A sender report follows each key frame, so the receiver notices at once if it lost the frame.
    report_when_idle: bool,
    announced_key: Option<u32>,
    full_intra_requests: Reporters<u8>,
    last_poll: Time,
    last_feedback: Time,
    /// The mean time between a WebRTC peer's reports, which our own receiver sends at once.
    feedback_wait: Span,
}

impl Session {
    pub fn new(now: Time, mut config: Config, numbering: Numbering) -> Self {
        let adapts = config.rate_control == RateControl::Auto && config.has_arrivals();
        if !adapts && config.rate_control == RateControl::Auto {
            config.rate_control = RateControl::Sqrt;
        }
        let start = if config.is_plain() { config.max_bitrate * 2.0 } else { SLOW_START };
        let keys = KeyFrames::new(config.key_interval, numbering.key_number);
        Self {
            streams: Streams::new(numbering),
            planner: config.video.map(|format| Planner::new(format, keys, adapts, config.tuning)),
            sound: config.audio.clone().map(|format| {
                let sends_pauses = config.send_silence || config.seal.is_none();
                SoundPacker::new(format, config.payload_bytes(), sends_pauses)
            }),
            sound_rate: SoundRate::new(config.wire_bytes(&[0; rtp::VIDEO_HEADER_BYTES])),
            rate: RateController::new(rate::Settings {
                mode: config.rate_control,
                start,
                min_bitrate: config.min_bitrate,
                max_bitrate: config.max_bitrate,
                mtu: config.mtu,
                tuning: config.tuning,
            }),
            repair: Repair::new(),
            pacer: Pacer::new(),
            bond: Bond::new(now, config.tuning),
            sound_copy: None,
            reception: ReceptionLog::new(),
            rtcp: VecDeque::new(),
            next_report: now,
            report_when_idle: false,
            announced_key: None,
            full_intra_requests: Reporters::default(),
            last_poll: now,
            last_feedback: now,
            feedback_wait: Span::ZERO,
            config,
        }
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Takes the paths of a bonded connection. Only `auto` can tell them apart, so with the other kinds of rate
    /// control, the connection picks one path for each packet by itself.
    pub fn set_paths(&mut self, now: Time, paths: &[OpenPath]) {
        if !paths.is_empty() && self.config.rate_control == RateControl::Auto {
            self.sound_copy = None;
            self.bond.set_paths(now, paths, &mut self.rate);
        }
    }

    pub fn path_figures(&self) -> Vec<PathFigures> {
        self.bond.figures(&self.rate)
    }

    /// Notes each picture that the source gives, whether or not the encoder is free.
    pub fn on_picture(&mut self, captured: Time, strain: Strain) {
        if let Some(planner) = &mut self.planner {
            planner.on_picture(captured);
            planner.strain = strain;
        }
    }

    /// The video's rate as a share of its maximum. It is zero if the receiver needs frames of its own:
    /// fewer, smaller, or a key frame.
    pub fn headroom(&mut self, now: Time) -> f64 {
        let is_plain = |it: &Planner| it.is_at_its_best() && !it.keys.is_requested();
        let share = self.rate.video_rate(now).as_bps() / self.config.max_bitrate.as_bps();
        if self.planner.as_ref().is_some_and(is_plain) { share } else { 0.0 }
    }

    /// Makes the next frame a key frame.
    pub fn restart_video(&mut self) {
        self.planner.iter_mut().for_each(|planner| planner.keys.restart());
    }

    /// How to encode the newest picture, or `None` if the link has no room for it yet. A plan
    /// is to be followed by [`Self::send_frame`] before the next.
    pub fn plan(&mut self, now: Time, captured: Time) -> Option<Plan> {
        if self.rate.pace().time_for(self.pacer.queued_bytes() as f64) > MAX_PACER_DELAY {
            return None;
        }
        if self.bond.is_bonded() {
            self.bond.weigh(now, &mut self.rate);
        }
        let (planner, backlog) = (
            self.planner.as_mut()?,
            (|path| self.bond.in_flight_on(path), self.pacer.queued_bytes()),
        );
        let budget = self.rate.budget(
            now,
            backlog,
            planner.gap() + self.feedback_wait,
            self.reception.min_rtt(),
        );
        planner.plan(now, captured, budget)
    }

    pub fn send_frame(&mut self, now: Time, Encoded { frame, coarseness }: &Encoded) {
        let Some(planner) = &mut self.planner else { return };
        planner.on_encoded(frame, *coarseness);
        self.rate.on_frame(frame.data.len());
        self.report_when_idle |= frame.key && self.config.seal.is_some();
        let payloads = if self.config.needs_small_slices() {
            payload::h264::packetize_singly(&frame.data)
        } else {
            payload::packetize(planner.format.codec, &frame.data, self.config.payload_bytes())
        };
        let (first, packets) = self.streams.video_packets(frame, payloads, planner.keys.number());
        let frames_a_rtt = self.reception.min_rtt().unwrap_or_default() / planner.gap();
        let mut packets = self.repair.protect(now, first, packets, frames_a_rtt);
        if self.config.webrtc.is_some() {
            let carried = self.rate.rate_with_copies(now).bytes_in(planner.gap());
            Repair::replace_parity(
                &mut packets,
                carried - (frame.data.len() + self.pacer.queued_bytes()) as f64,
            );
        }
        for (purpose, packet) in packets {
            self.pacer.push(purpose, packet);
        }
    }

    pub fn video_timestamp(&self, at: Time) -> u32 {
        self.streams.video_timestamp(at)
    }

    /// When the picture with this RTP timestamp was captured. `None` if that would be in the future.
    pub fn capture_time(&self, now: Time, timestamp: u32) -> Option<Time> {
        let ticks = self.video_timestamp(now).wrapping_sub(timestamp) as i32;
        (ticks >= 0).then(|| now - Span::from_ticks(ticks.into(), VIDEO_CLOCK))
    }

    /// The path's MTU has changed.
    pub fn set_mtu(&mut self, mtu: usize) {
        self.config.mtu = mtu;
        self.sound.iter_mut().for_each(|packer| packer.max_payload = self.config.payload_bytes());
    }

    /// The time between frames, if there is video.
    pub fn frame_gap(&self) -> Option<Span> {
        self.planner.as_ref().map(Planner::gap)
    }

    /// What the link allows the data channels.
    pub fn data_rate(&mut self, now: Time) -> Bitrate {
        self.rate.data_rate(now)
    }

    /// Counts a packet that shares the link but is not this session's, so that video makes room for it.
    pub fn count_other_packet(&mut self, now: Time, packet: &[u8]) {
        self.rate.on_packet(now, None, self.config.wire_bytes(packet));
    }

    pub fn status(&mut self, now: Time) -> Status {
        Status {
            totals: self.rate.totals(),
            key_frames: self.planner.as_ref().map_or(0, |planner| planner.keys.sent),
            forced_key_frames: self.planner.as_ref().map_or(0, |planner| planner.keys.forced),
            reported_packets: self.reception.packets,
            lost_packets: self.reception.lost,
            video_rate: self.rate.video_rate(now),
            size: self.planner.as_ref().map(Planner::size),
            rtt: self.reception.rtt(),
            min_rtt: self.reception.min_rtt(),
            queue: self.rate.queue(),
            capacity: self.rate.capacity(),
            held_packets: self.bond.held_packets() + self.repair.kept_packets(),
        }
    }

    fn is_stalled(&self, now: Time) -> bool {
        let patience = STALL + self.reception.min_rtt().unwrap_or(STALL);
        self.bond.has_packets_in_flight() && now - self.last_feedback > patience
    }
}
