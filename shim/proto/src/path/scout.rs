//! A first estimate of the bottleneck's rate, from how a connection's first burst arrives.
//!
//! The controller sizes its first window by the line rate, and the path may be a hundred
//! times slower. The burst is spread out or thinned by the bottleneck, which tells its rate
//! after one round trip, where the controller alone would overflow it for several.

use super::rtt::JITTER_US;
use crate::Micros;

/// Long enough to outlast a shaper's burst allowance, and short enough for most buffers.
pub(crate) const BURST_BYTES: u64 = 128 << 10;

/// What the burst showed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Finding {
    /// The path took it about as fast as it was sent.
    KeptUp,
    /// The path delivered it at this rate, less than half of the sender's.
    Slower { bytes_per_second: u64 },
}

#[derive(Default)]
pub(crate) struct Scout {
    /// When the burst's first and last batch left.
    span: (Micros, Micros),
    sent_bytes: u64,
    settled_bytes: u64,
    arrived_bytes: u64,
    /// Part of it has arrived since the last ACK.
    has_news: bool,
    /// The longest that its arrivals had queued.
    queueing: Micros,
}

impl Scout {
    /// Whether the whole burst has been sent.
    pub fn has_left(&self) -> bool {
        self.sent_bytes >= BURST_BYTES
    }

    /// `had_run_dry` is whether the program kept the sender waiting before this batch.
    pub fn on_sent(&mut self, now: Micros, bytes: u64, had_run_dry: bool) {
        if self.has_left() {
            return;
        }
        if self.sent_bytes == 0 || (had_run_dry && now > self.span.1 + JITTER_US) {
            *self = Self::default();
            self.span.0 = now;
        }
        self.span.1 = now;
        self.sent_bytes += bytes;
    }

    pub fn on_settled(&mut self, sent: Micros, bytes: u64, arrived: bool) {
        if (self.span.0..=self.span.1).contains(&sent) {
            self.settled_bytes += bytes;
            self.arrived_bytes += if arrived { bytes } else { 0 };
            self.has_news |= arrived;
        }
    }

    /// Takes an ACK's round-trip time beyond the base. Concludes once the burst is accounted for.
    pub fn on_ack(&mut self, queueing: Option<Micros>) -> Option<Finding> {
        if std::mem::take(&mut self.has_news) {
            self.queueing = self.queueing.max(queueing.unwrap_or(0));
        }
        if self.settled_bytes < self.sent_bytes.max(BURST_BYTES) {
            return None;
        }
        let sending = (self.span.1 - self.span.0).max(1);
        let arriving = sending + self.queueing;
        // Without a queue, losses say nothing of the rate: an outage looks the same.
        let is_slower = self.queueing > 0
            && self.arrived_bytes > 0
            && 2 * self.arrived_bytes * sending < self.settled_bytes * arriving;
        Some(if is_slower {
            Finding::Slower {
                bytes_per_second: self.arrived_bytes * 1_000_000 / arriving,
            }
        } else {
            Finding::KeptUp
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends a burst of 16 batches within 150 µs, of which the first `arrivals` get through.
    fn finding(scout: &mut Scout, start: Micros, arrivals: u64, queueing: Micros) -> Finding {
        let batches = (0..16).map(|index| (index, start + 10 * index));
        for (_, time) in batches.clone() {
            scout.on_sent(time, BURST_BYTES / 16, time == start);
        }
        for (index, time) in batches {
            assert_eq!(scout.on_ack(Some(queueing)), None);
            scout.on_settled(time, BURST_BYTES / 16, index < arrivals);
        }
        scout.on_ack(Some(queueing)).unwrap()
    }

    #[test]
    fn the_rate_is_what_arrived_over_the_time_that_it_took() {
        let slower = |bytes_per_second| Finding::Slower { bytes_per_second };
        for (arrivals, queueing, expected) in [
            (16, 100, Finding::KeptUp),
            (16, 9850, slower(100 * BURST_BYTES)),
            (4, 850, slower(250 * BURST_BYTES)),
            (0, 850, Finding::KeptUp),
        ] {
            let mut scout = Scout::default();
            // An earlier small message is no part of the burst.
            scout.on_sent(0, 1000, true);
            assert_eq!(finding(&mut scout, 50_000, arrivals, queueing), expected);
        }
    }
}
