//! Each subflow's base delay, so that a longer path is not taken for a queue.
//!
//! An RTT sample is the delay of the subflow that carried the datagram, plus that of the subflow
//! that carried the ACK. The ACK's timestamps split it into those two one-way delays. Each is
//! offset by the unknown difference between the hosts' clocks, but that cancels when subflows are
//! compared: a subflow's *offset* is how much its least delay exceeds that of the fastest path.
//! A sample less its two offsets is the RTT of the fastest path plus the queues that it met.

use crate::{Micros, wire::distance};

/// Base delays are measured afresh in each such period, to follow routes and the clocks' drift.
const PERIOD_US: Micros = 10_000_000;
/// A subflow's latest queueing delay is used for this long, in which the clocks hardly drift.
const FRESH_US: Micros = 100_000;

#[derive(Clone, Copy, Default)]
struct Minima {
    base: Option<u32>,
    this_period: Option<u32>,
    /// When the latest sample was taken, and how far it was above the base.
    latest: Option<(Micros, u32)>,
}

/// The base delays of one direction, on a clock that wraps.
pub(crate) struct BaseDelays {
    subflows: Vec<Minima>,
    /// The base delay of the fastest path so far. It outlasts the subflow that had it, or that
    /// subflow's move would look like a new queue on all the others.
    fastest: Option<u32>,
    /// How far the latest sample was above its subflow's base.
    queueing: u32,
    /// And above that subflow's least delay of this period.
    period_queueing: u32,
    period_started: Micros,
}

fn lesser(a: u32, b: u32) -> u32 {
    if distance(a, b) < 0 { a } else { b }
}

impl BaseDelays {
    pub fn new(subflows: usize) -> Self {
        Self {
            subflows: vec![Minima::default(); subflows],
            fastest: None,
            queueing: 0,
            period_queueing: 0,
            period_started: 0,
        }
    }

    /// Takes in a one-way delay, and returns its subflow's offset.
    pub fn on_sample(&mut self, now: Micros, subflow: usize, delay: u32) -> Micros {
        if now >= self.period_started + PERIOD_US {
            self.start_period(now);
        }
        let fastest = lesser(delay, self.fastest.unwrap_or(delay));
        let minima = &mut self.subflows[subflow];
        // A new path is taken to have the queue that the others have. Otherwise a subflow that
        // moves behind a standing queue would count that queue as part of its base.
        let first_base = || delay.wrapping_sub(self.queueing.min(delay.wrapping_sub(fastest)));
        let base = lesser(delay, minima.base.unwrap_or_else(first_base));
        // The same holds for its least delay of the period, most of which it has missed. The next
        // period would otherwise take a queue or a longer route for this subflow's own offset.
        let missed = match minima.base {
            None => self.period_queueing.min(delay.wrapping_sub(base)),
            Some(_) => 0,
        };
        let least = lesser(
            delay,
            minima.this_period.unwrap_or(delay.wrapping_sub(missed)),
        );
        self.period_queueing = delay.wrapping_sub(least);
        *minima = Minima {
            base: Some(base),
            this_period: Some(least),
            latest: Some((now, delay.wrapping_sub(base))),
        };
        (self.fastest, self.queueing) = (Some(fastest), delay.wrapping_sub(base));
        distance(base, fastest).max(0) as Micros
    }

    /// The part of the latest sample's queueing delay that some other subflow has not met.
    pub fn unshared_queueing(&self, now: Micros) -> Micros {
        let shared = (self.subflows.iter())
            .filter_map(|minima| minima.latest.filter(|&(at, _)| now < at + FRESH_US))
            .fold(self.queueing, |least, (_, queueing)| least.min(queueing));
        (self.queueing - shared).into()
    }

    /// Replaces each base by the last period's least delay. Whatever has no such sample shifts by
    /// as much as the fastest subflow that has one.
    fn start_period(&mut self, now: Micros) {
        (self.period_started, self.period_queueing) = (now, 0);
        let measured =
            (self.subflows.iter()).filter_map(|minima| minima.base.zip(minima.this_period));
        let least = measured.reduce(|a, b| (lesser(a.0, b.0), lesser(a.1, b.1)));
        let shift = least.map_or(0, |(old, new)| new.wrapping_sub(old));
        let shifted = |delay: Option<u32>| delay.map(|delay| delay.wrapping_add(shift));
        self.fastest = shifted(self.fastest);
        for minima in &mut self.subflows {
            minima.base = minima.this_period.take().or(shifted(minima.base));
        }
    }

    pub fn on_moved(&mut self, subflow: usize) {
        self.subflows[subflow] = Minima::default();
    }

    /// The mean offset of the subflows whose delay is known.
    pub fn mean_offset(&self) -> Micros {
        let offsets = (self.subflows.iter())
            .filter_map(|minima| Some(distance(minima.base?, self.fastest?).max(0) as Micros));
        let (sum, count) = offsets.fold((0, 0), |(sum, count), offset| (sum + offset, count + 1));
        sum / count.max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The clocks' difference, which makes the delays wrap.
    const SKEW: u32 = u32::MAX - 500;

    fn offset(delays: &mut BaseDelays, now: Micros, subflow: usize, delay: u32) -> Micros {
        delays.on_sample(now, subflow, SKEW.wrapping_add(delay))
    }

    #[test]
    fn a_longer_path_has_an_offset_and_a_queue_has_none() {
        let mut delays = BaseDelays::new(2);
        let samples = [(0, 0), (1, 3000), (0, 5000), (1, 8000)];
        let offsets = samples.map(|(subflow, delay)| offset(&mut delays, 0, subflow, delay));
        assert_eq!((offsets, delays.mean_offset()), ([0, 3000, 0, 3000], 1500));
    }

    #[test]
    fn a_subflow_that_moves_behind_a_standing_queue_does_not_hide_it() {
        let mut delays = BaseDelays::new(2);
        for (subflow, delay) in [(0, 0), (1, 3000), (1, 53_000)] {
            offset(&mut delays, 0, subflow, delay);
        }
        delays.on_moved(0);
        assert_eq!(offset(&mut delays, 0, 0, 51_000), 1000);
    }

    #[test]
    fn a_subflow_that_moves_after_the_route_has_grown_has_no_offset_in_later_periods() {
        for moves_at in [2, 12] {
            let mut delays = BaseDelays::new(2);
            for second in 0..40 {
                if second == moves_at {
                    delays.on_moved(1);
                }
                let (now, delay) = (second * 1_000_000, if second < 1 { 0 } else { 40_000 });
                let offsets = [0, 1].map(|subflow| offset(&mut delays, now, subflow, delay));
                assert_eq!(offsets, [0, 0], "after {second} s");
            }
        }
    }

    #[test]
    fn drifting_clocks_leave_the_offsets_as_they_are() {
        for drift_per_second in [100, 100u32.wrapping_neg()] {
            let mut delays = BaseDelays::new(2);
            for second in 0..1000 {
                let (now, drift) = (
                    u64::from(second) * 1_000_000,
                    drift_per_second.wrapping_mul(second),
                );
                let offsets = [(0, 0), (1, 3000)].map(|(subflow, delay)| {
                    offset(&mut delays, now, subflow, drift.wrapping_add(delay))
                });
                assert_eq!(offsets, [0, 3000], "after {second} s");
            }
        }
    }
}
