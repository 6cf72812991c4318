//! Sets of stream offsets.

use std::{collections::VecDeque, ops::Range};

/// Sorted ranges that neither overlap nor touch.
#[derive(Default)]
pub(crate) struct Ranges(VecDeque<Range<u64>>);

impl Ranges {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn first(&self) -> Option<Range<u64>> {
        self.0.front().cloned()
    }

    pub fn contains(&self, range: &Range<u64>) -> bool {
        let index = self.0.partition_point(|held| held.end < range.end);
        self.0
            .get(index)
            .is_some_and(|held| held.start <= range.start)
    }

    pub fn insert(&mut self, new: Range<u64>) {
        if new.is_empty() {
            return;
        }
        // Most bytes arrive in order.
        if let Some(last) = self.0.back_mut().filter(|last| last.end == new.start) {
            last.end = new.end;
            return;
        }
        let first = self.0.partition_point(|held| held.end < new.start);
        let touching = self
            .0
            .range(first..)
            .take_while(|held| held.start <= new.end)
            .count();
        if touching == 0 {
            return self.0.insert(first, new);
        }
        self.0[first] =
            self.0[first].start.min(new.start)..self.0[first + touching - 1].end.max(new.end);
        if touching > 1 {
            self.0.drain(first + 1..first + touching);
        }
    }

    pub fn remove_below(&mut self, offset: u64) {
        while self.0.front().is_some_and(|held| held.end <= offset) {
            self.0.pop_front();
        }
        if let Some(held) = self.0.front_mut() {
            held.start = held.start.max(offset);
        }
    }

    pub fn trim(&mut self) {
        self.0.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_bitmap() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let (mut ranges, mut bits) = (Ranges::default(), [false; 110]);
            for _ in 0..30 {
                let start = rng.usize(..100);
                let span = start..start + rng.usize(1..10);
                let range = span.start as u64..span.end as u64;
                assert_eq!(
                    ranges.contains(&range),
                    bits[span.clone()].iter().all(|&bit| bit)
                );
                if rng.u8(..10) == 0 {
                    ranges.remove_below(range.start);
                    bits[..start].fill(false);
                } else {
                    ranges.insert(range);
                    bits[span].fill(true);
                }
                assert_eq!(
                    ranges.len(),
                    bits.split(|&bit| !bit)
                        .filter(|run| !run.is_empty())
                        .count()
                );
            }
        }
    }
}
