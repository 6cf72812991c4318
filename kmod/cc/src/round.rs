// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Rounds of one RTT, over which Quick Adapt measures.

use super::config::Config;
use super::law::{fraction, MIN_SPAN_PACKETS};
use super::num::{n, Num};
use super::rtt::{self, MAX_RTT_US};

/// What one round has seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
pub(super) struct Round {
    deadline_us: u32,
    /// What an uncongested path would acknowledge by the deadline, or zero if
    /// the network was not the limit when the round began.
    expected_bytes: u32,
    acked_bytes: u32,
    min_rtt_us: u32,
}

impl Round {
    pub(super) fn new(now_us: u32, length_us: Num, expected: Num) -> Self {
        Self {
            deadline_us: now_us.wrapping_add(length_us.u32()),
            expected_bytes: expected.u32(),
            ..Self::default()
        }
    }

    pub(super) fn on_epoch(&mut self, acked_bytes: u32, min_rtt_us: Option<u32>) {
        self.acked_bytes = self.acked_bytes.saturating_add(acked_bytes);
        if let Some(sample_us) = min_rtt_us {
            rtt::lower(&mut self.min_rtt_us, sample_us);
        }
    }

    /// Spares this round from Quick Adapt.
    pub(super) fn excuse(&mut self) {
        self.expected_bytes = 0;
    }

    pub(super) fn min_rtt_us(&self) -> Num {
        n(self.min_rtt_us)
    }

    /// A round ends at its deadline, or later if it holds too few packets to judge by.
    pub(super) fn is_over(&self, config: &Config, now_us: u32) -> bool {
        let is_late = self.deadline_us.wrapping_sub(now_us).wrapping_sub(1) >= MAX_RTT_US;
        is_late && n(self.acked_bytes.max(self.expected_bytes)) >= config.mss() * MIN_SPAN_PACKETS
    }

    /// The bytes acknowledged, if they are under β of those expected.
    pub(super) fn shortfall(&self, config: &Config) -> Option<Num> {
        let acked = n(self.acked_bytes);
        (acked < n(self.expected_bytes).times(fraction(config.params.beta_ppm))).then_some(acked)
    }
}
