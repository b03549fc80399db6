//! Finds a camera, and finds it again if it is reconnected under another device number.

use std::path::{Path, PathBuf};

use nowcam_common::text::escape;
use nowcam_common::units::rounded;
use tracing::{info, warn};
use v4l::context::enum_devices;

use super::driver::{Driver, Identity};
use super::formats::{Rank, rank_of_device};
use super::{Camera, CaptureOptions, Error, Source, explain, libcamera, modes};
use crate::Picture;
use crate::capture::{await_first, controls};

type Opened = Box<dyn Source<Picture>>;

pub struct Finder {
    named: Option<PathBuf>,
    options: CaptureOptions,
    known: Option<Known>,
}

/// The camera that we opened.
enum Known {
    /// With the other cameras that were present at the time, which must never be opened in its place.
    Node(Identity, Vec<Identity>),
    Libcamera(PathBuf),
}

/// A way to get pictures.
enum Candidate {
    Node(PathBuf),
    /// With the node that made us think of libcamera.
    Libcamera(PathBuf),
}

impl Finder {
    /// If `named` is `None`, the best camera that works is used.
    pub fn new(named: Option<PathBuf>, options: CaptureOptions) -> Self {
        Self { named, options, known: None }
    }

    pub fn open(&mut self) -> Result<Opened, Error> {
        let candidates = match &self.known {
            None => self.first_candidates(),
            Some(Known::Libcamera(node)) => vec![Candidate::Libcamera(node.clone())],
            Some(Known::Node(ours, others)) => self.replacements(ours, others),
        };
        let (is_first, mut failures, mut silent) = (self.known.is_none(), Vec::new(), None);
        for (index, candidate) in candidates.iter().enumerate() {
            match self
                .try_out(candidate, is_first && (index + 1 < candidates.len() || silent.is_some()))
            {
                Ok(camera) => {
                    let passed_over = failures.first().filter(|_| is_first && self.named.is_none());
                    passed_over.inspect(|error| warn!("using another camera, since {error}"));
                    return Ok(camera);
                }
                Err(Error::Silent) => {
                    info!("that camera gives no pictures; trying the next");
                    silent.get_or_insert(candidate);
                }
                Err(error) => failures.push(error),
            }
        }
        // It may only be slow to start, or be waiting for a signal.
        if let Some(candidate) = silent {
            return self.try_out(candidate, false);
        }
        // A node of a media graph fails by itself for reasons that help nobody.
        let of_libcamera =
            |error: &Error| matches!(error, Error::NeedsLibcamera(_) | Error::Libcamera(..));
        failures
            .sort_by_key(|error| !(of_libcamera(error) || matches!(error, Error::CameraBusy(_))));
        Err(failures.into_iter().next().unwrap_or(Error::NoCamera))
    }

    fn try_out(&mut self, candidate: &Candidate, must_deliver: bool) -> Result<Opened, Error> {
        let announce = self.known.is_none();
        match candidate {
            Candidate::Libcamera(node) => {
                let camera = libcamera::open(node, self.options, announce)?;
                self.known = Some(Known::Libcamera(node.clone()));
                Ok(Box::new(camera))
            }
            Candidate::Node(path) => {
                let driver = open(path)?;
                let ours = driver.identity.clone();
                let mut camera = Camera::open(path, driver, self.options, announce)?;
                if must_deliver {
                    await_first(&mut camera)?;
                }
                let others =
                    cameras().map(|(_, driver)| driver.identity).filter(|other| *other != ours);
                self.known = Some(Known::Node(ours.clone(), others.collect()));
                Ok(Box::new(camera))
            }
        }
    }

    fn first_candidates(&self) -> Vec<Candidate> {
        if let Some(path) = &self.named {
            // Whoever names a node may have set up its graph.
            let fallback = open(path)
                .is_ok_and(|it| wants_libcamera(&it))
                .then(|| Candidate::Libcamera(path.clone()));
            return [Candidate::Node(path.clone())].into_iter().chain(fallback).collect();
        }
        // Each comes with its rank, `None` being the worst, and whether it is a last resort.
        let (mut ranked, mut has_libcamera) = (Vec::new(), false);
        for path in nodes() {
            let (rank, is_last_resort) = match open(&path) {
                Err(Error::NotACamera(_)) => continue,
                Err(_) => (Some(Rank::Colour), false),
                Ok(driver) => (rank_of_device(&driver.formats()), wants_libcamera(&driver)),
            };
            if is_last_resort && !std::mem::replace(&mut has_libcamera, true) {
                ranked.push((Some(Rank::Rgb), false, Candidate::Libcamera(path.clone())));
            }
            ranked.push((rank, is_last_resort, Candidate::Node(path)));
        }
        ranked.sort_by_key(|(rank, is_last_resort, _)| (*is_last_resort, rank.is_none(), *rank));
        ranked.into_iter().map(|(.., candidate)| candidate).collect()
    }

    fn replacements(&self, ours: &Identity, others: &[Identity]) -> Vec<Candidate> {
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
        found.into_iter().map(|(path, _)| Candidate::Node(path)).collect()
    }
}

/// The lines of `--list-devices`.
pub fn list() -> Vec<String> {
    let mut lines = Vec::new();
    for path in nodes() {
        let driver = match open(&path) {
            Ok(driver) => driver,
            Err(Error::NotACamera(_)) => continue,
            Err(error) => {
                lines.push(format!("  {error}"));
                continue;
            }
        };
        lines.push(format!("  {}  {}", path.display(), escape(&driver.identity.card)));
        if wants_libcamera(&driver) {
            lines.push("    through libcamera".into());
            lines.extend(libcamera::controls().iter().map(|it| format!("    --control {it}")));
            continue;
        }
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
        lines.extend(controls::list(&driver).iter().map(|it| format!("    --control {it}")));
    }
    lines
}

fn open(path: &Path) -> Result<Driver, Error> {
    Driver::open(path).map_err(|error| explain(path, error))
}

/// In its older mode, `unicam` sets up its own graph, but gives only the sensor's raw picture.
fn wants_libcamera(driver: &Driver) -> bool {
    driver.needs_graph
        || driver.identity.card == "unicam" && rank_of_device(&driver.formats()) > Some(Rank::Rgb)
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
