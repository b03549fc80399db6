//! Runs either end on a thread of its own, inside another program.

use std::thread::JoinHandle;

use nowcam_common::drive::Driver;
use nowcam_common::units::Time;
use nowcam_host::{Clock, Mailbox, Queue, spawn};

use crate::data::Message;
use crate::failure::{Cause, Failure};
use crate::message_queue::MessageQueue;
use crate::outbox::Outbox;
use crate::stop::Stop;

/// The events that are kept for a program that does not take them. The oldest go first.
const MAX_EVENTS: usize = 256;

/// A running end. Dropping it stops it, and waits for its recording to be complete.
#[derive(Debug)]
pub struct Background<E, S> {
    name: &'static str,
    pub outlets: Outlets<E, S>,
    /// It gets the failure, if there is one, and is closed when the thread ends.
    failure: Mailbox<Failure>,
    thread: Option<JoinHandle<()>>,
    process: u32,
}

/// What a running end shares with the program around it. `E` is its events, and `S` its stats.
#[derive(Clone, Debug)]
pub struct Outlets<E, S> {
    pub stop: Stop,
    pub events: Queue<E>,
    pub stats: Mailbox<S>,
    pub outbox: Outbox,
    /// `None` in the programs, which give messages only to ports.
    pub inbox: Option<MessageQueue<Message>>,
    /// It gets an item once everything is open.
    pub started: Mailbox<()>,
}

impl<E, S> Outlets<E, S> {
    pub fn new(stop: Stop) -> Self {
        let (stats, started) = (Mailbox::default(), Mailbox::default());
        Self {
            stop,
            events: Queue::new(MAX_EVENTS),
            stats,
            outbox: Outbox::default(),
            inbox: None,
            started,
        }
    }
}

impl<E: Clone + Send + 'static, S: Clone + Send + 'static> Background<E, S> {
    /// Completes once `run` has started or failed. `on_end` runs when it has ended, for any reason.
    /// The futures of this type work with any async runtime.
    pub async fn start(
        name: &'static str,
        run: impl AsyncFnOnce(Outlets<E, S>) -> Result<(), Failure> + Send + 'static,
        on_end: impl FnOnce() + Send + 'static,
    ) -> Result<Self, Failure> {
        let inbox = Some(MessageQueue::default());
        let (outlets, failure) =
            (Outlets { inbox, ..Outlets::new(Stop::default()) }, Mailbox::default());
        let (its_outlets, its_failure) = (outlets.clone(), failure.clone());
        let thread = spawn(name, move || {
            its_outlets.stop.request_on_panic();
            if let Err(failure) = its_outlets.stop.run(run(its_outlets.clone())) {
                its_failure.put(failure);
            }
            its_failure.close();
            its_outlets.events.close();
            its_outlets.inbox.iter().for_each(MessageQueue::close);
            its_outlets.outbox.release_callers();
            its_outlets.started.close();
            on_end();
        });
        // If this future is dropped, the thread is told to stop, but is not waited for. It may be held
        // up by the resolver or a device.
        let mut background =
            Self { name, outlets, failure, thread: None, process: std::process::id() };
        if background.outlets.started.next().await.is_none() {
            background.close().await?;
        }
        background.thread = Some(thread);
        Ok(background)
    }

    /// Fails if it has ended.
    pub fn check(&self) -> Result<(), Failure> {
        if self.failure.is_closed() { Err(self.why_ended()) } else { Ok(()) }
    }

    /// The failure that ended it. That is given once, and [`Cause::Stopped`] after it.
    pub fn why_ended(&self) -> Failure {
        let stopped = || Failure::new(Cause::Stopped, format!("the {} has stopped", self.name));
        self.failure.try_take().unwrap_or_else(stopped)
    }

    pub async fn next_event(&self) -> Result<E, Failure> {
        self.outlets.events.next().await.ok_or_else(|| self.why_ended())
    }

    pub fn send_message(&self, channel: &str, data: &[u8], driver: Driver) -> Result<(), Failure> {
        self.check()?;
        self.outlets.outbox.send(channel, data, driver)
    }

    pub async fn send_message_async(
        &self,
        channel: &str,
        data: &[u8],
        driver: Driver,
    ) -> Result<(), Failure> {
        let sent = self.outlets.outbox.send_when_ready(channel, data, driver).await;
        sent.unwrap_or_else(|| Err(self.why_ended()))
    }

    pub async fn flush(&self) -> Result<(), Failure> {
        self.outlets.outbox.flush().await.unwrap_or_else(|| Err(self.why_ended()))
    }

    /// Passes over the messages that have expired while they waited for the caller.
    pub async fn next_message(&self) -> Result<Message, Failure> {
        while let Some(inbox) = &self.outlets.inbox {
            match inbox.try_take() {
                Some(message) if Time::now() <= message.expires => return Ok(message),
                None if inbox.ready().await.is_none() => break,
                _ => {}
            }
        }
        Err(self.why_ended())
    }

    /// Stops it, and gives its failure if that has not been given yet.
    pub async fn close(&self) -> Result<(), Failure> {
        if !self.request_stop() {
            return Ok(());
        }
        self.failure.next().await.map_or(Ok(()), Err)
    }
}

impl<E, S> Background<E, S> {
    /// Returns whether there is a thread to wait for. A forked child has a copy of this value but not
    /// the thread, and must not stop its parent's.
    fn request_stop(&self) -> bool {
        let is_ours = std::process::id() == self.process;
        if is_ours {
            self.outlets.stop.request();
        }
        is_ours
    }
}

impl<E, S> Drop for Background<E, S> {
    fn drop(&mut self) {
        let thread = self.thread.take();
        if self.request_stop() {
            drop(thread.map(JoinHandle::join));
        } else {
            std::mem::forget(thread);
        }
    }
}
