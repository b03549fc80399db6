//! The choices that set how packets are sealed, and so how long they become.

use crate::secure::Capabilities;

/// The length of a handshake's hello and of its reply. No sealed packet has it, so the length alone tells them apart.
pub const MESSAGE_BYTES: usize = 64;
pub(super) const BLOCK: usize = 16;
/// The packet's counter takes this many bytes: inside the ciphertext with CBC, and before it in counter mode.
pub(super) const INNER_COUNTER_BYTES: usize = 8;
pub(super) const OUTER_COUNTER_BYTES: usize = 4;

/// The cipher suite. The sender chooses the lengths of the AES key and the authentication tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Suite {
    pub(super) key_bytes: u8,
    pub(super) tag_bytes: u8,
    pub(super) mode: Mode,
}

/// The way in which AES is applied to a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    /// Every version has it.
    Cbc,
    /// It needs neither a random IV nor padding, and so takes about 28 bytes less.
    Counter,
}

impl Default for Suite {
    fn default() -> Self {
        Self { key_bytes: 16, tag_bytes: 20, mode: Mode::Cbc }
    }
}

impl Suite {
    /// `None` unless the key has 16, 24 or 32 bytes, and the tag 10 or 20.
    pub fn new(key_bytes: u8, tag_bytes: u8) -> Option<Self> {
        let known = matches!((key_bytes, tag_bytes), (16 | 24 | 32, 10 | 20));
        known.then_some(Self { key_bytes, tag_bytes, ..Self::default() })
    }

    /// The suite as it is used between two ends that have these capabilities in common.
    pub fn between(self, shared: Capabilities) -> Self {
        let mode = if shared.has(Capabilities::COUNTER_MODE) { Mode::Counter } else { Mode::Cbc };
        Self { mode, ..self }
    }

    pub(in crate::secure) fn to_bytes(self) -> [u8; 2] {
        [self.key_bytes, self.tag_bytes]
    }

    /// It is never the length of a handshake message.
    pub fn sealed_len(self, packet: usize) -> usize {
        let signed = match self.mode {
            Mode::Cbc => BLOCK + (INNER_COUNTER_BYTES + packet + 1).next_multiple_of(BLOCK),
            Mode::Counter => OUTER_COUNTER_BYTES + packet + usize::from(self.needs_filler(packet)),
        };
        signed + usize::from(self.tag_bytes)
    }

    /// The longest packet that fits a datagram once sealed.
    pub fn longest_packet(self, datagram: usize) -> usize {
        let signed = datagram - usize::from(self.tag_bytes);
        match self.mode {
            Mode::Cbc => (signed - BLOCK) / BLOCK * BLOCK - INNER_COUNTER_BYTES - 1,
            Mode::Counter => signed - OUTER_COUNTER_BYTES,
        }
    }

    /// Whether counter mode must add a byte, so that the datagram is not taken for a handshake message.
    pub(super) fn needs_filler(self, packet: usize) -> bool {
        OUTER_COUNTER_BYTES + packet + usize::from(self.tag_bytes) == MESSAGE_BYTES
    }
}
