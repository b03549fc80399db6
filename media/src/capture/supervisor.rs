//! Runs a source, and opens a device again whenever it fails.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use nowcam_common::units::{Span, Time};
use nowcam_common::window::RecentMax;
use nowcam_host::Clock;
use tracing::{info, warn};

use super::{Capture, Controls, Error, Source};

const REOPEN_INTERVAL: Span = Span::ms(250);
/// A running device is opened again when it has given nothing for this share of its patience, and
/// for this many of its longest recent intervals.
const SILENCE_SHARE: f64 = 0.375;
const SILENT_INTERVALS: f64 = 3.0;
const INTERVAL_MEMORY: Span = Span::secs(60);
/// The patience with a device that does not get going doubles, up to this.
const MAX_PATIENCE: Span = Span::secs(64);

type Opener<T> = Box<dyn FnMut() -> Result<Box<dyn Source<T>>, Error> + Send>;

pub struct Supervised<T> {
    source: Option<Box<dyn Source<T>>>,
    /// For devices. The failure of any other source ends the program.
    reopen: Option<(String, Opener<T>)>,
    pub health: Arc<Health>,
    pub controls: Controls,
}

#[derive(Default)]
pub struct Health {
    pub failed: AtomicBool,
    pub damaged: AtomicU64,
    pub captured: AtomicU64,
    /// Set to end the source's thread.
    pub stop: AtomicBool,
}

/// Decides when a source has been silent for too long.
struct Watch {
    /// When it was opened, or last gave something.
    last: Time,
    /// What it has given since it was opened. Only two tell how often it gives.
    given: u64,
    intervals: RecentMax,
    /// What it has turned out to need to get going.
    needed: Span,
}

impl<T> Supervised<T> {
    pub fn once(source: impl Source<T> + 'static) -> Self {
        let controls = Controls::default();
        controls.attach(source.controls());
        Self { source: Some(Box::new(source)), reopen: None, health: Arc::default(), controls }
    }

    /// The first opening must work, so that a mistake is an error and not an endless wait.
    pub fn device<S: Source<T> + 'static>(
        name: &'static str,
        mut open: impl FnMut() -> Result<S, Error> + Send + 'static,
    ) -> Result<Self, Error> {
        Ok(Self::reopening(name, open()?, open))
    }

    pub fn reopening<S: Source<T> + 'static>(
        name: &'static str,
        first: S,
        mut open: impl FnMut() -> Result<S, Error> + Send + 'static,
    ) -> Self {
        let open: Opener<T> = Box::new(move || Ok(Box::new(open()?)));
        Self { reopen: Some((name.into(), open)), ..Self::once(first) }
    }

    /// Has the messages tell this source from others of its kind.
    pub fn named(mut self, name: &str) -> Self {
        self.reopen.iter_mut().for_each(|(kind, _)| *kind = format!("{kind} {name}"));
        self
    }

    /// Hands on what is captured, with the source's frame rate, until it ends or is stopped.
    /// `on_presence` is called with `false` when a device is lost, and with `true` when it is back.
    pub fn run(
        mut self,
        on_presence: impl Fn(bool),
        mut take: impl FnMut(Time, T, Option<f64>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut watch = Watch::new(Time::now(), Span::ZERO);
        while !self.health.stop.load(Relaxed) {
            let Some(source) = &mut self.source else {
                (Time::now() + REOPEN_INTERVAL).sleep();
                self.source = self.reopen.as_mut().and_then(|(_, open)| open().ok());
                self.controls.attach(self.source.as_ref().and_then(|it| it.controls()));
                watch = Watch::new(Time::now(), watch.needed);
                continue;
            };
            let give_up = watch.deadline(source.patience(), source.fps());
            source.set_deadline(give_up);
            let failure = match source.next() {
                Ok(Capture::Got(at, item)) => {
                    watch.on_capture(Time::now());
                    if let Some((name, _)) =
                        self.reopen.as_ref().filter(|_| self.health.failed.swap(false, Relaxed))
                    {
                        info!("the {name} is back");
                        on_presence(true);
                    }
                    self.health.captured.fetch_add(1, Relaxed);
                    take(at, item, source.fps())?;
                    continue;
                }
                Ok(Capture::End) => break,
                Ok(Capture::Damaged) => {
                    self.health.damaged.fetch_add(1, Relaxed);
                    warn!(
                        "skipping damaged frames from the camera; check its cable, or try a smaller --size"
                    );
                    None
                }
                Ok(Capture::Nothing) => None,
                Err(error) => Some(error),
            };
            let Some((name, _)) = &self.reopen else {
                failure.map_or(Ok(()), Err)?;
                continue;
            };
            let silent = Time::now() >= give_up;
            if let Some(error) = silent.then_some(Error::Silent).or(failure) {
                if !self.health.failed.swap(true, Relaxed) {
                    warn!("lost the {name}: {error}; waiting for it to come back");
                    on_presence(false);
                }
                if silent {
                    watch.on_silence(Time::now());
                }
                self.controls.attach(None);
                self.source = None;
            }
        }
        Ok(())
    }
}

impl Watch {
    fn new(now: Time, needed: Span) -> Self {
        Self { last: now, given: 0, intervals: RecentMax::new(INTERVAL_MEMORY), needed }
    }

    fn on_capture(&mut self, now: Time) {
        let waited = now - std::mem::replace(&mut self.last, now);
        if self.given > 0 {
            self.intervals.push(now, waited);
        }
        self.given += 1;
    }

    fn on_silence(&mut self, now: Time) {
        if self.given < 2 {
            self.needed = ((now - self.last) * 2.0).min(MAX_PATIENCE);
        }
    }

    fn deadline(&self, patience: Option<Span>, fps: Option<f64>) -> Time {
        let Some(patience) = patience else { return Time::NEVER };
        let promised = fps.map_or(Span::ZERO, |fps| Span::from_secs(1.0 / fps));
        let interval = promised.max(self.intervals.get().unwrap_or_default());
        let least =
            if self.given < 2 { patience.max(self.needed) } else { patience * SILENCE_SHARE };
        self.last + least.max(interval * SILENT_INTERVALS)
    }
}

#[cfg(test)]
mod tests {
    use super::super::LONG_PATIENCE;
    use super::*;

    /// Gives 20 pictures at this interval, none of which may be too late. Returns the seconds after
    /// which the source then counts as lost.
    fn silence_limit(interval: Span, promised_fps: Option<f64>) -> f64 {
        let (mut watch, mut now) = (Watch::new(Time::ZERO, Span::ZERO), Time::ZERO);
        for _ in 0..20 {
            now += interval;
            assert!(now < watch.deadline(Some(LONG_PATIENCE), promised_fps));
            watch.on_capture(now);
        }
        (watch.deadline(Some(LONG_PATIENCE), promised_fps) - now).as_secs()
    }

    #[test]
    fn a_slow_source_is_not_lost_whatever_rate_it_promises() {
        for promised in [Some(0.2), Some(30.0), None] {
            assert_eq!(silence_limit(Span::secs(5), promised), 15.0);
        }
        assert_eq!(silence_limit(Span::secs(60), Some(1.0 / 60.0)), 180.0);
        assert!(silence_limit(Span::ms(33), None) < 6.0);
    }
}
