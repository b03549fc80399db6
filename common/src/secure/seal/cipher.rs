//! Encrypts a packet and its counter with AES, in either of two modes. `docs/protocol.md` has their layouts.

use aes::cipher::block_padding::{Padding, Pkcs7};
use aes::cipher::{BlockModeDecrypt, BlockModeEncrypt, InnerIvInit, KeyInit, StreamCipher};
use aes::{Aes128, Aes192, Aes256};
use ctr::{Ctr64BE, CtrCore};
use rand::{Rng, RngExt};

use super::suite::{BLOCK, INNER_COUNTER_BYTES, Mode, Suite};

/// How many AES blocks are worked on in one call. With more, the `aes` crate uses the VAES
/// instructions, which QEMU 7.2 advertises but emulates wrongly.
const BLOCKS_AT_ONCE: usize = 16;
/// In counter mode, this bit of the counter's field says that the packet is followed by a filler byte.
const HAS_FILLER: u32 = 1 << 31;

/// The key wipes itself when dropped. It is boxed, so that a move leaves no copy behind.
pub struct Cipher {
    aes: Box<Aes>,
    suite: Suite,
}

enum Aes {
    Aes128(Aes128),
    Aes192(Aes192),
    Aes256(Aes256),
}

/// Runs an expression with whichever AES is in use.
macro_rules! with_aes {
    ($cipher:expr, $aes:ident => $body:expr) => {
        match &*$cipher.aes {
            Aes::Aes128($aes) => $body,
            Aes::Aes192($aes) => $body,
            Aes::Aes256($aes) => $body,
        }
    };
}

impl Cipher {
    pub fn new(key: &[u8], suite: Suite) -> Self {
        let aes = match key.len() {
            16 => Aes128::new_from_slice(key).map(Aes::Aes128),
            24 => Aes192::new_from_slice(key).map(Aes::Aes192),
            _ => Aes256::new_from_slice(key).map(Aes::Aes256),
        };
        Self { aes: Box::new(aes.expect("a suite has an AES key length")), suite }
    }

    /// No two packets under one key may have the same counter.
    pub fn encrypt(&self, counter: u64, packet: &[u8], rng: &mut impl Rng) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.suite.sealed_len(packet.len()));
        match self.suite.mode {
            Mode::Cbc => {
                let (iv, length) =
                    (rng.random::<[u8; BLOCK]>(), INNER_COUNTER_BYTES + packet.len());
                out.extend(iv);
                out.extend(counter.to_be_bytes());
                out.extend(packet);
                out.resize(BLOCK + (length + 1).next_multiple_of(BLOCK), 0);
                with_aes!(self, aes => cbc::Encryptor::inner_iv_init(aes, &iv.into())
                    .encrypt_padded::<Pkcs7>(&mut out[BLOCK..], length)
                    .expect("there is room for the padding"));
            }
            Mode::Counter => {
                // Keys expire long before 2^31 packets. If they did not, the peer would take the later packets
                // for replays, and the key stream would still not repeat.
                let has_filler = self.suite.needs_filler(packet.len());
                let field = counter as u32 & !HAS_FILLER | if has_filler { HAS_FILLER } else { 0 };
                out.extend(field.to_be_bytes());
                out.extend(packet);
                out.extend(has_filler.then_some(0));
                self.add_key_stream(counter, &mut out[size_of_val(&field)..]);
            }
        }
        out
    }

    /// Returns the counter and the packet. The bytes must have been authenticated.
    pub fn decrypt(&self, encrypted: &[u8]) -> Option<(u64, Vec<u8>)> {
        match self.suite.mode {
            Mode::Cbc => {
                let (iv, body) = encrypted.split_first_chunk::<BLOCK>()?;
                let mut body = body.to_vec();
                let (blocks @ [_, ..], []) = aes::Block::slice_as_chunks_mut(&mut body) else {
                    return None;
                };
                with_aes!(self, aes => {
                    let mut decryptor = cbc::Decryptor::inner_iv_init(aes, iv.into());
                    blocks.chunks_mut(BLOCKS_AT_ONCE).for_each(|it| decryptor.decrypt_blocks(it));
                });
                let (counter, packet) = Pkcs7::unpad_blocks(blocks).ok()?.split_first_chunk()?;
                Some((u64::from_be_bytes(*counter), packet.to_vec()))
            }
            Mode::Counter => {
                let (field, body) = encrypted.split_first_chunk()?;
                let field = u32::from_be_bytes(*field);
                let length = body.len().checked_sub(usize::from(field & HAS_FILLER != 0))?;
                let (counter, mut packet) =
                    (u64::from(field & !HAS_FILLER), body[..length].to_vec());
                self.add_key_stream(counter, &mut packet);
                Some((counter, packet))
            }
        }
    }

    /// As in SRTP (RFC 3711 section 4.1.1), the counter block holds the packet's number, and then the block's.
    fn add_key_stream(&self, counter: u64, bytes: &mut [u8]) {
        let first_block = (u128::from(counter) << 64).to_be_bytes();
        with_aes!(self, aes => {
            let mut stream = Ctr64BE::from_core(CtrCore::inner_iv_init(aes, &first_block.into()));
            bytes.chunks_mut(BLOCK * BLOCKS_AT_ONCE).for_each(|it| stream.apply_keystream(it));
        });
    }
}
