//! What the sender keeps for one viewer beside its connection, and how it enforces its key's rights.

use tracing::warn;

use super::sharing::Headroom;
use crate::codec::{AudioCodec, AudioFormat};
use crate::connection::Connection;
use crate::data::Refusal;
use crate::playout::Mode;
use crate::receive::{self, IncomingTracks};
use crate::sdp::SessionDescription;
use crate::secure::{Capabilities, PeerId};
use crate::send::{Encoded, VideoOut};
use crate::units::{Span, Time};

/// The SSRC of our reports on a viewer's sound. Each connection has only one such reporter.
const TALK_REPORTER: u32 = 1;

pub struct Viewer {
    pub connection: Connection,
    /// The time from capture to the end of encoding, for the last frame.
    pub encoding_delay: Span,
    pub(super) headroom: Headroom,
    /// When a browser's page next gets its status.
    pub(super) next_status: Option<Time>,
    /// It has moved to another encoder, whose predicted frames it cannot decode yet.
    awaits_key_frame: bool,
    last_captured: Time,
    /// The rights that the user has been told it lacks.
    pub(super) told_refusals: Vec<&'static str>,
}

impl Viewer {
    pub(super) fn new(now: Time, connection: Connection) -> Self {
        Self {
            connection,
            encoding_delay: Span::ZERO,
            headroom: Headroom::new(now),
            next_status: None,
            awaits_key_frame: false,
            last_captured: Time::LONG_AGO,
            told_refusals: Vec::new(),
        }
    }

    pub fn video(&self) -> Option<&VideoOut> {
        self.connection.outgoing.videos.first()
    }

    /// It has moved to another encoder.
    pub(super) fn restart_video(&mut self) {
        self.awaits_key_frame = true;
        self.connection.outgoing.videos.iter_mut().for_each(|it| it.planner.keys.restart());
    }

    pub(super) fn send_frame(&mut self, now: Time, encoded: &Encoded) {
        let (captured, key) = (encoded.frame.captured, encoded.frame.key);
        if self.awaits_key_frame && !(key && captured > self.last_captured) {
            return;
        }
        (self.awaits_key_frame, self.last_captured) = (false, captured);
        self.encoding_delay = now - captured;
        self.headroom.on_frame(encoded.frame.data.len());
        self.connection.outgoing.send_frame(now, 0, encoded);
    }

    /// The viewer has sent sound. Takes it from now on, or else says why not.
    pub(super) fn on_sound(&mut self, peer: PeerId, has_speaker: bool, speaker_works: bool) {
        if !self.connection.supports(Capabilities::TALK) {
            return;
        }
        let (rights, profile) = (self.connection.peer.rights, &self.connection.outgoing.profile);
        if rights.talk && has_speaker && self.connection.incoming.is_none() {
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
            self.connection.incoming =
                Some(IncomingTracks::new(receive::Config { max_videos: 0, ..config }));
        }
        let refusal = match (rights.talk, speaker_works) {
            (true, true) => return,
            (true, false) => Refusal::NoTaker,
            (false, _) => self.refuse(peer, "talk"),
        };
        self.connection.data.iter_mut().for_each(|data| data.tell(None, Err(refusal)));
    }

    /// Tells the user once that the viewer lacks a right.
    pub(super) fn refuse(&mut self, PeerId(peer): PeerId, right: &'static str) -> Refusal {
        let line = self.connection.peer.rights.line;
        if !self.told_refusals.contains(&right) {
            self.told_refusals.push(right);
            warn!(
                "receiver {peer} may not {right}; to allow it, add +{right} after the key on line {line} of the key file"
            );
        }
        Refusal::NoRight { line: line as u32 }
    }
}
