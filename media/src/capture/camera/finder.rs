//! Finds a camera, and finds it again if it is reconnected under another device number.

use std::path::PathBuf;

use nowcam_common::text::escape;
use nowcam_common::units::rounded;
use v4l::context::enum_devices;

use super::driver::{Driver, Identity};
use super::{Camera, CaptureOptions, Error, explain, modes};

pub struct Finder {
    named: Option<PathBuf>,
    options: CaptureOptions,
    /// The camera that we opened, and the other cameras that were present at the time. Those others
    /// must never be opened as its replacement.
    known: Option<(Identity, Vec<Identity>)>,
}

impl Finder {
    /// If `named` is `None`, the first camera that works is used.
    pub fn new(named: Option<PathBuf>, options: CaptureOptions) -> Self {
        Self { named, options, known: None }
    }

    pub fn open(&mut self) -> Result<Camera, Error> {
        let mut first_error = None;
        for path in self.candidates() {
            let opened =
                Driver::open(&path).map_err(|error| explain(&path, error)).and_then(|driver| {
                    let identity = driver.identity.clone();
                    Ok((Camera::open(&path, driver, self.options, self.known.is_none())?, identity))
                });
            match opened {
                Ok((camera, ours)) => {
                    let others =
                        cameras().map(|(_, driver)| driver.identity).filter(|other| *other != ours);
                    self.known = Some((ours.clone(), others.collect()));
                    return Ok(camera);
                }
                // Skip nodes that are not cameras, such as a metadata node or a hardware codec.
                Err(Error::NotACamera(_)) if self.named.is_none() => {}
                Err(error) => drop(first_error.get_or_insert(error)),
            }
        }
        Err(first_error.unwrap_or(Error::NoCamera))
    }

    fn candidates(&self) -> Vec<PathBuf> {
        let Some((ours, others)) = &self.known else {
            // A Raspberry Pi's image signal processor (ISP) looks like a camera, but never delivers
            // a picture.
            let is_processor = |path: &PathBuf| {
                Driver::open(path).is_ok_and(|it| it.identity.card.ends_with("-isp"))
            };
            let all = || nodes().into_iter().filter(|path| !is_processor(path)).collect();
            return self.named.clone().map_or_else(all, |path| vec![path]);
        };
        let named = self.named.as_ref().and_then(|path| path.canonicalize().ok());
        let mut found: Vec<_> = cameras()
            .map(|(path, driver)| (path, driver.identity))
            .filter(|(path, it)| {
                !others.contains(it)
                    && ((&it.card, &it.node) == (&ours.card, &ours.node)
                        || Some(path) == named.as_ref())
            })
            .collect();
        found.sort_by_key(|(_, it)| (it != ours, it.card != ours.card));
        found.into_iter().map(|(path, _)| path).collect()
    }
}

/// The lines of `--list-devices`.
pub fn list() -> Vec<String> {
    let mut lines = Vec::new();
    for path in nodes() {
        let driver = match Driver::open(&path).map_err(|error| explain(&path, error)) {
            Ok(driver) => driver,
            Err(Error::NotACamera(_)) => continue,
            Err(error) => {
                lines.push(format!("  {error}"));
                continue;
            }
        };
        lines.push(format!("  {}  {}", path.display(), escape(&driver.identity.card)));
        for rates in modes::of(&driver, CaptureOptions::default())
            .chunk_by(|a, b| (a.fourcc, a.size) == (b.fourcc, b.size))
        {
            let fps: Vec<_> = rates.iter().map(|mode| rounded(mode.fps, 2).to_string()).collect();
            lines.push(format!(
                "    {} {} at {} fps",
                rates[0].fourcc,
                rates[0].size,
                fps.join(", ")
            ));
        }
    }
    lines
}

fn nodes() -> Vec<PathBuf> {
    let mut paths: Vec<PathBuf> = enum_devices().iter().map(|node| node.path().into()).collect();
    paths.retain(|path| path.to_string_lossy().starts_with("/dev/video"));
    paths.sort_by_key(|path| (path.as_os_str().len(), path.clone()));
    paths
}

fn cameras() -> impl Iterator<Item = (PathBuf, Driver)> {
    nodes().into_iter().filter_map(|path| Driver::open(&path).ok().map(|driver| (path, driver)))
}
