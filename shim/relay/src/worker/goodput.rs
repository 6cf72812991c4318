//! A connection's recent goodput.

use std::time::{Duration, Instant};

use uno_proto::{Connection, Stats};

const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
struct Sample {
    at: Instant,
    /// Sent and received.
    bytes: [u64; 2],
}

/// Recent goodput. It samples as the connection works, and needs no timer.
pub struct Goodput {
    started: Instant,
    older: Sample,
    newer: Sample,
}

impl Goodput {
    pub fn new(now: Instant) -> Self {
        let first = Sample {
            at: now,
            bytes: [0; 2],
        };
        Self {
            started: now,
            older: first,
            newer: first,
        }
    }

    /// The time since the connection began.
    pub fn age(&self, now: Instant) -> Duration {
        now - self.started
    }

    pub fn sample(&mut self, connection: &Connection, now: Instant) {
        if now >= self.newer.at + SAMPLE_INTERVAL {
            let stats = connection.stats();
            let bytes = [stats.bytes_sent, stats.bytes_received];
            let sample = Sample { at: now, bytes };
            self.older = if self.was_idle(now) {
                sample
            } else {
                self.newer
            };
            self.newer = sample;
        }
    }

    fn was_idle(&self, now: Instant) -> bool {
        now > self.newer.at + 2 * SAMPLE_INTERVAL
    }

    pub fn bits_per_second(&self, stats: &Stats, now: Instant) -> [u64; 2] {
        let seconds = (now - self.older.at).as_secs_f64();
        if self.was_idle(now) || seconds == 0.0 {
            return [0; 2];
        }
        let bytes = [stats.bytes_sent, stats.bytes_received];
        [0, 1].map(|way| (8.0 * (bytes[way] - self.older.bytes[way]) as f64 / seconds) as u64)
    }
}
