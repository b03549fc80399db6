//! Decides, at the robot, which commands are given out, and stops the robot when they end.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::command::Command;
use super::input::{Hands, NEUTRAL_INPUT, input_channel, is_neutral};
use crate::data::{Channel, Message, Refusal};
use crate::secure::{PeerId, Rights};
use crate::units::{Span, Time};

/// An older window sends the neutral state until it has a fresh picture again, whatever is pressed. So for
/// this long after an outage or a late picture, its neutral state does not count as letting go.
const DOUBT: Span = Span::secs(1);

#[derive(Clone, Debug)]
pub struct Rules {
    /// A state is obeyed only while the picture that it answers is younger than this.
    pub picture_limit: Span,
    /// After a longer stop, the driver must let go before the robot moves again.
    pub long_stop: Span,
    /// The driver keeps its place for this long after its last command.
    pub hold: Span,
    pub dead_men: BTreeMap<Channel, DeadMan>,
}

/// What is given out once when a channel falls silent, or its driver leaves.
#[derive(Clone, Debug)]
pub struct DeadMan {
    pub silence: Span,
    pub message: Arc<[u8]>,
}

pub struct Guard {
    rules: Rules,
    /// Who has the driver's place, and when it last steered.
    driver: Option<(PeerId, Time)>,
    viewers: BTreeMap<PeerId, Record>,
    /// For each channel whose dead man is armed: whose message armed it, and when it is due.
    armed: BTreeMap<Channel, (PeerId, Time)>,
}

/// What a viewer has lately done on `input`.
struct Record {
    /// When it last let go or was obeyed. A stop is counted from here.
    ready: Time,
    /// When another viewer last steered, or this one pressed while it could not have the place. No
    /// press from before then counts.
    barred: Time,
    /// When the last state came that had a fresh picture, and when the first of that run did.
    fresh: (Time, Time),
}

impl Rules {
    pub const DEFAULT_PICTURE_LIMIT: Span = Span::ms(750);
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            picture_limit: Self::DEFAULT_PICTURE_LIMIT,
            long_stop: Span::secs(2),
            hold: Span::secs(1),
            dead_men: [(input_channel(), DeadMan::new(NEUTRAL_INPUT.as_bytes()))].into(),
        }
    }
}

impl DeadMan {
    pub fn new(message: &[u8]) -> Self {
        Self { silence: Hands::PAUSE, message: message.into() }
    }
}

impl Guard {
    pub fn new(rules: Rules) -> Self {
        Self { rules, driver: None, viewers: BTreeMap::new(), armed: BTreeMap::new() }
    }

    /// Judges a message of a channel other than `input`. We cannot tell what it means, so any such
    /// message counts as steering. One that names the picture that it answers is judged by its age too.
    pub fn judge_message(
        &mut self,
        now: Time,
        (peer, rights): (PeerId, Rights),
        message: Message,
    ) -> Result<Message, Refusal> {
        self.may_have_place(now, peer, rights)?;
        if let Some(captured) = message.robot_time {
            let age = (Time::ZERO < captured && captured <= now).then(|| now - captured);
            self.check_age(age).inspect_err(|_| self.stop(peer, Some(&message.channel)))?;
        }
        self.take_place(now, peer);
        Ok(self.give_out(now, peer, message))
    }

    /// Judges an `input` state. If it is refused while its viewer was moving the robot, the robot stops.
    pub fn judge_input(
        &mut self,
        now: Time,
        (peer, rights): (PeerId, Rights),
        mut command: Command,
    ) -> Result<Message, Refusal> {
        let is_neutral = is_neutral(&command.message.data);
        let verdict = self.check_input(now, (peer, rights), is_neutral, &mut command);
        let Command { mut message, hands, .. } = command;
        verdict.inspect_err(|_| self.stop(peer, Some(&message.channel)))?;
        match hands {
            Hands::Steering | Hands::AfterPause => self.take_place(now, peer),
            // A stick that rests off its centre would make the robot creep with nobody driving.
            _ if is_neutral => {}
            Hands::Resting if self.driver_at(now) == Some(peer) => {}
            Hands::Resting | Hands::Withheld => message.data = NEUTRAL_INPUT.as_bytes().into(),
        }
        Ok(self.give_out(now, peer, message))
    }

    pub fn set_picture_limit(&mut self, limit: Span) {
        self.rules.picture_limit = limit;
    }

    /// The viewer has gone, or lost its right. Whatever it was moving stops at once.
    pub fn release(&mut self, peer: PeerId) {
        self.driver.take_if(|(driver, _)| *driver == peer);
        self.viewers.remove(&peer);
        self.stop(peer, None);
    }

    /// The next dead man's message that is due.
    pub fn poll(&mut self, now: Time) -> Option<Message> {
        let channel = self.armed.iter().find(|(_, (_, due))| now >= *due)?.0.clone();
        self.armed.remove(&channel);
        let data = Arc::clone(&self.rules.dead_men[&channel].message);
        Some(Message::new(channel, data, Time::NEVER))
    }

    pub fn deadline(&self) -> Time {
        self.armed.values().map(|(_, due)| *due).fold(Time::NEVER, Time::min)
    }

    pub fn driver_at(&self, now: Time) -> Option<PeerId> {
        self.driver.filter(|(_, last)| now - *last < self.rules.hold).map(|(peer, _)| peer)
    }

    /// Also corrects the command's `hands` by what its state and its history show.
    fn check_input(
        &mut self,
        now: Time,
        (peer, rights): (PeerId, Rights),
        is_neutral: bool,
        command: &mut Command,
    ) -> Result<(), Refusal> {
        let (place, picture) = (self.may_have_place(now, peer, rights), command.picture);
        let freshness = self.check_age(picture.map(|captured| now - captured));
        let is_fresh = freshness.is_ok();
        let never = Time::LONG_AGO;
        let barred = self.driver.filter(|(it, _)| *it != peer).map_or(never, |(_, at)| at);
        let record = self.viewers.entry(peer).or_insert(Record {
            ready: never,
            barred,
            fresh: (now, never),
        });
        if is_fresh {
            let was_cut_off = now - record.fresh.0 > DOUBT && command.hands != Hands::AfterPause;
            record.fresh = (now, if was_cut_off { now } else { record.fresh.1 });
        }
        if is_neutral && command.hands != Hands::Withheld {
            let is_doubted = !command.is_stamped && now - record.fresh.1 < DOUBT;
            command.hands = if is_doubted { Hands::Withheld } else { Hands::Resting };
        }
        let hands = command.hands;
        if place.is_err() && hands != Hands::Resting {
            record.bar(now);
        }
        // A program names a pause for some time after it. So a pause counts only with a picture from
        // after the last bar.
        let has_let_go =
            hands == Hands::Resting || hands == Hands::AfterPause && picture > Some(record.barred);
        if is_fresh && has_let_go {
            record.ready = now;
        }
        place?;
        freshness?;
        if hands != Hands::Withheld {
            (now - record.ready <= self.rules.long_stop).then_some(()).ok_or(Refusal::StillHeld)?;
            record.ready = now;
        }
        Ok(())
    }

    /// `age` is that of the picture that a command answers, or `None` if there was no picture.
    fn check_age(&self, age: Option<Span>) -> Result<(), Refusal> {
        let limit = self.rules.picture_limit;
        age.filter(|age| *age < limit).map(drop).ok_or(Refusal::LatePicture { age, limit })
    }

    fn may_have_place(&self, now: Time, peer: PeerId, rights: Rights) -> Result<(), Refusal> {
        rights.drive.then_some(()).ok_or(Refusal::NoRight { line: rights.line as u32 })?;
        self.driver_at(now).is_none_or(|it| it == peer).then_some(()).ok_or(Refusal::Busy)
    }

    fn take_place(&mut self, now: Time, peer: PeerId) {
        self.viewers.iter_mut().filter(|(it, _)| **it != peer).for_each(|(_, it)| it.bar(now));
        if let Some((old, _)) = self.driver.replace((peer, now)).filter(|(old, _)| *old != peer) {
            self.stop(old, None);
        }
    }

    fn give_out(&mut self, now: Time, peer: PeerId, message: Message) -> Message {
        if let Some(dead_man) = self.rules.dead_men.get(&message.channel) {
            self.armed.insert(message.channel.clone(), (peer, now + dead_man.silence));
        }
        message
    }

    /// Makes the dead men due that this viewer has armed, on one channel or on all.
    fn stop(&mut self, peer: PeerId, only: Option<&Channel>) {
        for (channel, (by, due)) in &mut self.armed {
            if *by == peer && only.is_none_or(|only| only == channel) {
                *due = Time::LONG_AGO;
            }
        }
    }
}

impl Record {
    fn bar(&mut self, now: Time) {
        (self.ready, self.barred) = (Time::LONG_AGO, now);
    }
}
