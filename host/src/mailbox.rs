//! Hands the newest of something to another thread. What was not taken in time is replaced.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use nowcam_common::units::Span;

#[derive(Debug)]
pub struct Mailbox<T>(Arc<(Mutex<Slot<T>>, Condvar)>);

#[derive(Debug)]
struct Slot<T> {
    item: Option<T>,
    closed: bool,
}

/// Locks a mutex, also one that a panicking thread held.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<T> Mailbox<T> {
    /// Returns whether this replaced an item that nobody took.
    pub fn put(&self, item: T) -> bool {
        let replaced = lock(&self.0.0).item.replace(item);
        self.0.1.notify_one();
        replaced.is_some()
    }

    /// Waits for an item. `None` once the mailbox is closed and empty.
    pub fn take(&self) -> Option<T> {
        let slot = self.0.1.wait_while(lock(&self.0.0), Slot::is_idle);
        slot.unwrap_or_else(PoisonError::into_inner).item.take()
    }

    pub fn take_within(&self, limit: Span) -> Option<T> {
        let slot = self.0.1.wait_timeout_while(lock(&self.0.0), limit.duration(), Slot::is_idle);
        slot.unwrap_or_else(PoisonError::into_inner).0.item.take()
    }

    pub fn close(&self) {
        lock(&self.0.0).closed = true;
        self.0.1.notify_all();
    }

    pub fn is_closed(&self) -> bool {
        lock(&self.0.0).closed
    }
}

impl<T> Slot<T> {
    fn is_idle(&mut self) -> bool {
        self.item.is_none() && !self.closed
    }
}

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        Self(Arc::new((Mutex::new(Slot { item: None, closed: false }), Condvar::new())))
    }
}

impl<T> Clone for Mailbox<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}
