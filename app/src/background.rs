//! Runs either end inside another program.

use std::thread::JoinHandle;

use nowcam_host::spawn;

use crate::Stop;
use crate::stop::runtime;

/// An end that runs on a thread of its own, inside another program. Dropping it stops it.
#[derive(Debug)]
pub struct Background<E> {
    stop: Stop,
    thread: Option<JoinHandle<Result<(), E>>>,
}

impl<E: Send + 'static> Background<E> {
    /// Returns once `run` has called the function that it is given, or has failed.
    pub fn start(
        name: &str,
        run: impl AsyncFnOnce(Stop, Box<dyn FnOnce()>) -> Result<(), E> + Send + 'static,
    ) -> Result<Self, E> {
        let (stop, (started, start)) = (Stop::default(), std::sync::mpsc::channel());
        let its_stop = stop.clone();
        let thread = spawn(name, move || {
            runtime().block_on(run(its_stop, Box::new(move || started.send(()).unwrap_or(()))))
        });
        let mut background = Self { stop, thread: Some(thread) };
        if start.recv().is_err() {
            background.stop()?;
        }
        Ok(background)
    }

    pub fn has_ended(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Stops it, and gives the reason if it had failed.
    pub fn stop(&mut self) -> Result<(), E> {
        self.stop.request();
        let outcome = self.thread.take().map_or(Ok(Ok(())), JoinHandle::join);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl<E> Drop for Background<E> {
    fn drop(&mut self) {
        self.stop.request();
        drop(self.thread.take().map(JoinHandle::join));
    }
}
