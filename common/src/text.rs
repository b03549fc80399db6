//! Decodes text that people wrote or a peer sent, and makes it safe to print.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Reads a text file of at most `limit` bytes, however an editor saved it.
pub fn read(path: &Path, limit: u64) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        let limit = limit >> 20;
        return Err(io::Error::other(format!("it is over {limit} MiB; is it the right file?")));
    }
    Ok(decode(&bytes))
}

/// Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and ends every line with
/// `\n`. Bytes of other encodings become U+FFFD, which is harmless in names and comments.
///
/// Full-width letters and digits become plain ones. A Markdown code fence, as from a copy out of a
/// chat, becomes an empty line.
pub fn decode(bytes: &[u8]) -> String {
    let text = match wide_units(bytes) {
        Some((width, big_endian)) => {
            let unit = |bytes: &[u8]| {
                let add = |unit: u32, byte: &u8| unit << 8 | u32::from(*byte);
                if big_endian { bytes.iter().fold(0, add) } else { bytes.iter().rfold(0, add) }
            };
            let units = bytes.chunks_exact(width).map(unit);
            match width {
                2 => String::from_utf16_lossy(&units.map(|it| it as u16).collect::<Vec<_>>()),
                _ => units.map(|it| char::from_u32(it).unwrap_or('\u{fffd}')).collect(),
            }
        }
        None => String::from_utf8_lossy(bytes).into_owned(),
    };
    let plain = |character| match character {
        '\u{feff}' | '\u{200b}' | '\u{1a}' => None,
        '\r' => Some('\n'),
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(u32::from(character) - 0xfee0),
        other => Some(other),
    };
    let text: String = text.replace("\r\n", "\n").chars().filter_map(plain).collect();
    let unfenced = text.split('\n').map(|line| if line.starts_with("```") { "" } else { line });
    unfenced.collect::<Vec<_>>().join("\n")
}

/// Encodes `text` in the same Unicode encoding as `sample`.
pub fn encode_like(sample: &[u8], text: &str) -> Vec<u8> {
    let Some((width, big_endian)) = wide_units(sample) else { return text.into() };
    let units: Vec<u32> = match width {
        2 => text.encode_utf16().map(u32::from).collect(),
        _ => text.chars().map(u32::from).collect(),
    };
    let bytes = |unit: u32| match big_endian {
        true => unit.to_be_bytes()[4 - width..].to_vec(),
        false => unit.to_le_bytes()[..width].to_vec(),
    };
    units.into_iter().flat_map(bytes).collect()
}

/// A row's cells, without their quotes and the spaces around them.
pub fn cells<'a>(row: &'a str, separators: &[char]) -> Vec<&'a str> {
    let mut quoted = false;
    let ends_cell = |character: char| {
        quoted ^= character == '"';
        separators.contains(&character) && !quoted
    };
    row.split(ends_cell).map(unquoted).collect()
}

/// Strips the quotes and empty trailing cells that a spreadsheet adds when it saves a line as a
/// single cell.
pub fn only_cell(row: &str) -> &str {
    let is_padding = |character: char| character.is_whitespace() || matches!(character, ',' | ';');
    let mut row = row.trim_end_matches(is_padding);
    while let Some(rest) = row.strip_suffix("\"\"").filter(|rest| rest.ends_with(is_padding)) {
        row = rest.trim_end_matches(is_padding);
    }
    unquoted(row)
}

fn unquoted(cell: &str) -> &str {
    let cell = cell.trim();
    let within = |(open, close)| cell.strip_prefix::<char>(open)?.strip_suffix::<char>(close);
    [('"', '"'), ('\'', '\''), ('“', '”')].into_iter().find_map(within).unwrap_or(cell).trim()
}

/// Makes text safe for a terminal: control characters are spelled out.
pub fn escape(text: &str) -> String {
    let mut safe = String::new();
    for character in text.chars() {
        let reorders = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if character.is_control() || reorders {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// The start of some input, fit to quote in a message.
pub fn excerpt(text: &str) -> String {
    escape(&text.chars().take(40).collect::<String>())
}

/// Cuts each URL in a text down to its scheme and host. Cameras take passwords before the host, in
/// the query and even in the path.
pub fn hide_secrets(text: &str) -> String {
    let mut parts = text.split("://");
    let start = parts.next().unwrap_or_default().to_owned();
    parts.fold(start, |shown, part| {
        // A password may have spaces in it.
        let host = part.rfind('@').unwrap_or(0);
        let (url, after) = part.split_at(part[host..].find(' ').map_or(part.len(), |it| host + it));
        shown + &public_part(&format!("://{url}")) + after
    })
}

/// A URL's scheme, host and port. If what should be the host may be a piece of a password with
/// unescaped characters, only the scheme is kept.
pub fn public_part(url: &str) -> String {
    let (scheme, rest) = url.split_once("://").unwrap_or((url, ""));
    let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let host =
        authority.rsplit('@').next().filter(|it| is_host_and_port(it) && !path.contains('@'));
    format!("{scheme}://{}", host.unwrap_or("..."))
}

/// Whether this has the form of a URL's `HOST` or `HOST:PORT`. An IPv6 address is in brackets.
pub fn is_host_and_port(text: &str) -> bool {
    let after_address = text.strip_prefix('[').and_then(|it| it.split_once(']'));
    let port = after_address.map_or(text, |(_, rest)| rest).split_once(':');
    !text.is_empty() && !text.contains(' ') && port.is_none_or(|(_, it)| it.parse::<u16>().is_ok())
}

/// Detects UTF-16 and UTF-32. Returns the bytes per code unit, and whether the text is big-endian.
fn wide_units(bytes: &[u8]) -> Option<(usize, bool)> {
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => Some((4, false)),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => Some((4, true)),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Some((2, false)),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Some((2, true)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(bytes).collect()
        };
        for bytes in [
            b"\xef\xbb\xbfa\r\nb\r".to_vec(),
            utf16("\u{feff}a\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{feff}a\nb\n", u16::to_be_bytes),
            utf16("a\nb\n", u16::to_le_bytes),
            encode_like(&[0xff, 0xfe, 0, 0], "\u{feff}a\nb\n"),
            "ａ\nb\n```".into(),
        ] {
            assert_eq!(decode(&bytes), "a\nb\n");
        }
    }

    #[test]
    fn no_password_in_a_url_is_shown() {
        for (url, shown) in [
            ("rtsp://admin:s3@cret@cam:554/main", "rtsp://cam:554"),
            ("rtsp://admin:s3/cret@cam/main", "rtsp://..."),
            ("rtsp://admin:s3 cret@cam/main", "rtsp://cam"),
            ("rtsp://admin:s3cret", "rtsp://..."),
            ("rtsp://cam/user=admin&password=s3cret", "rtsp://cam"),
            ("srt://[::1]:9000?passphrase=s3cret", "srt://[::1]:9000"),
        ] {
            assert_eq!(hide_secrets(&format!("no {url} here")), format!("no {shown} here"));
        }
    }

    #[test]
    fn terminal_commands_are_spelled_out() {
        assert_eq!(escape("é\x1b[2J\u{9b}\n"), "é\\u{1b}[2J\\u{9b}\\n");
    }
}
