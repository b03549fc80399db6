//! A pre-shared key, and the name by which messages and stats know it.

use std::fmt;
use std::sync::Arc;

use zeroize::Zeroizing;

/// Keys are equal if their secrets are. The secret cannot be printed. All clones share one copy of
/// it, which is wiped when the last clone is dropped.
#[derive(Clone)]
pub struct Key {
    secret: Arc<Zeroizing<[u8; 32]>>,
    pub name: KeyName,
    pub rights: Rights,
}

/// What the holder of a key may do besides watching. Only a sender's key file gives rights.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rights {
    /// It may send data.
    pub drive: bool,
    /// It may send sound.
    pub talk: bool,
    /// The line of the key file that says so.
    pub line: usize,
}

/// A key's name, which is safe to print.
pub type KeyName = Arc<str>;

impl Key {
    pub fn new(secret: [u8; 32], name: &str) -> Self {
        Self {
            secret: Arc::new(Zeroizing::new(secret)),
            name: name.into(),
            rights: Rights::default(),
        }
    }

    /// Takes the name and rights that this key now has in `keys`. Returns whether it is among them.
    pub(super) fn refresh(&mut self, keys: &[Self]) -> bool {
        keys.iter().find(|key| *key == self).map(|key| *self = key.clone()).is_some()
    }

    pub(super) fn secret(&self) -> &[u8; 32] {
        &self.secret
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.secret == other.secret
    }
}

impl Eq for Key {}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({:?})", self.name)
    }
}
