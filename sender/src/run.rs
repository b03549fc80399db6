//! The network's thread. It wires the sources, the viewers and the link together.

use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use nowcam_app::cameras::{CameraSettings, EncoderThreads, News, OpenSources};
use nowcam_app::{Failure, Figures, Outlets, Peer, Recording, Reporter, Switchboard};
use nowcam_common::cameras::CameraState;
use nowcam_common::codec::VideoFormat;
use nowcam_common::send::Numbering;
use nowcam_common::units::{Bitrate, Span, Time};
use nowcam_common::viewers::{FromViewer, Robot, Source, Task, Viewers};
use nowcam_host::{Clock, catch_panic, ntp_origin, to_wall_clock};
use nowcam_media::Picture;
use nowcam_media::capture::{Pushed, VideoSource};
use nowcam_media::echo::EchoCanceller;
use nowcam_media::encode::SoftwareEncoder;
use nowcam_media::record::Recorder;
use nowcam_media::record::mcap::Journal;
use nowcam_net as net;
use tracing::{info, warn};

use crate::advice::CodecAdvice;
use crate::config::Config;
use crate::event::{Event, SourceKind};
use crate::feed::{Feed, Item};
use crate::links::Links;
use crate::requests::{RequestThread, set_at_start};
use crate::screen::Screen;
use crate::setup;
use crate::stats::{Meter, Stats};
use crate::talk_back::TalkBack;

/// After the source has ended, the last frames have this long to be sent and repaired.
const LINGER: Span = Span::ms(300);

struct Running<'a> {
    config: &'a Config,
    cameras: &'a [CameraSettings],
    /// How many of their sources have ended.
    ended: usize,
    outlets: &'a Outlets<Event, Stats>,
    link: Links,
    rtp_to: Option<SocketAddr>,
    recorder: Option<&'a Recorder>,
    journal: Option<&'a Journal>,
    feed: Feed,
    viewers: Viewers<Arc<Picture>>,
    encoders: EncoderThreads,
    switchboard: Switchboard,
    requests: RequestThread,
    talk_back: TalkBack,
    screen: Option<Screen>,
    reporter: Reporter,
    meter: Meter,
    advice: CodecAdvice,
    end: Time,
}

pub async fn run(
    config: Config,
    pushed: Vec<Pushed>,
    outlets: Outlets<Event, Stats>,
) -> Result<(), Failure> {
    let mut stop = pin!(outlets.stop.wait(config.duration));
    let cameras = config.camera_settings()?;
    let open = async {
        let element = setup::find_element(&config).await;
        let sources = OpenSources::open(&cameras, &config.audio, config.repeat, &pushed).await?;
        let controls =
            cameras.iter().zip(&sources.videos).map(|(it, its)| (it.name.as_str(), &its.controls));
        set_at_start(&config.controls, &Vec::from_iter(controls))?;
        Ok::<_, Failure>((element, sources, setup::open_link(&config).await?))
    };
    let (element, sources, (mut link, rtp_to)) = tokio::select! {
        opened = open => opened?,
        () = &mut stop => return Ok(()),
    };
    let identity = setup::identify(&config);
    link.sealed()
        .into_iter()
        .for_each(|it| it.endpoint.introduce(identity.introduction.clone(), None));
    let link = Links::open(&config, link, sources.audio.is_some())?;
    let switchboard =
        Switchboard::open(&config.data, true, outlets.outbox.clone(), outlets.inbox.clone())?;
    // The recording may refuse to replace a file, and then no other is touched.
    let recorder = config.files.record.as_ref().map(Recording::start).transpose()?;
    let journal = recorder.as_ref().and_then(Recorder::journal);
    journal.iter().for_each(|it| it.follow_own_clock(Time::now()));
    let outcome = async {
        let echo = config.echo_cancel.then(EchoCanceller::default);
        let robot = Robot {
            introduction: identity.introduction.clone(),
            connection: config.connection(switchboard.channels()),
            rules: config.driving.rules()?,
            has_speaker: config.speaker != "none",
            has_screen: config.has_screen(),
            has_camera: cameras.iter().any(|it| !matches!(it.source, VideoSource::Pushed)),
        };
        let talk_back = TalkBack::new(&config.speaker, echo.as_ref().map(EchoCanceller::reference));
        let feed =
            Feed::start(&config, (&cameras, sources), recorder.as_ref(), echo, &outlets.events)?;
        let source = Source {
            cameras: cameras.iter().map(CameraSettings::waiting).collect(),
            max_bitrate: config
                .max_bitrate
                .filter(|_| cameras.len() > 1)
                .map(|it| Bitrate::bps(it.into())),
            audio: feed.audio_format.clone(),
            sends_silence: config.send_silence,
        };
        let open_screen = || Screen::open(&config, &outlets.stop, talk_back.playout.clone());
        let mut running = Running {
            config: &config,
            cameras: &cameras,
            ended: 0,
            outlets: &outlets,
            link: link.dump_to(config.files.dump_pcap.as_deref())?,
            rtp_to,
            reporter: Reporter::new(
                config.files.stats.as_deref(),
                config.files.report.as_deref().zip(Some("nowcam-sender")),
            )?,
            meter: Meter::new(&identity.introduction.name),
            advice: CodecAdvice::default(),
            recorder: recorder.as_ref(),
            journal,
            screen: config.has_screen().then(open_screen).transpose()?,
            talk_back,
            requests: RequestThread::start(feed.cameras.handles.clone()),
            feed,
            viewers: Viewers::new(robot, source),
            switchboard,
            encoders: EncoderThreads::new(element),
            end: Time::NEVER,
        };
        running.reporter.journal = journal.cloned();
        running.viewers.set_wall_clock(to_wall_clock());
        outlets.started.put(());
        let outcome = catch_panic(running.serve(stop)).await;
        let finished = running.say_goodbye();
        outcome?.and(finished)
    }
    .await;
    let recorded = recorder.map_or(Ok(()), Recorder::finish);
    outcome.and(recorded.map_err(Failure::from))
}

impl Running<'_> {
    async fn serve(&mut self, mut stop: Pin<&mut impl Future<Output = ()>>) -> Result<(), Failure> {
        if self.cameras.is_empty() {
            self.describe(None)?;
        }
        while Time::now() < self.end {
            let deadline = self.viewers.deadline().min(self.reporter.deadline()).min(self.end);
            tokio::select! {
                () = self.link.ready() => {}
                () = self.switchboard.ready() => {}
                () = deadline.wait() => {}
                Some((id, frame)) = self.encoders.finished.next() => self.viewers.on_encoded(Time::now(), id, frame),
                Some((peer, reply)) = self.requests.replies.next() => self.viewers.reply(Time::now(), peer, &reply),
                item = self.feed.next() => self.take(item?)?,
                () = &mut stop => break,
            }
            self.receive();
            self.deliver();
            self.follow_viewers();
            self.send();
            self.report();
        }
        Ok(())
    }

    /// Writes the SDP file, if one is asked for, with the first camera's format.
    fn describe(&self, video: Option<VideoFormat>) -> Result<(), Failure> {
        let path = self.config.rtp.as_ref().and_then(|rtp| rtp.sdp.as_ref());
        let Some((path, to)) = path.zip(self.rtp_to) else { return Ok(()) };
        let encoder = video.map(|it| self.config.encoder_settings(it));
        setup::write_sdp(path, to, encoder, self.feed.audio_format.clone())
    }

    fn take(&mut self, item: Item) -> Result<(), Failure> {
        match item {
            Item::Camera(track, News::Picture(frame)) => {
                if self.viewers.cameras()[track].state == CameraState::Waiting {
                    self.on_format(track, frame.format)?;
                }
                if let Some(screen) = self.screen.as_ref().filter(|_| track == 0) {
                    screen.panel.own_picture.put(Arc::clone(&frame.picture));
                }
                self.viewers.on_picture(Time::now(), frame.into_shot(track));
            }
            Item::Camera(track, News::Presence(is_present)) => self.on_presence(track, is_present),
            Item::Camera(track, News::End(outcome)) if self.ended + 1 < self.cameras.len() => {
                let cause =
                    outcome.map_or_else(|it| it.to_string(), |()| "its source has ended".into());
                warn!("going on without the camera {}: {cause}", self.cameras[track].name);
                self.ended += 1;
                self.on_presence(track, false);
            }
            Item::Camera(_, News::End(Err(error))) => return Err(error.into()),
            Item::Camera(_, News::End(Ok(()))) | Item::End => {
                info!("the source has ended");
                self.end = Time::now() + LINGER;
            }
            Item::Sound(codec, sound) => self.viewers.on_sound(Time::now(), codec, &sound),
        }
        Ok(())
    }

    fn on_format(&mut self, track: usize, format: VideoFormat) -> Result<(), Failure> {
        // An encoder that cannot work for anyone is an error now. Later, a fault is one viewer's.
        SoftwareEncoder::new(self.config.encoder_settings(format))?;
        if track == 0 {
            self.describe(Some(format))?;
        }
        self.viewers.on_format(Time::now(), track, self.cameras[track].video_settings(format));
        Ok(())
    }

    fn on_presence(&mut self, track: usize, is_present: bool) {
        self.viewers.on_presence(Time::now(), track, is_present);
        let name = self.cameras[track].name.to_string();
        self.outlets.events.push_evicting(match (self.config.cameras.is_empty(), is_present) {
            (true, _) => SourceKind::Video.event(is_present),
            (false, true) => Event::CameraBack(name),
            (false, false) => Event::CameraLost(name),
        });
    }

    fn receive(&mut self) {
        let outlets = self.outlets;
        let tell = |event: Option<Event>| event.map(|it| outlets.events.push_evicting(it));
        while let Some(event) = self.link.poll() {
            match event {
                net::Event::Packet(it) => {
                    self.viewers.on_packet((it.arrived, Time::now()), it.peer, &it.bytes)
                }
                net::Event::Feedback(peer, arrived, it) => {
                    self.viewers.on_feedback(arrived, peer, &it)
                }
                net::Event::Heard(peer, heard) => self.viewers.on_heard(Time::now(), peer, heard),
                net::Event::Connected(peer, identity) => {
                    tell(Peer::of(peer, &identity).map(Event::ViewerJoined));
                    let numbering = Numbering::random(&mut rand::rng(), ntp_origin());
                    self.viewers.on_connected(Time::now(), peer, identity, numbering);
                }
                net::Event::Changed(peer, identity) => {
                    self.viewers.on_changed(Time::now(), peer, identity)
                }
                net::Event::Closed(peer, identity, _) => {
                    tell(Peer::of(peer, &identity).map(Event::ViewerLeft));
                    // Its last reliable messages may have come with its goodbye.
                    self.deliver();
                    self.viewers.on_closed(peer);
                }
            }
        }
    }

    /// Hands on the viewers' messages and sound.
    fn deliver(&mut self) {
        self.viewers.speaker_has_failed = self.talk_back.playout.has_failed();
        while let Some(event) =
            self.viewers.poll_with_reliable(Time::now(), |it| self.switchboard.offer(it))
        {
            match event {
                FromViewer::Message(peer, message) => {
                    self.journal.iter().for_each(|it| it.on_message_to_robot(&message));
                    self.switchboard
                        .deliver(message, || Peer::of(peer?, self.viewers.identity(peer?)?))
                }
                FromViewer::Talk(peer, event) => {
                    let sound = if let Some(it) = &self.screen {
                        it.take(peer, event)
                    } else {
                        Some(event)
                    };
                    sound.into_iter().for_each(|it| self.talk_back.take(peer, it));
                }
                FromViewer::TalkEnded(peer) => self.talk_back.end(peer),
            }
        }
        while let Some((peer, request)) = self.viewers.poll_request(Time::now()) {
            self.requests.take(peer, request);
        }
        self.screen.iter().for_each(|it| it.follow(Time::now(), self.viewers.caller()));
    }

    /// Opens and closes encoders, for video and for sound, as the viewers need them.
    fn follow_viewers(&mut self) {
        self.encoders.follow(&self.viewers.encoders);
        let wants_opus = self
            .viewers
            .iter_mut()
            .any(|(_, it)| it.connection.outgoing.profile.audio_format.is_some());
        self.feed.wants_opus.store(wants_opus, Relaxed);
    }

    fn send(&mut self) {
        self.switchboard.follow(self.viewers.backlogs(Time::now()), &mut self.viewers.ledger);
        self.switchboard.read(|message, _| {
            self.journal.iter().for_each(|it| it.on_message_from_robot(&message));
            self.viewers.send_message(Time::now(), &message)
        });
        self.viewers.serve(Time::now, |now, peer, task| match task {
            Task::Send(packet) => self.link.send(now, peer, &packet),
            Task::Encode(job) => self.encoders.encode(job),
        });
    }

    fn report(&mut self) {
        let now = Time::now();
        self.journal.iter().for_each(|it| it.follow_own_clock(now));
        let stats = self.reporter.report(now, |elapsed| {
            self.viewers.set_wall_clock(to_wall_clock());
            let has_peer =
                self.viewers.iter_mut().any(|(_, it)| it.connection.outgoing.profile.is_native);
            self.switchboard.count_drops(&mut self.viewers.ledger, has_peer);
            let mut stats =
                self.meter.read(now, elapsed, &self.feed, &mut self.viewers, &mut self.link.native);
            stats.recording_failed = self.recorder.is_some_and(Recorder::has_failed);
            stats.rejected_datagrams = self.link.native.rejected();
            stats
        });
        if let Some(stats) = stats {
            let first = self
                .viewers
                .iter_mut()
                .next()
                .and_then(|(_, it)| it.connection.outgoing.first_video());
            if let Some(video) = first {
                self.advice.review(
                    &stats,
                    (video.camera.settings.format.codec, video.max_bitrate.as_kbps()),
                );
            }
            self.screen.iter().for_each(|it| {
                it.panel
                    .figures
                    .put(Figures { lines: vec![stats.to_string()], ..Figures::default() })
            });
            self.outlets.stats.put(stats);
        }
    }

    fn say_goodbye(mut self) -> Result<(), Failure> {
        self.send();
        self.viewers.close(Time::now());
        self.switchboard.close(&mut self.viewers.ledger);
        self.deliver();
        self.send();
        self.link.close();
        self.screen.map_or(Ok(()), Screen::finish)
    }
}
