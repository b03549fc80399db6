//! The network's thread. It wires the sources, the viewers and the link together.

use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use nowcam_app::{Failure, Outlets, Peer, Recording, Reporter, Switchboard};
use nowcam_common::codec::VideoFormat;
use nowcam_common::send::Numbering;
use nowcam_common::units::{Span, Time};
use nowcam_common::viewers::{FromViewer, Robot, Source, Task, Viewers};
use nowcam_host::{Clock, catch_panic, ntp_origin};
use nowcam_media::Picture;
use nowcam_media::capture::{Pushed, VideoSource};
use nowcam_media::echo::EchoCanceller;
use nowcam_media::encode::SoftwareEncoder;
use nowcam_media::record::Recorder;
use nowcam_net as net;
use tracing::info;

use crate::config::Config;
use crate::encoder::EncoderThreads;
use crate::event::Event;
use crate::feed::{Feed, Item};
use crate::links::Links;
use crate::setup;
use crate::stats::{Meter, Stats};
use crate::talk_back::TalkBack;

/// After the source has ended, the last frames have this long to be sent and repaired.
const LINGER: Span = Span::ms(300);

struct Running<'a> {
    config: &'a Config,
    outlets: &'a Outlets<Event, Stats>,
    link: Links,
    rtp_to: Option<SocketAddr>,
    recorder: Option<&'a Recorder>,
    feed: Feed,
    viewers: Viewers<Arc<Picture>>,
    encoders: EncoderThreads,
    switchboard: Switchboard,
    talk_back: TalkBack,
    reporter: Reporter,
    meter: Meter,
    end: Time,
}

pub async fn run(
    config: Config,
    pushed: Pushed,
    outlets: Outlets<Event, Stats>,
) -> Result<(), Failure> {
    let mut stop = pin!(outlets.stop.wait(config.duration));
    let open = async {
        let element = setup::find_element(&config).await;
        let sources = setup::open_sources(&config, pushed).await?;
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
        Switchboard::open(&config.data, outlets.outbox.clone(), outlets.inbox.clone())?;
    // The recording may refuse to replace a file, and then no other is touched.
    let recorder = config.files.record.as_ref().map(Recording::start).transpose()?;
    let outcome = async {
        let recording = recorder.as_ref().map(Recorder::input);
        let echo = config.echo_cancel.then(EchoCanceller::default);
        let robot = Robot {
            introduction: identity.introduction.clone(),
            connection: config.connection(switchboard.channels()),
            rules: config.driving.rules()?,
            has_speaker: config.speaker != "none",
            has_camera: sources.video.is_some() && !matches!(config.video, VideoSource::Pushed),
        };
        let mut running = Running {
            config: &config,
            outlets: &outlets,
            link: link.dump_to(config.files.dump_pcap.as_deref())?,
            rtp_to,
            reporter: Reporter::new(config.files.stats.as_deref())?,
            meter: Meter::new(&identity.introduction.name),
            recorder: recorder.as_ref(),
            talk_back: TalkBack::new(&config.speaker, echo.as_ref().map(EchoCanceller::reference)),
            feed: Feed::start(&config, sources, recording, echo, &outlets.events)?,
            viewers: Viewers::new(robot),
            switchboard,
            encoders: EncoderThreads::new(element),
            end: Time::NEVER,
        };
        outlets.started.put(());
        let outcome = catch_panic(running.serve(stop)).await;
        running.say_goodbye();
        outcome?
    }
    .await;
    let recorded = recorder.map_or(Ok(()), Recorder::finish);
    outcome.and(recorded.map_err(Failure::from))
}

impl Running<'_> {
    async fn serve(&mut self, mut stop: Pin<&mut impl Future<Output = ()>>) -> Result<(), Failure> {
        if self.feed.video_health.is_none() {
            self.configure(None)?;
        }
        while Time::now() < self.end {
            let deadline = self.viewers.deadline().min(self.reporter.deadline()).min(self.end);
            tokio::select! {
                () = self.link.ready() => {}
                () = self.switchboard.ready() => {}
                () = deadline.wait() => {}
                Some((id, frame)) = self.encoders.finished.next() => self.viewers.on_encoded(Time::now(), id, frame),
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

    fn configure(&mut self, video: Option<VideoFormat>) -> Result<(), Failure> {
        let (encoder, audio) =
            (video.map(|it| self.config.encoder_settings(it)), self.feed.audio_format.clone());
        // An encoder that cannot work for anyone is an error now. Later, a fault is one viewer's.
        encoder.map(SoftwareEncoder::new).transpose()?;
        if let Some((path, to)) =
            self.config.rtp.as_ref().and_then(|rtp| rtp.sdp.as_ref()).zip(self.rtp_to)
        {
            setup::write_sdp(path, to, encoder, audio.clone())?;
        }
        let video = video.map(|format| self.config.video_settings(format));
        self.viewers.set_source(
            Time::now(),
            Source { video, audio, sends_silence: self.config.send_silence },
        );
        Ok(())
    }

    fn take(&mut self, item: Item) -> Result<(), Failure> {
        match item {
            Item::Picture(frame) => {
                if !self.viewers.has_source() {
                    self.configure(Some(frame.format))?;
                }
                self.viewers.on_picture(Time::now(), frame.captured, frame.picture);
            }
            Item::Sound(codec, sound) => self.viewers.on_sound(Time::now(), codec, &sound),
            Item::End => {
                info!("the source has ended");
                self.end = Time::now() + LINGER;
            }
        }
        Ok(())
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
        self.viewers.speaker_has_failed = self.talk_back.has_failed();
        while let Some(event) =
            self.viewers.poll_with_reliable(Time::now(), |it| self.switchboard.offer(it))
        {
            match event {
                FromViewer::Message(peer, message) => self
                    .switchboard
                    .deliver(message, || Peer::of(peer?, self.viewers.identity(peer?)?)),
                FromViewer::Talk(peer, event) => self.talk_back.take(peer, event),
                FromViewer::TalkEnded(peer) => self.talk_back.end(peer),
            }
        }
    }

    /// Opens and closes encoders, for video and for sound, as the viewers need them.
    fn follow_viewers(&mut self) {
        self.encoders.follow(&self.viewers);
        let wants_opus = self
            .viewers
            .iter_mut()
            .any(|(_, it)| it.connection.outgoing.profile.audio_format.is_some());
        self.feed.wants_opus.store(wants_opus, Relaxed);
    }

    fn send(&mut self) {
        self.switchboard.follow(self.viewers.backlogs(Time::now()), &mut self.viewers.ledger);
        self.switchboard.read(|message, _| self.viewers.send_message(Time::now(), &message));
        self.viewers.serve(Time::now, |now, peer, task| match task {
            Task::Send(packet) => self.link.send(now, peer, &packet),
            Task::Encode(job) => self.encoders.encode(job),
        });
    }

    fn report(&mut self) {
        let now = Time::now();
        let stats = self.reporter.report(now, |elapsed| {
            let has_peer =
                self.viewers.iter_mut().any(|(_, it)| it.connection.outgoing.profile.is_native);
            self.switchboard.count_drops(&mut self.viewers.ledger, has_peer);
            let mut stats =
                self.meter.read(now, elapsed, &self.feed, &mut self.viewers, &mut self.link.native);
            stats.recording_failed = self.recorder.is_some_and(Recorder::has_failed);
            stats.rejected_datagrams = self.link.native.rejected();
            stats
        });
        stats.into_iter().for_each(|stats| self.outlets.stats.put(stats));
    }

    fn say_goodbye(mut self) {
        self.send();
        self.viewers.close(Time::now());
        self.switchboard.close(&mut self.viewers.ledger);
        self.deliver();
        self.send();
        self.link.close();
    }
}
