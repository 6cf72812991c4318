//! Which workers serve a listening port.
//!
//! A port usually has a socket in every worker, so that its connections use all cores. NCCL opens
//! a listener for each connection, and would then cost a descriptor for each worker as well. So
//! beyond a few ports with ephemeral numbers, each further one has a single worker.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::ops::Range;

use crate::local_ports::DEFAULT_RANGE;

const MAX_WIDE_EPHEMERAL: usize = 16;

pub struct Staffing {
    workers: usize,
    /// The ports with ephemeral numbers that have all workers, and those that have one.
    wide: HashSet<SocketAddr>,
    narrow: HashMap<SocketAddr, usize>,
    next: usize,
}

impl Staffing {
    pub fn new(workers: usize) -> Self {
        Self {
            workers,
            wide: HashSet::new(),
            narrow: HashMap::new(),
            next: 0,
        }
    }

    /// Chooses the workers of a port, unless it has them.
    pub fn assign(&mut self, port: SocketAddr) {
        let is_known = self.wide.contains(&port) || self.narrow.contains_key(&port);
        if is_known || port.port() < *DEFAULT_RANGE.start() {
            return;
        }
        if self.wide.len() < MAX_WIDE_EPHEMERAL {
            self.wide.insert(port);
        } else {
            self.narrow.insert(port, self.next);
            self.next = (self.next + 1) % self.workers;
        }
    }

    /// The indices of a port's workers.
    pub fn of(&self, port: SocketAddr) -> Range<usize> {
        (self.narrow.get(&port)).map_or(0..self.workers, |&index| index..index + 1)
    }

    /// The port has neither a listener nor a connection.
    pub fn release(&mut self, port: SocketAddr) {
        self.wide.remove(&port);
        self.narrow.remove(&port);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_ephemeral_ports_take_the_workers_in_turn_and_keep_them() {
        let (mut staffing, at) = (Staffing::new(4), |port| ([10, 0, 0, 1], port).into());
        let mut assigned = |port| {
            staffing.assign(at(port));
            staffing.of(at(port))
        };
        assert!((40_000..40_016).all(|port| assigned(port) == (0..4)));
        assert_eq!([50_000, 50_001, 80].map(&mut assigned), [0..1, 1..2, 0..4]);
        staffing.release(at(40_000));
        for (port, workers) in [(50_000, 0..1), (50_002, 0..4), (50_003, 2..3)] {
            staffing.assign(at(port));
            assert_eq!(staffing.of(at(port)), workers);
        }
    }
}
