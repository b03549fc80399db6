//! Quantiles over a sliding window of the most recent values.

use std::collections::VecDeque;

#[derive(Clone)]
pub struct Sorted {
    capacity: usize,
    by_age: VecDeque<f64>,
    by_size: Vec<f64>,
}

impl Sorted {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, by_age: VecDeque::new(), by_size: Vec::new() }
    }

    pub fn push(&mut self, value: f64) {
        if self.by_age.len() == self.capacity
            && let Some(oldest) = self.by_age.pop_front()
        {
            self.by_size.remove(self.by_size.partition_point(|other| *other < oldest));
        }
        self.by_age.push_back(value);
        self.by_size.insert(self.by_size.partition_point(|other| *other < value), value);
    }

    pub fn values(&self) -> &[f64] {
        &self.by_size
    }

    /// The smallest value such that the fraction `share` of the values is at or below it.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let count = (share * self.by_size.len() as f64).ceil() as usize;
        self.by_size.get(count.saturating_sub(1)).copied()
    }
}
