//! Starts and joins threads, and lets a thread wait for a future.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, JoinHandle, Thread};
use std::time::Duration;

use nowcam_common::units::{Span, Time};

use crate::Clock;
use crate::panics::reporting;

/// Starts a thread. If it panics, the handler that was set by [`on_panic`](crate::on_panic) is told.
pub fn spawn<T: Send + 'static>(
    name: &str,
    job: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    let job = reporting(job);
    thread::Builder::new().name(name.into()).spawn(job).expect("the system can start a thread")
}

/// Gives the calling thread, and those that it starts, about a third of a normal one's share of a
/// busy processor.
#[allow(unsafe_code)]
pub fn lower_priority() {
    // SAFETY: `nice` takes no pointer. On Linux it changes only the calling thread.
    unsafe { nix::libc::nice(5) };
}

/// Joins a thread, unless it is stuck, as on a stalled disk or a pipe that nobody reads.
pub fn join_within<T>(thread: JoinHandle<T>, limit: Span) -> Option<T> {
    let end = Time::now() + limit;
    while !thread.is_finished() && Time::now() < end {
        thread::sleep(Duration::from_millis(2));
    }
    thread.is_finished().then(|| thread.join().ok())?
}

/// Blocks until a future is done. The future must not need an async runtime.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    loop {
        if let Some(output) = block_on_within(future.as_mut(), Span::secs(3600)) {
            return output;
        }
    }
}

/// Like [`block_on`], but gives `None` after `limit`. The future can then be waited for again.
pub fn block_on_within<T>(mut future: Pin<&mut impl Future<Output = T>>, limit: Span) -> Option<T> {
    let (end, waker) = (Time::now() + limit, Waker::from(Arc::new(Unpark(thread::current()))));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return Some(output),
            Poll::Pending if Time::now() >= end => return None,
            Poll::Pending => thread::park_timeout((end - Time::now()).duration()),
        }
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
