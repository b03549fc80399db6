use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::data::{Counts, DEFAULT_EXPIRY, MAX_MESSAGE_BYTES, Message, Why};

/// Two ends that have exchanged their first heartbeats. The second's clock is an hour ahead.
struct Pair {
    ends: [(Connection, Ledger); 2],
    now: Time,
}

impl Pair {
    fn new(max_packet: usize) -> Self {
        Self::with(max_packet, ("motors", Mode::Latest), Capabilities::OURS)
    }

    fn with(max_packet: usize, (name, mode): (&str, Mode), capabilities: Capabilities) -> Self {
        let (mtu, modes) = (
            Suite::default().between(capabilities).sealed_len(max_packet),
            [(name.parse().unwrap(), mode)].into(),
        );
        let settings = Settings { mtu, modes, ..Settings::default() };
        let peer = Identity { capabilities, ..Identity::native(([10, 0, 0, 1], 5004).into()) };
        let numbering = Numbering::random(&mut StdRng::seed_from_u64(1), Default::default());
        let end = |()| {
            (
                Connection::new(Time::ZERO, peer.clone(), settings.clone(), numbering),
                Ledger::default(),
            )
        };
        let mut pair = Self { ends: [(); 2].map(end), now: Time::ZERO };
        pair.run(100, |_| true);
        pair
    }

    fn send(&mut self, data: &[u8]) {
        let (channel, expires) = ("motors".parse().unwrap(), self.now + DEFAULT_EXPIRY);
        let (link, ledger) = &mut self.ends[0];
        link.send_message(self.now, Message::new(channel, data.into(), expires), ledger);
    }

    fn packets(&mut self, end: usize) -> Vec<Vec<u8>> {
        let (now, (link, ledger)) = (self.now + Span::secs(3600 * end as i64), &mut self.ends[end]);
        std::iter::from_fn(|| Some(link.poll(now, ledger)?.bytes)).collect()
    }

    fn deliver(&mut self, end: usize, packet: &[u8]) -> Vec<Vec<u8>> {
        let (now, (link, ledger)) = (self.now + Span::secs(3600 * end as i64), &mut self.ends[end]);
        let data =
            |it| if let Received::Message(it) = it { Some(it.message.data.to_vec()) } else { None };
        link.receive((now, now), None, packet, ledger).into_iter().filter_map(data).collect()
    }

    /// Runs with no delay, and returns what the second end got. `passes` chooses the first's packets.
    fn run(&mut self, ms: usize, mut passes: impl FnMut(&[u8]) -> bool) -> Vec<Vec<u8>> {
        let mut delivered = Vec::new();
        for _ in 0..ms {
            for packet in self.packets(0).into_iter().filter(|packet| passes(packet)) {
                delivered.extend(self.deliver(1, &packet));
            }
            self.packets(1).iter().for_each(|packet| drop(self.deliver(0, packet)));
            self.now += Span::ms(1);
        }
        delivered
    }

    fn counts(&mut self, end: usize) -> Counts {
        *self.ends[end].1.of(&"motors".parse().unwrap())
    }
}

#[test]
fn messages_of_every_size_arrive_whole_through_loss_in_packets_that_fit() {
    for max_packet in [247, 1143] {
        for size in [0, 1, 90, 500, 1101, 1102, 5000, MAX_MESSAGE_BYTES] {
            let (mut pair, mut count) = (Pair::new(max_packet), 0);
            let message: Vec<u8> = (0..size).map(|index| (index % 251) as u8).collect();
            pair.send(&message);
            let delivered = pair.run(250, |packet| {
                assert!(packet.len() <= max_packet);
                count += 1;
                count % 20 != 1
            });
            assert!(delivered == [message], "{size} in {max_packet}: {}", delivered.len());
        }
    }
}

#[test]
fn a_message_is_never_delivered_twice_or_after_a_newer_one() {
    let mut pair = Pair::new(1143);
    let packets = [1, 2, 3, 4].map(|number| {
        pair.send(&[number]);
        pair.packets(0).remove(0)
    });
    // Each packet repeats the message before its own.
    let delivered = [2, 0, 2, 1, 3].map(|index| pair.deliver(1, &packets[index]).concat());
    assert_eq!(delivered, [vec![2, 3], vec![], vec![], vec![], vec![4]]);
}

#[test]
fn in_the_mode_all_an_overtaken_message_is_delivered_once_but_not_to_an_older_peer() {
    let (all, latest): ([&[u8]; 5], [&[u8]; 5]) =
        ([&[3], &[1], &[], &[2], &[4]], [&[2, 3], &[], &[], &[], &[4]]);
    for (capabilities, expected) in [(Capabilities::OURS, all), (Capabilities::DATA, latest)] {
        let mut pair = Pair::with(1143, ("motors", Mode::All), capabilities);
        let packets = [1, 2, 3, 4].map(|number| {
            pair.send(&[number]);
            pair.packets(0).remove(0)
        });
        let delivered = [2, 0, 2, 1, 3].map(|index| pair.deliver(1, &packets[index]).concat());
        assert_eq!(delivered, expected);
    }
}

#[test]
fn an_older_peer_is_sent_no_reliable_message_and_the_user_is_told_to_update_it() {
    let mut pair = Pair::with(1143, ("motors", Mode::Reliable), Capabilities::DATA);
    pair.send(b"go");
    pair.run(500, |packet| packet[0] <= 0xc1 || panic!("an older peer got {packet:?}"));
    let told = pair.ends[0].1.take_undelivered().remove(0);
    assert!(told.why == Why::TooOld && told.to_string().contains("update it"));
    let backlogs = Connection::backlogs(pair.now, [&pair.ends[0].0].into_iter());
    assert!(!backlogs[&told.channel].has_taker);
}

#[test]
fn input_is_taken_in_no_other_mode_than_latest() {
    for (mode, taken) in [(Mode::Latest, 1), (Mode::All, 0), (Mode::Reliable, 0)] {
        let mut pair = Pair::with(1143, ("input", mode), Capabilities::OURS);
        let message = Message::new("input".parse().unwrap(), [1].into(), pair.now + DEFAULT_EXPIRY);
        let (link, ledger) = &mut pair.ends[0];
        link.send_message(pair.now, message, ledger);
        assert_eq!(pair.run(100, |_| true).len(), taken);
        let (link, ledger) = &mut pair.ends[1];
        assert_eq!(link.take_reliable(ledger, |_| Ok(true)), None);
    }
}

#[test]
fn the_receiving_end_drops_a_message_that_was_held_up_on_the_way() {
    for (held_ms, delivered) in [(249, 1), (251, 0)] {
        let mut pair = Pair::new(1143);
        pair.send(b"go");
        let packet = pair.packets(0).remove(0);
        pair.now += Span::ms(held_ms);
        assert_eq!(pair.deliver(1, &packet).len() as u64, delivered);
        assert_eq!(pair.counts(1).expired, 1 - delivered);
    }
}

#[test]
fn repeats_end_at_the_expiry_and_a_message_that_is_too_large_is_counted() {
    let mut pair = Pair::new(1143);
    pair.send(b"go");
    pair.send(&[0; 2 * MAX_MESSAGE_BYTES]);
    assert!(pair.run(251, |_| false).is_empty() && pair.run(2000, |_| true).is_empty());
    assert_eq!((pair.counts(0).sent, pair.counts(0).dropped, pair.counts(1).expired), (1, 1, 0));
}
