use rand::SeedableRng;
use rand::rngs::StdRng;

use super::proof::{meeting_key, register};
use super::wire::{Message, Outcome, State};
use super::{Relay, Settings};
use crate::transport::Path;
use crate::units::{Bitrate, Span, Time};

fn relay(token: Option<&[u8]>, max_ends: usize) -> Relay {
    Relay::new(
        Settings { token: token.map(Vec::from), max_ends, max_rate: Bitrate::kbps(1000.0) },
        StdRng::seed_from_u64(1),
    )
}

fn path(host: u8) -> Path {
    Path::to(([10, 0, 0, host], 5004).into())
}

/// Checks that the answer is no longer than the request.
fn ask(relay: &mut Relay, host: u8, message: &Message<'_>) -> Option<State> {
    let request = message.to_bytes();
    let (to, answer) = relay.receive(Time::ZERO, path(host), &request)?;
    assert!(to == path(host) && answer.len() <= request.len());
    let Some(Message::State(state)) = Message::parse(&answer) else { panic!("{answer:?}") };
    Some(state)
}

fn poll(relay: &mut Relay, host: u8) -> State {
    ask(relay, host, &Message::Poll { nonce: 1, cookie: [0; 16] }).unwrap()
}

fn registration(
    relay: &mut Relay,
    host: u8,
    key: u8,
    dials: bool,
    token: Option<&[u8]>,
) -> Message<'static> {
    register(&meeting_key(&[key; 32]), 1, poll(relay, host).cookie, dials, 7, token)
}

fn join(relay: &mut Relay, host: u8, key: u8, dials: bool) -> State {
    let message = registration(relay, host, key, dials, None);
    ask(relay, host, &message).unwrap()
}

fn send(relay: &mut Relay, host: u8, to: u32) -> Option<Path> {
    Some(relay.receive(Time::ZERO, path(host), &Message::Data(to, &[0; 972]).to_bytes())?.0)
}

#[test]
fn only_ends_with_the_same_key_reach_each_other_and_only_at_their_rate() {
    let mut relay = relay(None, 10);
    join(&mut relay, 1, 1, false);
    let sender = join(&mut relay, 2, 1, true).listeners[0];
    assert_eq!(join(&mut relay, 3, 2, true).listeners, [0u32; 0]);
    assert_eq!([2, 3, 4].map(|host| send(&mut relay, host, sender)), [Some(path(1)), None, None]);
    assert_eq!((0..1000).filter_map(|_| send(&mut relay, 2, sender)).count(), 31);
    relay.expire(Time::ZERO + Span::secs(15));
    assert_eq!(relay.totals().ends, 0);
}

#[test]
fn neither_an_id_nor_an_overheard_registration_takes_a_senders_place() {
    let mut relay = relay(None, 10);
    let overheard = registration(&mut relay, 1, 1, false, None);
    ask(&mut relay, 1, &overheard).unwrap();
    assert_eq!(ask(&mut relay, 9, &overheard), None);
    let Message::Register(mut forged) = overheard else { unreachable!() };
    forged.cookie = poll(&mut relay, 9).cookie;
    assert_eq!(ask(&mut relay, 9, &Message::Register(forged)), None);
    assert_eq!(relay.totals().ends, 1);
}

#[test]
fn a_token_and_the_limit_keep_others_out() {
    let mut relay = relay(Some(b"ours"), 1);
    let outcomes = [(1, None), (1, Some(&b"other"[..])), (1, Some(b"ours")), (2, Some(b"ours"))]
        .map(|(host, token)| {
            let message = registration(&mut relay, host, 1, false, token);
            ask(&mut relay, host, &message).unwrap().outcome
        });
    assert_eq!(outcomes, [Outcome::WrongToken, Outcome::WrongToken, Outcome::Fine, Outcome::Full]);
}

#[test]
fn the_longest_answer_is_no_longer_than_a_poll_and_polls_leave_nothing_behind() {
    let mut relay = relay(None, 100);
    (1..20).for_each(|host| _ = join(&mut relay, host, 1, host == 19));
    assert_eq!(poll(&mut relay, 19).listeners.len(), 6);
    (20..255).for_each(|host| _ = poll(&mut relay, host));
    assert_eq!(relay.totals().ends, 19);
}
