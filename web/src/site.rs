//! What a program serves beside the page's own files: a sender has one stream, and a hub has its robots.

pub use hyper::StatusCode;
use hyper::body::Bytes;
use nowcam_common::cameras::CameraName;
use nowcam_common::secure::{Key, KeyName};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::negotiation::OfferedTracks;

/// A status, and a sentence for the client.
pub type Refusal = (StatusCode, String);
/// A content type, and a body.
pub type Content = (&'static str, Bytes);

/// A stream that a browser may watch.
#[derive(Clone, Debug)]
pub struct Offering {
    pub tracks: OfferedTracks,
    pub cameras: Vec<CameraName>,
    /// `None` at a sender.
    pub robot: Option<KeyName>,
}

/// It is asked on the HTTP thread. `robot` is what the request's query names.
pub trait Site: Send + Sync + 'static {
    /// How many cameras the page makes room for at first. A hub gives `None`, and has a front page too.
    fn cameras(&self) -> Option<usize>;

    /// What the holder of a key may watch.
    fn offering(&self, key: &Key, robot: Option<&str>) -> Result<Offering, Refusal>;

    /// The answer to a GET of any other path, if there is such a page.
    fn page(
        &self,
        _path: &str,
        _key: Result<Key, Refusal>,
        _robot: Option<&str>,
    ) -> Option<Result<Content, Refusal>> {
        None
    }
}

/// A sender's site.
impl Site for Offering {
    fn cameras(&self) -> Option<usize> {
        Some(self.cameras.len())
    }

    fn offering(&self, _: &Key, _: Option<&str>) -> Result<Offering, Refusal> {
        Ok(self.clone())
    }
}

/// Any text as one part of a URL's path or query. It is also safe as a file's name.
pub fn url_part(text: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// A field of a URL's query. One with no value gives an empty text.
pub fn query_field(query: Option<&str>, name: &str) -> Option<String> {
    let mut fields = query?.split('&').map(|it| it.split_once('=').unwrap_or((it, "")));
    let (_, value) = fields.find(|(its, _)| *its == name)?;
    Some(percent_decode_str(&value.replace('+', " ")).decode_utf8_lossy().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_crosses_a_query_unchanged() {
        let name = "../<b>Rover & 1+1=2 é</b>#?";
        let part = url_part(name);
        assert!(part.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'%'), "{part}");
        let query = format!("modes&robot={part}");
        let fields = ["robot", "modes", "mode"].map(|it| query_field(Some(&query), it));
        assert_eq!(fields, [Some(name.into()), Some(String::new()), None]);
    }
}
