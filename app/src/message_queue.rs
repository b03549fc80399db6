//! A queue of messages between threads, in which a flood on one channel cannot hurt another.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::{Arc, Mutex};

use nowcam_common::data::{Channel, Ledger, MAX_CHANNELS};
use nowcam_host::{Mailbox, lock};

/// The bytes that one channel may hold. Each message counts as `MESSAGE_COST` more than its length.
const CHANNEL_BYTES: usize = 1 << 20;
const MESSAGE_COST: usize = 100;
/// The channels of several peers may differ.
const MAX_LANES: usize = 4 * MAX_CHANNELS;
/// Messages that must not be dropped are taken until those of all channels together hold this much.
const KEPT_BYTES: usize = 4 << 20;

/// Each channel has its own limit, beyond which its oldest message is dropped, unless that is one to
/// keep. The channels take turns. Its clones share it.
#[derive(Clone, Debug)]
pub struct MessageQueue<T> {
    lanes: Arc<Mutex<Lanes<T>>>,
    /// It has an item whenever there may be a message.
    bell: Mailbox<()>,
}

#[derive(Debug)]
struct Lanes<T> {
    by_channel: BTreeMap<Channel, Lane<T>>,
    last_served: Option<Channel>,
    kept_bytes: usize,
}

#[derive(Debug)]
struct Lane<T> {
    messages: VecDeque<(T, usize)>,
    bytes: usize,
    /// The messages that are never dropped.
    kept: VecDeque<(T, usize)>,
    dropped: u64,
}

impl<T> Default for MessageQueue<T> {
    fn default() -> Self {
        let lanes = Lanes { by_channel: BTreeMap::new(), last_served: None, kept_bytes: 0 };
        Self { lanes: Arc::new(Mutex::new(lanes)), bell: Mailbox::default() }
    }
}

impl<T> MessageQueue<T> {
    pub fn push(&self, channel: Channel, message: T, length: usize) {
        let mut lanes = lock(&self.lanes);
        if lanes.by_channel.len() >= MAX_LANES && !lanes.by_channel.contains_key(&channel) {
            return;
        }
        let lane = lanes.by_channel.entry(channel).or_insert_with(Lane::new);
        lane.messages.push_back((message, length + MESSAGE_COST));
        lane.bytes += length + MESSAGE_COST;
        while lane.bytes > CHANNEL_BYTES && lane.pop().is_some() {
            lane.dropped += 1;
        }
        drop(lanes);
        self.bell.put(());
    }

    /// Whether [`Self::keep`] may be called.
    pub fn can_keep(&self) -> bool {
        lock(&self.lanes).kept_bytes < KEPT_BYTES
    }

    /// Adds a message that is never dropped.
    pub fn keep(&self, channel: Channel, message: T, length: usize) {
        let (mut lanes, cost) = (lock(&self.lanes), length + MESSAGE_COST);
        lanes.by_channel.entry(channel).or_insert_with(Lane::new).kept.push_back((message, cost));
        lanes.kept_bytes += cost;
        drop(lanes);
        self.wake();
    }

    /// Ends a wait in [`Self::ready`].
    pub fn wake(&self) {
        self.bell.put(());
    }

    pub fn try_take(&self) -> Option<T> {
        let mut lanes = lock(&self.lanes);
        let after = lanes.last_served.as_ref().map_or(Bound::Unbounded, Bound::Excluded);
        let mut in_turn =
            lanes.by_channel.range((after, Bound::Unbounded)).chain(&lanes.by_channel);
        let channel = in_turn.find(|(_, lane)| !lane.is_empty())?.0.clone();
        let lane = lanes.by_channel.get_mut(&channel)?;
        let (message, kept) = lane.kept.pop_front().or_else(|| Some((lane.pop()?, 0)))?;
        lanes.kept_bytes -= kept;
        lanes.last_served = Some(channel);
        drop(lanes);
        self.bell.put(());
        Some(message)
    }

    /// Waits until [`Self::try_take`] may have something. Gives `None` once the queue is closed.
    pub async fn ready(&self) -> Option<()> {
        self.bell.next().await
    }

    /// Adds the messages that were dropped since the last call to the channels' counts, except on the channels in `unread`.
    pub fn count_drops(&self, ledger: &mut Ledger, unread: &[Channel]) {
        lock(&self.lanes).by_channel.retain(|channel, lane| {
            let dropped = std::mem::take(&mut lane.dropped);
            ledger.of(channel).dropped += if unread.contains(channel) { 0 } else { dropped };
            !lane.is_empty()
        });
    }

    pub fn close(&self) {
        self.bell.close();
    }
}

impl<T> Lane<T> {
    fn new() -> Self {
        Self { messages: VecDeque::new(), bytes: 0, kept: VecDeque::new(), dropped: 0 }
    }

    fn is_empty(&self) -> bool {
        self.messages.is_empty() && self.kept.is_empty()
    }

    fn pop(&mut self) -> Option<T> {
        let (message, cost) = self.messages.pop_front()?;
        self.bytes -= cost;
        Some(message)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_loses_its_own_oldest_messages_and_holds_up_no_other_channel() {
        let (queue, mut ledger) = (MessageQueue::default(), Ledger::default());
        let [flood, input] = ["flood", "input"].map(|name| name.parse::<Channel>().unwrap());
        queue.push(input.clone(), -1, 10);
        (0..100).for_each(|number| queue.push(flood.clone(), number, 60_000));
        assert_eq!([(); 3].map(|()| queue.try_take()), [Some(83), Some(-1), Some(84)]);
        queue.count_drops(&mut ledger, &[]);
        assert_eq!([&flood, &input].map(|channel| ledger.of(channel).dropped), [83, 0]);
    }
}
