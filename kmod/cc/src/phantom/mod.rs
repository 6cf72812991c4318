// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The phantom queue (paper, section 4.1.3): a counter that grows with each
//! arrival and drains a little slower than the link. It fills while the real
//! queue is still empty, and may be far larger than any real buffer.

pub mod abi;
mod settings;
#[cfg(test)]
mod tests;

pub use settings::{Change, Invalid, Settings};

use super::num::{n, Num};

const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// The virtual queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counter {
    backlog_bytes: u64,
    /// What has drained beyond whole bytes, in billionths of one.
    remainder: u64,
    updated_ns: u64,
}

impl Counter {
    /// Drains the queue up to `now_ns`, and returns its backlog in bytes.
    pub fn advance(&mut self, settings: &Settings, now_ns: u64) -> u64 {
        let elapsed_ns = n(now_ns) - n(self.updated_ns);
        self.updated_ns = self.updated_ns.max(now_ns);
        // In two parts, since rate × time overflows after 0.1 s at the highest rates.
        let rate = n(settings.drain_rate());
        let whole = rate / NANOS_PER_SECOND;
        let part = (rate - whole * NANOS_PER_SECOND) * elapsed_ns + self.remainder;
        let drained = whole * elapsed_ns + part / NANOS_PER_SECOND;
        self.backlog_bytes = (n(self.backlog_bytes) - drained).0.min(settings.size());
        self.remainder = if self.backlog_bytes == 0 {
            0
        } else {
            part.0 % NANOS_PER_SECOND
        };
        self.backlog_bytes
    }

    /// Counts a packet of `segments` that take `bytes` in all, and returns whether
    /// to mark it. `random` is uniform.
    ///
    /// All segments of a GSO packet share one header, so they are marked together,
    /// with the probability that the middle one would have had.
    pub fn on_arrival(
        &mut self,
        settings: &Settings,
        now_ns: u64,
        bytes: u32,
        segments: u32,
        random: u32,
    ) -> bool {
        let before = n(self.advance(settings, now_ns));
        self.backlog_bytes = (before + n(bytes)).0.min(settings.size());
        let seen = before + (n(bytes) - n(bytes) / n(segments)) / 2;
        let (min, max) = (n(settings.mark_min()), n(settings.mark_max()));
        // The threshold is uniform between the two, so the probability is linear.
        let threshold = min + (max - min).times(Num(u64::from(random >> 16)));
        seen > threshold || (seen >= max && seen > min)
    }
}
