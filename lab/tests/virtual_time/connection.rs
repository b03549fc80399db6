//! Restarts, roaming, keys, and what someone without the key can do.

use nowcam_common::codec::VideoCodec;
use nowcam_common::limits::MAX_KEYS;
use nowcam_common::secure::{Endpoint, Event, Key, Mode, Role, Suite};
use nowcam_common::units::{Size, Span, Time};
use nowcam_lab::sim::{Link, Setup, Sim, at, key};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::assert_within;
use crate::endpoints::{datagrams, dialler, endpoint, events, listener, path, talk};

fn running(sender_dials: bool) -> Sim {
    let mut sim = Sim::new(
        Link::new(25, 3000.0),
        Setup { sender_dials, ..Setup::default() }.max_kbps(600.0),
        1,
    );
    sim.run_to(5.0);
    sim
}

fn set_keys(sim: &mut Sim, on_sender: bool, keys: &[Key]) {
    let (now, flow) = (sim.now, sim.flow());
    match on_sender {
        true => flow.sender.endpoint.set_keys(now, keys.into()),
        false => flow.receiver.endpoint.set_keys(flow.receiver.local(now), keys.into()),
    }
}

#[test]
fn the_picture_is_back_within_one_and_a_half_seconds_of_either_end_restarting() {
    for sender_dials in [false, true] {
        for restart in [Sim::restart_sender, Sim::restart_receiver] {
            let mut sim = running(sender_dials);
            sim.flow().setup =
                sim.flow().setup.clone().video(VideoCodec::Mpeg4, Size::new(320, 240), None);
            restart(&mut sim);
            let flow = sim.run_to(9.0).flow();
            assert_within!(flow.shown(5.01, 9.0)[0].at.as_secs(), 5.0..6.3, sender_dials);
            assert_eq!(flow.score(6.5, 8.5).fps, 30.0);
        }
    }
}

#[test]
fn a_dialler_whose_address_changes_loses_under_half_a_second() {
    for sender_dials in [false, true] {
        let mut sim = running(sender_dials);
        let flow = sim.flow();
        if sender_dials { &mut flow.sender_address } else { &mut flow.receiver_address }
            .set_port(9);
        assert_within!(
            sim.run_to(9.0).flow().score(4.0, 8.0).delay_max_ms,
            25.0..450.0,
            sender_dials
        );
    }
}

#[test]
fn a_link_that_is_down_for_minutes_is_waited_out() {
    let mut sim = running(true);
    sim.network.link.outage = Some(at(5.0)..at(300.0));
    assert_within!(sim.run_to(303.0).flow().shown(6.0, 303.0)[0].at.as_secs(), 300.0..300.6);
}

#[test]
fn keys_are_renewed_and_changed_in_any_order_without_a_lost_frame() {
    for (sender_dials, sender_first) in [(false, false), (false, true), (true, false), (true, true)]
    {
        for both in [[key(1), key(2)], [key(2), key(1)]] {
            let mut sim = running(sender_dials);
            for (step, (on_sender, keys)) in (1..).zip([
                (true, &both[..]),
                (false, &both),
                (true, &[key(2)]),
                (false, &[key(2)]),
            ]) {
                set_keys(sim.run_to(5.0 * f64::from(step)), on_sender == sender_first, keys);
            }
            let flow = sim.run_to(301.0).flow();
            assert_eq!(flow.shown(2.0, 300.0).len(), 298 * 30);
            assert_eq!(flow.receiver.incoming().unwrap().status().lost, 0);
        }
    }
}

#[test]
fn a_removed_keys_viewer_is_cut_off_for_good() {
    for (sender_dials, on_sender) in [(false, true), (true, true), (false, false)] {
        let mut sim = running(sender_dials);
        set_keys(&mut sim, on_sender, &[key(2)]);
        assert_within!(
            sim.run_to(30.0).flow().receiver.shown.last().unwrap().at.as_secs(),
            4.9..6.2
        );
    }
}

#[test]
fn a_wrong_key_the_wrong_role_or_junk_draws_no_reply() {
    let mut listener = listener(4);
    let other_sender =
        endpoint(Role::Sender(Suite::default()), Mode::Dial(vec![path(1).remote]), vec![key(1)]);
    let hellos =
        [dialler(key(3)), other_sender].map(|mut caller| caller.poll_datagram().unwrap().1);
    for datagram in hellos.into_iter().chain((0..200).map(|length| vec![0x80; length])) {
        listener.receive(Time::ZERO, path(2), &datagram);
    }
    assert_eq!(
        (datagrams(&mut listener), events(&mut listener), listener.rejected()),
        (vec![], vec![], 202)
    );
}

#[test]
fn a_replayed_conversation_connects_nobody() {
    let mut first = listener(4);
    let recorded = talk(&mut dialler(key(1)), path(2), &mut first);
    assert!(matches!(events(&mut first)[..], [Event::Connected(..)]));
    // A listener that has restarted cannot know the hello, and answers it with 64 bytes, once.
    for (mut listener, replies) in [(first, 0), (listener(4), 1)] {
        for datagram in recorded.iter().chain(&recorded) {
            listener.receive(Time::ZERO, path(3), datagram);
        }
        assert_eq!((datagrams(&mut listener).len(), events(&mut listener)), (replies, vec![]));
    }
}

#[test]
fn a_hello_that_was_lost_and_is_replayed_draws_one_reply_and_leaves_the_connection_alone() {
    let (mut dialler, mut listener) = (dialler(key(1)), listener(1));
    let (_, lost) = dialler.poll_datagram().unwrap();
    dialler.tick(at(0.05));
    let recorded = talk(&mut dialler, path(2), &mut listener);
    let [Event::Connected(peer, _)] = events(&mut listener)[..] else { panic!("no connection") };
    for datagram in [&lost, &lost].into_iter().chain(&recorded) {
        listener.receive(at(0.1), path(66), datagram);
    }
    listener.send(at(0.1), peer, None, &[0x80; 500]);
    let [(to, reply), (viewer, media)] = &datagrams(&mut listener)[..] else { panic!("not two") };
    assert_eq!((*to, reply.len(), *viewer), (path(66), lost.len(), path(2)));
    assert_eq!(events(&mut listener), []);
    dialler.receive(at(0.1), path(1), media);
    assert!(matches!(events(&mut dialler)[..], [Event::Connected(..), Event::Packet(..)]));
}

#[test]
fn media_goes_to_a_new_address_only_once_that_has_answered() {
    let (mut dialler, mut listener) = (dialler(key(1)), listener(1));
    talk(&mut dialler, path(2), &mut listener);
    let [Event::Connected(peer, _)] = events(&mut listener)[..] else { panic!("no connection") };
    let media_path = |listener: &mut Endpoint| {
        listener.send(Time::ZERO, peer, None, &[0x80; 500]);
        datagrams(listener).into_iter().find(|(_, datagram)| datagram.len() > 500).unwrap().0
    };
    // Someone on the way forwards a fresh packet from their own address.
    dialler.tick(at(0.2));
    listener.receive(Time::ZERO - Span::secs(1), path(66), &dialler.poll_datagram().unwrap().1);
    assert_eq!(media_path(&mut listener), path(2));
    dialler.tick(at(0.4));
    talk(&mut dialler, path(3), &mut listener);
    assert_eq!(media_path(&mut listener), path(3));
}

#[test]
fn one_viewer_too_many_is_told_why() {
    let mut listener = listener(1);
    talk(&mut dialler(key(1)), path(2), &mut listener);
    let mut second = Endpoint::new(
        Role::Receiver,
        Mode::Dial(vec![path(1).remote]),
        vec![key(1)],
        StdRng::seed_from_u64(2),
    );
    second.tick(Time::ZERO);
    talk(&mut second, path(3), &mut listener);
    assert_eq!((events(&mut second), events(&mut listener).len()), (vec![Event::Refused], 1));
}

#[test]
fn the_last_key_of_a_full_file_connects() {
    let keys = (0..MAX_KEYS).map(|number| key(number as u8)).collect();
    let mut listener = endpoint(Role::Sender(Suite::default()), Mode::Listen { capacity: 1 }, keys);
    talk(&mut dialler(key(255)), path(2), &mut listener);
    assert!(matches!(events(&mut listener)[..], [Event::Connected(..)]));
}

#[test]
fn a_path_that_drops_large_datagrams_is_found_out_and_tried_again_later() {
    for (largest, from, loss) in [(1124, 0.0, 0.0), (700, 5.0, 0.02), (548, 0.0, 0.0)] {
        let mut sim = Sim::new(Link { loss, ..Link::new(20, 4000.0) }, Setup::default(), 1);
        sim.run_to(from).network.link.mtu = largest + 28;
        // A path that is only a little too narrow drops few packets, so it takes longer to show.
        sim.run_to(from + 8.0).flow().largest_datagram = 0;
        let score = sim.run_to(from + 15.0).flow().score(from + 2.5, from + 14.0);
        assert_within!(score.fps, 28.0..=30.1, largest);
        assert_within!(sim.flow().largest_datagram, largest - 48..=largest);
        sim.network.link.mtu = usize::MAX;
        assert_within!(sim.run_to(from + 40.0).flow().largest_datagram, 1150..=1200);
    }
}
