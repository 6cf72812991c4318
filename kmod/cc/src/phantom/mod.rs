// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The phantom queue (paper, section 4.1.3): a counter that grows with each
//! arrival and drains a little slower than the link. It fills while the real
//! queue is still empty, and may be far larger than any real buffer.
//! [`Port`] is the whole qdisc round that counter.

pub mod abi;
mod netlink;
mod port;
mod qdisc;
mod settings;
#[cfg(test)]
mod tests;

pub use port::{Arrival, Class, Port, Verdict, VirtualQueue};
pub use qdisc::{Device, Packet, Qdisc};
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
        self.drain(n(settings.drain_rate()), n(settings.size()), now_ns);
        self.backlog_bytes
    }

    /// Counts a packet of `segments` that take `bytes` in all, and returns whether
    /// to mark it. `random` is uniform.
    ///
    /// All segments of a GSO packet share one header, so they are marked together, with the
    /// probability that the middle one would have had. The segments before that one count for
    /// no more than the backlog that the packet found, so an empty queue marks no burst.
    pub fn on_arrival(
        &mut self,
        settings: &Settings,
        now_ns: u64,
        bytes: u32,
        segments: u32,
        random: u32,
    ) -> bool {
        let before = n(self.advance(settings, now_ns));
        self.add(n(bytes), n(settings.size()));
        let own = (n(bytes) - n(bytes) / n(segments)) / 2;
        let thresholds = (n(settings.mark_min()), n(settings.mark_max()));
        is_marked(before + own.min(before), thresholds, random)
    }

    /// `rate` is in bytes per second.
    fn drain(&mut self, rate: Num, size: Num, now_ns: u64) {
        let elapsed_ns = n(now_ns) - n(self.updated_ns);
        self.updated_ns = self.updated_ns.max(now_ns);
        // In two parts, since rate × time overflows after 0.1 s at the highest rates.
        let whole = rate / NANOS_PER_SECOND;
        let part = (rate - whole * NANOS_PER_SECOND) * elapsed_ns + self.remainder;
        let drained = whole * elapsed_ns + part / NANOS_PER_SECOND;
        self.backlog_bytes = (n(self.backlog_bytes) - drained).min(size).0;
        self.remainder = if self.backlog_bytes == 0 {
            0
        } else {
            part.0 % NANOS_PER_SECOND
        };
    }

    /// Returns how many of the bytes fitted.
    fn add(&mut self, bytes: Num, size: Num) -> Num {
        let added = bytes.min(size - self.backlog_bytes);
        self.backlog_bytes = (added + self.backlog_bytes).0;
        added
    }
}

/// Marks with a probability that rises linearly from none at `min` to all at `max`.
fn is_marked(backlog: Num, (min, max): (Num, Num), random: u32) -> bool {
    let threshold = min + (max - min).times(n(random >> 16));
    backlog > threshold || (backlog >= max && backlog > min)
}
