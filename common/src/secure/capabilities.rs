//! What a peer supports beyond nowcam 0.1.

/// A set of features. Each end names its own in the handshake, and uses one only if both do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capabilities(u32);

impl Capabilities {
    /// The peer ignores unknown header extensions, payload types and streams, and computes parity
    /// (FEC) over the bytes as they were sent.
    pub const SKIPS_UNKNOWN: Self = Self(1);
    /// A connection switches to another pre-shared key only through a hello that was first
    /// announced on that connection.
    pub const KEY_HANDOVER: Self = Self(2);
    /// The peer has data channels.
    pub const DATA: Self = Self(4);
    /// The receiver may send sound to the sender.
    pub const TALK: Self = Self(8);
    /// A connection may have several paths.
    pub const MULTIPATH: Self = Self(16);
    /// The ends introduce themselves before a connection begins.
    pub const INTRODUCTIONS: Self = Self(32);
    /// Each `input` state has a stamp, and the sender confirms those that it obeys.
    pub const STAMPED_INPUT: Self = Self(64);
    /// The peer says how long the packets are that reach it.
    pub const MTU_CHECKS: Self = Self(128);
    /// The peer takes several cameras and chooses among them, and a receiver may send a picture back.
    pub const CAMERAS: Self = Self(256);
    /// The peer has the data modes `all` and `reliable`.
    pub const DATA_MODES: Self = Self(512);
    /// The peer goes on at a frame that is predicted from an earlier one than the last.
    pub const REFERENCES: Self = Self(1024);
    /// The peer answers a check that is marked with a DSCP.
    pub const MARK_CHECKS: Self = Self(2048);
    /// One end is a hub. The sender gives it H.264 and Opus, obeys its constraints, and sends no camera if
    /// it chooses none. A receiver does not name this.
    pub const HUB: Self = Self(4096);
    /// Frames have notes, messages have the robot's time, and the sender reports its clock.
    pub const ROBOT_TIME: Self = Self(8192);
    /// The sender answers requests for its cameras' controls and for snapshots.
    pub const REQUESTS: Self = Self(16_384);
    /// Packets are encrypted in counter mode, and not by CBC.
    pub const COUNTER_MODE: Self = Self(32_768);
    /// The peer takes a frame's slices in the order in which the encoder's threads finish them.
    pub const SLICES: Self = Self(65_536);
    /// The peer neither stores frames nor passes them on, so it needs no regular key frames.
    pub const LIVE_ONLY: Self = Self(131_072);
    /// What a sender and a receiver of this version have in common.
    pub const OURS: Self = Self(262_143 & !Self::HUB.0);
    pub(super) const OF_SENDER: Self = Self(Self::OURS.0 | Self::HUB.0);
    pub(super) const OF_RECORDER: Self = Self(Self::OURS.0 & !Self::LIVE_ONLY.0);
    /// A hub's viewers are browsers, which decode only a stream with no frame missing.
    pub const OF_HUB: Self = Self(Self::OF_RECORDER.0 & !Self::REFERENCES.0 | Self::HUB.0);
    /// What the browser viewer's page supports, and what an older one does that is still open.
    pub const PAGE: Self = Self(Self::OLD_PAGE.0 | Self::DATA_MODES.0);
    pub const OLD_PAGE: Self = Self(Self::DATA.0 | Self::TALK.0 | Self::STAMPED_INPUT.0);

    pub fn has(self, feature: Self) -> bool {
        self.0 & feature.0 == feature.0
    }

    /// The capabilities that we have in common with a peer that sent these bits.
    pub(super) fn shared_with(self, bytes: [u8; 4]) -> Self {
        Self(u32::from_be_bytes(bytes) & self.0)
    }

    pub(super) fn to_bytes(self) -> [u8; 4] {
        self.0.to_be_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_both_ends_name_is_shared() {
        assert_eq!(Capabilities::OURS.shared_with([0xff; 4]), Capabilities::OURS);
        assert!(!Capabilities::OURS.shared_with([0; 4]).has(Capabilities::SKIPS_UNKNOWN));
    }
}
