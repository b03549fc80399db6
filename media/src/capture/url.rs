//! A stream's URL, whose password may be typed as it is.

use std::fmt;

use nowcam_common::text::{is_host_and_port, public_part};

/// The signs that end a URL's host (RFC 3986 section 3.2).
const AFTER_HOST: [char; 3] = ['/', '?', '#'];

/// A stream's URL. It prints without its password, path and query.
#[derive(Clone)]
pub struct Url(String);

impl Url {
    pub(super) fn with_secrets(&self) -> &str {
        &self.0
    }

    /// Whether there is an `@` after the host, so that the host may really be a piece of the password.
    pub(super) fn is_ambiguous(&self) -> bool {
        let rest = self.0.split_once("://").map_or("", |(_, rest)| rest);
        rest.split_once(AFTER_HOST).is_some_and(|(_, path)| path.contains('@'))
    }
}

impl From<String> for Url {
    fn from(url: String) -> Self {
        let escaped = url.split_once("://").and_then(|(scheme, rest)| {
            let (login, rest) = rest.split_at(login_length(rest)?);
            Some(format!("{scheme}://{}{rest}", escape_login(login)))
        });
        Self(escaped.unwrap_or(url))
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&public_part(&self.0))
    }
}

/// The length of `USER:PASSWORD` in what follows the scheme. The host is the first that can be one,
/// so a well-formed URL keeps its meaning. A fragment means nothing to a camera, so a `#` with an `@`
/// after it is in the password.
fn login_length(rest: &str) -> Option<usize> {
    let ends = rest.match_indices(AFTER_HOST).map(|(end, _)| end).chain([rest.len()]);
    let (mut start, mut at, last_at) = (0, None, rest.rfind('@')?);
    for end in ends {
        let found = rest[start..end].rfind('@').map(|index| start + index);
        let host = &rest[found.map_or(start, |at| at + 1)..end];
        let goes_on = rest[end..].starts_with('#') && end < last_at;
        at = found.or(at);
        if (found.is_some() || start == 0) && is_host_and_port(host) && !goes_on {
            break;
        }
        start = end + 1;
    }
    at
}

/// What is already escaped stays as it is. FFmpeg takes the last `@` for the end, and decodes the rest.
fn escape_login(login: &str) -> String {
    let escape = |(index, sign): (usize, char)| {
        let is_hex = |digits: &str| digits.bytes().all(|it| it.is_ascii_hexdigit());
        let is_stray = sign == '%' && !login.get(index + 1..index + 3).is_some_and(is_hex);
        if is_stray || sign == ' ' || AFTER_HOST.contains(&sign) {
            format!("%{:02X}", u32::from(sign))
        } else {
            sign.to_string()
        }
    };
    login.char_indices().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_escaped_and_never_shown() {
        for (typed, escaped) in [
            ("pa#ss", "pa%23ss"),
            ("12#34", "12%2334"),
            ("p@ss#1", "p@ss%231"),
            ("/a?b c/", "%2Fa%3Fb%20c%2F"),
            ("100%é", "100%25é"),
            ("pa%23ss", "pa%23ss"),
        ] {
            for place in ["cam:554", "cam/a?b=c", "[::1]:554/a"] {
                let url = Url::from(format!("rtsp://admin:{typed}@{place}"));
                assert_eq!(url.0, format!("rtsp://admin:{escaped}@{place}"));
                assert_eq!(
                    format!("{url:?}"),
                    format!("rtsp://{}", place.split('/').next().unwrap())
                );
            }
        }
    }

    #[test]
    fn a_well_formed_url_keeps_its_host() {
        for text in [
            "http://cam/video?mail=me@other.example",
            "rtsp://admin:secret@cam:554/a@other.example",
            "srt://cam:9000?streamid=#!::u=me@other.example",
        ] {
            let url = Url::from(text.to_owned());
            assert!(url.0 == text && url.is_ambiguous(), "{text}");
        }
    }
}
