//! Packet encryption and authentication (encrypt-then-MAC). A sealed packet is the packet and its counter under
//! AES, followed by an HMAC-SHA-1 of that.

mod cipher;
mod suite;

use hkdf::Hkdf;
use hmac::{Hmac, KeyInit, Mac};
use rand::Rng;
use sha1::Sha1;
use sha2::Sha256;
use zeroize::Zeroizing;

use cipher::Cipher;
pub use suite::{MESSAGE_BYTES, Suite};

/// The anti-replay window: how many packets behind the newest one a packet may arrive. This covers
/// seconds of the fastest stream.
const REPLAY_WINDOW: u64 = 4096;

/// Seals one direction's packets.
pub struct Sealer {
    keys: Keys,
    counter: u64,
}

/// Opens one direction's packets, and rejects replays.
pub struct Opener {
    keys: Keys,
    /// One more than the highest counter accepted.
    next: u64,
    seen: Box<[u64; REPLAY_WINDOW as usize / 64]>,
}

pub struct Opened {
    pub packet: Vec<u8>,
    /// This packet has the highest counter of all that have been opened.
    pub newest: bool,
}

struct Keys {
    cipher: Cipher,
    /// It wipes itself when dropped. It is boxed, so that a move leaves no copy behind.
    mac: Box<Hmac<Sha1>>,
    suite: Suite,
}

impl Sealer {
    pub fn new(secret: &[u8; 32], suite: Suite) -> Self {
        Self { keys: Keys::derive(secret, suite), counter: 0 }
    }

    pub fn suite(&self) -> Suite {
        self.keys.suite
    }

    pub fn seal(&mut self, rng: &mut impl Rng, packet: &[u8]) -> Vec<u8> {
        let mut sealed = self.keys.cipher.encrypt(self.counter, packet, rng);
        self.counter += 1;
        let tag = Hmac::clone(&self.keys.mac).chain_update(&sealed).finalize().into_bytes();
        sealed.extend(&tag[..self.keys.suite.tag_bytes.into()]);
        sealed
    }
}

impl Opener {
    pub fn new(secret: &[u8; 32], suite: Suite) -> Self {
        Self { keys: Keys::derive(secret, suite), next: 0, seen: Box::new([0; _]) }
    }

    /// Checks the tag in constant time, then decrypts, then checks the counter.
    pub fn open(&mut self, sealed: &[u8]) -> Option<Opened> {
        let signed_bytes = sealed.len().checked_sub(self.keys.suite.tag_bytes.into())?;
        let (signed, tag) = sealed.split_at(signed_bytes);
        Hmac::clone(&self.keys.mac).chain_update(signed).verify_truncated_left(tag).ok()?;
        let (counter, packet) = self.keys.cipher.decrypt(signed)?;
        Some(Opened { newest: self.admit(counter)?, packet })
    }

    /// Checks a counter against the replay window and records it. Returns `None` if it is a replay
    /// or too old, and otherwise whether it is the highest so far.
    fn admit(&mut self, counter: u64) -> Option<bool> {
        let place = |counter: u64| ((counter % REPLAY_WINDOW / 64) as usize, 1 << (counter % 64));
        let newest = counter >= self.next;
        let (word, bit) = place(counter);
        if newest {
            for skipped in self.next.max(counter.saturating_sub(REPLAY_WINDOW))..counter {
                let (word, bit) = place(skipped);
                self.seen[word] &= !bit;
            }
            self.next = counter.checked_add(1)?;
        } else if self.next - counter > REPLAY_WINDOW || self.seen[word] & bit != 0 {
            return None;
        }
        self.seen[word] |= bit;
        Some(newest)
    }
}

impl Keys {
    fn derive(secret: &[u8; 32], suite: Suite) -> Self {
        let expand = |label: &str, length: u8| {
            let mut key = Zeroizing::new(vec![0; length.into()]);
            let hkdf = Hkdf::<Sha256>::from_prk(secret).expect("the secret is one hash long");
            hkdf.expand(label.as_bytes(), &mut key).expect("the key is short");
            key
        };
        let mac = Hmac::new_from_slice(&expand("nowcam 1 tag", 20)).expect("HMAC takes any key");
        let cipher = Cipher::new(&expand("nowcam 1 cipher", suite.key_bytes), suite);
        Self { cipher, mac: Box::new(mac), suite }
    }
}

#[cfg(test)]
mod tests;
