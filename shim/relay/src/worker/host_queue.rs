//! Keeps a connection from filling its own host's transmit queue, as TCP Small Queues does.
//!
//! The controller learns of that queue only a long round trip later. The host's other traffic
//! waits behind it meanwhile, and TCP never has enough in the queue to take its share.

use std::time::{Duration, Instant};

/// The queue may hold what the path sends in this time, which lets a thread wake up a little late.
const QUEUED_US: u64 = 2000;
const LEAST_BYTES: u64 = 32 << 10;
/// No event tells that the queue has shrunk, so a connection looks again once this part may have left.
const PAUSE_PART: u64 = 4;
const LONGEST_PAUSE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct HostQueue {
    /// At most so many of the connection's bytes are still in the host.
    bytes: u64,
    /// A bit for each subflow that they may be on, and the subflow that sent last.
    subflows: u32,
    latest: usize,
    paused_until: Option<Instant>,
}

impl HostQueue {
    pub fn on_sent(&mut self, subflow: usize, bytes: usize) {
        self.bytes += bytes as u64;
        (self.subflows, self.latest) = (self.subflows | 1 << subflow, subflow);
    }

    /// When data may next leave, if not `now`. `queued` gives the bytes that a subflow's socket has
    /// in the host. It takes a system call, so it is asked only when the limit may have been reached.
    pub fn delay(
        &mut self,
        now: Instant,
        bytes_per_second: u64,
        queued: impl Fn(usize) -> usize,
    ) -> Option<Instant> {
        self.paused_until.take_if(|until| *until <= now);
        let limit = (bytes_per_second.saturating_mul(QUEUED_US) / 1_000_000).max(LEAST_BYTES);
        if self.paused_until.is_none() && self.bytes >= limit {
            self.measure(queued);
            let pause_us = limit / PAUSE_PART * 1_000_000 / bytes_per_second.max(1);
            let pause = Duration::from_micros(pause_us).min(LONGEST_PAUSE);
            self.paused_until = (self.bytes >= limit).then_some(now + pause);
        }
        self.paused_until
    }

    fn measure(&mut self, queued: impl Fn(usize) -> usize) {
        // Once the latest datagram has left a FIFO, so have all the others.
        if queued(self.latest) == 0 {
            return *self = Self::default();
        }
        let mut total = 0;
        for subflow in 0..u32::BITS as usize {
            let bytes = match self.subflows >> subflow & 1 {
                0 => 0,
                _ => queued(subflow) as u64,
            };
            self.subflows &= !(u32::from(bytes == 0) << subflow);
            total += bytes;
        }
        self.bytes = self.bytes.min(total);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limit at this rate is 200 kB.
    const RATE: u64 = 100_000_000;

    fn after_batches(count: usize) -> HostQueue {
        let mut queue = HostQueue::default();
        (0..count).for_each(|subflow| queue.on_sent(subflow, 50_000));
        queue
    }

    #[test]
    fn data_waits_while_the_host_holds_two_milliseconds_of_it() {
        let (mut queue, now) = (after_batches(4), Instant::now());
        let until = now + Duration::from_micros(500);
        assert_eq!(queue.delay(now, RATE, |_| 50_000), Some(until));
        assert_eq!(queue.delay(now, RATE, |_| unreachable!()), Some(until));
        let all_but_the_first = |subflow| 50_000 * usize::from(subflow > 0);
        assert_eq!(queue.delay(until, RATE, all_but_the_first), None);
        queue.on_sent(4, 50_000);
        assert!(queue.delay(until, RATE, all_but_the_first).is_some());
    }

    #[test]
    fn an_empty_queue_takes_one_look_for_each_limit() {
        let now = Instant::now();
        assert_eq!(after_batches(3).delay(now, RATE, |_| unreachable!()), None);
        let only_the_latest = |subflow| {
            assert_eq!(subflow, 3);
            0
        };
        assert_eq!(after_batches(4).delay(now, RATE, only_the_latest), None);
    }
}
