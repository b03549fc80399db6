//! The network's thread. It gives each packet to its robot's room, and serves the rooms that have work.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::thread::JoinHandle;

use nowcam_app::{Failure, Reporter, Stop};
use nowcam_common::hub::Slots;
use nowcam_common::secure::{
    self, CloseReason, Endpoint, Identity, Key, Mode, PeerId, Role, Suite,
};
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Mailbox, catch_panic, join_within};
use nowcam_net::Event;

use crate::drive_log::DriveLog;
use crate::flags::Flags;
use crate::links::{self, Link, Links};
use crate::media::News;
use crate::robot::{Robot, Shared, numbering};
use crate::setup::{self, Files};
use crate::site::Board;
use crate::state::{Seen, State, unix_time};
use crate::stats::{RobotStats, Stats};
use crate::stills::Stills;

/// While robots are connected, the time at which they were last seen is stored this often.
const SEEN_INTERVAL: Span = Span::secs(60);
/// The recordings have this long to be completed when the hub stops.
const FINISHING_TIME: Span = Span::secs(5);

struct Hub<'a> {
    shared: Shared<'a>,
    robots: BTreeMap<PeerId, Robot>,
    /// It shares the viewers' places among the links, as a sender's does among its keys. It has no socket.
    places: Endpoint,
    link_keys: Mailbox<Vec<Key>>,
    /// Each viewer's robot.
    viewers: BTreeMap<PeerId, PeerId>,
    slots: Slots,
    files: Files,
    seen: Seen,
    seen_stored: Time,
    reporter: Reporter,
    finishing: Vec<JoinHandle<()>>,
}

pub async fn run(flags: &Flags, stop: Stop) -> Result<(), Failure> {
    setup::check(flags)?;
    let state = State::open(&flags.key_path()?)?;
    let (first_links, link) = (Links::from(links::load(&state)?), setup::open_link(flags)?);
    let (links, offerings, stats, link_keys) = Default::default();
    let board = Board { links, offerings, stats, stills: Stills::start() };
    let gateway = setup::open_gateway(flags, &state, Mailbox::clone(&link_keys), &board)?;
    let mode = Mode::Listen { capacity: flags.max_viewers.into() };
    let mut hub = Hub {
        shared: Shared { flags, link: link.into(), gateway, board, log: DriveLog::open(&state)? },
        robots: BTreeMap::new(),
        places: Endpoint::new(Role::Sender(Suite::default()), mode, Vec::new(), rand::make_rng()),
        link_keys,
        viewers: BTreeMap::new(),
        slots: Slots::new(flags.max_reencodes.into()),
        files: Files::follow(state.clone(), first_links.clone()),
        seen: state.seen(),
        seen_stored: Time::now(),
        reporter: Reporter::new(flags.stats.as_deref(), None)?,
        finishing: Vec::new(),
    };
    hub.set_links(first_links);
    hub.shared.board.stats.put((Time::now(), Arc::default()));
    let outcome = catch_panic(hub.serve(pin!(stop.wait(flags.duration.map(Span::duration))))).await;
    let seen = hub.close();
    outcome?;
    state.set_seen(&seen)
}

impl Hub<'_> {
    async fn serve(&mut self, mut stop: Pin<&mut impl Future<Output = ()>>) {
        loop {
            let deadline =
                self.robots.values().map(|it| it.due).fold(self.reporter.deadline(), Time::min);
            tokio::select! {
                () = self.shared.link.ready() => {}
                () = self.shared.gateway.ready() => {}
                () = deadline.wait() => {}
                (peer, news) = next_news(&self.robots) => {
                    self.robots.entry(peer).and_modify(|it| it.on_news(Time::now(), news));
                }
                Some(links) = self.files.links.next() => self.set_links(links),
                () = &mut stop => return,
            }
            while let Some(event) = self.shared.link.poll() {
                self.on_robot_event(event);
            }
            while let Some(event) = self.poll_viewers() {
                self.on_viewer_event(event);
            }
            let (now, mut has_opened) = (Time::now(), false);
            for robot in self.robots.values_mut().filter(|it| now >= it.due) {
                has_opened |= robot.serve(&mut self.shared);
            }
            if has_opened {
                self.post_offerings();
            }
            self.report();
        }
    }

    fn set_links(&mut self, links: Links) {
        let keys = Vec::from_iter(links.iter().filter_map(Link::key));
        self.shared.board.links.put(links);
        self.link_keys.put(keys.clone());
        self.places.set_keys(Time::now(), keys);
    }

    fn on_robot_event(&mut self, event: Event) {
        let now = Time::now();
        match event {
            Event::Packet(it) => {
                let Some(robot) = self.robots.get_mut(&it.peer) else { return };
                robot.heard = now;
                robot.wake().on_packet((it.arrived, now), &it.bytes);
            }
            Event::Heard(peer, heard) => {
                let Some(robot) = self.robots.get_mut(&peer) else { return };
                robot.wake().robot.outgoing.transport.on_heard(now, heard);
            }
            Event::Connected(peer, identity) => {
                self.robots.insert(peer, Robot::new(now, peer, identity, self.slots.clone()));
            }
            Event::Changed(peer, identity) => match self.robots.get_mut(&peer) {
                Some(robot) if identity.key.as_ref() == Some(&robot.name) => {
                    robot.wake().robot.on_changed(now, identity)
                }
                // Links go by the name, so under another it is another robot.
                _ => {
                    self.remove_robot(peer);
                    self.on_robot_event(Event::Connected(peer, identity));
                }
            },
            Event::Closed(peer, ..) => self.remove_robot(peer),
            Event::Feedback(..) => {}
        }
    }

    /// The places' events tell of the browsers that come and go.
    fn poll_viewers(&mut self) -> Option<Event> {
        let gateway = &mut self.shared.gateway;
        gateway.poll(&mut self.places).or_else(|| {
            let event = match self.places.poll_event()? {
                secure::Event::Connected(peer, identity) => Event::Connected(peer, identity),
                secure::Event::KeyChanged(peer, identity) => Event::Changed(peer, identity),
                secure::Event::Closed(peer, identity, reason) => {
                    Event::Closed(peer, identity, reason)
                }
                _ => return None,
            };
            gateway.follow(&event);
            Some(event)
        })
    }

    fn on_viewer_event(&mut self, event: Event) {
        let (now, peer) = (Time::now(), peer_of(&event));
        if let Event::Connected(_, Identity { name, .. }) = &event {
            match self
                .robots
                .iter()
                .find(|(_, it)| Some(&it.name) == name.as_ref() && it.room.is_open())
            {
                Some((robot, _)) => _ = self.viewers.insert(peer, *robot),
                None => self.places.remove_guest(peer, CloseReason::Stopped),
            }
        }
        let Some(robot) = self.viewers.get(&peer).and_then(|it| self.robots.get_mut(it)) else {
            return;
        };
        let room = robot.wake();
        match event {
            Event::Packet(it) => room.viewers.on_packet((it.arrived, now), peer, &it.bytes),
            Event::Feedback(_, arrived, it) => room.viewers.on_feedback(arrived, peer, &it),
            Event::Connected(_, identity) => room.on_viewer(now, peer, identity, numbering()),
            Event::Changed(_, identity) => room.viewers.on_changed(now, peer, identity),
            Event::Closed(..) => {
                room.on_viewer_closed(peer);
                self.viewers.remove(&peer);
            }
            Event::Heard(..) => {}
        }
    }

    fn remove_robot(&mut self, peer: PeerId) {
        let Some(robot) = self.robots.remove(&peer) else { return };
        for (viewer, _) in self.viewers.extract_if(.., |_, its| *its == peer) {
            self.places.remove_guest(viewer, CloseReason::Stopped);
        }
        self.seen_stored = Time::LONG_AGO;
        self.finishing.retain(|it| !it.is_finished());
        self.finishing.push(robot.finish(&mut self.shared));
        self.post_offerings();
    }

    fn post_offerings(&self) {
        let offerings =
            self.robots.values().filter_map(|it| Some((it.name.clone(), it.offering()?)));
        self.shared.board.offerings.put(Arc::new(offerings.collect()));
    }

    fn report(&mut self) {
        let (now, Shared { link, board, .. }) = (Time::now(), &mut self.shared);
        let stats = self.reporter.report(now, |elapsed| {
            let keys = link.sealed().and_then(|it| it.keys.peek()).unwrap_or_default();
            let (time, mut all) = (unix_time(), BTreeMap::new());
            for name in keys.iter().map(|it| it.name.to_string()) {
                let last_seen_s = self.seen.get(&name).map(|it| time.saturating_sub(*it));
                all.insert(name.clone(), RobotStats { name, last_seen_s, ..RobotStats::default() });
            }
            let wanted = board.stills.take_wanted(|name| all.contains_key(name));
            for robot in self.robots.values_mut() {
                if wanted.contains(&robot.name) {
                    robot.room.want_still(now);
                }
                let heard = time.saturating_sub((now - robot.heard).as_secs() as u64);
                if self.seen.insert(robot.name.to_string(), heard).is_none() {
                    self.seen_stored = Time::LONG_AGO;
                }
                all.insert(robot.name.to_string(), robot.stats(now, elapsed));
            }
            self.seen.retain(|name, _| all.contains_key(name));
            let (viewers, reencodes) = (self.viewers.len(), self.slots.used());
            Stats {
                robots: all.into_values().collect(),
                viewers,
                reencodes,
                rejected_datagrams: link.rejected(),
            }
        });
        let Some(stats) = stats else { return };
        board.stats.put((now, stats.into()));
        if now - self.seen_stored > SEEN_INTERVAL {
            self.seen_stored = now;
            self.files.seen.put(self.seen.clone());
        }
    }

    /// Stops every robot that is being driven, and says goodbye.
    fn close(mut self) -> Seen {
        for mut robot in std::mem::take(&mut self.robots).into_values() {
            robot.room.viewers.close(Time::now());
            robot.serve(&mut self.shared);
            self.finishing.push(robot.finish(&mut self.shared));
        }
        self.shared.link.close();
        self.shared.gateway.close();
        let end = Time::now() + FINISHING_TIME;
        self.finishing.into_iter().for_each(|it| _ = join_within(it, end - Time::now()));
        self.seen
    }
}

/// The next picture or frame of any room that encodes. Safe to cancel.
async fn next_news(robots: &BTreeMap<PeerId, Robot>) -> (PeerId, News) {
    let encoding = robots.iter().filter(|(_, it)| it.room.viewers.encoders.iter().next().is_some());
    let mut all = Vec::from_iter(encoding.map(|(peer, it)| (*peer, Box::pin(it.media.next()))));
    poll_fn(|context| {
        let ready = all.iter_mut().find_map(|(peer, next)| match next.as_mut().poll(context) {
            Poll::Ready(news) => Some((*peer, news)),
            Poll::Pending => None,
        });
        ready.map_or(Poll::Pending, Poll::Ready)
    })
    .await
}

fn peer_of(event: &Event) -> PeerId {
    match event {
        Event::Packet(it) => it.peer,
        Event::Connected(peer, _)
        | Event::Feedback(peer, ..)
        | Event::Heard(peer, _)
        | Event::Changed(peer, _)
        | Event::Closed(peer, ..) => *peer,
    }
}
