//! One connected robot: its room, with the codecs and the log that go with that.

use std::thread::JoinHandle;

use nowcam_app::Shown;
use nowcam_common::codec::VideoCodec;
use nowcam_common::encoders::Shot;
use nowcam_common::hub::{Event, Slots, Task};
use nowcam_common::secure::{Identity, KeyName, PeerId};
use nowcam_common::send::Numbering;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, ntp_origin};
use nowcam_net::Link;
use nowcam_web::{Gateway, OfferedTracks, Offering, url_part};
use tracing::warn;

use crate::drive_log::{DriveLog, Driver, Spell};
use crate::flags::Flags;
use crate::media::{Media, News, Room};
use crate::site::Board;
use crate::stats::{Meter, RobotStats};

pub struct Robot {
    pub name: KeyName,
    pub room: Room,
    pub media: Media,
    pub heard: Time,
    /// When it must next be served. Whatever gives its room anything sets this back.
    pub due: Time,
    peer: PeerId,
    spell: Option<Spell>,
    meter: Meter,
    recording_was_refused: bool,
}

/// What all robots share.
pub struct Shared<'a> {
    pub flags: &'a Flags,
    pub link: Link,
    pub gateway: Gateway,
    pub board: Board,
    pub log: DriveLog,
}

pub fn numbering() -> Numbering {
    Numbering::random(&mut rand::rng(), ntp_origin())
}

impl Robot {
    pub fn new(now: Time, peer: PeerId, identity: Identity, slots: Slots) -> Self {
        Self {
            name: identity.key.clone().unwrap_or_default(),
            room: Room::new(now, identity, numbering(), slots),
            media: Media::new(),
            heard: now,
            due: now,
            peer,
            spell: None,
            meter: Meter::default(),
            recording_was_refused: false,
        }
    }

    /// The room, for a caller that gives it something.
    pub fn wake(&mut self) -> &mut Room {
        self.due = Time::LONG_AGO;
        &mut self.room
    }

    /// `None` until the robot has described its streams.
    pub fn offering(&self) -> Option<Offering> {
        let cameras = Vec::from_iter(self.room.viewers.cameras().iter().map(|it| it.name.clone()));
        let tracks =
            OfferedTracks { video: !cameras.is_empty(), sound: self.room.audio().is_some() };
        self.room.is_open().then(|| Offering { tracks, cameras, robot: Some(self.name.clone()) })
    }

    pub fn on_news(&mut self, now: Time, news: News) {
        let room = self.wake();
        match news {
            News::Encoded(id, encoded) => room.viewers.on_encoded(now, id, encoded),
            News::Decoded(shown) => {
                if let Some(track) =
                    room.viewers.cameras().iter().position(|it| it.name == shown.camera)
                {
                    let Shown { captured, picture, note, .. } = shown;
                    room.on_decoded(now, Shot { track, captured, picture, note });
                }
            }
        }
    }

    /// Does all that is due. Returns whether the room has just opened.
    pub fn serve(&mut self, shared: &mut Shared<'_>) -> bool {
        let mut jobs = Vec::new();
        self.room.serve(Time::now, |now, task| match task {
            Task::ToRobot(packet) => shared.link.send(now, self.peer, &packet),
            Task::ToViewer(peer, packet) => shared.gateway.send(now, peer, &packet),
            Task::Encode(job) => jobs.push(job),
        });
        self.media.encoders.follow(&self.room.viewers.encoders);
        jobs.into_iter().for_each(|it| self.media.encoders.encode(it));
        let (now, mut has_opened) = (Time::now(), false);
        while let Some(event) = self.room.poll_event() {
            match event {
                Event::Opened => {
                    self.on_opened(shared);
                    has_opened = true;
                }
                Event::Decode(format, frame) => {
                    self.media.decode(now, &mut self.room, format, frame)
                }
                Event::EndDecoding(track) => self.media.end_decoding(track),
                Event::Still(format, frame) => {
                    shared.board.stills.add(self.name.clone(), format, frame)
                }
                Event::Sound(frame) => self.media.on_sound(now, &mut self.room, frame),
                Event::FromRobot(message) => {
                    self.media.journal().iter().for_each(|it| it.on_message_from_robot(&message))
                }
                Event::ToRobot(message) => {
                    self.media.journal().iter().for_each(|it| it.on_message_to_robot(&message))
                }
            }
        }
        self.media.journal().iter().for_each(|it| it.follow_retimed(now, &self.room.robot));
        self.follow_driver(now, shared);
        self.due = self.room.deadline();
        has_opened
    }

    pub fn stats(&mut self, now: Time, elapsed: Span) -> RobotStats {
        let stats = RobotStats {
            driver: self.spell.as_ref().map(|it| it.driver.person.clone()),
            recording_failed: self.recording_was_refused || self.media.recording_has_failed(),
            ..self.meter.read((now, elapsed), &self.name, self.heard, &self.room)
        };
        if let Some((journal, json)) = self.media.journal().zip(serde_json::to_string(&stats).ok())
        {
            journal.on_figures(&json);
        }
        stats
    }

    /// Returns the thread that completes its recording.
    pub fn finish(self, shared: &mut Shared<'_>) -> JoinHandle<()> {
        self.spell.iter().for_each(|it| shared.log.end(Time::now(), it));
        shared.gateway.withdraw(&self.name);
        self.media.finish()
    }

    fn on_opened(&mut self, Shared { flags, gateway, .. }: &mut Shared<'_>) {
        let name = &self.name;
        if self.room.viewers.cameras().iter().any(|it| it.settings.format.codec != VideoCodec::H264)
        {
            warn!(
                "the robot \"{name}\" sends no H.264, so browsers get no picture; start it with --codec h264, or update it"
            );
        }
        if let Some(target) = &flags.record
            && let Err(error) =
                self.media.record(&mut self.room, (target, &url_part(name)), flags.segment)
        {
            warn!("not recording the robot \"{name}\": {error}");
            self.recording_was_refused = true;
        }
        for (url, offering) in flags.whip_urls(Some(name)).zip(self.offering().iter().cycle()) {
            let published =
                gateway.publish(&url, flags.whip_token_file.as_deref(), &[], offering.clone());
            published.unwrap_or_else(|error| warn!("not publishing the robot \"{name}\": {error}"));
        }
    }

    fn follow_driver(&mut self, now: Time, Shared { board, log, .. }: &Shared<'_>) {
        let (driver, viewers) = (self.room.driver(now), &self.room.viewers);
        let is_over = |it: &mut Spell| {
            driver.map_or(it.has_lapsed(now) || viewers.identity(it.peer).is_none(), |peer| {
                peer != it.peer
            })
        };
        self.spell.take_if(is_over).iter().for_each(|it| log.end(now, it));
        let Some((peer, identity)) = driver.and_then(|it| Some((it, viewers.identity(it)?))) else {
            return;
        };
        let spell = self.spell.get_or_insert_with(|| {
            let link = identity.key.as_deref().unwrap_or_default();
            let person = board.link(link).map(|it| it.person).unwrap_or_default();
            log.begin(
                now,
                &self.name,
                peer,
                Driver { person, link: link.into(), address: identity.address.ip().to_string() },
            )
        });
        spell.last = now;
    }
}
