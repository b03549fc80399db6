//! One WebRTC peer. It carries a connection's packets over ICE, DTLS and SRTP.
//!
//! It has no socket and no clock: it takes the time and datagrams, and gives datagrams, events and a
//! deadline. Only OpenSSL, inside `str0m`, reads the real clock, to resend a lost part of its handshake.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Instant;

use nowcam_common::codec::{AudioCodec, SOUND_RATE, VIDEO_CLOCK};
use nowcam_common::data::is_data;
use nowcam_common::rtcp::{self, Ntp};
use nowcam_common::rtp::{self, Packet, is_rtcp};
use nowcam_common::secure::CloseReason;
use nowcam_common::transport::{MediaKind, Outgoing, Path, WebRtc};
use nowcam_common::units::{Span, Time};
use str0m::channel::ChannelId;
use str0m::media::MediaTime;
use str0m::net::{Protocol, Receive};
use str0m::rtp::{ExtensionValues, RawPacket, RtpWrite};
use str0m::{Event, Input, Output, RtcError};

use crate::feedback::FeedbackTranslator;
use crate::negotiation::{NegotiatedSession, contain_panic};
use crate::stream::Stream;
use crate::tcp::{self, is_tcp};

/// Browsers check their path every 2.5 s, so one that is silent for this long has gone.
const SILENCE: Span = Span::secs(7);
/// The time from the answer to a working connection. That takes about five round trips, and more with loss.
const CONNECTING_TIME: Span = Span::secs(20);
/// The most addresses that a peer may send from in one session. ICE keeps a candidate for each.
const MAX_ADDRESSES: usize = 32;
/// OpenSSL resends a lost part of its handshake only when it is given a datagram, and `str0m` gives it
/// none on a timer. So until it has connected, it gets this DTLS record of an unknown epoch, which it drops.
const DTLS_NUDGE: [u8; 14] = [21, 0xfe, 0xfd, 0xff, 0xff, 0, 0, 0, 0, 0, 0, 0, 1, 0];
/// The page is sent nothing more while this much is unacknowledged in its data channel.
const MAX_CHANNEL_BYTES: usize = 16 << 10;
/// The caller takes a peer's events after each batch of datagrams. Any beyond this many are dropped.
const MAX_EVENTS: usize = 1024;
/// The first byte of the packet that tells the page why its session ends.
const GOODBYE: u8 = 0xc3;

/// One moment on each clock that a peer deals with. It converts between them, and reads none.
#[derive(Clone, Copy)]
pub struct Epoch {
    pub time: Time,
    /// The same moment for `str0m`.
    pub instant: Instant,
    /// The NTP time at [`Time::ZERO`], as the connection's sender reports count it.
    pub ntp_origin: Ntp,
}

pub enum PeerEvent {
    /// ICE and DTLS are done, and media can flow.
    Connected,
    /// A packet of sound or of the page's data, with its time of arrival.
    Packet(Time, Vec<u8>),
    Feedback(Time, rtcp::Message),
}

/// After each call that takes the time, send all that [`Self::poll_datagram`] gives.
pub struct WebRtcPeer {
    session: NegotiatedSession,
    epoch: Epoch,
    events: VecDeque<PeerEvent>,
    datagrams: VecDeque<(Path, Vec<u8>)>,
    is_connected: bool,
    ended: Option<CloseReason>,
    /// Where the media goes.
    path: Option<Path>,
    /// Each address that the peer has sent from, and whether by TCP, with the one of ours that it last sent to.
    paths: BTreeMap<(SocketAddr, bool), Path>,
    gives_up_at: Time,
    deadline: Time,
    channel: Option<ChannelId>,
    feedback: FeedbackTranslator,
    /// By the connection's track numbers.
    videos: Vec<Stream>,
    sound: Option<Stream>,
}

impl Epoch {
    pub fn instant_of(&self, time: Time) -> Instant {
        self.instant + (time - self.time).duration() - (self.time - time).duration()
    }

    pub fn time_of(&self, instant: Instant) -> Time {
        self.time + Span::from(instant.duration_since(self.instant))
            - Span::from(self.instant.duration_since(instant))
    }
}

impl WebRtcPeer {
    /// `epoch` is the present moment.
    pub fn new(epoch: Epoch, session: NegotiatedSession) -> Self {
        let now = epoch.time;
        Self {
            videos: session.videos.iter().map(|it| Stream::new(*it, VIDEO_CLOCK)).collect(),
            sound: session.sound.map(|it| Stream::new(it, SOUND_RATE)),
            session,
            epoch,
            events: VecDeque::new(),
            datagrams: VecDeque::new(),
            is_connected: false,
            ended: None,
            path: None,
            paths: BTreeMap::new(),
            gives_up_at: now + CONNECTING_TIME,
            deadline: now,
            channel: None,
            feedback: FeedbackTranslator::default(),
        }
    }

    /// What the offer and the answer have settled.
    pub fn negotiated(&self) -> WebRtc {
        self.session.webrtc
    }

    /// Where the media goes. ICE has proved that the peer receives there.
    pub fn address(&self) -> Option<SocketAddr> {
        self.path.map(|it| it.remote)
    }

    /// Why the session is over, if it is. All that is left then is [`Self::close`].
    pub fn ended(&self) -> Option<CloseReason> {
        self.ended
    }

    pub fn end(&mut self, reason: CloseReason) {
        self.ended = Some(reason);
    }

    pub fn poll_event(&mut self) -> Option<PeerEvent> {
        self.events.pop_front()
    }

    pub fn poll_datagram(&mut self) -> Option<(Path, Vec<u8>)> {
        self.datagrams.pop_front()
    }

    /// When [`Self::tick`] must be called again at the latest.
    pub fn deadline(&self) -> Time {
        if self.ended.is_some() { Time::LONG_AGO } else { self.deadline.min(self.gives_up_at) }
    }

    pub fn tick(&mut self, now: Time) {
        if now >= self.gives_up_at {
            self.ended.get_or_insert(CloseReason::Silent);
        } else if now >= self.deadline {
            self.run(now, |peer| {
                if let Some(from) = peer.path.filter(|_| !peer.is_connected) {
                    let nudge = peer.input(now, from, &DTLS_NUDGE);
                    drop(nudge.map(|input| peer.session.rtc.handle_input(input)));
                }
                peer.session.rtc.handle_input(Input::Timeout(peer.epoch.instant_of(now)))
            });
        }
    }

    /// Takes a datagram, and returns whether it was this peer's. One from a new address is that only if it
    /// is a STUN request with this session's password.
    pub fn receive(&mut self, arrived: Time, path: Path, datagram: &[u8]) -> bool {
        let Some(input) = self.input(arrived, path, datagram) else { return false };
        let is_known = self.paths.contains_key(&key_of(path));
        // A handshake may overtake the answer to our check, and `str0m` would make it wait for a resend.
        let is_early = is_known && !self.is_connected && !is_stun(datagram);
        let has_room = is_known || self.paths.len() < MAX_ADDRESSES;
        if !(has_room && (is_early || self.session.rtc.accepts(&input))) {
            return false;
        }
        self.paths.insert(key_of(path), path);
        // What comes from elsewhere does not show that the media is still wanted where it goes.
        if self.is_connected && self.path.map(key_of) == Some(key_of(path)) {
            self.gives_up_at = arrived + SILENCE;
        }
        // A damaged or forged datagram is no reason to end the session.
        self.run(arrived, |peer| peer.session.rtc.handle_input(input).or(Ok(())));
        true
    }

    /// Takes what the connection sends: RTP, RTCP or a data packet for the page.
    pub fn send(&mut self, now: Time, outgoing: &Outgoing) {
        let bytes = &outgoing.bytes;
        if is_data(bytes) {
            self.run(now, |peer| peer.send_data(bytes, MAX_CHANNEL_BYTES));
        } else if is_rtcp(bytes) {
            self.note_clock(outgoing);
        } else if let Some(packet) = Packet::parse(bytes) {
            self.run(now, |peer| {
                peer.send_rtp(now, outgoing, packet);
                peer.session.rtc.handle_input(Input::Timeout(peer.epoch.instant_of(now)))
            });
        }
    }

    /// Tells the page if it has lost its place or its key, as far as one packet can, and closes.
    pub fn close(&mut self, now: Time, reason: CloseReason) {
        self.ended = None;
        let code = match reason {
            CloseReason::Full => Some(1),
            CloseReason::KeyRemoved => Some(2),
            _ => None,
        };
        if let Some(code) = code {
            self.run(now, |peer| peer.send_data(&[GOODBYE, code], usize::MAX));
        }
        self.run(now, |peer| peer.session.rtc.close());
    }

    fn input<'a>(&self, arrived: Time, path: Path, datagram: &'a [u8]) -> Option<Input<'a>> {
        let (from, protocol) =
            (path.remote, if is_tcp(path) { Protocol::Tcp } else { Protocol::Udp });
        // `str0m` wants one of its candidates as the destination, which a NAT in front of us hides.
        let to = self.session.addresses.iter().find(|it| it.is_ipv4() == from.is_ipv4())?;
        let receive = Receive::new(protocol, from, *to, datagram).ok()?;
        Some(Input::Receive(self.epoch.instant_of(arrived), receive))
    }

    fn send_data(&mut self, packet: &[u8], max_backlog: usize) -> Result<(), RtcError> {
        if let Some(mut channel) = self.channel.and_then(|id| self.session.rtc.channel(id))
            && channel.buffered_amount() < max_backlog
        {
            drop(channel.write(true, packet));
        }
        Ok(())
    }

    fn stream_of(&mut self, outgoing: &Outgoing) -> Option<&mut Stream> {
        match outgoing.kind {
            MediaKind::Video => self.videos.get_mut(outgoing.track),
            MediaKind::Audio => self.sound.as_mut(),
        }
    }

    /// `str0m` writes its own sender reports, and needs each packet's capture time for lip sync.
    fn note_clock(&mut self, outgoing: &Outgoing) {
        let origin = self.epoch.ntp_origin;
        if let Some(rtcp::Message::SenderReport(report)) = rtcp::parse(&outgoing.bytes).first()
            && let Some(stream) = self.stream_of(outgoing)
        {
            stream.clock = Some((Time::ZERO + report.ntp.since(origin), report.timestamp));
        }
    }

    fn send_rtp(&mut self, now: Time, outgoing: &Outgoing, packet: Packet) {
        let is_video = outgoing.kind == MediaKind::Video;
        let Some(stream) = self.stream_of(outgoing) else { return };
        let Some(sequence) = stream.advance(packet.sequence) else {
            // A copy or a retransmission is the same datagram again, since encrypting other bytes under its
            // sequence number would reuse a nonce. `str0m` answers a NACK too, but only once.
            let kept = stream.kept(packet.sequence);
            return self.datagrams.extend(kept);
        };
        let (track, captured) = (stream.track, stream.capture_time(now, packet.timestamp));
        // With a playout delay of zero, a browser shows each frame as soon as it is decoded.
        let no_delay = is_video.then_some(MediaTime::ZERO);
        let extensions = ExtensionValues {
            play_delay_min: no_delay,
            play_delay_max: no_delay,
            ..Default::default()
        };
        let mut api = self.session.rtc.direct_api();
        let Some(on_wire) = api.stream_tx_by_mid(track.mid, None) else { return };
        if is_video {
            self.feedback.add_video(outgoing.track, packet.ssrc, *on_wire.ssrc());
        }
        let write = RtpWrite::new(
            track.payload_type,
            (sequence as u64).into(),
            packet.timestamp,
            self.epoch.instant_of(captured),
            packet.payload,
        );
        on_wire.write_rtp(write.marker(packet.marker).nackable(is_video).ext_vals(extensions));
    }

    /// Changes the WebRTC stack's state by `job`, and then takes all its output.
    fn run(&mut self, now: Time, job: impl FnOnce(&mut Self) -> Result<(), RtcError>) {
        if self.ended.is_some() {
            return;
        }
        let outcome = contain_panic(|| {
            job(self).and_then(|()| self.drain(now)).map_err(|error| error.to_string())
        });
        if outcome.is_err() || !self.session.rtc.is_alive() {
            self.ended = Some(CloseReason::Stopped);
        }
    }

    fn drain(&mut self, now: Time) -> Result<(), RtcError> {
        loop {
            match self.session.rtc.poll_output()? {
                Output::Timeout(at) => {
                    self.deadline = self.epoch.time_of(at);
                    return Ok(());
                }
                Output::Transmit(transmit) => {
                    let path = self.path_to(transmit.destination, transmit.proto == Protocol::Tcp);
                    if !is_stun(&transmit.contents) {
                        self.path = Some(path);
                    }
                    self.datagrams.push_back((path, transmit.contents.into()));
                }
                Output::Event(event) => self.on_event(now, event),
            }
        }
    }

    fn path_to(&self, remote: SocketAddr, by_tcp: bool) -> Path {
        let unknown = if by_tcp { tcp::path_to(remote) } else { Path::to(remote) };
        self.paths.get(&(remote, by_tcp)).copied().unwrap_or(unknown)
    }

    fn on_event(&mut self, now: Time, event: Event) {
        match event {
            Event::Connected => {
                (self.is_connected, self.gives_up_at) = (true, now + SILENCE);
                self.emit(PeerEvent::Connected);
            }
            Event::Closed => self.ended = Some(CloseReason::Stopped),
            Event::ChannelOpen(id, label) if label == "nowcam" => self.channel = Some(id),
            Event::ChannelData(it) if Some(it.id) == self.channel && is_data(&it.data) => {
                self.emit(PeerEvent::Packet(now, it.data));
            }
            Event::RtpPacket(it)
                if self
                    .session
                    .sound
                    .is_some_and(|track| track.payload_type == it.header.payload_type) =>
            {
                let packet = Packet {
                    payload_type: rtp::audio_payload_type(AudioCodec::Opus),
                    sequence: it.header.sequence_number,
                    timestamp: it.header.timestamp,
                    ssrc: *it.header.ssrc,
                    payload: it.payload.to_vec(),
                    ..Packet::default()
                };
                self.emit(PeerEvent::Packet(now, packet.to_bytes()));
            }
            Event::RawPacket(raw) => self.on_raw_packet(now, *raw),
            _ => {}
        }
    }

    fn emit(&mut self, event: PeerEvent) {
        if self.events.len() < MAX_EVENTS {
            self.events.push_back(event);
        }
    }

    fn on_raw_packet(&mut self, now: Time, raw: RawPacket) {
        match raw {
            RawPacket::RtcpRx(report) => {
                if let Some(message) = self.feedback.translate(report, self.epoch.instant) {
                    self.emit(PeerEvent::Feedback(now, message));
                }
            }
            // This event comes right after the packet's datagram.
            RawPacket::RtpTx(header, _) => {
                let Some(track) = self.feedback.track_of(*header.ssrc) else { return };
                if let Some(number) =
                    header.ext_vals.transport_cc.filter(|_| self.session.webrtc.has_feedback)
                {
                    self.feedback.on_sent(number, track, header.sequence_number);
                }
                if let Some(datagram) = self.datagrams.back() {
                    self.videos[track].keep(header.sequence_number, datagram.clone());
                }
            }
            _ => {}
        }
    }
}

fn key_of(path: Path) -> (SocketAddr, bool) {
    (path.remote, is_tcp(path))
}

/// The first byte tells STUN from DTLS and SRTP (RFC 7983 section 7).
fn is_stun(datagram: &[u8]) -> bool {
    matches!(datagram, [0..=3, ..])
}
