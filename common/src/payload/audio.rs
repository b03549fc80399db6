//! RTP payload formats for audio: AAC (RFC 3640, and RFC 6416's LATM for receiving only), Opus (RFC
//! 7587), and the other codecs as in RFC 3551.

use super::bits::Reader;
use crate::codec::{AudioCodec, AudioFormat};
use crate::units::Span;

/// How AAC frames are laid out in a packet. Each of the other codecs has only one layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AacFraming {
    /// RFC 3640, with these widths of an AU header's fields.
    Generic {
        size_bits: usize,
        index_bits: usize,
    },
    Latm,
}

const GSM_FRAME_BYTES: usize = 33;
const AAC_LD_OBJECT_TYPE: u32 = 23;
const AAC_RATES: [u32; 12] =
    [96_000, 88_200, 64_000, 48_000, 44_100, 32_000, 24_000, 22_050, 16_000, 12_000, 11_025, 8000];

impl AacFraming {
    /// RFC 3640's AAC-hbr mode, which we send.
    pub const HBR: Self = Self::Generic { size_bits: 13, index_bits: 3 };
}

/// The payload that carries these consecutive frames. Each pair of them must pass [`can_follow`].
pub fn packetize(codec: AudioCodec, frames: &[&[u8]]) -> Vec<u8> {
    let mut payload = Vec::new();
    match (codec, frames) {
        (AudioCodec::Aac | AudioCodec::AacLd, _) => {
            payload.extend((16 * frames.len() as u16).to_be_bytes());
            payload.extend(frames.iter().flat_map(|it| ((it.len() as u16) << 3).to_be_bytes()));
        }
        // A code 3 packet of variable-length frames (RFC 6716 section 3.2.5).
        (AudioCodec::Opus, [first, .., _]) => {
            payload.extend([first[0] | 3, 0x80 | frames.len() as u8]);
            for frame in &frames[..frames.len() - 1] {
                match frame.len() - 1 {
                    short @ 0..252 => payload.push(short as u8),
                    long => payload.extend([252 + (long & 3) as u8, ((long - 252) / 4) as u8]),
                }
            }
            payload.extend(frames.iter().flat_map(|frame| &frame[1..]));
            return payload;
        }
        _ => {}
    }
    payload.extend(frames.concat());
    payload
}

/// Whether two frames may share a packet. Opus frames may only if each is a single-frame (code 0)
/// packet and both have the same TOC byte.
pub fn can_follow(codec: AudioCodec, earlier: &[u8], later: &[u8]) -> bool {
    codec != AudioCodec::Opus
        || earlier.first().is_some_and(|toc| toc & 3 == 0 && later.first() == Some(toc))
}

/// Splits a payload into frames, and skips malformed data. An AAC frame that is fragmented over
/// several packets, which happens only above 500 kbit/s, is not reassembled.
pub fn frames(codec: AudioCodec, framing: AacFraming, payload: &[u8]) -> Vec<&[u8]> {
    let mut frames = match (codec, framing) {
        (AudioCodec::Aac | AudioCodec::AacLd, AacFraming::Generic { size_bits, index_bits }) => {
            access_units(payload, size_bits, index_bits).unwrap_or_default()
        }
        (AudioCodec::Aac | AudioCodec::AacLd, AacFraming::Latm) => split(payload, |rest| {
            let full = rest.iter().take_while(|byte| **byte == 255).count();
            Some((full + 1, 255 * full + usize::from(*rest.get(full)?)))
        }),
        (AudioCodec::Gsm, _) => payload.chunks_exact(GSM_FRAME_BYTES).collect(),
        (AudioCodec::G723, _) => {
            split(payload, |rest| Some((0, [24, 20, 4, 1][usize::from(rest.first()? & 3)])))
        }
        (AudioCodec::Opus | AudioCodec::Pcma | AudioCodec::Pcmu, _) => vec![payload],
    };
    frames.retain(|frame| !frame.is_empty());
    frames
}

/// How long a frame plays.
pub fn duration(format: &AudioFormat, frame: &[u8]) -> Span {
    // frameLengthFlag follows the first 13 bits of the AudioSpecificConfig. When it is set, a frame
    // is a sixteenth shorter.
    let aac = |samples: i64| match format.config.get(1) {
        Some(byte) if byte & 4 != 0 => samples * 15 / 16,
        _ => samples,
    };
    let samples = match format.codec {
        AudioCodec::AacLd => aac(512),
        AudioCodec::Aac => aac(1024),
        AudioCodec::Opus => opus_samples(frame),
        AudioCodec::Gsm => 160,
        AudioCodec::G723 => 240,
        AudioCodec::Pcma | AudioCodec::Pcmu => frame.len() as i64 / i64::from(format.channels),
    };
    Span::from_ticks(samples, format.rate)
}

/// Reads an AudioSpecificConfig (ISO/IEC 14496-3 section 1.6.2.1).
pub fn aac_format(config: &[u8]) -> Option<AudioFormat> {
    let mut bits = Reader::new(config);
    // Other object types, such as HE-AAC and AAC-ELD, lay their fields out differently.
    let low_delay = bits.read(5).filter(|kind| matches!(*kind, 1..=4 | AAC_LD_OBJECT_TYPE))?
        == AAC_LD_OBJECT_TYPE;
    Some(AudioFormat {
        codec: if low_delay { AudioCodec::AacLd } else { AudioCodec::Aac },
        rate: *AAC_RATES.get(bits.read(4)? as usize)?,
        channels: bits.read(4)?.clamp(1, 8) as u8,
        config: config.to_vec(),
    })
}

/// Reads a StreamMuxConfig of one program and layer, in which the config starts at bit 15.
pub fn latm_format(mux_config: &[u8]) -> Option<AudioFormat> {
    let mut bits = Reader::new(mux_config);
    bits.skip(15);
    let mut config = (bits.read(16)? as u16).to_be_bytes().to_vec();
    if u32::from(config[0] >> 3) == AAC_LD_OBJECT_TYPE {
        config.push(0); // no error resilience tools
    }
    aac_format(&config)
}

fn access_units(payload: &[u8], size_bits: usize, index_bits: usize) -> Option<Vec<&[u8]>> {
    let (header_bits, rest) = payload.split_first_chunk()?;
    let header_bits = usize::from(u16::from_be_bytes(*header_bits));
    let (headers, mut data) = rest.split_at_checked(header_bits.div_ceil(8))?;
    let mut headers = Reader::new(headers);
    let mut units = Vec::new();
    for _ in 0..header_bits.checked_div(size_bits + index_bits)? {
        let (unit, rest) = data.split_at_checked(headers.read(size_bits)? as usize)?;
        headers.skip(index_bits);
        units.push(unit);
        data = rest;
    }
    Some(units)
}

/// Splits a payload into frames. `next` returns the lengths of the next frame's header and body.
fn split(mut rest: &[u8], next: impl Fn(&[u8]) -> Option<(usize, usize)>) -> Vec<&[u8]> {
    let mut frames = Vec::new();
    while let Some((header, body)) = next(rest)
        && let Some((frame, later)) = rest[header..].split_at_checked(body)
    {
        frames.push(frame);
        rest = later;
    }
    frames
}

/// The number of 48 kHz samples in an Opus packet, from its TOC byte (RFC 6716 section 3.1).
fn opus_samples(frame: &[u8]) -> i64 {
    let [toc, rest @ ..] = frame else { return 0 };
    let config = usize::from(toc >> 3);
    let each = match config {
        0..12 => [480, 960, 1920, 2880][config % 4],
        12..16 => [480, 960][config % 2],
        _ => 120 << (config % 4),
    };
    let count = match toc & 3 {
        0 => 1,
        1 | 2 => 2,
        _ => rest.first().map_or(1, |byte| i64::from(byte & 63)),
    };
    (each * count).clamp(120, 5760)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn several_frames_in_a_packet_come_apart() {
        let generic = [0, 32, 0, 2 << 3, 0, 1 << 3, 7, 8, 9];
        assert_eq!(frames(AudioCodec::Aac, AacFraming::HBR, &generic), [&[7, 8][..], &[9]]);
        assert_eq!(
            frames(AudioCodec::Aac, AacFraming::Latm, &[2, 7, 8, 1, 9]),
            [&[7, 8][..], &[9]]
        );
        let g723 = [vec![0; 24], vec![1; 20], vec![2; 4], vec![0; 3]].concat();
        let lengths = frames(AudioCodec::G723, AacFraming::HBR, &g723).into_iter().map(<[u8]>::len);
        assert_eq!(lengths.collect::<Vec<_>>(), [24, 20, 4]);
    }

    #[test]
    fn the_config_inside_latm_is_found() {
        let format = latm_format(&[0x40, 0x00, 0x23, 0x20, 0x3f, 0xc0]).unwrap();
        assert_eq!((format.codec, format.rate, format.channels), (AudioCodec::Aac, 48_000, 2));
    }
}
