//! What a hub asks of a sender, on behalf of the viewers to whom it passes the stream on.

use crate::codec::H264Profile;
use crate::units::{Bitrate, Span};

/// The packet's first byte.
const CONSTRAINTS: u8 = 0xc8;
/// A profile's number on the wire is its index here.
const PROFILES: [H264Profile; 3] = [H264Profile::Baseline, H264Profile::Main, H264Profile::High];
const TAKES_SOUND: u8 = 1;
const ASKS_LIMIT: u8 = 2;
/// The first byte of the sender's answer.
const PICTURE_LIMIT: u8 = 0xc9;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Constraints {
    /// Counts the hub's packets from 1, so that one that has been overtaken changes nothing.
    pub number: u32,
    /// The most encoded video of all cameras together.
    pub max_bitrate: Bitrate,
    pub profile: H264Profile,
    pub takes_sound: bool,
    /// The sender is to answer with its [`PictureLimit`].
    pub asks_limit: bool,
}

/// The age of the driver's picture up to which a sender obeys.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PictureLimit(pub Span);

impl Constraints {
    /// What holds until the hub has spoken. Nearly all browsers take the Main profile.
    pub const FIRST: Self = Self {
        number: 0,
        max_bitrate: Bitrate::bps(u32::MAX as f64),
        profile: H264Profile::Main,
        takes_sound: true,
        asks_limit: false,
    };

    /// Further bytes are skipped, and an unknown profile counts as the highest.
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let (number, rest) = packet.strip_prefix(&[CONSTRAINTS])?.split_first_chunk()?;
        let (rate, rest) = rest.split_first_chunk()?;
        let [profile, flags] = *rest.first_chunk()?;
        Some(Self {
            number: u32::from_be_bytes(*number),
            max_bitrate: Bitrate::bps(u32::from_be_bytes(*rate).into()),
            profile: PROFILES.get(usize::from(profile)).copied().unwrap_or(H264Profile::High),
            takes_sound: flags & TAKES_SOUND != 0,
            asks_limit: flags & ASKS_LIMIT != 0,
        })
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let numbers = [self.number, self.max_bitrate.as_bps() as u32].map(u32::to_be_bytes);
        let flags =
            TAKES_SOUND * u8::from(self.takes_sound) + ASKS_LIMIT * u8::from(self.asks_limit);
        [&[CONSTRAINTS], numbers.as_flattened(), &[self.profile as u8, flags]].concat()
    }
}

impl PictureLimit {
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let ms = u32::from_be_bytes(*packet.strip_prefix(&[PICTURE_LIMIT])?.first_chunk()?);
        Some(Self(Span::ms(ms.into())))
    }

    pub fn to_bytes(self) -> Vec<u8> {
        [&[PICTURE_LIMIT][..], &(self.0.as_ms() as u32).to_be_bytes()].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn constraints_read_as_written_unless_they_are_cut_short() {
        for profile in PROFILES {
            let sent = Constraints { number: 7, profile, takes_sound: false, ..Constraints::FIRST };
            assert_eq!(Constraints::parse(&[sent.to_bytes(), vec![9]].concat()), Some(sent));
            assert_eq!(Constraints::parse(&sent.to_bytes()[..10]), None);
        }
    }
}
