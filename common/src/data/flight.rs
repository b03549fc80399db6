//! Tracks our packets until they are acknowledged or lost, and keeps a congestion window for them.
//!
//! The window grows while it is in use and the round trip stays short, and shrinks when a queue
//! builds. So a flood of messages cannot fill the link's queue, even in the direction that carries no
//! video and so has no other rate control.

use std::collections::VecDeque;

use super::acks::MAX_ACK_DELAY;
use super::wire::{Ack, CLOCK};
use crate::units::{Span, Time};
use crate::window::RecentMin;
use crate::wrap::unwrap32;

/// The window's minimum, first and maximum size, in bytes.
const MIN_WINDOW: usize = 4000;
const FIRST_WINDOW: usize = 12_000;
const MAX_WINDOW: usize = 512_000;
/// The window grows below the first queueing delay, and shrinks by `DECREASE` above the second.
const QUEUE: (Span, Span) = (Span::ms(20), Span::ms(40));
const DECREASE: f64 = 0.7;
/// Loss above this share counts as congestion too. It is averaged over `LOSS_PACKETS`.
const HEAVY_LOSS: f64 = 0.2;
const LOSS_PACKETS: f64 = 30.0;
/// A packet is lost once one that was sent this much later, or three places later, has arrived.
const REORDERING: Span = Span::ms(5);
const MAX_SEND_TIMES: usize = 4096;
const ASSUMED_RTT: Span = Span::ms(300);
/// The link counts as lossy for this long after a loss.
const LOSS_MEMORY: Span = Span::secs(20);

/// `T` says what a packet carried.
pub struct Flight<T> {
    packets: VecDeque<Sent<T>>,
    send_times: VecDeque<(i64, Time)>,
    last_number: i64,
    bytes: usize,
    window: usize,
    /// When the window was last at least half full.
    last_used: Time,
    last_decrease: Time,
    rtt: Option<Span>,
    last_sample: Span,
    min_rtt: RecentMin,
    loss: f64,
    last_loss: Time,
}

struct Sent<T> {
    number: i64,
    at: Time,
    bytes: usize,
    load: T,
}

impl<T> Flight<T> {
    pub fn new() -> Self {
        Self {
            packets: VecDeque::new(),
            send_times: VecDeque::new(),
            last_number: 0,
            bytes: 0,
            window: FIRST_WINDOW,
            last_used: Time::LONG_AGO,
            last_decrease: Time::LONG_AGO,
            rtt: None,
            last_sample: Span::ZERO,
            min_rtt: RecentMin::new(Span::secs(30)),
            loss: 0.0,
            last_loss: Time::LONG_AGO,
        }
    }

    /// Notes a packet that is sent now, and returns its number.
    pub fn push(&mut self, now: Time, bytes: usize, load: T) -> u32 {
        // On the wire, 0 means that a packet has no number.
        self.last_number += if self.last_number as u32 == u32::MAX { 2 } else { 1 };
        self.packets.push_back(Sent { number: self.last_number, at: now, bytes, load });
        self.bytes += bytes;
        self.send_times.push_back((self.last_number, now));
        if self.send_times.len() > MAX_SEND_TIMES {
            self.send_times.pop_front();
        }
        if 2 * self.bytes >= self.window {
            self.last_used = now;
        }
        self.last_number as u32
    }

    /// Returns the loads whose fate is now known, each with whether it arrived.
    pub fn on_ack(&mut self, now: Time, ack: Ack) -> Vec<(T, bool)> {
        let highest = unwrap32(ack.highest, self.last_number);
        let newest = self.send_time_of(highest);
        let queue = newest
            .map(|sent| self.on_rtt(now, now - sent - Span::from_ticks(ack.held.into(), CLOCK)));
        let (mut settled, mut arrived_bytes, mut index) = (Vec::new(), 0, 0);
        while let Some(sent) = self.packets.get(index).filter(|sent| sent.number <= highest) {
            let behind = highest - sent.number;
            let arrived = ack.arrived.unbounded_shr(behind.min(64) as u32) & 1 == 1;
            let overtaken = behind >= 3 || newest.is_some_and(|at| at - sent.at > REORDERING);
            if !arrived && !overtaken {
                index += 1;
            } else if let Some(sent) = self.packets.remove(index) {
                self.bytes -= sent.bytes;
                self.loss += (f64::from(!arrived) - self.loss) / LOSS_PACKETS;
                arrived_bytes += if arrived { sent.bytes } else { 0 };
                self.last_loss = if arrived { self.last_loss } else { now };
                settled.push((sent.load, arrived));
            }
        }
        if let Some((sent, queue)) = newest.zip(queue).filter(|(sent, _)| self.last_used >= *sent) {
            if queue > QUEUE.1 || self.loss > HEAVY_LOSS {
                self.decrease(now, sent);
            } else if queue < QUEUE.0 {
                self.window = (self.window + arrived_bytes).min(MAX_WINDOW);
            }
        }
        settled
    }

    /// Gives up on the oldest packet if its acknowledgement is overdue.
    pub fn pop_overdue(&mut self, now: Time) -> Option<T> {
        let sent = (now >= self.deadline()).then(|| self.packets.pop_front())??;
        self.bytes -= sent.bytes;
        if self.last_used >= sent.at {
            self.decrease(now, sent.at);
        }
        Some(sent.load)
    }

    pub fn deadline(&self) -> Time {
        let patience = self.rtt.unwrap_or(ASSUMED_RTT) * 1.5 + MAX_ACK_DELAY + QUEUE.0;
        self.packets.front().map_or(Time::NEVER, |oldest| oldest.at + patience)
    }

    pub fn has_room(&self) -> bool {
        self.bytes < self.window
    }

    /// The smoothed round-trip time.
    pub fn rtt(&self) -> Option<Span> {
        self.rtt
    }

    /// The last sample, or the time for which the next has been awaited if that is longer.
    pub fn present_rtt(&self, now: Time) -> Span {
        let awaited = self.send_times.front().map(|(_, sent)| now - *sent - MAX_ACK_DELAY);
        self.last_sample.max(awaited.unwrap_or_default())
    }

    pub fn is_lossy(&self, now: Time) -> bool {
        now - self.last_loss < LOSS_MEMORY
    }

    /// When a packet was sent, unless an acknowledgement has already named it as the highest. This
    /// also knows overdue packets, or a round trip that has grown beyond our patience could never be
    /// measured.
    fn send_time_of(&mut self, number: i64) -> Option<Time> {
        let passed = self.send_times.partition_point(|(sent, _)| *sent <= number);
        self.send_times
            .drain(..passed)
            .next_back()
            .filter(|(sent, _)| *sent == number)
            .map(|(_, at)| at)
    }

    /// Takes a sample, and returns how far it is above the minimum.
    fn on_rtt(&mut self, now: Time, sample: Span) -> Span {
        let sample = sample.max(Span::ZERO);
        self.last_sample = sample;
        self.rtt = Some(self.rtt.map_or(sample, |rtt| rtt + (sample - rtt) * 0.125));
        sample - self.min_rtt.push(now, sample)
    }

    /// Shrinks the window, but only once for the packets that were in flight together.
    fn decrease(&mut self, now: Time, sent: Time) {
        if sent > self.last_decrease {
            self.window = ((self.window as f64 * DECREASE) as usize).max(MIN_WINDOW);
            self.last_decrease = now;
        }
    }
}
