//! A connection with one peer: a transport, and its tracks in both directions. Both ends run it, for
//! every kind of peer. What makes one end the sender is only the tracks that it has.

mod messages;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use messages::Timed;

use crate::cameras::Choice;
use crate::codec::Recovery;
use crate::data::{
    self, Arrival, Channel, DataLink, Ledger, MAX_CHANNELS, MAX_RATE, Mode, Refusal, Verdict,
    is_data,
};
use crate::profile::Profile;
use crate::receive::IncomingTracks;
use crate::robot_clock::{ClockFollower, ClockReport, RobotClock};
use crate::secure::{Capabilities, Identity, Suite};
use crate::send::{BULK, Constraints, DATA, Numbering, OutgoingTracks, Payload, SoundVersions};
use crate::transport::congestion::RateControl;
use crate::transport::{DEFAULT_MTU, MediaKind, Outgoing, Purpose, Tuning};
use crate::units::{Span, Time};
use crate::{rtcp, rtp};

/// After a refusal, no sound is sent for this long. It is then tried again, since rights can change.
const SOUND_PAUSE: Span = Span::secs(1);
/// A refusal stands for this long, which is longer than the time until it is repeated.
const REFUSAL_LIFETIME: Span = Span::secs(2);

/// This end's own settings, which are the same for all of its connections.
#[derive(Clone, Debug)]
pub struct Settings {
    pub rate_control: RateControl,
    pub recovery: Recovery,
    pub suite: Suite,
    pub mtu: usize,
    /// The channels whose messages this end has a use for. `None` is all.
    pub channels: Option<Vec<Channel>>,
    /// The modes of the channels that this end sends on, where they are not `latest`.
    pub modes: BTreeMap<Channel, Mode>,
    pub tuning: Tuning,
}

pub struct Connection {
    pub peer: Identity,
    /// The video and sound that we send, with the transport under them.
    pub outgoing: OutgoingTracks,
    /// `None` until this end takes the peer's video and sound.
    pub incoming: Option<IncomingTracks>,
    /// `None` if the peer has no data channels. Of the WebRTC peers only our own page has, and it speaks first.
    pub data: Option<DataLink>,
    /// Why all of the peer's messages are refused, if they are.
    pub bar: Option<Refusal>,
    /// That has refused a message since this was last cleared.
    pub has_barred: bool,
    /// When the peer last refused a message for want of the right, or because another viewer drives.
    pub turned_away: Time,
    settings: Settings,
    clock: ClockFollower,
    /// The peer's latest verdict on each of our channels, or with `None` on our sound, and its time.
    verdicts: BTreeMap<Option<Channel>, (Time, Verdict)>,
    told_too_old: bool,
}

/// What a packet has brought, apart from video and sound.
#[derive(Debug, PartialEq)]
pub enum Received {
    Message(Arrival),
    /// The peer has begun to refuse this channel's messages, or with `None` our sound.
    Refused(Option<Channel>, Refusal),
}

impl Default for Settings {
    fn default() -> Self {
        let (rate_control, recovery, mtu) = (RateControl::Auto, Recovery::Auto, DEFAULT_MTU.into());
        let (suite, channels, modes, tuning) = Default::default();
        Self { rate_control, recovery, suite, mtu, channels, modes, tuning }
    }
}

impl Settings {
    pub fn takes(&self, channel: &Channel) -> bool {
        self.channels.as_ref().is_none_or(|taken| taken.contains(channel))
    }

    /// See [`Connection::adopt_mode`].
    pub fn adopt_mode(&mut self, channel: &Channel, mode: Mode) {
        if self.modes.len() < MAX_CHANNELS && !self.modes.contains_key(channel) {
            self.modes.insert(channel.clone(), mode);
        }
    }

    /// The verdict on a message from a peer that has this `bar`.
    fn admit(&self, bar: Option<Refusal>, channel: &Channel) -> Verdict {
        bar.or((!self.takes(channel)).then_some(Refusal::NoTaker)).map_or(Ok(()), Err)
    }
}

impl Connection {
    /// It starts with no video or sound in either direction.
    pub fn new(now: Time, peer: Identity, settings: Settings, numbering: Numbering) -> Self {
        let profile = Profile::of(&peer, settings.suite, settings.mtu);
        let sending = (settings.rate_control, settings.recovery, settings.tuning);
        let has_data = profile.is_native && profile.capabilities.has(Capabilities::DATA);
        let mut connection = Self {
            peer: peer.clone(),
            data: has_data.then(|| DataLink::new(profile.packet_bytes())),
            outgoing: OutgoingTracks::new(now, profile, sending, numbering),
            incoming: None,
            bar: None,
            has_barred: false,
            turned_away: Time::LONG_AGO,
            settings,
            clock: ClockFollower::default(),
            verdicts: BTreeMap::new(),
            told_too_old: false,
        };
        connection.on_changed(now, peer);
        if connection.settings.channels.as_ref().is_some_and(|it| !it.is_empty()) {
            connection.check_has_data();
        }
        connection.check_has_modes();
        connection
    }

    /// The peer has another address, key, path or MTU.
    pub fn on_changed(&mut self, now: Time, peer: Identity) {
        let profile = Profile::of(&peer, self.settings.suite, self.settings.mtu);
        self.data.iter_mut().for_each(|it| it.set_max_packet(profile.packet_bytes()));
        self.outgoing.set_profile(profile);
        if !peer.paths.is_empty() {
            self.outgoing.transport.set_paths(now, &peer.paths);
        }
        self.peer = peer;
    }

    pub fn supports(&self, feature: Capabilities) -> bool {
        self.outgoing.profile.capabilities.has(feature)
    }

    /// Takes a packet that the kernel got at `arrived`. `kind` is for a peer whose streams come apart.
    pub fn receive(
        &mut self,
        (arrived, now): (Time, Time),
        kind: Option<MediaKind>,
        packet: &[u8],
        ledger: &mut Ledger,
    ) -> Vec<Received> {
        if let Some(choice) = Choice::parse(packet) {
            self.outgoing.choose(now, choice);
            return Vec::new();
        }
        if let Some(new) = Constraints::parse(packet) {
            let old = self.outgoing.constraints.iter_mut().filter(|it| new.number > it.number);
            old.for_each(|it| *it = new);
            return Vec::new();
        }
        if let Some(report) = ClockReport::parse(packet) {
            self.clock.on_report(arrived, report);
            return Vec::new();
        }
        if is_data(packet) && self.supports(Capabilities::DATA) {
            return self.receive_data((arrived, now), packet, ledger);
        }
        self.incoming.iter_mut().for_each(|it| it.receive(arrived, kind, packet));
        if rtp::is_rtcp(packet)
            && (self.outgoing.sound.is_some() || !self.outgoing.videos.is_empty())
        {
            let from = rtcp::source_of(packet).unwrap_or(0);
            rtcp::parse(packet).iter().for_each(|it| self.outgoing.on_feedback(arrived, from, it));
        }
        Vec::new()
    }

    /// `None` until the peer has reported its clock, which an older sender never does.
    pub fn robot_clock(&self) -> Option<RobotClock> {
        let reported = self.incoming.as_ref().and_then(IncomingTracks::reported);
        self.clock.read(self.outgoing.transport.rtt.least().unwrap_or_default(), reported)
    }

    pub fn send_sound(&mut self, now: Time, sound: &SoundVersions) {
        if self.verdict(&None).is_none_or(|(at, _)| now - at >= SOUND_PAUSE) {
            self.outgoing.send_sound(now, sound);
        }
    }

    /// The peer's latest verdict on a channel, or with `None` on our sound, and when it came.
    pub fn verdict(&self, what: &Option<Channel>) -> Option<(Time, Verdict)> {
        self.verdicts.get(what).copied()
    }

    /// Why the peer does not play our sound.
    pub fn sound_refusal(&self, now: Time) -> Option<Refusal> {
        let refusal = self.verdict(&None).filter(|(at, _)| now - *at < REFUSAL_LIFETIME);
        self.outgoing.sound.as_ref().map_or(Some(Refusal::NoTaker), |_| refusal?.1.err())
    }

    /// The next packet to send.
    pub fn poll(&mut self, now: Time, ledger: &mut Ledger) -> Option<Outgoing> {
        self.queue_due(now, ledger);
        self.outgoing.poll(now, |track| match (self.data.as_mut()?, track) {
            (data, BULK) => data.bulk(now, ledger),
            (data, _) => Some((Purpose::Probe, data.empty(now, true))),
        })
    }

    /// When [`Self::poll`] must be called again at the latest.
    pub fn deadline(&self) -> Time {
        let data = self.data.as_ref().map_or(Time::NEVER, DataLink::deadline);
        let incoming = self.incoming.as_ref().map_or(Time::NEVER, IncomingTracks::deadline);
        self.outgoing.deadline().min(data).min(incoming)
    }

    /// Hands the transport what is due. Messages go first, then feedback, and then sound.
    fn queue_due(&mut self, now: Time, ledger: &mut Ledger) {
        let outgoing = &mut self.outgoing;
        if let Some(data) = &mut self.data {
            let budget =
                data.wants_to_send(now, ledger).then(|| outgoing.data_budget(now, MAX_RATE));
            let messages = budget.and_then(|(rate, room)| data.messages(now, rate, room, ledger));
            if let Some((purpose, packet)) = messages.or_else(|| data.poll(now)) {
                outgoing.queue_urgent(purpose.of(DATA), Payload::Bytes(MediaKind::Video, packet));
            }
            outgoing.has_bulk = data.has_bulk();
            if data.queues_bulk(now, || outgoing.bulk_budget(now)) {
                outgoing.queue_bulk();
            }
        }
        if let Some((kind, report)) = self.incoming.as_mut().and_then(|it| it.poll_rtcp(now)) {
            outgoing.queue_control(kind, report);
        }
        outgoing.queue_due(now);
    }

    fn receive_data(
        &mut self,
        (arrived, now): (Time, Time),
        packet: &[u8],
        ledger: &mut Ledger,
    ) -> Vec<Received> {
        let is_timed = self.supports(Capabilities::ROBOT_TIME);
        let data =
            self.data.get_or_insert_with(|| DataLink::new(self.outgoing.profile.packet_bytes()));
        let admit = |channel: &Channel| {
            self.has_barred |= self.bar.is_some();
            self.settings.admit(self.bar, channel)
        };
        let mut all = Vec::new();
        for received in data.receive((arrived, now), packet, ledger, admit) {
            match received {
                data::Received::Acks(report) => {
                    self.outgoing.tell_wants(arrived);
                    data.on_outcomes(now, &self.outgoing.transport.on_report(arrived, report));
                    let rtt = self.outgoing.transport.rtt.smoothed;
                    data.channels().for_each(|it| ledger.of(it).rtt = rtt);
                }
                data::Received::Message(Arrival { message, spacing }) => {
                    let message = messages::with_time_read(is_timed, message);
                    all.push(Received::Message(Arrival { message, spacing }))
                }
                data::Received::Verdict(what, verdict) => {
                    match (&what, verdict) {
                        // A picture needs the same right as sound.
                        (None, Err(refusal))
                            if self.outgoing.first().is_none()
                                || matches!(refusal, Refusal::NoRight { .. }) =>
                        {
                            self.outgoing.withhold_video(now);
                            self.outgoing.transport.expect_no_arrivals()
                        }
                        (Some(_), Err(Refusal::Busy | Refusal::NoRight { .. })) => {
                            self.turned_away = now
                        }
                        _ => {}
                    }
                    self.verdicts.retain(|_, (at, _)| now - *at < REFUSAL_LIFETIME);
                    let has_place =
                        self.verdicts.len() <= MAX_CHANNELS || self.verdicts.contains_key(&what);
                    let old = has_place.then(|| self.verdicts.insert(what.clone(), (now, verdict)));
                    if old.is_some_and(|old| old.is_none_or(|(_, old)| old != verdict)) {
                        all.extend(verdict.err().map(|refusal| Received::Refused(what, refusal)));
                    }
                }
            }
        }
        all
    }
}
