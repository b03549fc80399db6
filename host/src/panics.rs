//! Tells whoever runs an end that one of its threads has panicked.
//!
//! A thread reports to the same handler as the thread that [spawned](crate::spawn) it. So one
//! handler covers a whole end, and two ends in one process do not hear of each other's panics.

use std::any::Any;
use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::task::Poll;
use std::thread;

type Handler = Arc<dyn Fn(Panic) + Send + Sync>;

thread_local! {
    static HANDLER: RefCell<Option<Handler>> = const { RefCell::new(None) };
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("a bug in nowcam has crashed the thread \"{thread}\" ({message}); please report this")]
pub struct Panic {
    thread: String,
    message: String,
}

/// Sets the handler for the threads that the calling thread spawns from now on, and for theirs.
pub fn on_panic(handler: impl Fn(Panic) + Send + Sync + 'static) {
    HANDLER.set(Some(Arc::new(handler)));
}

/// Turns a future's panic into an error, so that the caller can still clean up.
pub async fn catch_panic<T>(future: impl Future<Output = T>) -> Result<T, Panic> {
    let mut future = std::pin::pin!(future);
    std::future::poll_fn(|context| match Panic::catch(|| future.as_mut().poll(context)) {
        Ok(poll) => poll.map(Ok),
        Err(panic) => Poll::Ready(Err(panic)),
    })
    .await
}

/// Wraps a new thread's job, so that it has the calling thread's handler.
pub(crate) fn reporting<T>(job: impl FnOnce() -> T) -> impl FnOnce() -> T {
    let handler = HANDLER.with_borrow(Clone::clone);
    move || {
        HANDLER.set(handler.clone());
        catch_unwind(AssertUnwindSafe(job)).unwrap_or_else(|payload| {
            handler.inspect(|handler| handler(Panic::here(&*payload)));
            resume_unwind(payload)
        })
    }
}

impl Panic {
    pub fn catch<T>(job: impl FnOnce() -> T) -> Result<T, Self> {
        catch_unwind(AssertUnwindSafe(job)).map_err(|payload| Self::here(&*payload))
    }

    fn here(payload: &(dyn Any + Send)) -> Self {
        let formatted = payload.downcast_ref::<String>().map(String::as_str);
        let message = formatted.or(payload.downcast_ref::<&str>().copied());
        Self {
            thread: thread::current().name().unwrap_or_default().into(),
            message: message.unwrap_or("no message").into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::spawn;

    #[test]
    fn a_panic_reaches_the_handler_of_its_own_end_through_any_number_of_threads() {
        let heard = [true, false].map(|panics| {
            let end = spawn("end", move || {
                let (sender, heard) = std::sync::mpsc::channel();
                on_panic(move |panic| sender.send(panic.to_string()).unwrap());
                let inner = move || assert!(!panics, "out of order");
                drop(spawn("outer", move || spawn("inner", inner).join()).join());
                heard
            });
            end.join().unwrap()
        });
        let [first, second] = heard.map(|it| it.try_iter().collect::<Vec<_>>());
        assert!(first.len() == 1 && first[0].contains("\"inner\" (out of order)"), "{first:?}");
        assert!(second.is_empty());
    }
}
