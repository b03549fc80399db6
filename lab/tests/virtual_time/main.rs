//! The protocol, tested on virtual time.

mod access;
mod bonding;
mod cameras;
mod choosing;
mod congestion;
mod connection;
mod data_modes;
mod driving;
mod encoder;
mod endpoints;
mod endurance;
mod growth;
mod histories;
mod hostile;
mod hub;
mod marking;
mod meeting;
mod messages;
mod payloads;
mod quality;
mod references;
mod repair;
mod several_cameras;
mod slices;
mod sound;
mod thesis;
mod traces;
mod tracks;
mod viewers;
mod whole_frames;

use std::path::PathBuf;

/// The folder of real clips, speech and traces, for the tests that are ignored without it.
fn data(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("NOWCAM_DATA").expect("NOWCAM_DATA names the data folder"))
        .join(name)
}

/// Asserts both a floor and a ceiling, and shows the value.
#[macro_export]
macro_rules! assert_within {
    ($value:expr, $range:expr $(, $context:expr)?) => {{
        let value = $value;
        assert!(($range).contains(&value), "{} is {value:?}, outside {:?} {:?}", stringify!($value), $range, ($(&$context,)?));
    }};
}
