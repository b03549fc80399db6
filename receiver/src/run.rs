//! The network's thread. It wires the link, the session and the outputs together.

use std::pin::pin;
use std::sync::Arc;

use nowcam_app::{
    Cause, Failure, Outlets, OwnIdentity, PathStats, Peer, Recording, Reporter, Switchboard,
    channel_stats, parse_host,
};
use nowcam_common::data::Ledger;
use nowcam_common::drive::{DriveState, INPUT_CHANNEL, Steering};
use nowcam_common::ends::{DataSettings, Driver, Watcher};
use nowcam_common::receive;
use nowcam_common::sdp;
use nowcam_common::secure::{Identity, PeerId, Role};
use nowcam_common::transport::MediaKind;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, catch_panic};
use nowcam_media::echo::EchoCanceller;
use nowcam_media::record::Recorder;
use nowcam_net::{self as net, Link, LinkMode, PlainLink, SealedLink};
use tracing::{info, warn};

use crate::config::Config;
use crate::controls::WayBackState;
use crate::decode::Timing;
use crate::event::Event;
use crate::output::{Inputs, Outputs, Taps};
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
    outputs: Outputs,
    config: receive::Config,
    data_settings: DataSettings,
    switchboard: Switchboard,
    ledger: Ledger,
    microphone: Option<Microphone>,
    sender: Option<(PeerId, Identity, Watcher)>,
    sender_left: Option<Time>,
    /// It is with the sender's connection while there is one.
    steering: Steering,
    /// The last reason for not driving that the user was told, while it stands.
    told: Option<String>,
}

pub async fn run(
    config: Config,
    taps: Option<Taps>,
    outlets: Outlets<Event, Stats>,
) -> Result<(), Failure> {
    let stopped = outlets.stop.wait(config.duration);
    let sdp = config.rtp.as_ref().map(|rtp| sdp::load(&rtp.sdp)).transpose()?;
    let link = open_link(&config, sdp.as_ref())?;
    let switchboard =
        Switchboard::open(&config.data, outlets.outbox.clone(), outlets.inbox.clone())?;
    let echo = (config.talk.is_some() && config.echo_cancel).then(EchoCanceller::default);
    let reference = echo.as_ref().map(EchoCanceller::reference);
    let microphone =
        config.talk.as_ref().map(|source| Microphone::open(source, echo)).transpose()?;
    let inputs = Inputs {
        outbox: outlets.outbox.clone(),
        microphone_muted: microphone.as_ref().map(|it| Arc::clone(&it.muted)),
        echo: reference,
    };
    // The recording may refuse to replace a file, and then no other is touched.
    let recorder = config.files.record.as_ref().map(Recording::start).transpose()?;
    let outcome = async {
        let recording = recorder.as_ref().map(Recorder::input);
        let mut running = Running {
            outlets: &outlets,
            link: link.dump_to(config.files.dump_pcap.as_deref())?,
            reporter: Reporter::new(config.files.stats.as_deref())?,
            meter: Meter::default(),
            outputs: Outputs::start(&config, &outlets.stop, recording, taps, inputs)?,
            recorder: recorder.as_ref(),
            config: receive::Config::new(
                rand::random(),
                config.playout,
                config.link.packet_bytes().into(),
                sdp,
            ),
            sender: None,
            data_settings: switchboard.settings(config.link.packet_bytes()),
            switchboard,
            ledger: Ledger::default(),
            microphone,
            sender_left: None,
            steering: Steering::default(),
            told: None,
        };
        outlets.started.put(());
        let served = catch_panic(running.serve(config.once, stopped)).await;
        // The window may have left a last, neutral state.
        running.send(Time::now());
        running.link.close();
        let finished = running.outputs.finish();
        served.map_err(Failure::from).flatten().and(finished)
    }
    .await;
    let recorded = recorder.map_or(Ok(()), Recorder::finish);
    outcome.and(recorded.map_err(Failure::from))
}

fn open_link(config: &Config, sdp: Option<&sdp::Session>) -> Result<Link, Failure> {
    let Some((rtp, sdp)) = config.rtp.as_ref().zip(sdp) else {
        let settings = config.link.settings(1)?;
        let mut link = SealedLink::open(Role::Receiver, settings.clone(), config.link.key_path()?)?;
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
    info!("waiting for unsealed RTP on UDP port {}", ports.join(" and "));
    Ok(link.into())
}

fn several_senders(mut names: Vec<Arc<str>>) -> Failure {
    names.sort();
    let cure = match names.windows(2).any(|pair| pair[0] == pair[1]) {
        true => "give each sender a --name of its own, and choose one with --name",
        false => "choose one with --name",
    };
    let names: Vec<_> = names.iter().map(|name| format!("\"{name}\"")).collect();
    Failure::new(
        Cause::InvalidConfig,
        format!("several senders answer: {}; {cure}", names.join(", ")),
    )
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
            let watcher = self.sender.as_ref().map_or(Time::NEVER, |(.., it)| it.deadline());
            let deadline = watcher.min(self.reporter.deadline()).min(end);
            tokio::select! {
                () = self.link.ready() => {}
                () = self.switchboard.ready() => {}
                Some(sound) = async { self.microphone.as_ref()?.next().await } => {
                    self.sender.iter_mut().for_each(|(.., it)| it.send_sound(Time::now(), &sound));
                }
                () = deadline.wait() => if Time::now() >= end { break },
                () = &mut stopped => break,
            }
            self.receive();
            self.pass_on(Time::now());
            self.send(Time::now());
            self.report(Time::now());
            if let Some(names) = self.link.sealed().and_then(|it| it.endpoint.dilemma(Time::now()))
            {
                return Err(several_senders(names));
            }
        }
        Ok(())
    }

    fn receive(&mut self) {
        let outlets = self.outlets;
        let tell = |event: Option<Event>| event.map(|it| outlets.events.push_evicting(it));
        while let Some(event) = self.link.poll() {
            match (event, &mut self.sender) {
                (net::Event::Connected(peer, identity), sender) => {
                    tell(Peer::of(peer, &identity).map(Event::Connected));
                    let (config, data) = (self.config.clone(), self.data_settings.clone());
                    let talk = self.microphone.as_ref().map(Microphone::stream);
                    let steering = std::mem::take(&mut self.steering);
                    let watcher =
                        Watcher::new(Time::now(), &identity, config, data, talk, steering);
                    (*sender, self.sender_left) = (Some((peer, identity, watcher)), None);
                    self.meter.on_new_session();
                }
                (net::Event::Packet(it), Some((peer, identity, watcher))) => {
                    let times = (it.arrived, Time::now());
                    for message in
                        watcher.receive(times, it.media_kind, &it.bytes, &mut self.ledger)
                    {
                        self.switchboard.deliver(message, || Peer::of(*peer, identity));
                    }
                }
                (net::Event::Changed(_, new), Some((_, identity, watcher))) => {
                    watcher.on_changed(&new);
                    *identity = new;
                }
                (net::Event::Closed(peer, identity, _), _) => {
                    tell(Peer::of(peer, &identity).map(Event::Lost));
                    self.pass_on(Time::now());
                    if let Some((.., watcher)) = self.sender.take() {
                        self.steering = watcher.steering;
                    }
                    self.steering.on_closed();
                    self.sender_left = Some(Time::now());
                    self.outputs.panel.way_back.try_take();
                }
                (net::Event::Packet(_) | net::Event::Changed(..), None) => {}
            }
        }
    }

    /// Hands the session's frames and sound to the outputs.
    fn pass_on(&mut self, now: Time) {
        let Some((peer, identity, watcher)) = &mut self.sender else { return };
        let drive = watcher.drive_state(now);
        let cure = drive.and_then(DriveState::cure);
        if cure != self.told {
            drive.zip(cure.as_ref()).into_iter().for_each(|(state, cure)| warn!("{state}. {cure}"));
            self.told = cure;
        }
        self.outputs.panel.way_back.put(WayBackState {
            name: identity.name.clone(),
            rtt: watcher.session.status().rtt,
            drive,
            sender_judges_pictures: watcher.sender_judges_pictures(),
            talk: watcher.refusal(now, None),
            microphone_works: self.microphone.as_ref().is_some_and(Microphone::works),
        });
        let session = &mut watcher.session;
        self.outputs.timing.put(Timing {
            follow_sound: session.pictures_follow_sound(),
            picture_offset: session.picture_offset(now),
            skew: session.skew(),
        });
        while let Some(event) = session.poll_event(now) {
            self.outputs.take(*peer, event);
        }
        if self.outputs.video.wants_key_frame() {
            session.want_key_frame(now);
        }
    }

    fn send(&mut self, now: Time) {
        self.switchboard.read(|message, driver| {
            let is_programs_input =
                driver.hands.is_none() && message.channel.as_str() == INPUT_CHANNEL;
            let newest = || Some(self.outputs.video.totals().last?.captured);
            let driver =
                if is_programs_input { Driver { picture: newest(), ..driver } } else { driver };
            match &mut self.sender {
                Some((.., watcher)) => return watcher.send(now, message, driver, &mut self.ledger),
                None if is_programs_input => self.steering.on_unsent(driver.at),
                None => {}
            }
            self.ledger.of(&message.channel).dropped += 1;
        });
        let Some((peer, _, watcher)) = &mut self.sender else { return };
        while let Some(packet) = watcher.poll(now, &mut self.ledger) {
            self.link.send(now, *peer, &packet);
        }
    }

    fn report(&mut self, now: Time) {
        let stats = self.reporter.report(now, |elapsed| {
            let session = self.sender.as_ref().map(|(.., watcher)| &watcher.session);
            let mut stats = self.meter.read(now, elapsed, session, &self.outputs);
            stats.key = self.sender.as_ref().and_then(|(_, it, _)| Some(it.key.as_deref()?.into()));
            stats.name =
                self.sender.as_ref().and_then(|(_, it, _)| Some(it.name.as_deref()?.into()));
            let drive = self.sender.as_ref().and_then(|(.., watcher)| watcher.drive_state(now));
            stats.driving = drive == Some(DriveState::Driving);
            stats.not_driving = drive.and_then(|state| Some(format!("{state}. {}", state.cure()?)));
            let paths = self.sender.iter().flat_map(|(peer, ..)| self.link.paths(now, *peer));
            stats.paths = paths.map(PathStats::of).collect();
            stats.rejected_datagrams = self.link.rejected();
            stats.recording_failed = self.recorder.is_some_and(Recorder::has_failed);
            self.switchboard.count_drops(&mut self.ledger, self.sender.is_some());
            stats.channels = channel_stats(&self.ledger);
            stats
        });
        if let Some(stats) = stats {
            self.outputs.panel.figures.put(stats.lines());
            self.outlets.stats.put(stats);
        }
    }
}
