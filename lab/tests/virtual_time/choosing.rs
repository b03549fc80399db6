//! Which sender a receiver takes, when several have its keys.

use nowcam_common::relay::{Relay, Settings};
use nowcam_common::secure::{
    Endpoint, Event, Introduction, Mode, Network, PassedOver, Role, Suite,
};
use nowcam_common::units::{Bitrate, Span, Time};
use nowcam_lab::sim::key;
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::endpoints::{datagrams, events, path};

/// The receiver is host 0.
const RELAY: u8 = 200;

/// A receiver and senders. They meet at a relay, or else the senders dial the receiver.
struct Field {
    now: Time,
    ends: Vec<Option<Endpoint>>,
    relay: Option<Relay>,
    /// The hosts that have connected with the receiver.
    met: Vec<usize>,
    names: Vec<String>,
}

impl Field {
    fn new(has_relay: bool) -> Self {
        let settings = Settings { token: None, max_ends: 99, max_rate: Bitrate::kbps(1000.0) };
        let relay = has_relay.then(|| Relay::new(settings, StdRng::seed_from_u64(0)));
        Self { now: Time::ZERO, ends: vec![None], relay, met: Vec::new(), names: Vec::new() }
    }

    fn end(&self, role: Role, keys: &[u8], own: Introduction, wanted: Option<&str>) -> Endpoint {
        let mode = match (role == Role::Receiver, self.relay.is_some()) {
            (true, true) => Mode::Dial(Vec::new()),
            (false, false) => Mode::Dial(vec![path(0).remote]),
            _ => Mode::Listen { capacity: 1 },
        };
        let rng = StdRng::seed_from_u64(self.ends.len() as u64 + own.id * 100);
        let mut end = Endpoint::new(role, mode, keys.iter().copied().map(key).collect(), rng);
        if self.relay.is_some() {
            end.set_network(Network { relays: vec![path(RELAY).remote], ..Network::default() });
        }
        end.introduce(own, wanted);
        end
    }

    fn sender(&mut self, id: u64, name: &str, key: u8) -> &mut Self {
        let own = Introduction { id, host: id, name: name.into() };
        self.ends.push(Some(self.end(Role::Sender(Suite::default()), &[key], own, None)));
        self
    }

    fn receiver(&mut self, keys: &[u8], host: u64, wanted: Option<&str>) -> &mut Self {
        let own = Introduction { host, ..Introduction::default() };
        self.ends[0] = Some(self.end(Role::Receiver, keys, own, wanted));
        self
    }

    fn run(&mut self, seconds: i64) -> &mut Self {
        for _ in 0..seconds * 100 {
            self.now += Span::ms(10);
            for from in 0..self.ends.len() {
                let Some(end) = &mut self.ends[from] else { continue };
                end.tick(self.now);
                while end.poll_opening().is_some() {}
                for event in events(end) {
                    let Event::Connected(_, peer) = event else { continue };
                    self.met.extend((from > 0).then_some(from));
                    self.names.extend(peer.name.as_deref().map(String::from));
                }
                for (to, datagram) in datagrams(end) {
                    let source = path(from as u8);
                    let (source, sent) = match &mut self.relay {
                        Some(_) if to.remote != path(RELAY).remote => continue,
                        Some(relay) => (path(RELAY), relay.receive(self.now, source, &datagram)),
                        None => (source, Some((to, datagram))),
                    };
                    let Some((to, datagram)) = sent else { continue };
                    let host = (0..self.ends.len()).find(|it| path(*it as u8).remote == to.remote);
                    let end = host.and_then(|host| self.ends[host].as_mut());
                    end.into_iter().for_each(|end| end.receive(self.now, source, &datagram));
                }
            }
        }
        self
    }

    fn viewer(&self) -> &Endpoint {
        self.ends[0].as_ref().unwrap()
    }
}

#[test]
fn a_choice_among_several_is_refused_with_their_names_and_no_sender_is_disturbed() {
    for (has_relay, second_key) in [(true, 1), (true, 2), (false, 1), (false, 2)] {
        let mut field = Field::new(has_relay);
        field
            .sender(1, "rover", 1)
            .sender(2, "drone", second_key)
            .run(2)
            .receiver(&[1, 2], 0, None)
            .run(2);
        let names = field.viewer().dilemma(field.now).unwrap_or_default();
        assert_eq!(
            (names, &field.met[..]),
            (vec!["rover".into(), "drone".into()], &[][..]),
            "{has_relay}"
        );
    }
}

#[test]
fn a_name_chooses_one_of_a_fleet_whichever_key_it_has() {
    for (has_relay, shares_key) in [(true, true), (true, false), (false, false)] {
        for wanted in [1, 7, 20] {
            let mut field = Field::new(has_relay);
            (1..=20).for_each(|id| {
                _ = field.sender(id.into(), &format!("rover-{id}"), if shares_key { 1 } else { id })
            });
            let name = format!("rover-{wanted}");
            field.run(1).receiver(&Vec::from_iter(1..=20), 0, Some(&name)).run(8);
            assert_eq!(
                (field.met, field.names),
                (vec![wanted], vec![name]),
                "{has_relay} {shares_key}"
            );
        }
    }
}

#[test]
fn a_receiver_follows_its_senders_restart_and_never_its_namesake() {
    for has_relay in [true, false] {
        let mut field = Field::new(has_relay);
        field
            .sender(1, "rover", 1)
            .receiver(&[1], 0, None)
            .run(2)
            .sender(2, "rover", 1)
            .run(130)
            .ends[1] = None;
        let now = field.run(20).now;
        let passed_over = field.viewer().passed_over(now);
        assert_eq!(passed_over.unwrap().1, PassedOver::NotTheFirst { first: "rover".into() });
        assert_eq!(field.sender(1, "rover", 1).run(2).met, [1, 3], "{has_relay}");
    }
}

#[test]
fn in_a_relayed_call_an_end_passes_over_its_own_sender_unless_it_is_named() {
    let mut field = Field::new(true);
    field.sender(1, "ours", 1).receiver(&[1], 1, None).run(3);
    assert_eq!(field.viewer().passed_over(field.now).unwrap().1, PassedOver::OwnHost);
    assert_eq!(field.sender(2, "theirs", 1).run(2).names, ["theirs"]);
    assert_eq!(
        Field::new(true).sender(1, "ours", 1).receiver(&[1], 1, Some("ours")).run(2).names,
        ["ours"]
    );
}
