//! The Noise `NNpsk0` handshake: one hello and one reply give both ends fresh session keys.

use snow::{Builder, HandshakeState};
use zeroize::Zeroizing;

pub use super::seal::MESSAGE_BYTES;
use super::seal::{Opener, Sealer, Suite};
use super::{Capabilities, Key};

const PATTERN: &str = "Noise_NNpsk0_25519_ChaChaPoly_SHA256";

/// The first bytes of a hello's ephemeral key, with which its reply starts.
pub type HelloId = [u8; 8];

/// Which end of the stream this is. Either may dial.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Sender(Suite),
    Receiver,
    /// A receiver that records. It gets regular key frames, at which a player can seek.
    Recorder,
    /// It receives from many senders, one for each name in its key file.
    Hub,
}

/// The keys of one handshake.
pub struct SessionKeys {
    pub sealer: Sealer,
    pub opener: Opener,
    pub capabilities: Capabilities,
}

/// A hello that awaits its reply.
pub struct Hello {
    pub id: HelloId,
    state: HandshakeState,
    role: Role,
}

/// A received hello that was made with one of our keys.
pub struct Caller {
    /// The same in every hello of one connection.
    pub connection_id: u64,
    pub capabilities: Capabilities,
    state: HandshakeState,
    suite: Suite,
    role: Role,
}

impl Role {
    pub fn is_sender(self) -> bool {
        matches!(self, Self::Sender(_))
    }

    pub fn is_receiver(self) -> bool {
        matches!(self, Self::Receiver | Self::Recorder)
    }

    fn capabilities(self) -> Capabilities {
        match self {
            Self::Sender(_) => Capabilities::OF_SENDER,
            Self::Receiver => Capabilities::OURS,
            Self::Recorder => Capabilities::OF_RECORDER,
            Self::Hub => Capabilities::OF_HUB,
        }
    }
}

pub fn id_of(message: &[u8; MESSAGE_BYTES]) -> HelloId {
    std::array::from_fn(|index| message[index])
}

impl Hello {
    pub fn new(key: &Key, role: Role, connection_id: u64) -> Option<(Self, Vec<u8>)> {
        let mut state = builder(key, role.is_sender())?.build_initiator().ok()?;
        let mut payload = [0; 16];
        payload[..8].copy_from_slice(&connection_id.to_be_bytes());
        if let Role::Sender(suite) = role {
            payload[8..10].copy_from_slice(&suite.to_bytes());
        }
        payload[10..14].copy_from_slice(&role.capabilities().to_bytes());
        let mut message = [0; MESSAGE_BYTES];
        state.write_message(&payload, &mut message).ok()?;
        Some((Self { id: id_of(&message), state, role }, message.to_vec()))
    }

    /// Completes the handshake. Returns the session keys, and whether the listener still knew the
    /// connection. After a forged reply, the real one can still be accepted.
    pub fn finish(&mut self, reply: &[u8; MESSAGE_BYTES]) -> Option<(SessionKeys, bool)> {
        let mut payload = [0; 8];
        self.state.read_message(&reply[size_of::<HelloId>()..], &mut payload).ok()?;
        let suite = chosen_suite(self.role, payload[0], payload[1])?;
        let capabilities = self.role.capabilities().shared_with(*payload[3..].first_chunk()?);
        Some((channel(&mut self.state, suite, capabilities), payload[2] & 1 == 1))
    }
}

impl Caller {
    /// Checks whether a hello was made with `key`. This costs a few hashes and no elliptic-curve
    /// operation.
    pub fn recognise(hello: &[u8; MESSAGE_BYTES], key: &Key, role: Role) -> Option<Self> {
        let mut state = builder(key, !role.is_sender())?.build_responder().ok()?;
        let mut payload = [0; 16];
        state.read_message(hello, &mut payload).ok()?;
        let suite = chosen_suite(role, payload[8], payload[9])?;
        let connection_id = u64::from_be_bytes(*payload.first_chunk()?);
        let capabilities = role.capabilities().shared_with(*payload[10..].first_chunk()?);
        Some(Self { connection_id, capabilities, state, suite, role })
    }

    pub fn answer(mut self, hello: HelloId, resumed: bool) -> Option<(SessionKeys, Vec<u8>)> {
        let [key_bytes, tag_bytes] = self.suite.to_bytes();
        let mut payload = [key_bytes, tag_bytes, resumed.into(), 0, 0, 0, 0, 0];
        payload[3..7].copy_from_slice(&self.role.capabilities().to_bytes());
        let mut reply = hello.to_vec();
        reply.resize(MESSAGE_BYTES, 0);
        self.state.write_message(&payload, &mut reply[hello.len()..]).ok()?;
        Some((channel(&mut self.state, self.suite, self.capabilities), reply))
    }
}

/// The prologue binds the protocol's version and both roles.
fn builder(key: &Key, sender_dials: bool) -> Option<Builder<'_>> {
    let prologue: &[u8] =
        if sender_dials { b"nowcam 1 sender dials" } else { b"nowcam 1 receiver dials" };
    Builder::new(PATTERN.parse().ok()?).psk(0, key.secret()).ok()?.prologue(prologue).ok()
}

fn chosen_suite(own_role: Role, key_bytes: u8, tag_bytes: u8) -> Option<Suite> {
    match own_role {
        Role::Sender(suite) => Some(suite),
        Role::Receiver | Role::Recorder | Role::Hub => Suite::new(key_bytes, tag_bytes),
    }
}

fn channel(state: &mut HandshakeState, suite: Suite, capabilities: Capabilities) -> SessionKeys {
    // Noise's transport mode is never started, so its two keys are used only by our seal.
    let secrets = Zeroizing::new(state.dangerously_get_raw_split());
    let (from_dialler, from_listener) = &*secrets;
    let (ours, theirs) = if state.is_initiator() {
        (from_dialler, from_listener)
    } else {
        (from_listener, from_dialler)
    };
    let suite = suite.between(capabilities);
    SessionKeys {
        sealer: Sealer::new(ours, suite),
        opener: Opener::new(theirs, suite),
        capabilities,
    }
}
