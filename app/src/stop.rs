//! Stopping cleanly, on a request, a signal or a time limit.

use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, spawn};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::console;

/// Asks a running end to stop cleanly.
#[derive(Clone, Debug, Default)]
pub struct Stop(std::sync::Arc<tokio::sync::Notify>);

impl Stop {
    pub fn request(&self) {
        self.0.notify_one();
    }

    /// Completes on a request, or when `limit` has passed.
    pub fn wait(&self, limit: Option<std::time::Duration>) -> impl Future<Output = ()> {
        let end = limit.map_or(Time::NEVER, |limit| Time::now() + Span::from(limit));
        async move {
            while Time::now() < end {
                tokio::select! {
                    () = self.0.notified() => return,
                    () = end.wait() => {}
                }
            }
        }
    }
}

/// The signals have a thread of their own, so that they also end a program that is stuck, as in
/// opening a pipe that has no other end.
pub(super) fn on_signals() -> Stop {
    /// Longer than any clean stop.
    const GRACE: Span = Span::secs(9);
    let (runtime, stop) = (runtime(), Stop::default());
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
    stop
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

pub(super) fn runtime() -> tokio::runtime::Runtime {
    let built = tokio::runtime::Builder::new_current_thread().enable_all().build();
    built.expect("the system can open an event loop")
}
