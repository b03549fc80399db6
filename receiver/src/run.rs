//! Wires the link, the session and the outputs together.

use std::pin::pin;

use nowcam_app::{Reporter, Stop};
use nowcam_common::receive::{Config, Session, Status};
use nowcam_common::sdp;
use nowcam_common::secure::{KeyName, PeerId, Role};
use nowcam_common::transport::MediaKind;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, lock};
use nowcam_media::record::Recorder;
use nowcam_net::{self as net, Event, Link, LinkMode, PlainLink, SealedLink};
use tracing::info;

use crate::args::Args;
use crate::error::Failure;
use crate::output::{Outputs, Pictures, Timing};
use crate::stats::Stats;

/// With `--once`, what is buffered has this long to play after the sender has gone.
const PLAY_OUT: Span = Span::ms(400);

struct Running<'a> {
    link: Link,
    reporter: Reporter,
    recorder: Option<&'a Recorder>,
    outputs: Outputs,
    config: Config,
    sender: Option<(PeerId, Session)>,
    /// The name of the sender's key.
    key: Option<KeyName>,
    reported: Status,
    sender_left: Option<Time>,
}

/// Calls `started` once the link and the outputs are open.
pub async fn run(
    args: Args,
    stop: Stop,
    tap: Option<Pictures>,
    started: impl FnOnce(),
) -> Result<(), Failure> {
    let stopped = stop.wait(args.flags.duration);
    let sdp = args.sdp.as_deref().map(sdp::load).transpose()?;
    let link = open_link(&args, sdp.as_ref())?;
    // The recording may refuse to replace a file, and then no other is touched.
    let recorder = args.flags.recording().map(Recorder::start).transpose()?;
    let outcome = async {
        let mut running = Running {
            link: link.dump_to(args.flags.dump_pcap.as_deref())?,
            reporter: Reporter::new(args.flags.stats.as_deref())?,
            outputs: Outputs::start(
                &args,
                stop.clone(),
                recorder.as_ref().map(Recorder::input),
                tap,
            )?,
            recorder: recorder.as_ref(),
            config: args.session_config(sdp),
            sender: None,
            key: None,
            reported: Status::default(),
            sender_left: None,
        };
        started();
        running.serve(args.once, stopped).await;
        running.link.close();
        running.outputs.finish()
    }
    .await;
    let recorded = recorder.map_or(Ok(()), Recorder::finish);
    outcome.and(recorded.map_err(Failure::from))
}

fn open_link(args: &Args, sdp: Option<&sdp::Session>) -> Result<Link, Failure> {
    let Some(sdp) = sdp else {
        let link_mode = args.flags.link_mode(1);
        let link = SealedLink::open(Role::Receiver, link_mode.clone(), args.flags.key_path()?)?;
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
    let link = PlainLink::receiver(&streams, args.rtcp_to.as_ref().map(resolve).transpose()?)?;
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
        while let Some(event) = self.link.poll() {
            match (event, &mut self.sender) {
                (Event::Connected(peer, identity), sender) => {
                    self.key = identity.key;
                    *sender = Some((peer, Session::new(self.config.clone())));
                    (self.reported, self.sender_left) = (Status::default(), None);
                }
                (Event::Packet(packet), Some((_, session))) => {
                    session.receive(packet.arrived, packet.media_kind, &packet.bytes)
                }
                (Event::Changed(_, identity), _) => self.key = identity.key,
                (Event::Closed(_), _) => {
                    self.pass_on(Time::now());
                    (self.sender, self.sender_left) = (None, Some(Time::now()));
                }
                _ => {}
            }
        }
    }

    fn pass_on(&mut self, now: Time) {
        let Some((peer, session)) = &mut self.sender else { return };
        {
            let mut timing = lock(&self.outputs.shared.timing);
            let (follow_sound, picture_offset) =
                (session.pictures_follow_sound(), session.picture_offset(now));
            *timing = Timing { follow_sound, picture_offset, skew: session.skew(), ..*timing };
        }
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
        self.reporter.report(now, |elapsed| {
            let session = self.sender.as_ref().map(|(_, session)| session);
            let mut stats = Stats::take(now, elapsed, session, &mut self.reported, &self.outputs);
            stats.key = session.and(self.key.as_deref()).map(String::from);
            stats.rejected_datagrams = self.link.rejected();
            stats.recording_failed = self.recorder.is_some_and(Recorder::has_failed);
            stats
        });
    }
}
