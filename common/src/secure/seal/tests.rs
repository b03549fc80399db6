use std::collections::BTreeSet;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::secure::Capabilities;

fn pair(suite: Suite) -> (Sealer, Opener) {
    (Sealer::new(&[7; 32], suite), Opener::new(&[7; 32], suite))
}

fn rng() -> StdRng {
    StdRng::seed_from_u64(1)
}

fn in_both_modes(suite: Suite) -> [Suite; 2] {
    [Capabilities::default(), Capabilities::OURS].map(|it| suite.between(it))
}

fn suites() -> impl Iterator<Item = Suite> {
    let of = |(key_bytes, tag_bytes)| in_both_modes(Suite::new(key_bytes, tag_bytes).unwrap());
    [(16, 20), (24, 10), (32, 20)].into_iter().flat_map(of)
}

#[test]
fn every_suite_fills_the_datagram_and_no_more() {
    for suite in suites() {
        let (mut sealer, mut opener) = pair(suite);
        let packet = vec![0x55; suite.longest_packet(1200)];
        let sealed = sealer.seal(&mut rng(), &packet);
        assert!(sealed.len() <= 1200 && suite.sealed_len(packet.len() + 1) > 1200);
        assert!(!sealed.windows(4).any(|window| window == [0x55; 4]));
        assert_eq!(opener.open(&sealed).unwrap().packet, packet);
    }
}

#[test]
fn a_packet_of_any_length_opens_and_is_not_taken_for_a_handshake_message() {
    for suite in suites() {
        let (mut sealer, mut opener) = pair(suite);
        for packet in (0..100).map(|length| Vec::from_iter(0..length)) {
            let sealed = sealer.seal(&mut rng(), &packet);
            assert_eq!(sealed.len(), suite.sealed_len(packet.len()));
            assert_ne!(sealed.len(), MESSAGE_BYTES);
            assert_eq!(opener.open(&sealed).unwrap().packet, packet);
        }
    }
}

/// The tag covers the whole datagram. It was computed with `openssl kdf`, `enc` and `mac`, by `docs/protocol.md`.
#[test]
fn counter_mode_gives_the_same_bytes_as_openssl() {
    let (mut sealer, _) = pair(Suite::default().between(Capabilities::OURS));
    let [_, second] = [(); 2].map(|()| sealer.seal(&mut rng(), &[0; 300]));
    let tag = String::from_iter(second[304..].iter().map(|it| format!("{it:02x}")));
    assert_eq!(tag, "f835df76a825717f69009be15de5e8ba2f5b3da7");
}

#[test]
fn equal_packets_have_no_block_in_common() {
    for suite in in_both_modes(Suite::default()) {
        let (mut sealer, mut rng) = (pair(suite).0, rng());
        let all = [(); 20].map(|()| sealer.seal(&mut rng, &[0; 1000])).concat();
        assert_eq!(BTreeSet::from_iter(all.windows(16)).len(), all.windows(16).len());
    }
}

#[test]
fn no_changed_or_cut_packet_opens() {
    for suite in in_both_modes(Suite::default()) {
        let (mut sealer, mut opener) = pair(suite);
        let sealed = sealer.seal(&mut rng(), &[9; 50]);
        for bit in 0..8 * sealed.len() {
            let mut changed = sealed.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(opener.open(&changed).is_none());
            assert!(opener.open(&sealed[..bit / 8]).is_none());
        }
        assert!(Opener::new(&[8; 32], suite).open(&sealed).is_none());
        assert!(opener.open(&sealed).is_some());
    }
}

#[test]
fn a_peer_with_the_key_cannot_cause_a_panic_by_a_malformed_ciphertext() {
    for suite in in_both_modes(Suite::default()) {
        let cipher = Cipher::new(&[7; 16], suite);
        let opened = |length| cipher.decrypt(&vec![0x80; length]).map(|(_, it)| it.len());
        assert!((0..=4).all(|length| opened(length).is_none()));
        assert!((5..100).all(|length| opened(length) < Some(length)));
    }
}

#[test]
fn a_late_packet_opens_once_and_one_behind_the_window_never() {
    for suite in in_both_modes(Suite::default()) {
        let ((mut sealer, mut opener), mut rng) = (pair(suite), rng());
        let sealed = Vec::from_iter((0..REPLAY_WINDOW + 2).map(|_| sealer.seal(&mut rng, b"x")));
        assert!(opener.open(&sealed[0]).unwrap().newest);
        assert!(opener.open(sealed.last().unwrap()).unwrap().newest);
        assert!(!opener.open(&sealed[2]).unwrap().newest);
        assert!(opener.open(&sealed[REPLAY_WINDOW as usize]).is_some());
        for replayed in [0, 1, 2, sealed.len() - 1] {
            assert!(opener.open(&sealed[replayed]).is_none());
        }
    }
}
