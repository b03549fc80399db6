//! Per-packet arrival feedback (RFC 8888).

use crate::units::Span;

/// The clock rate of arrival time offsets, in Hz.
const OFFSET_CLOCK: u32 = 1024;
/// This offset and the one above it mean "too long ago" and "unknown".
const OVER_RANGE: u16 = 0x1ffe;
const RECEIVED: u16 = 0x8000;

#[derive(Clone, Debug, PartialEq)]
pub struct Arrivals {
    /// The receiver's clock when it wrote this, as the middle 32 bits of an NTP time.
    pub timestamp: u32,
    pub streams: Vec<StreamArrivals>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct StreamArrivals {
    pub ssrc: u32,
    pub first_sequence: u16,
    /// How long before the report each packet came, or `None` if it has not. At most
    /// [`Arrivals::MAX_AGO`].
    pub ago: Vec<Option<Span>>,
}

impl Arrivals {
    /// The largest offset that can be reported. It means "this long ago, or longer".
    pub const MAX_AGO: Span = Span::micros(7_998_047);

    pub(super) fn parse(body: &[u8]) -> Option<Self> {
        let (mut blocks, timestamp) = body.split_last_chunk()?;
        let mut streams = Vec::new();
        while let Some((&[a, b, c, d, e, f, g, h], rest)) = blocks.split_first_chunk() {
            let count = usize::from(u16::from_be_bytes([g, h]));
            let (metrics, rest) = rest.split_at_checked(2 * count.next_multiple_of(2))?;
            let ago = metrics.as_chunks().0[..count].iter().map(|metric| {
                let metric = u16::from_be_bytes(*metric);
                let offset = (metric & 0x1fff).min(OVER_RANGE);
                (metric & RECEIVED != 0).then(|| Span::from_ticks(offset.into(), OFFSET_CLOCK))
            });
            streams.push(StreamArrivals {
                ssrc: u32::from_be_bytes([a, b, c, d]),
                first_sequence: u16::from_be_bytes([e, f]),
                ago: ago.collect(),
            });
            blocks = rest;
        }
        Some(Self { timestamp: u32::from_be_bytes(*timestamp), streams })
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut body = Vec::new();
        for stream in &self.streams {
            body.extend(stream.ssrc.to_be_bytes());
            body.extend(stream.first_sequence.to_be_bytes());
            body.extend((stream.ago.len() as u16).to_be_bytes());
            for ago in &stream.ago {
                let offset = |ago: Span| ago.ticks(OFFSET_CLOCK).clamp(0, OVER_RANGE.into()) as u16;
                body.extend(ago.map_or(0, |ago| RECEIVED | offset(ago)).to_be_bytes());
            }
            body.resize(body.len().next_multiple_of(4), 0);
        }
        body.extend(self.timestamp.to_be_bytes());
        body
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_layout_is_rfc_8888s() {
        let ago = vec![Some(Span::secs(1)), None, Some(Arrivals::MAX_AGO)];
        let streams = vec![StreamArrivals { ssrc: 7, first_sequence: 65_535, ago }];
        let arrivals = Arrivals { timestamp: 9, streams };
        let bytes = [0, 0, 0, 7, 255, 255, 0, 3, 0x84, 0, 0, 0, 0x9f, 0xfe, 0, 0, 0, 0, 0, 9];
        assert_eq!(arrivals.to_bytes(), bytes);
        assert_eq!(Arrivals::parse(&bytes), Some(arrivals));
    }
}
