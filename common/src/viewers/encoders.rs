//! Which encoder serves each viewer, and which picture each encoder gets next.

use std::collections::BTreeMap;

use super::viewer::Viewer;
use crate::secure::PeerId;
use crate::send::Encoded;
use crate::send::planner::{Governor, Plan};
use crate::units::Time;

type Viewers = BTreeMap<PeerId, Viewer>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EncoderId(u64);

/// A picture to encode. The answer goes to [`Viewers::on_encoded`](super::Viewers::on_encoded).
pub struct Job<P> {
    pub encoder: EncoderId,
    pub captured: Time,
    pub picture: P,
    pub plan: Plan,
}

pub struct Encoders<P> {
    all: BTreeMap<EncoderId, Encoder<P>>,
    opened: u64,
    pub governor: Governor,
}

struct Encoder<P> {
    /// There is always at least one.
    viewers: Vec<PeerId>,
    /// When it was given the picture that it is working on.
    busy_since: Option<Time>,
    /// The newest picture, until the encoder is free and a link has room.
    waiting: Option<(Time, P)>,
}

impl<P: Clone> Encoders<P> {
    pub fn new() -> Self {
        Self { all: BTreeMap::new(), opened: 0, governor: Governor::default() }
    }

    /// Each encoder, with its first viewer.
    pub fn iter(&self) -> impl Iterator<Item = (EncoderId, PeerId)> {
        self.all.iter().map(|(id, encoder)| (*id, encoder.viewers[0]))
    }

    /// Gives a viewer an encoder of its own, which starts with the picture `waiting`.
    pub fn add(&mut self, peer: PeerId, waiting: Option<(Time, P)>) {
        self.remove(peer);
        self.opened += 1;
        self.all.insert(
            EncoderId(self.opened),
            Encoder { viewers: vec![peer], busy_since: None, waiting },
        );
    }

    pub fn remove(&mut self, peer: PeerId) {
        self.all.retain(|_, encoder| {
            encoder.viewers.retain(|it| *it != peer);
            !encoder.viewers.is_empty()
        });
    }

    pub fn on_picture(&mut self, now: Time, captured: Time, picture: &P) {
        self.governor.on_encoders(now, self.all.len());
        self.all
            .values_mut()
            .for_each(|encoder| encoder.waiting = Some((captured, picture.clone())));
    }

    /// Moves one viewer off an encoder that it would hold back, or merges two encoders.
    pub fn regroup(&mut self, now: Time, viewers: &mut Viewers) {
        let moved = if let Some(peer) = self.straggler(viewers) {
            self.add(peer, None);
            viewers.entry(peer).and_modify(|viewer| viewer.headroom.on_leaving(now));
            vec![peer]
        } else if let Some((kept, closed)) = self.pair_to_merge(now, viewers) {
            let moved = self.all.remove(&closed).map_or(Vec::new(), |encoder| encoder.viewers);
            self.all.entry(kept).and_modify(|encoder| encoder.viewers.extend(&moved));
            moved
        } else {
            return;
        };
        for (_, viewer) in viewers.iter_mut().filter(|(peer, _)| moved.contains(peer)) {
            viewer.restart_video();
        }
    }

    /// Hands a picture to each free encoder whose viewers have room for one.
    pub fn serve(&mut self, now: Time, viewers: &mut Viewers, mut run: impl FnMut(PeerId, Job<P>)) {
        for (&id, encoder) in self.all.iter_mut().filter(|(_, it)| it.busy_since.is_none()) {
            let Some((captured, _)) = encoder.waiting else { continue };
            let its_viewers = viewers.iter_mut().filter(|(peer, _)| encoder.viewers.contains(peer));
            let plans: Vec<_> = its_viewers
                .map(|(_, it)| (it.connection.outgoing.plan(now, 0, captured), it))
                .collect();
            // A viewer with no room gets the frame all the same, since later ones refer to it.
            if let Some(plan) = plans.iter().filter_map(|(plan, _)| *plan).reduce(Plan::shared_with)
                && let Some((_, picture)) = encoder.waiting.take()
            {
                plans.into_iter().for_each(|(plan, viewer)| viewer.headroom.on_plan(plan));
                encoder.busy_since = Some(now);
                run(encoder.viewers[0], Job { encoder: id, captured, picture, plan });
            }
        }
    }

    pub fn on_encoded(
        &mut self,
        now: Time,
        id: EncoderId,
        encoded: Option<Encoded>,
        viewers: &mut Viewers,
    ) {
        let Some(encoder) = self.all.get_mut(&id) else { return };
        if let Some(began) = encoder.busy_since.take()
            && let Some(video) = viewers[&encoder.viewers[0]].video()
            // Key frames take longer, and one viewer on a bad link may ask for many.
            && encoded.as_ref().is_some_and(|it| !it.frame.key)
        {
            self.governor.on_encoded((began, now), video.planner.gap(), video.settings.format.size);
        }
        let Some(encoded) = encoded else { return };
        for (_, viewer) in viewers.iter_mut().filter(|(peer, _)| encoder.viewers.contains(peer)) {
            viewer.send_frame(now, &encoded);
        }
    }

    fn straggler(&self, viewers: &Viewers) -> Option<PeerId> {
        self.all.values().find_map(|encoder| {
            let holds_back = |peer: &PeerId| {
                let mut others = encoder.viewers.iter().filter(|other| *other != peer);
                others.any(|other| viewers[peer].headroom.must_leave(&viewers[other].headroom))
            };
            encoder.viewers.iter().copied().rfind(holds_back)
        })
    }

    fn pair_to_merge(&self, now: Time, viewers: &Viewers) -> Option<(EncoderId, EncoderId)> {
        let suit = |a: &Viewer, b: &Viewer| {
            a.headroom.may_join(now, &b.headroom)
                && a.connection.outgoing.encoder_settings(0)
                    == b.connection.outgoing.encoder_settings(0)
        };
        let free = || self.all.iter().filter(|(_, encoder)| encoder.busy_since.is_none());
        free().find_map(|(kept, first)| {
            let suits_all =
                |peer| first.viewers.iter().all(|other| suit(&viewers[peer], &viewers[other]));
            let (closed, _) =
                free().find(|(id, second)| *id > kept && second.viewers.iter().all(suits_all))?;
            Some((*kept, *closed))
        })
    }
}
