//! The settings that keep a robot from moving when nobody means it to.

use std::collections::BTreeMap;
use std::io::Read;
use std::time::Duration;

use nowcam_app::{Cause, Failure, require};
use nowcam_common::data::{Channel, MAX_CHANNELS, MAX_MESSAGE_BYTES};
use nowcam_common::drive::{DeadMan, Rules};

/// When the sender obeys commands, and what it gives out when they stop.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Driving {
    /// An `input` state is obeyed only while the picture that its driver saw is younger than this, from
    /// 50 ms to 60 s. The default is 750 ms. The flag is `--drive-limit`.
    pub limit: Duration,
    /// Channels, each with a message that is given out once when the channel falls silent or its driver
    /// leaves. The channel `input` has the neutral state by default. The flag is `--data-idle`.
    pub idle: BTreeMap<String, Vec<u8>>,
    /// The channels that count as silent after another time than 250 ms, from 20 ms to 60 s. The flag is
    /// `--data-idle-after`.
    pub idle_after: BTreeMap<String, Duration>,
}

impl Default for Driving {
    fn default() -> Self {
        let limit = Rules::DEFAULT_PICTURE_LIMIT.duration();
        Self { limit, idle: BTreeMap::new(), idle_after: BTreeMap::new() }
    }
}

impl Driving {
    pub(crate) fn rules(&self) -> Result<Rules, Failure> {
        let within = |time: &Duration, least| (least..=60_000).contains(&time.as_millis());
        require(within(&self.limit, 50), "--drive-limit must be from 50 to 60000 ms")?;
        require(
            self.idle.len() <= MAX_CHANNELS,
            format!("--data-idle may name at most {MAX_CHANNELS} channels"),
        )?;
        let mut rules = Rules { picture_limit: self.limit.into(), ..Rules::default() };
        for (name, message) in &self.idle {
            let mistake = format!("the message of --data-idle may have {MAX_MESSAGE_BYTES} bytes");
            require(message.len() <= MAX_MESSAGE_BYTES, mistake)?;
            rules.dead_men.insert(channel(name)?, DeadMan::new(message));
        }
        for (name, silence) in &self.idle_after {
            require(within(silence, 20), "--data-idle-after must be from 20 to 60000 ms")?;
            let mistake =
                format!("--data-idle-after names {name}, which needs --data-idle {name}=TEXT too");
            let dead_man = rules.dead_men.get_mut(&channel(name)?);
            dead_man.ok_or_else(|| Failure::new(Cause::InvalidConfig, mistake))?.silence =
                (*silence).into();
        }
        Ok(rules)
    }
}

/// Reads `NAME=TEXT` or `NAME=@FILE`.
pub fn parse_idle(text: &str) -> Result<(String, Vec<u8>), String> {
    let (name, message) =
        text.split_once('=').ok_or("expected NAME=TEXT or NAME=@FILE, such as motors=stop")?;
    let Some(path) = message.strip_prefix('@') else { return Ok((name.into(), message.into())) };
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_MESSAGE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| {
            format!(
                "cannot read the file: {error}; to send a text that starts with @, put it in a file"
            )
        })?;
    Ok((name.into(), bytes))
}

/// Reads `NAME=MS`.
pub fn parse_idle_after(text: &str) -> Result<(String, Duration), String> {
    let parts = text.split_once('=').and_then(|(name, ms)| Some((name.into(), ms.parse().ok()?)));
    let (name, ms) = parts.ok_or("expected NAME=MS, such as motors=1000")?;
    Ok((name, Duration::from_millis(ms)))
}

fn channel(name: &str) -> Result<Channel, Failure> {
    name.parse().map_err(|error| {
        Failure::new(Cause::InvalidConfig, format!("bad channel {name:?}: {error}"))
    })
}
