//! Stopping cleanly, on a request, a signal, a time limit or a panic.

use std::mem::ManuallyDrop;
use std::sync::{Arc, OnceLock};

use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Panic, block_on_within, catch_panic, on_panic, spawn};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::console;
use crate::failure::Failure;

/// Asks a running end to stop cleanly.
#[derive(Clone, Debug, Default)]
pub struct Stop {
    requested: Arc<tokio::sync::Notify>,
    /// The first panic of any of the end's threads.
    panic: Arc<OnceLock<Panic>>,
}

impl Stop {
    pub fn request(&self) {
        self.requested.notify_one();
    }

    /// From now on, a panic in a thread that the calling thread starts requests this stop.
    pub(super) fn request_on_panic(&self) {
        let stop = self.clone();
        on_panic(move |panic| stop.request_for(panic));
    }

    fn request_for(&self, panic: Panic) {
        self.panic.get_or_init(|| panic);
        self.request();
    }

    /// Runs an end on the calling thread. A panic outranks any other failure, which may follow from it.
    pub(super) fn run(
        &self,
        end: impl Future<Output = Result<(), Failure>>,
    ) -> Result<(), Failure> {
        let (runtime, mut end) = (runtime(), std::pin::pin!(catch_panic(end)));
        let outcome = Panic::catch(|| runtime.block_on(&mut end)).unwrap_or_else(|panic| {
            // The event loop itself has panicked. Stopping needs none of its events.
            self.request_for(panic.clone());
            // A runtime that has lost its state panics again when it is dropped.
            let runtime = ManuallyDrop::new(runtime);
            let _inside = runtime.enter();
            block_on_within(end, Span::secs(1)).unwrap_or(Err(panic))
        });
        self.panic.get().cloned().map_or(outcome, Err)?
    }

    /// Completes on a request, or when `limit` has passed.
    pub fn wait(&self, limit: Option<std::time::Duration>) -> impl Future<Output = ()> {
        let end = limit.map_or(Time::NEVER, |limit| Time::now() + Span::from(limit));
        async move {
            while Time::now() < end {
                tokio::select! {
                    () = self.requested.notified() => return,
                    () = end.wait() => {}
                }
            }
        }
    }
}

/// The signals have a thread of their own, so that they also end a program that is stuck, as in
/// opening a pipe that has no other end.
pub(super) fn on_signals(stop: &Stop) {
    /// Longer than any clean stop.
    const GRACE: Span = Span::secs(9);
    let runtime = runtime();
    let _inside = runtime.enter();
    // A limit on file size is to fail the write, as a full disk does, and not end the program.
    let kinds = [
        SignalKind::interrupt(),
        SignalKind::terminate(),
        SignalKind::from_raw(nix::libc::SIGXFSZ),
    ];
    if let [Ok(mut interrupt), Ok(mut terminate), _] = kinds.map(signal) {
        let (stop, mut hang_up) = (stop.clone(), hang_up_signal());
        spawn("signals", move || {
            runtime.block_on(async {
                tokio::select! {
                    _ = interrupt.recv() => {}
                    _ = terminate.recv() => {}
                    Some(()) = async { hang_up.as_mut()?.recv().await } => {}
                }
            });
            stop.request();
            (Time::now() + GRACE).sleep();
            console::fatal(
                &"it is stuck on a file, a device or the resolver, and stops without finishing",
            );
            console::finish();
            std::process::exit(1);
        });
    }
}

/// SIGHUP, unless it was ignored at start, as under `nohup`.
#[allow(unsafe_code)]
fn hang_up_signal() -> Option<Signal> {
    use nix::libc;
    // SAFETY: zeroes are a valid `sigaction`, and with no new action the call only fills it in.
    let handler = unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGHUP, std::ptr::null(), &raw mut action);
        action.sa_sigaction
    };
    (handler != libc::SIG_IGN).then(|| signal(SignalKind::hangup()).ok())?
}

fn runtime() -> tokio::runtime::Runtime {
    let built = tokio::runtime::Builder::new_current_thread().enable_all().build();
    built.expect("the system can open an event loop")
}
