//! The simulated receiver. It runs the real endpoint, session and jitter buffers on its own clock.

use std::collections::BTreeMap;

use nowcam_common::codec::Level;
use nowcam_common::connection::{self, Connection, Received};
use nowcam_common::data::{Counts, Ledger, Message, Refusal, is_data};
use nowcam_common::drive::{DriveState, Driver, Hands, Steering};
use nowcam_common::playout::schedule::{Schedule, due};
use nowcam_common::playout::sound::Player;
use nowcam_common::receive::{Config, Event, IncomingTracks};
use nowcam_common::rtcp;
use nowcam_common::secure::{self, Endpoint, PeerId};
use nowcam_common::send::Numbering;
use nowcam_common::transport::Outgoing;
use nowcam_common::units::{Span, Time};

use super::media::Decoder;
use super::{Filter, PLAYER_RATE, Setup, Sound, ToneDecoder};

/// The time to decode a 640x360 picture and pass it to the display.
pub(super) const SHOWING_TIME: Span = Span::ms(3);
pub const SPEAKER_BLOCK: Span = Span::ms(10);
/// The offset of the receiver's clock from the sender's. It is large, and makes the 32-bit compact
/// NTP time in RTCP wrap around after 20 s.
const CLOCK_START: Span = Span::secs(65_536 - 20);

pub struct ReceiverHost {
    pub endpoint: Endpoint,
    sender: Option<(PeerId, Connection)>,
    pub ledger: Ledger,
    /// Whether its program takes the messages of reliable channels.
    pub is_reading: bool,
    steering: Steering,
    /// The newest picture's capture time on the session's timeline.
    picture: Option<Time>,
    /// The messages that came out, each with its time on the sender's clock.
    pub messages: Vec<(Time, Message)>,
    next_talk: i64,
    drift: f64,
    /// By track.
    pub videos: BTreeMap<usize, (Schedule, Decoder)>,
    pub player: Player<ToneDecoder>,
    next_block: Time,
    /// The session's timeline minus the sender's clock. Only a simulation can know this offset.
    timeline: Option<Span>,
    /// The pictures of the sender's first camera, and by track those of the others.
    pub shown: Vec<Shown>,
    pub shown_of_others: BTreeMap<usize, Vec<Shown>>,
    /// Samples of the audio delay, taken ten times a second: the time, and the delay from capture
    /// to playback.
    pub heard: Vec<(Time, Span)>,
    /// The time at which each audio block began to play, and its level in dB below full scale. It
    /// is filled only for [`Sound::Recorded`].
    pub levels: Vec<(Time, f64)>,
    /// The maximum error in the receiver's estimate of an audio frame's capture time.
    pub clock_error: Span,
}

/// A picture that the receiver displayed. Its times are on the sender's clock.
#[derive(Clone, Copy, Debug)]
pub struct Shown {
    pub at: Time,
    pub captured: Time,
    pub psnr: f64,
    pub width: usize,
    pub key: bool,
    pub intact: bool,
}

impl ReceiverHost {
    pub fn new(now: Time, setup: &Setup, endpoint: Endpoint) -> Self {
        Self {
            endpoint,
            sender: None,
            ledger: Ledger::default(),
            is_reading: true,
            steering: Steering::default(),
            picture: None,
            messages: Vec::new(),
            next_talk: Sound::number_at(now),
            drift: setup.drift_ppm / 1e6,
            videos: BTreeMap::new(),
            player: Player::new(ToneDecoder, PLAYER_RATE),
            next_block: now + CLOCK_START + (now - Time::ZERO) * (setup.drift_ppm / 1e6),
            timeline: None,
            shown: Vec::new(),
            shown_of_others: BTreeMap::new(),
            heard: Vec::new(),
            levels: Vec::new(),
            clock_error: Span::ZERO,
        }
    }

    pub fn incoming(&self) -> Option<&IncomingTracks> {
        self.sender.as_ref()?.1.incoming.as_ref()
    }

    /// Takes these cameras, in this order. `now` is on the sender's clock.
    pub fn choose(&mut self, now: Time, tracks: &[usize]) {
        let now = self.local(now);
        let incoming = self.sender.as_mut().and_then(|(_, it)| it.incoming.as_mut());
        incoming.expect("it is connected").choose(now, tracks.into());
    }

    pub fn shown_of(&self, track: usize) -> &[Shown] {
        if track == 0 {
            &self.shown
        } else {
            self.shown_of_others.get(&track).map_or(&[], Vec::as_slice)
        }
    }

    /// `now` and the message's expiry are on the sender's clock.
    pub fn send(&mut self, now: Time, message: &Message) {
        self.steer(now, message, None);
    }

    /// The same, from a person if `hands` is given.
    pub fn steer(&mut self, now: Time, message: &Message, hands: Option<Hands>) {
        let (now, expires) = (self.local(now), self.local(message.expires));
        let (message, driver) = (
            Message { expires, ..message.clone() },
            Driver { at: now, picture: self.picture, robot_time: None, hands },
        );
        self.steering.send(
            now,
            message,
            driver,
            self.sender.as_mut().map(|(_, it)| it),
            &mut self.ledger,
        );
    }

    pub fn drive_state(&self, now: Time) -> Option<DriveState> {
        self.steering.state(self.local(now), &self.sender.as_ref()?.1)
    }

    pub fn counts(&mut self, channel: &str) -> Counts {
        *self.ledger.of(&channel.parse().expect("a channel's name"))
    }

    pub fn sound_refusal(&self, now: Time) -> Option<Refusal> {
        self.sender.as_ref()?.1.sound_refusal(self.local(now))
    }

    pub fn local(&self, time: Time) -> Time {
        time + CLOCK_START + (time - Time::ZERO) * self.drift
    }

    /// Does what is due, and returns when to be called again.
    pub fn step(&mut self, true_now: Time, setup: &Setup, drops: &mut Filter) -> Time {
        let now = self.local(true_now);
        self.receive(now, true_now, setup);
        let mut deadline = self.endpoint.deadline().min(self.talk(now, true_now, setup));
        let mut offset = None;
        if let Some((peer, connection)) = &mut self.sender {
            while let Some(it) = connection.take_reliable(&mut self.ledger, |_| Ok(self.is_reading))
            {
                self.messages.push((true_now, it));
            }
            let session = connection.incoming.as_mut().expect("it is set on connecting");
            while let Some(event) = session.poll_event(now) {
                match event {
                    Event::Begin(_, cameras) => session.choose(now, (0..cameras.len()).collect()),
                    Event::Video(track, ..) => {
                        let format = setup.config.video.expect("there is a video");
                        let decoder = Decoder::new(setup.clip_of(track), format);
                        self.videos.insert(track, (Schedule::default(), decoder));
                    }
                    Event::Frame(frame) => {
                        self.videos.get_mut(&frame.track).expect("it is announced").0.push(frame)
                    }
                    Event::Sound(timed) => {
                        let truth = Sound::captured(&timed.frame)
                            .zip(self.timeline)
                            .map(|(at, timeline)| at + timeline);
                        self.clock_error = self
                            .clock_error
                            .max(truth.map_or(Span::ZERO, |at| (at - timed.frame.captured).abs()));
                        self.player.push(timed.place, timed.frame, timed.target);
                    }
                    Event::SoundRestarted => self.player.restart(),
                }
            }
            for (track, (schedule, _)) in &mut self.videos {
                if schedule.wants_key_frame() {
                    session.want_key_frame(now, *track);
                }
            }
            let sound_offset = self.player.offset(now).filter(|_| session.pictures_follow_sound());
            offset = sound_offset.or(session.picture_offset(now));
            while let Some(Outgoing { bytes: packet, path, .. }) =
                connection.poll(now, &mut self.ledger)
            {
                if is_data(&packet) || !drops(true_now, &packet) {
                    self.endpoint.send(now, *peer, path, &packet);
                }
            }
            deadline = deadline.min(connection.deadline());
        }
        if setup.sound.is_some() {
            self.play(now, true_now, matches!(setup.sound, Some(Sound::Recorded(_))));
            deadline = deadline.min(self.next_block);
        }
        self.show(now, true_now, offset, setup);
        let frames = self.videos.values().map(|(schedule, _)| schedule.deadline(offset));
        true_now + (frames.fold(deadline, Time::min) - now) * (1.0 / (1.0 + self.drift))
    }

    /// Runs the microphone, and returns when it next has something.
    fn talk(&mut self, now: Time, true_now: Time, setup: &Setup) -> Time {
        let Some(sound) = &setup.talk else { return Time::NEVER };
        if true_now >= Sound::capture_time(self.next_talk + 1) {
            let mut frame = sound.frame(self.next_talk);
            frame.iter_mut().for_each(|(_, it)| it.captured = self.local(it.captured));
            self.sender.iter_mut().for_each(|(_, connection)| connection.send_sound(now, &frame));
            self.next_talk += 1;
        }
        self.local(Sound::capture_time(self.next_talk + 1))
    }

    fn receive(&mut self, now: Time, true_now: Time, setup: &Setup) {
        self.endpoint.tick(now);
        while let Some(event) = self.endpoint.poll_event() {
            match (event, &mut self.sender) {
                (secure::Event::Connected(peer, identity), sender) => {
                    let config = Config {
                        report_interval: setup.report_interval,
                        tuning: setup.playout_tuning,
                        ..Config::new(7, setup.playout, setup.config.mtu, None)
                    };
                    let numbering = Numbering { ssrc: 1000, ..setup.numbering };
                    let settings = connection::Settings {
                        mtu: setup.config.mtu,
                        modes: setup.data_modes.clone(),
                        ..Default::default()
                    };
                    let mut connection = Connection::new(now, identity, settings, numbering);
                    connection.incoming = Some(IncomingTracks::new(config));
                    setup
                        .talk
                        .iter()
                        .for_each(|_| connection.outgoing.add_sound(Sound::format(), false));
                    *sender = Some((peer, connection));
                    (self.timeline, self.videos) = (None, BTreeMap::new());
                    self.player.restart();
                }
                (secure::Event::Packet(_, packet), Some((_, connection))) => {
                    // The timeline starts where the first sender report arrives.
                    if self.timeline.is_none()
                        && let Some(rtcp::Message::SenderReport(report)) =
                            rtcp::parse(&packet).first()
                    {
                        self.timeline =
                            Some(now - Time::ZERO - report.ntp.since(setup.numbering.ntp));
                    }
                    for received in connection.receive((now, now), None, &packet, &mut self.ledger)
                    {
                        if let Received::Message(it) = received {
                            self.messages.push((true_now, it.message));
                        }
                    }
                }
                (
                    secure::Event::MtuChanged(_, identity)
                    | secure::Event::PathsChanged(_, identity),
                    Some((_, it)),
                ) => it.on_changed(now, identity),
                (secure::Event::Heard(_, heard), Some((_, it))) => {
                    it.outgoing.transport.on_heard(now, heard)
                }
                (secure::Event::Closed(..), sender) => {
                    sender.iter_mut().for_each(|(_, it)| it.close(&mut self.ledger));
                    *sender = None;
                    self.steering.on_closed();
                }
                _ => {}
            }
        }
    }

    fn play(&mut self, now: Time, true_now: Time, keeps_levels: bool) {
        while now >= self.next_block {
            let mut block = [0.0; PLAYER_RATE as usize / 100];
            self.player.pull(self.next_block, &mut block);
            self.levels.extend(keeps_levels.then(|| (true_now, Level::attenuation_of(&block))));
            self.next_block += SPEAKER_BLOCK;
            if self.heard.last().is_none_or(|(at, _)| true_now - *at >= Span::ms(100))
                && let Some((offset, timeline)) = self.player.offset(now).zip(self.timeline)
            {
                self.heard.push((true_now, true_now - (now - offset - timeline)));
            }
        }
    }

    fn show(&mut self, now: Time, true_now: Time, offset: Option<Span>, setup: &Setup) {
        let first = self.incoming().map_or(0, |it| it.chosen()[0]);
        for (&track, (schedule, decoder)) in &mut self.videos {
            while let Some(frame) = schedule.pop(now, offset) {
                let captured = frame.frame.captured - self.timeline.unwrap_or_default();
                let number =
                    ((captured - setup.phase(track)).as_secs() * setup.source_fps).round() as i64;
                let Some((psnr, width)) = decoder.decode(number, &frame) else { continue };
                if track == first {
                    self.picture = Some(frame.frame.captured);
                }
                let at =
                    true_now + (due(&frame, frame.frame.captured, offset) - now).max(SHOWING_TIME);
                let captured = setup.capture_time(number) + setup.phase(track);
                let shown = match track {
                    0 => &mut self.shown,
                    _ => self.shown_of_others.entry(track).or_default(),
                };
                shown.push(Shown {
                    at,
                    captured,
                    psnr,
                    width,
                    key: frame.frame.key,
                    intact: frame.intact,
                });
            }
        }
    }
}
