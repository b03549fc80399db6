//! The thread that writes a recording's files, so that a slow disk holds up nothing else.

use std::thread::JoinHandle;

use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Mailbox, Queue, spawn};
use tracing::warn;

use super::{Error, Fault};

/// Encoded media that may wait for a stalled disk: over a minute at 5 Mbit/s.
const BACKLOG_BYTES: usize = 48 << 20;
const STALL: Span = Span::secs(2);
const TICK: Span = Span::ms(100);

/// The files of one format.
pub trait Files: Send + 'static {
    type Step: Send;

    /// What a step holds beyond its own size.
    fn bytes(step: &Self::Step) -> usize;

    fn apply(&mut self, step: Self::Step) -> Result<(), Error>;

    /// It is called after each step, and several times a second while there is none.
    fn tick(&mut self, _now: Time) -> Result<(), Error> {
        Ok(())
    }

    fn finish(self) -> Result<(), Error>;
}

/// Its clones feed one thread.
pub struct Disk<F: Files> {
    steps: Queue<F::Step>,
    /// When the thread began the step that it is working on.
    busy_since: Mailbox<Time>,
    fault: Fault,
}

impl<F: Files> Disk<F> {
    /// The thread ends after [`Self::close`], once it has written what is left.
    pub(super) fn start(mut files: F, fault: Fault) -> (Self, JoinHandle<()>) {
        let disk = Self { steps: Queue::new(BACKLOG_BYTES), busy_since: Mailbox::default(), fault };
        let Self { steps, busy_since, fault } = disk.clone();
        let write = move || loop {
            let (was_closed, step) = (steps.is_closed(), steps.take_within(TICK));
            if was_closed && step.is_none() {
                return files.finish();
            }
            busy_since.put(Time::now());
            let outcome =
                step.map_or(Ok(()), |it| files.apply(it)).and_then(|()| files.tick(Time::now()));
            busy_since.try_take();
            outcome?;
        };
        (disk, spawn("disk", move || write().unwrap_or_else(|error| fault.set(error))))
    }

    pub fn send(&self, step: F::Step) {
        if self.busy_since.peek().is_some_and(|since| Time::now() - since > STALL) {
            warn!("the disk has stalled; the recording waits in memory");
        }
        let bytes = size_of::<F::Step>() + F::bytes(&step);
        if self.fault.get().is_none()
            && !self.steps.push_weighing(step, bytes)
            && !self.steps.is_closed()
        {
            self.fault.set(Error::Stalled);
        }
    }

    pub fn close(&self) {
        self.steps.close();
    }
}

impl<F: Files> Clone for Disk<F> {
    fn clone(&self) -> Self {
        Self {
            steps: self.steps.clone(),
            busy_since: self.busy_since.clone(),
            fault: self.fault.clone(),
        }
    }
}
