//! Which encoder serves each camera of each peer, and which picture each encoder gets next. A camera that
//! no peer takes has no encoder.

mod sharing;

use std::collections::{BTreeMap, VecDeque};

use crate::codec::EncoderSettings;
use crate::note::Note;
use crate::secure::PeerId;
use crate::send::planner::{EncoderLoad, Governor, Plan};
use crate::send::{Encoded, OutgoingTracks, Slice};
use crate::stages::Stage;
use crate::units::{Span, Time};
use sharing::Headroom;

/// A new encoder starts with its camera's newest picture, unless that is older than this.
const MAX_FIRST_PICTURE_AGE: Span = Span::ms(200);
/// A lesser camera leaves the processor to the first, but has a turn at least this often.
const MAX_TURN_WAIT: Span = Span::ms(150);
/// A hardware encoder may hold back this many pictures.
const MAX_HELD: usize = 16;

/// The connections that the encoders work for. They are to be [removed](Encoders::remove) when they close.
pub trait Peers {
    fn outgoing(&mut self, peer: PeerId) -> &mut OutgoingTracks;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EncoderId(u64);

/// A camera's picture. `P` is whatever the caller knows a picture by.
#[derive(Clone)]
pub struct Shot<P> {
    pub track: usize,
    pub captured: Time,
    pub picture: P,
    pub note: Note,
}

/// A picture to encode. What comes of it goes to [`Encoders::on_encoded`].
pub struct Job<P> {
    pub encoder: EncoderId,
    pub track: usize,
    pub captured: Time,
    pub picture: P,
    pub plan: Plan,
}

/// What an encoder gives for a [`Job`]: any number of slices, and then one of the others.
#[derive(Clone, Debug)]
pub enum Output {
    Slice(Slice),
    /// The whole frame, with the slices that have been given before.
    Frame(Encoded),
    /// It has failed, or has no frame to give yet.
    Nothing,
}

pub struct Encoders<P> {
    all: BTreeMap<EncoderId, Encoder<P>>,
    /// By track.
    newest: BTreeMap<usize, Shot<P>>,
    opened: u64,
    governor: Governor,
}

struct Encoder<P> {
    track: usize,
    settings: EncoderSettings,
    /// There is always at least one.
    viewers: Vec<Subscriber>,
    /// When it was last given a picture, and whether it is still working on that.
    began: Time,
    is_busy: bool,
    /// When it last became free.
    finished: Time,
    /// The newest picture, until the encoder is free and a link has room.
    waiting: Option<Shot<P>>,
    /// The notes of the pictures that it has, by their capture times.
    notes: VecDeque<(Time, Note)>,
}

/// A peer that gets an encoder's frames.
#[derive(Clone, Copy)]
struct Subscriber {
    peer: PeerId,
    headroom: Headroom,
    /// It has come from another encoder, and cannot decode this one's predicted frames yet.
    awaits_key_frame: bool,
    last_captured: Time,
}

/// For an end that has one peer.
impl Peers for OutgoingTracks {
    fn outgoing(&mut self, _: PeerId) -> &mut OutgoingTracks {
        self
    }
}

impl<P> From<(usize, Time, P)> for Shot<P> {
    fn from((track, captured, picture): (usize, Time, P)) -> Self {
        Self { track, captured, picture, note: Note::at(captured) }
    }
}

impl<P> Default for Encoders<P> {
    fn default() -> Self {
        let (all, newest, governor) = Default::default();
        Self { all, newest, opened: 0, governor }
    }
}

impl<P: Clone> Encoders<P> {
    /// The encoders that are needed, each with its settings.
    pub fn iter(&self) -> impl Iterator<Item = (EncoderId, EncoderSettings)> {
        self.all.iter().map(|(id, encoder)| (*id, encoder.settings))
    }

    pub fn load(&self) -> EncoderLoad {
        self.governor.load()
    }

    /// When a camera's newest picture was captured.
    pub fn last_picture(&self, track: usize) -> Option<Time> {
        self.newest.get(&track).map(|it| it.captured)
    }

    /// Gives a peer an encoder for each camera that it now takes, and takes away the others. An encoder cuts
    /// its slices to fit the packets, so another MTU needs another encoder too.
    pub fn follow(&mut self, now: Time, peer: PeerId, outgoing: &mut OutgoingTracks) {
        for track in 0..outgoing.videos.len() {
            let wanted =
                outgoing.encoder_settings(track).filter(|_| outgoing.videos[track].is_wanted());
            let is_its = |it: &&Encoder<P>| it.track == track && it.serves(peer);
            if self.all.values().find(is_its).map(|it| it.settings) == wanted {
                continue;
            }
            let before = self.leave(peer, track);
            let is_fresh = |it: &&Shot<P>| now - it.captured < MAX_FIRST_PICTURE_AGE;
            let waiting =
                self.newest.get(&track).filter(|it| before.is_none() && is_fresh(it)).cloned();
            if let Some(settings) = wanted {
                let last_captured = outgoing.videos[track].last_captured;
                let mut viewer =
                    before.unwrap_or_else(|| Subscriber::new(now, peer, last_captured));
                viewer.restart(outgoing, track);
                self.open(track, settings, viewer, waiting);
            }
        }
    }

    pub fn remove(&mut self, peer: PeerId) {
        self.all.retain(|_, encoder| {
            encoder.viewers.retain(|it| it.peer != peer);
            !encoder.viewers.is_empty()
        });
    }

    /// A picture replaces any older one of its camera that still waits for an encoder. The peers' tracks are to
    /// be told of it first.
    pub fn on_picture(&mut self, now: Time, mut shot: Shot<P>, peers: &mut impl Peers) {
        shot.note.stages.fill(Stage::Convert, now - shot.captured);
        let track = shot.track;
        let its_encoders = self.all.values_mut().filter(|it| it.track == track);
        for Subscriber { peer, headroom, .. } in its_encoders.flat_map(|it| &mut it.viewers) {
            let outgoing = peers.outgoing(*peer);
            let (rate, video) = (outgoing.video_rate(now, track), &outgoing.videos[track]);
            // A viewer that needs frames of its own has no headroom: fewer, smaller, or a key frame.
            let is_plain = video.planner.is_at_its_best() && !video.planner.keys.is_requested();
            headroom.on_share(now, if is_plain { rate / video.max_bitrate } else { 0.0 });
        }
        self.regroup(now, track, peers);
        self.governor.on_encoders(now, self.all.len());
        for encoder in self.all.values_mut().filter(|it| it.track == track) {
            encoder.waiting = Some(shot.clone());
        }
        self.newest.insert(track, shot);
    }

    /// Hands a picture to each free encoder whose viewers have room for one. The first cameras' go first.
    pub fn serve(
        &mut self,
        now: Time,
        peers: &mut impl Peers,
        mut run: impl FnMut(PeerId, Job<P>),
    ) {
        let mut first_is_busy = false;
        for firsts_turn in [true, false] {
            for (&id, encoder) in &mut self.all {
                let is_first =
                    |it: &Subscriber| peers.outgoing(it.peer).videos[encoder.track].is_first();
                if encoder.viewers.iter().any(is_first) != firsts_turn {
                    continue;
                }
                let yields = !firsts_turn && first_is_busy && now - encoder.began < MAX_TURN_WAIT;
                if !yields && let Some(job) = encoder.next_job(now, id, peers) {
                    run(encoder.viewers[0].peer, job);
                }
                first_is_busy |= firsts_turn && encoder.is_busy;
            }
        }
    }

    /// Sends what an encoder has made. Unless that is a slice, the encoder is free again.
    pub fn on_encoded(&mut self, now: Time, id: EncoderId, output: Output, peers: &mut impl Peers) {
        let Some(encoder) = self.all.get_mut(&id) else { return };
        if let Output::Slice(slice) = &output {
            for viewer in encoder.viewers.iter().filter(|it| !it.awaits_key_frame) {
                peers.outgoing(viewer.peer).send_slice(now, encoder.track, slice);
            }
            return;
        }
        let (was_busy, track) = (std::mem::take(&mut encoder.is_busy), encoder.track);
        encoder.finished = now;
        let Output::Frame(mut encoded) = output else { return };
        let captured = encoded.frame.captured;
        encoder.notes.retain(|(at, _)| *at >= captured);
        let note = encoder.notes.front().filter(|(at, _)| *at == captured).cloned();
        let note = note.map_or(Note::at(captured), |(_, it)| it);
        encoded.frame.note = Note { filter: encoded.frame.note.filter, ..note };
        encoded.frame.note.stages.fill(Stage::Encode, now - captured);
        // Key frames take longer, and one viewer on a bad link may ask for many.
        if was_busy && !encoded.frame.key {
            let gap = peers.outgoing(encoder.viewers[0].peer).videos[track].planner.gap();
            self.governor.on_encoded((encoder.began, now), gap, encoder.settings.format.size);
        }
        for viewer in &mut encoder.viewers {
            if viewer.takes(&encoded) {
                peers.outgoing(viewer.peer).send_frame(now, track, &encoded);
            }
        }
    }

    fn open(
        &mut self,
        track: usize,
        settings: EncoderSettings,
        viewer: Subscriber,
        waiting: Option<Shot<P>>,
    ) {
        self.opened += 1;
        let (viewers, began) = (vec![viewer], Time::LONG_AGO);
        let (is_busy, notes) = Default::default();
        let encoder =
            Encoder { track, settings, viewers, began, is_busy, finished: began, waiting, notes };
        self.all.insert(EncoderId(self.opened), encoder);
    }

    /// Takes a peer off a camera's encoder, and closes that if it has no other.
    fn leave(&mut self, peer: PeerId, track: usize) -> Option<Subscriber> {
        let its_encoders = self.all.values_mut().filter(|it| it.track == track);
        let viewer =
            its_encoders.flat_map(|it| it.viewers.extract_if(.., |it| it.peer == peer)).next();
        self.all.retain(|_, encoder| !encoder.viewers.is_empty());
        viewer
    }

    /// Moves one viewer off an encoder that it would hold back, or merges two encoders.
    fn regroup(&mut self, now: Time, track: usize, peers: &mut impl Peers) {
        let all = || self.all.iter().filter(|(_, it)| it.track == track);
        let free = || all().filter(|(_, it)| !it.is_busy);
        let straggler = all().find_map(|(_, it)| Some((it.straggler()?, it.settings)));
        let pair = free().find_map(|(kept, first)| {
            let (closed, _) =
                free().find(|(id, second)| *id > kept && first.may_merge(now, second))?;
            Some((*kept, *closed))
        });
        if let Some((peer, settings)) = straggler
            && let Some(mut viewer) = self.leave(peer, track)
        {
            viewer.headroom.on_leaving(now);
            viewer.restart(peers.outgoing(peer), track);
            self.open(track, settings, viewer, None);
        } else if let Some((kept, closed)) = pair {
            for mut viewer in self.all.remove(&closed).map_or(Vec::new(), |it| it.viewers) {
                viewer.restart(peers.outgoing(viewer.peer), track);
                self.all.entry(kept).and_modify(|encoder| encoder.viewers.push(viewer));
            }
        }
    }
}

impl<P> Encoder<P> {
    fn serves(&self, peer: PeerId) -> bool {
        self.viewers.iter().any(|it| it.peer == peer)
    }

    fn next_job(&mut self, now: Time, id: EncoderId, peers: &mut impl Peers) -> Option<Job<P>> {
        let Shot { track, captured, .. } = *self.waiting.as_ref().filter(|_| !self.is_busy)?;
        let plan = |it: &Subscriber| peers.outgoing(it.peer).plan(now, track, captured);
        let plans = Vec::from_iter(self.viewers.iter().map(plan));
        // A viewer with no room gets the frame all the same, since later ones refer to it.
        let plan = plans.iter().flatten().copied().reduce(Plan::shared_with)?;
        let Shot { picture, mut note, .. } = self.waiting.take()?;
        let ready = self.finished.max(captured + note.stages.total());
        note.stages[Stage::SendWait] += now - ready;
        self.notes.drain(..(self.notes.len() + 1).saturating_sub(MAX_HELD));
        self.notes.push_back((captured, note));
        self.viewers.iter_mut().zip(plans).for_each(|(it, plan)| it.headroom.on_plan(plan));
        (self.began, self.is_busy) = (now, true);
        Some(Job { encoder: id, track, captured, picture, plan })
    }

    fn straggler(&self) -> Option<PeerId> {
        let holds_back = |it: &&Subscriber| {
            let mut others = self.viewers.iter().filter(|other| other.peer != it.peer);
            let may_wait = self.settings.repairs_by_reference && it.headroom.is_in_short_outage();
            !may_wait && others.any(|other| it.headroom.must_leave(&other.headroom))
        };
        self.viewers.iter().rfind(holds_back).map(|it| it.peer)
    }

    fn may_merge(&self, now: Time, other: &Self) -> bool {
        let suits_all = |it: &Subscriber| {
            self.viewers.iter().all(|ours| it.headroom.may_join(now, &ours.headroom))
        };
        self.settings == other.settings && other.viewers.iter().all(suits_all)
    }
}

impl Subscriber {
    fn new(now: Time, peer: PeerId, last_captured: Time) -> Self {
        Self { peer, headroom: Headroom::new(now), awaits_key_frame: true, last_captured }
    }

    /// It moves to another encoder.
    fn restart(&mut self, outgoing: &mut OutgoingTracks, track: usize) {
        self.awaits_key_frame = true;
        outgoing.videos[track].planner.keys.restart();
    }

    fn takes(&mut self, Encoded { frame, .. }: &Encoded) -> bool {
        if self.awaits_key_frame && !(frame.key && frame.captured > self.last_captured) {
            return false;
        }
        (self.awaits_key_frame, self.last_captured) = (false, frame.captured);
        self.headroom.on_frame(frame.data.len());
        true
    }
}
