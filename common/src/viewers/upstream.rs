//! Lets a hub's viewers drive a robot that is on another connection.
//!
//! The robot sees the hub as one viewer, so the hub's own guard decides which of its viewers has the
//! driver's place, and who must let go first. But the robot stays the judge of each command. It gets the
//! stamp of its own picture that the driver was looking at, and only its verdicts say that it obeys.

use std::collections::{BTreeMap, VecDeque};

use super::Viewers;
use crate::connection::Connection;
use crate::data::{Channel, DEFAULT_EXPIRY, Message, Mode, Refusal};
use crate::drive::{Hands, INPUT_CHANNEL, Stamp};
use crate::secure::PeerId;
use crate::units::{Span, Time};

/// Eight cameras at 60 frames a second give this many in four seconds.
const REMEMBERED_PICTURES: usize = 2048;
/// A capture time comes back from a viewer rounded to the RTP clock.
const ROUNDING: Span = Span::micros(50);
/// The robot's verdict on a channel goes to the viewers that have sent on it within this time.
const AWAITED: Span = Span::secs(2);

#[derive(Default)]
pub struct Upstream {
    /// The robot takes stamps, and confirms the commands that it obeys.
    is_stamped: bool,
    /// The pictures' capture times on this host's clock, each with its RTP timestamp at the robot.
    pictures: VecDeque<(Time, u32)>,
    /// By track.
    newest: BTreeMap<usize, Time>,
    /// When a viewer's last message on a channel was passed on, and when the last verdict that it got came.
    awaited: BTreeMap<(PeerId, Channel), (Time, Time)>,
}

impl Upstream {
    pub fn new(is_stamped: bool) -> Self {
        Self { is_stamped, ..Self::default() }
    }

    pub fn on_picture(&mut self, track: usize, captured: Time, timestamp: Option<u32>) {
        self.newest.insert(track, captured);
        self.pictures.truncate(REMEMBERED_PICTURES - 1);
        timestamp.into_iter().for_each(|it| self.pictures.push_front((captured, it)));
    }

    pub(super) fn last_picture(&self, track: usize) -> Option<Time> {
        self.newest.get(&track).copied()
    }

    /// An `input` state as the robot takes it. `picture` is the capture time of what the driver saw.
    pub(super) fn stamped(
        &self,
        state: Message,
        (picture, hands): (Option<Time>, Hands),
    ) -> Message {
        if !self.is_stamped {
            return state;
        }
        let seen = self.pictures.iter().filter(|(at, _)| Some(*at - ROUNDING) <= picture);
        let picture = seen.max_by_key(|(at, _)| *at).map(|(_, timestamp)| *timestamp);
        Message { data: Stamp { picture, hands }.before(&state.data).into(), ..state }
    }

    /// It stops the robot, and does not count as the driver's letting go.
    pub(super) fn as_dead_man(&self, now: Time, neutral: Message) -> Message {
        let neutral = Message { expires: now + DEFAULT_EXPIRY, ..neutral };
        self.stamped(neutral, (Some(now), Hands::Withheld))
    }

    pub(super) fn on_judged(&mut self, now: Time, sender: (PeerId, Channel), is_passed_on: bool) {
        self.awaited.retain(|_, (sent, _)| now - *sent < AWAITED);
        if is_passed_on {
            self.awaited.entry(sender).or_insert((now, now)).0 = now;
        } else {
            self.awaited.remove(&sender);
        }
    }
}

impl<P: Clone> Viewers<P> {
    /// Tells the viewers what the robot has newly said of their messages. Call it when the robot has been heard.
    pub fn pass_verdicts(&mut self, now: Time, robot: &Connection) {
        let Some(upstream) = &mut self.upstream else { return };
        upstream.awaited.retain(|_, (sent, _)| now - *sent < AWAITED);
        for ((peer, channel), (sent, told)) in &mut upstream.awaited {
            let mut verdict = robot.verdict(&Some(channel.clone()));
            if !upstream.is_stamped && channel.as_str() == INPUT_CHANNEL {
                // An older robot only ever refuses.
                verdict = verdict.filter(|(at, _)| now - *at < AWAITED).or(Some((*sent, Ok(()))));
            }
            let data = self.viewers.get_mut(peer).and_then(|it| it.connection.data.as_mut());
            let Some((data, (at, verdict))) = data.zip(verdict).filter(|(_, (at, _))| at > told)
            else {
                continue;
            };
            if data.mode_of(channel).is_some_and(|it| it != Mode::Reliable) {
                *told = at;
                data.tell(Some(channel.clone()), verdict);
            }
        }
    }

    /// Takes the robot's own limit, so that a state that it would refuse does not count as letting go here.
    pub fn set_picture_limit(&mut self, limit: Span) {
        self.guard.set_picture_limit(limit);
    }

    /// The robot has refused a reliable message that was passed on.
    pub fn pass_refusal(&mut self, channel: &Channel, refusal: Refusal) {
        let senders = self.upstream.iter().flat_map(|it| &it.awaited);
        let last =
            senders.filter(|((_, its), _)| its == channel).max_by_key(|(_, (sent, _))| *sent);
        let viewer = last.and_then(|((peer, _), _)| self.viewers.get_mut(peer));
        if let Some(data) = viewer.and_then(|it| it.connection.data.as_mut()) {
            data.refuse(channel, refusal, &mut self.ledger);
        }
    }

    /// See [`Connection::adopt_mode`].
    pub fn adopt_mode(&mut self, channel: &Channel, mode: Mode) {
        self.robot.connection.adopt_mode(channel, mode);
        self.viewers.values_mut().for_each(|it| it.connection.adopt_mode(channel, mode));
    }

    /// A viewer's track has changed between forwarded frames and an encoder of this host.
    pub fn follow_encoders(&mut self, now: Time, peer: PeerId) {
        if let Some(viewer) = self.viewers.get_mut(&peer) {
            self.encoders.follow(now, peer, &mut viewer.connection.outgoing);
        }
    }
}
