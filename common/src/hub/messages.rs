//! Passes messages between a robot and its viewers. Each keeps its mode and its expiry.

use super::{Event, Room};
use crate::connection::Connection;
use crate::data::{Message, Mode, Offer, Refusal, Why};
use crate::drive::{INPUT_CHANNEL, Stamp};
use crate::secure::Capabilities;
use crate::units::{Span, Time};
use crate::viewers::FromViewer;

/// After the robot has refused a reliable message, the hub refuses that channel for this long.
const REFUSAL_LIFETIME: Span = Span::secs(2);

impl<P: Clone> Room<P> {
    pub(super) fn pass_to_viewers(&mut self, now: Time, message: Message) {
        if let Some(mode) = self.robot.data.as_ref().and_then(|it| it.mode_of(&message.channel)) {
            self.viewers.adopt_mode(&message.channel, mode);
        }
        self.viewers.send_message(now, &message);
        self.events.extend(self.records.then_some(Event::FromRobot(message)));
    }

    /// A reliable channel is read only while the other side has room, so it pushes back across the hub.
    pub(super) fn pass_messages(&mut self, now: Time) {
        while let Some(message) = self.robot.take_reliable(&mut self.ledger, |offer| {
            if offer.channel.is_own() {
                return Ok(true);
            }
            self.viewers.adopt_mode(offer.channel, Mode::Reliable);
            let backlog = self.viewers.backlogs(now).remove(offer.channel);
            backlog.map(|it| it.room > 0).ok_or(Refusal::NoTaker)
        }) {
            match message.channel.is_own() {
                true => self.pass_reply(now, &message.data),
                false => self.pass_to_viewers(now, message),
            }
        }
        self.viewers.ledger.take_undelivered();
        self.refusals.retain(|_, (at, _)| now - *at < REFUSAL_LIFETIME);
        for undelivered in self.ledger.take_undelivered() {
            let refusal =
                if let Why::Refused(it) = undelivered.why { it } else { Refusal::NoTaker };
            self.viewers.pass_refusal(&undelivered.channel, refusal);
            self.refusals.insert(undelivered.channel, (now, refusal));
        }
        loop {
            let offer = |Offer { channel, .. }: Offer<'_>| {
                self.refusals.get(channel).map_or(Ok(()), |(_, refusal)| Err(*refusal))?;
                let backlogs = Connection::backlogs(now, [&self.robot].into_iter());
                Ok(backlogs.get(channel).is_none_or(|it| it.room > 0))
            };
            match self.viewers.poll_with_reliable(now, offer) {
                Some(FromViewer::Message(peer, message)) => {
                    let viewer = peer.and_then(|it| self.viewers.get_mut(it));
                    let mode = viewer
                        .and_then(|it| it.connection.data.as_ref()?.mode_of(&message.channel));
                    self.robot.adopt_mode(&message.channel, mode.unwrap_or_default());
                    if self.records {
                        self.events.push_back(Event::ToRobot(self.without_stamp(&message)));
                    }
                    self.robot.send_message(now, message, &mut self.ledger);
                }
                Some(FromViewer::Talk(peer, event)) => self.on_talk(now, peer, event),
                Some(FromViewer::TalkEnded(_)) => {}
                None => return,
            }
        }
    }

    fn without_stamp(&self, message: &Message) -> Message {
        let is_stamped = message.channel.as_str() == INPUT_CHANNEL
            && self.robot.supports(Capabilities::STAMPED_INPUT);
        let state = Stamp::parse(&message.data).filter(|_| is_stamped);
        Message { data: state.map_or(&*message.data, |(_, it)| it).into(), ..message.clone() }
    }
}
