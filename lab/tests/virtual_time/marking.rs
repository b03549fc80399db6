//! Marking with a DSCP, on paths that pass marked datagrams and on paths that drop them.

use nowcam_common::secure::{Endpoint, Event, Network};
use nowcam_common::units::{Span, Time};
use nowcam_lab::sim::key;

use crate::endpoints::{dialler, events, listener, path, talk};

/// For each 100 ms of a stream from the listener, whether its packet arrived, and if so whether it was marked.
fn stream(marks: bool, drops_marked: impl Fn(i64) -> bool) -> Vec<Option<bool>> {
    let (mut sender, mut receiver) = (listener(1), dialler(key(1)));
    sender.set_network(Network { marks, ..Network::default() });
    talk(&mut receiver, path(2), &mut sender);
    let mut peer = None;
    let step = |tenth: i64| {
        let now = Time::ZERO + Span::ms(100 * tenth);
        [&mut sender, &mut receiver].into_iter().for_each(|it: &mut Endpoint| it.tick(now));
        for event in events(&mut sender) {
            if let Event::Connected(id, _) = event {
                peer = Some(id);
            }
        }
        peer.into_iter().for_each(|peer| sender.send(now, peer, None, &[0x80; 100]));
        let mut outcome = None;
        while let Some((_, datagram, is_marked)) = sender.poll_marked() {
            if !(is_marked && drops_marked(tenth)) {
                receiver.receive(now, path(1), &datagram);
                let is_stream =
                    events(&mut receiver).iter().any(|it| matches!(it, Event::Packet(..)));
                outcome = outcome.or(is_stream.then_some(is_marked));
            }
        }
        while let Some((_, datagram)) = receiver.poll_datagram() {
            sender.receive(now, path(2), &datagram);
        }
        outcome
    };
    (1..200).map(step).collect()
}

#[test]
fn a_stream_is_marked_unless_that_is_turned_off() {
    assert!(stream(true, |_| false)[15..].iter().all(|it| *it == Some(true)));
    assert!(stream(false, |_| false)[10..].iter().all(|it| *it == Some(false)));
}

#[test]
fn a_path_that_drops_marked_datagrams_loses_none_of_the_stream() {
    assert!(stream(true, |_| true)[10..].iter().all(|it| *it == Some(false)));
}

#[test]
fn a_path_that_begins_to_drop_them_falls_back_and_is_marked_again_afterwards() {
    let stream = stream(true, |tenth| (50..100).contains(&tenth));
    assert!(stream[65..98].iter().all(|it| *it == Some(false)), "{stream:?}");
    assert!(stream[160..].iter().all(|it| *it == Some(true)), "{stream:?}");
}
