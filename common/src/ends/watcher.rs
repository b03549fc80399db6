//! The receiver's side of one connection: the sender's streams, the data channels, and talk-back.

use std::collections::BTreeMap;

use tracing::warn;

use super::DataSettings;
use crate::codec::{AudioFormat, Recovery};
use crate::data::{Channel, DataLink, Ledger, MAX_RATE, Message, Received, Refusal, is_data};
use crate::drive::{DriveState, Hands, INPUT_CHANNEL, Stamp, Steering};
use crate::receive;
use crate::rtp::is_rtcp;
use crate::secure::{Capabilities, Identity, Suite};
use crate::send::rate::RateControl;
use crate::send::session::{self, SoundVersions};
use crate::send::streams::Numbering;
use crate::transport::{MediaKind, Outgoing};
use crate::units::{Bitrate, Span, Time};

/// After a refusal, no sound is sent for this long. It is then tried again, since rights can change.
const TALK_PAUSE: Span = Span::secs(1);
/// A refusal stands for this long, which is longer than the time until it is repeated.
const REFUSAL_LIFETIME: Span = Span::secs(2);

pub struct Watcher {
    pub session: receive::Session,
    settings: DataSettings,
    data: Option<DataLink>,
    talk: Option<session::Session>,
    /// The latest refusal of each channel, or with `None` of our sound, and its time.
    refusals: BTreeMap<Option<Channel>, (Time, Refusal)>,
    told_too_old: bool,
    stamps_input: bool,
    pub steering: Steering,
}

/// Who gave a message, which matters only on the channel `input`.
#[derive(Clone, Copy, Debug)]
pub struct Driver {
    /// When it was given.
    pub at: Time,
    /// The capture time of the picture that was being shown then.
    pub picture: Option<Time>,
    /// `None` for a program, whose hands we judge by its pauses.
    pub hands: Option<Hands>,
}

/// The sound that a receiver sends back.
pub struct Talk {
    pub format: AudioFormat,
    pub numbering: Numbering,
}

impl Watcher {
    pub fn new(
        now: Time,
        sender: &Identity,
        config: receive::Config,
        settings: DataSettings,
        talk: Option<Talk>,
        steering: Steering,
    ) -> Self {
        let can_talk = sender.capabilities.has(Capabilities::TALK);
        if talk.is_some() && !can_talk {
            warn!("the sender is an older release, with no talk-back; update it to use --talk");
        }
        let talk = talk.filter(|_| can_talk).map(|Talk { format, numbering }| {
            session::Session::new(now, talk_config(format, settings.mtu), numbering)
        });
        let mut watcher = Self {
            session: receive::Session::new(config),
            data: settings.link_to(sender),
            settings,
            talk,
            refusals: BTreeMap::new(),
            told_too_old: false,
            stamps_input: sender.capabilities.has(Capabilities::STAMPED_INPUT),
            steering,
        };
        if watcher.data.is_none()
            && watcher.settings.taken.as_ref().is_some_and(|it| !it.is_empty())
        {
            watcher.tell_too_old();
        }
        watcher
    }

    /// Takes a packet that the kernel got at `arrived`, and returns its messages. `kind` is for plain RTP.
    pub fn receive(
        &mut self,
        (arrived, now): (Time, Time),
        kind: Option<MediaKind>,
        packet: &[u8],
        ledger: &mut Ledger,
    ) -> Vec<Message> {
        let Some(data) = self.data.as_mut().filter(|_| is_data(packet)) else {
            self.session.receive(arrived, kind, packet);
            if let Some(talk) = self.talk.as_mut().filter(|_| is_rtcp(packet)) {
                talk.receive(arrived, packet);
            }
            return Vec::new();
        };
        let mut messages = Vec::new();
        for received in data.receive((arrived, now), packet, ledger, |it| self.settings.admit(it)) {
            match received {
                Received::Message(it) => messages.push(it.message),
                Received::Verdict(Some(what), verdict) if what.as_str() == INPUT_CHANNEL => {
                    self.steering.on_verdict(now, verdict)
                }
                Received::Verdict(what, Err(refusal)) => self.on_refusal(now, what, refusal),
                Received::Verdict(_, Ok(())) => {}
            }
        }
        for message in &messages {
            self.data.iter_mut().for_each(|data| data.judge(&message.channel, Ok(()), ledger));
        }
        messages
    }

    /// The sender has another address, key, path or MTU.
    pub fn on_changed(&mut self, sender: &Identity) {
        self.data.iter_mut().for_each(|it| it.set_max_packet(self.settings.max_packet(sender)));
    }

    pub fn send(&mut self, now: Time, mut message: Message, driver: Driver, ledger: &mut Ledger) {
        if message.channel.as_str() == INPUT_CHANNEL {
            let of_program = || self.steering.hands_of_program(driver.at, self.session.last_news());
            let hands = driver.hands.unwrap_or_else(of_program);
            let picture = driver.picture.and_then(|captured| self.session.timestamp_of(captured));
            self.steering.on_sent(now);
            if self.stamps_input {
                message.data = Stamp { picture, hands }.before(&message.data).into();
            }
        }
        let Some(data) = &mut self.data else {
            ledger.of(&message.channel).dropped += 1;
            return self.tell_too_old();
        };
        data.send(now, message, ledger);
    }

    pub fn send_sound(&mut self, now: Time, sound: &SoundVersions) {
        let paused = self.refusals.get(&None).is_some_and(|(at, _)| now - *at < TALK_PAUSE);
        self.talk.iter_mut().filter(|_| !paused).for_each(|talk| talk.send_sound(now, sound));
    }

    /// The next packet to send. Messages go first.
    pub fn poll(&mut self, now: Time, ledger: &mut Ledger) -> Option<Outgoing> {
        let data = self.data.as_mut().and_then(|data| data.poll(now, MAX_RATE, ledger));
        let data = data.map(|packet| (MediaKind::Video, packet));
        data.or_else(|| self.session.poll_rtcp(now))
            .map(Outgoing::from)
            .or_else(|| self.talk.as_mut()?.poll(now))
    }

    pub fn deadline(&self) -> Time {
        let data = self.data.as_ref().map_or(Time::NEVER, DataLink::deadline);
        let talk = self.talk.as_ref().map_or(Time::NEVER, session::Session::deadline);
        self.session.deadline().min(data).min(talk)
    }

    /// `None` unless `input` is being sent.
    pub fn drive_state(&self, now: Time) -> Option<DriveState> {
        let state = self.steering.state(now, self.stamps_input)?;
        Some(if self.data.is_some() { state } else { DriveState::Refused(Refusal::NoTaker) })
    }

    /// Whether the sender judges the age of the picture that a command answers.
    pub fn sender_judges_pictures(&self) -> bool {
        self.stamps_input
    }

    /// Why the sender does not take this channel's messages, or with `None` our sound.
    pub fn refusal(&self, now: Time, what: Option<Channel>) -> Option<Refusal> {
        let supported = if what.is_some() { self.data.is_some() } else { self.talk.is_some() };
        if !supported {
            return Some(Refusal::NoTaker);
        }
        self.refusals.get(&what).filter(|(at, _)| now - *at < REFUSAL_LIFETIME).map(|(_, it)| *it)
    }

    fn on_refusal(&mut self, now: Time, what: Option<Channel>, refusal: Refusal) {
        self.refusals.retain(|_, (at, _)| now - *at < REFUSAL_LIFETIME);
        if self.refusals.len() > crate::data::MAX_CHANNELS
            || self
                .refusals
                .insert(what.clone(), (now, refusal))
                .is_some_and(|(_, old)| old == refusal)
        {
            return;
        }
        let right = if what.is_some() { "drive" } else { "talk" };
        match (refusal, what) {
            (Refusal::NoRight { line }, _) => warn!(
                "the sender refuses, as our key may not {right}; to allow it, add +{right} after the key on line {line} of the sender's key file"
            ),
            (Refusal::Busy, _) => warn!(
                "the sender refuses our messages, as another viewer is driving; they are taken once that one has been silent for a second"
            ),
            (Refusal::Expired, Some(channel)) => warn!(
                "our messages on the channel {channel} reach the sender after their expiry; check the link, or raise --data-expiry {channel}=MS"
            ),
            (Refusal::Expired | Refusal::LatePicture { .. } | Refusal::StillHeld, _) => {}
            (Refusal::NoTaker, Some(channel)) => warn!(
                "the sender has no use for the channel {channel}; give it --data-to {channel}=HOST:PORT"
            ),
            (Refusal::NoTaker, None) => {
                warn!("the sender cannot play our sound; check its sound card and its --speaker")
            }
        }
    }

    fn tell_too_old(&mut self) {
        if !std::mem::replace(&mut self.told_too_old, true) {
            warn!(
                "the sender is an older release, with no data channels; update it to drive or to exchange messages"
            );
        }
    }
}

/// The settings of a session with only sound. Its video limits just bound the congestion controller.
fn talk_config(format: AudioFormat, mtu: usize) -> session::Config {
    session::Config {
        video: None,
        audio: Some(format),
        rate_control: RateControl::Auto,
        recovery: Recovery::Auto,
        min_bitrate: Bitrate::kbps(16.0),
        max_bitrate: Bitrate::kbps(1000.0),
        key_interval: Span::secs(10),
        mtu,
        seal: Some(Suite::default()),
        webrtc: None,
        send_silence: false,
        tuning: Default::default(),
    }
}
