//! The links that people hold, and the file that keeps them. Each has a secret of its own, from which its
//! token is made as a sender's is from a key.

use std::sync::Arc;

use data_encoding::HEXLOWER;
use nowcam_app::{Cause, Failure};
use nowcam_common::secure::token::{Access, token};
use nowcam_common::secure::{Key, Rights};
use nowcam_common::text::excerpt;
use nowcam_web::url_part;
use serde::{Deserialize, Serialize};

use crate::state::{State, unix_time};

/// Each request's token is tried against all of them.
pub const MAX_LINKS: usize = 1024;
const FILE: &str = "links.json";
const VERSION: u32 = 1;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub id: String,
    pub person: String,
    /// `None` is all robots.
    pub robot: Option<String>,
    pub drive: bool,
    pub talk: bool,
    /// In seconds since 1970. `None` is never.
    pub expires: Option<u64>,
    /// 64 hex digits.
    secret: String,
}

/// The links that work at the moment.
pub type Links = Arc<[Link]>;

#[derive(Serialize, Deserialize)]
struct Contents {
    version: u32,
    links: Vec<Link>,
}

impl Link {
    pub fn new(person: &str, robot: Option<&str>, rights: Rights, expires: Option<u64>) -> Self {
        Self {
            id: HEXLOWER.encode(&rand::random::<[u8; 5]>()),
            person: excerpt(person),
            robot: robot.map(String::from),
            drive: rights.drive,
            talk: rights.talk,
            expires,
            secret: HEXLOWER.encode(&rand::random::<[u8; 32]>()),
        }
    }

    /// The key from which its token is made. It has the link's id for a name.
    pub fn key(&self) -> Option<Key> {
        let mut key =
            Key::new(HEXLOWER.decode(self.secret.as_bytes()).ok()?.try_into().ok()?, &self.id);
        key.rights = Rights { drive: self.drive, talk: self.talk, line: 0 };
        Some(key)
    }

    pub fn opens(&self, robot: &str) -> bool {
        self.robot.as_ref().is_none_or(|it| it == robot)
    }

    pub fn works_at(&self, unix_time: u64) -> bool {
        self.expires.is_none_or(|it| unix_time < it)
    }

    /// `front_page` ends with a slash.
    pub fn url(&self, front_page: &str) -> String {
        let page = self.robot.as_ref().map(|it| format!("watch?robot={}", url_part(it)));
        let access = if self.drive || self.talk { Access::Control } else { Access::Watch };
        let token = self.key().map(|it| token(&it, access));
        format!("{front_page}{}#{}", page.unwrap_or_default(), token.unwrap_or_default())
    }
}

/// The error never quotes the text, since that holds secrets.
pub fn parse(text: &str) -> Result<Vec<Link>, String> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let at_line = |error: serde_json::Error| format!("line {} is malformed", error.line());
    if serde_json::from_str::<Versioned>(text).map_err(at_line)?.version != VERSION {
        return Err("it is from a later version of nowcam-hub".into());
    }
    let Contents { links, .. } = serde_json::from_str(text).map_err(at_line)?;
    if links.len() > MAX_LINKS {
        return Err(format!("it holds over {MAX_LINKS} links"));
    }
    let is_sound = |(index, link): (usize, &Link)| {
        link.key().is_some()
            && links[..index].iter().all(|it| it.id != link.id && it.secret != link.secret)
    };
    match links.iter().enumerate().position(|it| !is_sound(it)) {
        Some(index) => {
            Err(format!("link number {} has a damaged secret, or repeats another", index + 1))
        }
        None => Ok(links),
    }
}

/// The links that have not expired.
pub(crate) fn load(state: &State) -> Result<Vec<Link>, Failure> {
    let mut links = state.read(FILE)?.map_or(Ok(Vec::new()), |it| parse(&it)).map_err(|cause| {
        let path = state.path(FILE);
        let cure = "restore it, or remove it and make new links";
        Failure::new(Cause::KeyFile, format!("cannot use {}: {cause}; {cure}", path.display()))
    })?;
    links.retain(|it| it.works_at(unix_time()));
    Ok(links)
}

/// It differs whenever the file has been written.
pub(crate) fn revision(state: &State) -> Option<impl PartialEq + use<>> {
    use std::os::unix::fs::MetadataExt;
    state.path(FILE).metadata().ok().map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()))
}

/// Changes the links, while no other command can.
pub(crate) fn change<T>(
    state: &State,
    change: impl FnOnce(&mut Vec<Link>) -> Result<T, Failure>,
) -> Result<T, Failure> {
    let _lock = state.lock()?;
    let mut links = load(state)?;
    let outcome = change(&mut links)?;
    state
        .write(FILE, &format!("{:#}\n", serde_json::json!(Contents { version: VERSION, links })))?;
    Ok(outcome)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A file of version 1, which every later version must read.
    const STORED: &str = r#"{"version": 1, "links": [{"id": "00c0ffee00", "person": "Night shift",
        "robot": "rover 1", "drive": true, "talk": false, "expires": 1800000000,
        "secret": "0101010101010101010101010101010101010101010101010101010101010101"}]}"#;

    #[test]
    fn a_stored_link_keeps_its_address_its_robot_and_its_end() {
        let link = parse(STORED).unwrap().remove(0);
        let wanted = token(&Key::new([1; 32], ""), Access::Control);
        assert_eq!(link.url("https://h/"), format!("https://h/watch?robot=rover%201#{wanted}"));
        assert_eq!(["rover 1", "rover"].map(|it| link.opens(it)), [true, false]);
        assert_eq!([1_799_999_999, 1_800_000_000].map(|it| link.works_at(it)), [true, false]);
    }

    #[test]
    fn a_damaged_or_later_file_is_refused_without_its_secrets() {
        for (from, to, cause) in [
            ("\"version\": 1", "\"version\": 2", "later version"),
            ("0101\"", "01\"", "damaged secret"),
            ("true", "\"0101\"", "line 2"),
        ] {
            let error = parse(&STORED.replace(from, to)).err().unwrap();
            assert!(error.contains(cause) && !error.contains("0101"), "{error}");
        }
    }
}
