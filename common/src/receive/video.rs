//! The incoming video: from packets to frames that a decoder takes.

use std::collections::VecDeque;

use super::inbound::Inbound;
use super::key_watch::KeyWatch;
use super::reassembly::{Assembled, Reassembly};
use super::timestamps::Timestamps;
use crate::codec::{Recovery, VIDEO_CLOCK, VideoCodec, VideoFrame};
use crate::limits::MAX_FRAME_BYTES;
use crate::note::Note;
use crate::payload::{self, Depacketizer, VideoPayload};
use crate::playout::schedule::Frame;
use crate::repair::{Parity, RESEND_WINDOW, original_of};
use crate::rtp::{FrameTag, Packet};
use crate::stages::Stage;
use crate::units::{Span, Time};
use crate::wrap::unwrap16;

/// If no key frame or recovery point arrives for this long, decoding starts anyway, since the
/// stream may use gradual intra refresh.
const KEY_FRAME_WAIT: Span = Span::secs(3);
/// Extra time to wait for a retransmission. It covers the sender's reaction time and the time to
/// transmit the packet.
const REPAIR_MARGIN: Span = Span::ms(20);
/// With several paths, a missing packet is mostly in a stall. The sender copies it as soon as any path
/// works, or else sends a key frame, which ends the wait.
const BONDED_MARGIN: Span = Span::secs(2);

/// A sender that repairs by reference ends the wait with its next frame after the resends have failed. Giving
/// up sooner would cost a key frame.
const REFERENCE_MARGIN: Span = Span::ms(500);
/// So many frames may be waiting for a repair, and still know when they came.
const TIMED_FRAMES: usize = 64;

pub struct VideoIn {
    pub track: usize,
    pub is_bonded: bool,
    /// Such a stream's frames are not cut to survive a loss, so no damaged one is given out.
    pub is_repaired_by_reference: bool,
    pub inbound: Inbound,
    pub keys: KeyWatch,
    pub reassembly: Reassembly,
    /// Checks a third-party sender's timestamps. `None` for our own sender.
    pub timestamps: Option<Timestamps>,
    /// The sender's loss recovery mode. `None` for a third-party stream, where any damage triggers
    /// a key-frame request (PLI).
    recovery: Option<Recovery>,
    payload: VideoPayload,
    depacketizer: Depacketizer,
    /// The codec's headers, for key frames that lack them.
    headers: Vec<u8>,
    key_number: u32,
    intact: bool,
    /// When the wait for the first key frame began. It is `Time::NEVER` before the first frame, and
    /// `None` once decoding has started.
    starting: Option<Time>,
    /// By their timestamps, the newest first: when each frame's last packet came that needed no repair.
    arrivals: VecDeque<(u32, Time)>,
    pub bytes: u64,
    pub resent: u64,
    pub damaged: u64,
}

impl VideoIn {
    pub fn new(
        track: usize,
        ssrc: u32,
        payload: VideoPayload,
        headers: Vec<u8>,
        recovery: Option<Recovery>,
    ) -> Self {
        Self {
            track,
            is_bonded: false,
            is_repaired_by_reference: false,
            inbound: Inbound::new(ssrc, VIDEO_CLOCK),
            keys: KeyWatch::new(recovery.is_none()),
            reassembly: Reassembly::new(payload),
            timestamps: recovery.is_none().then(|| Timestamps::new("video")),
            recovery,
            payload,
            depacketizer: Depacketizer::new(payload),
            headers,
            key_number: 0,
            intact: false,
            starting: Some(Time::NEVER),
            arrivals: VecDeque::new(),
            bytes: 0,
            resent: 0,
            damaged: 0,
        }
    }

    pub fn codec(&self) -> VideoCodec {
        self.payload.codec()
    }

    pub fn on_packet(&mut self, now: Time, packet: Packet, bytes: &[u8]) {
        let number = self.inbound.count(now, &packet);
        match self.arrivals.iter_mut().find(|(its, _)| *its == packet.timestamp) {
            Some((_, came)) => *came = now,
            None => self.arrivals.push_front((packet.timestamp, now)),
        }
        self.arrivals.truncate(TIMED_FRAMES);
        self.insert(now, number, packet, bytes.into());
    }

    pub fn on_retransmission(&mut self, now: Time, bytes: &[u8]) {
        if let Some(bytes) = original_of(bytes, self.inbound.ssrc)
            && let Some(original) = Packet::parse(&bytes)
        {
            let number = self.inbound.number(original.sequence);
            self.resent += u64::from(self.insert(now, number, original, bytes));
        }
    }

    pub fn on_parity(&mut self, now: Time, packet: &Packet) {
        if let Some(parity) = Parity::parse(&packet.payload) {
            self.reassembly.add_parity(now, self.inbound.number(parity.first_sequence), parity);
        }
    }

    /// Handles the sender's notice that it has sent all of key frame `number`.
    pub fn on_key_frame_sent(&mut self, now: Time, number: u32, rtt: Span) {
        if self.recovery != Some(Recovery::None) {
            self.keys.expect(number, now + self.patience(rtt));
        }
    }

    /// Requests a key frame because the decoder cannot continue without one.
    pub fn want_key_frame(&mut self, now: Time) {
        self.keys.want_after(self.key_number, now);
    }

    pub fn poll(&mut self, now: Time, rtt: Span) -> Option<Frame> {
        loop {
            let assembled = self.reassembly.pop(now, self.patience(rtt))?;
            if let Some(frame) = self.join(now, &assembled) {
                return Some(frame);
            }
        }
    }

    /// When [`Self::poll`] must be called again at the latest.
    pub fn deadline(&self, rtt: Span) -> Time {
        self.reassembly.deadline(self.patience(rtt))
    }

    fn patience(&self, rtt: Span) -> Span {
        let repair = if self.recovery == Some(Recovery::Auto) {
            let margin = match () {
                () if self.is_bonded => BONDED_MARGIN,
                () if self.is_repaired_by_reference => rtt + REFERENCE_MARGIN,
                () => REPAIR_MARGIN,
            };
            rtt + RESEND_WINDOW + margin
        } else {
            Span::ZERO
        };
        self.inbound.reordering_patience() + repair
    }

    fn insert(&mut self, now: Time, number: i64, packet: Packet, bytes: Vec<u8>) -> bool {
        if let Some(FrameTag { key: true, key_number, index }) = packet.tag {
            self.keys.on_key_packet(key_number);
            // Once it has sent a key frame, the sender repairs nothing before it.
            if self.recovery == Some(Recovery::Auto) {
                self.reassembly.skip_to(number - i64::from(index));
            }
        }
        if let Some((needed, tag)) = packet.resumes.zip(packet.tag) {
            self.reassembly.resume(unwrap16(needed, number), number - i64::from(tag.index));
        }
        self.reassembly.insert(now, number, packet, bytes)
    }

    fn join(&mut self, now: Time, assembled: &Assembled) -> Option<Frame> {
        let Assembled { packets, lost_before, .. } = assembled;
        let first = packets.iter().flatten().next()?;
        let (mut note, payloads) = Note::split_from(packets);
        let came = self.arrivals.iter().find(|(its, _)| *its == assembled.timestamp);
        note.stages[Stage::RepairWait] = now - came.map_or(assembled.came, |(_, it)| *it).min(now);
        let (codec, mut data) = (
            self.payload.codec(),
            self.depacketizer.join(&payloads, first.tag.is_some_and(|tag| tag.key)),
        );
        if self.is_repaired_by_reference && codec == VideoCodec::H264 {
            data = payload::in_order(&data);
        }
        let headers = payload::headers(codec, &data);
        let key = first.tag.map_or_else(|| payload::is_key(codec, &data), |tag| tag.key);
        let starts = key || self.starting.is_some() && payload::starts_refresh(codec, &data);
        if !headers.is_empty() {
            self.headers = headers;
        } else if key || self.starting.is_some() {
            data.splice(..0, self.headers.iter().copied());
        }
        let usable = (1..=MAX_FRAME_BYTES).contains(&data.len());
        let whole = usable && packets.iter().all(Option::is_some);
        self.intact = whole && (key || self.intact && !lost_before);
        self.damaged += u64::from(!whole);
        self.bytes += data.len() as u64;
        self.key_number =
            first.tag.map_or(self.key_number.wrapping_add(key.into()), |tag| tag.key_number);
        match self.recovery {
            _ if key && whole => self.keys.on_whole_key_frame(self.key_number),
            Some(Recovery::None) => {}
            Some(Recovery::KeyFrame) => self.keys.expect(self.key_number, now),
            Some(Recovery::Auto) | None if !self.intact => {
                self.keys.want_after(self.key_number, now)
            }
            Some(Recovery::Auto) | None => {}
        }
        self.starting = self
            .starting
            .map(|since| since.min(now))
            .filter(|since| !starts && now - *since < KEY_FRAME_WAIT);
        let (_, mut captured) = self.inbound.clock.read(assembled.came, assembled.timestamp);
        if let Some(timestamps) = self.timestamps.as_mut().filter(|_| first.tag.is_none()) {
            captured = timestamps.correct(assembled.came, captured, Span::ZERO);
        }
        let is_hidden = self.is_repaired_by_reference && !self.intact;
        (usable && !is_hidden && self.starting.is_none()).then_some(Frame {
            track: self.track,
            frame: VideoFrame { captured, key, data, note },
            intact: self.intact,
            is_always_intact: self.is_repaired_by_reference,
            assembled: now,
        })
    }
}
