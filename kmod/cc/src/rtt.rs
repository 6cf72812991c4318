// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The base RTT, the current RTT, and the queueing delay between them.

use super::config::Config;
use super::num::{n, Num, MILLION, ONE};

/// Longer samples are cut to this, which bounds every product with an RTT.
pub(super) const MAX_RTT_US: u32 = 8_000_000;

/// The base RTT is checked against the least sample of each period of this many
/// RTTs or one second, whichever is longer. So a probe costs at most 3%.
const PERIOD_RTTS: u64 = 32;

/// A flow with a smaller window follows a rising RTT more slowly. Its samples are several RTTs
/// apart, and pacing by such stale news of the queue makes the queue swing.
const FULL_SPEED_PACKETS: u64 = 8;

/// RTT estimates in microseconds. Zero means no sample.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
pub(super) struct Rtt {
    base_us: u32,
    /// Follows each epoch's least sample, which delayed ACKs do not inflate.
    current_us: u32,
    epoch_min_us: u32,
    period_min_us: u32,
    period_age_us: u32,
}

/// Lowers a minimum for which zero means none.
pub(super) fn lower(min_us: &mut u32, sample_us: u32) {
    if *min_us == 0 || sample_us < *min_us {
        *min_us = sample_us;
    }
}

impl Rtt {
    pub(super) fn is_known(&self) -> bool {
        self.base_us != 0
    }

    pub(super) fn base_us(&self) -> Num {
        n(self.base_us)
    }

    pub(super) fn current_us(&self) -> Num {
        n(self.current_us.clamp(1, MAX_RTT_US))
    }

    pub(super) fn delay_us(&self) -> Num {
        n(self.current_us) - self.base_us()
    }

    pub(super) fn start(&mut self, sample_us: u32) {
        *self = Self {
            base_us: sample_us,
            current_us: sample_us,
            ..Self::default()
        };
    }

    pub(super) fn on_sample(&mut self, sample_us: u32) {
        lower(&mut self.epoch_min_us, sample_us);
    }

    /// Takes in the epoch's samples, and returns the least if there was one. `packets` is the
    /// window, in units of [`ONE`].
    pub(super) fn end_epoch(&mut self, elapsed_us: Num, packets: Num) -> Option<u32> {
        let sample_us = core::mem::take(&mut self.epoch_min_us);
        if sample_us == 0 {
            return None;
        }
        lower(&mut self.base_us, sample_us);
        lower(&mut self.period_min_us, sample_us);
        // Idle time is no evidence about the path.
        self.period_age_us = (n(self.period_age_us) + elapsed_us.min(n(sample_us) * 16)).u32();
        // One stalled ACK must not crater the pacing rate.
        let current = self.current_us();
        let sample = n(sample_us).min(current * 3);
        let most = if sample > current {
            packets / FULL_SPEED_PACKETS / 2
        } else {
            ONE
        };
        self.current_us = current.towards(sample, most.min(ONE / 2)).u32();
        Some(sample_us)
    }

    /// The least delay that is a queue and not jitter.
    pub(super) fn noise_us(&self, config: &Config) -> Num {
        (config.epoch_us() / 4)
            .max(self.base_us() / 128)
            .max(config.packet_time_us(2))
    }

    /// Whether a whole round whose least sample was `min_us` met a standing queue.
    pub(super) fn is_standing(&self, config: &Config, min_us: Num) -> bool {
        min_us > self.base_us() + self.noise_us(config) * 2
    }

    /// Whether a whole period has passed without a sample near the base RTT.
    /// Either a queue stands or the route has changed.
    pub(super) fn is_stale(&mut self, config: &Config) -> bool {
        if n(self.period_age_us) < (self.base_us() * PERIOD_RTTS).max(MILLION) {
            return false;
        }
        let stale = n(self.period_min_us) > self.base_us() + self.noise_us(config);
        if !stale {
            self.start_period();
        }
        stale
    }

    pub(super) fn start_period(&mut self) {
        self.period_min_us = 0;
        self.period_age_us = 0;
    }

    /// Accepts the period's least sample as the base RTT, and returns whether that raised it.
    pub(super) fn rebase(&mut self, config: &Config) -> bool {
        let raised = self.is_standing(config, n(self.period_min_us));
        self.base_us = self.base_us.max(self.period_min_us);
        self.start_period();
        raised
    }
}
