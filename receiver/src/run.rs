//! The network's thread. It wires the link, the session and the outputs together.

use std::pin::pin;

use nowcam_app::{Failure, Outlets, Peer, Recording, Reporter, parse_host};
use nowcam_common::receive::{self, Session};
use nowcam_common::sdp;
use nowcam_common::secure::{KeyName, PeerId, Role};
use nowcam_common::transport::MediaKind;
use nowcam_common::units::{Span, Time};
use nowcam_host::Clock;
use nowcam_media::record::Recorder;
use nowcam_net::{self as net, Link, LinkMode, PlainLink, SealedLink};
use tracing::info;

use crate::config::Config;
use crate::decode::Timing;
use crate::event::Event;
use crate::output::{Outputs, Taps};
use crate::stats::{Meter, Stats};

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
    sender: Option<(PeerId, Session)>,
    /// The name of the sender's key.
    key: Option<KeyName>,
    sender_left: Option<Time>,
}

pub async fn run(
    config: Config,
    taps: Option<Taps>,
    outlets: Outlets<Event, Stats>,
) -> Result<(), Failure> {
    let stopped = outlets.stop.wait(config.duration);
    let sdp = config.rtp.as_ref().map(|rtp| sdp::load(&rtp.sdp)).transpose()?;
    let link = open_link(&config, sdp.as_ref())?;
    // The recording may refuse to replace a file, and then no other is touched.
    let recorder = config.files.record.as_ref().map(Recording::start).transpose()?;
    let outcome = async {
        let recording = recorder.as_ref().map(Recorder::input);
        let mut running = Running {
            outlets: &outlets,
            link: link.dump_to(config.files.dump_pcap.as_deref())?,
            reporter: Reporter::new(config.files.stats.as_deref())?,
            meter: Meter::default(),
            outputs: Outputs::start(&config, &outlets.stop, recording, taps)?,
            recorder: recorder.as_ref(),
            config: receive::Config::new(
                rand::random(),
                config.playout,
                config.link.mtu.into(),
                sdp,
            ),
            sender: None,
            key: None,
            sender_left: None,
        };
        outlets.started.put(());
        running.serve(config.once, stopped).await;
        running.link.close();
        running.outputs.finish()
    }
    .await;
    let recorded = recorder.map_or(Ok(()), Recorder::finish);
    outcome.and(recorded.map_err(Failure::from))
}

fn open_link(config: &Config, sdp: Option<&sdp::Session>) -> Result<Link, Failure> {
    let Some((rtp, sdp)) = config.rtp.as_ref().zip(sdp) else {
        let link_mode = config.link.mode(1)?;
        let link = SealedLink::open(Role::Receiver, link_mode.clone(), config.link.key_path()?)?;
        match link_mode {
            LinkMode::Dial(target) => info!("dialling {target}"),
            LinkMode::Listen { address, .. } => {
                info!("waiting for a sender on UDP port {}", address.0.port())
            }
        }
        return Ok(link.into());
    };
    let video = sdp.video.as_ref().map(|video| (MediaKind::Video, video.ports));
    let streams: Vec<_> = video
        .into_iter()
        .chain(sdp.audio.as_ref().map(|audio| (MediaKind::Audio, audio.ports)))
        .collect();
    let resolve = |to: &net::HostPort| {
        to.resolve()?.into_iter().min().ok_or_else(|| net::Error::UnknownHost(to.host.clone()))
    };
    let rtcp_to = rtp.rtcp_to.as_deref().map(parse_host).transpose()?;
    let link = PlainLink::receiver(&streams, rtcp_to.as_ref().map(resolve).transpose()?)?;
    let ports: Vec<_> = streams.iter().map(|(_, ports)| ports.rtp.to_string()).collect();
    info!("waiting for unsealed RTP on UDP port {}", ports.join(" and "));
    Ok(link.into())
}

impl Running<'_> {
    async fn serve(&mut self, once: bool, stopped: impl Future<Output = ()>) {
        let mut stopped = pin!(stopped);
        loop {
            let end = self.sender_left.filter(|_| once).map_or(Time::NEVER, |left| left + PLAY_OUT);
            let session = self.sender.as_ref().map_or(Time::NEVER, |(_, it)| it.deadline());
            let deadline = session.min(self.reporter.deadline()).min(end);
            tokio::select! {
            () = self.link.ready() => {}
            () = deadline.wait() => if Time::now() >= end { break },
            () = &mut stopped => break,
            }
            self.receive();
            self.pass_on(Time::now());
            self.report(Time::now());
        }
    }

    fn receive(&mut self) {
        let outlets = self.outlets;
        let tell = |event: Option<Event>| event.map(|it| outlets.events.push_evicting(it));
        while let Some(event) = self.link.poll() {
            match (event, &mut self.sender) {
                (net::Event::Connected(peer, identity), sender) => {
                    tell(Peer::of(peer, &identity).map(Event::Connected));
                    *sender = Some((peer, Session::new(self.config.clone())));
                    (self.key, self.sender_left) = (identity.key, None);
                    self.meter.on_new_session();
                }
                (net::Event::Packet(packet), Some((_, session))) => {
                    session.receive(packet.arrived, packet.media_kind, &packet.bytes)
                }
                (net::Event::Packet(_), None) => {}
                (net::Event::Changed(_, identity), _) => self.key = identity.key,
                (net::Event::Closed(peer, identity), _) => {
                    tell(Peer::of(peer, &identity).map(Event::Lost));
                    self.pass_on(Time::now());
                    (self.sender, self.sender_left) = (None, Some(Time::now()));
                }
            }
        }
    }

    fn pass_on(&mut self, now: Time) {
        let Some((peer, session)) = &mut self.sender else { return };
        self.outputs.timing.put(Timing {
            follow_sound: session.pictures_follow_sound(),
            picture_offset: session.picture_offset(now),
            skew: session.skew(),
        });
        while let Some(event) = session.poll_event(now) {
            self.outputs.take(event);
        }
        if self.outputs.video.wants_key_frame() {
            session.want_key_frame(now);
        }
        while let Some((kind, packet)) = session.poll_rtcp(now) {
            self.link.send(now, *peer, kind, &packet);
        }
    }

    fn report(&mut self, now: Time) {
        let stats = self.reporter.report(now, |elapsed| {
            let session = self.sender.as_ref().map(|(_, session)| session);
            let mut stats = self.meter.read(now, elapsed, session, &self.outputs);
            stats.key = session.and(self.key.as_deref()).map(String::from);
            stats.rejected_datagrams = self.link.rejected();
            stats.recording_failed = self.recorder.is_some_and(Recorder::has_failed);
            stats
        });
        if let Some(stats) = stats {
            self.outputs.figures.put(stats.lines());
            self.outlets.stats.put(stats);
        }
    }
}
