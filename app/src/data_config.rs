//! The settings of the data channels.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use nowcam_common::data::{Channel, DEFAULT_EXPIRY, MAX_CHANNELS, MAX_EXPIRY, Mode};
use nowcam_common::drive::INPUT_CHANNEL;
use nowcam_common::units::Span;

use crate::config::{parse_host, require};
use crate::failure::{Cause, Failure};

/// The settings of the data channels. A program that uses the library needs no ports: it gets the
/// messages of every channel that has none.
///
/// A channel's name is 1 to 32 letters, digits and the signs `_ - . /`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DataConfig {
    /// Channels, each with a local UDP address. Datagrams to that address go to the peer, and the
    /// peer's messages go to every program that has lately sent there. The flag is `--data-port`.
    pub ports: Vec<(String, SocketAddr)>,
    /// Channels, each with a `HOST:PORT`. The peer's messages go there, and the replies go back. The
    /// flag is `--data-to`.
    pub targets: Vec<(String, String)>,
    /// How much later than the link's least delay a message that this end sends may be delivered,
    /// from 1 ms to 60 s. The default is 250 ms. A longer one does not apply to the channel `input`.
    pub expiry: Duration,
    /// The channels that have an expiry of their own.
    pub expiries: BTreeMap<String, Duration>,
    /// The channels whose messages this end sends in another mode than [`Mode::Latest`]. The channel `input`
    /// can have no other. The flag is `--data-mode`.
    pub modes: BTreeMap<String, Mode>,
}

impl Default for DataConfig {
    fn default() -> Self {
        let expiry = DEFAULT_EXPIRY.duration();
        let (ports, targets, expiries, modes) = Default::default();
        Self { ports, targets, expiry, expiries, modes }
    }
}

#[doc(hidden)]
impl DataConfig {
    /// `plain_rtp` says that there is no connection to carry messages.
    pub fn check(&self, plain_rtp: bool) -> Result<(), Failure> {
        let count = self.channels()?.len();
        require(
            count.max(self.modes.len()) <= MAX_CHANNELS,
            format!("there may be at most {MAX_CHANNELS} data channels"),
        )?;
        require(
            count + self.modes.len() == 0 || !plain_rtp,
            "plain RTP has no data channels; leave out --data-port and --data-to, and any --data-mode",
        )?;
        for (channel, mode) in self.channel_modes()? {
            require(
                mode == Mode::Latest || channel.as_str() != INPUT_CHANNEL,
                "--data-mode cannot change the channel input, since a late steering command would move the robot; use another channel",
            )?;
            require(
                mode != Mode::Reliable || !self.expiries.contains_key(channel.as_str()),
                format!(
                    "a reliable channel's messages never expire; leave out --data-expiry {channel}=MS"
                ),
            )?;
        }
        self.targets.iter().try_for_each(|(_, target)| parse_host(target).map(drop))?;
        self.expiries.keys().try_for_each(|name| channel(name, Cause::InvalidConfig).map(drop))?;
        let allowed = Span::ms(1)..=MAX_EXPIRY;
        let mut expiries = self.expiries.values().chain([&self.expiry]);
        require(
            expiries.all(|it| allowed.contains(&Span::from(*it))),
            "--data-expiry must be from 1 to 60000 ms",
        )
    }

    /// The channels that have a port or a target.
    pub fn channels(&self) -> Result<Vec<Channel>, Failure> {
        let names = self
            .ports
            .iter()
            .map(|(name, _)| name)
            .chain(self.targets.iter().map(|(name, _)| name));
        names.map(|name| channel(name, Cause::InvalidConfig)).collect()
    }

    pub fn channel_modes(&self) -> Result<BTreeMap<Channel, Mode>, Failure> {
        self.modes
            .iter()
            .map(|(name, mode)| Ok((channel(name, Cause::InvalidConfig)?, *mode)))
            .collect()
    }

    pub fn expiry_of(&self, channel: &Channel) -> Span {
        // An expiry that was raised for large messages must not make steering late too.
        let most = if channel.as_str() == INPUT_CHANNEL { DEFAULT_EXPIRY } else { MAX_EXPIRY };
        let own = self.expiries.get(channel.as_str()).copied();
        own.map_or(Span::from(self.expiry).min(most), Span::from)
    }
}

pub fn channel(name: &str, cause: Cause) -> Result<Channel, Failure> {
    name.parse().map_err(|error| Failure::new(cause, format!("bad channel {name:?}: {error}")))
}
