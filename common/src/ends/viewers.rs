//! The viewers of one source. Decides which of them is served next. The programs and the lab both run this code.

use std::collections::BTreeMap;

use super::encoders::{EncoderId, Encoders, Job};
use super::viewer::Viewer;
use super::way_back::WayBack;
use crate::codec::AudioCodec;
use crate::data::{MAX_RATE, is_data};
use crate::rtp::is_rtcp;
use crate::secure::{Identity, PeerId};
use crate::send::planner::Strain;
use crate::send::session::{Config, Encoded, Session, SoundVersions};
use crate::send::streams::Numbering;
use crate::transport::{MediaKind, Outgoing};
use crate::units::{Span, Time};

/// A new viewer starts with the newest picture, unless that is older than this.
const MAX_FIRST_PICTURE_AGE: Span = Span::ms(200);

/// `P` is whatever the caller knows a picture by.
pub struct Viewers<P> {
    /// The first picture tells the format. Until then, peers wait as newcomers.
    config: Option<Config>,
    newcomers: BTreeMap<PeerId, Identity>,
    viewers: BTreeMap<PeerId, Viewer>,
    encoders: Encoders<P>,
    newest: Option<(Time, P)>,
    pub way_back: WayBack,
}

/// What the caller is to do for a viewer.
pub enum Task<P> {
    Send(Outgoing),
    Encode(Job<P>),
}

impl<P: Clone> Viewers<P> {
    pub fn new(way_back: WayBack) -> Self {
        let (newcomers, viewers) = (BTreeMap::new(), BTreeMap::new());
        Self { config: None, newcomers, viewers, encoders: Encoders::new(), newest: None, way_back }
    }

    pub fn config(&self) -> Option<&Config> {
        self.config.as_ref()
    }

    pub fn configure(&mut self, config: Config) {
        self.config = Some(config);
    }

    /// A peer has connected, or has a new address, key or path.
    pub fn on_peer(&mut self, now: Time, peer: PeerId, identity: Identity) {
        self.way_back.on_peer(peer, identity.clone());
        match self.viewers.get_mut(&peer) {
            Some(viewer) => {
                viewer.session.set_paths(now, &identity.paths);
                if let Some(config) =
                    self.config.as_ref().filter(|_| identity.mtu != viewer.identity.mtu)
                {
                    viewer
                        .session
                        .set_mtu(identity.mtu.map_or(config.mtu, |mtu| mtu.min(config.mtu)));
                    // An encoder cuts its slices to fit the packets, so the viewer needs a new one.
                    if config.video.is_some() {
                        self.encoders.add(peer, None);
                        viewer.restart_video();
                    }
                }
                viewer.identity = identity;
            }
            None => drop(self.newcomers.insert(peer, identity)),
        }
    }

    pub fn on_closed(&mut self, peer: PeerId) {
        self.way_back.on_closed(peer);
        self.encoders.remove(peer);
        drop((self.viewers.remove(&peer), self.newcomers.remove(&peer)));
    }

    /// Starts the session of one peer that waits for it, and returns that peer.
    pub fn admit(&mut self, now: Time, numbering: impl FnOnce() -> Numbering) -> Option<PeerId> {
        let config = self.config.as_ref()?;
        let (peer, identity) = self.newcomers.pop_first()?;
        let config = identity.webrtc.map_or_else(|| config.clone(), |it| config.for_webrtc(it));
        let mut session = Session::new(now, config, numbering());
        session.set_paths(now, &identity.paths);
        let viewer = Viewer::new(now, session, identity);
        if viewer.session.config().video.is_some() {
            let is_fresh = |(captured, _): &(Time, P)| now - *captured < MAX_FIRST_PICTURE_AGE;
            self.encoders.add(peer, self.newest.clone().filter(is_fresh));
        }
        self.viewers.insert(peer, viewer);
        Some(peer)
    }

    /// Takes a packet that the kernel got from a viewer at `arrived`.
    pub fn on_packet(&mut self, (arrived, now): (Time, Time), peer: PeerId, packet: &[u8]) {
        let session = self.viewers.get(&peer).map(|viewer| &viewer.session);
        self.way_back.on_packet((arrived, now), peer, session, packet);
        if let Some(viewer) =
            self.viewers.get_mut(&peer).filter(|_| !is_data(packet) && is_rtcp(packet))
        {
            viewer.session.receive(arrived, packet);
        }
    }

    /// A picture replaces any older one that still waits for an encoder. Viewers may change encoders
    /// here, so the caller looks at [`Self::encoders`] before it next calls [`Self::serve`].
    pub fn on_picture(&mut self, now: Time, captured: Time, picture: P) {
        for viewer in self.viewers.values_mut() {
            viewer.session.on_picture(captured, self.encoders.governor.strain());
            viewer.allowed.on_headroom(now, viewer.session.headroom(now));
        }
        self.encoders.regroup(now, &mut self.viewers);
        self.encoders.on_picture(now, captured, &picture);
        self.way_back.last_picture = Some(captured);
        self.newest = Some((captured, picture));
    }

    /// The sound goes to the viewers that get this codec.
    pub fn on_sound(&mut self, now: Time, codec: AudioCodec, sound: &SoundVersions) {
        for Viewer { session, .. } in self.viewers.values_mut() {
            if session.config().audio.as_ref().is_some_and(|format| format.codec == codec) {
                session.send_sound(now, sound);
            }
        }
    }

    /// The encoders that are needed, each with the settings of its viewers.
    pub fn encoders(&self) -> impl Iterator<Item = (EncoderId, &Config)> {
        self.encoders.iter().map(|(id, peer)| (id, self.viewers[&peer].session.config()))
    }

    pub fn strain(&self) -> Strain {
        self.encoders.governor.strain()
    }

    /// An encoder is free again. `encoded` is `None` if it has failed, or has no frame to give yet.
    pub fn on_encoded(&mut self, now: Time, encoder: EncoderId, encoded: Option<Encoded>) {
        self.encoders.on_encoded(now, encoder, encoded, &mut self.viewers);
    }

    /// Hands out all that is due, for the longest-connected viewer first. Sending takes time, so the
    /// clock is read again for each viewer.
    pub fn serve(&mut self, clock: impl Fn() -> Time, mut run: impl FnMut(Time, PeerId, Task<P>)) {
        for &peer in self.newcomers.keys() {
            let now = clock();
            self.way_back.serve(now, peer, MAX_RATE, None, |it| {
                run(now, peer, Task::Send((MediaKind::Video, it).into()))
            });
        }
        for (&peer, viewer) in &mut self.viewers {
            let now = clock();
            // Messages go ahead of sound and video.
            let (rate, mut packets) = (viewer.session.data_rate(now), Vec::new());
            self.way_back.serve(now, peer, rate, Some(&viewer.session), |it| packets.push(it));
            for packet in packets {
                viewer.session.count_other_packet(now, &packet);
                run(now, peer, Task::Send((MediaKind::Video, packet).into()));
            }
            while let Some(packet) = viewer.session.poll(now) {
                run(now, peer, Task::Send(packet));
            }
        }
        let now = clock();
        self.encoders.serve(now, &mut self.viewers, |peer, job| run(now, peer, Task::Encode(job)));
    }

    /// When [`Self::serve`] must be called again at the latest.
    pub fn deadline(&self) -> Time {
        self.viewers
            .values()
            .map(|viewer| viewer.session.deadline())
            .fold(self.way_back.deadline(), Time::min)
    }

    pub fn identity(&self, peer: PeerId) -> Option<&Identity> {
        self.viewers.get(&peer).map(|viewer| &viewer.identity).or(self.newcomers.get(&peer))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (PeerId, &mut Viewer)> {
        self.viewers.iter_mut().map(|(peer, viewer)| (*peer, viewer))
    }
}
