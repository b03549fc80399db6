//! Starting and joining threads.

use std::thread::{self, JoinHandle};
use std::time::Duration;

use nowcam_common::units::{Span, Time};

use crate::Clock;

pub fn spawn<T: Send + 'static>(
    name: &str,
    job: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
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
