//! What the sender keeps for one viewer beside its connection, and how it enforces its key's rights.

use std::collections::BTreeMap;

use tracing::warn;

use super::asked::Asked;
use crate::codec::{AudioCodec, AudioFormat};
use crate::connection::Connection;
use crate::data::{Channel, Refusal};
use crate::encoders::Peers;
use crate::playout::Mode;
use crate::receive::{self, IncomingTracks};
use crate::request::Reply;
use crate::robot_clock::ClockTicker;
use crate::sdp::SessionDescription;
use crate::secure::{Capabilities, PeerId};
use crate::send::OutgoingTracks;
use crate::units::Time;

/// The SSRC of our reports on a viewer's sound. Each connection has only one such reporter.
const TALK_REPORTER: u32 = 1;

pub struct Viewer {
    pub connection: Connection,
    /// What a hub tells the page of how its picture comes.
    pub notice: Option<&'static str>,
    /// Why a hub has last not passed on this viewer's voice, and when.
    pub unheard: Option<(Time, Refusal)>,
    /// When a browser's page next gets its status.
    pub(super) next_status: Option<Time>,
    /// `None` for a viewer that does not know the robot's clock.
    pub(super) clock: Option<ClockTicker>,
    pub(super) asked: Asked,
    /// Its tracks have been added.
    pub(super) has_started: bool,
    /// The rights that the user has been told it lacks.
    pub(super) told_refusals: Vec<&'static str>,
}

impl Peers for BTreeMap<PeerId, Viewer> {
    fn outgoing(&mut self, peer: PeerId) -> &mut OutgoingTracks {
        &mut self
            .get_mut(&peer)
            .expect("a viewer leaves its encoders as it closes")
            .connection
            .outgoing
    }
}

impl Viewer {
    pub(super) fn new(connection: Connection) -> Self {
        let (notice, unheard, next_status, asked, has_started, told_refusals) = Default::default();
        let clock = connection.supports(Capabilities::ROBOT_TIME).then_some(ClockTicker::AT_ONCE);
        Self { connection, notice, unheard, next_status, clock, asked, has_started, told_refusals }
    }

    /// The viewer has sent sound or a picture. Takes those from now on, or else says why not. `is_unplayed` is
    /// for sound that no speaker plays.
    pub(super) fn on_talk(&mut self, peer: PeerId, has_taker: bool, is_unplayed: bool) {
        if !self.connection.supports(Capabilities::TALK) {
            return;
        }
        let (rights, profile) = (self.connection.peer.rights, &self.connection.outgoing.profile);
        if rights.talk && has_taker && self.connection.incoming.is_none() {
            // Only our own receiver describes its stream.
            let opus = || {
                SessionDescription::of_sound(
                    self.connection.peer.address,
                    AudioFormat::plain(AudioCodec::Opus),
                )
            };
            let config = receive::Config::new(
                TALK_REPORTER,
                Mode::Auto,
                profile.mtu,
                (!profile.is_native).then(opus),
            );
            self.connection.incoming = Some(IncomingTracks::new(config));
        }
        let refusal = match (rights.talk, is_unplayed) {
            (true, false) => return,
            (true, true) => Refusal::NoTaker,
            (false, _) => self.refuse(peer, "talk"),
        };
        self.connection.data.iter_mut().for_each(|data| data.tell(None, Err(refusal)));
    }

    pub(super) fn send_reply(&mut self, now: Time, reply: &Reply) {
        self.connection.send_own(now, reply.channel(), reply.to_bytes());
        self.asked.unconfirmed = self.connection.unconfirmed(now, &Channel::of_requests());
    }

    /// Tells the user once that the viewer lacks a right.
    pub(super) fn refuse(&mut self, PeerId(peer): PeerId, right: &'static str) -> Refusal {
        let line = self.connection.peer.rights.line;
        // A hub's links are on no line of a key file, and their pages say what they lack.
        if line > 0 && !self.told_refusals.contains(&right) {
            self.told_refusals.push(right);
            warn!(
                "receiver {peer} may not {right}; to allow it, add +{right} after the key on line {line} of the key file"
            );
        }
        Refusal::NoRight { line: line as u32 }
    }
}
