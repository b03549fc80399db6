//! What the holder of one key can and cannot do to the holders of others.

use nowcam_common::codec::H264Profile;
use nowcam_common::secure::token::Access;
use nowcam_common::secure::{
    Capabilities, CloseReason, Endpoint, Event, Guest, Mode, Path, PeerId, Role,
};
use nowcam_common::transport::WebRtc;
use nowcam_common::units::{Span, Time};
use nowcam_lab::sim::key;
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::assert_within;
use crate::endpoints::{datagrams, events, listener, path};

const MEDIA: [u8; 20] = [0x80; 20];

/// A sender that takes keys 1 and 2, and its viewers, on a network with no delay.
struct Room {
    now: Time,
    sender: Endpoint,
    viewers: Vec<Viewer>,
    /// The sender's, each with its second.
    events: Vec<(f64, Event)>,
    loses_hellos: bool,
}

struct Viewer {
    endpoint: Endpoint,
    path: Path,
    stalled: bool,
}

impl Room {
    fn new(capacity: usize) -> Self {
        let (sender, viewers, events) = (listener(capacity), Vec::new(), Vec::new());
        Self { now: Time::ZERO, sender, viewers, events, loses_hellos: false }
    }

    /// Viewers with the same seed have the same connection id.
    fn join(&mut self, host: u8, keys: &[u8], seed: u64) -> &mut Self {
        let (mode, keys) = (Mode::Dial(vec![path(1).remote]), keys.iter().copied().map(key));
        let endpoint =
            Endpoint::new(Role::Receiver, mode, keys.collect(), StdRng::seed_from_u64(seed));
        let mut path = path(host);
        path.remote.set_port(6000 + self.viewers.len() as u16);
        self.viewers.push(Viewer { endpoint, path, stalled: false });
        self
    }

    fn run(&mut self, seconds: f64) -> &mut Self {
        for _ in 0..(seconds * 100.0).round() as usize {
            self.now += Span::ms(10);
            self.sender.tick(self.now);
            for viewer in self.viewers.iter_mut().filter(|viewer| !viewer.stalled) {
                viewer.endpoint.tick(self.now);
                for (_, datagram) in datagrams(&mut viewer.endpoint) {
                    if !(self.loses_hellos && datagram.len() == 64) {
                        self.sender.receive(self.now, viewer.path, &datagram);
                    }
                }
            }
            for (to, datagram) in datagrams(&mut self.sender) {
                for viewer in self.viewers.iter_mut().filter(|it| it.path == to && !it.stalled) {
                    viewer.endpoint.receive(self.now, path(1), &datagram);
                }
            }
            let second = self.now.as_secs();
            self.events.extend(events(&mut self.sender).into_iter().map(|event| (second, event)));
        }
        self
    }

    /// The sender's events since the last call, in a few words each.
    fn news(&mut self) -> Vec<String> {
        let word = |(_, event)| match event {
            Event::Connected(peer, it) => format!("{} joins with {}", peer.0, it.key.unwrap()),
            Event::KeyChanged(peer, it) => format!("{} has {}", peer.0, it.key.unwrap()),
            Event::Closed(peer, _, reason) => format!("{} leaves: {reason:?}", peer.0),
            Event::Packet(peer, _) => format!("{} speaks", peer.0),
            other => format!("{other:?}"),
        };
        std::mem::take(&mut self.events).into_iter().map(word).collect()
    }

    fn speak(&mut self, viewer: usize) -> &mut Self {
        self.viewers[viewer].endpoint.send(self.now, PeerId(1), None, &MEDIA);
        self
    }
}

#[test]
fn both_ends_learn_the_keys_name_and_what_they_have_in_common() {
    let mut room = Room::new(1);
    room.join(2, &[2], 1).run(0.1);
    for event in [room.events.remove(0).1, events(&mut room.viewers[0].endpoint).remove(0)] {
        let Event::Connected(_, identity) = event else { panic!("{event:?}") };
        assert_eq!(identity.key.as_deref(), Some("key 2"));
        assert_eq!(identity.capabilities, Capabilities::OURS);
    }
}

#[test]
fn another_key_cannot_take_a_session_over_by_its_connection_id() {
    let mut room = Room::new(4);
    room.join(2, &[1], 7).run(1.0).join(3, &[2], 7).run(2.0).speak(0).run(0.1);
    assert_eq!(room.news(), ["1 joins with key 1", "1 speaks"]);
    // While the first is silent, the second gets a session of its own.
    room.viewers[0].stalled = true;
    room.run(2.0).viewers[0].stalled = false;
    assert_eq!(room.run(1.0).speak(0).run(0.1).news(), ["2 joins with key 2", "1 speaks"]);
}

#[test]
fn what_a_removed_key_sends_counts_only_once_its_holder_has_shown_another() {
    for (keys, news) in
        [(&[1][..], &["1 leaves: KeyRemoved"][..]), (&[1, 2], &["1 has key 2", "1 speaks"])]
    {
        let mut room = Room::new(1);
        room.join(2, keys, 1).run(1.0).news();
        room.sender.set_keys(room.now, vec![key(2)]);
        assert_eq!(room.speak(0).run(3.0).news(), news);
    }
}

#[test]
fn session_keys_from_a_removed_key_are_dropped_also_after_a_change_of_key() {
    let mut room = Room::new(1);
    room.join(2, &[1], 1).run(1.0).speak(0);
    let (_, held_back) = room.viewers[0].endpoint.poll_datagram().unwrap();
    room.viewers[0].endpoint.set_keys(room.now, vec![key(2)]);
    assert_eq!(room.run(1.0).news(), ["1 joins with key 1", "1 has key 2"]);
    room.sender.set_keys(room.now, vec![key(2)]);
    room.sender.receive(room.now, room.viewers[0].path, &held_back);
    assert_eq!(room.run(2.0).news(), [""; 0]);
}

#[test]
fn with_no_key_left_everyone_is_shut_out_until_there_is_one() {
    let mut room = Room::new(1);
    room.join(2, &[1], 1).run(1.0).news();
    room.sender.set_keys(room.now, Vec::new());
    assert_eq!(room.run(5.0).news(), ["1 leaves: KeyRemoved"]);
    room.sender.set_keys(room.now, vec![key(1)]);
    assert_eq!(room.run(1.0).news(), ["2 joins with key 1"]);
}

#[test]
fn session_keys_that_are_not_renewed_expire() {
    let mut room = Room::new(1);
    room.join(2, &[1], 1).run(1.0).loses_hellos = true;
    let (second, Event::Closed(.., reason)) = room.run(200.0).events[1] else { panic!() };
    assert_eq!((second.round(), reason), (180.0, CloseReason::Expired));
}

#[test]
fn silence_does_not_make_a_dialler_try_its_other_keys() {
    let mut room = Room::new(1);
    room.join(2, &[1, 2], 1).run(1.0).news();
    // The holder of key 2 takes the sender's place.
    room.sender = listener(1);
    room.sender.set_keys(room.now, vec![key(2)]);
    assert_eq!(room.run(30.0).news(), [""; 0]);
}

#[test]
fn one_key_may_use_every_place_until_another_wants_its_share() {
    let mut room = Room::new(4);
    (0..6).for_each(|seed| _ = room.join(2, &[1], seed).run(0.1));
    assert_eq!(room.news().len(), 4);
    (6..9).for_each(|seed| _ = room.join(3, &[2], seed).run(0.1));
    let news = room.run(10.0).news();
    assert_eq!([&news[0], &news[2]], ["4 leaves: Full", "3 leaves: Full"]);
    assert!(news.len() == 4 && news[3].ends_with("joins with key 2"), "{news:?}");
}

#[test]
fn a_stalled_viewer_keeps_its_place_and_a_restarted_one_gets_it_back() {
    let mut room = Room::new(1);
    // One waits on the same host with the same key. Two more come during the stall.
    room.join(2, &[1], 1).run(1.0).join(2, &[1], 2).run(1.0).viewers[0].stalled = true;
    room.run(1.0).join(3, &[1], 3).join(2, &[2], 4).run(9.0).viewers[0].stalled = false;
    assert_eq!(room.run(1.0).news(), ["1 joins with key 1"]);
    room.viewers[0].stalled = true;
    assert_eq!(room.run(0.1).join(2, &[1], 5).run(1.0).news()[0], "1 leaves: Silent");
}

#[test]
fn a_viewer_that_reconnects_in_a_loop_is_let_in_once_a_second_and_others_at_once() {
    let mut room = Room::new(4);
    for seed in 0..200 {
        room.join(2, &[1], seed).run(0.08).viewers.last_mut().unwrap().endpoint.close();
        room.run(0.02).viewers.clear();
    }
    assert_within!(room.news().iter().filter(|news| news.contains("joins")).count(), 20..30);
    assert!(room.join(3, &[2], 999).run(0.05).news()[0].ends_with("joins with key 2"));
}

#[test]
fn a_strangers_datagram_is_tried_on_few_of_many_viewers_and_one_that_moves_is_still_found() {
    let mut room = Room::new(64);
    (0..64).for_each(|seed| _ = room.join(2, &[1], seed).run(0.01));
    assert_eq!(room.run(1.0).news().len(), 64);
    // The viewer that spoke last is not among those that are tried, unless its datagram may be a beat.
    room.speak(63).run(0.01).news();
    room.viewers[63].endpoint.send(room.now, PeerId(1), None, &MEDIA.repeat(5));
    let (_, datagram) = room.viewers[63].endpoint.poll_datagram().unwrap();
    room.sender.receive(room.now, path(9), &datagram);
    assert_eq!(events(&mut room.sender), []);
    room.viewers[63].path = path(9);
    assert!(room.run(0.3).news()[0].starts_with("Moved"));
}

#[test]
fn a_viewer_that_may_drive_gets_a_place_ahead_of_watchers_and_a_watching_link_is_a_watcher() {
    let mut room = Room::new(2);
    let mut watcher = key(2);
    watcher.rights.drive = false;
    room.sender.set_keys(room.now, vec![key(1), watcher]);
    room.sender.admit_guest(room.now, browser(Access::Watch)).unwrap();
    room.join(2, &[2], 1).run(1.0).news();
    let news = room.join(3, &[1], 2).run(1.0).join(3, &[1], 3).run(3.0).news();
    assert_eq!([&news[0], &news[2]], ["2 leaves: Full", "1 leaves: Full"], "{news:?}");
    assert_eq!(news.len(), 4, "{news:?}");
    assert_eq!(room.sender.admit_guest(room.now, browser(Access::Watch)), Err(CloseReason::Full));
}

#[test]
fn browsers_are_let_in_no_faster_than_native_viewers() {
    let mut room = Room::new(4);
    let visits = (0..200).filter(|_| {
        let now = room.run(0.1).now;
        let admitted = room.sender.admit_guest(now, browser(Access::Control));
        admitted.map(|peer| room.sender.remove_guest(peer, CloseReason::Stopped)).is_ok()
    });
    assert_within!(visits.count(), 20..30);
}

fn browser(access: Access) -> Guest {
    let webrtc = WebRtc {
        has_feedback: true,
        profile: H264Profile::Baseline,
        single_nal_units: false,
        is_server: false,
        videos: 1,
        has_data_modes: true,
    };
    Guest { key: key(1), access, address: path(7).remote, webrtc, robot: None }
}
