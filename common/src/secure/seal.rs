//! Packet encryption and authentication (encrypt-then-MAC). A sealed packet is: random IV ‖
//! AES-CBC(64-bit counter ‖ packet) ‖ HMAC-SHA-1 of the IV and the ciphertext.

use aes::cipher::block_padding::{Padding, Pkcs7};
use aes::cipher::{BlockModeDecrypt, BlockModeEncrypt, InnerIvInit, KeyInit};
use aes::{Aes128, Aes192, Aes256};
use hkdf::Hkdf;
use hmac::{Hmac, Mac};
use sha1::Sha1;
use sha2::Sha256;
use zeroize::Zeroizing;

const BLOCK: usize = 16;
/// How many AES blocks are decrypted in one call. With more, the `aes` crate uses the VAES
/// instructions, which QEMU 7.2 advertises but emulates wrongly.
const BLOCKS_AT_ONCE: usize = 16;
const COUNTER_BYTES: usize = 8;
/// The anti-replay window: how many packets behind the newest one a packet may arrive. This covers
/// seconds of the fastest stream.
const REPLAY_WINDOW: u64 = 4096;

/// The cipher suite: the lengths of the AES key and the authentication tag. The sender chooses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Suite {
    key_bytes: u8,
    tag_bytes: u8,
}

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

/// Both keys wipe themselves when dropped. They are boxed, so that a move leaves no copy behind.
struct Keys {
    cipher: Box<Cipher>,
    mac: Box<Hmac<Sha1>>,
    tag_bytes: usize,
}

enum Cipher {
    Aes128(Aes128),
    Aes192(Aes192),
    Aes256(Aes256),
}

/// Runs an expression with whichever AES is in use.
macro_rules! with_aes {
    ($cipher:expr, $aes:ident => $body:expr) => {
        match &*$cipher {
            Cipher::Aes128($aes) => $body,
            Cipher::Aes192($aes) => $body,
            Cipher::Aes256($aes) => $body,
        }
    };
}

impl Default for Suite {
    fn default() -> Self {
        Self { key_bytes: 16, tag_bytes: 20 }
    }
}

impl Suite {
    /// `None` unless the key has 16, 24 or 32 bytes, and the tag 10 or 20.
    pub fn new(key_bytes: u8, tag_bytes: u8) -> Option<Self> {
        let known = matches!((key_bytes, tag_bytes), (16 | 24 | 32, 10 | 20));
        known.then_some(Self { key_bytes, tag_bytes })
    }

    pub(super) fn to_bytes(self) -> [u8; 2] {
        [self.key_bytes, self.tag_bytes]
    }

    pub fn sealed_len(self, packet: usize) -> usize {
        BLOCK + (COUNTER_BYTES + packet + 1).next_multiple_of(BLOCK) + usize::from(self.tag_bytes)
    }

    /// The longest packet that fits a datagram once sealed.
    pub fn longest_packet(self, datagram: usize) -> usize {
        (datagram - BLOCK - usize::from(self.tag_bytes)) / BLOCK * BLOCK - COUNTER_BYTES - 1
    }
}

impl Sealer {
    pub fn new(secret: &[u8; 32], suite: Suite) -> Self {
        Self { keys: Keys::derive(secret, suite), counter: 0 }
    }

    pub fn seal(&mut self, iv: [u8; BLOCK], packet: &[u8]) -> Vec<u8> {
        let length = COUNTER_BYTES + packet.len();
        let mut sealed = Vec::with_capacity(length + 4 * BLOCK);
        sealed.extend(iv);
        sealed.extend(self.counter.to_be_bytes());
        sealed.extend(packet);
        sealed.resize(BLOCK + (length + 1).next_multiple_of(BLOCK), 0);
        self.counter += 1;
        with_aes!(self.keys.cipher, aes => cbc::Encryptor::inner_iv_init(aes, &iv.into())
            .encrypt_padded::<Pkcs7>(&mut sealed[BLOCK..], length)
            .expect("there is room for the padding"));
        let tag = Hmac::clone(&self.keys.mac).chain_update(&sealed).finalize().into_bytes();
        sealed.extend(&tag[..self.keys.tag_bytes]);
        sealed
    }
}

impl Opener {
    pub fn new(secret: &[u8; 32], suite: Suite) -> Self {
        Self { keys: Keys::derive(secret, suite), next: 0, seen: Box::new([0; _]) }
    }

    /// Checks the tag in constant time, then decrypts, then checks the counter.
    pub fn open(&mut self, sealed: &[u8]) -> Option<Opened> {
        let (signed, tag) = sealed.split_at(sealed.len().checked_sub(self.keys.tag_bytes)?);
        if signed.len() < 2 * BLOCK || !signed.len().is_multiple_of(BLOCK) {
            return None;
        }
        Hmac::clone(&self.keys.mac).chain_update(signed).verify_truncated_left(tag).ok()?;
        let (iv, body) = signed.split_first_chunk::<BLOCK>()?;
        let mut body = body.to_vec();
        let blocks = aes::Block::slice_as_chunks_mut(&mut body).0;
        with_aes!(self.keys.cipher, aes => {
            let mut decryptor = cbc::Decryptor::inner_iv_init(aes, iv.into());
            blocks.chunks_mut(BLOCKS_AT_ONCE).for_each(|some| decryptor.decrypt_blocks(some));
        });
        let plain = Pkcs7::unpad_blocks(blocks).ok()?;
        let (counter, packet) = plain.split_first_chunk()?;
        let newest = self.admit(u64::from_be_bytes(*counter))?;
        Some(Opened { packet: packet.to_vec(), newest })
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
        let key = expand("nowcam 1 cipher", suite.key_bytes);
        let cipher = match key.len() {
            16 => Aes128::new_from_slice(&key).map(Cipher::Aes128),
            24 => Aes192::new_from_slice(&key).map(Cipher::Aes192),
            _ => Aes256::new_from_slice(&key).map(Cipher::Aes256),
        };
        Self {
            cipher: Box::new(cipher.expect("a suite has an AES key length")),
            mac: Box::new(
                Hmac::new_from_slice(&expand("nowcam 1 tag", 20)).expect("HMAC takes any key"),
            ),
            tag_bytes: suite.tag_bytes.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pair(suite: Suite) -> (Sealer, Opener) {
        (Sealer::new(&[7; 32], suite), Opener::new(&[7; 32], suite))
    }

    #[test]
    fn every_suite_fills_the_datagram_and_no_more() {
        for (key_bytes, tag_bytes) in [(16, 20), (24, 10), (32, 20)] {
            let suite = Suite::new(key_bytes, tag_bytes).unwrap();
            let (mut sealer, mut opener) = pair(suite);
            let packet = vec![0x55; suite.longest_packet(1200)];
            let sealed = sealer.seal([1; 16], &packet);
            assert_eq!(sealed.len(), suite.sealed_len(packet.len()));
            assert!(sealed.len() <= 1200 && suite.sealed_len(packet.len() + 1) > 1200);
            assert!(!sealed.windows(4).any(|window| window == [0x55; 4]));
            assert_eq!(opener.open(&sealed).unwrap().packet, packet);
        }
    }

    #[test]
    fn no_changed_or_cut_packet_opens() {
        let (mut sealer, mut opener) = pair(Suite::default());
        let sealed = sealer.seal([1; 16], &[9; 50]);
        for bit in 0..8 * sealed.len() {
            let mut changed = sealed.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(opener.open(&changed).is_none());
            assert!(opener.open(&sealed[..bit / 8]).is_none());
        }
        assert!(Opener::new(&[8; 32], Suite::default()).open(&sealed).is_none());
        assert!(opener.open(&sealed).is_some());
    }

    #[test]
    fn a_late_packet_opens_once_and_one_behind_the_window_never() {
        let (mut sealer, mut opener) = pair(Suite::default());
        let sealed: Vec<_> = (0..REPLAY_WINDOW + 2).map(|_| sealer.seal([1; 16], b"x")).collect();
        assert!(opener.open(&sealed[0]).unwrap().newest);
        assert!(opener.open(sealed.last().unwrap()).unwrap().newest);
        assert!(!opener.open(&sealed[2]).unwrap().newest);
        assert!(opener.open(&sealed[REPLAY_WINDOW as usize]).is_some());
        for replayed in [0, 1, 2, sealed.len() - 1] {
            assert!(opener.open(&sealed[replayed]).is_none());
        }
    }
}
