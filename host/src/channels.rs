//! The two ways in which threads hand things to each other. A [`Mailbox`] holds only the newest item,
//! and a [`Queue`] holds what must not be skipped, up to a limit.
//!
//! The sending side never waits. The receiving side may block, or await on any async runtime. The
//! lock inside is held only to move an item, so no codec or disk can keep another thread waiting.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use nowcam_common::units::Span;
use tokio::sync::Notify;

/// A bounded queue. Its clones share it.
#[derive(Debug)]
pub struct Queue<T>(Arc<Channel<T>>);

/// Holds the newest item. One that was not taken in time is replaced. Its clones share it.
#[derive(Debug)]
pub struct Mailbox<T>(Queue<T>);

#[derive(Debug)]
struct Channel<T> {
    state: Mutex<State<T>>,
    limit: usize,
    for_threads: Condvar,
    for_tasks: Notify,
}

#[derive(Debug)]
struct State<T> {
    /// Each item with its weight.
    items: VecDeque<(T, usize)>,
    weight: usize,
    closed: bool,
}

/// Locks a mutex, even one that a panicking thread held.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<T> Queue<T> {
    /// The queue is full once the weights of its items add up to `limit`.
    pub fn new(limit: usize) -> Self {
        let state = Mutex::new(State { items: VecDeque::new(), weight: 0, closed: false });
        Self(Arc::new(Channel {
            state,
            limit,
            for_threads: Condvar::new(),
            for_tasks: Notify::new(),
        }))
    }

    /// Adds an item of weight 1. Returns `false`, and drops it, if the queue is full or closed.
    pub fn push(&self, item: T) -> bool {
        self.push_weighing(item, 1)
    }

    /// The same for an item of any weight, such as its size in bytes. One of weight 0 always fits,
    /// which is for rare messages that must not be lost.
    pub fn push_weighing(&self, item: T, weight: usize) -> bool {
        let mut state = lock(&self.0.state);
        let fits = !state.closed && (weight == 0 || state.weight < self.0.limit);
        if fits {
            state.weight += weight;
            state.items.push_back((item, weight));
            self.wake(state);
        }
        fits
    }

    /// Adds an item of weight 1, and drops the oldest if the queue is full.
    pub fn push_evicting(&self, item: T) {
        let mut state = lock(&self.0.state);
        let _oldest = (state.weight >= self.0.limit).then(|| state.pop());
        state.weight += 1;
        state.items.push_back((item, 1));
        self.wake(state);
    }

    /// Blocks until there is an item. Gives `None` once the queue is closed and empty.
    pub fn take(&self) -> Option<T> {
        let state = self.0.for_threads.wait_while(lock(&self.0.state), |state| state.is_idle());
        state.unwrap_or_else(PoisonError::into_inner).pop()
    }

    /// Like [`Self::take`], but also gives `None` after `limit`.
    pub fn take_within(&self, limit: Span) -> Option<T> {
        let (state, limit) = (lock(&self.0.state), limit.duration());
        let waited = self.0.for_threads.wait_timeout_while(state, limit, |state| state.is_idle());
        waited.unwrap_or_else(PoisonError::into_inner).0.pop()
    }

    pub fn try_take(&self) -> Option<T> {
        lock(&self.0.state).pop()
    }

    /// Like [`Self::take`], for async code. Cancelling it loses no item.
    pub async fn next(&self) -> Option<T> {
        loop {
            let woken = self.0.for_tasks.notified();
            {
                let mut state = lock(&self.0.state);
                if !state.is_idle() {
                    return state.pop();
                }
            }
            woken.await;
        }
    }

    pub fn weight(&self) -> usize {
        lock(&self.0.state).weight
    }

    pub fn clear(&self) {
        let mut state = lock(&self.0.state);
        state.weight = 0;
        let items = std::mem::take(&mut state.items);
        drop(state);
        drop(items);
    }

    /// Tells the receiving side that nothing more will come. It still gets what is in the queue.
    pub fn close(&self) {
        let mut state = lock(&self.0.state);
        state.closed = true;
        self.wake(state);
    }

    pub fn is_closed(&self) -> bool {
        lock(&self.0.state).closed
    }

    fn wake(&self, state: MutexGuard<'_, State<T>>) {
        drop(state);
        self.0.for_threads.notify_all();
        self.0.for_tasks.notify_waiters();
    }
}

impl<T> Mailbox<T> {
    pub fn put(&self, item: T) {
        self.0.push_evicting(item);
    }

    /// For a mailbox that holds the newest item of each kind, such as each camera's picture. The item
    /// takes the place of the one that `is_same_kind` as it, and so keeps that one's turn.
    pub fn put_beside_others(&self, item: T, is_same_kind: impl Fn(&T, &T) -> bool) {
        let mut state = lock(&self.0.0.state);
        let _older = match state.items.iter_mut().find(|(old, _)| is_same_kind(old, &item)) {
            Some((old, _)) => Some(std::mem::replace(old, item)),
            None => {
                state.items.push_back((item, 1));
                state.weight += 1;
                None
            }
        };
        self.0.wake(state);
    }

    /// A copy of the item, which stays in the mailbox. This is for a value that is read many times.
    pub fn peek(&self) -> Option<T>
    where
        T: Clone,
    {
        lock(&self.0.0.state).items.back().map(|(item, _)| item.clone())
    }

    /// See [`Queue::take`].
    pub fn take(&self) -> Option<T> {
        self.0.take()
    }

    pub fn take_within(&self, limit: Span) -> Option<T> {
        self.0.take_within(limit)
    }

    pub fn try_take(&self) -> Option<T> {
        self.0.try_take()
    }

    pub async fn next(&self) -> Option<T> {
        self.0.next().await
    }

    /// Like [`Self::next`], but it leaves the items that are not wanted. It also gives `None` if it is woken
    /// and `is_in_vain`.
    pub async fn next_wanted(
        &self,
        is_wanted: impl Fn(&T) -> bool,
        is_in_vain: impl Fn() -> bool,
    ) -> Option<T> {
        loop {
            let woken = self.0.0.for_tasks.notified();
            {
                let mut state = lock(&self.0.0.state);
                if let Some(index) = state.items.iter().position(|(item, _)| is_wanted(item)) {
                    state.weight -= 1;
                    return state.items.remove(index).map(|(item, _)| item);
                }
                if state.closed || is_in_vain() {
                    return None;
                }
            }
            woken.await;
        }
    }

    /// Drops the items that are of no more use, and wakes those who wait.
    pub fn retain(&self, is_kept: impl Fn(&T) -> bool) {
        let mut state = lock(&self.0.0.state);
        state.items.retain(|(item, _)| is_kept(item));
        state.weight = state.items.len();
        self.0.wake(state);
    }

    pub fn close(&self) {
        self.0.close();
    }

    pub fn is_closed(&self) -> bool {
        self.0.is_closed()
    }
}

impl<T> State<T> {
    fn is_idle(&self) -> bool {
        self.items.is_empty() && !self.closed
    }

    fn pop(&mut self) -> Option<T> {
        let (item, weight) = self.items.pop_front()?;
        self.weight -= weight;
        Some(item)
    }
}

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        Self(Queue::new(1))
    }
}

impl<T> Clone for Queue<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Clone for Mailbox<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_refuses_all_but_weightless_items_and_a_closed_one_is_drained() {
        let queue = Queue::new(10);
        let pushed = [(1, 6), (2, 6), (3, 1), (4, 0)].map(|(n, size)| queue.push_weighing(n, size));
        assert_eq!(pushed, [true, true, false, true]);
        queue.close();
        assert_eq!(std::iter::from_fn(|| queue.take()).collect::<Vec<_>>(), [1, 2, 4]);
        assert!(!queue.push(5));
    }

    #[test]
    fn a_mailbox_keeps_only_the_newest_item() {
        let mailbox = Mailbox::default();
        (1..=3).for_each(|item| mailbox.put(item));
        assert_eq!([mailbox.peek(), mailbox.take(), mailbox.try_take()], [Some(3), Some(3), None]);
        (1..=5).for_each(|item| mailbox.put_beside_others(item, |a, b| a % 2 == b % 2));
        assert_eq!([(); 3].map(|()| mailbox.try_take()), [Some(5), Some(4), None]);
    }

    #[test]
    fn a_task_gets_every_item_that_another_thread_pushes() {
        let (queue, mut sum) = (Queue::new(1000), 0);
        let other = queue.clone();
        std::thread::spawn(move || {
            (1..=1000).for_each(|item| _ = other.push(item));
            other.close();
        });
        tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
            while let Some(item) = queue.next().await {
                sum += item;
            }
        });
        assert_eq!(sum, 500_500);
    }
}
