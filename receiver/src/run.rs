//! The network's thread. It wires the link, the connection and the outputs together.

use std::pin::pin;
use std::sync::Arc;

use nowcam_app::cameras::OpenSources;
use nowcam_app::playback::Timing;
use nowcam_app::{
    Cause, Failure, Outlets, OwnIdentity, PathStats, Peer, Recording, Reporter, Requests,
    SenderState, Switchboard, channel_stats, parse_host,
};
use nowcam_common::cameras::{CameraName, CameraState};
use nowcam_common::connection::{self, Connection, Received};
use nowcam_common::control::ControlSetting;
use nowcam_common::data::{Ledger, Message, STATUS_CHANNEL};
use nowcam_common::drive::{DriveState, Driver, INPUT_CHANNEL, Steering};
use nowcam_common::receive::{self, IncomingTracks};
use nowcam_common::request::Request;
use nowcam_common::sdp;
use nowcam_common::secure::{Capabilities, Identity, PeerId, Role};
use nowcam_common::send::Numbering;
use nowcam_common::transport::MediaKind;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, catch_panic, ntp_origin};
use nowcam_media::echo::EchoCanceller;
use nowcam_media::record::Recorder;
use nowcam_media::record::mcap::Journal;
use nowcam_net::{self as net, Link, LinkMode, PlainLink, SealedLink};
use tracing::{info, warn};

use crate::call::OwnCamera;
use crate::choice::{Choice, parse_names};
use crate::config::Config;
use crate::event::Event;
use crate::output::{Inputs, Outputs, Taps};
use crate::refusals::{several_senders, warn_of, warn_of_cameras};
use crate::stats::{Meter, Stats};
use crate::talk::Microphone;

/// With `--once`, what is buffered has this long to play after the sender has gone.
const PLAY_OUT: Span = Span::ms(400);

struct Running<'a> {
    outlets: &'a Outlets<Event, Stats>,
    link: Link,
    reporter: Reporter,
    meter: Meter,
    recorder: Option<&'a Recorder>,
    journal: Option<&'a Journal>,
    outputs: Outputs<'a>,
    /// The library's user may choose through these.
    taps: Taps,
    choice: Choice,
    takes_video: bool,
    /// What the user was last told of each camera that is taken.
    states: Vec<(CameraName, CameraState)>,
    config: receive::Config,
    settings: connection::Settings,
    switchboard: Switchboard,
    requests: Requests,
    /// What `--control` sets at each connection.
    controls: &'a [ControlSetting],
    ledger: Ledger,
    microphone: Option<Microphone>,
    own_camera: Option<OwnCamera>,
    sender: Option<(PeerId, Connection)>,
    sender_left: Option<Time>,
    steering: Steering,
    /// The last reason for not driving that the user was told, while it stands.
    told: Option<String>,
}

pub async fn run(
    config: Config,
    taps: Option<Taps>,
    requests: Requests,
    outlets: Outlets<Event, Stats>,
) -> Result<(), Failure> {
    let mut stopped = pin!(outlets.stop.wait(config.duration));
    let sdp = config.rtp.as_ref().map(|rtp| sdp::load(&rtp.sdp)).transpose()?;
    let link = open_link(&config, sdp.as_ref())?;
    let switchboard =
        Switchboard::open(&config.data, false, outlets.outbox.clone(), outlets.inbox.clone())?;
    let echo = (config.talk.is_some() && config.echo_cancel).then(EchoCanceller::default);
    let reference = echo.as_ref().map(EchoCanceller::reference);
    let OpenSources { videos, audio } = tokio::select! {
        opened = open_sources(&config) => opened?,
        () = &mut stopped => return Ok(()),
    };
    let microphone = audio.map(|source| Microphone::start(source, echo)).transpose()?;
    let inputs = Inputs {
        outbox: outlets.outbox.clone(),
        requests: requests.clone(),
        microphone_muted: microphone.as_ref().map(|it| Arc::clone(&it.muted)),
        echo: reference,
    };
    // The recording may refuse to replace a file, and then no other is touched.
    let recorder = config.files.record.as_ref().map(Recording::start).transpose()?;
    let outcome = async {
        let link = link.dump_to(config.files.dump_pcap.as_deref())?;
        let journal = recorder.as_ref().and_then(Recorder::journal);
        let mut reporter = Reporter::new(
            config.files.stats.as_deref(),
            config.files.report.as_deref().zip(Some("nowcam-receiver")),
        )?;
        reporter.journal = journal.cloned();
        let outputs =
            Outputs::start(&config, &outlets.stop, recorder.as_ref(), taps.clone(), inputs)?;
        let own_camera = config.own_camera().zip(videos.into_iter().next());
        let own_view = outputs.panel.own_picture.clone();
        let mut channels = switchboard.channels().filter(|_| journal.is_none());
        channels
            .iter_mut()
            .filter(|_| outputs.has_window)
            .for_each(|it| it.extend(STATUS_CHANNEL.parse()));
        let mut running = Running {
            outlets: &outlets,
            link,
            reporter,
            meter: Meter::default(),
            outputs,
            taps: taps.unwrap_or_default(),
            choice: Choice::new(parse_names(&config.cameras, Cause::InvalidConfig)?),
            takes_video: config.takes_video,
            states: Vec::new(),
            own_camera: own_camera.map(|(it, source)| OwnCamera::start(it, source, own_view)),
            recorder: recorder.as_ref(),
            journal,
            config: receive::Config::new(
                rand::random(),
                config.playout,
                config.link.packet_bytes().into(),
                sdp,
            ),
            sender: None,
            settings: connection::Settings {
                mtu: config.link.packet_bytes().into(),
                modes: config.data.channel_modes()?,
                channels,
                ..Default::default()
            },
            switchboard,
            requests,
            controls: &config.controls,
            ledger: Ledger::default(),
            microphone,
            sender_left: None,
            steering: Steering::default(),
            told: None,
        };
        running.taps.choice.put(running.choice.clone());
        outlets.started.put(());
        let served = catch_panic(running.serve(config.once, stopped)).await;
        // The window may have left a last, neutral state.
        running.send(Time::now());
        running.sender.iter_mut().for_each(|(_, it)| it.close(&mut running.ledger));
        running.switchboard.close(&mut running.ledger);
        // The sender is owed the last receipts.
        running.send(Time::now());
        running.link.close();
        let finished = running.outputs.finish();
        served.map_err(Failure::from).flatten().and(finished)
    }
    .await;
    let recorded = recorder.map_or(Ok(()), Recorder::finish);
    outcome.and(recorded.map_err(Failure::from))
}

/// The microphone and the camera of `--talk`.
async fn open_sources(config: &Config) -> Result<OpenSources, Failure> {
    let Some(audio) = &config.talk else {
        return Ok(OpenSources { videos: Vec::new(), audio: None });
    };
    let sources = OpenSources::open(config.own_camera().as_slice(), audio, false, &[]).await?;
    if sources.audio.is_none() && sources.videos.is_empty() {
        let mistake =
            "there is no microphone for --talk; plug one in, or name a source with --audio";
        return Err(Failure::new(Cause::DeviceNotFound, mistake));
    }
    Ok(sources)
}

fn open_link(config: &Config, sdp: Option<&sdp::SessionDescription>) -> Result<Link, Failure> {
    let Some((rtp, sdp)) = config.rtp.as_ref().zip(sdp) else {
        let settings = config.link.settings(1)?;
        let role = if config.files.record.is_some() { Role::Recorder } else { Role::Receiver };
        let mut link = SealedLink::open(role, settings.clone(), config.link.key_path()?)?;
        link.endpoint.introduce(OwnIdentity::of_receiver(), config.name.as_deref());
        match settings.mode {
            LinkMode::Dial(_) => info!("{settings}"),
            LinkMode::Listen { .. } => info!("waiting for a sender {settings}"),
        }
        return Ok(link.into());
    };
    let video = sdp.video.as_ref().map(|video| (MediaKind::Video, video.ports));
    let streams: Vec<_> = video
        .into_iter()
        .chain(sdp.audio.as_ref().map(|audio| (MediaKind::Audio, audio.ports)))
        .collect();
    let rtcp_to = rtp.rtcp_to.as_deref().map(parse_host).transpose()?;
    let link = PlainLink::receiver(
        &streams,
        rtcp_to.as_ref().map(net::HostPort::resolve_one).transpose()?,
    )?;
    let ports: Vec<_> = streams.iter().map(|(_, ports)| ports.rtp.to_string()).collect();
    info!("waiting for unencrypted RTP on UDP port {}", ports.join(" and "));
    Ok(link.into())
}

impl Running<'_> {
    async fn serve(
        &mut self,
        once: bool,
        stopped: impl Future<Output = ()>,
    ) -> Result<(), Failure> {
        let mut stopped = pin!(stopped);
        loop {
            let end = self.sender_left.filter(|_| once).map_or(Time::NEVER, |left| left + PLAY_OUT);
            let connection = self.sender.as_ref().map_or(Time::NEVER, |(.., it)| it.deadline());
            let observed = self.taps.observers.wake(Time::now());
            let deadline = connection.min(self.reporter.deadline()).min(end).min(observed);
            tokio::select! {
                () = self.link.ready() => {}
                () = self.switchboard.ready() => {}
                () = self.requests.ready() => {}
                Some(sound) = async { self.microphone.as_ref()?.next().await } => {
                    self.sender.iter_mut().for_each(|(.., it)| it.send_sound(Time::now(), &sound));
                }
                Some(item) = async { self.own_camera.as_ref()?.next().await } => {
                    let sender = self.sender.as_mut().map(|(_, it)| it);
                    self.own_camera.as_mut().expect("it gave the item").take(Time::now(), item, sender);
                }
                Some(name) = self.outputs.panel.chosen.next() => self.choose(|it| it.put_first(&name)),
                Some(names) = self.taps.chosen.next() => self.choose(|it| it.choose(names)),
                () = deadline.wait() => if Time::now() >= end { break },
                () = &mut stopped => break,
            }
            self.receive()?;
            self.pass_on(Time::now())?;
            self.send(Time::now());
            self.report(Time::now());
            if let Some(names) = self.link.sealed().and_then(|it| it.endpoint.dilemma(Time::now()))
            {
                return Err(several_senders(names));
            }
        }
        Ok(())
    }

    fn receive(&mut self) -> Result<(), Failure> {
        let outlets = self.outlets;
        let tell = |event: Option<Event>| event.map(|it| outlets.events.push_evicting(it));
        while let Some(event) = self.link.poll() {
            let now = Time::now();
            match (event, &mut self.sender) {
                (net::Event::Connected(peer, identity), _) => {
                    tell(Peer::of(peer, &identity).map(Event::Connected));
                    (self.sender, self.sender_left) =
                        (Some((peer, self.connect(now, identity))), None);
                    self.meter.on_new_session();
                }
                (net::Event::Packet(it), Some((_, sender))) => {
                    for received in sender.receive(
                        (it.arrived, now),
                        it.media_kind,
                        &it.bytes,
                        &mut self.ledger,
                    ) {
                        match received {
                            Received::Message(it) => self.deliver(now, it.message),
                            Received::Refused(what, refusal) => warn_of(what, refusal),
                        }
                    }
                }
                (net::Event::Heard(_, heard), Some((_, sender))) => {
                    sender.outgoing.transport.on_heard(now, heard)
                }
                (net::Event::Changed(_, identity), Some((_, sender))) => {
                    sender.on_changed(now, identity)
                }
                (net::Event::Closed(peer, identity, _), _) => {
                    tell(Peer::of(peer, &identity).map(Event::Lost));
                    self.pass_on(now)?;
                    self.sender.iter_mut().for_each(|(_, it)| it.close(&mut self.ledger));
                    (self.sender, self.sender_left) = (None, Some(now));
                    self.steering.on_closed();
                    self.requests.on_closed();
                    self.outputs.panel.sender.try_take();
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn deliver(&self, now: Time, message: Message) {
        let peer = || self.sender.as_ref().and_then(|(peer, it)| Peer::of(*peer, &it.peer));
        self.outputs.show_message(now, &message);
        self.taps.observers.on_message(&message, peer);
        self.journal.iter().for_each(|it| it.on_message_from_robot(&message));
        self.switchboard.deliver(message, peer);
    }

    /// Changes the choice of cameras, and tells the sender and the library's user.
    fn choose(&mut self, change: impl FnOnce(&mut Choice)) {
        change(&mut self.choice);
        self.taps.choice.put(self.choice.clone());
        let incoming = self.sender.as_mut().and_then(|(_, it)| it.incoming.as_mut());
        incoming.into_iter().for_each(|it| it.choose(Time::now(), self.choice.tracks()));
    }

    fn connect(&mut self, now: Time, sender: Identity) -> Connection {
        let numbering = Numbering::random(&mut rand::rng(), ntp_origin());
        let mut connection = Connection::new(now, sender, self.settings.clone(), numbering);
        connection.incoming = Some(IncomingTracks::new(self.config.clone()));
        self.journal.iter().for_each(|it| it.restart(now));
        self.taps.lacks_robot_time.put(!connection.supports(Capabilities::ROBOT_TIME));
        self.taps.observers.restart();
        self.requests.on_closed();
        for answer in self.controls.iter().map(|it| self.requests.ask(Request::to_set(it))) {
            tokio::spawn(async { answer.wait().await.inspect_err(|it| warn!("--control: {it}")) });
        }
        match &self.microphone {
            Some(it) if connection.supports(Capabilities::TALK) => {
                connection.outgoing.add_sound(it.format.clone(), false)
            }
            Some(_) => {
                warn!("the sender is nowcam 0.1, which has no talk-back; update it to use --talk")
            }
            None => {}
        }
        self.own_camera.iter_mut().for_each(|it| it.on_connected(now, &mut connection));
        connection
    }

    /// Hands the frames and the sound to the outputs, and the sender's state to the window.
    fn pass_on(&mut self, now: Time) -> Result<(), Failure> {
        while let Some((_, sender)) = &mut self.sender
            && let Some(it) = sender.take_reliable(&mut self.ledger, |it| {
                if it.channel.is_own() { Ok(true) } else { self.switchboard.offer(it) }
            })
        {
            match it.channel.is_own() {
                true => self.requests.on_reply(&it.data),
                false => self.deliver(now, it),
            }
        }
        let Some((peer, sender)) = &mut self.sender else { return Ok(()) };
        self.journal.iter().for_each(|it| it.follow(now, sender));
        let robot_clock = sender.robot_clock();
        let drive = self.steering.state(now, sender);
        let cure = drive.and_then(DriveState::cure);
        if cure != self.told {
            drive.zip(cure.as_ref()).into_iter().for_each(|(state, cure)| warn!("{state}. {cure}"));
            self.told = cure;
        }
        if self.outputs.has_window {
            self.outputs.panel.sender.put(SenderState {
                name: sender.peer.name.clone(),
                rtt: sender.incoming.as_ref().and_then(|it| it.status().rtt),
                drive,
                sender_judges_pictures: sender.supports(Capabilities::STAMPED_INPUT),
                talk: sender.sound_refusal(now),
                microphone_works: self.microphone.as_ref().is_some_and(Microphone::works),
            });
        }
        let Some(incoming) = &mut sender.incoming else { return Ok(()) };
        self.outputs.pictures.timing.put(Timing { robot_clock, ..Timing::of(now, incoming) });
        while let Some(event) = incoming.poll_event(now) {
            if let receive::Event::Begin(_, cameras) = &event {
                self.choice.on_offer(cameras.clone())?;
                self.taps.choice.put(self.choice.clone());
                self.taps.observers.wake_all();
                match self.takes_video {
                    true => incoming.choose(now, self.choice.tracks()),
                    false => incoming.choose_none(now),
                }
            }
            self.outputs.take(*peer, event, &self.choice)?;
        }
        self.outputs.pictures.wanted_key_frames().for_each(|it| incoming.want_key_frame(now, it));
        let state_of =
            |track: &usize| incoming.cameras().nth(*track).map(|(name, it)| (name.clone(), it));
        let states = Vec::from_iter(incoming.chosen().iter().filter_map(state_of));
        if states != self.states && !states.is_empty() {
            warn_of_cameras(&self.states, &states);
            self.outputs.panel.cameras.put(states.clone());
            self.states = states;
        }
        Ok(())
    }

    fn send(&mut self, now: Time) {
        let backlogs = Connection::backlogs(now, self.sender.iter().map(|(_, it)| it));
        self.switchboard.follow(backlogs, &mut self.ledger);
        self.switchboard.read(|mut message, mut driver: Driver| {
            if driver.hands.is_none()
                && driver.picture.is_none()
                && message.channel.as_str() == INPUT_CHANNEL
            {
                let first = self.choice.taken.first().and_then(|it| self.choice.track_of(it));
                let newest = first.and_then(|it| self.outputs.pictures.totals(it).last);
                driver = newest.map_or(driver, |it| it.answered_by(driver));
                message.robot_time = driver.robot_time;
            }
            let sender = self.sender.as_mut().map(|(_, it)| it);
            self.journal
                .iter()
                .filter(|_| sender.is_some())
                .for_each(|it| it.on_message_to_robot(&message));
            self.steering.send(now, message, driver, sender, &mut self.ledger);
        });
        let Some((peer, sender)) = &mut self.sender else { return };
        self.own_camera.iter_mut().for_each(|it| it.serve(now, *peer, sender));
        // A sender describes its cameras once one has given a picture.
        if self.choice.offered.is_some() {
            self.requests.send(now, sender, self.choice.taken.first().map(CameraName::as_str));
        }
        while let Some(packet) = sender.poll(now, &mut self.ledger) {
            self.link.send(now, *peer, &packet);
        }
    }

    fn report(&mut self, now: Time) {
        let stats = self.reporter.report(now, |elapsed| {
            let sender = self.sender.as_ref().map(|(_, it)| it);
            let incoming = sender.and_then(|it| it.incoming.as_ref());
            let mut stats = self.meter.read(now, elapsed, incoming, (&self.choice, &self.outputs));
            stats.key = sender.and_then(|it| Some(it.peer.key.as_deref()?.into()));
            stats.name = sender.and_then(|it| Some(it.peer.name.as_deref()?.into()));
            let drive = sender.and_then(|it| self.steering.state(now, it));
            stats.driving = drive == Some(DriveState::Driving);
            stats.not_driving = drive.and_then(|state| Some(format!("{state}. {}", state.cure()?)));
            let paths = self.sender.iter().flat_map(|(peer, _)| self.link.paths(now, *peer));
            stats.paths = paths.map(PathStats::of).collect();
            stats.rejected_datagrams = self.link.rejected();
            stats.recording_failed = self.recorder.is_some_and(Recorder::has_failed);
            self.switchboard.observed = self.taps.observers.channels();
            self.switchboard.count_drops(&mut self.ledger, self.sender.is_some());
            stats.channels = channel_stats(&self.ledger);
            stats
        });
        if let Some(stats) = stats {
            self.outputs.panel.figures.put(stats.figures());
            self.outlets.stats.put(stats);
        }
    }
}
