//! Keeps a connection from filling its own host's transmit queue, as TCP Small Queues does.
//!
//! The controller learns of that queue only a long round trip later. The host's other traffic
//! waits behind it meanwhile, and TCP never has enough in the queue to take its share.

use std::time::{Duration, Instant};

/// The queue may hold what the path sends in this time, which is TCP's limit too.
const QUEUED_US: u64 = 1000;
const LEAST_BYTES: u64 = 32 << 10;
/// No event tells that the queue has shrunk, so a connection looks again once this part may have left.
const PAUSE_PART: u64 = 4;
const LONGEST_PAUSE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct HostQueue {
    /// At most so many of the connection's bytes are still in the host.
    bytes: u64,
    /// The subflow that sent last.
    latest: usize,
    paused_until: Option<Instant>,
}

impl HostQueue {
    pub fn on_sent(&mut self, subflow: usize, bytes: usize) {
        self.bytes += bytes as u64;
        self.latest = subflow;
    }

    /// When data may next leave, if not `now`. `queued` gives the bytes that one of the connection's
    /// `sockets` has in the host, if that can be known. It takes a system call, so it is asked only
    /// when the limit may have been reached.
    pub fn delay(
        &mut self,
        now: Instant,
        bytes_per_second: u64,
        (sockets, queued): (usize, impl Fn(usize) -> Option<usize>),
    ) -> Option<Instant> {
        self.paused_until.take_if(|until| *until <= now);
        let limit = (bytes_per_second.saturating_mul(QUEUED_US) / 1_000_000).max(LEAST_BYTES);
        if self.paused_until.is_none() && self.bytes >= limit {
            self.bytes = self.bytes.min(self.measure(sockets, queued) as u64);
            let pause_us = limit / PAUSE_PART * 1_000_000 / bytes_per_second.max(1);
            let pause = Duration::from_micros(pause_us).min(LONGEST_PAUSE);
            self.paused_until = (self.bytes >= limit).then_some(now + pause);
        }
        self.paused_until
    }

    /// Data takes the subflows in turn, so the sockets that are known stand for the others.
    fn measure(&self, sockets: usize, queued: impl Fn(usize) -> Option<usize>) -> usize {
        // Once the latest datagram has left a FIFO, so have all the others.
        if queued(self.latest) == Some(0) {
            return 0;
        }
        let known = (0..sockets).filter_map(queued);
        let (count, sum) = known.fold((0, 0), |(count, sum), bytes| (count + 1, sum + bytes));
        sum * sockets / count.max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limit at this rate is 200 kB.
    const RATE: u64 = 200_000_000;
    const BATCH: usize = 50_000;
    const SOCKETS: usize = 4;

    fn after_batches(count: usize) -> HostQueue {
        let mut queue = HostQueue::default();
        (0..count).for_each(|subflow| queue.on_sent(subflow, BATCH));
        queue
    }

    fn waits(queue: &mut HostQueue, now: Instant, queued: fn(usize) -> Option<usize>) -> bool {
        queue.delay(now, RATE, (SOCKETS, queued)).is_some()
    }

    #[test]
    fn data_waits_while_the_host_holds_a_millisecond_of_it() {
        let (mut queue, now) = (after_batches(4), Instant::now());
        assert!(waits(&mut queue, now, |_| Some(BATCH)));
        assert!(waits(&mut queue, now, |_| unreachable!()));
        let later = now + Duration::from_micros(500);
        assert!(!waits(&mut queue, later, |subflow| Some(
            BATCH * subflow.min(1)
        )));
        queue.on_sent(0, BATCH);
        assert!(waits(&mut queue, later, |_| Some(BATCH)));
    }

    #[test]
    fn an_empty_queue_takes_one_look_for_each_limit() {
        let now = Instant::now();
        assert!(!waits(&mut after_batches(3), now, |_| unreachable!()));
        assert!(!waits(&mut after_batches(4), now, |subflow| {
            assert_eq!(subflow, 3);
            Some(0)
        }));
    }

    #[test]
    fn one_known_socket_stands_for_all_and_none_holds_nothing_back() {
        let now = Instant::now();
        assert!(waits(&mut after_batches(4), now, |subflow| (subflow == 1)
            .then_some(BATCH)));
        assert!(!waits(&mut after_batches(4), now, |_| None));
    }
}
