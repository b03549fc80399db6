//! Wires the sources, the viewers and the link together.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::pin::{Pin, pin};

use nowcam_app::{Reporter, Stop};
use nowcam_common::codec::VideoFormat;
use nowcam_common::secure::{Identity, PeerId};
use nowcam_common::send::session::Config;
use nowcam_common::units::{Span, Time};
use nowcam_host::Clock;
use nowcam_media::encode::PictureEncoder;
use nowcam_media::record::Recorder;
use nowcam_net::{Event, Link};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tracing::info;

use crate::args::Args;
use crate::error::Failure;
use crate::feed::{Feed, Item};
use crate::setup;
use crate::stats::{Stats, ViewerStats};
use crate::viewer::{Finished, Viewer};

/// After the source has ended, the last frames have this long to be sent and repaired.
const LINGER: Span = Span::ms(300);

struct Running<'a> {
    args: &'a Args,
    link: Link,
    rtp_to: Option<SocketAddr>,
    reporter: Reporter,
    recorder: Option<&'a Recorder>,
    feed: Feed,
    /// The first picture tells the format. Until then, peers wait as newcomers.
    config: Option<Config>,
    newcomers: BTreeMap<PeerId, Identity>,
    viewers: BTreeMap<PeerId, Viewer>,
    encoded: (UnboundedSender<Finished>, UnboundedReceiver<Finished>),
    end: Time,
}

/// Calls `started` once the link and the sources are open.
pub async fn run(args: Args, stop: Stop, started: impl FnOnce()) -> Result<(), Failure> {
    let mut stop = pin!(stop.wait(args.flags.duration));
    let open = async {
        Ok::<_, Failure>((setup::open_sources(&args).await?, setup::open_link(&args).await?))
    };
    let (sources, (link, rtp_to)) = tokio::select! {
        opened = open => opened?,
        () = &mut stop => return Ok(()),
    };
    // The recording may refuse to replace a file, and then no other is touched.
    let recorder = args.flags.recording().map(Recorder::start).transpose()?;
    let outcome = async {
        let mut running = Running {
            args: &args,
            link: link.dump_to(args.flags.dump_pcap.as_deref())?,
            rtp_to,
            reporter: Reporter::new(args.flags.stats.as_deref())?,
            recorder: recorder.as_ref(),
            feed: Feed::start(&args, sources, recorder.as_ref().map(Recorder::input))?,
            config: None,
            newcomers: BTreeMap::new(),
            viewers: BTreeMap::new(),
            encoded: unbounded_channel(),
            end: Time::NEVER,
        };
        started();
        let outcome = running.serve(stop).await;
        running.say_goodbye();
        outcome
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
            let sessions = self.viewers.values().map(|viewer| viewer.session.deadline());
            let deadline = sessions.fold(self.reporter.deadline().min(self.end), Time::min);
            tokio::select! {
                () = self.link.ready() => {}
                () = deadline.wait() => {}
                Some((peer, encoded)) = self.encoded.1.recv() => {
                    if let Some(viewer) = self.viewers.get_mut(&peer) {
                        viewer.on_encoded(Time::now(), encoded);
                    }
                }
                item = self.feed.next() => self.take(item?)?,
                () = &mut stop => break,
            }
            self.receive();
            self.send();
            self.report();
        }
        Ok(())
    }

    fn configure(&mut self, video: Option<VideoFormat>) -> Result<(), Failure> {
        let config =
            self.config.insert(self.args.session_config(video, self.feed.audio_format.clone()));
        // An encoder that cannot work for anyone is an error now. Later, a fault is one viewer's.
        video.map(|format| PictureEncoder::new(format, config)).transpose()?;
        let sdp = self.args.sdp.as_ref().zip(self.rtp_to);
        sdp.map_or(Ok(()), |(path, to)| setup::write_sdp(path, to, config))
    }

    fn take(&mut self, item: Item) -> Result<(), Failure> {
        let (now, viewers) = (Time::now(), self.viewers.values_mut());
        match item {
            Item::CapturedFrame(shot) if self.config.is_none() => {
                self.configure(Some(shot.format))?
            }
            Item::CapturedFrame(shot) => viewers.for_each(|viewer| viewer.offer(shot.clone())),
            Item::Sound(frame) => viewers.for_each(|viewer| viewer.session.send_sound(now, &frame)),
            Item::End => {
                info!("the source has ended");
                self.end = now + LINGER;
            }
        }
        Ok(())
    }

    fn receive(&mut self) {
        while let Some(event) = self.link.poll() {
            match event {
                Event::Packet(packet) => {
                    if let Some(viewer) = self.viewers.get_mut(&packet.peer) {
                        viewer.session.receive(packet.arrived, &packet.bytes);
                    }
                }
                Event::Connected(peer, identity) | Event::Changed(peer, identity) => {
                    match self.viewers.get_mut(&peer) {
                        Some(viewer) => viewer.identity = identity,
                        None => drop(self.newcomers.insert(peer, identity)),
                    }
                }
                Event::Closed(peer) => {
                    drop((self.viewers.remove(&peer), self.newcomers.remove(&peer)))
                }
            }
        }
        while let Some(config) = &self.config
            && let Some((peer, identity)) = self.newcomers.pop_first()
        {
            let viewer = Viewer::new(
                peer,
                identity,
                config.clone(),
                self.feed.newest(),
                self.encoded.0.clone(),
            );
            self.viewers.insert(peer, viewer);
        }
    }

    fn send(&mut self) {
        for (peer, viewer) in &mut self.viewers {
            let now = Time::now();
            while let Some((kind, packet)) = viewer.session.poll(now) {
                self.link.send(now, *peer, kind, &packet);
            }
            viewer.start_encoding_if_possible(now);
        }
    }

    fn report(&mut self) {
        let now = Time::now();
        self.reporter.report(now, |elapsed| {
            let viewers = self
                .viewers
                .values_mut()
                .map(|viewer| ViewerStats::take(viewer, now, elapsed))
                .collect();
            Stats::new(
                elapsed,
                &self.feed,
                viewers,
                self.recorder.is_some_and(Recorder::has_failed),
                self.link.rejected(),
            )
        });
    }

    fn say_goodbye(mut self) {
        let now = Time::now();
        for (peer, viewer) in &self.viewers {
            for (kind, packet) in viewer.session.goodbye(now) {
                self.link.send(now, *peer, kind, &packet);
            }
        }
        self.link.close();
    }
}
